/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index of a shelf: one user's part of the host's shared copy
 *
 *     digest of a chunk ──► key ──► table ──► slot ──► a block of the data file
 *                            └──► seed of that block's checksum
 *
 * Many processes map the index at once, and nothing orders its way to the disk.
 *
 * 1. A block counts only if it has its slot's checksum under the seed of the
 *    digest that was asked for.  So no state of the index serves wrong data.
 * 2. Any byte may change at any time.  Each value is read once, and bounded by
 *    the geometry, of which every process has its own copy.
 * 3. Finding, touching and rejecting take no lock.  All other changes are made
 *    by one writer at a time.
 */

#ifndef HYBRID_SHELF_H
#define HYBRID_SHELF_H

#include "hybrid/pieces.h"

#define HYBRID_SHELF_MAX_SLOTS  (1u << 30)
#define HYBRID_SHELF_BASES      256
#define HYBRID_SHELF_NO_SLOT    UINT32_MAX
#define HYBRID_WHOLE_CHUNK      UINT16_MAX

/* What a block takes of the data file and, at most, of the index */
#define HYBRID_SHELF_SLOT_COST  (HYBRID_BLOCK_SIZE + 24)

#define hybrid_peek(p)          __atomic_load_n(p, __ATOMIC_RELAXED)
#define hybrid_poke(p, value)   __atomic_store_n(p, value, __ATOMIC_RELAXED)
#define hybrid_bump(p, value)   __atomic_fetch_add(p, value, __ATOMIC_RELAXED)

/* A block is booked to the base that brought it.  Entry 0 is nobody's. */
typedef struct HybridShelfBase {
    HybridBaseName name;
    uint32_t blocks;
    uint32_t boot_blocks;
    uint64_t hit_bytes;
    uint64_t missed_bytes;
} HybridShelfBase;

typedef struct HybridShelfGeometry {
    uint64_t magic;
    uint64_t salt;
    uint32_t nr_slots;
    uint32_t nr_segments;   /* of candidates; a power of two */
    uint64_t hash;
} HybridShelfGeometry;

typedef struct HybridShelfHeader {
    HybridShelfGeometry geometry;
    uint32_t superseded;    /* another index has taken its name */
    uint32_t end;           /* the slots from here on are not in the file */
    uint32_t room;          /* how far @end may go */
    uint32_t hand;
    uint32_t tidied;        /* a time */
    uint32_t hole_hand;     /* where the search for free slots goes on */
    uint64_t misses;
    HybridShelfBase bases[HYBRID_SHELF_BASES];
} HybridShelfHeader;

typedef struct HybridShelfSlot {
    uint64_t word;          /* key << 8 | base; 0 if it is free */
    uint32_t checksum;
    uint32_t stamp;         /* time of last use << 1 | whether a boot's */
} HybridShelfSlot;

typedef struct HybridShelfIndex {
    HybridShelfGeometry geometry;
    HybridShelfHeader *header;
    HybridShelfSlot *slots;
    uint8_t *heat;
    uint32_t *table;
    uint32_t nr_buckets;
    uint32_t slot_mask;     /* of an entry of the table; the rest is a tag */
    void *candidates;
} HybridShelfIndex;

/* Of a chunk; its blocks add their numbers to both. */
typedef struct HybridShelfKey {
    uint64_t key;
    uint64_t seed;
} HybridShelfKey;

/* Where some blocks of a chunk are */
typedef struct HybridShelfPlaces {
    HybridShelfKey key;
    uint16_t present;
    uint32_t slot[HYBRID_CHUNK_BLOCKS];
    uint32_t checksum[HYBRID_CHUNK_BLOCKS];
} HybridShelfPlaces;

/* A block on its way into a slot */
typedef struct HybridShelfEntry {
    HybridShelfSlot slot;
    uint8_t heat;
} HybridShelfEntry;

