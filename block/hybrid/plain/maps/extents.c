/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of home and of the archive: lookups and changes
 */

#include "hybrid/plain.h"
#include "hybrid/notes.h"
#include "extents-private.h"

/* From this many blocks on, an extent is worth a main page. */
#define DENSE_BLOCKS (HYBRID_EXTENT_BLOCKS / 2)

void hybrid_extents_init(HybridExtents *map, HybridLog *log)
{
    *map = (HybridExtents) {
        .log = log,
        .parts = g_ptr_array_new_with_free_func(hybrid_parts_free),
        .unused_parts = g_array_new(false, false, sizeof(uint32_t)),
    };
    hybrid_journal_init(&map->journal, log);
}

void hybrid_extents_destroy(HybridExtents *map)
{
    hybrid_journal_destroy(&map->journal);
    hybrid_rangemap_clear(&map->states);
    hybrid_rangemap_clear(&map->changed);
    g_clear_pointer(&map->parts, g_ptr_array_unref);
    g_clear_pointer(&map->unused_parts, g_array_unref);
}

static size_t parts_size(unsigned nr_pages)
{
    return sizeof(HybridParts) + nr_pages * sizeof(HybridSmallPage);
}

HybridParts *hybrid_parts_new(unsigned nr_pages)
{
    return g_malloc0(parts_size(nr_pages));
}

void hybrid_parts_free(void *parts)
{
    if (parts) {
        g_free(((HybridParts *)parts)->chunks);
        g_free(parts);
    }
}

static void mask_assign(uint64_t *mask, unsigned first, unsigned count,
                        bool value)
{
    while (count) {
        unsigned n = MIN(count, 64 - first % 64);
        uint64_t bits = UINT64_MAX >> (64 - n) << first % 64;

        mask[first / 64] = (mask[first / 64] & ~bits) | (value ? bits : 0);
        first += n;
        count -= n;
    }
}

static bool mask_all(const uint64_t *mask)
{
    return (mask[0] & mask[1] & mask[2] & mask[3]) == UINT64_MAX;
}

bool hybrid_parts_main_has_data(const HybridParts *parts)
{
    uint64_t in_main[HYBRID_EXTENT_WORDS];

    memcpy(in_main, parts->valid, sizeof(in_main));
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        mask_assign(in_main, parts->pages[i].first,
                    page_blocks(parts->pages[i]), false);
    }
    return mask_any(in_main, 0, HYBRID_EXTENT_BLOCKS);
}

uint64_t hybrid_parts_locate(const HybridParts *parts, unsigned first,
                             unsigned *count)
{
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        HybridSmallPage page = parts->pages[i];

        if (first < page.first) {
            *count = MIN(*count, page.first - first);
            break;
        }
        if (first <= page.last) {
            *count = MIN(*count, page.last - first + 1);
            return (uint64_t)page.host_block + (first - page.first);
        }
    }
    return parts->main ? (uint64_t)parts->main * HYBRID_EXTENT_BLOCKS + first :
                         0;
}

static HybridRun lookup_parts(const HybridParts *parts, unsigned first,
                              unsigned count)
{
    HybridRun run = { .kind = HYBRID_RUN_ABSENT };

    count = mask_run(parts->zero, first, mask_run(parts->valid, first, count));
    if (mask_test(parts->valid, first)) {
        run.kind = HYBRID_RUN_DATA;
        run.host_block = hybrid_parts_locate(parts, first, &count);
    } else if (mask_test(parts->zero, first)) {
        run.kind = HYBRID_RUN_ZERO;
    } else if (parts->chunks) {
        const HybridChunk *chunk = &parts->chunks[first / HYBRID_CHUNK_BLOCKS];
        uint64_t mask = chunk->blocks;

        first %= HYBRID_CHUNK_BLOCKS;
        count = mask_run(&mask, first, MIN(count, HYBRID_CHUNK_BLOCKS - first));
        if (mask_test(&mask, first)) {
            run.kind = HYBRID_RUN_COMPRESSED;
            run.chunk = *chunk;
        }
    }
    run.count = count;
    return run;
}

