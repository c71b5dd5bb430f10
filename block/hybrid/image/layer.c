/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An image as a layer of a chain: freezing it, and thawing it to complete home
 *
 * A backup may be copying a frozen layer.  So only hybrid-writeback and a live
 * migration thaw one, and only if it is not whole.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qobject/qdict.h"
#include "block/hybrid/image/private.h"

#define THAW_POLL_MS 50

static bool is_backing_file(BlockDriverState *bs)
{
    BdrvChild *parent;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QLIST_FOREACH(parent, &bs->parents, next_parent) {
        if (parent->role & BDRV_CHILD_COW ||
            (parent->role & BDRV_CHILD_FILTERED &&
             parent->klass->parent_is_bds && is_backing_file(parent->opaque))) {
            return true;
        }
    }
    return false;
}

static bool is_being_written(BlockDriverState *bs)
{
    uint64_t perm, shared;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bdrv_get_cumulative_perm(bs, &perm, &shared);
    return perm & (BLK_PERM_WRITE | BLK_PERM_WRITE_UNCHANGED);
}

static int coroutine_fn GRAPH_RDLOCK
co_freeze(HybridImage *s, void *opaque, Error **errp)
{
    return hybrid_co_stop_writing(s, false, errp);
}

int hybrid_life_freeze(HybridImage *s, Error **errp)
{
    bool is_layer = hybrid_is_writing(s) && is_backing_file(s->bs);
    int ret;

    if (is_layer) {
        hybrid_resume_set_displaced(s->resume, true);
    }
    hybrid_life_settle_later(s);
    ret = hybrid_run(s, co_freeze, NULL, errp);

    /* A snapshot ignores the error, and would leave the layer writable. */
    s->is_thawed |= ret < 0 && is_layer;
    return ret;
}

/* One that is in use will be frozen by its user, however that locks it. */
static bool GRAPH_RDLOCK has_crashed(HybridImage *s)
{
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        const HybridLink *link = hybrid_tier_link(&s->tiers[level]);
        g_autofree char *path = NULL;

        if (link->present && link->flags & HYBRID_LINK_NEEDED) {
            path = hybrid_find_path(s, link->path, NULL);
            return path && g_file_test(path, G_FILE_TEST_IS_REGULAR) &&
                   hybrid_is_open_anywhere(path) == 0;
        }
    }
    return false;
}

/* A stop does what a freeze would have done. */
void coroutine_fn hybrid_co_complete_crashed(HybridImage *s)
{
    g_autofree char *name = NULL;
    BlockDriverState *writer;
    Error *err = NULL;
    QDict *options;
    struct stat st;

    WITH_GRAPH_RDLOCK_GUARD() {
        if (!hybrid_has_epochs(s->home) || !has_crashed(s) ||
            (hybrid_host_stat(s->bs, &st) && !(st.st_mode & 0222))) {
            return;
        }
        name = g_strdup(s->bs->filename);
    }
    options = qdict_new();
    qdict_put_str(options, "driver", "hybrid");
    writer = bdrv_co_open(name, NULL, options, BDRV_O_RDWR, &err);
    if (!writer) {
        warn_reportf_err(err, "The layer '%s' still needs its fast tier: ",
                         name);
        return;
    }
    info_report("'%s' was not closed cleanly, and is written back first", name);
    bdrv_co_unref(writer);
}

/* A mirror takes the guest away, and a commit brings it back. */
static void note_guest(HybridImage *s)
{
    if (s->has_had_guest && bdrv_is_writable(s->bs) &&
        !is_backing_file(s->bs)) {
        hybrid_resume_set_displaced(s->resume, !is_being_written(s->bs));
    }
}

/* No recovery point above them could make up for what they lose. */
static void warn_of_incomplete_layers(HybridImage *s)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (!hybrid_is_writing(s) || !hybrid_has_epochs(s->home)) {
        return;
    }
    for (BlockDriverState *bs = bdrv_cow_bs(s->bs); bs;
         bs = bdrv_filter_or_cow_bs(bs)) {
        HybridImage *below = hybrid_control(bs) ? bs->opaque : NULL;

        if (below && below->life == HYBRID_LIFE_READING &&
            !below->is_known_incomplete &&
            hybrid_needs_fast_tier(below->home)) {
            below->is_known_incomplete = true;
            warn_report("The layer '%s' still needs its fast tier; until "
                        "qemu-hybrid writeback has run, losing that leaves a "
                        "mixture of old and new",
                        hybrid_store_name(below->home));
        }
    }
}

