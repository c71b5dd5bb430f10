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
#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/upkeep.h"
#include "block/hybrid/stack/stack.h"

void hybrid_change_begin(HybridTier *tier, HybridChange change)
{
    BDRVHybridState *s = tier->s;
    bool empties = change.kind == HYBRID_CHANGE_REMOVE ||
                   change.kind == HYBRID_CHANGE_AFRESH;

    *hybrid_change(tier) = change;
    if (hybrid_tier_in_use(tier)) {
        hybrid_space_set_ceiling(&tier->store.space,
                                 change.kind == HYBRID_CHANGE_SHRINK ?
                                 hybrid_ceiling_for(&tier->store, change.size) :
                                 HYBRID_MAX_MASTERS);
        if (tier->state != HYBRID_TIER_STATE_FAILED) {
            tier->state = empties ? HYBRID_TIER_STATE_REMOVING :
                                    HYBRID_TIER_STATE_ACTIVE;
        }
        hybrid_tier_reconsider(tier);
    }
    hybrid_assign_roles(s);
    hybrid_switch_poll(s);
    hybrid_mover_wake_all(s);
}

/* A failed writer is first disowned by the mover. */
static bool roles_are_ready(BDRVHybridState *s)
{
    return s->writer != hybrid_wanted_writer(s) &&
           !hybrid_tier_dirty(s->writer) &&
           !(s->writer && s->writer->state == HYBRID_TIER_STATE_FAILED);
}

static bool change_is_ready(HybridTier *tier)
{
    switch (hybrid_change(tier)->kind) {
    case HYBRID_CHANGE_NONE:
        return false;
    case HYBRID_CHANGE_SHRINK:
        return hybrid_shrink_is_ready(tier);
    default:
        return tier != tier->s->writer &&
               (tier != hybrid_archive(tier->s) ||
                hybrid_archive_is_empty(tier->s));
    }
}

static bool switch_is_ready(BDRVHybridState *s)
{
    bool ready = roles_are_ready(s);

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        ready |= change_is_ready(&s->tiers[level]);
    }
    return ready && hybrid_is_writing(s);
}

bool hybrid_switch_is_awaited(BDRVHybridState *s)
{
    bool awaited = s->writer != hybrid_wanted_writer(s);

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        awaited |= hybrid_change(&s->tiers[level])->kind != HYBRID_CHANGE_NONE;
    }
    return awaited;
}

void hybrid_switch_poll(BDRVHybridState *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (tier->state == HYBRID_TIER_STATE_FAILED &&
            hybrid_change(tier)->kind != HYBRID_CHANGE_REMOVE) {
            *hybrid_change(tier) = (HybridChange) { 0 };
        }
    }
    s->writer_leaves = s->writer &&
                       (s->writer != hybrid_wanted_writer(s) ||
                        hybrid_change(s->writer)->needs_write_back);
    if (switch_is_ready(s)) {
        timer_mod_anticipate(s->upkeep->switch_timer,
                             s->upkeep->switching.not_before_ms);
    }
}

/* So that a device can serve another image, and a file takes no room. */
static void coroutine_fn GRAPH_RDLOCK co_wipe(HybridTier *tier)
{
    int64_t length = bdrv_co_getlength(tier->child->bs);

    if (bdrv_co_pwrite_zeroes(tier->child, 0, HYBRID_SUPER_AREA, 0) < 0 ||
        bdrv_co_flush(tier->child->bs) < 0 || length <= HYBRID_SUPER_AREA) {
        return;
    }
    if (hybrid_has_fixed_length(tier->child->bs) ||
        bdrv_co_truncate(tier->child, HYBRID_SUPER_AREA, true,
                         PREALLOC_MODE_OFF, 0, NULL) < 0) {
        bdrv_co_pdiscard(tier->child, HYBRID_SUPER_AREA,
                         length - HYBRID_SUPER_AREA);
    }
}