static HybridRun lookup_once(const HybridExtents *map, uint64_t block,
                             uint64_t count)
{
    unsigned first = block % HYBRID_EXTENT_BLOCKS;
    uint64_t extents = (first + count - 1) / HYBRID_EXTENT_BLOCKS + 1;
    uint32_t state = hybrid_rangemap_run(&map->states,
                                         block / HYBRID_EXTENT_BLOCKS,
                                         &extents);

    if (state & STATE_PARTS) {
        return lookup_parts(parts_of_state(map, state), first,
                            hybrid_in_extent(block, count));
    }
    if (state_is_full(state)) {
        return (HybridRun) {
            .kind = HYBRID_RUN_DATA,
            .count = hybrid_in_extent(block, count),
            .host_block = (uint64_t)master_of_state(state) *
                          HYBRID_EXTENT_BLOCKS + first,
        };
    }
    return (HybridRun) {
        .kind = state == STATE_ZERO ? HYBRID_RUN_ZERO : HYBRID_RUN_ABSENT,
        .count = MIN(count, extents * HYBRID_EXTENT_BLOCKS - first),
    };
}

HybridRun hybrid_extents_lookup(const HybridExtents *map, uint64_t block,
                                uint64_t count)
{
    /* Bounds the time for one call, however large the image. */
    enum { MAX_MERGES = 1024 };
    HybridRun run = lookup_once(map, block, count);

    for (unsigned i = 0; i < MAX_MERGES && run.count < count &&
                         run.kind != HYBRID_RUN_COMPRESSED; i++) {
        HybridRun next = lookup_once(map, block + run.count, count - run.count);

        if (next.kind != run.kind ||
            (run.kind == HYBRID_RUN_DATA &&
             next.host_block != run.host_block + run.count)) {
            break;
        }
        run.count += next.count;
    }
    return run;
}

const HybridParts *hybrid_extents_parts(const HybridExtents *map,
                                        uint64_t index)
{
    uint32_t state = hybrid_rangemap_get(&map->states, index);

    return state & STATE_PARTS ? parts_of_state(map, state) : NULL;
}

uint64_t hybrid_extents_next_with_space(const HybridExtents *map,
                                        uint64_t index)
{
    while (index < HYBRID_MAX_EXTENTS) {
        uint64_t count = HYBRID_MAX_EXTENTS - index;

        if (hybrid_rangemap_run(&map->states, index, &count) > STATE_ZERO) {
            break;
        }
        index += count;
    }
    return MIN(index, HYBRID_MAX_EXTENTS);
}

static HybridParts *detach_parts(HybridExtents *map, uint32_t state)
{
    uint32_t number = state & ~STATE_PARTS;
    HybridParts *parts = g_steal_pointer(&map->parts->pdata[number]);

    g_array_append_val(map->unused_parts, number);
    map->parts_size -= hybrid_parts_encoded_size(parts);
    return parts;
}

static void attach_parts(HybridExtents *map, uint64_t index, HybridParts *parts)
{
    GArray *unused = map->unused_parts;
    uint32_t number = map->parts->len;

    if (unused->len) {
        number = g_array_index(unused, uint32_t, unused->len - 1);
        g_array_set_size(unused, unused->len - 1);
        map->parts->pdata[number] = parts;
    } else {
        g_ptr_array_add(map->parts, parts);
    }
    map->parts_size += hybrid_parts_encoded_size(parts);
    hybrid_rangemap_set(&map->states, index, 1, STATE_PARTS | number);
}

static void free_entries(HybridExtents *map, uint64_t first, uint64_t count)
{
    while (count) {
        uint64_t run = count;
        uint32_t state = hybrid_rangemap_run(&map->states, first, &run);

        if (state & STATE_PARTS) {
            hybrid_parts_free(detach_parts(map, state));
        }
        first += run;
        count -= run;
    }
}

void hybrid_extents_store(HybridExtents *map, uint64_t first, uint64_t count,
                          uint32_t state)
{
    free_entries(map, first, count);
    hybrid_rangemap_set(&map->states, first, count, state);
}

void hybrid_extents_store_parts(HybridExtents *map, uint64_t index,
                                HybridParts *parts)
{
    free_entries(map, index, 1);
    attach_parts(map, index, parts);
}

