/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The driver's policy, as a rule for the model
 */

#include "hybrid/plain.h"
#include "model.h"

static bool keep_dirty(unsigned level, const HybridSlot *slot, void *opaque)
{
    return slot->state == HYBRID_SLOT_DIRTY;
}

static void *create(HybridSlots *map)
{
    HybridPolicy *policy = hybrid_policy_new(keep_dirty, NULL);

    hybrid_policy_set_tier(policy, HYBRID_LEVEL_FAST, map);
    return policy;
}

static void destroy(void *policy)
{
    hybrid_policy_free(policy);
}

static bool on_read(void *policy, uint64_t offset, uint64_t bytes,
                    uint8_t *levels)
{
    return hybrid_policy_read(policy, offset, bytes, levels);
}

static bool on_write(void *policy, uint64_t offset, uint64_t bytes,
                     HybridWriteGain gain)
{
    return hybrid_policy_write(policy, offset, bytes, HYBRID_LEVEL_FAST, gain);
}

static void on_flush(void *policy)
{
    hybrid_policy_flush(policy);
}

static void entered(void *policy, uint32_t slot)
{
    hybrid_policy_entered(policy, HYBRID_LEVEL_FAST, slot);
}

static uint32_t evict(void *policy)
{
    uint32_t slot = hybrid_policy_victim(policy, HYBRID_LEVEL_FAST);

    if (slot) {
        hybrid_policy_leaving(policy, HYBRID_LEVEL_FAST, slot);
    }
    return slot;
}

static const Rule bar_rule = {
    "bar", create, destroy, on_read, on_write, on_flush, entered, evict,
};

const Rule *const rules[] = {
    &bar_rule, &s3fifo_rule, &arc_rule, &lru2_rule, &lru3_rule, NULL,
};
