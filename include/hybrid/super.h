/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The superblock of a store
 *
 * There are two replicas of two copies each.  Generation N goes to copy N % 2
 * of both replicas, so a torn update leaves generation N - 1 whole, and one
 * destroyed copy leaves its twin.
 */

#ifndef HYBRID_SUPER_H
#define HYBRID_SUPER_H

#include "hybrid/plain.h"

#define HYBRID_MAGIC            "QEMUHYB\n"
#define HYBRID_MAGIC_SIZE       8
#define HYBRID_VERSION          1

#define HYBRID_SUPER_AREA       (1 << 17)
#define HYBRID_SUPER_SIZE       (1 << 14)
#define HYBRID_SUPER_REPLICAS   2

#define HYBRID_ID_SIZE          16
#define HYBRID_DIGEST_SIZE      32
#define HYBRID_PATH_SIZE        1024
#define HYBRID_FORMAT_SIZE      16
#define HYBRID_EXTRA_SIZE       4096

/* Incompatible features */
#define HYBRID_FEATURE_SEALED       (1ull << 0)
#define HYBRID_FEATURE_JOURNAL      (1ull << 1)
#define HYBRID_KNOWN_INCOMPATIBLE   (HYBRID_FEATURE_SEALED | \
                                     HYBRID_FEATURE_JOURNAL)
/* Compatible features */
#define HYBRID_FEATURE_EPOCHS       (1ull << 0)
#define HYBRID_FEATURE_FLOATING     (1ull << 1)     /* see HybridLink.floats */
/* Auto-clear features */
#define HYBRID_FEATURE_BITMAPS      (1ull << 0)
#define HYBRID_FEATURE_POINT        (1ull << 1)
#define HYBRID_KNOWN_AUTOCLEAR      (HYBRID_FEATURE_BITMAPS | \
                                     HYBRID_FEATURE_POINT)

enum {
    HYBRID_ROLE_HOME,
    HYBRID_ROLE_TIER,
};

enum {
    HYBRID_CODEC_ZSTD,
    HYBRID_CODEC_ZLIB,
};

/* Flags of a store */
#define HYBRID_STORE_OPEN           (1 << 0)    /* not closed since a write */
#define HYBRID_STORE_WRITETHROUGH   (1 << 1)

/* Flags of a link */
#define HYBRID_LINK_NEEDED  (1 << 0)    /* may hold what home lacks */
#define HYBRID_LINK_LOOSE   (1 << 1)    /* its copies may be out of date */

/*
 * What ties a tier to its home.  Both hold one, and they belong together while
 * the tokens agree.  The token changes whenever writing starts or stops.
 */
typedef struct HybridLink {
    bool present;
    uint8_t level;
    uint8_t flags;
    bool floats;            /* its pool gives it a size, up to @capacity */
    uint64_t capacity;
    uint64_t epoch;         /* counts the tokens so far */
    uint64_t token;
    uint64_t next_token;    /* at home: the tier may have moved on to this */
    char path[HYBRID_PATH_SIZE];
} HybridLink;

/* Part of a sealed file, beyond its last master block.  Empty means none. */
typedef struct HybridArea {
    uint64_t offset;
    uint64_t bytes;
} HybridArea;

typedef struct HybridSuper {
    uint64_t generation;
    uint64_t incompatible;
    uint64_t compatible;
    uint64_t autoclear;
    uint8_t image_id[HYBRID_ID_SIZE];
    uint64_t salt;          /* seeds the checksums of this store's log */
    uint8_t role;
    uint8_t master_bits;
    uint8_t codec;
    uint8_t flags;
    uint32_t log_master;    /* where frame @log_start is */
    uint64_t log_start;
    uint64_t log_durable;   /* every frame before this one was durable */
    uint64_t size;          /* of the guest's disk; home only */

    /* Home only.  A digest of all zeroes means none. */
    char backing_file[HYBRID_PATH_SIZE];
    char backing_format[HYBRID_FORMAT_SIZE];
    char fast_dir[HYBRID_PATH_SIZE];
    uint8_t content_id[HYBRID_DIGEST_SIZE];
    uint8_t base_id[HYBRID_DIGEST_SIZE];
    uint8_t parent_id[HYBRID_DIGEST_SIZE];
    HybridLink tiers[HYBRID_LEVELS];

    /* Sealed images only; see seal.h. */
    HybridArea tree;        /* its root */
    HybridArea profile;     /* its index */
    uint8_t profile_digest[HYBRID_DIGEST_SIZE];

    /* Tiers only: where the tier (in @self) and its home were last seen. */
    HybridLink self;
    char home_path[HYBRID_PATH_SIZE];
    uint64_t home_inode;

    /* Fields that this version does not know, kept as they came. */
    uint8_t extra[HYBRID_EXTRA_SIZE];
    size_t extra_size;
} HybridSuper;

static inline bool hybrid_super_is_sealed(const HybridSuper *super)
{
    return super->incompatible & HYBRID_FEATURE_SEALED;
}

uint64_t hybrid_super_offset(unsigned replica, uint64_t generation);

/* Fills @out, of HYBRID_SUPER_SIZE.  Returns how much of it to write. */
size_t hybrid_super_encode(const HybridSuper *super, uint8_t *out);

/* Decodes the newest intact copy in @area, and counts its intact replicas. */
const char *hybrid_super_decode(HybridSuper *super, const uint8_t *area,
                                unsigned *replicas);

typedef enum HybridCopyState {
    HYBRID_COPY_INTACT,
    HYBRID_COPY_TORN,       /* or damaged, in a way that looks the same */
    HYBRID_COPY_DESTROYED,  /* in what no generation changes */
} HybridCopyState;

/* Judges one copy, of any generation, of the store that has @super. */
HybridCopyState hybrid_super_judge(const HybridSuper *super,
                                   const uint8_t *copy);

/* From the first sector of a copy, unverified. */
uint64_t hybrid_super_claimed_generation(const uint8_t *copy);

/* Names the features that forbid opening, or returns NULL.  Free it. */
char *hybrid_super_unknown_features(const HybridSuper *super);

bool hybrid_digest_is_set(const uint8_t *digest);

#endif