static void note_change(HybridExtents *map, uint64_t first, uint64_t count)
{
    hybrid_notes_touch(map->log, first, count);
    if (count > 1 || !hybrid_rangemap_get(&map->changed, first)) {
        hybrid_rangemap_set(&map->changed, first, count, 1);
        map->log->changes++;
    }
}

void hybrid_extents_abandon(HybridExtents *map, uint64_t index)
{
    hybrid_extents_store(map, index, 1, STATE_ABSENT);
    note_change(map, index, 1);
}

/* Takes an extent out of the map, in parts, until close_extent(). */
static HybridParts *open_extent(HybridExtents *map, uint64_t index)
{
    uint32_t state = hybrid_rangemap_get(&map->states, index);
    HybridParts *parts;

    if (state & STATE_PARTS) {
        return detach_parts(map, state);
    }
    parts = hybrid_parts_new(0);
    if (state == STATE_ZERO) {
        memset(parts->zero, 0xff, sizeof(parts->zero));
    } else if (state_is_full(state)) {
        memset(parts->valid, 0xff, sizeof(parts->valid));
        parts->main = master_of_state(state);
    }
    return parts;
}

static void retire_master(HybridExtents *map, uint32_t master)
{
    hybrid_space_retire(map->log->space, (uint64_t)master * HYBRID_EXTENT_SIZE,
                        HYBRID_EXTENT_SIZE, true);
}

static void release_empty_pages(HybridExtents *map, HybridParts *parts)
{
    unsigned kept = 0;

    for (unsigned i = 0; i < parts->nr_pages; i++) {
        HybridSmallPage page = parts->pages[i];

        if (page_has_data(parts, page)) {
            parts->pages[kept++] = page;
        } else {
            hybrid_space_retire(map->log->space, hybrid_bytes(page.host_block),
                                HYBRID_BLOCK_SIZE << page.order, true);
        }
    }
    parts->nr_pages = kept;
    if (parts->main && !hybrid_parts_main_has_data(parts)) {
        retire_master(map, parts->main);
        parts->main = 0;
    }
    parts->release_later = false;
}

/* The short form of @parts, or STATE_PARTS if it has none. */
static uint32_t short_state(const HybridParts *parts)
{
    if (parts->writers || parts->nr_pages || parts->chunks) {
        return STATE_PARTS;
    }
    if (parts->main) {
        return mask_all(parts->valid) ? state_of_master(parts->main) :
                                        STATE_PARTS;
    }
    if (mask_all(parts->zero)) {
        return STATE_ZERO;
    }
    return mask_any(parts->zero, 0, HYBRID_EXTENT_BLOCKS) ? STATE_PARTS :
                                                            STATE_ABSENT;
}

static void close_extent(HybridExtents *map, uint64_t index, HybridParts *parts)
{
    uint32_t state;

    if (parts->release_later && !parts->writers) {
        release_empty_pages(map, parts);
    }
    state = short_state(parts);
    if (state == STATE_PARTS) {
        attach_parts(map, index, parts);
    } else {
        hybrid_parts_free(parts);
        hybrid_rangemap_set(&map->states, index, 1, state);
    }
}

static void leave_chunks(HybridExtents *map, HybridParts *parts, unsigned first,
                         unsigned count)
{
    uint64_t gone[HYBRID_EXTENT_WORDS] = { 0 };
    bool any_left = false;

    mask_assign(gone, first, count, true);
    for (unsigned i = 0; i < HYBRID_EXTENT_CHUNKS; i++) {
        HybridChunk *chunk = &parts->chunks[i];
        unsigned bit = i * HYBRID_CHUNK_BLOCKS;
        uint16_t left = chunk->blocks & ~(gone[bit / 64] >> bit % 64);

        if (chunk->blocks && !left) {
            hybrid_space_retire(map->log->space, chunk->offset, chunk->bytes,
                                true);
        }
        chunk->blocks = left;
        any_left |= left;
    }
    if (!any_left) {
        g_clear_pointer(&parts->chunks, g_free);
    }
}

static void set_blocks(HybridExtents *map, HybridParts *parts, HybridSpan span,
                       HybridRunKind kind)
{
    unsigned first = span.block % HYBRID_EXTENT_BLOCKS;

    mask_assign(parts->valid, first, span.count, kind == HYBRID_RUN_DATA);
    mask_assign(parts->zero, first, span.count, kind == HYBRID_RUN_ZERO);
    if (parts->chunks) {
        leave_chunks(map, parts, first, span.count);
    }
}

