/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Routing reads and block status over tiers, home and base
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/private.h"
#include "block/hybrid/stack/readaround.h"

typedef struct ReadTask {
    AioTask task;
    HybridStack *s;
    HybridPurpose purpose;
    HybridTouch touch;
    HybridSource source;
    HybridIo io;
    bool is_sealed;
    uint64_t buffer_size;
    bool buffered;
    HybridAroundPlan around;
    uint32_t checksums[HYBRID_EXTENT_BLOCKS];   /* as they were when located */
} ReadTask;

static int coroutine_fn GRAPH_RDLOCK
co_read_io(HybridStack *s, HybridIo io, HybridPurpose purpose,
           const HybridTouch *touch);

/* A copy was damaged, or has gone; it may have been a pinned one. */
static int coroutine_fn GRAPH_RDLOCK co_read_elsewhere(const ReadTask *t)
{
    WITH_QEMU_LOCK_GUARD(&t->s->lock) {
        t->s->pins.fetch_again = true;
    }
    return co_read_io(t->s, t->io, t->purpose, &t->touch);
}

/* The mover's chunk may have been replaced while it was being read. */
static int coroutine_fn GRAPH_RDLOCK co_read_chunk(const ReadTask *t)
{
    bool stays_put = t->purpose < HYBRID_FOR_MOVER;
    int ret = hybrid_store_co_read_chunk(t->source.store, &t->source.run.chunk,
                                         t->io, stays_put);

    if (ret == -EILSEQ && stays_put && maps_are_current(t->s) &&
        !qatomic_xchg(&t->s->reported_bad_chunk, true)) {
        error_report("'%s' is damaged: the compressed data at offset %" PRIu64
                     " of the disk fails its checksum; qemu-img check lists "
                     "all such damage", hybrid_store_name(t->source.store),
                     ROUND_DOWN(t->io.offset, HYBRID_CHUNK_SIZE));
    }
    return ret == -EILSEQ ? -EIO : ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_read_sealed(const ReadTask *t, int64_t since_ms)
{
    HybridStack *s = t->s;
    bool for_mover = t->purpose >= HYBRID_FOR_MOVER;
    HybridBaseRead read = {
        .for_guest = !for_mover && is_writing(s),
        .for_pins = t->purpose == HYBRID_FOR_SHARED,
        .is_counted = t->purpose == HYBRID_FOR_GUEST,
        .heat = t->touch.heat,
        .heat_from = t->touch.from,
        .buffer_size = t->buffer_size,
    };
    int ret = hybrid_base_co_read(s->base, t->io, &read);

    if (read.slow_bytes && !for_mover) {
        hybrid_note_miss(s, true, since_ms);
    }
    if (ret == 0 && read.is_counted &&
        (read.slow_bytes || qatomic_read(&s->pins.boot.recording) ||
         qatomic_read(&s->pins.boot.suspected))) {
        QEMU_LOCK_GUARD(&s->lock);
        s->demand.slow.requests += !!read.slow_bytes;
        s->demand.slow.reads += !!read.slow_bytes;
        hybrid_buffer_count_hits(s, read.buffered_bytes);
        hybrid_pins_note_fast(s, t->io.bytes - read.slow_bytes);
    }
    return ret;
}

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK read_task_entry(AioTask *task)
{
    ReadTask *t = container_of(task, ReadTask, task);
    const HybridRun *run = &t->source.run;
    int64_t since_ms;
    int ret;

    if (t->source.tier) {
        ret = hybrid_tier_co_read(t->source.tier, run->host_block, t->checksums,
                                  t->io, maps_are_current(t->s));
        return ret == -EAGAIN ? co_read_elsewhere(t) : ret;
    }
    since_ms = hybrid_now_ms();
    if (t->is_sealed) {
        return co_read_sealed(t, since_ms);
    }
    if (t->buffered) {
        hybrid_buffer_co_read(t->s, &t->source, &t->io, t->around.window);
    }
    if (!t->io.bytes) {
        ret = 0;
    } else if (run->kind == HYBRID_RUN_DATA) {
        ret = hybrid_store_co_read(t->source.store,
                                   hybrid_io_at(t->io, run->host_block),
                                   BLKDBG_READ_AIO);
    } else if (run->kind == HYBRID_RUN_COMPRESSED) {
        ret = co_read_chunk(t);
    } else {
        ret = hybrid_base_co_read(t->s->base, t->io, NULL);
    }
    if (t->purpose < HYBRID_FOR_MOVER) {
        hybrid_note_miss(t->s, run->kind == HYBRID_RUN_ABSENT, since_ms);
    }
    return ret;
}

static bool GRAPH_RDLOCK reads_as_zero(HybridStack *s, const HybridRun *run)
{
    return run->kind == HYBRID_RUN_ZERO ||
           (run->kind == HYBRID_RUN_ABSENT && !s->bs->backing);
}

static void GRAPH_RDLOCK count_guest_read(const ReadTask *t)
{
    HybridStack *s = t->s;

    if (t->source.tier) {
        hybrid_tier_count(t->source.tier, HYBRID_COUNT_HIT_BYTES, t->io.bytes);
        hybrid_room_note_read(s, t->io, true);
    } else if (t->is_sealed) {
        if (!hybrid_base_minds_heat(s->base, hybrid_io_span(t->io).block)) {
            hybrid_room_note_read(s, t->io, false);
        }
        /* It is counted once the base has said where the data came from. */
        return;
    } else if (!reads_as_zero(s, &t->source.run)) {
        s->demand.slow.requests++;
        s->demand.slow.reads++;
        hybrid_room_note_read(s, t->io, false);
        return;
    }
    hybrid_pins_note_fast(s, t->io.bytes);
}

/* Cuts the next piece off @io. */
static void GRAPH_RDLOCK plan_read(ReadTask *t, HybridIo *io)
{
    HybridSpan span = hybrid_io_span(*io);
    HybridRun *run = &t->source.run;
    bool may_buffer = t->purpose == HYBRID_FOR_GUEST ||
                      t->purpose == HYBRID_FOR_PADDING;

    QEMU_LOCK_GUARD(&t->s->lock);
    t->source = hybrid_locate(t->s, span);
    span.count = run->count;
    t->is_sealed = run->kind == HYBRID_RUN_ABSENT &&
                   hybrid_base_is_sealed_at(t->s->base, &span);
    run->count = span.count;
    t->buffer_size = may_buffer ? hybrid_buffer_size_for_base(t->s) : 0;
    t->buffered = may_buffer && !t->is_sealed &&
                  hybrid_buffer_applies(t->s, &t->source);
    if (t->buffered) {
        hybrid_buffer_plan(t->s, &t->around, *io);
    }
    t->io = hybrid_io_take(io, hybrid_bytes(span.block + run->count));
    for (uint64_t i = 0; t->source.tier && i < run->count; i++) {
        t->checksums[i] =
            t->source.store->slots.slot[run->host_block + i].checksum;
    }
    if (t->purpose == HYBRID_FOR_GUEST) {
        count_guest_read(t);
    }
}

static int coroutine_fn
co_read_io(HybridStack *s, HybridIo io, HybridPurpose purpose,
           const HybridTouch *touch)
{
    QEMU_UNINITIALIZED ReadTask t;
    HybridTasks tasks = { 0 };

    t.task = (AioTask) { .func = read_task_entry };
    t.s = s;
    t.purpose = purpose;
    t.touch = touch ? *touch : (HybridTouch) { 0 };
    t.around = (HybridAroundPlan) { 0 };
    while (io.bytes && !tasks.ret) {
        plan_read(&t, &io);
        if (reads_as_zero(s, &t.source.run)) {
            qemu_iovec_memset(t.io.qiov, t.io.qiov_offset, 0, t.io.bytes);
        } else {
            hybrid_tasks_co_run(&tasks, &t.task, sizeof(t), !io.bytes);
        }
    }
    return hybrid_tasks_co_finish(&tasks);
}

static int coroutine_fn GRAPH_RDLOCK
co_read_span(HybridStack *s, HybridSpan span, void *buf, HybridPurpose purpose,
             const HybridTouch *touch)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, buf,
                                            hybrid_bytes(span.count));
    HybridIo io = { hybrid_bytes(span.block), qiov.size, &qiov };

    return co_read_io(s, io, purpose, touch);
}

