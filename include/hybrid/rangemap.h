/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A map from integers to small values, cheap for runs and for holes
 *
 * A radix tree in which a slot at any depth may hold one value for all the keys
 * below it.  A zeroed map is valid, and maps every key to 0.
 */

#ifndef HYBRID_RANGEMAP_H
#define HYBRID_RANGEMAP_H

#include "hybrid/plain.h"

#define HYBRID_RANGEMAP_FANOUT      32
#define HYBRID_RANGEMAP_MAX_VALUE   0x7fffffffu
#define HYBRID_RANGEMAP_END         (1ull << 60)

typedef struct HybridRangeMap {
    uint32_t (*nodes)[HYBRID_RANGEMAP_FANOUT];
    uint32_t allocated;
    uint32_t handed_out;
    uint32_t in_use;
    uint32_t free_list;
    uint32_t root;
    unsigned key_bits;
} HybridRangeMap;

void hybrid_rangemap_clear(HybridRangeMap *map);
uint32_t hybrid_rangemap_get(const HybridRangeMap *map, uint64_t key);
void hybrid_rangemap_set(HybridRangeMap *map, uint64_t first, uint64_t count,
                         uint32_t value);

/* The value at @key.  Shortens *@count to the run that has this value. */
uint32_t hybrid_rangemap_run(const HybridRangeMap *map, uint64_t key,
                             uint64_t *count);

/* The first key from @key on whose value is not 0, or @end. */
uint64_t hybrid_rangemap_next(const HybridRangeMap *map, uint64_t key,
                              uint64_t end);

/* Moves @span on to the next run of a value other than 0, if there is one. */
bool hybrid_rangemap_next_span(const HybridRangeMap *map, HybridSpan *span);

/* How many keys of a range have a value other than 0. */
uint64_t hybrid_rangemap_count(const HybridRangeMap *map, uint64_t first,
                               uint64_t count);

static inline bool hybrid_rangemap_is_empty(const HybridRangeMap *map)
{
    return !map->root;
}

#endif
