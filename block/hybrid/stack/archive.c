/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The archive: what it holds, and when extents were last used
 *
 * The archive holds data only, and counts where home has no such block.  Three
 * rules keep that right through a power cut:
 *
 * 1. Home drops a block only after the archive durably has it, and home durably
 *    says that it needs the archive.
 * 2. A commit of the archive that drops a block follows the commit of home that
 *    covers it.
 * 3. A block that is to be absent leaves the archive, durably, before home.
 */

#include "qemu/osdep.h"
#include "hybrid/lastuse.h"
#include "block/hybrid/stack/private.h"

/* A crash forgets the uses of at most this many seconds. */
#define MAX_SAVE_INTERVAL 3600

static uint32_t now_stamp(void)
{
    return hybrid_stamp_of_time(g_get_real_time());
}

bool hybrid_archive_is_empty(HybridStack *s)
{
    return !hybrid_tier_in_use(hybrid_archive(s)) ||
           hybrid_rangemap_is_empty(&hybrid_archive(s)->store.extents.states);
}

bool hybrid_archive_is_writable(HybridStack *s)
{
    return hybrid_tier_is_active(hybrid_archive(s)) &&
           hybrid_job_after(s, s->archive.writing.not_before_ms);
}

void hybrid_archive_note_result(HybridStack *s, int64_t result)
{
    HybridTier *tier = hybrid_archive(s);
    int sync_error = hybrid_store_sync_error(&tier->store);

    if (sync_error) {
        hybrid_tier_fail(tier, sync_error, "sync");
    }
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_backoff_note(s, &s->archive.writing,
                        result >= 0 || sync_error ? NULL :
                        g_strdup_printf("Could not write to the archive '%s': "
                                        "%s", hybrid_store_name(&tier->store),
                                        strerror(-result)));
}

static void drop(HybridStack *s, HybridSpan span)
{
    HybridStore *store = &hybrid_archive(s)->store;
    HybridRun run = hybrid_extents_lookup(&store->extents, span.block,
                                          span.count);

    if (run.kind != HYBRID_RUN_ABSENT || run.count < span.count) {
        hybrid_extents_clear(&store->extents, span, HYBRID_RUN_ABSENT, true);
        hybrid_store_follow_home(store, s->home.log.ticket);
    }
}

void hybrid_archive_drop_shadowed(HybridStack *s, HybridSpan span)
{
    while (span.count) {
        HybridRun run = hybrid_extents_lookup(&s->home.extents, span.block,
                                              span.count);

        if (run.kind != HYBRID_RUN_ABSENT) {
            drop(s, (HybridSpan) { span.block, run.count });
        }
        span.block += run.count;
        span.count -= run.count;
    }
}

int coroutine_fn hybrid_archive_co_uncover(HybridStack *s, HybridSpan span)
{
    if (!hybrid_tier_in_use(hybrid_archive(s))) {
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        drop(s, span);
    }
    return hybrid_tier_co_commit_changes(hybrid_archive(s));
}

void hybrid_archive_note_zeroes(HybridStack *s, HybridSpan span)
{
    if (hybrid_tier_in_use(hybrid_archive(s))) {
        drop(s, span);
    }
}

void hybrid_archive_want(HybridStack *s, uint64_t index, bool wanted)
{
    HybridArchiving *a = &s->archive;

    if (hybrid_rangemap_get(&a->wanted, index) != wanted) {
        hybrid_rangemap_set(&a->wanted, index, 1, wanted);
        a->nr_wanted += wanted ? 1 : -1;
    }
}

void hybrid_archive_stamp(HybridStack *s, HybridSpan span)
{
    HybridArchiving *a = &s->archive;
    const HybridExtents *map = &hybrid_archive(s)->store.extents;
    uint32_t grain = hybrid_stamp_grain(s->tuning.archive_after);
    uint32_t stamp = (now_stamp() / grain + 1) * grain;

    for (uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;
         index * HYBRID_EXTENT_BLOCKS < span.block + span.count; index++) {
        if (hybrid_rangemap_get(&a->last_use, index) != stamp) {
            hybrid_rangemap_set(&a->last_use, index, 1, stamp);
            a->unsaved = true;
        }
        if (hybrid_rangemap_get(&map->states, index)) {
            hybrid_archive_want(s, index, true);
            hybrid_want(s, HYBRID_WANT_SLOW);
        }
    }
}

