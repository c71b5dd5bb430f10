/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the monitor may ask of a hybrid node
 *
 * The driver can be a loadable module, so code outside it goes through this
 * table.  All calls need the BQL.
 */

#ifndef HYBRID_CONTROL_H
#define HYBRID_CONTROL_H

#include "block/block_int.h"
#include "hybrid/pieces.h"
#include "hybrid/roll.h"
#include "qapi/qapi-types-hybrid.h"

/* A chunk on its way to home; the digest is for an image that is sealed. */
typedef struct HybridPackedChunk {
    uint64_t offset;
    uint8_t *data;
    uint8_t *packed;        /* room for a chunk; NULL: only the digest */
    int packed_size;        /* negative: stored as it is */
    uint8_t digest[HYBRID_DIGEST_SIZE];
} HybridPackedChunk;

/* How far a shared copy is warmed.  It starts zeroed. */
typedef struct HybridWarming {
    unsigned done;
    unsigned batches;
    uint64_t bytes;
    uint32_t since;
} HybridWarming;

typedef struct HybridControl {
    /* Catches up with what QEMU has done to the node; precedes a command. */
    void (*settle)(BlockDriverState *bs);
    HybridStatus *(*query)(BlockDriverState *bs);
    HybridStatus *(*last_run)(BlockDriverState *bs);
    HybridMap *(*map)(BlockDriverState *bs, int64_t offset, int64_t length,
                      int64_t cells, Error **errp);
    bool (*boot_begin)(BlockDriverState *bs, Error **errp);
    void (*boot_end)(BlockDriverState *bs);
    bool (*pin)(BlockDriverState *bs, int64_t offset, int64_t length, bool pin,
                Error **errp);
    bool (*promote)(BlockDriverState *bs, int64_t offset, int64_t length,
                    const HybridTierName *tier, Error **errp);
    bool (*demote)(BlockDriverState *bs, int64_t offset, int64_t length,
                   Error **errp);
    bool (*writeback)(BlockDriverState *bs, Error **errp);
    /* Keeps home complete, or stops.  True while that is worth waiting for. */
    bool (*hand_over)(BlockDriverState *bs, bool begin);
    bool (*tier_add)(BlockDriverState *bs, unsigned level,
                     const HybridNewTier *options, bool force, Error **errp);
    bool (*tier_remove)(BlockDriverState *bs, unsigned level, bool delete_file,
                        Error **errp);
    /* Without a @size, it floats. */
    bool (*tier_resize)(BlockDriverState *bs, unsigned level,
                        const uint64_t *size, Error **errp);
    bool (*tier_move)(BlockDriverState *bs, unsigned level,
                      const char *filename, Error **errp);
    bool (*set_write_mode)(BlockDriverState *bs, HybridWriteMode mode,
                           Error **errp);
    bool (*compact)(BlockDriverState *bs, Error **errp);
    void (*guest_reset)(BlockDriverState *bs);
    void (*guest_running)(BlockDriverState *bs, bool running);

    /*
     * Whether the start of @span is read from the layer below; cuts @span where
     * that may change.  Any thread may ask.
     */
    bool (*lacks)(BlockDriverState *bs, HybridSpan *span);

    /* Making a sealed image.  Packing runs on worker threads. */
    void coroutine_fn
        (*co_pack)(BlockDriverState *bs, HybridPackedChunk *chunk);
    int coroutine_fn GRAPH_RDLOCK_PTR
        (*co_store_packed)(BlockDriverState *bs,
                           const HybridPackedChunk *chunk);

    /* Appends HybridSpans: the boot set, or a sealed image's profile */
    void coroutine_fn GRAPH_RDLOCK_PTR
        (*co_boot_set)(BlockDriverState *bs, GArray *spans);

    /* Sealed images only.  A piece of all zeroes gives NULL. */
    int coroutine_fn GRAPH_RDLOCK_PTR
        (*co_stored_piece)(BlockDriverState *bs, uint64_t id, GBytes **stored);

    /* Copies the next batch of the profile; -ENODATA if there is no profile. */
    int coroutine_fn GRAPH_RDLOCK_PTR
        (*co_warm)(BlockDriverState *bs, HybridWarming *warming, Error **errp);
} HybridControl;

/* What gc does to the shared copy */
typedef struct HybridSweep {
    bool dry_run;
    uint64_t life_seconds;

    /* Whether the base that was last seen at @path is no more. */
    bool (*is_gone)(void *opaque, const char *path, const HybridBaseName *name);
    bool (*is_interrupted)(void);
    void *opaque;

    /* Results, which are added to */
    uint64_t freed;
    uint64_t kept;
    unsigned failures;
} HybridSweep;

/* One base, on one user's shelf of the shared copy */
typedef struct HybridSharedBase {
    char shelf[NAME_MAX + 1];
    uid_t owner;
    uint64_t key;           /* of its members in the pool */
    char path[HYBRID_PATH_SIZE];    /* where it was last seen; may be empty */
    uint64_t held_bytes;
    uint64_t pinned_bytes;
    uint64_t hit_bytes;
    uint64_t missed_bytes;
} HybridSharedBase;

/* What may be asked of a fast folder, with no node.  These block. */
typedef struct HybridHostControl {
    void (*sweep)(const char *fast_dir, HybridSweep *sweep);

    /* HybridSharedBase, of the shelves that this user may read */
    GPtrArray *(*list_bases)(const char *fast_dir);

    /* See block/hybrid/pool/pool.h. */
    bool (*set_budget)(const char *fast_dir, uint64_t size, Error **errp);
    bool (*survey)(const char *fast_dir, bool shrink, HybridSurvey *survey,
                   Error **errp);
    bool (*is_resume_file_for)(const char *path, const HybridSuper *tier);
} HybridHostControl;

typedef struct HybridDriver {
    BlockDriver driver;
    const HybridHostControl *host;
} HybridDriver;

/* NULL if the module is not installed. */
static inline const HybridHostControl *hybrid_host_control(void)
{
    BlockDriver *driver = bdrv_find_format("hybrid");

    return driver ? container_of(driver, HybridDriver, driver)->host : NULL;
}

/* What the state of every hybrid node starts with. */
typedef struct HybridNode {
    const HybridControl *control;   /* NULL until the node is set up */
    struct HybridStack *stack;
    struct HybridSealed *sealed;    /* NULL unless the image is */
    uint64_t point_ms;      /* not 0: a salvage goes back to this time */
} HybridNode;

/* NULL unless @bs is a hybrid node; @bs may be NULL. */
static inline const HybridNode *hybrid_node(BlockDriverState *bs)
{
    return bs && bs->drv && !strcmp(bs->drv->format_name, "hybrid") ?
           bs->opaque : NULL;
}

static inline const HybridControl *hybrid_control(BlockDriverState *bs)
{
    return hybrid_node(bs) ? hybrid_node(bs)->control : NULL;
}

#endif
