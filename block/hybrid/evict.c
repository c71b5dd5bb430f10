/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Taking blocks off a fast tier
 */

#include "qemu/osdep.h"
#include "hybrid.h"

/* Evictions, and fruitless searches, between two chances for other requests */
#define EVICTION_BATCH  256
#define MAX_SEARCHES    8

uint64_t hybrid_tier_capacity(const HybridTier *tier)
{
    const HybridStore *store = &tier->store;
    uint64_t overhead = store->space.reserve + store->log.masters->len +
                        MAX(1, HYBRID_SUPER_AREA >> store->space.master_bits);

    return (store->space.limit - MIN(overhead, store->space.limit)) *
           hybrid_log_master_frames(&store->log);
}

/* Free slots below which eviction starts; it goes on to twice as many. */
static uint64_t slack(const HybridTier *tier)
{
    return MIN(MAX(hybrid_tier_capacity(tier) / 64, 32), 4096);
}

bool hybrid_tier_is_short_of_room(const HybridTier *tier)
{
    return hybrid_tier_is_active(tier) && !tier->out_of_room &&
           hybrid_space_free_blocks(&tier->store.space) < slack(tier);
}

static bool must_keep(unsigned level, const HybridSlot *slot, void *opaque)
{
    BDRVHybridState *s = opaque;

    return slot->state == HYBRID_SLOT_DIRTY ||
           (hybrid_slot_is_current(slot) && &s->tiers[level] == s->pin_tier &&
            hybrid_is_pinned(s, slot->block)) ||
           hybrid_block_is_busy(s, slot->block);
}

/* Free slots, and those that a commit will free. */
static uint64_t room_in_sight(const HybridTier *tier)
{
    const HybridSlots *map = &tier->store.slots;
    uint64_t held = 0, capacity = hybrid_tier_capacity(tier);

    for (unsigned state = 0; state < HYBRID_SLOT_STATES; state++) {
        held += map->count[state];
    }
    return capacity - MIN(held, capacity);
}

/* Returns whether it is worth going on. */
static bool evict_some(HybridTier *tier, uint64_t wanted)
{
    BDRVHybridState *s = tier->s;
    HybridSlots *map = &tier->store.slots;
    unsigned evicted = 0, searches = 0;

    QEMU_LOCK_GUARD(&s->lock);
    wanted += 2 * slack(tier);
    while (room_in_sight(tier) < wanted && !tier->out_of_room) {
        uint32_t slot = hybrid_policy_victim(s->policy, tier->level, must_keep,
                                             s);

        if (slot) {
            tier->evicted_blocks += hybrid_slot_is_current(&map->slot[slot]);
            tier->failed_searches = 0;
            hybrid_slots_remove(map, slot, false);
        } else {
            /* Enough for the policy to have aged every slot to nothing. */
            tier->out_of_room = ++tier->failed_searches >
                                MAX_SEARCHES + map->end / 512;
        }
        if (slot ? ++evicted == EVICTION_BATCH : ++searches == MAX_SEARCHES) {
            return evicted;
        }
    }
    return false;
}

int coroutine_fn hybrid_tier_co_make_room(HybridTier *tier, uint64_t wanted)
{
    HybridStore *store = &tier->store;
    uint64_t ticket;
    int ret;

    while (evict_some(tier, wanted)) {
        continue;
    }
    qemu_mutex_lock(&tier->s->lock);
    ticket = store->log.ticket - !store->space.retired->len;
    qemu_mutex_unlock(&tier->s->lock);

    ret = hybrid_tier_co_commit(tier, ticket);
    hybrid_store_co_punch(store);
    return ret;
}

void hybrid_tier_reconsider(HybridTier *tier)
{
    tier->out_of_room = false;
    tier->failed_searches = 0;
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
