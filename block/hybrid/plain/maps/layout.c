/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Giving an extent a better layout in its store
 */

#include "hybrid/plain.h"
#include "hybrid/layout.h"
#include "extents-private.h"

#define MAX_PLACES  (1 + HYBRID_MAX_SMALL_PAGES + HYBRID_EXTENT_CHUNKS)

/* In a layout that is being planned: a main page that has no place yet. */
#define NEW_MAIN    UINT32_MAX

static unsigned valid_blocks(const HybridParts *parts)
{
    unsigned count = 0;

    for (unsigned i = 0; i < HYBRID_EXTENT_WORDS; i++) {
        count += __builtin_popcountll(parts->valid[i]);
    }
    return count;
}

static unsigned footprint(const HybridParts *parts)
{
    unsigned blocks = parts->main ? HYBRID_EXTENT_BLOCKS : 0;

    for (unsigned i = 0; i < parts->nr_pages; i++) {
        blocks += 1u << parts->pages[i].order;
    }
    return blocks;
}

static unsigned page_end(unsigned first, unsigned order)
{
    return MIN(first + (1u << order), HYBRID_EXTENT_BLOCKS);
}

/*
 * Covers the valid blocks with the cheapest small pages.  A page costs a block
 * more than its size, so that some of the few are left for later writes.
 */
static void cover_with_pages(HybridParts *parts)
{
    enum { IMPOSSIBLE = 1 << 14 };
    uint16_t cost[HYBRID_MAX_SMALL_PAGES + 1][HYBRID_EXTENT_BLOCKS + 1];
    uint8_t best[HYBRID_MAX_SMALL_PAGES + 1][HYBRID_EXTENT_BLOCKS] = { 0 };

    for (unsigned pages = 0; pages <= HYBRID_MAX_SMALL_PAGES; pages++) {
        cost[pages][HYBRID_EXTENT_BLOCKS] = 0;
        for (unsigned first = HYBRID_EXTENT_BLOCKS; first--;) {
            bool valid = mask_test(parts->valid, first);

            cost[pages][first] = valid ? IMPOSSIBLE : cost[pages][first + 1];
            for (unsigned order = 0;
                 valid && pages && order < HYBRID_PAGE_ORDERS; order++) {
                unsigned total = (1u << order) + 1 +
                                 cost[pages - 1][page_end(first, order)];

                if (total < cost[pages][first]) {
                    cost[pages][first] = total;
                    best[pages][first] = order;
                }
            }
        }
    }

    parts->main = 0;
    parts->nr_pages = 0;
    for (unsigned first = 0; first < HYBRID_EXTENT_BLOCKS; first++) {
        if (mask_test(parts->valid, first)) {
            unsigned order =
                best[HYBRID_MAX_SMALL_PAGES - parts->nr_pages][first];
            unsigned last = page_end(first, order) - 1;

            parts->pages[parts->nr_pages++] = (HybridSmallPage) {
                .first = first, .last = last, .order = order,
            };
            first = last;
        }
    }
}

static HybridParts *copy_parts(const HybridParts *parts, unsigned max_pages)
{
    HybridParts *copy = hybrid_parts_new(max_pages);

    memcpy(copy, parts,
           sizeof(*parts) + parts->nr_pages * sizeof(*parts->pages));
    if (parts->chunks) {
        copy->chunks = g_new(HybridChunk, HYBRID_EXTENT_CHUNKS);
        memcpy(copy->chunks, parts->chunks,
               HYBRID_EXTENT_CHUNKS * sizeof(*parts->chunks));
    }
    return copy;
}

/* A copy of @parts in smaller pages, or NULL if they save too little. */
static HybridParts *thin_out(const HybridParts *parts, HybridThrift thrift)
{
    unsigned valid = valid_blocks(parts), now = footprint(parts);
    unsigned most = thrift == HYBRID_THRIFT_ALL ? now * 7 / 8 : now / 4;
    HybridParts *thin;

    /* An empty main page is there on purpose: it was preallocated. */
    if (thrift == HYBRID_THRIFT_NONE || !now || valid > most ||
        (!valid && thrift != HYBRID_THRIFT_ALL)) {
        return NULL;
    }
    thin = copy_parts(parts, HYBRID_MAX_SMALL_PAGES);
    cover_with_pages(thin);
    if (footprint(thin) > MIN(most, HYBRID_EXTENT_BLOCKS - 1)) {
        hybrid_parts_free(thin);
        return NULL;
    }
    return thin;
}