#define HYBRID_FOREACH_BLOCK(n, mask)                                       \
    for (unsigned n##_left = (mask), n;                                     \
         n##_left && (n = __builtin_ctz(n##_left), true);                   \
         n##_left &= n##_left - 1)

/* Times are in seconds since the start of 2020. */
static inline uint32_t hybrid_shelf_time(int64_t unix_time)
{
    return CLAMP(unix_time - 1577836800, 1, INT32_MAX);
}

/* shelf-index.c */

#define HYBRID_SHELF_SEGMENT    1024    /* buckets of candidates */

/* With candidates for a shelf that might grow to @reach slots. */
HybridShelfGeometry hybrid_shelf_geometry(uint64_t salt, uint64_t slots,
                                          uint64_t reach);
uint64_t hybrid_shelf_index_size(const HybridShelfGeometry *geometry);

/* @memory is zeroed.  The new index takes over what fits of @old, if given. */
void hybrid_shelf_format(HybridShelfIndex *index, void *memory,
                         const HybridShelfGeometry *geometry,
                         const HybridShelfIndex *old);
const char *hybrid_shelf_check(const HybridShelfGeometry *geometry,
                               uint64_t size);
const char *hybrid_shelf_attach(HybridShelfIndex *index, void *memory,
                                uint64_t size);

static inline uint32_t hybrid_shelf_end(const HybridShelfIndex *index)
{
    uint32_t end = hybrid_peek(&index->header->end);

    return MIN(end, index->geometry.nr_slots);
}

/* The slots in use, by the bases' accounts. */
uint32_t hybrid_shelf_blocks(const HybridShelfIndex *index);

/* 0 if it has no entry; with @add, if none is left. */
unsigned hybrid_shelf_base(HybridShelfIndex *index, const HybridBaseName *name,
                           bool add);

HybridShelfKey hybrid_shelf_key(const HybridShelfIndex *index,
                                const uint8_t *digest);

static inline uint32_t hybrid_shelf_checksum(HybridShelfKey key, unsigned n,
                                             const void *block)
{
    return hybrid_hash(block, HYBRID_BLOCK_SIZE, key.seed + n);
}

static inline uint64_t hybrid_shelf_word(HybridShelfKey key, unsigned n,
                                         unsigned base)
{
    return (key.key + n) << 8 | base;
}

/* Looks for the blocks in @wanted, and returns the mask of those present. */
uint16_t hybrid_shelf_find(const HybridShelfIndex *index, const uint8_t *digest,
                           uint16_t wanted, HybridShelfPlaces *places);

/* Block @n has failed its checksum; false if it has merely been replaced. */
bool hybrid_shelf_reject(HybridShelfIndex *index,
                         const HybridShelfPlaces *places, unsigned n);

/* A slot with this word is being written. */
#define HYBRID_SHELF_BUSY       1

static inline bool hybrid_shelf_word_is_block(uint64_t word)
{
    return word >> 63;
}

void hybrid_shelf_remove(HybridShelfIndex *index, uint32_t slot);

/* Leaves the slot busy, and returns what was there. */
HybridShelfEntry hybrid_shelf_reserve(HybridShelfIndex *index, uint32_t slot,
                                      uint32_t now);
void hybrid_shelf_install(HybridShelfIndex *index, uint32_t slot,
                          HybridShelfEntry entry);
HybridShelfEntry hybrid_shelf_entry(const HybridShelfIndex *index,
                                    uint32_t slot);
void hybrid_shelf_restamp(HybridShelfIndex *index, uint32_t slot,
                          uint32_t stamp);

void hybrid_shelf_rebook(HybridShelfIndex *index, uint32_t slot, unsigned base);

/*
 * These put right what a kill or a power cut has left: of the accounts, and
 * then of the table's entries for some slots, which is the dearer.
 */
void hybrid_shelf_recount(HybridShelfIndex *index);
void hybrid_shelf_relink(HybridShelfIndex *index, uint32_t first,
                         uint32_t count);

/* shelf-policy.c */

/* Why a block is read, which decides whether a shelf takes it. */
typedef enum HybridUseKind {
    HYBRID_USE_OTHER,       /* never */
    HYBRID_USE_GUEST,       /* once it passes the bar, as for a tier */
    HYBRID_USE_BOOT,        /* at once, in place of what earlier boots used */
    HYBRID_USE_AHEAD,       /* at once, if there is room */
    HYBRID_USE_KINDS,
} HybridUseKind;

typedef struct HybridUse {
    HybridUseKind kind;
    uint32_t since;         /* when the boot began */
    uint32_t now;
    unsigned heat;          /* of this touch */
} HybridUse;

/* What one process knows of the residents; zeroed at first. */
typedef struct HybridShelfSample {
    uint64_t random;
    unsigned life;
    unsigned base;          /* not 0: of this base's blocks only */
    uint32_t least_worth;
    uint32_t least_slot;
    unsigned bar;
} HybridShelfSample;

/* The limit of one base; @base is 0 if there is none. */
typedef struct HybridShelfQuota {
    unsigned base;
    uint64_t blocks;
} HybridShelfQuota;

bool hybrid_shelf_is_unused(uint32_t stamp, uint32_t now, uint64_t seconds);
bool hybrid_shelf_quota_is_met(const HybridShelfIndex *index,
                               HybridShelfQuota quota, unsigned more);

/* The blocks in @mask, which are present, have been read. */
void hybrid_shelf_touch(HybridShelfIndex *index,
                        const HybridShelfPlaces *places, uint16_t mask,
                        HybridUse use);

/* The blocks in @mask have been missed.  Returns those that should enter. */
uint16_t hybrid_shelf_miss(HybridShelfIndex *index, HybridShelfSample *sample,
                           HybridShelfQuota quota, HybridShelfKey key,
                           uint16_t mask, HybridUse use);

/*
 * Gives block @n of a chunk its heat and stamp.  One that is not @asked for
 * only comes along, and is the first to go.
 */
HybridShelfEntry hybrid_shelf_newcomer(HybridShelfIndex *index,
                                       HybridShelfKey key, unsigned n,
                                       bool asked, HybridUse use);

/*
 * A resident may make way for a block of this use if it is worth less.  A slot
 * that is free, or has expired, is worth 0.
 */
uint32_t hybrid_shelf_claim(HybridUse use);
uint32_t hybrid_shelf_worth(const HybridShelfIndex *index, uint32_t slot,
                            uint32_t now);

/*
 * Evicts one of the least worth below @limit, if that is under @claim, and
 * leaves its slot busy.  If @base is not 0, it is a block of that base.
 */
uint32_t hybrid_shelf_evict(HybridShelfIndex *index, HybridShelfSample *sample,
                            uint32_t limit, unsigned base, uint32_t claim,
                            uint32_t now);

/* Frees what is unused, and ends the protection of what old boots used. */
void hybrid_shelf_expire(HybridShelfIndex *index, uint32_t now);

#endif
