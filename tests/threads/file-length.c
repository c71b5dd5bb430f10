/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Two iothreads extend one node, and QEMU must be left with the greater length
 *
 * The window is a few instructions wide, so chance would not find it.  The
 * shorter write is single-stepped from its driver until it has set the length,
 * and in each round the longer one overtakes it one instruction later.
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "system/block-backend.h"
#include "system/iothread.h"
#include "system/runstate.h"

#define X86_TRAP_FLAG 0x100

static BlockBackend *blk;
static int64_t old_sectors;
static unsigned steps, overtake_at;
static bool overtaken;
static QemuSemaphore may_overtake, has_overtaken, write_ended;

void qemu_system_killed(int signal, pid_t pid)
{
    abort();
}

static bool requests_are_locked(void)
{
    if (qemu_mutex_trylock(&blk_bs(blk)->reqs_lock)) {
        return true;
    }
    qemu_mutex_unlock(&blk_bs(blk)->reqs_lock);
    return false;
}

static void after_instruction(int signal, siginfo_t *info, void *context)
{
    greg_t *flags = &((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL];

    *flags &= ~X86_TRAP_FLAG;
    if (blk_bs(blk)->total_sectors != old_sectors) {
        return;
    }
    if (++steps < overtake_at || requests_are_locked()) {
        *flags |= X86_TRAP_FLAG;
        return;
    }
    overtaken = true;
    qemu_sem_post(&may_overtake);
    qemu_sem_wait(&has_overtaken);
}

static int coroutine_fn GRAPH_RDLOCK
co_pwritev(BlockDriverState *bs, int64_t offset, int64_t bytes,
           QEMUIOVector *qiov, BdrvRequestFlags flags)
{
    if (offset == old_sectors * BDRV_SECTOR_SIZE) {
        sigset_t trap;

        sigemptyset(&trap);
        sigaddset(&trap, SIGTRAP);
        pthread_sigmask(SIG_UNBLOCK, &trap, NULL);
        raise(SIGTRAP);
    }
    return 0;
}

static void coroutine_fn co_write_sector(int64_t sector)
{
    static const uint8_t data[BDRV_SECTOR_SIZE];

    if (blk_co_pwrite(blk, sector * sizeof(data), sizeof(data), data, 0) < 0) {
        abort();
    }
}

static void coroutine_fn shorter_write(void *opaque)
{
    co_write_sector(old_sectors);
    if (!overtaken) {
        qemu_sem_post(&may_overtake);
        qemu_sem_wait(&has_overtaken);
    }
    qemu_sem_post(&write_ended);
}

static void coroutine_fn longer_write(void *opaque)
{
    qemu_sem_wait(&may_overtake);
    co_write_sector(old_sectors + 1);
    qemu_sem_post(&has_overtaken);
}

static void start(IOThread *thread, CoroutineEntry *entry)
{
    aio_co_schedule(iothread_get_aio_context(thread),
                    qemu_coroutine_create(entry, NULL));
}

int main(int argc, char **argv)
{
    static BlockDriver driver = {
        .format_name = "endless",
        .bdrv_co_pwritev = co_pwritev,
    };
    struct sigaction action = {
        .sa_sigaction = after_instruction,
        .sa_flags = SA_SIGINFO,
    };
    IOThread *first, *second;
    BlockDriverState *bs;

    error_init(argv[0]);
    qemu_init_main_loop(&error_fatal);
    module_call_init(MODULE_INIT_QOM);
    bdrv_init();
    sigaction(SIGTRAP, &action, NULL);
    qemu_sem_init(&may_overtake, 0);
    qemu_sem_init(&has_overtaken, 0);
    qemu_sem_init(&write_ended, 0);
    first = iothread_create("first", &error_fatal);
    second = iothread_create("second", &error_fatal);
    bs = bdrv_new_open_driver(&driver, "file", BDRV_O_RDWR, &error_fatal);
    blk = blk_new_with_bs(bs, BLK_PERM_WRITE | BLK_PERM_RESIZE, BLK_PERM_ALL,
                          &error_fatal);
    blk_set_allow_write_beyond_eof(blk, true);

    do {
        old_sectors = bs->total_sectors;
        steps = 0;
        overtake_at++;
        overtaken = false;
        start(first, shorter_write);
        start(second, longer_write);
        qemu_sem_wait(&write_ended);
        if (bs->total_sectors != old_sectors + 2) {
            error_report("Overtaken at instruction %u, a write shortened the "
                         "node", overtake_at);
            return EXIT_FAILURE;
        }
    } while (overtaken);

    if (overtake_at < 10) {
        error_report("This machine does not single-step");
        return EXIT_FAILURE;
    }
    return EXIT_SUCCESS;
}
