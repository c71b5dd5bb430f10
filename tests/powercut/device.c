/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A protocol driver for files in memory, which records what is done to them
 *
 * Each request takes a random time on a clock that only this file moves, so
 * requests finish in any order, and waiting costs nothing.
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "block/thread-pool.h"
#include "qemu/cutils.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "powercut.h"

#define IDLE_STEP_NS        (50 * SCALE_MS)
#define WALL_CLOCK_START    INT64_C(1800000000)

typedef struct Node {
    unsigned file;
    bool wrote_log;
    bool wrote_super;
} Node;

typedef struct Request {
    int64_t due_ns;
    Coroutine *co;
} Request;

Device devices[FILES];
GPtrArray *trace;
const char *activity;

static int64_t now_ns = NANOSECONDS_PER_SECOND;
static int64_t life_ns;
static GQueue waiting;
static QEMUBH *finisher;

/* The linker puts these in the place of QEMU's clocks and thread pool. */
int read_clock(clockid_t id, struct timespec *ts) asm("__wrap_clock_gettime");
int64_t read_wall_clock(void) asm("__wrap_g_get_real_time");
int skip_waiting(GPollFD *fds, guint nfds, int64_t timeout)
    asm("__wrap_qemu_poll_ns");
int really_poll(GPollFD *fds, guint nfds, int64_t timeout)
    asm("__real_qemu_poll_ns");
int run_in_place(ThreadPoolFunc *func, void *arg)
    asm("__wrap_thread_pool_submit_co");

int skip_waiting(GPollFD *fds, guint nfds, int64_t timeout)
{
    int ready = really_poll(fds, nfds, MIN(timeout, 0));

    now_ns += ready ? 0 : MAX(timeout, 0);
    return ready;
}

int read_clock(clockid_t id, struct timespec *ts)
{
    ts->tv_sec = now_ns / NANOSECONDS_PER_SECOND;
    ts->tv_nsec = now_ns % NANOSECONDS_PER_SECOND;
    return 0;
}

int64_t read_wall_clock(void)
{
    return WALL_CLOCK_START * G_USEC_PER_SEC + (now_ns - life_ns) / SCALE_US;
}

void restart_wall_clock(void)
{
    now_ns = QEMU_ALIGN_UP(now_ns, NANOSECONDS_PER_SECOND);
    life_ns = now_ns;
}

int run_in_place(ThreadPoolFunc *func, void *arg)
{
    return func(arg);
}

void run_a_little(void)
{
    bool timers_ran = qemu_clock_run_timers(QEMU_CLOCK_REALTIME);

    if (!aio_poll(qemu_get_aio_context(), false) && !timers_ran) {
        now_ns += IDLE_STEP_NS;
    }
}

void run_for(unsigned ms)
{
    int64_t until = now_ns + (int64_t)ms * SCALE_MS;

    while (now_ns < until) {
        run_a_little();
    }
}

const char *file_name(unsigned file)
{
    return file == HOME ? "home" : HybridTierName_str(file);
}

uint64_t next_tick(void)
{
    static uint64_t tick;

    return ++tick;
}

void event_free(void *opaque)
{
    Event *event = opaque;

    if (event->resume_file) {
        content_clear(event->resume_file);
    }
    g_free(event->resume_file);
    g_free(event->data);
    g_free(event);
}

Event *record(Event event)
{
    Event *copy = g_memdup2(&event, sizeof(event));

    copy->activity = activity;
    copy->recorded = next_tick();
    copy->begun = event.begun ? event.begun : copy->recorded;
    copy->resume_file = resume_sample(copy);
    copy->ended = NEVER;
    copy->time_ms = read_wall_clock() / 1000;
    g_ptr_array_add(trace, copy);
    return copy;
}

static void finish_next_request(void *opaque)
{
    Request *request = g_queue_pop_head(&waiting);

    if (waiting.length) {
        qemu_bh_schedule(finisher);
    }
    now_ns = MAX(now_ns, request->due_ns);
    aio_co_wake(request->co);
}

static int compare_requests(const void *a, const void *b, void *opaque)
{
    return ((const Request *)a)->due_ns > ((const Request *)b)->due_ns ? 1 : -1;
}

static void coroutine_fn take_time(const Device *device)
{
    Request request = { .co = qemu_coroutine_self() };

    if (device->latency_us) {
        request.due_ns = now_ns + (int64_t)pick(device->latency_us) * SCALE_US *
                                  (one_in(16) ? 30 : 1);
        g_queue_insert_sorted(&waiting, &request, compare_requests, NULL);
        qemu_bh_schedule(finisher);
        qemu_coroutine_yield();
    }
}

static Device *device_of(BlockDriverState *bs)
{
    return &devices[((Node *)bs->opaque)->file];
}

static int device_open(BlockDriverState *bs, QDict *options, int flags,
                       Error **errp)
{
    Node *node = bs->opaque;

    while (strcmp(file_name(node->file), bs->node_name) != 0) {
        node->file++;
    }
    if (!finisher) {
        finisher = qemu_bh_new(finish_next_request, NULL);
    }
    bs->supported_zero_flags = BDRV_REQ_MAY_UNMAP | BDRV_REQ_NO_FALLBACK;
    bs->supported_truncate_flags = BDRV_REQ_ZERO_WRITE;
    return 0;
}

static void device_refresh_limits(BlockDriverState *bs, Error **errp)
{
    bs->bl.request_alignment = device_of(bs)->alignment;
}

