/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Routing writes, zeroes, discards and flushes over the tiers and home
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/epochs.h"
#include "block/hybrid/stack/readaround.h"
#include "trace.h"

/* Past this, the guest waits for the commit that the mover has not made. */
#define MAX_CHANGES (4 * HYBRID_COMMIT_CHANGES)

/* Other writes may take the room that compaction has made for one. */
#define MAX_TRIES   64

typedef struct WriteRequest {
    HybridIo io;
    HybridSpan span;
    HybridLock lock;
    HybridTier *tier;       /* where it goes; NULL for home */
    bool keep_copy;         /* from home, it also goes where @levels says */
    uint8_t *data;          /* whole blocks, if a private copy is needed */
    uint8_t *allocated;     /* @data, unless that is in @room */
    uint8_t levels[HYBRID_WINDOW_BLOCKS];
    uint8_t room[2 * HYBRID_BLOCK_SIZE];    /* for one aligned block */
} WriteRequest;

/* Returns with the stores' mutex. */
static void coroutine_fn
co_begin_change(HybridStack *s, HybridLock *lock, HybridSpan span)
{
    qemu_mutex_lock(&s->lock);
    hybrid_co_lock(s, lock, span, HYBRID_LOCK_WRITE);
    assert(is_writing(s));
    note_request(s);
}

/* Called with the stores' mutex, which it drops. */
static int coroutine_fn GRAPH_RDLOCK co_end_change(HybridStack *s, int ret)
{
    uint64_t changes = s->home.log.changes;
    HybridTier *behind = NULL;

    HYBRID_FOREACH_FAST(tier, s) {
        if (tier->store.log.changes >= HYBRID_COMMIT_CHANGES) {
            hybrid_want(s, HYBRID_WANT_FAST);
            behind = tier->store.log.changes >= MAX_CHANGES ? tier : behind;
        }
    }
    if (changes >= HYBRID_COMMIT_CHANGES) {
        hybrid_want(s, HYBRID_WANT_SLOW);
    }
    hybrid_co_grant_turn(s);
    qemu_mutex_unlock(&s->lock);

    /* The write is done, whatever becomes of the tier. */
    if (unlikely(behind)) {
        hybrid_tier_co_commit_changes(behind);
    }
    return ret == 0 && changes >= MAX_CHANGES ?
           hybrid_store_co_commit_changes(&s->home) : ret;
}

static void supersede_dirty(HybridStack *s, HybridSpan span)
{
    HybridStore *writer = &s->writer->store;
    uint64_t dirty = hybrid_tier_dirty(s->writer);

    hybrid_tier_supersede(s->writer, span, HYBRID_SLOT_DIRTY);
    if (hybrid_tier_dirty(s->writer) != dirty) {
        hybrid_store_follow_home(writer, s->home.log.ticket);
        s->guest_tickets[s->writer->level] = writer->log.ticket;
    }
}

/* The caller holds the write lock on @span.  Returns with the mutex. */
static int coroutine_fn GRAPH_RDLOCK
co_write_around_tiers(HybridStack *s, HybridSpan span,
                      HybridHomeChange *change, void *opaque)
{
    bool has_tiers = s->has_fast_tier ||
                     s->home.super.incompatible & HYBRID_FEATURE_JOURNAL ||
                     hybrid_tier_in_use(&s->tiers[HYBRID_LEVEL_ARCHIVE]);
    int64_t since_ms = hybrid_now_ms();
    HybridLock home_lock;
    int ret = 0;

    if (has_tiers) {
        qemu_mutex_lock(&s->lock);
        hybrid_co_lock(s, &home_lock, span, HYBRID_LOCK_HOME);
        HYBRID_FOREACH_FAST(tier, s) {
            hybrid_tier_supersede(tier, span, HYBRID_SLOT_CLEAN);
        }
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_co_barrier(s, span);
    }
    if (ret == 0) {
        ret = change(s, span, opaque);
    }
    hybrid_note_miss(s, false, since_ms);

    qemu_mutex_lock(&s->lock);
    s->demand.slow.requests++;
    s->guest_tickets[HYBRID_HOME] = s->home.log.ticket;
    if (ret == 0 && hybrid_tier_dirty(s->writer)) {
        supersede_dirty(s, span);
    }
    if (has_tiers) {
        hybrid_unlock(s, &home_lock);
    }
    return ret;
}

int coroutine_fn hybrid_co_change_home(HybridStack *s, HybridSpan span,
                                       HybridHomeChange *change, void *opaque)
{
    HybridLock lock;
    int ret;

    co_begin_change(s, &lock, span);
    hybrid_archive_note_use(s, span);
    qemu_mutex_unlock(&s->lock);
    ret = co_write_around_tiers(s, span, change, opaque);
    hybrid_unlock(s, &lock);
    return co_end_change(s, ret);
}

