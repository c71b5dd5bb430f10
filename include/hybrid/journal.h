/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Home's journal: runs of blocks that lie above its extents
 *
 *     open epoch        |......dd........zzzz....|
 *     closing epoch     |....dddd..........d.....|
 *     up to the point   |dd..........dddd........|
 *     extent            |vvvvvvvvvvvv....vvvvvvvv|
 *
 * Each run bears its epoch, so ending one changes no record.  Runs that have
 * come to share a layer are merged when their extent next changes.  Their data
 * is in master blocks of the journal's own, each filled once and freed whole.
 */

#ifndef HYBRID_JOURNAL_H
#define HYBRID_JOURNAL_H

#include "hybrid/log.h"

#define HYBRID_JOURNAL_LANES 8

typedef enum HybridLayer {
    HYBRID_LAYER_POINT,
    HYBRID_LAYER_CLOSING,
    HYBRID_LAYER_OPEN,
    HYBRID_LAYERS,
} HybridLayer;

#define HYBRID_ALL_LAYERS ((1u << HYBRID_LAYERS) - 1)

/* What the journal says of a block: one of these, or else its host block. */
enum {
    HYBRID_PLACE_NONE,
    HYBRID_PLACE_ABSENT,
    HYBRID_PLACE_ZERO,
    HYBRID_PLACE_RELEASED,  /* zero, and the host may have the room back */
};

static inline bool hybrid_place_is_data(uint64_t place)
{
    return place >= HYBRID_EXTENT_BLOCKS;
}

/* One extent, block by block */
typedef struct HybridLayers {
    uint64_t place[HYBRID_LAYERS][HYBRID_EXTENT_BLOCKS];
} HybridLayers;

/* A master block that a stream fills with one extent, to become its own. */
typedef struct HybridJournalLane {
    uint64_t extent;
    uint32_t master;        /* 0 once it takes no more */
    unsigned blocks;
    uint64_t used[HYBRID_EXTENT_BLOCKS / 64];
} HybridJournalLane;

typedef struct HybridJournal {
    HybridLog *log;
    bool is_allowed;        /* in this store's log */
    uint64_t point;
    uint64_t closing;       /* or 0 */
    uint64_t open;

    /* By extent */
    HybridRangeMap entries; /* 1 + an index into @table */
    HybridRangeMap changed;
    HybridRangeMap ripe;    /* 1 if folding it may need no copy */

    GPtrArray *table;
    GArray *unused;         /* indexes */
    uint64_t encoded_size;
    uint64_t edits;

    HybridRangeMap holds;   /* by master block: its runs' blocks, and writers */
    uint32_t masters;
    uint32_t limit;         /* of those */
    bool is_reserved;       /* the extents leave it that many */
    uint64_t cursor;        /* the host block that is appended next, or 0 */
    HybridJournalLane lanes[HYBRID_JOURNAL_LANES];
    unsigned next_lane;
} HybridJournal;

void hybrid_journal_init(HybridJournal *j, HybridLog *log);
void hybrid_journal_destroy(HybridJournal *j);

static inline bool hybrid_journal_is_empty(const HybridJournal *j)
{
    return hybrid_rangemap_is_empty(&j->entries);
}

/*
 * After replay: takes up the point, and claims the space of the runs.  With
 * @lost, extents that have a problem are dropped and noted there.
 */
const char *hybrid_journal_claim(HybridJournal *j, uint64_t file_size,
                                 HybridRangeMap *lost);

/* In the layers from @lowest up.  Shortens @span to what lies in line. */
uint64_t hybrid_journal_find(const HybridJournal *j, HybridSpan *span,
                             HybridLayer lowest);
void hybrid_journal_expand(const HybridJournal *j, uint64_t index,
                           HybridLayers *layers);

/* Data lies within one extent, and its place is held. */
void hybrid_journal_put(HybridJournal *j, HybridLayer layer, HybridSpan span,
                        uint64_t place);

/* Returns whether the layers in that mask had any of it. */
bool hybrid_journal_erase(HybridJournal *j, unsigned layers, HybridSpan span);

/* The master block that holds all of the point's layer, or 0. */
uint32_t hybrid_layers_master(const HybridLayers *layers);

/* Erases that layer, and leaves its master block to the caller. */
void hybrid_journal_hand_over(HybridJournal *j, uint64_t index,
                              uint32_t master);

/* The point, as the open commit has it.  A time of 0 means no instant. */
typedef struct HybridPoint {
    uint64_t epoch;
    uint64_t time_ms;
} HybridPoint;

HybridPoint hybrid_point_get(const HybridLog *log);
void hybrid_point_set(HybridLog *log, HybridPoint point);

/* Room */

void hybrid_journal_set_limit(HybridJournal *j, uint32_t limit, bool reserved);
uint64_t hybrid_journal_free_blocks(const HybridJournal *j);

/*
 * Both shorten what is asked to what lies in one master block, and return its
 * host block, or 0.  That is held until it is let go.
 */
uint64_t hybrid_journal_append(HybridJournal *j, uint64_t *count);
uint64_t hybrid_journal_place(HybridJournal *j, HybridSpan *span);
void hybrid_journal_let_go(HybridJournal *j, HybridSpan host);

/* The master blocks that are being filled take no more, and so can be freed. */
void hybrid_journal_close_masters(HybridJournal *j);

#endif
