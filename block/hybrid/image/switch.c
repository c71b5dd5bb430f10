/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The last step of a change to the tiers
 *
 * The mover empties what has to be emptied while the guest runs.  The rest is a
 * few writes to superblocks, made from the main loop with the node drained.  A
 * cut before them leaves the tiers as they were.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/private.h"

static bool switch_is_ready(HybridImage *s)
{
    bool ready;

    hybrid_changes_poll(s->stack);
    ready = hybrid_roles_are_ready(s->stack);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        ready |= hybrid_change_is_ready(&s->tiers[level]);
    }
    return ready && hybrid_is_writing(s);
}

static HybridDue switch_is_due(HybridStack *stack)
{
    HybridImage *s = image_over(stack);

    return switch_is_ready(s) && !timer_pending(s->switch_timer) ?
           HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

/* A step counts as in flight, so the main loop has to drain the node. */
static int64_t coroutine_fn GRAPH_RDLOCK co_order_switch(HybridStack *stack)
{
    HybridImage *s = image_over(stack);

    QEMU_LOCK_GUARD(s->lock);
    timer_mod(s->switch_timer, s->switching.not_before_ms);
    return 0;
}

static uint64_t switch_pending(HybridStack *stack)
{
    return hybrid_changes_are_awaited(stack);
}

static const HybridJob switching = {
    .name = "switch",
    .rank = HYBRID_RANK_WATCH,
    .due = switch_is_due,
    .co_step = co_order_switch,
    .pending = switch_pending,
};
hybrid_job_init(switching);

/* So that a device can serve another image, and a file takes no room. */
static void coroutine_fn GRAPH_RDLOCK co_wipe(HybridTier *tier)
{
    int64_t length = bdrv_co_getlength(child_of(tier)->bs);

    if (bdrv_co_pwrite_zeroes(child_of(tier), 0, HYBRID_SUPER_AREA, 0) < 0 ||
        bdrv_co_flush(child_of(tier)->bs) < 0 || length <= HYBRID_SUPER_AREA) {
        return;
    }
    if (hybrid_has_fixed_length(child_of(tier)->bs) ||
        bdrv_co_truncate(child_of(tier), HYBRID_SUPER_AREA, true,
                         PREALLOC_MODE_OFF, 0, NULL) < 0) {
        bdrv_co_pdiscard(child_of(tier), HYBRID_SUPER_AREA,
                         length - HYBRID_SUPER_AREA);
    }
}

static int coroutine_fn GRAPH_RDLOCK co_remove(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    HybridLink *link = hybrid_tier_link(tier);
    bool wipe = *tier->state == HYBRID_TIER_STATE_REMOVING;
    int ret = hybrid_store_co_commit_all(s->home);

    if (ret == 0) {
        QEMU_LOCK_GUARD(hybrid_links_lock(s->stack));
        WITH_QEMU_LOCK_GUARD(s->lock) {
            link->flags &= ~HYBRID_LINK_NEEDED;
            link->present = false;
        }
        ret = hybrid_store_co_write_super(s->home);
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (ret < 0) {
            link->present = true;
            error_setg_errno(errp, -ret, "Could not update '%s'",
                             hybrid_store_name(s->home));
            return ret;
        }
        hybrid_stack_drop_tier(s->stack, tier);
    }
    if (wipe) {
        co_wipe(tier);
    }
    return 0;
}

/* The tier is loose by now, so a cut may leave it old, new or blank. */
static int coroutine_fn GRAPH_RDLOCK
co_start_afresh(HybridTier *tier, HybridChange change, Error **errp)
{
    HybridImage *s = image_of(tier);
    Error *why = NULL;
    int ret;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_stack_drop_tier(s->stack, tier);
        hybrid_tier_link(tier)->capacity = change.size;
        hybrid_tier_link(tier)->floats = change.floats;
    }
    ret = hybrid_tier_co_format(tier, &why);
    if (ret < 0) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_tier_set_reason(tier, error_get_pretty(why));
        warn_reportf_err(why, "Going on without the %s tier: ",
                         HybridTierName_str(tier->level));
    } else {
        hybrid_store_co_give_back(&tier->store, true);
    }
    return hybrid_co_renew_roles(s, errp);
}

int coroutine_fn hybrid_co_resize_tier(HybridTier *tier, HybridChange change,
                                       Error **errp)
{
    HybridImage *s = image_of(tier);
    int ret = hybrid_tier_co_set_size(tier, change, errp);

    hybrid_co_join_pool(s->stack, s->shared_options.fast_dir);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_complete(HybridImage *s, void *opaque, Error **errp)
{
    HybridTier *tier = opaque;

    switch (hybrid_change(tier)->kind) {
    case HYBRID_CHANGE_REMOVE:
        return co_remove(tier, errp);
    case HYBRID_CHANGE_AFRESH:
        return co_start_afresh(tier, *hybrid_change(tier), errp);
    default:
        return hybrid_co_resize_tier(tier, *hybrid_change(tier), errp);
    }
}

static int GRAPH_UNLOCKED complete(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    HybridChange change = *hybrid_change(tier);
    g_autofree char *doomed = change.delete_file ? hybrid_tier_own_file(tier) :
                                                   NULL;
    int ret = hybrid_run(s, co_complete, tier, errp);

    if (ret < 0) {
        return ret;
    }
    if (change.kind == HYBRID_CHANGE_REMOVE) {
        hybrid_tier_detach(tier);
    }
    if (doomed && unlink(doomed) < 0) {
        warn_report("Could not delete '%s': %s", doomed, strerror(errno));
    }
    qapi_event_send_hybrid_tier_changed(s->bs->node_name, tier->level,
                                        change.size);
    QEMU_LOCK_GUARD(s->lock);
    hybrid_change_begin(tier, (HybridChange) { 0 });
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_renew_roles(HybridImage *s, void *opaque, Error **errp)
{
    return hybrid_co_renew_roles(s, errp);
}

static void GRAPH_UNLOCKED switch_drained(HybridImage *s, Error **errp)
{
    bool ready;
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        ready = hybrid_is_writing(s) && hybrid_roles_are_ready(s->stack);
    }
    if (ready) {
        ret = hybrid_run(s, co_renew_roles, NULL, errp);
    }
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        WITH_QEMU_LOCK_GUARD(s->lock) {
            ready = hybrid_is_writing(s) &&
                    hybrid_change_is_ready(&s->tiers[level]);
        }
        if (ready) {
            ret = complete(&s->tiers[level], errp);
        }
    }
}

void hybrid_switch_now(HybridImage *s)
{
    BlockDriverState *bs = s->bs;
    Error *err = NULL;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (!switch_is_ready(s)) {
            hybrid_backoff_note(s->stack, &s->switching, NULL);
            return;
        }
    }
    bdrv_ref(bs);
    bdrv_drained_begin(bs);
    switch_drained(s, &err);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_backoff_note(s->stack, &s->switching,
                            err ? g_strdup(error_get_pretty(err)) : NULL);
        timer_del(s->switch_timer);
        if (switch_is_ready(s)) {
            timer_mod(s->switch_timer, s->switching.not_before_ms);
        }
    }
    error_free(err);
    bdrv_drained_end(bs);
    bdrv_unref(bs);
}

static void GRAPH_UNLOCKED switch_timer_expired(void *opaque)
{
    hybrid_switch_now(opaque);
}

/* Not a timer of the AioContext, which would fire within any nested wait. */
void hybrid_switch_init(HybridImage *s)
{
    s->switch_timer = timer_new_ms(QEMU_CLOCK_REALTIME,
                                   switch_timer_expired, s);
}
