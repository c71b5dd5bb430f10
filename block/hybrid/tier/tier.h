/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One tier: reading it, putting blocks on it, evicting them, and its failure
 *
 * A tier knows no other tier, and nothing of what its blocks mean.  The archive
 * is a tier too, but has no slots.  Functions that can yield are called without
 * the stores' mutex, and the others with it, unless a comment says otherwise.
 */

#ifndef BLOCK_HYBRID_TIER_TIER_H
#define BLOCK_HYBRID_TIER_TIER_H

#include "hybrid/policy.h"
#include "block/hybrid/store/store.h"

/* What a tier lends */
typedef struct HybridTier {
    unsigned level;
    HybridStore store;
    const HybridTierState *state;
    struct TierState *own;
} HybridTier;

/* Its map counts for reads, even if it has failed. */
static inline bool hybrid_tier_in_use(const HybridTier *tier)
{
    return *tier->state != HYBRID_TIER_STATE_MISSING;
}

static inline bool hybrid_tier_is_active(const HybridTier *tier)
{
    return tier && *tier->state == HYBRID_TIER_STATE_ACTIVE;
}

static inline bool hybrid_tier_has_failed(const HybridTier *tier)
{
    return tier && *tier->state == HYBRID_TIER_STATE_FAILED;
}

/* Its superblock can be written. */
static inline bool hybrid_tier_is_working(const HybridTier *tier)
{
    return hybrid_tier_in_use(tier) && !hybrid_tier_has_failed(tier);
}

static inline HybridLink *hybrid_tier_link(const HybridTier *tier)
{
    return &tier->store.home->super.tiers[tier->level];
}

static inline uint64_t hybrid_tier_dirty(const HybridTier *tier)
{
    return tier ? tier->store.slots.count[HYBRID_SLOT_DIRTY] : 0;
}

/* Those in use, of the first @levels of @s->tiers. */
#define HYBRID_FOREACH_OF(tier, s, levels)                                  \
    for (HybridTier *tier = (s)->tiers; tier < (s)->tiers + (levels); tier++) \
        if (hybrid_tier_in_use(tier))

#define HYBRID_FOREACH_TIER(tier, s) HYBRID_FOREACH_OF(tier, s, HYBRID_LEVELS)
#define HYBRID_FOREACH_FAST(tier, s) \
    HYBRID_FOREACH_OF(tier, s, HYBRID_FAST_LEVELS)

/* The one call upwards: no request may go to a tier once it has failed. */
typedef void HybridFailureFunc(void *opaque, HybridTier *tier);

/* These three do not need the mutex.  The second is for a file just closed. */
void hybrid_tier_init(HybridTier *tier, unsigned level, BdrvChild **child,
                      HybridStore *home, HybridPolicy *policy,
                      HybridFailureFunc *on_failure, void *opaque);
void hybrid_tier_reset(HybridTier *tier);
void hybrid_tier_destroy(HybridTier *tier);

/* After its store is loaded, and in place of unloading that. */
void hybrid_tier_activate(HybridTier *tier);
void hybrid_tier_unload(HybridTier *tier);

/* While it is being emptied, it takes no data.  A failed one stays failed. */
void hybrid_tier_set_removing(HybridTier *tier, bool removing);

typedef enum HybridTierCount {
    HYBRID_COUNT_HIT_BYTES,
    HYBRID_COUNT_SPARED_BLOCKS,
    HYBRID_COUNT_PROMOTED_BLOCKS,
    HYBRID_COUNT_WRITTEN_BACK_BLOCKS,
    HYBRID_COUNT_EVICTED_BLOCKS,
    HYBRID_COUNT_HEALED_BLOCKS,
    HYBRID_COUNT_DAMAGED_BLOCKS,
    HYBRID_COUNTS,
} HybridTierCount;

void hybrid_tier_count(HybridTier *tier, HybridTierCount what, uint64_t more);

/* Why it is missing or has failed, or NULL. */
const char *hybrid_tier_reason(const HybridTier *tier);
void hybrid_tier_set_reason(HybridTier *tier, const char *reason);
HybridTierStatus *hybrid_tier_describe(HybridTier *tier);

/* Warns, once, if it would hold encrypted data of @image in the clear. */
void GRAPH_RDLOCK hybrid_tier_check_exposure(HybridTier *tier,
                                             BlockDriverState *image);

/* Takes it out of use, and drops its copies.  Called without the mutex. */
void hybrid_tier_fail(HybridTier *tier, int error, const char *action);

