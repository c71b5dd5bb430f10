/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The pieces of a sealed image, in its boot profile and in its shared copy
 *
 * A piece is a chunk, a page or the root of the hash tree, or the index of the
 * profile, in the bytes that the image stores it in.  Each has a digest that
 * the image vouches for, so it does not matter where a copy of one comes from.
 */

#ifndef HYBRID_PIECES_H
#define HYBRID_PIECES_H

#include "hybrid/seal.h"

enum {
    HYBRID_PIECE_CHUNK,
    HYBRID_PIECE_PAGE,
    HYBRID_PIECE_ROOT,
    HYBRID_PIECE_INDEX,
    HYBRID_PIECE_KINDS,
};

#define HYBRID_PIECE_BITS           40
#define HYBRID_PIECE_ID(kind, n) \
    ((uint64_t)(kind) << HYBRID_PIECE_BITS | (n))

static inline unsigned hybrid_piece_kind(uint64_t id)
{
    return id >> HYBRID_PIECE_BITS;
}

static inline uint64_t hybrid_piece_number(uint64_t id)
{
    return id & ((1ull << HYBRID_PIECE_BITS) - 1);
}

/*
 * profile.c
 *
 * A profile is the pieces that a boot needs, back to back and in the order of
 * their first use, followed by their index.
 */

#define HYBRID_PROFILE_PIECES       (1 << 20)
#define HYBRID_PROFILE_ENTRY_SIZE   10

/* A profile is read in batches of up to this size. */
#define HYBRID_BATCH_SIZE           (1 << 22)

typedef struct HybridProfileEntry {
    uint64_t id;
    uint64_t offset;
    uint32_t size;
    uint32_t batch;
} HybridProfileEntry;

typedef struct HybridProfile {
    HybridProfileEntry *entries;
    uint32_t *batches;      /* the first entry of each, and then the end */
    unsigned nr_batches;
    uint64_t bytes;
    GHashTable *by_id;
} HybridProfile;

void hybrid_profile_append(GByteArray *index, uint64_t id, uint32_t size);

/* @index lies at @offset.  Destroy @profile whatever the outcome. */
const char *hybrid_profile_decode(HybridProfile *profile, GBytes *index,
                                  uint64_t offset);
void hybrid_profile_destroy(HybridProfile *profile);
const HybridProfileEntry *hybrid_profile_find(const HybridProfile *profile,
                                              uint64_t id);

/*
 * shared-files.c
 *
 * A shared copy is a folder with a file for each piece, whose time of change
 * says when it was last used, and a ledger.
 */

#define HYBRID_PIECE_NAME_SIZE      16
#define HYBRID_LEDGER_NAME          "ledger"
#define HYBRID_LEDGER_HEADER        (16 + HYBRID_PATH_SIZE)
#define HYBRID_TEMPORARY_PREFIX     "part-"

/* Pieces that are unused, and files that are unfinished, go after this long. */
#define HYBRID_PIECE_LIFE_SECONDS       (30 * 24 * 3600)
#define HYBRID_TEMPORARY_LIFE_SECONDS   600

typedef struct HybridLedger {
    uint64_t used;          /* the sum of the pieces' costs, roughly */
    char base_path[HYBRID_PATH_SIZE];   /* where the image was last seen */
} HybridLedger;

/* Only those who can read the image can tell this name. */
char *hybrid_shared_name(const HybridSuper *super);
bool hybrid_is_shared_name(const char *name);

void hybrid_piece_name(uint64_t id, char *name);
bool hybrid_is_piece_name(const char *name);

/* The room that a piece takes: its blocks, and its entry in the folder. */
static inline uint64_t hybrid_piece_cost(uint64_t size)
{
    return hybrid_bytes(hybrid_blocks(size)) + 64;
}

void hybrid_ledger_encode(const HybridLedger *ledger, uint8_t *out);
const char *hybrid_ledger_decode(HybridLedger *ledger, const uint8_t *data,
                                 size_t size);

#endif
