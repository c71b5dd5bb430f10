/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moving extents to the archive, and back home
 *
 * Only data moves: zeroes stay in home's map.  An extent goes to the archive
 * only while it has nothing there, so all that is written there is shadowed by
 * home until the move is complete.
 */

#include "qemu/osdep.h"
#include "hybrid/lastuse.h"
#include "qemu/bitmap.h"
#include "block/hybrid/stack/private.h"

/* Extents that share a commit of the archive, and one of home */
#define BATCH           4
#define MAX_UNCOMMITTED 64

/* Extents looked at in one step */
#define SCAN_EXTENTS    4096

typedef struct Extent {
    HybridSpan span;
    uint8_t *data;          /* the mover's scratch: a chunk's room follows */
    DECLARE_BITMAP(blocks, HYBRID_EXTENT_BLOCKS);   /* that @data holds */
    bool damaged;
} Extent;

static bool is_data(HybridRun run)
{
    return run.kind == HYBRID_RUN_DATA || run.kind == HYBRID_RUN_COMPRESSED;
}

static HybridSource locate_from(HybridStack *s, HybridSpan span,
                                unsigned first)
{
    return hybrid_locate_in_extents(s, (HybridSpan) { span.block + first,
                                                      span.count - first });
}

/* Reads the blocks for which @store counts; a damaged chunk is left out. */
static int coroutine_fn GRAPH_RDLOCK
co_read_extent(HybridStack *s, HybridStore *store, Extent *e)
{
    uint8_t *chunk = e->data + HYBRID_EXTENT_SIZE;
    uint64_t loaded = 0;
    HybridSource source;
    int ret = 0;

    memset(e->data, 0, HYBRID_EXTENT_SIZE);
    for (unsigned first = 0; first < HYBRID_EXTENT_BLOCKS && ret == 0;
         first += source.run.count) {
        const HybridRun *run = &source.run;
        uint8_t *data = e->data + hybrid_bytes(first);

        qemu_mutex_lock(&s->lock);
        source = locate_from(s, e->span, first);
        qemu_mutex_unlock(&s->lock);
        if (source.store != store || !is_data(*run)) {
            continue;
        }
        if (run->kind == HYBRID_RUN_DATA) {
            ret = hybrid_store_co_read_buf(store, hybrid_bytes(run->host_block),
                                           hybrid_bytes(run->count), data,
                                           BLKDBG_COW_READ);
        } else {
            if (run->chunk.offset != loaded) {
                ret = hybrid_co_load_chunk(store, &run->chunk, chunk);
                loaded = ret == 0 ? run->chunk.offset : 0;
            }
            memcpy(data, chunk + hybrid_bytes(first % HYBRID_CHUNK_BLOCKS),
                   hybrid_bytes(run->count));
        }
        if (ret == -EILSEQ) {
            e->damaged = true;
            ret = 0;
        } else {
            bitmap_set(e->blocks, first, run->count);
        }
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_write_extent(HybridStore *store, const Extent *e, bool tight)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, e->data, HYBRID_EXTENT_SIZE);
    unsigned left = bitmap_count_one(e->blocks, HYBRID_EXTENT_BLOCKS);
    int ret = 0;

    for (unsigned end = 0; left && ret == 0;) {
        unsigned first = find_next_bit(e->blocks, HYBRID_EXTENT_BLOCKS, end);

        end = find_next_zero_bit(e->blocks, HYBRID_EXTENT_BLOCKS, first);
        left -= end - first;
        ret = hybrid_home_co_write(store, (HybridIo) {
            hybrid_bytes(e->span.block + first), hybrid_bytes(end - first),
            &qiov, hybrid_bytes(first)
        }, (HybridHomeWrite) {
            .depth = HYBRID_BENEATH,
            .tight = tight,
            .expected = tight ? 0 : left,
            .event = BLKDBG_COW_WRITE,
        });
    }
    return ret;
}

/*
 * Like write-back, this holds up only writes to the same extent at home, and
 * only for its own write there.  So it succeeds however busy the extent is.
 */
