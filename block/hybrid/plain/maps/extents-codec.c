/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of home and of the archive: its records in the log
 */

#include "hybrid/plain.h"
#include "extents-private.h"
#include "journal-private.h"

#define FILL_SIZE       9
#define PARTS_HEADER    12
#define MASK_SIZE       (HYBRID_EXTENT_BLOCKS / 8)
#define PAGE_RECORD     8
#define CHUNK_RECORD    16
#define MAX_FULL_RUN    120

#define HAS_VALID       (1 << 0)
#define HAS_ZERO        (1 << 1)

#define MAX_FILE_SIZE   ((uint64_t)HYBRID_MAX_MASTERS * HYBRID_EXTENT_SIZE)

size_t hybrid_parts_encoded_size(const HybridParts *parts)
{
    return HYBRID_RECORD_HEADER + PARTS_HEADER + 2 * MASK_SIZE +
           parts->nr_pages * PAGE_RECORD +
           (parts->chunks ? HYBRID_EXTENT_CHUNKS * CHUNK_RECORD : 0);
}

static uint64_t encoded_size(const void *table)
{
    const HybridExtents *map = table;
    uint64_t entries = (uint64_t)HYBRID_RANGEMAP_FANOUT *
                       (map->states.in_use + map->journal.entries.in_use);

    return (entries + 1) * (HYBRID_RECORD_HEADER + FILL_SIZE) +
           map->parts_size + map->journal.encoded_size;
}

static void put_mask(uint8_t **pos, const uint64_t *mask)
{
    for (unsigned i = 0; i < HYBRID_EXTENT_WORDS; i++) {
        hybrid_put(pos, mask[i], 8);
    }
}

/* Pages that only a write in flight needs are left out: a crash frees them. */
static void encode_parts(HybridExtents *map, uint64_t index,
                         const HybridParts *parts)
{
    uint8_t record[PARTS_HEADER + 2 * MASK_SIZE +
                   HYBRID_MAX_SMALL_PAGES * PAGE_RECORD +
                   HYBRID_EXTENT_CHUNKS * CHUNK_RECORD];
    uint8_t *pos = record + PARTS_HEADER, *header = record;
    unsigned masks = 0, nr_pages = 0, chunks = 0;
    bool keep_main = !parts->writers || hybrid_parts_main_has_data(parts);

    if (mask_any(parts->valid, 0, HYBRID_EXTENT_BLOCKS)) {
        masks |= HAS_VALID;
        put_mask(&pos, parts->valid);
    }
    if (mask_any(parts->zero, 0, HYBRID_EXTENT_BLOCKS)) {
        masks |= HAS_ZERO;
        put_mask(&pos, parts->zero);
    }
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        if (page_has_data(parts, parts->pages[i])) {
            hybrid_put(&pos, parts->pages[i].first, 1);
            hybrid_put(&pos, parts->pages[i].last, 1);
            hybrid_put(&pos, parts->pages[i].order, 1);
            hybrid_put(&pos, parts->pages[i].host_block, 5);
            nr_pages++;
        }
    }
    for (unsigned i = 0; parts->chunks && i < HYBRID_EXTENT_CHUNKS; i++) {
        if (parts->chunks[i].blocks) {
            hybrid_put(&pos, parts->chunks[i].offset, 8);
            hybrid_put(&pos, parts->chunks[i].checksum, 4);
            hybrid_put(&pos, parts->chunks[i].bytes, 2);
            hybrid_put(&pos, parts->chunks[i].blocks, 2);
            chunks |= 1u << i;
        }
    }
    hybrid_put(&header, index, 4);
    hybrid_put(&header, keep_main ? parts->main : 0, 4);
    hybrid_put(&header, masks, 1);
    hybrid_put(&header, nr_pages, 1);
    hybrid_put(&header, chunks, 2);
    memcpy(hybrid_log_record(map->log, HYBRID_RECORD_EXTENT_PARTS,
                             pos - record), record, pos - record);
}

