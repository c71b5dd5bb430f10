/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How the extent map holds its entries
 */

#ifndef BLOCK_HYBRID_PLAIN_EXTENTS_PRIVATE_H
#define BLOCK_HYBRID_PLAIN_EXTENTS_PRIVATE_H

#include "hybrid/extents.h"

/* Values of HybridExtents.states */
#define STATE_ABSENT    0
#define STATE_ZERO      1
#define STATE_PARTS     (1u << 30)  /* or'ed with an index into .parts */

static inline uint32_t state_of_master(uint32_t master)
{
    return master + 1;
}

static inline bool state_is_full(uint32_t state)
{
    return state > STATE_ZERO && state < STATE_PARTS;
}

static inline uint32_t master_of_state(uint32_t state)
{
    return state - 1;
}

static inline HybridParts *parts_of_state(const HybridExtents *map,
                                          uint32_t state)
{
    return g_ptr_array_index(map->parts, state & ~STATE_PARTS);
}

static inline bool mask_test(const uint64_t *mask, unsigned bit)
{
    return mask[bit / 64] >> bit % 64 & 1;
}

/* How many bits from @first on, up to @count, equal the first. */
static inline unsigned mask_run(const uint64_t *mask, unsigned first,
                                unsigned count)
{
    uint64_t invert = mask_test(mask, first) ? UINT64_MAX : 0;

    for (unsigned bit = first; bit < first + count; bit += 64 - bit % 64) {
        uint64_t differs = (mask[bit / 64] ^ invert) >> bit % 64;

        if (differs) {
            return MIN(count, bit + __builtin_ctzll(differs) - first);
        }
    }
    return count;
}

static inline bool mask_any(const uint64_t *mask, unsigned first,
                            unsigned count)
{
    return mask_test(mask, first) || mask_run(mask, first, count) < count;
}

static inline unsigned page_blocks(HybridSmallPage page)
{
    return page.last - page.first + 1;
}

static inline bool page_has_data(const HybridParts *parts, HybridSmallPage page)
{
    return mask_any(parts->valid, page.first, page_blocks(page));
}

/* Where block @first lies or would lie, or 0; shortens *@count to match. */
uint64_t hybrid_parts_locate(const HybridParts *parts, unsigned first,
                             unsigned *count);

bool hybrid_parts_main_has_data(const HybridParts *parts);
HybridParts *hybrid_parts_new(unsigned nr_pages);
void hybrid_parts_free(void *parts);

/* The most that the extent's record can take. */
size_t hybrid_parts_encoded_size(const HybridParts *parts);

/* These replace entries, and leave the space of the old ones alone. */
void hybrid_extents_store(HybridExtents *map, uint64_t first, uint64_t count,
                          uint32_t state);
void hybrid_extents_store_parts(HybridExtents *map, uint64_t index,
                                HybridParts *parts);

/* Keeps an extent's pages alive, as a write in flight does. */
void hybrid_extents_hold(HybridExtents *map, uint64_t index);

/* Takes over @replacement, if any, and leaves all space alone. */
void hybrid_extents_let_go(HybridExtents *map, uint64_t index,
                           HybridParts *replacement);

#endif
