/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The part of its file that a tier may use
 *
 * A ceiling keeps new data low in the file, and makes the policy evict what no
 * longer fits.  Compaction moves the rest down.  It is never stored, and costs
 * no write of its own.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

uint32_t hybrid_ceiling_at(const HybridStore *store, uint64_t size)
{
    const HybridLog *log = &store->log;
    uint64_t limit = CLAMP(size >> store->space.master_bits, 1,
                           HYBRID_MAX_MASTERS);
    uint64_t map_size = hybrid_store_has_slots(store) ?
                        hybrid_slots_encoded_size(hybrid_blocks(size)) :
                        log->ops->encoded_size(log->table);

    return limit - MIN(limit - 1, hybrid_log_longest(log, map_size));
}

/* The log's share, with the heat of the last run in it, is below 1/48. */
uint64_t hybrid_size_for(const HybridStore *store, uint64_t blocks)
{
    uint64_t master = hybrid_master_size(&store->space);
    uint64_t size = ROUND_UP(hybrid_bytes(blocks + blocks / 48), master);

    return size + 6 * master + MAX(master, HYBRID_SUPER_AREA);
}

bool hybrid_has_data_above_ceiling(const HybridStore *store)
{
    return store->space.used_above >
           hybrid_log_masters_from(&store->log, store->space.ceiling);
}

/* Making the tables anew takes time, so they may be off by half. */
static void fit_tables(HybridTier *tier, uint64_t size)
{
    HybridSlots *map = &tier->store.slots;
    uint64_t slots = MAX(hybrid_blocks(size), map->end);

    if (2 * slots > 3ull * map->reach || 3 * slots < 2ull * map->reach) {
        hybrid_slots_set_reach(map, slots);
        hybrid_policy_follow_reach(stack_of(tier)->policy, tier->level);
    }
}

void hybrid_fit_ceiling(HybridTier *tier)
{
    HybridStack *s = stack_of(tier);
    const HybridChange *change = &s->changes[tier->level];
    HybridStore *store = &tier->store;
    HybridSpace *space = &store->space;
    uint64_t size = MIN_NON_ZERO(
        change->kind == HYBRID_CHANGE_SHRINK ? change->size : 0,
        tier->level == HYBRID_LEVEL_FAST ? s->room.size : 0);

    if (hybrid_tier_floats(tier)) {
        fit_tables(tier, size ?: store->super.self.capacity);
    }
    if (!size) {
        hybrid_space_set_ceiling(space, HYBRID_MAX_MASTERS);
        return;
    }
    space->quota = MIN(size >> space->master_bits, space->limit);

    /* They describe slots that are about to move, and are saved again later. */
    if (hybrid_store_has_slots(store) &&
        hybrid_blocks(size) < MAX(store->slots.end,
                                  store->log.sections.bytes / 4)) {
        hybrid_log_set_section(&store->log, HYBRID_HEAT, NULL);
        hybrid_log_set_section(&store->log, HYBRID_PINNED_SLOTS, NULL);
    }
    hybrid_space_set_ceiling(space, hybrid_ceiling_at(
        store, hybrid_master_offset(space, space->quota)));
    hybrid_log_update_reserve(&store->log);
    if (tier == s->writer && hybrid_tier_dirty(tier) > hybrid_dirty_limit(s)) {
        s->over_dirty_share = true;
    }
}