static uint64_t encode_full(HybridExtents *map, uint64_t first, uint64_t limit)
{
    uint8_t record[4 + MAX_FULL_RUN * 4];
    uint8_t *pos = record;
    uint64_t count = 0;

    hybrid_put(&pos, first, 4);
    for (; count < MIN(limit, MAX_FULL_RUN); count++) {
        uint32_t state = hybrid_rangemap_get(&map->states, first + count);

        if (!state_is_full(state)) {
            break;
        }
        hybrid_put(&pos, master_of_state(state), 4);
    }
    memcpy(hybrid_log_record(map->log, HYBRID_RECORD_EXTENT_FULL, pos - record),
           record, pos - record);
    return count;
}

/* Writes one record; returns how many extents it covers. */
static uint64_t encode_state(HybridExtents *map, uint64_t first, uint64_t limit)
{
    uint64_t count = limit;
    uint32_t state = hybrid_rangemap_run(&map->states, first, &count);
    uint8_t *pos;

    if (state & STATE_PARTS) {
        encode_parts(map, first, parts_of_state(map, state));
        return 1;
    }
    if (state_is_full(state)) {
        return encode_full(map, first, limit);
    }
    pos = hybrid_log_record(map->log, HYBRID_RECORD_EXTENT_FILL, FILL_SIZE);
    hybrid_put(&pos, first, 4);
    hybrid_put(&pos, count, 4);
    hybrid_put(&pos, state, 1);
    return count;
}

/* No cut may part the two: a master block can pass from one to the other. */
static uint64_t encode_some(HybridExtents *map, uint64_t first, uint64_t limit)
{
    HybridSpan extents = { first, limit };

    hybrid_journal_measure_run(&map->journal, &extents);
    extents.count = encode_state(map, first, extents.count);
    hybrid_journal_encode(&map->journal, extents);
    return extents.count;
}

static void encode_changes(void *table)
{
    HybridExtents *map = table;
    HybridSpan span = { 0 };

    while (hybrid_rangemap_next_span(&map->journal.changed, &span)) {
        hybrid_rangemap_set(&map->changed, span.block, span.count, 1);
    }
    span = (HybridSpan) { 0 };
    while (hybrid_rangemap_next_span(&map->changed, &span)) {
        for (uint64_t done = 0; done < span.count;) {
            hybrid_log_may_cut(map->log);
            done += encode_some(map, span.block + done, span.count - done);
        }
    }
    hybrid_rangemap_clear(&map->changed);
    hybrid_rangemap_clear(&map->journal.changed);
}

static void encode_note(void *table, HybridSpan span)
{
    for (uint64_t done = 0; done < span.count;) {
        done += encode_some(table, span.block + done, span.count - done);
    }
}

static bool encode_next(void *table, uint64_t *cursor)
{
    HybridExtents *map = table;

    *cursor = hybrid_rangemap_next(&map->journal.entries, *cursor,
                                   hybrid_rangemap_next(&map->states, *cursor,
                                                        HYBRID_MAX_EXTENTS));
    if (*cursor == HYBRID_MAX_EXTENTS) {
        return false;
    }
    *cursor += encode_some(map, *cursor, HYBRID_MAX_EXTENTS - *cursor);
    return true;
}

static const char *decode_fill(HybridExtents *map, uint64_t first,
                               HybridReader *r)
{
    uint64_t count = hybrid_get(r, 4);
    uint32_t state = hybrid_get(r, 1);

    if (first + count > HYBRID_MAX_EXTENTS || state > STATE_ZERO) {
        return "a run of extents is out of range";
    }
    hybrid_extents_store(map, first, count, state);
    return NULL;
}

static const char *decode_full(HybridExtents *map, uint64_t index,
                               HybridReader *r)
{
    for (; r->left; index++) {
        uint32_t master = hybrid_get(r, 4);

        if (index >= HYBRID_MAX_EXTENTS || !master ||
            master >= HYBRID_MAX_MASTERS) {
            return "an extent is out of range";
        }
        hybrid_extents_store(map, index, 1, state_of_master(master));
    }
    return NULL;
}

static void get_mask(HybridReader *r, uint64_t *mask)
{
    for (unsigned i = 0; i < HYBRID_EXTENT_WORDS; i++) {
        mask[i] = hybrid_get(r, 8);
    }
}

