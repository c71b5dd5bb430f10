/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Mappings of files that may be cut short, or fail, at any time
 *
 * The kernel then raises SIGBUS, and kills a thread that blocks it, as most of
 * QEMU's do.  So a thread lets it in before it touches a mapping, and a fault
 * there turns the whole mapping into private zeroes.  Every other SIGBUS goes
 * the way that it would have gone.
 */

#include "qemu/osdep.h"
#include <sys/syscall.h>
#include "qemu/atomic.h"
#include "qemu/coroutine-tls.h"
#include "block/hybrid/host/mapping.h"

typedef enum Gate {
    GATE_UNKNOWN,
    GATE_OPENED,            /* by us */
    GATE_WAS_OPEN,
} Gate;

QEMU_DEFINE_STATIC_CO_TLS(Gate, gate)

/* Entries are reused but never freed, so that the handler needs no lock. */
static HybridMapping *mappings;
static struct sigaction earlier;

static bool absorb_fault(void *address)
{
    for (HybridMapping *m = qatomic_load_acquire(&mappings); m; m = m->next) {
        size_t size = qatomic_load_acquire(&m->size);

        if ((uintptr_t)address - (uintptr_t)qatomic_read(&m->data) < size) {
            qatomic_set(&m->is_broken, true);
            return mmap(m->data, size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE,
                        -1, 0) != MAP_FAILED;
        }
    }
    return false;
}

/* Leaves it pending, for the main loop's signalfd. */
static void send_again(siginfo_t *info, ucontext_t *context)
{
    sigaddset(&context->uc_sigmask, SIGBUS);
    set_gate(GATE_UNKNOWN);
    if (info->si_code == BUS_MCEERR_AO) {
        syscall(SYS_rt_tgsigqueueinfo, getpid(), qemu_get_thread_id(), SIGBUS,
                info);
    } else {
        kill(getpid(), SIGBUS);
    }
}

/* The main loop calls it too, without a @context. */
static void on_sigbus(int number, siginfo_t *info, void *context)
{
    bool is_fault = info->si_code > 0 && info->si_code != BUS_MCEERR_AO;
    bool was_blocked = context && get_gate() == GATE_OPENED;
    int saved_errno = errno;

    if (context && is_fault && absorb_fault(info->si_addr)) {
        /* The access is repeated. */
    } else if (was_blocked && !is_fault) {
        send_again(info, context);
    } else if (!was_blocked && earlier.sa_flags & SA_SIGINFO) {
        earlier.sa_sigaction(number, info, context);
    } else if (context) {
        signal(SIGBUS, SIG_DFL);
        raise(SIGBUS);
    }
    errno = saved_errno;
}

void hybrid_mappings_enter(void)
{
    static gsize installed;
    sigset_t set, old;

    if (likely(get_gate() != GATE_UNKNOWN)) {
        return;
    }
    if (g_once_init_enter(&installed)) {
        struct sigaction action = { .sa_sigaction = on_sigbus,
                                    .sa_flags = SA_SIGINFO | SA_RESTART };

        sigaction(SIGBUS, &action, &earlier);
        g_once_init_leave(&installed, true);
    }
    pthread_sigmask(SIG_BLOCK, NULL, &old);
    set_gate(sigismember(&old, SIGBUS) ? GATE_OPENED : GATE_WAS_OPEN);
    sigemptyset(&set);
    sigaddset(&set, SIGBUS);
    pthread_sigmask(SIG_UNBLOCK, &set, NULL);
}

static HybridMapping *take_entry(void)
{
    HybridMapping *m;

    for (m = qatomic_load_acquire(&mappings); m; m = m->next) {
        if (!qatomic_xchg(&m->is_taken, true)) {
            return m;
        }
    }
    m = g_new0(HybridMapping, 1);
    m->is_taken = true;
    do {
        m->next = qatomic_read(&mappings);
    } while (qatomic_cmpxchg(&mappings, m->next, m) != m->next);
    return m;
}

HybridMapping *hybrid_mapping_new(int fd, uint64_t size, bool writable)
{
    void *data = size > SIZE_MAX ? MAP_FAILED :
                 mmap(NULL, size, PROT_READ | (writable ? PROT_WRITE : 0),
                      MAP_SHARED, fd, 0);
    HybridMapping *m;

    if (data == MAP_FAILED) {
        return NULL;
    }
    madvise(data, size, MADV_RANDOM);
    m = take_entry();
    qatomic_set(&m->is_broken, false);
    qatomic_set(&m->data, data);
    qatomic_store_release(&m->size, size);
    hybrid_mappings_enter();
    return m;
}

void hybrid_mapping_free(HybridMapping *m)
{
    if (m) {
        munmap(m->data, qatomic_xchg(&m->size, 0));
        qatomic_store_release(&m->is_taken, false);
    }
}
