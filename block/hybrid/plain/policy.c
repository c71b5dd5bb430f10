/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What belongs on which fast tier
 *
 * A block enters the fastest tier on its second touch, or when it is written,
 * unless it is part of a long stream.  A clock hand ages the residents and
 * gives up those that have cooled.
 */

#include "hybrid/plain.h"
#include "hybrid/policy.h"

#define MAX_HEAT        7
#define STREAM_BLOCKS   1024
#define MAX_SEARCH      4096

struct HybridPolicy {
    HybridSlots *tiers[HYBRID_FAST_LEVELS];
    uint32_t hands[HYBRID_FAST_LEVELS];

    /* Fingerprints of blocks that missed lately. */
    uint16_t *candidates;
    uint64_t nr_candidates;

    HybridSpan streams[2];  /* of reads, and of writes */
};

HybridPolicy *hybrid_policy_new(void)
{
    return g_new0(HybridPolicy, 1);
}

void hybrid_policy_free(HybridPolicy *policy)
{
    if (policy) {
        g_free(policy->candidates);
        g_free(policy);
    }
}

void hybrid_policy_set_tier(HybridPolicy *policy, unsigned level,
                            HybridSlots *map)
{
    policy->tiers[level] = map;
    if (map && map->nr_slots > policy->nr_candidates) {
        g_free(policy->candidates);
        policy->nr_candidates = map->nr_slots;
        policy->candidates = g_new0(uint16_t, map->nr_slots);
    }
}

static bool is_stream(HybridSpan *stream, HybridSpan span)
{
    if (span.block != stream->block + stream->count) {
        *stream = (HybridSpan) { span.block, 0 };
    }
    stream->count += span.count;
    return stream->count > STREAM_BLOCKS;
}

static bool touch_resident(HybridPolicy *policy, uint64_t block)
{
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        HybridSlots *map = policy->tiers[level];
        uint32_t slot = map ? hybrid_slots_find(map, block) : 0;

        if (slot) {
            map->slot[slot].heat += map->slot[slot].heat < MAX_HEAT;
            return true;
        }
    }
    return false;
}

static bool touch_candidate(HybridPolicy *policy, uint64_t block)
{
    uint64_t hash = block * 0x9e3779b97f4a7c15ull;
    uint16_t *entry = &policy->candidates[(hash >> 32) *
                                          policy->nr_candidates >> 32];
    uint16_t fingerprint = hash >> 16 | 1;
    bool seen = *entry == fingerprint;

    *entry = fingerprint;
    return seen;
}

bool hybrid_policy_read(HybridPolicy *policy, HybridSpan span, uint8_t *levels)
{
    bool stream = is_stream(&policy->streams[0], span), any = false;
    unsigned fastest = 0;

    while (fastest < HYBRID_FAST_LEVELS && !policy->tiers[fastest]) {
        fastest++;
    }
    for (uint64_t i = 0; i < span.count; i++) {
        bool enter = fastest != HYBRID_STAY && !stream &&
                     !touch_resident(policy, span.block + i) &&
                     touch_candidate(policy, span.block + i);

        levels[i] = enter ? fastest : HYBRID_STAY;
        any |= enter;
    }
    return any;
}

bool hybrid_policy_write(HybridPolicy *policy, HybridSpan span, unsigned level)
{
    for (uint64_t i = 0; i < span.count; i++) {
        touch_resident(policy, span.block + i);
    }
    return !is_stream(&policy->streams[1], span);
}

void hybrid_policy_entered(HybridPolicy *policy, unsigned level, uint32_t slot)
{
    HybridSlot *entered = &policy->tiers[level]->slot[slot];

    entered->heat = MAX(entered->heat, 1);
}

uint32_t hybrid_policy_victim(HybridPolicy *policy, unsigned level,
                              HybridKeepFunc *keep, void *opaque)
{
    HybridSlots *map = policy->tiers[level];
    uint32_t *hand = &policy->hands[level];

    for (unsigned i = 0; i < MAX_SEARCH && map->end; i++) {
        HybridSlot *slot;

        *hand = (*hand + 1) % map->end;
        slot = &map->slot[*hand];
        if (hybrid_slot_is_current(slot) && slot->heat) {
            slot->heat /= 2;
        } else if (slot->state != HYBRID_SLOT_FREE &&
                   !keep(level, slot, opaque)) {
            return *hand;
        }
    }
    return 0;
}

GBytes *hybrid_policy_save(const HybridPolicy *policy, unsigned level)
{
    const HybridSlots *map = policy->tiers[level];
    size_t size = MIN(map->end, HYBRID_MAX_SECTION_SIZE);
    uint8_t *heat = g_malloc(size);

    for (size_t i = 0; i < size; i++) {
        heat[i] = map->slot[i].heat;
    }
    return g_bytes_new_take(heat, size);
}

void hybrid_policy_restore(HybridPolicy *policy, unsigned level, GBytes *heat)
{
    HybridSlots *map = policy->tiers[level];
    size_t size = 0;
    const uint8_t *data = heat ? g_bytes_get_data(heat, &size) : NULL;

    for (size_t i = 0; i < MIN(size, map->end); i++) {
        map->slot[i].heat = MIN(data[i], MAX_HEAT);
    }
}