static bool get_pages(HybridReader *r, HybridParts *parts)
{
    for (unsigned i = 0; i < parts->nr_pages; i++) {
        HybridSmallPage *page = &parts->pages[i];

        page->first = hybrid_get(r, 1);
        page->last = hybrid_get(r, 1);
        page->order = hybrid_get(r, 1);
        page->host_block = hybrid_get(r, 5);
        if (page->order >= HYBRID_PAGE_ORDERS || page->last < page->first ||
            page_blocks(*page) > 1u << page->order ||
            (i && page->first <= page[-1].last)) {
            return false;
        }
    }
    return parts->main < HYBRID_MAX_MASTERS &&
           (parts->main || !hybrid_parts_main_has_data(parts));
}

static bool get_chunks(HybridReader *r, HybridParts *parts, unsigned present)
{
    parts->chunks = present ? g_new0(HybridChunk, HYBRID_EXTENT_CHUNKS) : NULL;
    for (unsigned i = 0; i < HYBRID_EXTENT_CHUNKS; i++) {
        unsigned bit = i * HYBRID_CHUNK_BLOCKS;
        uint16_t valid = parts->valid[bit / 64] >> bit % 64;
        uint16_t zero = parts->zero[bit / 64] >> bit % 64;

        if (valid & zero) {
            return false;
        }
        if (present >> i & 1) {
            HybridChunk *chunk = &parts->chunks[i];

            chunk->offset = hybrid_get(r, 8);
            chunk->checksum = hybrid_get(r, 4);
            chunk->bytes = hybrid_get(r, 2);
            chunk->blocks = hybrid_get(r, 2);
            if (!chunk->bytes || !chunk->blocks ||
                chunk->blocks & (valid | zero) ||
                chunk->offset > MAX_FILE_SIZE) {
                return false;
            }
        }
    }
    return true;
}

static const char *decode_parts(HybridExtents *map, uint64_t index,
                                HybridReader *r)
{
    uint32_t main = hybrid_get(r, 4);
    unsigned masks = hybrid_get(r, 1);
    unsigned nr_pages = hybrid_get(r, 1);
    unsigned chunks = hybrid_get(r, 2);
    HybridParts *parts;

    if (index >= HYBRID_MAX_EXTENTS || nr_pages > HYBRID_MAX_SMALL_PAGES ||
        masks & ~(HAS_VALID | HAS_ZERO)) {
        return "an extent is out of range";
    }
    if (!main && !masks && !nr_pages && !chunks) {
        hybrid_extents_store(map, index, 1, STATE_ABSENT);
        return NULL;
    }
    parts = hybrid_parts_new(nr_pages);
    parts->main = main;
    parts->nr_pages = nr_pages;
    if (masks & HAS_VALID) {
        get_mask(r, parts->valid);
    }
    if (masks & HAS_ZERO) {
        get_mask(r, parts->zero);
    }
    if (!get_pages(r, parts) || !get_chunks(r, parts, chunks) || r->overrun) {
        hybrid_parts_free(parts);
        return "the parts of an extent contradict each other";
    }
    hybrid_extents_store_parts(map, index, parts);
    return NULL;
}

static const char *decode(void *table, unsigned type, HybridReader *r)
{
    HybridJournal *journal = &((HybridExtents *)table)->journal;
    uint64_t index = hybrid_get(r, 4);

    if (type == HYBRID_RECORD_JOURNAL && journal->is_allowed) {
        return hybrid_journal_decode(journal, index, r);
    }
    switch (type) {
    case HYBRID_RECORD_EXTENT_FILL:
        return decode_fill(table, index, r);
    case HYBRID_RECORD_EXTENT_FULL:
        return decode_full(table, index, r);
    case HYBRID_RECORD_EXTENT_PARTS:
        return decode_parts(table, index, r);
    default:
        return "the log has a record of an unknown type";
    }
}

const HybridTableOps hybrid_extents_ops = {
    .decode = decode,
    .encode_changes = encode_changes,
    .encode_note = encode_note,
    .encode_next = encode_next,
    .encoded_size = encoded_size,
};
