/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of home and of the archive
 *
 * Most extents are absent, all zeroes, or all data in one master block, and
 * take four bytes.  Any other is in parts: each of its blocks is absent, zero,
 * compressed, or valid.  A valid block lies in the small page that covers it,
 * or else at its own offset in the extent's main page, a master block.
 *
 *     extent      |..vv....zzzz....vvvvvvvv..cccc..|
 *     small page    [vv]
 *     main page   |................vvvvvvvv........|
 *
 * A block keeps its place until it is discarded, and is overwritten there.
 * The journal lies above all of this, and lookups here do not see it.
 */

#ifndef HYBRID_EXTENTS_H
#define HYBRID_EXTENTS_H

#include "hybrid/journal.h"

#define HYBRID_MAX_SMALL_PAGES  16
#define HYBRID_EXTENT_WORDS     (HYBRID_EXTENT_BLOCKS / 64)

typedef enum HybridRunKind {
    HYBRID_RUN_ABSENT,
    HYBRID_RUN_ZERO,
    HYBRID_RUN_DATA,
    HYBRID_RUN_COMPRESSED,
} HybridRunKind;

typedef struct HybridChunk {
    uint64_t offset;
    uint32_t checksum;      /* of the compressed bytes */
    uint16_t bytes;
    uint16_t blocks;        /* mask of those still read from here; 0: unused */
} HybridChunk;

/* Blocks of one kind: adjacent in the file, or from one chunk. */
typedef struct HybridRun {
    HybridRunKind kind;
    uint64_t count;
    uint64_t host_block;
    HybridChunk chunk;
} HybridRun;

typedef struct HybridSmallPage {
    uint64_t host_block:40;
    uint64_t first:8;
    uint64_t last:8;
    uint64_t order:8;
} HybridSmallPage;

/* @valid, @zero and the chunks' masks have no block in common. */
typedef struct HybridParts {
    uint64_t valid[HYBRID_EXTENT_WORDS];
    uint64_t zero[HYBRID_EXTENT_WORDS];
    HybridChunk *chunks;    /* NULL, or one for each chunk of the extent */
    uint32_t main;
    uint16_t writers;       /* placed and not settled; they keep pages alive */
    bool release_later;
    uint8_t nr_pages;
    HybridSmallPage pages[];    /* ascending, without overlap */
} HybridParts;

typedef struct HybridExtents {
    HybridLog *log;
    HybridRangeMap states;
    HybridRangeMap changed;
    GPtrArray *parts;
    GArray *unused_parts;   /* indexes */
    uint64_t parts_size;    /* in a savepoint */
    HybridSpan stream;      /* the latest run of adjacent placements */
    bool main_pages_only;   /* there is room for one for every extent */
    HybridJournal journal;
} HybridExtents;

extern const HybridTableOps hybrid_extents_ops;

void hybrid_extents_init(HybridExtents *map, HybridLog *log);
void hybrid_extents_destroy(HybridExtents *map);

/*
 * After replay: claims the space of the first extent from *@index on that has
 * any problem, or of all.  No data may lie beyond @file_size.
 */
const char *hybrid_extents_claim(HybridExtents *map, uint64_t *index,
                                 uint64_t file_size);

/* Forgets an extent whose claim failed. */
void hybrid_extents_abandon(HybridExtents *map, uint64_t index);

HybridRun hybrid_extents_lookup(const HybridExtents *map, uint64_t block,
                                uint64_t count);

/* NULL unless the extent is in parts.  Any change to the map may move it. */
const HybridParts *hybrid_extents_parts(const HybridExtents *map,
                                        uint64_t index);

/* The first from @index on that is not all absent or zero, or the maximum. */
uint64_t hybrid_extents_next_with_space(const HybridExtents *map,
                                        uint64_t index);

/*
 * Finds room for the start of @span, none of whose blocks is valid, and
 * shortens it to what fits there.  Returns the host block, or 0.  @expected
 * more blocks are known to follow in the same extent.  Settle it afterwards.
 */
uint64_t hybrid_extents_place(HybridExtents *map, HybridSpan *span,
                              unsigned expected);

/* The same among compressed chunks, where a main page would stay half empty. */
uint64_t hybrid_extents_place_tight(HybridExtents *map, HybridSpan *span);
void hybrid_extents_settle(HybridExtents *map, HybridSpan span, bool written);

/* Makes the master block at @offset the main page, unless there is one. */
bool hybrid_extents_give_main(HybridExtents *map, uint64_t index,
                              uint64_t offset);

/* Takes @master over from the journal; no write to the extent is in flight. */
void hybrid_extents_adopt(HybridExtents *map, uint64_t index, uint32_t master);

/* Makes blocks absent or zero; with @release, pages left empty are retired. */
void hybrid_extents_clear(HybridExtents *map, HybridSpan span,
                          HybridRunKind kind, bool release);

/* @block starts a chunk, and no block of an older one there stays in use. */
void hybrid_extents_set_chunk(HybridExtents *map, uint64_t block,
                              const HybridChunk *chunk);

#endif
