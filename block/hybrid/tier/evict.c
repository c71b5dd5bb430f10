/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Taking blocks off a fast tier
 */

#include "qemu/osdep.h"
#include "block/hybrid/tier/private.h"

/* Evictions, and fruitless searches, between two chances for other requests */
#define EVICTION_BATCH  256
#define MAX_SEARCHES    8
#define MAX_BATCHES     256

QEMU_BUILD_BUG_ON(EVICTION_BATCH > HYBRID_EXTENT_BLOCKS);

static uint64_t slack(const HybridTier *tier)
{
    return hybrid_policy_slack(&tier->store.slots);
}

/* Until then, a guest that flushes commits the evictions at no extra sync. */
static bool needs_commit(const HybridTier *tier)
{
    return hybrid_space_free_blocks(&tier->store.space) < slack(tier) / 2;
}

bool hybrid_tier_is_short_of_room(const HybridTier *tier)
{
    const HybridSpace *space = &tier->store.space;

    return hybrid_tier_is_active(tier) && !tier->own->out_of_room &&
           (hybrid_space_free_blocks(space) + space->retired->len <
            slack(tier) || needs_commit(tier));
}

static uint64_t slots_held(const HybridTier *tier)
{
    uint64_t held = 0;

    for (unsigned state = 0; state < HYBRID_SLOT_STATES; state++) {
        held += tier->store.slots.count[state];
    }
    return held;
}

/* Free slots, and those that a commit will free. */
static uint64_t room_in_sight(const HybridTier *tier)
{
    uint64_t capacity = hybrid_tier_capacity(tier);

    return capacity - MIN(slots_held(tier), capacity);
}

bool hybrid_tier_is_overfull(const HybridTier *tier)
{
    uint64_t capacity = hybrid_tier_capacity(tier);

    return !tier->own->out_of_room && slots_held(tier) > capacity &&
           hybrid_tier_dirty(tier) < capacity;
}

void hybrid_tier_evict(HybridTier *tier, uint32_t slot)
{
    HybridSlots *map = &tier->store.slots;

    tier->own->counts[HYBRID_COUNT_EVICTED_BLOCKS] +=
        hybrid_slot_is_current(&map->slot[slot]);
    hybrid_policy_leaving(tier->own->policy, tier->level, slot);
    hybrid_slots_remove(map, slot, false);
}

static void evict_or_demote(HybridTier *tier, uint32_t slot, GArray *demotions)
{
    HybridDemotion demotion = {
        .block = tier->store.slots.slot[slot].block,
        .slot = slot,
        .level = !demotions ? HYBRID_STAY :
                 hybrid_policy_demotion(tier->own->policy, tier->level, slot),
    };

    if (demotion.level == HYBRID_STAY) {
        hybrid_tier_evict(tier, slot);
    } else {
        g_array_append_val(demotions, demotion);
    }
}

bool hybrid_tier_evict_some(HybridTier *tier, uint64_t wanted,
                            GArray *demotions)
{
    unsigned evicted = 0, searches = 0;

    QEMU_LOCK_GUARD(tier->store.lock);
    wanted += 2 * slack(tier);
    while (room_in_sight(tier) + (demotions ? demotions->len : 0) < wanted &&
           !tier->own->out_of_room) {
        uint32_t slot = hybrid_policy_victim(tier->own->policy, tier->level);

        if (slot) {
            tier->own->failed_searches = 0;
            evict_or_demote(tier, slot, demotions);
        } else {
            /* Enough for the policy to have gone round several times. */
            tier->own->out_of_room = ++tier->own->failed_searches >
                                     MAX_SEARCHES + tier->store.slots.end / 512;
        }
        if (slot ? ++evicted == EVICTION_BATCH : ++searches == MAX_SEARCHES) {
            return evicted;
        }
    }
    return demotions && demotions->len;
}

int coroutine_fn hybrid_tier_co_free_evicted(HybridTier *tier, bool now)
{
    HybridStore *store = &tier->store;
    uint64_t ticket;
    int ret;

    qemu_mutex_lock(tier->store.lock);
    ticket = now || needs_commit(tier) ?
             store->log.ticket - !store->space.retired->len : 0;
    qemu_mutex_unlock(tier->store.lock);

    ret = hybrid_tier_co_commit(tier, ticket);
    hybrid_store_co_punch(store);
    return ret;
}

int coroutine_fn hybrid_tier_co_make_room(HybridTier *tier, uint64_t wanted)
{
    bool more = true;

    /* A tier that has just shrunk may have too much to evict to wait for. */
    for (unsigned batch = 0; more && batch < MAX_BATCHES; batch++) {
        more = hybrid_tier_evict_some(tier, wanted, NULL);
    }
    return hybrid_tier_co_free_evicted(tier, true);
}

void hybrid_tier_reconsider(HybridTier *tier)
{
    tier->own->out_of_room = false;
    tier->own->failed_searches = 0;
}

static void supersede_slot(HybridSlots *map, uint32_t index, void *opaque)
{
    HybridSlot *slot = &map->slot[index];

    /* A write-back under way no longer makes home equal to it. */
    slot->cleaning = false;
    if (slot->state <= *(HybridSlotState *)opaque) {
        hybrid_slots_set_state(map, index, HYBRID_SLOT_OLD);
    }
}

void hybrid_tier_supersede(HybridTier *tier, HybridSpan span,
                           HybridSlotState state)
{
    hybrid_slots_foreach(&tier->store.slots, span, supersede_slot, &state);
}

void hybrid_tier_drop(HybridTier *tier, unsigned states)
{
    HybridSlots *map = &tier->store.slots;
    uint64_t left = 0;

    for (unsigned state = 0; state < HYBRID_SLOT_STATES; state++) {
        left += states & BIT(state) ? map->count[state] : 0;
    }
    for (uint32_t slot = 0; left; slot++) {
        if (states & BIT(map->slot[slot].state)) {
            hybrid_slots_remove(map, slot, false);
            left--;
        }
    }
}