static int coroutine_fn GRAPH_RDLOCK
co_bring_home(HybridStack *s, Extent *e)
{
    HybridSource source;
    HybridLock lock;
    int ret;

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_co_lock(s, &lock, e->span, HYBRID_LOCK_HOME);
    for (unsigned first = 0; first < HYBRID_EXTENT_BLOCKS;
         first += source.run.count) {
        source = locate_from(s, e->span, first);
        if (source.store == &s->home || !is_data(source.run)) {
            bitmap_clear(e->blocks, first, source.run.count);
        }
    }
    qemu_mutex_unlock(&s->lock);
    ret = co_write_extent(&s->home, e, false);
    qemu_mutex_lock(&s->lock);
    hybrid_unlock(s, &lock);

    hybrid_co_lock(s, &lock, e->span, HYBRID_LOCK_WRITE);
    hybrid_archive_drop_shadowed(s, e->span);
    hybrid_unlock(s, &lock);
    return ret;
}

static bool is_being_removed(HybridStack *s)
{
    return s->changes[HYBRID_LEVEL_ARCHIVE].kind ==
           HYBRID_CHANGE_REMOVE;
}

/* In turn, so that an extent that fails holds up no other. */
static uint64_t next_to_recall(HybridStack *s)
{
    HybridArchiving *a = &s->archive;
    const HybridRangeMap *from = a->nr_wanted ? &a->wanted :
                                 &hybrid_archive(s)->store.extents.states;
    uint64_t index = hybrid_rangemap_next(from, a->recall_cursor,
                                          HYBRID_MAX_EXTENTS);

    if (index == HYBRID_MAX_EXTENTS) {
        index = hybrid_rangemap_next(from, 0, HYBRID_MAX_EXTENTS);
    }
    a->recall_cursor = index + 1;
    return index;
}

static bool is_archived(HybridStack *s, uint64_t index)
{
    return hybrid_rangemap_get(&hybrid_archive(s)->store.extents.states, index);
}

static char *recall_error(HybridStack *s, const Extent *e, int ret)
{
    if (ret == 0 &&
        !(e->damaged && is_archived(s, e->span.block / HYBRID_EXTENT_BLOCKS))) {
        return NULL;
    }
    return g_strdup_printf("Could not bring the data at offset %" PRIu64
                           " home from the archive '%s': %s",
                           hybrid_bytes(e->span.block),
                           hybrid_store_name(&hybrid_archive(s)->store),
                           ret < 0 ? strerror(-ret) : "it fails its checksum");
}

static bool recall_is_due(HybridStack *s)
{
    return is_being_removed(s) ? !hybrid_archive_is_empty(s) :
           s->archive.nr_wanted && !s->tuning.mover_paused;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_recall(HybridStack *s)
{
    HybridTier *tier = hybrid_archive(s);
    Extent e = { 0 };
    uint64_t index, blocks;
    int ret;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!recall_is_due(s)) {
            return 0;
        }
        index = next_to_recall(s);
        e.span = hybrid_extent_span(index);
    }
    e.data = hybrid_job_scratch(s);
    ret = co_read_extent(s, &tier->store, &e);
    if (ret == 0) {
        ret = co_bring_home(s, &e);
    }
    blocks = ret < 0 ? 0 : bitmap_count_one(e.blocks, HYBRID_EXTENT_BLOCKS);

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_archive_want(s, index, false);
    hybrid_backoff_note(s, &s->archive.recalling,
                        recall_error(s, &e, ret));
    hybrid_tier_count(tier, HYBRID_COUNT_WRITTEN_BACK_BLOCKS, blocks);
    return hybrid_bytes(blocks);
}

static HybridDue may_recall(HybridStack *s)
{
    return recall_is_due(s) &&
           hybrid_job_after(s, s->archive.recalling.not_before_ms) &&
           !hybrid_neighbours_hold_back(s) ?
           HYBRID_DUE_IN_TURN : HYBRID_DUE_NOT;
}

int coroutine_fn hybrid_co_recall_all(HybridStack *s)
{
    for (;;) {
        co_recall(s);

        QEMU_LOCK_GUARD(&s->lock);
        if (!recall_is_due(s)) {
            return 0;
        }
        if (s->archive.recalling.error) {
            return -EIO;
        }
    }
}