int coroutine_fn hybrid_co_read_blocks(HybridStack *s, HybridSpan span,
                                       void *buf, HybridPurpose purpose)
{
    return co_read_span(s, span, buf, purpose, NULL);
}

/* Whether any block of a read should be copied to a tier as it passes. */
static bool choose_levels(HybridStack *s, HybridTouch touch, uint8_t *levels)
{
    bool any = hybrid_policy_warm(s->policy, touch, hybrid_is_left_to_base,
                                  levels);

    return (hybrid_pins_claim(s, touch.span, levels) || any) &&
           !s->tuning.mover_paused;
}

static int coroutine_fn GRAPH_RDLOCK
co_read_window(HybridStack *s, HybridIo io)
{
    QEMU_UNINITIALIZED uint8_t levels[HYBRID_WINDOW_BLOCKS];
    HybridSpan span = hybrid_io_span(io);
    uint8_t *copy = NULL;
    HybridTouch touch = { 0 };
    bool promote = false;
    HybridLock lock;
    int ret = -EIO;

    qemu_mutex_lock(&s->lock);
    hybrid_co_lock(s, &lock, span, HYBRID_LOCK_READ);
    if (!is_loaded(s)) {
        goto out;
    }
    note_request(s);
    s->guest.reads++;
    s->guest.read_bytes += io.bytes;
    hybrid_archive_note_use(s, span);
    hybrid_pins_note_read(s, io);
    if (is_writing(s)) {
        touch = hybrid_policy_touch(s->policy, io.offset, io.bytes,
                                    hybrid_base_shared_room(s->base));
    }
    if (s->has_fast_tier) {
        hybrid_check_base(s);
        lock.spoiled = false;   /* only a change of base from here on counts */
        promote = is_writing(s) && choose_levels(s, touch, levels);
    }
    qemu_mutex_unlock(&s->lock);

    /* The guest may change its buffer at any time, so a tier gets a copy. */
    if (promote) {
        copy = qemu_try_blockalign(s->bs, hybrid_bytes(span.count));
    }
    if (copy) {
        ret = co_read_span(s, span, copy, HYBRID_FOR_GUEST, &touch);
        if (ret == 0) {
            qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                                copy + io.offset % HYBRID_BLOCK_SIZE, io.bytes);
        }
    } else {
        ret = co_read_io(s, io, HYBRID_FOR_GUEST, &touch);
    }

    qemu_mutex_lock(&s->lock);
    if (copy && ret == 0 && !lock.spoiled) {
        hybrid_promote_later(s, span, levels, g_steal_pointer(&copy));
    }