void hybrid_note_place_in_chain(HybridImage *s)
{
    warn_of_incomplete_layers(s);
    note_guest(s);
}

static bool is_frozen(BlockDriverState *bs)
{
    return bdrv_is_read_only(bs) && !(bs->open_flags & BDRV_O_INACTIVE) &&
           is_backing_file(bs);
}

static bool needs_write_back(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    return hybrid_needs_fast_tier(s->home) ||
           s->home->super.incompatible & HYBRID_FEATURE_JOURNAL;
}

bool hybrid_control_writeback(BlockDriverState *bs, Error **errp)
{
    HybridImage *s = bs->opaque;

    if (is_frozen(bs)) {
        if (!needs_write_back(s)) {
            return true;
        }
        if (bdrv_reopen_set_read_only(bs, false, errp) < 0) {
            return false;
        }
        s->is_thawed = true;
        hybrid_life_settle_later(s);
        if (hybrid_start_writing(s, errp) < 0) {
            return false;
        }
    }
    QEMU_LOCK_GUARD(s->lock);
    if (!hybrid_require_writing(s->stack, errp)) {
        return false;
    }
    hybrid_complete_home(s->stack);
    return true;
}

/* The destination has no use for this host's tier. */
static bool is_stranded(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    return s->life == HYBRID_LIFE_READING && hybrid_needs_fast_tier(s->home);
}

/* It may be called in the migration's thread, which cannot reopen a node. */
bool hybrid_control_hand_over(BlockDriverState *bs, bool begin)
{
    HybridImage *s = bs->opaque;
    bool waiting = hybrid_stack_hand_over(s->stack, begin);

    if (!begin) {
        s->thaw_for_migration = HYBRID_THAW_UNASKED;
    } else if (s->thaw_for_migration == HYBRID_THAW_UNASKED && is_stranded(s)) {
        s->thaw_for_migration = HYBRID_THAW_DUE;
    }
    /* Each time, as a reopen of the layer above stops the timer. */
    if (s->thaw_for_migration == HYBRID_THAW_DUE) {
        hybrid_life_settle_later(s);
    }
    QEMU_LOCK_GUARD(s->lock);
    return waiting || s->thaw_for_migration == HYBRID_THAW_DUE ||
           (s->is_thawed && s->thaw_for_migration == HYBRID_THAW_TRIED &&
            !hybrid_stuck_error(s));
}

/* A job that has found the layer writable will not freeze it again. */
static void GRAPH_UNLOCKED end_thaw_if_done(HybridImage *s)
{
    bool has_job = is_being_written(s->bs);
    bool is_layer = is_backing_file(s->bs);
    Error *err = NULL;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (is_layer && hybrid_is_writing(s) &&
            (has_job || hybrid_is_completing_home(s->stack))) {
            timer_mod(s->settle_timer, hybrid_now_ms() + THAW_POLL_MS);
            return;
        }
    }
    if (is_layer && !has_job) {
        bdrv_reopen_set_read_only(s->bs, true, &err);
    }

    QEMU_LOCK_GUARD(s->lock);
    s->is_thawed = err;
    hybrid_backoff_note(s->stack, &s->freezing, !s->is_thawed ? NULL :
                        g_strdup(error_get_pretty(err)));
    if (s->is_thawed) {
        timer_mod(s->settle_timer, s->freezing.not_before_ms);
    }
    error_free(err);
}

void hybrid_tend_thaw(HybridImage *s)
{
    Error *err = NULL;

    if (s->thaw_for_migration == HYBRID_THAW_DUE) {
        s->thaw_for_migration = HYBRID_THAW_TRIED;
        if (is_stranded(s) && !hybrid_control_writeback(s->bs, &err)) {
            warn_reportf_err(err, "The destination will need the fast tier of "
                             "'%s': ", hybrid_store_name(s->home));
        }
    }
    if (s->is_thawed) {
        end_thaw_if_done(s);
    }
}