static void device_refresh_filename(BlockDriverState *bs)
{
    pstrcpy(bs->exact_filename, sizeof(bs->exact_filename), bs->node_name);
}

static int device_reopen_prepare(BDRVReopenState *state,
                                 BlockReopenQueue *queue, Error **errp)
{
    return 0;
}

static int64_t coroutine_fn device_co_getlength(BlockDriverState *bs)
{
    return device_of(bs)->content.length;
}

/* The events for blkdebug tell what the next sync is for. */
static void coroutine_fn device_co_debug_event(BlockDriverState *bs,
                                               BlkdebugEvent event)
{
    Event *last = trace && trace->len ? trace->pdata[trace->len - 1] : NULL;
    Node *node = bs->opaque;

    if (event == BLKDBG_L2_UPDATE && last && last->type == FILE_SYNC &&
        last->file == node->file && last->sync == SYNC_DATA) {
        last->sync = SYNC_BEFORE_LOG;
    }
    node->wrote_log |= event == BLKDBG_L2_UPDATE;
    node->wrote_super |= event == BLKDBG_REFTABLE_UPDATE;
}

static int coroutine_fn
device_co_preadv(BlockDriverState *bs, int64_t offset, int64_t bytes,
                 QEMUIOVector *qiov, BdrvRequestFlags flags)
{
    Device *device = device_of(bs);

    take_time(device);
    if (device->fault == FAULT_DEAD) {
        return -EIO;
    }
    for (int i = 0; i < qiov->niov; offset += qiov->iov[i++].iov_len) {
        content_read(&device->content, offset, qiov->iov[i].iov_len,
                     qiov->iov[i].iov_base);
    }
    take_time(device);
    return 0;
}

/* Takes over @change.data. */
static int coroutine_fn co_change(BlockDriverState *bs, Event change)
{
    Device *device = device_of(bs);
    Event *event = NULL;
    bool full = device->fault == FAULT_FULL && change.data &&
                content_has_hole(&device->content, change.offset, change.bytes);

    if (full || device->fault == FAULT_WRITES || device->fault == FAULT_DEAD) {
        g_free(change.data);
        take_time(device);
        return full ? -ENOSPC : -EIO;
    }
    change.file = device - devices;
    if (trace) {
        event = record(change);
    }
    take_time(device);
    if (change.type == FILE_TRUNCATE) {
        content_truncate(&device->content, change.offset);
    } else {
        content_write(&device->content, change.offset, change.bytes,
                      change.data);
    }
    if (event) {
        event->ended = next_tick();
    } else {
        g_free(change.data);
    }
    return 0;
}

static int coroutine_fn
device_co_pwritev(BlockDriverState *bs, int64_t offset, int64_t bytes,
                  QEMUIOVector *qiov, BdrvRequestFlags flags)
{
    void *data = g_malloc(bytes);

    qemu_iovec_to_buf(qiov, 0, data, bytes);
    return co_change(bs, (Event) {
        .type = FILE_WRITE, .offset = offset, .bytes = bytes, .data = data,
    });
}

static int coroutine_fn
device_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes)
{
    return co_change(bs, (Event) {
        .type = FILE_ZERO, .offset = offset, .bytes = bytes,
    });
}

static int coroutine_fn
device_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                        BdrvRequestFlags flags)
{
    return offset + bytes > device_of(bs)->content.length ? -ENOTSUP :
           device_co_pdiscard(bs, offset, bytes);
}

static int coroutine_fn
device_co_truncate(BlockDriverState *bs, int64_t offset, bool exact,
                   PreallocMode prealloc, BdrvRequestFlags flags, Error **errp)
{
    return co_change(bs, (Event) { .type = FILE_TRUNCATE, .offset = offset });
}

static int coroutine_fn device_co_flush(BlockDriverState *bs)
{
    Device *device = device_of(bs);
    Node *node = bs->opaque;
    bool fails = device->fault == FAULT_SYNCS || device->fault == FAULT_DEAD;
    Event sync = {
        .type = fails ? FILE_SYNC_FAILED : FILE_SYNC,
        .file = node->file,
        .begun = next_tick(),
        .sync = node->wrote_super ?
                (node->wrote_log ? SYNC_SAVEPOINT : SYNC_SUPER) :
                (node->wrote_log ? SYNC_LOG : SYNC_DATA),
    };

    node->wrote_log = false;
    node->wrote_super = false;
    take_time(device);
    if (trace) {
        record(sync);
    }
    return fails ? -EIO : 0;
}

static BlockDriver bdrv_powercut = {
    .format_name            = "powercut",
    .protocol_name          = "powercut",
    .instance_size          = sizeof(Node),
    .bdrv_open              = device_open,
    .bdrv_reopen_prepare    = device_reopen_prepare,
    .bdrv_refresh_limits    = device_refresh_limits,
    .bdrv_refresh_filename  = device_refresh_filename,
    .bdrv_co_getlength      = device_co_getlength,
    .bdrv_co_debug_event    = device_co_debug_event,
    .bdrv_co_preadv         = device_co_preadv,
    .bdrv_co_pwritev        = device_co_pwritev,
    .bdrv_co_pwrite_zeroes  = device_co_pwrite_zeroes,
    .bdrv_co_pdiscard       = device_co_pdiscard,
    .bdrv_co_truncate       = device_co_truncate,
    .bdrv_co_flush_to_disk  = device_co_flush,
};

static void bdrv_powercut_init(void)
{
    bdrv_register(&bdrv_powercut);
}

block_init(bdrv_powercut_init);
