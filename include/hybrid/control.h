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
#include "hybrid/super.h"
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
    int64_t since;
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
    bool (*tier_resize)(BlockDriverState *bs, unsigned level, uint64_t size,
                        Error **errp);
    bool (*tier_move)(BlockDriverState *bs, unsigned level,
                      const char *filename, Error **errp);
    bool (*set_write_mode)(BlockDriverState *bs, HybridWriteMode mode,
                           Error **errp);
    bool (*compact)(BlockDriverState *bs, Error **errp);
    void (*guest_reset)(BlockDriverState *bs);
    void (*guest_running)(BlockDriverState *bs, bool running);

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
