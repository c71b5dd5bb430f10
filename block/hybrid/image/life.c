/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The life of a node: what QEMU's callbacks mean for the image
 *
 *     UNLOADED <--> READING --> READY --> WRITING
 *         ^            |  ^      ^ |         |
 *         v            |  |      | v         |
 *     FOLLOWING <------+  +--- STOPPING <----+
 *
 * A callback only proposes.  QEMU may refuse an inactivation after the driver
 * has agreed, undo an activation without a word, or abort a reopen, and it
 * attaches the base after the open.  So each callback does what is safe either
 * way, and the state settles later, on what QEMU's flags then say.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "block/hybrid/image/private.h"

int coroutine_fn hybrid_life_co_write(HybridImage *s)
{
    int ret = hybrid_co_start_writing(s, NULL);

    hybrid_life_go(s);
    return ret;
}

bool hybrid_may_write(const HybridImage *s, Error **errp)
{
    if (s->home->super.incompatible & HYBRID_FEATURE_SEALED) {
        error_setg(errp, "'%s' is sealed, and cannot be opened for writing",
                   hybrid_store_name(s->home));
        error_append_hint(errp, "Make an overlay with qemu-hybrid clone, or "
                          "open it read-only.\n");
        return false;
    }
    return true;
}

int coroutine_fn
hybrid_co_read_header(HybridImage *s, void *opaque, Error **errp)
{
    const HybridSuper *super = &s->home->super;
    BlockDriverState *bs = s->bs;
    int ret = hybrid_store_co_read_super(s->home, errp);

    if (ret < 0) {
        return ret == -ENODATA ? -EINVAL : ret;
    }
    if (super->role != HYBRID_ROLE_HOME) {
        error_setg(errp, "'%s' is not an image but a tier, of '%s'",
                   hybrid_store_name(s->home), super->home_path);
        return -EINVAL;
    }
    if (bs->open_flags & BDRV_O_RDWR && !hybrid_may_write(s, errp)) {
        return -EACCES;
    }
    if (hybrid_super_is_sealed(super) && !s->node.sealed) {
        s->node.sealed = hybrid_sealed_new(bs, s->home, &s->shared_options,
                                           errp);
        if (!s->node.sealed) {
            return -EINVAL;
        }
    }
    bs->total_sectors = super->size / BDRV_SECTOR_SIZE;
    if (strcmp(bs->backing_file, super->backing_file) != 0) {
        pstrcpy(bs->backing_file, sizeof(bs->backing_file),
                super->backing_file);
        pstrcpy(bs->auto_backing_file, sizeof(bs->auto_backing_file),
                super->backing_file);
    }
    pstrcpy(bs->backing_format, sizeof(bs->backing_format),
            super->backing_format);
    return 0;
}

static bool load_bitmaps(HybridImage *s, Error **errp)
{
    s->has_bitmaps = hybrid_bitmaps_load(s, errp);
    return s->has_bitmaps;
}

/* Those that come in a migration's stream are not ours to release. */
static void release_bitmaps(HybridImage *s)
{
    s->has_bitmaps = s->has_bitmaps && !hybrid_bitmaps_release(s->bs);
}

/* Never fails: the check reports on an image that could not be loaded. */
static void coroutine_fn GRAPH_RDLOCK
co_load_for_check(HybridImage *s)
{
    Error *err = NULL;

    if (hybrid_co_load(s, &err) == 0) {
        hybrid_salvage_report(s);
        return;
    }
    g_free(s->refusal);
    s->refusal = g_strdup(error_get_pretty(err));
    error_free(err);
    hybrid_unload(s);
}

static int coroutine_fn GRAPH_RDLOCK
co_load_and_start(HybridImage *s, void *opaque, Error **errp)
{
    int ret;

    /* Another process is writing; all that counts is loaded on activation. */
    if (s->bs->open_flags & BDRV_O_INACTIVE) {
        hybrid_follower_co_load(s, NULL);
        return 0;
    }
    if (s->bs->open_flags & BDRV_O_CHECK) {
        co_load_for_check(s);
        return !hybrid_is_loaded(s) || load_bitmaps(s, errp) ? 0 : -EINVAL;
    }
    ret = hybrid_is_shared(s) ? hybrid_follower_co_load(s, errp) :
                                hybrid_co_load(s, errp);
    if (ret == 0) {
        hybrid_salvage_report(s);
        ret = load_bitmaps(s, errp) ? 0 : -EINVAL;
    }
    if (ret == 0 && bdrv_is_writable(s->bs)) {
        ret = hybrid_co_start_writing(s, errp);
    }
    if (ret < 0) {
        release_bitmaps(s);
    }
    return ret;
}