static bool has_pins(HybridStack *s, HybridSpan span)
{
    for (uint64_t i = 0; i < span.count; i++) {
        if (hybrid_is_pinned(s, span.block + i)) {
            return true;
        }
    }
    return false;
}

static HybridWriteGain gain_of(HybridStack *s, HybridTier *tier)
{
    /* While home is being completed, no new work is made for the mover. */
    if (tier != s->writer || s->writer_leaves ||
        ((s->want_complete || s->handing_over) &&
         !s->outlook->failing.error)) {
        return HYBRID_GAIN_NONE;
    }
    return hybrid_write_back_is_behind(s) ? HYBRID_GAIN_LITTLE :
                                            HYBRID_GAIN_SEEK;
}

static void route(HybridStack *s, WriteRequest *req)
{
    HybridTier *tier = s->writer ? s->writer : s->pin_tier;
    HybridWriteGain gain = gain_of(s, tier);

    if (!hybrid_tier_is_active(tier) ||
        !(hybrid_policy_write(s->policy, req->io.offset, req->io.bytes,
                              tier->level, gain) || has_pins(s, req->span))) {
        return;
    }
    if (gain != HYBRID_GAIN_NONE) {
        req->tier = tier;
    } else if (!s->tuning.mover_paused) {
        req->keep_copy = true;
        memset(req->levels, tier->level, req->span.count);
    }
}

/* Whether part of it can be written where it is, with no copy left behind. */
static bool is_only_at_home(HybridStack *s, uint64_t block)
{
    HybridSpan span = { block, 1 };
    HybridSource source = hybrid_locate(s, span);

    if (source.store != &s->home || source.run.kind != HYBRID_RUN_DATA) {
        return false;
    }
    return hybrid_keeps_point(s) ?
           hybrid_journal_find(journal_of(s), &span, HYBRID_LAYER_OPEN) :
           !hybrid_journal_find(journal_of(s), &span, HYBRID_LAYER_POINT);
}

static bool needs_whole_blocks(HybridStack *s, const WriteRequest *req)
{
    return req->tier || req->keep_copy ||
           (req->io.offset % HYBRID_BLOCK_SIZE &&
            !is_only_at_home(s, req->span.block)) ||
           ((req->io.offset + req->io.bytes) % HYBRID_BLOCK_SIZE &&
            !is_only_at_home(s, req->span.block + req->span.count - 1));
}