/* A cut can leave blocks in both stores, or beyond the end of the disk. */
void hybrid_archive_load(HybridStack *s)
{
    HybridStore *store = &hybrid_archive(s)->store;
    uint64_t blocks = hybrid_blocks(disk_size(s));
    HybridSpan extents = { 0 };

    drop(s, (HybridSpan) { blocks, HYBRID_MAX_BLOCKS - blocks });
    while (hybrid_rangemap_next_span(&store->extents.states, &extents)) {
        hybrid_archive_drop_shadowed(s, (HybridSpan) {
            extents.block * HYBRID_EXTENT_BLOCKS,
            extents.count * HYBRID_EXTENT_BLOCKS
        });
    }
    hybrid_last_use_load(&s->archive.last_use, &store->log,
                         now_stamp() + 1);
    s->archive.unsaved = true;
}

void hybrid_archive_unload(HybridStack *s)
{
    HybridArchiving *a = &s->archive;

    hybrid_rangemap_clear(&a->last_use);
    hybrid_rangemap_clear(&a->wanted);
    g_free(a->writing.error);
    g_free(a->recalling.error);
    *a = (HybridArchiving) { 0 };
}

void hybrid_archive_save(HybridStack *s)
{
    HybridArchiving *a = &s->archive;

    if (a->unsaved) {
        hybrid_last_use_save(&a->last_use, &hybrid_archive(s)->store.log,
                             hybrid_disk_extents(s));
        a->unsaved = false;
        a->next_save = now_stamp() +
                       MIN(hybrid_stamp_grain(s->tuning.archive_after),
                           MAX_SAVE_INTERVAL);
    }
}

static bool is_armed(HybridStack *s)
{
    return hybrid_tier_link(hybrid_archive(s))->flags & HYBRID_LINK_NEEDED;
}

/* The archive's own mark keeps an old copy of home from formatting it. */
static int coroutine_fn GRAPH_RDLOCK
co_set_armed(HybridStack *s, bool armed)
{
    HybridTier *tier = hybrid_archive(s);
    uint8_t flags = armed ? HYBRID_LINK_NEEDED : 0;
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (is_armed(s) == armed) {
            return 0;
        }
        tier->store.super.self.flags = flags;
    }
    ret = hybrid_store_co_write_super(&tier->store);
    if (ret < 0) {
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_tier_link(tier)->flags = flags;
    }
    ret = hybrid_store_co_write_super(&s->home);
    if (ret < 0) {
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_tier_link(tier)->flags = 0;
    }
    return ret;
}

int coroutine_fn hybrid_co_arm_archive(HybridStack *s)
{
    return co_set_armed(s, true);
}

/* Only this lane adds to the archive, so an empty one stays empty meanwhile. */
static int64_t coroutine_fn GRAPH_RDLOCK co_settle(HybridStack *s)
{
    bool empty;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (now_stamp() >= s->archive.next_save) {
            hybrid_archive_save(s);
        }
        empty = hybrid_archive_is_empty(s);
    }
    ret = hybrid_co_reclaim(s, HYBRID_LEVEL_ARCHIVE);
    if (ret == 0 && empty) {
        ret = co_set_armed(s, false);
    }

    /* That this much works does not end the back-off of a full archive. */
    if (ret < 0 || !s->archive.scanning) {
        hybrid_archive_note_result(s, ret);
    }
    return 0;
}

static HybridDue settling_archive_is_due(HybridStack *s)
{
    const HybridArchiving *a = &s->archive;
    const HybridStore *store = &hybrid_archive(s)->store;
    bool due;

    if (!hybrid_archive_is_writable(s)) {
        return HYBRID_DUE_NOT;
    }
    due = store->log.changes >= HYBRID_COMMIT_CHANGES / 16 ||
          (a->unsaved && now_stamp() >= a->next_save);
    if (guest_is_idle(s)) {
        due |= hybrid_log_has_changes(&store->log) ||
               hybrid_store_to_punch(store) ||
               (is_armed(s) && hybrid_archive_is_empty(s));
    }
    if (a->unsaved && !due) {
        hybrid_job_after(s, hybrid_now_ms() +
                               1000ll * ((int64_t)a->next_save - now_stamp()));
    }
    return due ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob settling_archive = {
    .name = "settle archive",
    .rank = HYBRID_RANK_TIDY,
    .due = settling_archive_is_due,
    .co_step = co_settle,
};
hybrid_job_init(settling_archive);

const char *hybrid_archive_error(HybridStack *s)
{
    return s->archive.recalling.error ?: s->archive.writing.error;
}