static bool should_fold(const HybridParts *parts, bool may_grow)
{
    /* Beside compressed chunks, a main page would be mostly empty. */
    return parts->nr_pages &&
           (footprint(parts) >= HYBRID_EXTENT_BLOCKS ||
            (may_grow && !parts->chunks &&
             valid_blocks(parts) >= HYBRID_EXTENT_BLOCKS / 2));
}

static bool main_must_move(const HybridSpace *space, uint32_t main,
                           HybridLayoutRules rules)
{
    uint32_t below = MIN(rules.main_below, space->ceiling);

    return main >= below && hybrid_space_first_free(space) < below;
}

/* Whatever is to move has no place in the result. */
static HybridParts *sketch(const HybridSpace *space, const HybridParts *parts,
                           HybridLayoutRules rules)
{
    HybridParts *after = thin_out(parts, rules.thrift);

    if (!after) {
        after = copy_parts(parts, parts->nr_pages);
        if (should_fold(parts, rules.may_grow)) {
            after->nr_pages = 0;
            after->main = parts->main ? parts->main : NEW_MAIN;
        }
    }
    if (after->main && main_must_move(space, after->main, rules)) {
        after->main = NEW_MAIN;
    }
    for (unsigned i = 0; i < after->nr_pages; i++) {
        if (hybrid_space_is_closed(space,
                                   hybrid_bytes(after->pages[i].host_block))) {
            after->pages[i].host_block = 0;
        }
    }
    for (unsigned i = 0; after->chunks && i < HYBRID_EXTENT_CHUNKS; i++) {
        HybridChunk *chunk = &after->chunks[i];

        if (chunk->blocks &&
            (hybrid_space_is_closed(space, chunk->offset) ||
             hybrid_space_is_closed(space, chunk->offset + chunk->bytes - 1))) {
            chunk->offset = 0;
        }
    }
    return after;
}

/* What finds no room is left at offset 0. */
static void allocate_places(HybridSpace *space, HybridParts *parts)
{
    uint32_t headroom = space->headroom;

    space->headroom = 0;
    if (parts->main == NEW_MAIN) {
        parts->main = hybrid_space_alloc_page(space, HYBRID_PAGE_ORDERS) /
                      HYBRID_EXTENT_SIZE;
    }
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        HybridSmallPage *page = &parts->pages[i];

        if (!page->host_block) {
            page->host_block = hybrid_space_alloc_page(space, page->order) >>
                               HYBRID_BLOCK_BITS;
        }
    }
    for (unsigned i = 0; parts->chunks && i < HYBRID_EXTENT_CHUNKS; i++) {
        HybridChunk *chunk = &parts->chunks[i];

        if (chunk->blocks && !chunk->offset) {
            chunk->offset = hybrid_space_alloc_packed(space, chunk->bytes);
        }
    }
    space->headroom = headroom;
}

static unsigned list_places(const HybridParts *parts, HybridPlace *places)
{
    unsigned count = 0;

    if (parts->main) {
        places[count++] = (HybridPlace) {
            (uint64_t)parts->main * HYBRID_EXTENT_SIZE, HYBRID_EXTENT_SIZE
        };
    }
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        places[count++] = (HybridPlace) {
            hybrid_bytes(parts->pages[i].host_block),
            HYBRID_BLOCK_SIZE << parts->pages[i].order
        };
    }
    for (unsigned i = 0; parts->chunks && i < HYBRID_EXTENT_CHUNKS; i++) {
        if (parts->chunks[i].blocks) {
            places[count++] = (HybridPlace) {
                parts->chunks[i].offset, parts->chunks[i].bytes
            };
        }
    }
    return count;
}

/* The places of @parts that @other does not have. */
static unsigned places_only_in(const HybridParts *parts,
                               const HybridParts *other, HybridPlace *places)
{
    HybridPlace others[MAX_PLACES];
    unsigned nr_others = list_places(other, others);
    unsigned count = list_places(parts, places), kept = 0;

    for (unsigned i = 0; i < count; i++) {
        bool shared = false;

        for (unsigned j = 0; j < nr_others; j++) {
            shared |= others[j].offset == places[i].offset;
        }
        if (!shared) {
            places[kept++] = places[i];
        }
    }
    return kept;
}