static int coroutine_fn GRAPH_RDLOCK
co_copy_whole_blocks(HybridStack *s, WriteRequest *req)
{
    uint64_t last = req->span.count - 1;
    size_t head = req->io.offset % HYBRID_BLOCK_SIZE;
    int ret = 0;

    /* An aligned allocation costs as much as hashing the block. */
    if (!last && !req->keep_copy) {
        req->data = QEMU_ALIGN_PTR_UP(&req->room[0], HYBRID_BLOCK_SIZE);
    } else {
        req->allocated = qemu_try_blockalign(s->bs, hybrid_bytes(last + 1));
        req->data = req->allocated;
    }
    if (!req->data) {
        return -ENOMEM;
    }
    if (head) {
        ret = hybrid_co_read_blocks(s, (HybridSpan) { req->span.block, 1 },
                                    req->data, HYBRID_FOR_PADDING);
    }
    if (ret == 0 && (head + req->io.bytes) % HYBRID_BLOCK_SIZE &&
        (last || !head)) {
        ret = hybrid_co_read_blocks(s,
                                    (HybridSpan) { req->span.block + last, 1 },
                                    req->data + hybrid_bytes(last),
                                    HYBRID_FOR_PADDING);
    }
    qemu_iovec_to_buf(req->io.qiov, req->io.qiov_offset, req->data + head,
                      req->io.bytes);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_write_home(HybridStack *s, HybridSpan span, void *opaque)
{
    HybridHomeWrite how = { .vouch = true, .event = BLKDBG_WRITE_AIO };
    WriteRequest *req = opaque;
    HybridIo io = req->io;
    QEMUIOVector qiov;
    int ret = 0;

    if (req->data) {
        qemu_iovec_init_buf(&qiov, req->data +
                            hybrid_bytes(span.block - req->span.block),
                            hybrid_bytes(span.count));
        io = (HybridIo) { hybrid_bytes(span.block), qiov.size, &qiov };
    }
    if (hybrid_keeps_point(s)) {
        how.depth = HYBRID_IN_JOURNAL;
        ret = hybrid_co_arm_journal(s);
    }
    return ret ?: hybrid_home_co_write(&s->home, io, how);
}

/* Writes as much as the tier takes, and leaves the rest in @span. */
static void coroutine_fn GRAPH_RDLOCK
co_write_tier(WriteRequest *req, HybridSpan *span)
{
    while (span->count) {
        HybridSpan part = { span->block, MIN(span->count,
                                             HYBRID_EXTENT_BLOCKS) };
        const uint8_t *data = req->data +
                              hybrid_bytes(part.block - req->span.block);
        int ret = hybrid_tier_co_put(req->tier, part, data, NULL);

        /* Making room may have taken a version that was to be reused. */
        if (ret == -EAGAIN) {
            ret = hybrid_tier_co_put(req->tier, part, data, NULL);
        }
        if (ret < 0) {
            trace_hybrid_spill(stack_of(req->tier), span->block, span->count,
                               ret);
            return;
        }
        span->block += part.count;
        span->count -= part.count;
    }
}

static int coroutine_fn GRAPH_RDLOCK
co_write_window(HybridStack *s, HybridIo io)
{
    QEMU_UNINITIALIZED WriteRequest req;
    HybridSpan rest = hybrid_io_span(io);
    bool whole;
    int ret = 0;

    memset(&req, 0, offsetof(WriteRequest, levels));
    req.io = io;
    req.span = rest;
    co_begin_change(s, &req.lock, req.span);
    s->guest.writes++;
    s->guest.written_bytes += io.bytes;
    hybrid_boot_record(&s->pins.boot, req.span, true);
    hybrid_archive_note_use(s, req.span);
    if (s->has_fast_tier) {
        hybrid_check_base(s);
        hybrid_room_note_write(s, io);
        route(s, &req);
    }
    whole = needs_whole_blocks(s, &req);
    qemu_mutex_unlock(&s->lock);

    if (whole) {
        ret = co_copy_whole_blocks(s, &req);
    }
    if (ret == 0 && req.tier) {
        co_write_tier(&req, &rest);
    }
    if (ret == 0 && rest.count) {
        ret = co_write_around_tiers(s, rest, co_write_home, &req);
    } else {
        qemu_mutex_lock(&s->lock);
    }
    hybrid_unlock(s, &req.lock);
    if (ret == 0 && req.data && rest.count) {
        hybrid_buffer_keep_edges(s, io, req.data);
    }
    if (ret == 0 && req.keep_copy) {
        hybrid_promote_later(s, req.span, req.levels,
                             g_steal_pointer(&req.allocated));
    }
    s->pins.fetch_again |= req.tier && rest.count;
    ret = co_end_change(s, ret);
    qemu_vfree(req.allocated);
    return ret;
}

/* A device that seems full may have room once it is compacted. */
static int coroutine_fn GRAPH_RDLOCK
co_write_or_squeeze(HybridStack *s, HybridIo io)
{
    for (unsigned tries = 1;; tries++) {
        unsigned ran_out = hybrid_store_shortages(&s->home);
        int ret = co_write_window(s, io);

        if (ret != -ENOSPC || ran_out == hybrid_store_shortages(&s->home) ||
            tries == MAX_TRIES || hybrid_keeps_point(s) ||
            !hybrid_co_squeeze_home(s)) {
            return ret;
        }
    }
}

static int coroutine_fn GRAPH_RDLOCK co_write(HybridStack *s, void *opaque)
{
    HybridIo io = *(HybridIo *)opaque;
    int ret = 0;

    while (io.bytes && ret == 0) {
        uint64_t end = hybrid_io_span(io).block + HYBRID_WINDOW_BLOCKS;

        ret = co_write_or_squeeze(s, hybrid_io_take(&io, hybrid_bytes(end)));
    }
    return ret;
}

int coroutine_fn hybrid_co_write(HybridStack *s, HybridIo io)
{
    return hybrid_co_in_epoch(s, &(HybridRequest) {
        hybrid_io_span(io), io.bytes, co_write, &io
    });
}

typedef struct Clearing {
    HybridSpan span;
    HybridRunKind kind;
    bool release;
} Clearing;

static int coroutine_fn GRAPH_RDLOCK
co_clear_home(HybridStack *s, HybridSpan span, void *opaque)
{
    Clearing *c = opaque;
    int ret = hybrid_keeps_point(s) ? hybrid_co_arm_journal(s) :
              hybrid_co_clear_extents(s, span, c->kind, c->release);

    QEMU_LOCK_GUARD(&s->lock);
    if (ret == 0 && hybrid_keeps_point(s)) {
        hybrid_journal_put(journal_of(s), HYBRID_LAYER_OPEN, span,
                           c->kind == HYBRID_RUN_ABSENT ? HYBRID_PLACE_ABSENT :
                           c->release ? HYBRID_PLACE_RELEASED :
                                        HYBRID_PLACE_ZERO);
    } else if (ret == 0) {
        hybrid_home_uncover(&s->home, span);
    }
    return ret;
}

static void give_back_version(HybridSlots *map, uint32_t slot, void *opaque)
{
    if (map->slot[slot].state == HYBRID_SLOT_OLD && !map->slot[slot].kept) {
        hybrid_slots_remove(map, slot, true);
    }
}

static int coroutine_fn GRAPH_RDLOCK co_clear(HybridStack *s, Clearing *c)
{
    HybridSpan span = c->span;
    HybridLock lock;
    int ret;

    co_begin_change(s, &lock, span);
    qemu_mutex_unlock(&s->lock);
    ret = co_write_around_tiers(s, span, co_clear_home, c);
    if (ret == 0 && c->release) {
        HYBRID_FOREACH_FAST(tier, s) {
            hybrid_slots_foreach(&tier->store.slots, span, give_back_version,
                                 NULL);
        }
    }
    hybrid_unlock(s, &lock);
    return co_end_change(s, ret);
}

static int coroutine_fn GRAPH_RDLOCK
co_lock_and_clear(HybridStack *s, void *opaque)
{
    Clearing *c = opaque;

    /* What is on its way to the archive would show through afterwards. */
    if (c->kind == HYBRID_RUN_ABSENT) {
        QEMU_LOCK_GUARD(&s->write_back_lock);
        return co_clear(s, c);
    }
    return co_clear(s, c);
}

int coroutine_fn hybrid_co_clear(HybridStack *s, HybridSpan span,
                                 HybridRunKind kind, bool release)
{
    /* A trim of the whole disk is not that much data to lose. */
    uint64_t blocks = release ? MIN(span.count, HYBRID_EXTENT_BLOCKS) :
                                span.count;

    return hybrid_co_in_epoch(s, &(HybridRequest) {
        span, hybrid_bytes(blocks), co_lock_and_clear,
        &(Clearing) { span, kind, release }
    });
}

/* The last block of the disk may be short. */
static bool is_whole_blocks(HybridStack *s, uint64_t offset, uint64_t bytes)
{
    return QEMU_IS_ALIGNED(offset, HYBRID_BLOCK_SIZE) &&
           (QEMU_IS_ALIGNED(bytes, HYBRID_BLOCK_SIZE) ||
            offset + bytes >= disk_size(s));
}

int coroutine_fn hybrid_co_zero(HybridStack *s, uint64_t offset,
                                uint64_t bytes, bool release)
{
    HybridSpan span = hybrid_span(offset, bytes);
    HybridRun run;

    if (is_whole_blocks(s, offset, bytes)) {
        return hybrid_co_clear(s, span, HYBRID_RUN_ZERO, release);
    }
    QEMU_LOCK_GUARD(&s->lock);
    run = hybrid_locate(s, span).run;
    return run.kind == HYBRID_RUN_ZERO && run.count == span.count ?
           0 : -ENOTSUP;
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK co_commit_writes(HybridStack *s)
{
    HybridTier *writer = s->writer;
    uint64_t writer_ticket = writer ? s->guest_tickets[writer->level] : 0;
    uint64_t home_ticket = s->guest_tickets[HYBRID_HOME];
    int ret;

    qemu_mutex_unlock(&s->lock);
    BLKDBG_CO_EVENT(s->bs->file, BLKDBG_FLUSH_TO_OS);
    BLKDBG_CO_EVENT(s->bs->file, BLKDBG_FLUSH_TO_DISK);
    ret = hybrid_store_co_commit(&s->home, home_ticket);
    if (ret == 0 && writer_ticket) {
        ret = hybrid_co_flush_writer(writer, writer_ticket);
    }

    qemu_mutex_lock(&s->lock);
    if (hybrid_store_to_punch(&s->home) ||
        (writer && hybrid_store_to_punch(&writer->store))) {
        hybrid_want(s, HYBRID_WANT_ALL);
    }
    return ret;
}

static bool note_writes_to(HybridStack *s, unsigned index)
{
    HybridStore *store = hybrid_store_at(s, index);

    return s->guest_tickets[index] <= store->log.durable_ticket ||
           hybrid_store_note(store);
}

int coroutine_fn hybrid_co_note_writes(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    if (!s->home.log.notes ||
        (note_writes_to(s, HYBRID_HOME) &&
         (!s->writer || note_writes_to(s, s->writer->level)))) {
        return 0;
    }
    return co_commit_writes(s);
}

int coroutine_fn hybrid_co_flush(BlockDriverState *bs)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    if (!is_writing(s)) {
        return 0;
    }
    s->guest.syncs++;
    hybrid_policy_flush(s->policy);
    hybrid_boot_record_flush(&s->pins.boot);
    return co_commit_writes(s);
}