int hybrid_life_open(HybridImage *s, Error **errp)
{
    hybrid_life_settle_later(s);
    return hybrid_run(s, co_load_and_start, NULL, errp);
}

/* Whoever takes the image over may have home alone. */
static int coroutine_fn GRAPH_RDLOCK
co_hand_over(HybridImage *s, void *opaque, Error **errp)
{
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_leave_popular_set(s->stack);
    }
    return hybrid_co_stop_writing(s, true, errp);
}

/* Another process may have written since the maps were loaded. */
static int coroutine_fn GRAPH_RDLOCK
co_load_anew(HybridImage *s, void *opaque, Error **errp)
{
    int ret = co_hand_over(s, NULL, errp);

    if (ret < 0 || (s->node.sealed && hybrid_is_loaded(s))) {
        return ret;
    }
    release_bitmaps(s);
    qemu_co_rwlock_wrlock(&s->follower.lock);
    hybrid_stack_co_lock(s->stack);
    hybrid_unload(s);
    ret = hybrid_co_read_header(s, NULL, errp) ?:
          co_load_and_start(s, NULL, errp);
    if (ret < 0) {
        hybrid_unload(s);
    }
    qemu_co_rwlock_unlock(&s->follower.lock);
    hybrid_stack_unlock(s->stack);
    return ret;
}

void coroutine_fn hybrid_co_invalidate_cache(BlockDriverState *bs, Error **errp)
{
    co_load_anew(bs->opaque, NULL, errp);
    hybrid_life_settle_later(bs->opaque);
}

static void TSA_NO_TSA undrain(void *opaque)
{
    HybridImage *s = opaque;

    if (s->holds_drain) {
        s->holds_drain = false;
        bdrv_drained_end(s->bs);
    }
}

/*
 * QEMU may not have drained the node yet.  No write must slip in before it has,
 * so our own drain lasts until the next poll.
 */
int TSA_NO_TSA hybrid_inactivate(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;
    Error *err = NULL;
    int ret;

    if (!hybrid_is_writing(s)) {
        return 0;
    }
    qemu_bh_cancel(s->undrain_bh);
    if (!s->holds_drain) {
        s->holds_drain = true;
        bdrv_drained_begin(bs);
    }
    ret = hybrid_run(s, co_hand_over, NULL, &err);
    if (ret < 0) {
        error_report_err(err);
    }
    qemu_bh_schedule(s->undrain_bh);
    hybrid_life_settle_later(s);
    return ret;
}

/* A backup or a conversion has filled it, and must not depend on the SSD. */
static bool is_a_target(HybridImage *s)
{
    g_autoptr(HybridStatus) status = hybrid_control_query(s->bs);

    return (s->has_had_job || s->bs->open_flags & BDRV_O_NO_FLUSH) &&
           *s->home->super.backing_file && status->guest->writes &&
           !status->guest->reads;
}

static int coroutine_fn GRAPH_RDLOCK
co_close(HybridImage *s, void *opaque, Error **errp)
{
    bool eager = (!s->tuning.dirty_share || is_a_target(s)) &&
                 !s->tuning.mover_paused;
    int ret = eager ? hybrid_co_stop_writing(s, true, NULL) : 0;

    /* What home will not take can still be left safely on the tier. */
    if (!eager || hybrid_is_writing(s)) {
        ret = hybrid_co_stop_writing(s, false, errp);
    } else if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not close '%s' cleanly",
                         hybrid_store_name(s->home));
    }
    hybrid_co_abandon_writing(s);
    return ret;
}

void hybrid_life_close(HybridImage *s)
{
    Error *err = NULL;

    if (hybrid_run(s, co_close, NULL, &err) < 0) {
        error_report_err(err);
    }
}

/* A node that QEMU has flagged inactive behind our back still has to stop. */
void hybrid_child_perm(BlockDriverState *bs, BdrvChild *child,
                       BdrvChildRole role, BlockReopenQueue *queue,
                       uint64_t perm, uint64_t shared, uint64_t *child_perm,
                       uint64_t *child_shared)
{
    bdrv_default_perms(bs, child, role, queue, perm, shared, child_perm,
                       child_shared);
    if (bs->open_flags & BDRV_O_INACTIVE && hybrid_is_writing(bs->opaque) &&
        role & BDRV_CHILD_METADATA) {
        *child_perm |= BLK_PERM_WRITE | BLK_PERM_RESIZE;
        *child_shared &= ~(BLK_PERM_WRITE | BLK_PERM_RESIZE);
    }
}

