/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of a fast tier
 *
 * Every block of the tier's file is a slot, and one array describes them all.
 * A hash table chained through that array finds the slots of a guest block:
 * at most one current one, and a few previous versions.  Slot 0 is the
 * superblock, so 0 means "none".
 */

#ifndef HYBRID_SLOTS_H
#define HYBRID_SLOTS_H

#include "hybrid/log.h"

#define HYBRID_MAX_VERSIONS     2   /* previous ones, of one block */
#define HYBRID_BARRIERS         1024

typedef enum HybridSlotState {
    HYBRID_SLOT_FREE,
    HYBRID_SLOT_OLD,        /* a previous version; never read for the guest */
    HYBRID_SLOT_BASE,       /* a copy from the base: not this layer's data */
    HYBRID_SLOT_CLEAN,      /* a copy of this layer's data, held elsewhere */
    HYBRID_SLOT_DIRTY,      /* newer than home */
    HYBRID_SLOT_STATES,
} HybridSlotState;

typedef struct HybridSlot {
    uint64_t block:40;
    uint64_t state:3;

    /* In memory only; any change of state clears these two. */
    uint64_t cleaning:1;    /* being written back */
    uint64_t damaged:1;     /* dirty, and failed its checksum */

    uint64_t listed:1;      /* in memory only: among the changed ones */

    /* In memory only; see hybrid_slot_is_owed(). */
    uint64_t parity:1;      /* of the epoch in which it became dirty */
    uint64_t kept:1;        /* it was owed when it ceased to be dirty */

    uint64_t heat:16;       /* the policy's own */
    uint32_t checksum;
    uint32_t next;
} HybridSlot;

typedef struct HybridSlots {
    HybridLog *log;
    HybridSlot *slot;
    uint32_t nr_slots;
    uint32_t reach;         /* the slots that tables are made for */
    uint32_t end;           /* no slot from here on is in use */
    uint64_t count[HYBRID_SLOT_STATES];
    uint64_t uses;          /* slots filled in, also by replay */

    uint8_t *replayed;      /* a bit for each page of @slot that replay wrote */

    uint32_t *buckets;
    uint64_t hash_seed;
    HybridRangeMap held;    /* by extent: slots in use, and dirty ones */
    GArray *changed;        /* uint32_t: slots for the open commit */

    /* By hash of the extent: the commit that takes back its last clean copy */
    uint64_t barrier[HYBRID_BARRIERS];

    /* The commit that last turned a dirty slot into a clean one */
    uint64_t cleaned_ticket;

    /* What was dirty when the last epoch ended is owed to it. */
    bool parity;
    bool debt_lost;         /* an owed slot has been removed */
    uint64_t owed;
    HybridRangeMap dirtied; /* 1 for groups of slots that may have dirty ones */
    HybridRangeMap owing;   /* the same, as it was then */
    uint32_t last_dirtied;  /* a group, plus 1 */
} HybridSlots;

extern const HybridTableOps hybrid_slots_ops;

/* False if there is not enough memory. */
bool hybrid_slots_init(HybridSlots *map, HybridLog *log, uint64_t capacity);
void hybrid_slots_destroy(HybridSlots *map);

/* Lowers @end past the slots that the log names, but as free. */
void hybrid_slots_end_replay(HybridSlots *map);

/* After replay: builds the index, and claims the slots' space. */
const char *hybrid_slots_index(HybridSlots *map);

static inline bool hybrid_slot_is_current(const HybridSlot *slot)
{
    return slot->state > HYBRID_SLOT_OLD;
}

static inline bool hybrid_slot_is_owed(const HybridSlots *map,
                                       const HybridSlot *slot)
{
    return slot->kept ||
           (slot->state == HYBRID_SLOT_DIRTY && slot->parity != map->parity);
}

/* Makes every dirty slot owed, in constant time.  None is so far. */
void hybrid_slots_end_epoch(HybridSlots *map);

/* The first from @slot on that is owed, or 0.  None before @slot is. */
uint32_t hybrid_slots_next_owed(const HybridSlots *map, uint32_t slot);

/* If it is still dirty, it is so in the open epoch. */
void hybrid_slots_pay(HybridSlots *map, uint32_t slot);

/* The slot that holds what the guest reads at @block. */
uint32_t hybrid_slots_find(const HybridSlots *map, uint64_t block);

/* The slots of @block in any state, newest first; start with @after = 0. */
uint32_t hybrid_slots_next_version(const HybridSlots *map, uint64_t block,
                                   uint32_t after);

/* The first extent from @index on that has slots, or dirty ones; or @end. */
uint64_t hybrid_slots_next_extent(const HybridSlots *map, uint64_t index,
                                  uint64_t end, bool dirty);
unsigned hybrid_slots_dirty_in_extent(const HybridSlots *map, uint64_t index);

/* Shortens @span to blocks that are all dirty or all not, and says which. */
bool hybrid_slots_dirty_run(const HybridSlots *map, HybridSpan *span);

/* Makes a newly allocated slot current; the one before becomes a version. */
void hybrid_slots_insert(HybridSlots *map, uint32_t slot, uint64_t block,
                         uint32_t checksum, HybridSlotState state);

/* Any state but free; making a version current displaces the current one. */
void hybrid_slots_set_state(HybridSlots *map, uint32_t slot,
                            HybridSlotState state);

/* The slot can be allocated again once the open commit is durable. */
void hybrid_slots_remove(HybridSlots *map, uint32_t slot, bool punch);

/* Gives the entry of a current slot to a newly allocated one. */
void hybrid_slots_move(HybridSlots *map, uint32_t from, uint32_t to);

/* Lowers @end to the last slot in use, and gives memory back. */
void hybrid_slots_trim(HybridSlots *map);

/* For a tier that uses about @slots of its slots, and may yet use any. */
void hybrid_slots_set_reach(HybridSlots *map, uint32_t slots);

/* A savepoint of so many slots, with room for the policy's section. */
static inline uint64_t hybrid_slots_encoded_size(uint64_t slots)
{
    return slots * (HYBRID_SLOT_ENTRY_SIZE + 1);
}

/* @capacity reaches to @end at least.  False if there is not enough memory. */
bool hybrid_slots_resize(HybridSlots *map, uint64_t capacity);

typedef void HybridSlotFunc(HybridSlots *map, uint32_t slot, void *opaque);

/* Visits the slots of @span in any state; @func may remove the one it gets. */
void hybrid_slots_foreach(HybridSlots *map, HybridSpan span,
                          HybridSlotFunc *func, void *opaque);

/*
 * The ticket after which the map on disk no longer calls any block of @span
 * clean that the map in memory does not.
 */
uint64_t hybrid_slots_barrier(const HybridSlots *map, HybridSpan span);

#endif
