/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The command that resizes a tier
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/image/private.h"

/* A tier that fails while the node is drained forgets what was asked of it. */
static int coroutine_fn GRAPH_RDLOCK
co_grow(HybridImage *s, void *opaque, Error **errp)
{
    HybridTier *tier = opaque;
    HybridChange change;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        if (!hybrid_tier_is_working(tier)) {
            error_setg(errp, "The %s tier is not in use; add it again at the "
                       "new size", HybridTierName_str(tier->level));
            return -EIO;
        }
        change = *hybrid_change(tier);
    }
    return hybrid_co_resize_tier(tier, change, errp);
}

static bool size_is_possible(HybridTier *tier, uint64_t size, Error **errp)
{
    BlockDriverState *bs;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bs = child_of(tier)->bs;
    return hybrid_check_tier_size(tier->level, size,
                                  hybrid_has_fixed_length(bs) ?
                                  MAX(bs->total_sectors, 0) * BDRV_SECTOR_SIZE :
                                  UINT64_MAX, errp);
}

static int coroutine_fn GRAPH_RDLOCK
co_reclaim(HybridImage *s, void *opaque, Error **errp)
{
    return hybrid_store_co_reclaim(opaque);
}

static bool begin_shrinking(HybridTier *tier, uint64_t size, bool floats,
                            Error **errp)
{
    /* What the guest has discarded takes room until that is committed. */
    if (tier->level == HYBRID_LEVEL_ARCHIVE) {
        hybrid_run(image_of(tier), co_reclaim, &tier->store, NULL);
    }
    QEMU_LOCK_GUARD(tier->store.lock);
    return hybrid_begin_shrinking(tier, size, floats, errp);
}

static bool GRAPH_UNLOCKED grow(HybridTier *tier, uint64_t size, bool floats,
                                Error **errp)
{
    const HybridLink *link = hybrid_tier_link(tier);
    HybridImage *s = image_of(tier);
    bool calls_off;
    int ret = 0;

    bdrv_drained_begin(s->bs);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        calls_off = hybrid_change(tier)->kind && !floats;
        hybrid_change_begin(tier, (HybridChange) {
            .size = size,
            .floats = floats,
        });
    }
    if (size != link->capacity || (floats != link->floats && !calls_off)) {
        ret = hybrid_run(s, co_grow, tier, errp);
    }
    bdrv_drained_end(s->bs);
    if (ret == 0) {
        qapi_event_send_hybrid_tier_changed(s->bs->node_name, tier->level,
                                            size);
    }
    QEMU_LOCK_GUARD(s->lock);
    hybrid_change_begin(tier, (HybridChange) { 0 });
    return ret == 0;
}

static bool choose_floating_size(HybridTier *tier, uint64_t *size, Error **errp)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (!hybrid_may_float(child_of(tier)->bs, tier->level, errp)) {
        return false;
    }
    *size = hybrid_floating_capacity(child_of(tier)->bs,
                                     hybrid_disk_size(image_of(tier)));
    return true;
}

bool hybrid_control_tier_resize(BlockDriverState *bs, unsigned level,
                                const uint64_t *given, Error **errp)
{
    HybridTier *tier = hybrid_find_tier(bs->opaque, level, errp);
    uint64_t size = given ? *given : 0;
    bool ok;

    if (!tier) {
        return false;
    }
    if (!hybrid_tier_is_working(tier)) {
        error_setg(errp, "The %s tier is not in use; add it again at the new "
                   "size", HybridTierName_str(level));
        return false;
    }
    if ((!given && !choose_floating_size(tier, &size, errp)) ||
        !size_is_possible(tier, size, errp)) {
        return false;
    }
    ok = size < hybrid_tier_link(tier)->capacity ?
         begin_shrinking(tier, size, !given, errp) :
         grow(tier, size, !given, errp);
    hybrid_switch_now(image_of(tier));
    return ok;
}
