/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An open sealed image, and its shared fast copy
 *
 * A piece is read from the first of these that has it:
 *
 *     a cache in RAM  ->  the host's shared copy  ->  the image file
 *
 * 1. No piece is used before its digest is checked, wherever it comes from.  So
 *    the shared copy needs no trust, no sync and no order among its writers.
 * 2. Only bytes of the sealed file enter the shared copy.
 * 3. A process claims what it fetches for a boot, so that others wait for the
 *    copy and leave the slow disk alone.  They do not wait for long.
 */

#ifndef BLOCK_HYBRID_SEALED_H
#define BLOCK_HYBRID_SEALED_H

#include "hybrid/rangemap.h"
#include "block/hybrid/sealed/folder.h"
#include "block/hybrid/stack/stack.h"

#define HYBRID_CACHED_PIECES    128

/* Why a piece is read, which decides whether the shared copy takes it. */
typedef enum HybridUseKind {
    HYBRID_USE_OTHER,       /* never */
    HYBRID_USE_GUEST,       /* once it proves hot */
    HYBRID_USE_BOOT,        /* at once, in place of what earlier boots used */
    HYBRID_USE_AHEAD,       /* at once, if there is room */
    HYBRID_USE_KINDS,
} HybridUseKind;

typedef struct HybridUse {
    HybridUseKind kind;
    int64_t since;          /* when the boot began, as a file's time */
} HybridUse;

typedef struct HybridPiece {
    uint64_t id;
    uint64_t offset;        /* in the file; 0 if it is not in one place */
    uint32_t size;          /* as stored; 0: it is all zeroes */
    uint8_t digest[HYBRID_DIGEST_SIZE];
    GBytes *stored;
    GBytes *data;           /* set once it is checked */
    bool from_shared;
} HybridPiece;

typedef struct HybridCachedPiece {
    uint64_t id;
    uint64_t last_use;
    GBytes *data;
    GBytes *stored;         /* NULL if it came from the shared copy */
    int64_t boot;           /* the last one that it was marked as used by */
    uint16_t blocks_read;
} HybridCachedPiece;

/* Counted, so that an overlay can ask it things without the graph lock. */
struct HybridSealed {
    /* Constant */
    HybridSuper super;
    HybridSharedOptions options;
    char *path;             /* NULL unless the file is local */
    struct stat file;       /* zeroed unless it is */
    bool encrypted;         /* so a copy would give its contents away */

    HybridCounters io;      /* of the shared copy */
    Stat64 hit_bytes;
    Stat64 rejected_blocks;

    /* Guarded by @profile_lock until @has_profile, and constant after that */
    CoMutex profile_lock;
    bool has_profile;
    HybridProfile profile;

    /* Nothing is taken while it is held, so it nests in an overlay's lock. */
    QemuMutex lock;
    HybridFolder *folder;   /* NULL: there is no shared copy */
    HybridRangeMap seen_shared;     /* chunks */
    int64_t refused_until_ms[HYBRID_USE_KINDS];
    bool overflows;         /* the shared copy has refused a piece */
    uint64_t pending_bytes;
    unsigned nr_offers;
    bool reported_damage;
    uint64_t clock;
    HybridCachedPiece cache[HYBRID_CACHED_PIECES];
};

/* sealed.c */

/* Sets @s->sealed if the image is sealed. */
bool GRAPH_RDLOCK hybrid_sealed_open(BDRVHybridState *s, Error **errp);
void hybrid_sealed_unref(HybridSealed *sealed);

/* Adds to *@slow_bytes what neither the shared copy nor a hole has served. */
int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_read(BDRVHybridState *s, HybridIo io, HybridUse use,
                      uint64_t *slow_bytes);

/*
 * How many blocks at the start of @span are compressed, however many chunks
 * that takes.  Called with the image's lock.
 */
uint64_t hybrid_sealed_compressed_run(BDRVHybridState *s, HybridSpan span);

/* Finds where a piece is stored, and its digest. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_describe_piece(BDRVHybridState *s, HybridPiece *piece, HybridUse use);

/* pieces.c */

void hybrid_piece_clear(HybridPiece *piece);

/* Gives @data to those of at most 16 described pieces, of ascending ids. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_pieces(BDRVHybridState *s, HybridPiece *pieces, unsigned count,
                      HybridUse use);

/* Another process holds a claim: sleeps, or says that it has been too long. */
typedef struct HybridPatience {
    int64_t waited_ns;
} HybridPatience;

bool coroutine_fn hybrid_co_be_patient(BDRVHybridState *s, HybridPatience *p);

/* shared.c */

bool hybrid_parse_shared_options(HybridSharedOptions *shared, QDict *options,
                                 Error **errp);

/* Finds the shared copy's folder, with the help of an @overlay if given. */
void hybrid_shared_locate(HybridSealed *sealed,
                          const HybridSharedOptions *overlay,
                          const char *tier_path);

/* A reference to the folder, or NULL. */
HybridFolder *hybrid_shared_folder(HybridSealed *sealed);

/* False while the shared copy is known to have no room for this use. */
bool hybrid_shared_may_take(HybridSealed *sealed, HybridUseKind kind);
void hybrid_shared_refuse(HybridSealed *sealed, HybridUseKind kind);

/* Whether a private copy of @block would only repeat the shared one. */
bool hybrid_shared_covers(HybridSealed *sealed, uint64_t block);
void hybrid_shared_note(HybridSealed *sealed, uint64_t id, bool present);
void hybrid_shared_add_pending(HybridSealed *sealed, int64_t bytes);
HybridStamp hybrid_use_stamp(HybridUse use);

/* Blocks.  Returns whether all of the pieces found room. */
bool hybrid_shared_put(HybridSealed *sealed, HybridVisit *visit,
                       const HybridStoredPiece *pieces, unsigned count,
                       HybridUse use);

/*
 * Has the shared copy take what it wants of @pieces, in the background.  Takes
 * over @visit, which may be NULL.
 */
void coroutine_fn hybrid_shared_co_offer(BDRVHybridState *s, HybridVisit *visit,
                                         const HybridPiece *pieces,
                                         unsigned count, HybridUse use);

/* Adds @shared and its pending bytes, if the image or its base has a copy. */
void hybrid_shared_describe(BDRVHybridState *s, HybridStatus *status);

/* warm.c */

/* Copies the batch of the profile that holds @id, if there is one. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_around(BDRVHybridState *s, uint64_t id, HybridUse use);

/* Copies the profile, while there is room and @overlay is not drained. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_ahead(BDRVHybridState *s, HybridUse use,
                     BlockDriverState *overlay);

/* These serve HybridControl. */
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_warm(BlockDriverState *bs, HybridWarming *warming,
                       Error **errp);
void coroutine_fn GRAPH_RDLOCK
hybrid_control_co_boot_set(BlockDriverState *bs, GArray *spans);
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_stored_piece(BlockDriverState *bs, uint64_t id,
                               GBytes **stored);

/* sealed-base.c: an overlay's side.  These are called with its lock. */

/* Follows a change of the base. */
void GRAPH_RDLOCK hybrid_sealed_base_check(BDRVHybridState *s);
void hybrid_sealed_base_boot_begin(BDRVHybridState *s);
void hybrid_sealed_base_boot_end(BDRVHybridState *s);

/* Whether the guest's reads of the base go through the function below. */
bool GRAPH_RDLOCK hybrid_has_sealed_base(BDRVHybridState *s);

/* Called without the lock.  It keeps the counts of the base and of the boot. */
int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_base_co_read(BDRVHybridState *s, HybridIo io,
                           HybridPurpose purpose);

#endif