/* Takes the blocks that it has stored out of @e. */
static int coroutine_fn GRAPH_RDLOCK
co_archive_chunk(HybridStack *s, Extent *e, unsigned first, void *packed)
{
    HybridStore *store = &hybrid_archive(s)->store;
    uint16_t mask = e->blocks[BIT_WORD(first)] >> first % BITS_PER_LONG;
    int size = !mask ? -ENOSPC :
               hybrid_co_compress(store->super.codec,
                                  e->data + hybrid_bytes(first), packed,
                                  hybrid_bytes(ctpop16(mask)));

    if (size < 0) {
        return size == -ENOSPC ? 0 : size;
    }
    bitmap_clear(e->blocks, first, HYBRID_CHUNK_BLOCKS);
    return hybrid_co_store_chunk(store, e->span.block + first, mask, packed,
                                 size);
}

/* An extent of a batch. */
typedef struct Departure {
    uint64_t index;
    HybridLock watch;
    uint64_t blocks;        /* that the archive has been given; all, or 0 */
} Departure;

/* Returns the archive's errors.  What home cannot read stays at home. */
static int coroutine_fn GRAPH_RDLOCK
co_copy_out(HybridStack *s, Departure *d)
{
    Extent e = { hybrid_extent_span(d->index), hybrid_job_scratch(s) };
    uint64_t blocks;
    int ret = 0;

    if (co_read_extent(s, &s->home, &e) < 0 || e.damaged) {
        return 0;
    }
    blocks = bitmap_count_one(e.blocks, HYBRID_EXTENT_BLOCKS);
    for (unsigned first = 0; first < HYBRID_EXTENT_BLOCKS && ret == 0;
         first += HYBRID_CHUNK_BLOCKS) {
        ret = co_archive_chunk(s, &e, first, e.data + HYBRID_EXTENT_SIZE);
    }
    if (ret == 0) {
        ret = co_write_extent(&hybrid_archive(s)->store, &e, true);
    }
    d->blocks = ret == 0 ? blocks : 0;
    return ret;
}

static void leave_home(HybridStack *s, HybridSpan span)
{
    while (span.count) {
        HybridRun run = hybrid_extents_lookup(&s->home.extents, span.block,
                                              span.count);

        if (is_data(run)) {
            hybrid_extents_clear(&s->home.extents,
                                 (HybridSpan) { span.block, run.count },
                                 HYBRID_RUN_ABSENT, true);
        }
        span.block += run.count;
        span.count -= run.count;
    }
    hybrid_log_update_reserve(&s->home.log);
}

/* Called with the stores' mutex.  Returns the blocks that have left home. */
static uint64_t coroutine_fn
co_finish_departure(HybridStack *s, Departure *d, bool durable)
{
    HybridArchiving *a = &s->archive;
    HybridSpan span = d->watch.span;
    bool leaves = durable && d->blocks &&
                  !hybrid_rangemap_get(&a->wanted, d->index) &&
                  hybrid_co_upgrade_watch(s, &d->watch);

    if (leaves) {
        leave_home(s, span);
        hybrid_tier_count(hybrid_archive(s), HYBRID_COUNT_PROMOTED_BLOCKS,
                          d->blocks);
        a->uncommitted++;
    } else {
        hybrid_archive_drop_shadowed(s, span);
    }
    hybrid_unlock(s, &d->watch);
    return leaves ? d->blocks : 0;
}

static bool has_data_at_home(HybridStack *s, uint64_t index)
{
    return hybrid_extents_have(s, hybrid_extent_span(index),
                               BIT(HYBRID_RUN_DATA) |
                               BIT(HYBRID_RUN_COMPRESSED));
}

static bool is_about_to_change(HybridStack *s, uint64_t index)
{
    return hybrid_rangemap_get(&s->home.extents.journal.entries, index) ||
           (s->writer &&
            hybrid_slots_dirty_in_extent(&s->writer->store.slots, index));
}

/* Whether the extent can go now; if not, brings the next scan forward. */
static bool has_expired(HybridStack *s, uint64_t index, uint64_t now)
{
    HybridArchiving *a = &s->archive;
    uint64_t due = hybrid_rangemap_get(&a->last_use, index) + a->age;

    if (due <= now) {
        if (!has_data_at_home(s, index)) {
            return false;
        }
        if (is_archived(s, index)) {
            hybrid_archive_want(s, index, true);
        } else if (!is_about_to_change(s, index)) {
            return true;
        }
    }
    a->next_scan = MIN(a->next_scan,
                       MAX(due, now + hybrid_stamp_grain(a->age)));
    return false;
}

