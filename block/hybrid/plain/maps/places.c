/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Who owns which part of a store's file
 */

#include "hybrid/plain.h"
#include "hybrid/places.h"
#include "extents-private.h"

uint64_t hybrid_extents_next_placed(const HybridExtents *map, uint64_t index)
{
    while (index < HYBRID_MAX_EXTENTS) {
        uint64_t count = HYBRID_MAX_EXTENTS - index;

        if (hybrid_rangemap_run(&map->states, index, &count) > STATE_ZERO) {
            break;
        }
        index += count;
    }
    return index;
}

static void add_place(HybridExtentPlaces *places, uint64_t offset,
                      uint32_t bytes)
{
    places->place[places->count++] = (HybridPlace) { offset, bytes };
}

void hybrid_extent_places(const HybridExtents *map, uint64_t index,
                          HybridExtentPlaces *places)
{
    uint32_t state = hybrid_rangemap_get(&map->states, index);
    const HybridParts *parts = state & STATE_PARTS ?
                               parts_of_state(map, state) : NULL;
    uint64_t main = parts ? parts->main :
                    state_is_full(state) ? master_of_state(state) : 0;

    places->count = 0;
    if (main) {
        add_place(places, main * HYBRID_EXTENT_SIZE, HYBRID_EXTENT_SIZE);
    }
    for (unsigned i = 0; parts && i < parts->nr_pages; i++) {
        add_place(places, hybrid_bytes(parts->pages[i].host_block),
                  HYBRID_BLOCK_SIZE << parts->pages[i].order);
    }
    places->nr_pages = places->count;
    for (unsigned i = 0; parts && parts->chunks && i < HYBRID_EXTENT_CHUNKS;
         i++) {
        if (parts->chunks[i].blocks) {
            add_place(places, parts->chunks[i].offset, parts->chunks[i].bytes);
        }
    }
}

static bool ends_by(HybridPlace place, uint64_t file_size)
{
    return place.offset + place.bytes <= file_size;
}

