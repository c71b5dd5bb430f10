/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Who owns which part of a store's file
 *
 * The allocator is derived from the log and the map, so it is right if every
 * byte that it calls used has exactly one owner, and no other byte has any.
 */

#ifndef HYBRID_PLACES_H
#define HYBRID_PLACES_H

#include "hybrid/extents.h"
#include "hybrid/slots.h"

#define HYBRID_MAX_EXTENT_PLACES \
    (1 + HYBRID_MAX_SMALL_PAGES + HYBRID_EXTENT_CHUNKS)

/* The pages of an extent, and then its chunks. */
typedef struct HybridExtentPlaces {
    unsigned nr_pages;
    unsigned count;
    HybridPlace place[HYBRID_MAX_EXTENT_PLACES];
} HybridExtentPlaces;

/* The first extent from @index on that takes space, or HYBRID_MAX_EXTENTS. */
uint64_t hybrid_extents_next_placed(const HybridExtents *map, uint64_t index);
void hybrid_extent_places(const HybridExtents *map, uint64_t index,
                          HybridExtentPlaces *places);

/* Claims all of an extent's places, or none. */
const char *hybrid_extent_claim(HybridExtents *map, uint64_t index,
                                uint64_t file_size);

/* In bytes */
typedef struct HybridAudit {
    uint64_t shared;        /* with more than one owner */
    uint64_t first_shared;
    uint64_t unprotected;   /* owned, yet free to be allocated */
    uint64_t leaked;        /* allocated, without an owner */
    uint64_t end;           /* of the last place with an owner */
} HybridAudit;

/* For a store of either kind, with no commit or write in flight. */
HybridAudit hybrid_audit(const HybridLog *log);

#endif