static int coroutine_fn GRAPH_RDLOCK co_remove(HybridTier *tier, Error **errp)
{
    BDRVHybridState *s = tier->s;
    HybridLink *link = hybrid_tier_link(tier);
    bool wipe = tier->state == HYBRID_TIER_STATE_REMOVING;
    int ret = hybrid_store_co_commit_all(&s->home);

    if (ret == 0) {
        QEMU_LOCK_GUARD(&s->links_lock);
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            link->flags &= ~HYBRID_LINK_NEEDED;
            link->present = false;
        }
        ret = hybrid_store_co_write_super(&s->home);
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (ret < 0) {
            link->present = true;
            error_setg_errno(errp, -ret, "Could not update '%s'",
                             hybrid_store_name(&s->home));
            return ret;
        }
        hybrid_tier_unload(tier);
        hybrid_assign_roles(s);
    }
    if (wipe) {
        co_wipe(tier);
    }
    return 0;
}

/* The tier is loose by now, so a cut may leave it old, new or blank. */
static int coroutine_fn GRAPH_RDLOCK
co_start_afresh(HybridTier *tier, uint64_t size, Error **errp)
{
    BDRVHybridState *s = tier->s;
    Error *why = NULL;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_tier_unload(tier);
        hybrid_assign_roles(s);
        hybrid_tier_link(tier)->capacity = size;
    }
    ret = hybrid_tier_co_format(tier, &why);
    if (ret < 0) {
        QEMU_LOCK_GUARD(&s->lock);
        tier->reason = g_strdup(error_get_pretty(why));
        warn_reportf_err(why, "Going on without the %s tier: ",
                         HybridTierName_str(tier->level));
    } else {
        hybrid_store_co_give_back(&tier->store, true);
    }
    return hybrid_co_renew_roles(s, errp);
}

static int coroutine_fn GRAPH_RDLOCK
co_complete(BDRVHybridState *s, void *opaque, Error **errp)
{
    HybridTier *tier = opaque;

    switch (hybrid_change(tier)->kind) {
    case HYBRID_CHANGE_REMOVE:
        return co_remove(tier, errp);
    case HYBRID_CHANGE_AFRESH:
        return co_start_afresh(tier, hybrid_change(tier)->size, errp);
    default:
        return hybrid_tier_co_set_size(tier, hybrid_change(tier)->size, errp);
    }
}

static int GRAPH_UNLOCKED complete(HybridTier *tier, Error **errp)
{
    BDRVHybridState *s = tier->s;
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
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_change_begin(tier, (HybridChange) { 0 });
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_renew_roles(BDRVHybridState *s, void *opaque, Error **errp)
{
    return hybrid_co_renew_roles(s, errp);
}

static void GRAPH_UNLOCKED switch_drained(BDRVHybridState *s, Error **errp)
{
    bool ready;
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        ready = hybrid_is_writing(s) && roles_are_ready(s);
    }
    if (ready) {
        ret = hybrid_run(s, co_renew_roles, NULL, errp);
    }
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            ready = hybrid_is_writing(s) && change_is_ready(&s->tiers[level]);
        }
        if (ready) {
            ret = complete(&s->tiers[level], errp);
        }
    }
}

void hybrid_switch_now(BDRVHybridState *s)
{
    BlockDriverState *bs = s->bs;
    Error *err = NULL;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!switch_is_ready(s)) {
            hybrid_backoff_note(s, &s->upkeep->switching, NULL);
            return;
        }
    }
    bdrv_ref(bs);
    bdrv_drained_begin(bs);
    switch_drained(s, &err);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_backoff_note(s, &s->upkeep->switching,
                            err ? g_strdup(error_get_pretty(err)) : NULL);
        timer_del(s->upkeep->switch_timer);
        hybrid_switch_poll(s);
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
void hybrid_switch_init(BDRVHybridState *s)
{
    s->upkeep->switch_timer = timer_new_ms(QEMU_CLOCK_REALTIME,
                                           switch_timer_expired, s);
}