/* A page may reach beyond the end of the file, but its data may not. */
static bool lies_in_file(const HybridExtents *map, uint64_t index,
                         const HybridExtentPlaces *places, uint64_t file_size)
{
    HybridSpan span = { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
    unsigned inside = 0;

    while (inside < places->count &&
           ends_by(places->place[inside], file_size)) {
        inside++;
    }
    while (inside < places->count && span.count) {
        HybridRun run = hybrid_extents_lookup(map, span.block, span.count);

        if ((run.kind == HYBRID_RUN_DATA &&
             hybrid_bytes(run.host_block + run.count) > file_size) ||
            (run.kind == HYBRID_RUN_COMPRESSED &&
             run.chunk.offset + run.chunk.bytes > file_size)) {
            return false;
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return true;
}

static bool claim_chunk(HybridSpace *space, HybridPlace place)
{
    uint32_t head = MIN(place.bytes,
                        HYBRID_EXTENT_SIZE - place.offset % HYBRID_EXTENT_SIZE);

    if (!hybrid_space_claim_packed(space, place.offset, head)) {
        return false;
    }
    if (!hybrid_space_claim_packed(space, place.offset + head,
                                   place.bytes - head)) {
        hybrid_space_free(space, place.offset, head);
        return false;
    }
    return true;
}

static bool claim_page(HybridSpace *space, HybridPlace place)
{
    return hybrid_space_claim_page(space, place.offset,
                                   __builtin_ctz(place.bytes) -
                                   HYBRID_BLOCK_BITS);
}

const char *hybrid_extent_claim(HybridExtents *map, uint64_t index,
                                uint64_t file_size)
{
    HybridSpace *space = map->log->space;
    HybridExtentPlaces places;

    hybrid_extent_places(map, index, &places);
    if (!lies_in_file(map, index, &places, file_size)) {
        return "data lies beyond the end of the file";
    }
    for (unsigned i = 0; i < places.count; i++) {
        if (i < places.nr_pages ? claim_page(space, places.place[i]) :
                                  claim_chunk(space, places.place[i])) {
            continue;
        }
        while (i--) {
            hybrid_space_free(space, places.place[i].offset,
                              places.place[i].bytes);
        }
        return "a page is misplaced or used twice";
    }
    return NULL;
}

const char *hybrid_extents_claim(HybridExtents *map, uint64_t *index,
                                 uint64_t file_size)
{
    for (;; ++*index) {
        const char *problem;

        *index = hybrid_extents_next_placed(map, *index);
        if (*index == HYBRID_MAX_EXTENTS) {
            return hybrid_journal_claim(&map->journal, file_size, NULL);
        }
        problem = hybrid_extent_claim(map, *index, file_size);
        if (problem) {
            return problem;
        }
    }
}

typedef struct Auditor {
    HybridRangeMap owned;   /* by byte */
    HybridAudit audit;
} Auditor;

static void own(Auditor *a, uint64_t offset, uint64_t bytes)
{
    uint64_t shared = hybrid_rangemap_count(&a->owned, offset, bytes);

    if (shared && !a->audit.shared) {
        a->audit.first_shared = hybrid_rangemap_next(&a->owned, offset,
                                                     offset + bytes);
    }
    a->audit.shared += shared;
    a->audit.end = MAX(a->audit.end, offset + bytes);
    hybrid_rangemap_set(&a->owned, offset, bytes, 1);
}

static void own_extents(Auditor *a, const HybridExtents *map)
{
    HybridSpan masters = { 0 };

    while (hybrid_rangemap_next_span(&map->journal.holds, &masters)) {
        own(a, masters.block * HYBRID_EXTENT_SIZE,
            masters.count * HYBRID_EXTENT_SIZE);
    }
    for (uint64_t index = hybrid_extents_next_placed(map, 0);
         index < HYBRID_MAX_EXTENTS;
         index = hybrid_extents_next_placed(map, index + 1)) {
        HybridExtentPlaces places;

        hybrid_extent_places(map, index, &places);
        for (unsigned i = 0; i < places.count; i++) {
            own(a, places.place[i].offset, places.place[i].bytes);
        }
    }
}

static void own_slots(Auditor *a, const HybridSlots *map)
{
    for (uint32_t first = 0, end; first < map->end; first = end + 1) {
        end = first;
        while (end < map->end && map->slot[end].state != HYBRID_SLOT_FREE) {
            end++;
        }
        if (end > first) {
            own(a, hybrid_bytes(first), hybrid_bytes(end - first));
        }
    }
}

static void compare_with_allocator(Auditor *a, const HybridSpace *space)
{
    uint64_t unprotected = hybrid_rangemap_count(&a->owned, 0,
                                                 HYBRID_RANGEMAP_END);
    HybridSpan taken = { 0 };

    while (hybrid_rangemap_next_span(&space->taken, &taken)) {
        for (uint64_t i = taken.block; i < taken.block + taken.count; i++) {
            uint64_t used = hybrid_space_master_use(space, i);
            uint64_t owned = hybrid_rangemap_count(
                &a->owned, hybrid_master_offset(space, i),
                hybrid_master_size(space));

            a->audit.leaked += used - MIN(used, owned);
            unprotected -= MIN(used, owned);
        }
    }
    a->audit.unprotected = unprotected;

    /* What is claimed twice is counted twice. */
    a->audit.leaked -= MIN(a->audit.leaked, a->audit.shared);
}

HybridAudit hybrid_audit(const HybridLog *log)
{
    const HybridSpace *space = log->space;
    Auditor a = { 0 };

    own(&a, 0, MAX(HYBRID_SUPER_AREA, hybrid_master_size(space)));
    if (log->ops == &hybrid_slots_ops) {
        own_slots(&a, log->table);
    } else {
        own_extents(&a, log->table);
    }
    for (unsigned i = 0; i < log->masters->len; i++) {
        own(&a, hybrid_master_offset(space,
                                     g_array_index(log->masters, uint32_t, i)),
            hybrid_master_size(space));
    }
    for (unsigned i = 0; i < space->retired->len; i++) {
        HybridPlace place = g_array_index(space->retired, HybridPlace, i);

        own(&a, place.offset, place.bytes);
    }
    compare_with_allocator(&a, space);
    hybrid_rangemap_clear(&a.owned);
    return a.audit;
}