out:
    hybrid_unlock(s, &lock);
    hybrid_co_grant_turn(s);
    qemu_mutex_unlock(&s->lock);
    qemu_vfree(copy);
    return ret;
}

int coroutine_fn hybrid_co_read(HybridStack *s, HybridIo io)
{
    int ret = 0;

    while (io.bytes && ret == 0) {
        uint64_t end = hybrid_io_span(io).block + HYBRID_WINDOW_BLOCKS;

        ret = co_read_window(s, hybrid_io_take(&io, hybrid_bytes(end)));
    }
    return ret;
}

/* An NBD server cuts reads where the block status changes. */
static uint64_t compressed_run(HybridStack *s, HybridSpan span)
{
    uint64_t limit = MIN(span.count, HYBRID_WINDOW_BLOCKS), count = 0;

    while (count < limit) {
        HybridRun run = hybrid_extents_lookup(&s->home.extents,
                                              span.block + count,
                                              limit - count);

        if (run.kind != HYBRID_RUN_COMPRESSED) {
            break;
        }
        count += run.count;
    }
    return count;
}

int coroutine_fn
hybrid_co_block_status(BlockDriverState *bs, HybridBlockStatusMode mode,
                       int64_t offset, int64_t bytes, int64_t *pnum,
                       int64_t *map, BlockDriverState **file)
{
    HybridStack *s = stack_at(bs);
    HybridSpan span = hybrid_span(offset, bytes);
    HybridSource source;
    HybridLock lock;

    /* The range lock keeps out a reload of the maps. */
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_co_lock(s, &lock, (HybridSpan) { span.block, 1 }, HYBRID_LOCK_READ);
    hybrid_unlock(s, &lock);
    if (!is_loaded(s)) {
        return -EIO;
    }
    /* NBD answers a read of a hole from this alone, and guests knock there. */
    if (bytes == HYBRID_BLOCK_SIZE && offset < HYBRID_EXTENT_SIZE) {
        hybrid_boot_record(&s->pins.boot, span, false);
    }
    source = hybrid_locate_original(s, span);
    if (hybrid_super_is_sealed(&s->home.super) &&
        source.run.kind == HYBRID_RUN_COMPRESSED) {
        source.run.count = compressed_run(s, span);
    }
    *pnum = MIN(bytes, hybrid_bytes(span.block + source.run.count) - offset);

    switch (source.run.kind) {
    case HYBRID_RUN_DATA:
        *map = hybrid_bytes(source.run.host_block) + offset % HYBRID_BLOCK_SIZE;
        *file = hybrid_store_child(source.store)->bs;
        return BDRV_BLOCK_DATA | BDRV_BLOCK_OFFSET_VALID;
    case HYBRID_RUN_COMPRESSED:
        return BDRV_BLOCK_DATA | BDRV_BLOCK_COMPRESSED;
    case HYBRID_RUN_ZERO:
        return BDRV_BLOCK_ZERO;
    default:
        return 0;
    }
}