static void follow_if_shared(HybridImage *s)
{
    if (s->bs->open_flags & BDRV_O_INACTIVE && !hybrid_is_writing(s)) {
        release_bitmaps(s);
    }
    QEMU_LOCK_GUARD(s->lock);
    if (s->life == HYBRID_LIFE_READING && hybrid_is_shared(s)) {
        hybrid_life_move(s, HYBRID_LIFE_FOLLOWING);
    }
}

/* Of an activation that it undoes, this is all that QEMU shows. */
void hybrid_abort_perm_update(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;

    if (s->node.control) {
        hybrid_life_settle_later(s);
    }
}

/* This is when the locks on the files are let go. */
void hybrid_set_perm(BlockDriverState *bs, uint64_t perm, uint64_t shared)
{
    HybridImage *s = bs->opaque;
    BdrvChild *parent;

    /* Only a job's edge stays at its node. */
    QLIST_FOREACH(parent, &bs->parents, next_parent) {
        s->has_had_job |= parent->klass->stay_at_node;
    }
    if (s->node.control && bs->open_flags & BDRV_O_INACTIVE) {
        follow_if_shared(s);
        hybrid_life_settle_later(s);
    } else if (s->node.control && s->resume) {
        s->has_had_guest |= !!(perm & BLK_PERM_WRITE);
        hybrid_life_settle_later(s);
    }
}

static void GRAPH_UNLOCKED stop_belatedly(HybridImage *s, Error **errp)
{
    BdrvChild *child;

    bdrv_drained_begin(s->bs);
    hybrid_run(s, co_hand_over, NULL, errp);
    bdrv_drained_end(s->bs);

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QLIST_FOREACH(child, &s->bs->children, next) {
        bdrv_child_refresh_perms(s->bs, child, NULL);
    }
}

void hybrid_life_settle(HybridImage *s)
{
    BlockDriverState *bs = s->bs;
    bool writable = bdrv_is_writable(bs);
    Error *err = NULL;

    if (bs->open_flags & (BDRV_O_NO_IO | BDRV_O_CHECK)) {
        return;
    }
    if (!writable && hybrid_is_writing(s)) {
        stop_belatedly(s, &err);
    } else if (writable && s->life < HYBRID_LIFE_READING) {
        hybrid_run(s, co_load_anew, NULL, &err);
    } else if (writable && s->life == HYBRID_LIFE_READING) {
        /* If this fails, the first write tries again, and has the error. */
        hybrid_start_writing(s, NULL);
    }
    if (err) {
        error_report_err(err);
    }
    follow_if_shared(s);
    hybrid_note_place_in_chain(s);
    hybrid_lending_follow_state(s);
    hybrid_life_go(s);
    timer_del(s->settle_timer);
}

static void GRAPH_UNLOCKED settle_timer_expired(void *opaque)
{
    HybridImage *s = opaque;
    BlockDriverState *bs = s->bs;

    bdrv_ref(bs);
    hybrid_life_settle(s);
    hybrid_tend_thaw(s);
    bdrv_unref(bs);
}

void hybrid_control_settle(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;

    /* Writing may have stopped for an error that has passed. */
    if (timer_pending(s->settle_timer) ||
        (s->life == HYBRID_LIFE_READING && bdrv_is_writable(bs))) {
        settle_timer_expired(s);
    }
}

/* Not a timer of the AioContext, which would fire while QEMU is deciding. */
void hybrid_life_init(HybridImage *s)
{
    s->settle_timer = timer_new_ms(QEMU_CLOCK_REALTIME, settle_timer_expired,
                                   s);
    s->undrain_bh = qemu_bh_new(undrain, s);
}

void hybrid_life_destroy(HybridImage *s)
{
    undrain(s);
    qemu_bh_delete(s->undrain_bh);
    timer_free(s->settle_timer);
}

/* A node can be drained before its driver has opened it. */
void hybrid_drain_begin(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;

    if (s->node.control) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_mover_set_drained(s->mover, true);
    }
}

void hybrid_drain_end(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;

    if (s->node.control) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_base_doubt(hybrid_stack_base(s->stack));
        s->lookout_due |= s->resume != NULL;
        hybrid_mover_set_drained(s->mover, false);
    }
}
