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
 * Beside its blocks, a shelf has a ledger for each base: a copy of the hash
 * tree, which says what digest each chunk has.
 *
 *     header | root | a byte for each page: is it there? | pages
 *
 * Digests are stored under a mask that depends on the base and their place.  So
 * whatever else is found there reads as a digest that no chunk has.
 */

#define HYBRID_SHELF_PREFIX     "shared-u"
#define HYBRID_LEDGER_HEADER    (16 + HYBRID_PATH_SIZE)

/* What is unused goes after this long. */
#define HYBRID_SHARED_LIFE_SECONDS (30 * 24 * 3600)

/* Only those who can read the image can tell its name. */
typedef struct HybridBaseName {
    uint8_t bytes[16];
} HybridBaseName;

#define HYBRID_BASE_NAME_DIGITS (2 * sizeof(HybridBaseName))

typedef struct HybridLedgerHeader {
    uint64_t root_bytes;
    char base_path[HYBRID_PATH_SIZE];   /* where the image was last seen */
} HybridLedgerHeader;

typedef struct HybridLedgerLayout {
    uint64_t seed;
    uint64_t nr_pages;
    uint64_t root_at;
    uint64_t flags_at;
    uint64_t pages_at;
    uint64_t size;
} HybridLedgerLayout;

HybridBaseName hybrid_base_name(const HybridSuper *super);
char *hybrid_base_name_to_hex(const HybridBaseName *name);

/* Returns what follows the digits, or NULL if @text does not start with any. */
const char *hybrid_base_name_parse(HybridBaseName *name, const char *text);

void hybrid_ledger_encode(const HybridLedgerHeader *header, uint8_t *out);
const char *hybrid_ledger_decode(HybridLedgerHeader *header,
                                 const uint8_t *data, size_t size);
HybridLedgerLayout hybrid_ledger_layout(const HybridBaseName *name,
                                        uint64_t root_bytes);

/* Masks or unmasks @count digests, from the one numbered @first on. */
void hybrid_ledger_mask(const HybridLedgerLayout *layout, uint64_t first,
                        unsigned count, const void *in, void *out);

/* Version 1 kept a folder for each base, with a file for each piece. */
bool hybrid_is_old_copy_name(const char *name);
bool hybrid_is_old_piece_name(const char *name);

#endif