static bool deserves_main_page(const HybridParts *parts, unsigned wanted)
{
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        wanted += page_blocks(parts->pages[i]);
    }
    return wanted >= DENSE_BLOCKS;
}

/* Adds a page for @wanted blocks from @first on, as far as those have none. */
static void add_small_page(HybridExtents *map, HybridParts **parts,
                           unsigned first, unsigned wanted)
{
    unsigned gap = HYBRID_EXTENT_BLOCKS - first;
    unsigned order = 0, at = (*parts)->nr_pages;
    uint64_t offset;
    HybridSmallPage *pages;

    hybrid_parts_locate(*parts, first, &gap);
    while (1u << order < MIN(wanted, gap) && 1u << order < DENSE_BLOCKS) {
        order++;
    }
    /* On a full device, smaller pages may still be had. */
    offset = hybrid_space_alloc_page(map->log->space, order);
    while (!offset && order) {
        offset = hybrid_space_alloc_page(map->log->space, --order);
    }
    if (!offset) {
        return;
    }

    *parts = g_realloc(*parts, parts_size(at + 1));
    (*parts)->nr_pages++;
    for (pages = (*parts)->pages; at && pages[at - 1].first > first; at--) {
        pages[at] = pages[at - 1];
    }
    pages[at] = (HybridSmallPage) {
        .host_block = offset >> HYBRID_BLOCK_BITS,
        .first = first,
        .last = first + MIN(1u << order, gap) - 1,
        .order = order,
    };
}

static uint64_t place(HybridExtents *map, HybridSpan *span, unsigned expected,
                      bool tight)
{
    uint64_t index = span->block / HYBRID_EXTENT_BLOCKS;
    unsigned first = span->block % HYBRID_EXTENT_BLOCKS;
    unsigned count = hybrid_in_extent(span->block, span->count);
    HybridParts *parts;
    uint64_t host_block;

    if (tight || span->block != map->stream.block + map->stream.count) {
        map->stream = (HybridSpan) { span->block, 0 };
    }
    hybrid_log_update_reserve(map->log);
    parts = open_extent(map, index);
    host_block = hybrid_parts_locate(parts, first, &count);
    if (!host_block) {
        /* A stream is likely to go on for as long again. */
        unsigned wanted = MAX(count, MIN(map->stream.count, DENSE_BLOCKS));

        if (map->main_pages_only || parts->nr_pages == HYBRID_MAX_SMALL_PAGES ||
            (!tight && deserves_main_page(parts, wanted + expected))) {
            parts->main = hybrid_space_alloc_page(map->log->space,
                                                  HYBRID_PAGE_ORDERS) /
                          HYBRID_EXTENT_SIZE;
        }
        if (!parts->main && parts->nr_pages < HYBRID_MAX_SMALL_PAGES) {
            add_small_page(map, &parts, first, wanted);
        }
        host_block = hybrid_parts_locate(parts, first, &count);
    }
    if (host_block) {
        parts->writers++;
        map->stream.count += count;
        span->count = count;
    }
    close_extent(map, index, parts);
    return host_block;
}

uint64_t hybrid_extents_place(HybridExtents *map, HybridSpan *span,
                              unsigned expected)
{
    return place(map, span, expected, false);
}

uint64_t hybrid_extents_place_tight(HybridExtents *map, HybridSpan *span)
{
    return place(map, span, 0, true);
}

bool hybrid_extents_give_main(HybridExtents *map, uint64_t index,
                              uint64_t offset)
{
    HybridParts *parts = open_extent(map, index);
    bool taken = !parts->main;

    if (taken) {
        parts->main = offset / HYBRID_EXTENT_SIZE;
    }
    close_extent(map, index, parts);
    note_change(map, index, 1);
    return taken;
}

void hybrid_extents_settle(HybridExtents *map, HybridSpan span, bool written)
{
    uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;
    HybridParts *parts = open_extent(map, index);

    assert(parts->writers);
    parts->writers--;
    if (written) {
        set_blocks(map, parts, span, HYBRID_RUN_DATA);
    } else {
        parts->release_later = true;
    }
    close_extent(map, index, parts);
    note_change(map, index, 1);
}