static unsigned pick_expired(HybridStack *s, Departure *batch)
{
    HybridArchiving *a = &s->archive;
    uint64_t now = hybrid_stamp_of_time(g_get_real_time());
    unsigned count = 0;

    QEMU_LOCK_GUARD(&s->lock);
    if (!a->scanning || a->age != s->tuning.archive_after) {
        a->scanning = true;
        a->cursor = 0;
        a->age = s->tuning.archive_after;
        a->next_scan = now + MAX(a->age, 1);
    }
    for (unsigned i = 0; i < SCAN_EXTENTS &&
                         count < (s->outlook->pace.brief ? 1 : BATCH); i++) {
        uint64_t index = hybrid_extents_next_with_space(&s->home.extents,
                                                        a->cursor);

        a->cursor = MIN(index + 1, HYBRID_MAX_EXTENTS);
        if (index == HYBRID_MAX_EXTENTS) {
            break;
        }
        if (has_expired(s, index, now)) {
            batch[count] = (Departure) { index };
            hybrid_watch(s, &batch[count++].watch, hybrid_extent_span(index));
        }
    }
    return count;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_expire(HybridStack *s)
{
    HybridArchiving *a = &s->archive;
    Departure batch[BATCH];
    unsigned count, done = 0;
    uint64_t blocks = 0;
    bool durable, commit;
    int ret;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    count = pick_expired(s, batch);
    ret = count ? hybrid_co_arm_archive(s) : 0;
    while (done < count && ret == 0) {
        ret = co_copy_out(s, &batch[done]);
        done += ret == 0;
    }
    durable = done;
    if (done) {
        int commit_ret = hybrid_tier_co_commit_changes(hybrid_archive(s));

        durable = commit_ret == 0;
        ret = ret < 0 ? ret : commit_ret;
    }

    qemu_mutex_lock(&s->lock);
    for (unsigned i = 0; i < count; i++) {
        blocks += co_finish_departure(s, &batch[i], durable);
    }
    if (ret < 0) {
        a->cursor = batch[durable ? done : 0].index;
    }
    a->scanning = a->cursor < HYBRID_MAX_EXTENTS;
    commit = a->uncommitted >= (a->scanning && ret == 0 ? MAX_UNCOMMITTED : 1);
    a->uncommitted = commit ? 0 : a->uncommitted;
    s->commits_wanted += commit;
    qemu_mutex_unlock(&s->lock);

    if (count || !a->scanning) {
        hybrid_archive_note_result(s, ret);
    }
    return hybrid_bytes(blocks);
}

static bool scan_is_due(HybridStack *s)
{
    const HybridArchiving *a = &s->archive;
    int64_t seconds;

    if (!hybrid_tier_is_active(hybrid_archive(s)) || s->tuning.mover_paused) {
        return false;
    }
    seconds = (int64_t)a->next_scan - hybrid_stamp_of_time(g_get_real_time());
    return a->scanning || a->age != s->tuning.archive_after || seconds <= 0 ||
           hybrid_job_after(s, hybrid_now_ms() +
                                  1000 * seconds);
}

/* This does not wait for the guest to be idle: some never are. */
static HybridDue may_expire(HybridStack *s)
{
    return scan_is_due(s) && hybrid_archive_is_writable(s) ?
           HYBRID_DUE_SPARE : HYBRID_DUE_NOT;
}

static uint64_t archive_pending(HybridStack *s)
{
    const HybridArchiving *a = &s->archive;
    uint64_t blocks = s->tuning.mover_paused ? 0 :
                      a->nr_wanted * HYBRID_EXTENT_BLOCKS;

    if (is_being_removed(s) && !hybrid_archive_is_empty(s)) {
        return hybrid_blocks(hybrid_archive(s)->store.space.used_bytes);
    }
    if (a->scanning && scan_is_due(s)) {
        blocks += 1 + hybrid_disk_extents(s) -
                  MIN(a->cursor, hybrid_disk_extents(s));
    }
    return blocks;
}

static const HybridJob recalling = {
    .name = "recall",
    .rank = HYBRID_RANK_AWAITED,
    .due = may_recall,
    .co_step = co_recall,
    .pending = archive_pending,
};
hybrid_job_init(recalling);

static const HybridJob expiring = {
    .name = "expire",
    .rank = HYBRID_RANK_TIDY + 10,
    .due = may_expire,
    .co_step = co_expire,
};
hybrid_job_init(expiring);
