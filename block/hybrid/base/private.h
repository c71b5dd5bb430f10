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

#ifndef BLOCK_HYBRID_BASE_PRIVATE_H
#define BLOCK_HYBRID_BASE_PRIVATE_H

#include "hybrid/rangemap.h"
#include "block/hybrid/base/base.h"
#include "block/hybrid/base/folder.h"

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

/* Counted, so that an overlay can ask it things without the graph lock. */
struct HybridSealed {
    /* Constant */
    BlockDriverState *bs;   /* these two only while that node is open */
    HybridStore *store;
    HybridSuper super;
    HybridSharedOptions options;
    char *path;             /* NULL unless the file is local */
    struct stat file;       /* zeroed unless it is */
    bool encrypted;         /* so a copy would give its contents away */

    /* Atomic */
    bool is_loaded;
    HybridCounters guest;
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
};

/* sealed.c */

/* Adds to *@slow_bytes what neither the shared copy nor a hole has served. */
int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_read_for(HybridSealed *s, HybridIo io, HybridUse use,
                          uint64_t *slow_bytes);

/* Finds where a piece is stored, and its digest. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_describe_piece(HybridSealed *s, HybridPiece *piece, HybridUse use);

/* pieces.c */

void hybrid_piece_clear(HybridPiece *piece);

/* Gives @data to those of at most 16 described pieces, of ascending ids. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_pieces(HybridSealed *s, HybridPiece *pieces, unsigned count,
                      HybridUse use);

/* Another process holds a claim: sleeps, or says that it has been too long. */
typedef struct HybridPatience {
    int64_t waited_ns;
} HybridPatience;

bool coroutine_fn hybrid_co_be_patient(HybridSealed *s, HybridPatience *p);

/* shared.c */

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
void coroutine_fn hybrid_shared_co_offer(HybridSealed *s, HybridVisit *visit,
                                         const HybridPiece *pieces,
                                         unsigned count, HybridUse use);

/* Adds @shared and its pending bytes, if there is a copy. */
void hybrid_shared_describe(HybridSealed *sealed, HybridStatus *status);

/* warm.c */

/* Copies the batch of the profile that holds @id, if there is one. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_around(HybridSealed *s, uint64_t id, HybridUse use);

/* Copies the profile, while there is room and @overlay is not drained. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_ahead(HybridSealed *s, HybridUse use,
                     BlockDriverState *overlay);

#endif