void hybrid_extents_hold(HybridExtents *map, uint64_t index)
{
    HybridParts *parts = open_extent(map, index);

    parts->writers++;
    close_extent(map, index, parts);
}

void hybrid_extents_let_go(HybridExtents *map, uint64_t index,
                           HybridParts *replacement)
{
    HybridParts *parts = open_extent(map, index);

    assert(parts->writers);
    parts->writers--;
    if (replacement) {
        assert(!parts->writers &&
               !memcmp(parts->valid, replacement->valid, sizeof(parts->valid)));
        hybrid_parts_free(parts);
        parts = replacement;
    }
    close_extent(map, index, parts);
    note_change(map, index, 1);
}

/* Clears the start of @span; returns how much. */
static uint64_t clear_some(HybridExtents *map, HybridSpan span,
                           HybridRunKind kind, bool release)
{
    uint32_t goal = kind == HYBRID_RUN_ZERO ? STATE_ZERO : STATE_ABSENT;
    uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;
    uint64_t whole = span.count / HYBRID_EXTENT_BLOCKS;
    HybridParts *parts;

    if (whole && !(span.block % HYBRID_EXTENT_BLOCKS) &&
        hybrid_rangemap_run(&map->states, index, &whole) <= STATE_ZERO) {
        hybrid_rangemap_set(&map->states, index, whole, goal);
        note_change(map, index, whole);
        return whole * HYBRID_EXTENT_BLOCKS;
    }
    span.count = hybrid_in_extent(span.block, span.count);
    parts = open_extent(map, index);
    set_blocks(map, parts, span, kind);
    parts->release_later |= release;
    close_extent(map, index, parts);
    note_change(map, index, 1);
    return span.count;
}

void hybrid_extents_clear(HybridExtents *map, HybridSpan span,
                          HybridRunKind kind, bool release)
{
    assert(kind == HYBRID_RUN_ABSENT || kind == HYBRID_RUN_ZERO);
    while (span.count) {
        HybridRun run = lookup_once(map, span.block, span.count);
        bool holds_pages = hybrid_extents_parts(map, span.block /
                                                     HYBRID_EXTENT_BLOCKS);

        if (run.kind != kind || (release && holds_pages)) {
            run.count = clear_some(map, span, kind, release);
        }
        span.block += run.count;
        span.count -= run.count;
    }
}

void hybrid_extents_adopt(HybridExtents *map, uint64_t index, uint32_t master)
{
    HybridSpan span = { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
    GArray *retired = map->log->space->retired;
    unsigned old = retired->len;

    hybrid_extents_clear(map, span, HYBRID_RUN_ABSENT, true);
    assert(hybrid_rangemap_get(&map->states, index) == STATE_ABSENT);

    /* The stream that has replaced a master block will soon want it. */
    for (; old < retired->len; old++) {
        HybridPlace *place = &g_array_index(retired, HybridPlace, old);

        place->punch = place->bytes < HYBRID_EXTENT_SIZE;
    }
    hybrid_journal_hand_over(&map->journal, index, master);
    hybrid_extents_store(map, index, 1, state_of_master(master));
    note_change(map, index, 1);
}

void hybrid_extents_set_chunk(HybridExtents *map, uint64_t block,
                              const HybridChunk *chunk)
{
    uint64_t index = block / HYBRID_EXTENT_BLOCKS;
    unsigned number = block % HYBRID_EXTENT_BLOCKS / HYBRID_CHUNK_BLOCKS;
    HybridParts *parts = open_extent(map, index);

    assert(!(block % HYBRID_CHUNK_BLOCKS) && chunk->blocks);
    for (unsigned i = 0; i < HYBRID_CHUNK_BLOCKS; i++) {
        if (chunk->blocks >> i & 1) {
            set_blocks(map, parts, (HybridSpan) { block + i, 1 },
                       HYBRID_RUN_COMPRESSED);
        }
    }
    if (!parts->chunks) {
        parts->chunks = g_new0(HybridChunk, HYBRID_EXTENT_CHUNKS);
    }
    assert(!parts->chunks[number].blocks);
    parts->chunks[number] = *chunk;
    parts->release_later = true;
    close_extent(map, index, parts);
    note_change(map, index, 1);
}
