/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Taking blocks off a fast tier
 */

#include "qemu/osdep.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/stack/stack.h"

/* Evictions, and fruitless searches, between two chances for other requests */
#define EVICTION_BATCH  256
#define MAX_SEARCHES    8

#define MAX_BATCHES     64

QEMU_BUILD_BUG_ON(EVICTION_BATCH > HYBRID_EXTENT_BLOCKS);

/* A victim that is to be copied to a slower tier before it goes. */
typedef struct Demotion {
    uint64_t block;
    uint32_t slot;
    unsigned level;
} Demotion;

uint64_t hybrid_tier_capacity(const HybridTier *tier)
{
    return hybrid_policy_capacity(&tier->store.slots);
}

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

    return hybrid_tier_is_active(tier) && !tier->out_of_room &&
           (hybrid_space_free_blocks(space) + space->retired->len <
            slack(tier) || needs_commit(tier));
}

bool hybrid_slot_must_stay(unsigned level, const HybridSlot *slot, void *opaque)
{
    BDRVHybridState *s = opaque;

    /* Whoever reads a version, or means to reuse it, checks afterwards. */
    return slot->state == HYBRID_SLOT_DIRTY ||
           (hybrid_slot_is_current(slot) &&
            ((&s->tiers[level] == s->pin_tier &&
              hybrid_is_pinned(s, slot->block)) ||
             hybrid_block_is_busy(s, slot->block)));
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

static void evict(HybridTier *tier, uint32_t slot)
{
    HybridSlots *map = &tier->store.slots;

    tier->evicted_blocks += hybrid_slot_is_current(&map->slot[slot]);
    hybrid_policy_leaving(tier->s->policy, tier->level, slot);
    hybrid_slots_remove(map, slot, false);
}

static void evict_or_demote(HybridTier *tier, uint32_t slot, GArray *demotions)
{
    Demotion demotion = {
        .block = tier->store.slots.slot[slot].block,
        .slot = slot,
        .level = demotions && !tier->s->tuning.mover_paused ?
                 hybrid_policy_demotion(tier->s->policy, tier->level, slot) :
                 HYBRID_STAY,
    };

    if (demotion.level == HYBRID_STAY) {
        evict(tier, slot);
    } else {
        g_array_append_val(demotions, demotion);
    }
}

/* Returns whether it is worth going on.  @demotions may be NULL. */
static bool evict_some(HybridTier *tier, uint64_t wanted, GArray *demotions)
{
    BDRVHybridState *s = tier->s;
    unsigned evicted = 0, searches = 0;

    QEMU_LOCK_GUARD(&s->lock);
    wanted += 2 * slack(tier);
    while (room_in_sight(tier) + (demotions ? demotions->len : 0) < wanted &&
           !tier->out_of_room) {
        uint32_t slot = hybrid_policy_victim(s->policy, tier->level);

        if (slot) {
            tier->failed_searches = 0;
            evict_or_demote(tier, slot, demotions);
        } else {
            /* Enough for the policy to have gone round several times. */
            tier->out_of_room = ++tier->failed_searches >
                                MAX_SEARCHES + tier->store.slots.end / 512;
        }
        if (slot ? ++evicted == EVICTION_BATCH : ++searches == MAX_SEARCHES) {
            return evicted;
        }
    }
    return demotions && demotions->len;
}

static bool is_still_victim(HybridTier *tier, const Demotion *demotion)
{
    const HybridSlots *map = &tier->store.slots;

    return hybrid_slots_find(map, demotion->block) == demotion->slot &&
           !hybrid_slot_must_stay(tier->level, &map->slot[demotion->slot],
                                  tier->s);
}

/* A copy that cannot be made is no error: the original is still there. */
static void coroutine_fn GRAPH_RDLOCK
co_demote(HybridTier *tier, GArray *demotions)
{
    const Demotion *d = (const Demotion *)demotions->data;

    QEMU_LOCK_GUARD(&tier->s->lock);
    for (unsigned first = 0, end; first < demotions->len; first = end) {
        end = first + 1;
        while (end < demotions->len && d[end].level == d[first].level &&
               d[end].block == d[end - 1].block + 1) {
            end++;
        }
        if (is_still_victim(tier, &d[first])) {
            hybrid_co_fetch(&tier->s->tiers[d[first].level],
                            (HybridSpan) { d[first].block, end - first });
        }
        for (unsigned i = first; i < end; i++) {
            if (is_still_victim(tier, &d[i])) {
                evict(tier, d[i].slot);
            }
        }
    }
    g_array_set_size(demotions, 0);
}

static int coroutine_fn GRAPH_RDLOCK co_free_evicted(HybridTier *tier, bool now)
{
    HybridStore *store = &tier->store;
    uint64_t ticket;
    int ret;

    qemu_mutex_lock(&tier->s->lock);
    ticket = now || needs_commit(tier) ?
             store->log.ticket - !store->space.retired->len : 0;
    qemu_mutex_unlock(&tier->s->lock);

    ret = hybrid_tier_co_commit(tier, ticket);
    hybrid_store_co_punch(store);
    return ret;
}

int coroutine_fn hybrid_tier_co_make_room(HybridTier *tier, uint64_t wanted)
{
    bool more = true;

    while (more) {
        more = evict_some(tier, wanted, NULL);
    }
    return co_free_evicted(tier, true);
}

int coroutine_fn hybrid_tier_co_clear_room(HybridTier *tier, uint64_t wanted)
{
    g_autoptr(GArray) demotions = g_array_new(false, false, sizeof(Demotion));

    /* The guest may fill the room as fast as it is made. */
    for (unsigned batch = 0;
         batch < MAX_BATCHES && evict_some(tier, wanted, demotions); batch++) {
        co_demote(tier, demotions);
        aio_co_schedule(qemu_get_current_aio_context(), qemu_coroutine_self());
        qemu_coroutine_yield();
    }
    return co_free_evicted(tier, wanted);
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
