/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A tier's state, from missing to active to failed
 *
 * A failed tier takes no more data.  Its copies are dropped at once, but its
 * dirty blocks are still read from it.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "block/hybrid/tier/private.h"

void hybrid_tier_init(HybridTier *tier, unsigned level, BdrvChild **child,
                      HybridStore *home, HybridPolicy *policy,
                      HybridFailureFunc *on_failure, void *opaque)
{
    tier->level = level;
    tier->own = g_new(TierState, 1);
    *tier->own = (TierState) {
        child, policy, on_failure, opaque, HYBRID_TIER_STATE_MISSING
    };
    tier->state = &tier->own->state;
    hybrid_store_init(&tier->store, home->lock, child, home);
}

void hybrid_tier_destroy(HybridTier *tier)
{
    hybrid_store_destroy(&tier->store);
    g_free(tier->own->reason);
    g_free(tier->own);
}

void hybrid_tier_reset(HybridTier *tier)
{
    HybridStore *home = tier->store.home;
    TierState *own = tier->own;

    QEMU_LOCK_GUARD(home->lock);
    hybrid_store_destroy(&tier->store);
    hybrid_store_init(&tier->store, home->lock, own->child, home);
    g_free(own->reason);
    *own = (TierState) {
        own->child, own->policy, own->on_failure, own->opaque,
        HYBRID_TIER_STATE_MISSING
    };
}

void hybrid_tier_activate(HybridTier *tier)
{
    HybridStore *store = &tier->store;

    tier->own->state = HYBRID_TIER_STATE_ACTIVE;
    hybrid_tier_set_reason(tier, NULL);
    hybrid_tier_link(tier)->capacity = store->super.self.capacity;
    hybrid_tier_link(tier)->floats = store->super.self.floats;
    if (tier->level < HYBRID_FAST_LEVELS) {
        hybrid_policy_set_tier(tier->own->policy, tier->level, &store->slots);
        hybrid_policy_restore(tier->own->policy, tier->level,
                              hybrid_log_section(&store->log, HYBRID_HEAT));
    }
}

void hybrid_tier_unload(HybridTier *tier)
{
    if (tier->level < HYBRID_FAST_LEVELS) {
        hybrid_policy_set_tier(tier->own->policy, tier->level, NULL);
    }
    hybrid_store_unload(&tier->store);
    tier->own->state = HYBRID_TIER_STATE_MISSING;
}

void hybrid_tier_set_removing(HybridTier *tier, bool removing)
{
    if (hybrid_tier_is_working(tier)) {
        tier->own->state = removing ? HYBRID_TIER_STATE_REMOVING :
                                      HYBRID_TIER_STATE_ACTIVE;
    }
}

void hybrid_tier_count(HybridTier *tier, HybridTierCount what, uint64_t more)
{
    tier->own->counts[what] += more;
}

const char *hybrid_tier_reason(const HybridTier *tier)
{
    return tier->own->reason;
}

void hybrid_tier_set_reason(HybridTier *tier, const char *reason)
{
    g_free(tier->own->reason);
    tier->own->reason = g_strdup(reason);
}

static void describe_contents(HybridTier *tier, HybridTierStatus *status)
{
    const uint64_t *count = tier->store.slots.count;

    status->savepoints = tier->store.log.savepoints;
    if (tier->level == HYBRID_LEVEL_ARCHIVE) {
        status->used_bytes = tier->store.space.used_bytes;
        return;
    }
    status->has_granted_bytes = tier->store.space.is_stocked;
    status->granted_bytes = hybrid_tier_size(tier);
    status->dirty_bytes = hybrid_bytes(count[HYBRID_SLOT_DIRTY]);
    status->base_bytes = hybrid_bytes(count[HYBRID_SLOT_BASE]);
    status->version_bytes = hybrid_bytes(count[HYBRID_SLOT_OLD]);
    status->used_bytes = status->dirty_bytes + status->base_bytes +
                         hybrid_bytes(count[HYBRID_SLOT_CLEAN]);
}

HybridTierStatus *hybrid_tier_describe(HybridTier *tier)
{
    const HybridLink *link = hybrid_tier_link(tier);
    const uint64_t *counts = tier->own->counts;
    HybridTierStatus *status = g_new(HybridTierStatus, 1);

    *status = (HybridTierStatus) {
        .name = tier->level,
        .state = tier->own->state,
        .reason = g_strdup(tier->own->reason),
        .file = *link->path ? g_strdup(link->path) : NULL,
        .size = link->capacity,
        .has_floating = link->floats,
        .floating = link->floats,
        .hit_bytes = counts[HYBRID_COUNT_HIT_BYTES],
        .spared_bytes = hybrid_bytes(counts[HYBRID_COUNT_SPARED_BLOCKS]),
        .promoted_bytes = hybrid_bytes(counts[HYBRID_COUNT_PROMOTED_BLOCKS]),
        .written_back_bytes =
            hybrid_bytes(counts[HYBRID_COUNT_WRITTEN_BACK_BLOCKS]),
        .evicted_bytes = hybrid_bytes(counts[HYBRID_COUNT_EVICTED_BLOCKS]),
        .healed_blocks = counts[HYBRID_COUNT_HEALED_BLOCKS],
        .damaged_blocks = counts[HYBRID_COUNT_DAMAGED_BLOCKS],
    };
    HYBRID_COPY_TRAFFIC(status, hybrid_store_traffic(&tier->store));
    if (hybrid_tier_in_use(tier)) {
        describe_contents(tier, status);
    }
    return status;
}

void hybrid_tier_check_exposure(HybridTier *tier, BlockDriverState *image)
{
    /* Only the fast tiers take copies from the base. */
    for (BlockDriverState *layer = image; layer && !tier->own->known_exposed;
         layer = tier->level < HYBRID_FAST_LEVELS ?
                 bdrv_filter_or_cow_bs(layer) : NULL) {
        tier->own->known_exposed =
            hybrid_warn_if_exposed(layer, (*tier->own->child)->bs);
    }
}

void hybrid_tier_fail(HybridTier *tier, int error, const char *action)
{
    TierState *own = tier->own;

    QEMU_LOCK_GUARD(tier->store.lock);
    if (hybrid_tier_has_failed(tier)) {
        return;
    }
    tier->own->state = HYBRID_TIER_STATE_FAILED;
    g_free(own->reason);
    own->reason = g_strdup_printf("Could not %s '%s': %s", action,
                                  hybrid_store_name(&tier->store),
                                  strerror(-error));
    hybrid_tier_drop(tier, BIT(HYBRID_SLOT_OLD) | BIT(HYBRID_SLOT_BASE) |
                           BIT(HYBRID_SLOT_CLEAN));
    warn_report("%s; the tier is out of use", own->reason);
    own->on_failure(own->opaque, tier);
}

int coroutine_fn hybrid_tier_co_commit(HybridTier *tier, uint64_t ticket)
{
    HybridStore *store = &tier->store;
    int ret;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (store->log.durable_ticket >= ticket) {
            return 0;
        }
        if (hybrid_tier_has_failed(tier)) {
            return -EIO;
        }
    }
    ret = hybrid_store_co_commit(store, ticket);
    if (ret < 0 && hybrid_store_write_error(store) &&
        tier->level < HYBRID_FAST_LEVELS) {
        hybrid_tier_fail(tier, ret, "write");
    }
    return ret;
}

int coroutine_fn hybrid_tier_co_commit_changes(HybridTier *tier)
{
    return hybrid_tier_co_commit(tier,
                                 hybrid_store_last_change(&tier->store));
}