static bool find_room(HybridSpace *space, HybridLayout *layout)
{
    HybridPlace places[MAX_PLACES];
    bool needs_main = layout->after->main, complete;
    unsigned count;

    allocate_places(space, layout->after);
    count = places_only_in(layout->after, layout->before, places);
    complete = !needs_main || layout->after->main;
    for (unsigned i = 0; i < count; i++) {
        complete &= places[i].offset != 0;
    }
    for (unsigned i = 0; i < count && !complete; i++) {
        if (places[i].offset) {
            hybrid_space_free(space, places[i].offset, places[i].bytes);
        }
    }
    return complete;
}

static void add_copy(GArray *copies, HybridCopy copy)
{
    HybridCopy *last = copies->len ?
                       &g_array_index(copies, HybridCopy, copies->len - 1) :
                       NULL;

    if (last && last->from + last->bytes == copy.from &&
        last->to + last->bytes == copy.to) {
        last->bytes += copy.bytes;
    } else if (copy.from != copy.to) {
        g_array_append_val(copies, copy);
    }
}

static GArray *list_copies(const HybridParts *before, const HybridParts *after)
{
    GArray *copies = g_array_new(false, false, sizeof(HybridCopy));

    for (unsigned first = 0, count; first < HYBRID_EXTENT_BLOCKS;
         first += count) {
        count = mask_run(before->valid, first, HYBRID_EXTENT_BLOCKS - first);
        if (mask_test(before->valid, first)) {
            uint64_t from = hybrid_parts_locate(before, first, &count);
            uint64_t to = hybrid_parts_locate(after, first, &count);

            add_copy(copies, (HybridCopy) {
                hybrid_bytes(from), hybrid_bytes(to), hybrid_bytes(count)
            });
        }
    }
    for (unsigned i = 0; before->chunks && i < HYBRID_EXTENT_CHUNKS; i++) {
        if (before->chunks[i].blocks) {
            add_copy(copies, (HybridCopy) {
                before->chunks[i].offset, after->chunks[i].offset,
                before->chunks[i].bytes
            });
        }
    }
    return copies;
}

static void destroy_layout(HybridLayout *layout)
{
    g_clear_pointer(&layout->before, hybrid_parts_free);
    g_clear_pointer(&layout->after, hybrid_parts_free);
    g_clear_pointer(&layout->copies, g_array_unref);
}

/* NULL if the extent has nothing that could move now. */
static HybridParts *snapshot(const HybridExtents *map, uint64_t index,
                             HybridLayoutRules rules)
{
    uint32_t state = hybrid_rangemap_get(&map->states, index);
    HybridParts *parts;

    if (state & STATE_PARTS) {
        parts = parts_of_state(map, state);
        return parts->writers ? NULL : copy_parts(parts, parts->nr_pages);
    }
    if (!state_is_full(state) ||
        !main_must_move(map->log->space, master_of_state(state), rules)) {
        return NULL;
    }
    parts = hybrid_parts_new(0);
    memset(parts->valid, 0xff, sizeof(parts->valid));
    parts->main = master_of_state(state);
    return parts;
}

bool hybrid_layout_plan(HybridLayout *layout, HybridExtents *map,
                        uint64_t index, HybridLayoutRules rules)
{
    HybridSpace *space = map->log->space;
    HybridPlace left[MAX_PLACES];

    *layout = (HybridLayout) { index, snapshot(map, index, rules) };
    if (!layout->before) {
        return false;
    }
    layout->after = sketch(space, layout->before, rules);
    hybrid_log_update_reserve(map->log);
    if (!places_only_in(layout->before, layout->after, left) ||
        !find_room(space, layout)) {
        destroy_layout(layout);
        return false;
    }
    layout->copies = list_copies(layout->before, layout->after);
    hybrid_extents_hold(map, index);
    return true;
}

void hybrid_layout_finish(HybridLayout *layout, HybridExtents *map, bool adopt)
{
    HybridPlace places[MAX_PLACES];
    unsigned count = adopt ?
                     places_only_in(layout->before, layout->after, places) :
                     places_only_in(layout->after, layout->before, places);

    for (unsigned i = 0; i < count; i++) {
        hybrid_space_retire(map->log->space, places[i].offset, places[i].bytes,
                            true);
    }
    if (adopt) {
        hybrid_log_new_data(map->log, (HybridSpan) { 0 }, NULL);
    }
    hybrid_extents_let_go(map, layout->index,
                          adopt ? g_steal_pointer(&layout->after) : NULL);
    destroy_layout(layout);
}
