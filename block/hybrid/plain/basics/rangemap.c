/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A map from integers to small values
 *
 * Invariant: no node has the same value in all of its slots.  So the end of a
 * run is found in a number of steps that follows the tree's height alone.
 */

#include "hybrid/plain.h"
#include "hybrid/rangemap.h"

#define FANOUT      HYBRID_RANGEMAP_FANOUT
#define FANOUT_BITS 5

/* A slot with this bit holds the index of a node instead of a value. */
#define NODE        0x80000000u

static uint32_t *node_of(const HybridRangeMap *map, uint32_t slot)
{
    return map->nodes[slot & ~NODE];
}

/* May move every node. */
static uint32_t new_node(HybridRangeMap *map, uint32_t value)
{
    uint32_t slot = map->free_list;

    if (slot) {
        map->free_list = node_of(map, slot)[0];
    } else {
        if (map->handed_out == map->allocated) {
            map->allocated = MAX(16, map->allocated * 2);
            map->nodes = g_realloc_n(map->nodes, map->allocated,
                                     sizeof(*map->nodes));
        }
        slot = NODE | map->handed_out++;
    }
    for (unsigned i = 0; i < FANOUT; i++) {
        node_of(map, slot)[i] = value;
    }
    map->in_use++;
    return slot;
}

static void free_node(HybridRangeMap *map, uint32_t slot)
{
    node_of(map, slot)[0] = map->free_list;
    map->free_list = slot;
    map->in_use--;
}

static void free_subtree(HybridRangeMap *map, uint32_t slot)
{
    if (slot & NODE) {
        for (unsigned i = 0; i < FANOUT; i++) {
            free_subtree(map, node_of(map, slot)[i]);
        }
        free_node(map, slot);
    }
}

void hybrid_rangemap_clear(HybridRangeMap *map)
{
    g_free(map->nodes);
    *map = (HybridRangeMap) { 0 };
}

uint32_t hybrid_rangemap_get(const HybridRangeMap *map, uint64_t key)
{
    unsigned shift = map->key_bits;
    uint32_t slot = key >> shift ? 0 : map->root;

    while (slot & NODE) {
        shift -= FANOUT_BITS;
        slot = node_of(map, slot)[(key >> shift) % FANOUT];
    }
    return slot;
}

/* The value at @key.  It holds up to *@end at least, which is after @key. */
static uint32_t get_stretch(const HybridRangeMap *map, uint64_t key,
                            uint64_t limit, uint64_t *end)
{
    unsigned shift = map->key_bits;
    uint32_t slot = map->root;
    const uint32_t *node = NULL;
    uint64_t index;

    if (key >> shift) {
        *end = UINT64_MAX;
        return 0;
    }
    while (slot & NODE) {
        shift -= FANOUT_BITS;
        node = node_of(map, slot);
        slot = node[(key >> shift) % FANOUT];
    }
    index = (key >> shift) + 1;
    while (node && index % FANOUT && index << shift < limit &&
           node[index % FANOUT] == slot) {
        index++;
    }
    *end = index << shift;
    return slot;
}

uint32_t hybrid_rangemap_run(const HybridRangeMap *map, uint64_t key,
                             uint64_t *count)
{
    uint64_t limit = key + *count;
    uint64_t end, next;
    uint32_t value = get_stretch(map, key, limit, &end);

    while (end < limit && get_stretch(map, end, limit, &next) == value) {
        end = next;
    }
    *count = MIN(end, limit) - key;
    return value;
}

uint64_t hybrid_rangemap_next(const HybridRangeMap *map, uint64_t key,
                              uint64_t end)
{
    uint64_t next;

    while (key < end && !get_stretch(map, key, key + 1, &next)) {
        get_stretch(map, key, end, &key);
    }
    return MIN(key, end);
}

bool hybrid_rangemap_next_span(const HybridRangeMap *map, HybridSpan *span)
{
    span->block = hybrid_rangemap_next(map, span->block + span->count,
                                       HYBRID_RANGEMAP_END);
    span->count = HYBRID_RANGEMAP_END - span->block;
    return span->count && hybrid_rangemap_run(map, span->block, &span->count);
}

uint64_t hybrid_rangemap_count(const HybridRangeMap *map, uint64_t first,
                               uint64_t count)
{
    uint64_t total = 0;

    while (count) {
        uint64_t run = count;

        if (hybrid_rangemap_run(map, first, &run)) {
            total += run;
        }
        first += run;
        count -= run;
    }
    return total;
}

static bool is_uniform(const uint32_t *node, uint32_t value)
{
    return node[0] == value && node[FANOUT - 1] == value &&
           !memcmp(node, node + 1, (FANOUT - 1) * sizeof(*node));
}

/* Sets keys @first to @last, counted from the start of @slot's range. */
static uint32_t set_slot(HybridRangeMap *map, uint32_t slot, unsigned bits,
                         uint64_t first, uint64_t last, uint32_t value)
{
    uint64_t mask;

    if (slot == value) {
        return slot;
    }
    if (!bits || (!first && last == (1ull << bits) - 1)) {
        free_subtree(map, slot);
        return value;
    }
    if (!(slot & NODE)) {
        slot = new_node(map, slot);
    }

    bits -= FANOUT_BITS;
    mask = (1ull << bits) - 1;
    for (uint64_t i = first >> bits; i <= last >> bits; i++) {
        uint32_t child = set_slot(map, node_of(map, slot)[i], bits,
                                  i == first >> bits ? first & mask : 0,
                                  i == last >> bits ? last & mask : mask,
                                  value);
        node_of(map, slot)[i] = child;
    }
    if (is_uniform(node_of(map, slot), value)) {
        free_node(map, slot);
        return value;
    }
    return slot;
}

/* The usual case: one key, whose node exists and has another value too. */
static bool set_in_place(HybridRangeMap *map, uint64_t key, uint32_t value)
{
    unsigned shift = map->key_bits;
    uint32_t slot = key >> shift ? 0 : map->root;
    uint32_t *node = NULL;

    while (slot & NODE) {
        shift -= FANOUT_BITS;
        node = node_of(map, slot);
        slot = node[(key >> shift) % FANOUT];
    }
    if (!node || shift || node[(key + 1) % FANOUT] == value) {
        return slot == value && !(key >> map->key_bits);
    }
    node[key % FANOUT] = value;
    return true;
}

void hybrid_rangemap_set(HybridRangeMap *map, uint64_t first, uint64_t count,
                         uint32_t value)
{
    uint64_t last = first + count - 1;

    if (!count) {
        return;
    }
    assert(value <= HYBRID_RANGEMAP_MAX_VALUE && last < HYBRID_RANGEMAP_END);
    if (count == 1 && set_in_place(map, first, value)) {
        return;
    }

    while (last >> map->key_bits) {
        if (map->root) {
            uint32_t root = new_node(map, 0);

            node_of(map, root)[0] = map->root;
            map->root = root;
        }
        map->key_bits += FANOUT_BITS;
    }
    map->root = set_slot(map, map->root, map->key_bits, first, last, value);
}
