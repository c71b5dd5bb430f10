/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The upkeep of the stores: changing the tiers, compaction and the archive
 *
 * All of it runs as steps of the mover's slow lane.  A step that moves data at
 * home or in the archive holds the write-back lock, which is taken before any
 * range lock.  Then only the guest can change those two stores, and a watch
 * tells when it does.
 *
 * As in mover.h, functions that cannot yield are called with the image's lock
 * unless a comment says otherwise, and that lock guards the structs.
 */

#ifndef BLOCK_HYBRID_MOVER_UPKEEP_H
#define BLOCK_HYBRID_MOVER_UPKEEP_H

#include "block/hybrid/mover/mover.h"
#include "hybrid/layout.h"

/* Arrays by store have the tiers at their levels, and then home. */
#define HYBRID_HOME     HYBRID_LEVELS
#define HYBRID_STORES   (HYBRID_LEVELS + 1)

/* What has been asked of a tier and is not done yet. */
typedef struct HybridChange {
    enum {
        HYBRID_CHANGE_NONE,
        HYBRID_CHANGE_REMOVE,
        HYBRID_CHANGE_SHRINK,
        HYBRID_CHANGE_AFRESH,   /* empty it, and format it at another size */
    } kind;
    bool delete_file;
    uint64_t size;
    uint64_t log_from;      /* not 0: the log must not start before this */
    bool needs_write_back;  /* dirty blocks are in the way, and cannot move */
} HybridChange;

/* In the order in which one kind of pass takes over from another. */
typedef enum HybridPassKind {
    HYBRID_PASS_NONE,
    HYBRID_PASS_IDLE,
    HYBRID_PASS_SHRINK,     /* the store has data above its ceiling */
    HYBRID_PASS_ASKED,
    HYBRID_PASS_URGENT,     /* the store cannot grow, and is nearly full */
} HybridPassKind;

/* A compaction of one store, in rounds over its map. */
typedef struct HybridPass {
    HybridPassKind kind;
    bool asked;             /* by hybrid-compact, and not done yet */
    unsigned round;
    bool in_round;
    uint64_t cursor;
    uint32_t main_below;
    uint64_t moved;         /* extents or slots, in this round */
    uint64_t uncommitted;
    uint64_t last_savepoint;
    int64_t started_ms;

    /* Since the last pass */
    uint64_t log_seen;
    bool squeezed;          /* it was an urgent one */
    bool failed;
    int64_t not_before_ms;
} HybridPass;

typedef struct HybridBackoff {
    int64_t not_before_ms;
    int64_t delay_ms;
    char *error;
} HybridBackoff;

typedef struct HybridArchiving {
    HybridRangeMap last_use;
    bool unsaved;
    uint32_t next_save;     /* a stamp, as are the other times */

    /* Extents that are to come home */
    HybridRangeMap wanted;
    uint64_t nr_wanted;
    uint64_t recall_cursor;

    /* A scan of home for extents that have expired */
    bool scanning;
    uint64_t cursor;
    uint64_t next_scan;
    uint64_t age;           /* the option, when the scan began */
    uint64_t uncommitted;

    /* Apart, so that a full archive can still be emptied */
    HybridBackoff writing;
    HybridBackoff recalling;
} HybridArchiving;

struct HybridUpkeep {
    QEMUTimer *switch_timer;
    HybridBackoff switching;
    HybridChange changes[HYBRID_LEVELS];
    HybridPass passes[HYBRID_STORES];
    HybridArchiving archive;
    unsigned store;         /* that the chosen step is for */
    bool had_turn;
};

static inline HybridTier *hybrid_archive(BDRVHybridState *s)
{
    return &s->tiers[HYBRID_LEVEL_ARCHIVE];
}

static inline HybridChange *hybrid_change(HybridTier *tier)
{
    return &tier->s->upkeep->changes[tier->level];
}

static inline HybridStore *hybrid_store_at(BDRVHybridState *s, unsigned index)
{
    return index == HYBRID_HOME ? &s->home : &s->tiers[index].store;
}

