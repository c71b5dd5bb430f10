/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Several iothreads on one disk, as with virtio-blk's iothread-vq-mapping
 *
 * The disk is cut into stripes that are no multiple of a block.  Each worker
 * writes only its own, so it knows what they hold, yet it shares blocks and
 * extents with workers in other threads.  The main thread plays the monitor.
 */

#include "qemu/osdep.h"
#include "crypto/init.h"
#include "hybrid/control.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "qemu/units.h"
#include "system/block-backend.h"
#include "system/iothread.h"
#include "system/runstate.h"

#define THREADS     4
#define WORKERS     12
#define STRIPE      (131 * BDRV_SECTOR_SIZE)

typedef struct Worker {
    unsigned index;
    GRand *dice;
    uint8_t buf[WORKERS * STRIPE];
} Worker;

static BlockBackend *blk;
static uint8_t *model;
static int64_t size;
static unsigned requests, running = WORKERS;

void qemu_system_killed(int signal, pid_t pid)
{
    abort();
}

static void check(bool ok, const char *what, int64_t offset)
{
    if (!ok) {
        error_report("%s at offset %" PRId64, what, offset);
        _exit(EXIT_FAILURE);
    }
}

/* Reads a stripe of every worker, of which one can be compared. */
static void coroutine_fn co_read_row(Worker *w, int64_t stripe)
{
    int64_t row = stripe - w->index * STRIPE;

    check(!blk_co_pread(blk, row, sizeof(w->buf), w->buf, 0), "Read error",
          row);
    check(!memcmp(w->buf + (stripe - row), model + stripe, STRIPE),
          "Wrong data", stripe);
}

static int coroutine_fn co_request(Worker *w, int64_t offset, int64_t bytes)
{
    unsigned choice = g_rand_int_range(w->dice, 0, 100);
    int64_t same;

    if (choice < 50) {
        /* Few values, so that some writes equal a previous version. */
        memset(model + offset, g_rand_int_range(w->dice, 1, 6), bytes);
        return blk_co_pwrite(blk, offset, bytes, model + offset, 0);
    }
    if (choice < 56) {
        memset(model + offset, 0, bytes);
        return blk_co_pwrite_zeroes(blk, offset, bytes,
                                    choice % 2 ? BDRV_REQ_MAY_UNMAP : 0);
    }
    if (choice < 60) {
        return blk_co_flush(blk);
    }
    if (choice < 64) {
        return blk_co_block_status_above(blk, NULL, offset, bytes, &same, NULL,
                                         NULL);
    }
    if (choice < 65) {
        co_read_row(w, QEMU_ALIGN_DOWN(offset, STRIPE));
        return 0;
    }
    check(!blk_co_pread(blk, offset, bytes, w->buf, 0), "Read error", offset);
    check(!memcmp(w->buf, model + offset, bytes), "Wrong data", offset);
    return 0;
}

static void coroutine_fn worker_entry(void *opaque)
{
    const int sectors = STRIPE / BDRV_SECTOR_SIZE;
    g_autofree Worker *w = opaque;

    for (unsigned i = 0; i < requests / WORKERS; i++) {
        int rows = g_rand_boolean(w->dice) ? 1 : size / sizeof(w->buf);
        int64_t row = g_rand_int_range(w->dice, 0, rows);
        int64_t stripe = row * WORKERS + w->index;
        int first = g_rand_int_range(w->dice, 0, sectors);
        int count = g_rand_int_range(w->dice, 1, sectors - first + 1);
        int64_t offset = stripe * STRIPE + first * BDRV_SECTOR_SIZE;

        check(co_request(w, offset, count * BDRV_SECTOR_SIZE) >= 0, "I/O error",
              offset);
    }
    g_rand_free(w->dice);
    qatomic_dec(&running);
}

/* A pin may be refused, for want of a tier or of room. */
static void play_monitor(unsigned turn)
{
    BlockDriverState *bs = blk_bs(blk);
    const HybridControl *control = hybrid_control(bs);

    qapi_free_HybridStatus(control->query(bs));
    switch (turn % 16) {
    case 1:
        control->boot_begin(bs, &error_fatal);
        break;
    case 3:
        control->boot_end(bs);
        break;
    case 5:
    case 12:
        control->pin(bs, MiB, 512 * KiB, turn % 16 == 5, NULL);
        break;
    case 7:
        control->writeback(bs, &error_fatal);
        break;
    case 9:
        blk_drain(blk);
        break;
    case 10:
        bdrv_reopen(bs, NULL, true, &error_fatal);
        break;
    case 13:
    case 14:
        control->hand_over(bs, turn % 16 == 13);
        break;
    default:
        break;
    }
}

static void open_disk(const char *name, int flags)
{
    blk = blk_new_open(name, NULL, NULL, flags, &error_fatal);
    check(hybrid_control(blk_bs(blk)), "No hybrid image", 0);
    blk_set_allow_aio_context_change(blk, true);
    size = blk_getlength(blk);
}

static uint8_t *read_disk(void)
{
    uint8_t *data = g_malloc(size);

    check(!blk_pread(blk, 0, size, data, 0), "Read error", 0);
    return data;
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

static void run_workers(IOThread **threads)
{
    bool due = false;
    QEMUTimer *timer = timer_new_ms(QEMU_CLOCK_REALTIME, set_flag, &due);

    for (unsigned i = 0; i < WORKERS; i++) {
        Worker *w = g_new(Worker, 1);

        w->index = i;
        w->dice = g_rand_new_with_seed(i);
        aio_co_schedule(iothread_get_aio_context(threads[i % THREADS]),
                        qemu_coroutine_create(worker_entry, w));
    }
    for (unsigned turn = 0; qatomic_load_acquire(&running); turn++) {
        play_monitor(turn);
        timer_mod(timer, qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + 10);
        for (due = false; !due;) {
            main_loop_wait(false);
        }
    }
    timer_free(timer);
}

int main(int argc, char **argv)
{
    g_autofree uint8_t *result = NULL;
    IOThread *threads[THREADS];

    error_init(argv[0]);
    if (argc != 3 || qemu_strtoui(argv[2], NULL, 10, &requests)) {
        error_report("Usage: hybrid-threads IMAGE REQUESTS");
        return EXIT_FAILURE;
    }
    qemu_init_exec_dir(argv[0]);
    qemu_init_main_loop(&error_fatal);
    qcrypto_init(&error_fatal);
    module_call_init(MODULE_INIT_QOM);
    bdrv_init();
    for (unsigned i = 0; i < THREADS; i++) {
        g_autofree char *name = g_strdup_printf("io%u", i);

        threads[i] = iothread_create(name, &error_fatal);
    }

    open_disk(argv[1], BDRV_O_RDWR | BDRV_O_UNMAP);
    check(size >= 2 * MiB, "The disk ends", size);
    model = read_disk();
    blk_set_aio_context(blk, iothread_get_aio_context(threads[0]),
                        &error_fatal);
    run_workers(threads);
    blk_set_aio_context(blk, qemu_get_aio_context(), &error_fatal);
    blk_unref(blk);

    open_disk(argv[1], 0);
    result = read_disk();
    for (int64_t at = 0; at < size; at += BDRV_SECTOR_SIZE) {
        check(!memcmp(result + at, model + at, BDRV_SECTOR_SIZE),
              "Wrong data after reopening", at);
    }
    blk_unref(blk);
    for (unsigned i = 0; i < THREADS; i++) {
        iothread_destroy(threads[i]);
    }
    return EXIT_SUCCESS;
}
