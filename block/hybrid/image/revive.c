/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Bringing a fast tier back that has failed, or could not be opened
 *
 * Once home has disowned it, it is made anew, as hybrid-tier-add would.  The
 * pauses grow while that fails, or while the tier soon fails again.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "qemu/units.h"
#include "block/hybrid/image/private.h"

#define MIN_PAUSE_MS    10000
#define MAX_PAUSE_MS    600000

/* Its file system must have this much free, if it was full. */
#define MIN_ROOM        (8 * MiB)

/* With the stores' mutex */
static bool awaits_revival(HybridImage *s)
{
    HybridTier *tier = &s->tiers[HYBRID_LEVEL_FAST];
    const HybridTierFile *file = file_of(tier);
    const HybridLink *link = hybrid_tier_link(tier);

    return s->life == HYBRID_LIFE_WRITING && !s->tuning.mover_paused &&
           link->present && !(link->flags & HYBRID_LINK_NEEDED) &&
           tier != hybrid_writer(s->stack) && !hybrid_change(tier)->kind &&
           !qatomic_read(&file->is_deleted) &&
           (hybrid_tier_has_failed(tier) ||
            (!hybrid_tier_in_use(tier) &&
             (file->is_out_of_reach || file->needs_format)));
}

/* The job has no step of its own: a timer has the main loop do the work. */
static HybridDue poll_revival(HybridStack *stack)
{
    HybridImage *s = image_over(stack);

    if (awaits_revival(s) && !timer_pending(s->revival_timer)) {
        if (hybrid_now_ms() - s->revived_ms > 2 * MAX_PAUSE_MS) {
            s->revival_pause_ms = 0;
        }
        timer_mod(s->revival_timer,
                  hybrid_now_ms() + MAX(s->revival_pause_ms, MIN_PAUSE_MS));
    }
    return HYBRID_DUE_NOT;
}

static const HybridJob revival = {
    .name = "revive",
    .rank = HYBRID_RANK_WATCH + 5,
    .due = poll_revival,
};
hybrid_job_init(revival);

/* A tier that has not failed here may hold what some other state has lost. */
static int coroutine_fn GRAPH_RDLOCK
co_check_expendable(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    HybridStore *store = &tier->store;
    g_autofree char *path = hybrid_store_path(store);
    int ret = hybrid_store_co_read_super(store, errp);

    if (ret < 0) {
        return ret;
    }
    if (!hybrid_tier_is_ours(tier, &store->super,
                             path ?: hybrid_store_name(store), errp)) {
        return -EINVAL;
    }
    if (store->super.self.flags & HYBRID_LINK_NEEDED &&
        store->super.salt != s->failed_salt) {
        error_setg(errp, "'%s' may hold data from another state of this image",
                   hybrid_store_name(store));
        return -EEXIST;
    }
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_make_anew(HybridImage *s, void *opaque, Error **errp)
{
    HybridTier *tier = opaque;
    int ret = co_check_expendable(tier, errp) ?:
              hybrid_tier_co_format(tier, errp);

    if (ret < 0) {
        return ret;
    }
    hybrid_store_co_give_back(&tier->store, true);
    ret = hybrid_co_renew_roles(s, errp);
    if (ret < 0) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_stack_drop_tier(s->stack, tier);
    }
    return ret;
}

/* The node is drained.  After a failed sync, only a new descriptor will do. */
static void GRAPH_UNLOCKED revive(HybridTier *tier)
{
    HybridImage *s = image_of(tier);
    const HybridLink *link = hybrid_tier_link(tier);
    HybridTierFile *file = file_of(tier);
    Error *err = NULL;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (!awaits_revival(s)) {
            return;
        }
        if (hybrid_tier_has_failed(tier)) {
            s->failed_salt = tier->store.super.salt;
        }
        hybrid_stack_drop_tier(s->stack, tier);
    }
    if (file->from_user) {
        hybrid_tier_reset(tier);
    } else {
        hybrid_tier_detach(tier);
        hybrid_open_recorded_tier(tier);
    }
    if (child_of(tier) && hybrid_run(s, co_make_anew, tier, &err) == 0) {
        file->is_out_of_reach = false;
        if (hybrid_tier_is_active(tier)) {
            info_report("The fast tier of '%s' is in use again",
                        hybrid_store_name(s->home));
            qapi_event_send_hybrid_tier_changed(s->bs->node_name, tier->level,
                                                link->capacity);
        }
        return;
    }
    QEMU_LOCK_GUARD(s->lock);
    file->is_out_of_reach = true;
    if (err) {
        hybrid_tier_set_reason(tier, error_get_pretty(err));
        error_free(err);
    }
}

/* What the tier holds itself is about to be free. */
static bool lacks_room(HybridTier *tier)
{
    BlockDriverState *bs;
    int64_t free;
    struct stat st;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bs = child_bs(child_of(tier));
    free = hybrid_host_free_bytes(bs);
    return free >= 0 && hybrid_host_stat(bs, &st) && S_ISREG(st.st_mode) &&
           free + st.st_blocks * 512 <
           MIN(MIN_ROOM, hybrid_host_total_bytes(bs) / 2);
}

static void GRAPH_UNLOCKED try_revival(void *opaque)
{
    HybridImage *s = opaque;
    HybridTier *tier = &s->tiers[HYBRID_LEVEL_FAST];
    BlockDriverState *bs = s->bs;
    bool tries;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        tries = awaits_revival(s);
    }
    tries = tries && !lacks_room(tier);
    bdrv_ref(bs);
    if (tries) {
        bdrv_drained_begin(bs);
        revive(tier);
        bdrv_drained_end(bs);
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (tries) {
            s->revived_ms = hybrid_now_ms();
            s->revival_pause_ms = CLAMP(2 * s->revival_pause_ms, MIN_PAUSE_MS,
                                        MAX_PAUSE_MS);
        }
        timer_del(s->revival_timer);
        poll_revival(s->stack);
    }
    bdrv_unref(bs);
}

/* Not a timer of the AioContext, which would fire within any nested wait. */
void hybrid_revival_init(HybridImage *s)
{
    s->revival_timer = timer_new_ms(QEMU_CLOCK_REALTIME, try_revival, s);
}