static inline HybridSpan hybrid_extent_span(uint64_t index)
{
    return (HybridSpan) { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
}

static inline uint64_t hybrid_disk_extents(const BDRVHybridState *s)
{
    return DIV_ROUND_UP(hybrid_disk_size(s), HYBRID_EXTENT_SIZE);
}

/* upkeep.c */

/* Whether the time has come; if not, the mover is woken when it has. */
bool hybrid_upkeep_after(BDRVHybridState *s, int64_t not_before_ms);

/* Takes over @error, which is reported if it is the first; NULL is success. */
void hybrid_backoff_note(BDRVHybridState *s, HybridBackoff *backoff,
                         char *error);

/* Why the upkeep is stuck, or NULL. */
const char *hybrid_upkeep_error(BDRVHybridState *s);

/* reshape.c: these run in the main loop, without the image's lock */

/* NULL unless the image is being written, and has that tier. */
HybridTier *hybrid_find_tier(BDRVHybridState *s, unsigned level, Error **errp);

/* Whether hybrid_control_tier_add() would accept the file; leaves no trace. */
bool GRAPH_UNLOCKED hybrid_tier_try_file(HybridTier *tier,
                                         const HybridNewTier *options,
                                         bool force, Error **errp);

/* Closes a tier's file; the node is drained. */
void GRAPH_UNLOCKED hybrid_tier_detach(HybridTier *tier);

/* The file to delete with a tier, which has proved to be that tier; or NULL. */
char *hybrid_tier_own_file(HybridTier *tier);

/* switch.c */

/* Replaces what was asked of a tier before. */
void hybrid_change_begin(HybridTier *tier, HybridChange change);

/* Notes whether the writer is to leave, and whether it is time to switch. */
void hybrid_switch_poll(BDRVHybridState *s);
bool hybrid_switch_is_awaited(BDRVHybridState *s);
void hybrid_switch_init(BDRVHybridState *s);

/* Completes the changes that are ready.  Main loop, without the lock. */
void GRAPH_UNLOCKED hybrid_switch_now(BDRVHybridState *s);

/* tier-size.c */

/* The ceiling for data under which a store's file fits into @size. */
uint32_t hybrid_ceiling_for(const HybridStore *store, uint64_t size);
bool hybrid_has_data_above_ceiling(const HybridStore *store);
bool hybrid_shrink_is_ready(HybridTier *tier);
HybridStep *hybrid_shrink_step(HybridTier *tier);

/* The node is drained, and all that the tier holds lies below @size. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_set_size(HybridTier *tier, uint64_t size, Error **errp);

/* compact.c */

void hybrid_compact_set_headroom(BDRVHybridState *s, HybridStore *store);

/* A step of a pass of at least the kind @least, if one is due. */
HybridStep *hybrid_compact_step(BDRVHybridState *s, HybridPassKind least);
uint64_t hybrid_compact_pending(BDRVHybridState *s);

/* relocate.c */

/* These two return the bytes that they have moved, or an error. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_relocate_extent(BDRVHybridState *s, HybridStore *store,
                          uint64_t index, HybridLayoutRules rules);

/* Empties the master block @master of a fast tier, as far as there is room. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_relocate_slots(HybridTier *tier, uint32_t master);

/*
 * Takes the range lock that @watch stood in for, unless it is spoiled.  Called
 * with the image's lock; @watch is held on return either way.
 */
bool coroutine_fn hybrid_co_upgrade_watch(BDRVHybridState *s,
                                          HybridLock *watch);

/* Commits a store by its index, and frees what is retired. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_reclaim(BDRVHybridState *s,
                                                unsigned index);

/* archive.c */

/* It works, and is not backing off. */
bool hybrid_archive_is_writable(BDRVHybridState *s);

/* Notes the result of writing to it.  Without the image's lock. */
void hybrid_archive_note_result(BDRVHybridState *s, int64_t result);

/* Forgets the blocks of @span that home has; nobody may be reading them. */
void hybrid_archive_drop_shadowed(BDRVHybridState *s, HybridSpan span);
void hybrid_archive_want(BDRVHybridState *s, uint64_t index, bool wanted);

/* Makes home say, durably, that it needs the archive. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_archive(BDRVHybridState *s);

/* Commits, and disarms once the archive is empty. */
HybridStep *hybrid_archive_settle_step(BDRVHybridState *s);
void hybrid_archive_unload(BDRVHybridState *s);

/* archive-move.c */

HybridStep *hybrid_recall_step(BDRVHybridState *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_recall_all(BDRVHybridState *s);
HybridStep *hybrid_expire_step(BDRVHybridState *s);
uint64_t hybrid_archive_pending(BDRVHybridState *s);

#endif