/* Commits, and takes the tier out of use if that fails through its fault. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_commit(HybridTier *tier, uint64_t ticket);
int coroutine_fn GRAPH_RDLOCK hybrid_tier_co_commit_changes(HybridTier *tier);

/*
 * Reads slots from @slot on, and verifies them; @io has the guest's offset.
 * -EAGAIN means that the map has changed, and the blocks are elsewhere now.
 * Unless the map @is_current, a failed checksum proves no damage.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_read(HybridTier *tier, uint32_t slot, const uint32_t *checksums,
                    HybridIo io, bool is_current);

/*
 * Reads @slots as they are, and leaves a result for each in @errors: a bad
 * sector must not keep its neighbours on a tier that is failing.  *@failures
 * starts at 0; once it is high, the tier is given a rest.
 */
void coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_read_each(HybridTier *tier, HybridSpan slots, uint8_t *data,
                         int *errors, unsigned *failures);

/* A slot has failed its checksum: -EAGAIN if the block is elsewhere too. */
int hybrid_tier_bad_slot(HybridTier *tier, uint32_t index, uint64_t block,
                         uint32_t checksum, bool is_current);

/* At most an extent's length, on its way to a tier from a private buffer. */
typedef struct HybridPut {
    HybridTier *tier;
    HybridSpan span;
    const uint8_t *data;

    /* For copies: what each block is to be, or free.  NULL: all are dirty. */
    const uint8_t *states;

    /* Set by the tier */
    unsigned nr_writes;
    bool leaves_little_room;
    uint8_t action[HYBRID_EXTENT_BLOCKS];
    uint32_t slot[HYBRID_EXTENT_BLOCKS];
    uint32_t checksum[HYBRID_EXTENT_BLOCKS];
} HybridPut;

/* Finds slots.  After -ENOSPC, make room for @nr_writes and place it. */
int coroutine_fn GRAPH_RDLOCK hybrid_tier_co_plan(HybridPut *put);
bool hybrid_tier_place(HybridPut *put);
int coroutine_fn GRAPH_RDLOCK hybrid_tier_co_write(HybridPut *put);

/* Changes the map, all at once, or leaves no trace.  Says which. */
bool hybrid_tier_install(HybridPut *put, bool wanted);

/* The blocks of data that it can hold. */
static inline uint64_t hybrid_tier_capacity(const HybridTier *tier)
{
    return hybrid_policy_capacity(&tier->store.slots);
}

/* The bytes that it may take at present. */
static inline uint64_t hybrid_tier_size(const HybridTier *tier)
{
    const HybridSpace *space = &tier->store.space;

    return space->is_stocked && space->quota < space->limit ?
           hybrid_master_offset(space, space->quota) :
           tier->store.super.self.capacity;
}

static inline bool hybrid_tier_floats(const HybridTier *tier)
{
    return tier->store.super.self.floats;
}

bool hybrid_tier_is_short_of_room(const HybridTier *tier);

/* It has shrunk, and evicting may help. */
bool hybrid_tier_is_overfull(const HybridTier *tier);

/* Something has happened that may make slots evictable again. */
void hybrid_tier_reconsider(HybridTier *tier);

/* Evicts and commits, to have @wanted free slots and the usual slack. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_make_room(HybridTier *tier, uint64_t wanted);

/* A victim that the policy would have copied to a slower tier first. */
typedef struct HybridDemotion {
    uint64_t block;
    uint32_t slot;
    unsigned level;
} HybridDemotion;

/*
 * The same in steps, without the mutex.  The first returns whether to go on,
 * and leaves @demotions, if given, to the caller.  The second commits @now, or
 * if need be.
 */
bool hybrid_tier_evict_some(HybridTier *tier, uint64_t wanted,
                            GArray *demotions);
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_free_evicted(HybridTier *tier, bool now);

void hybrid_tier_evict(HybridTier *tier, uint32_t slot);

/* Turns current slots of @span into previous versions, up to @state. */
void hybrid_tier_supersede(HybridTier *tier, HybridSpan span,
                           HybridSlotState state);

/* Removes every slot whose state is in the mask @states. */
void hybrid_tier_drop(HybridTier *tier, unsigned states);

/*
 * Keeps others from shrinking the stopped tier at @path, until the descriptor
 * is closed; returns -1 if it cannot.  Waits briefly for one who is at it.
 */
int hybrid_tier_hold(const char *path);

#endif
