/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The heat of blocks that a tier does not hold
 *
 * A table of fixed size that forgets the coldest.  It keeps only a tag of each
 * block, so on a disk over a thousand times its size it may take one block for
 * another.  That costs a needless copy at worst.
 */

#ifndef HYBRID_CANDIDATES_H
#define HYBRID_CANDIDATES_H

#include "hybrid/plain.h"

#define HYBRID_CANDIDATE_WAYS       3
#define HYBRID_CANDIDATE_MAX_HEAT   63

typedef struct HybridCandidates {
    uint16_t (*bucket)[HYBRID_CANDIDATE_WAYS];
    uint32_t nr_buckets;    /* 0 if there was no memory: nothing is kept */
    uint32_t end;           /* the buckets from here on are empty */
} HybridCandidates;

void hybrid_candidates_init(HybridCandidates *table, uint32_t nr_buckets);
void hybrid_candidates_destroy(HybridCandidates *table);

/* Keeps what fits. */
void hybrid_candidates_resize(HybridCandidates *table, uint32_t nr_buckets);

/* 0 for a block that is not known. */
unsigned hybrid_candidates_heat(const HybridCandidates *table, uint64_t block);

/* Adds to the heat of @block, and returns what it was before. */
unsigned hybrid_candidates_warm(HybridCandidates *table, uint64_t block,
                                unsigned heat);

/* Forgets @block, and returns its heat. */
unsigned hybrid_candidates_take(HybridCandidates *table, uint64_t block);

static inline unsigned hybrid_cooled(unsigned heat)
{
    return heat * 3 / 4;
}

void hybrid_candidates_cool(HybridCandidates *table, uint32_t bucket);

/* Appends the hottest entries, in at most @limit bytes. */
void hybrid_candidates_save(const HybridCandidates *table, GByteArray *out,
                            size_t limit);
void hybrid_candidates_restore(HybridCandidates *table, const uint8_t *data,
                               size_t size);

#endif
