/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The files that a new image or tier is written to
 */

#ifndef BLOCK_HYBRID_IMAGE_NEWFILE_H
#define BLOCK_HYBRID_IMAGE_NEWFILE_H

#include "block/block-common.h"
#include "block/graph-lock.h"
#include "hybrid/super.h"
#include "qapi/qapi-types-block-core.h"

/* The image that a new one takes the place of, and whose tiers it may reuse. */
typedef struct HybridPredecessor {
    const char *path;       /* NULL if there is none */
    uint8_t image_id[HYBRID_ID_SIZE];

    /* In an open image: the tier that is being made anew */
    struct HybridTier *tier;
    bool force;             /* even from a file that may have dirty blocks */
} HybridPredecessor;

typedef struct HybridNewFile {
    BlockBackend *blk;
    char *path;             /* if we opened it by name */
    bool created;
} HybridNewFile;

void hybrid_find_predecessor(HybridPredecessor *old, const char *home_path);

int coroutine_fn GRAPH_UNLOCKED
hybrid_new_file_co_attach(HybridNewFile *file, BlockDriverState *bs,
                          Error **errp);

/*
 * Opens or creates the file for a tier, and describes it in @link.  It must be
 * empty, a device that holds no other image's store, or a tier of @old.
 */
int coroutine_fn GRAPH_UNLOCKED
hybrid_new_tier_co_open(HybridNewFile *file, HybridLink *link, unsigned level,
                        const HybridNewTier *options, const char *home_path,
                        uint64_t disk_size, const HybridPredecessor *old,
                        Error **errp);

/* Gives a tier that was created the owner and mode of its @home. */
void coroutine_fn GRAPH_UNLOCKED
hybrid_new_file_co_match(HybridNewFile *file, BlockDriverState *home);

/* @device_size is UINT64_MAX for a file that can grow. */
bool hybrid_check_tier_size(unsigned level, uint64_t size, uint64_t device_size,
                            Error **errp);

/* Whether a tier on @bs would be in a pool, and can float. */
bool GRAPH_RDLOCK hybrid_may_float(BlockDriverState *bs, unsigned level,
                                   Error **errp);

/* The most that a floating tier on @bs could make use of. */
uint64_t GRAPH_RDLOCK hybrid_floating_capacity(BlockDriverState *bs,
                                               uint64_t disk_size);

/* Makes the file an empty store. */
int coroutine_fn GRAPH_UNLOCKED
hybrid_new_file_co_format(HybridNewFile *file, const HybridSuper *super,
                          Error **errp);

/* Without @keep, a file that did not exist before is deleted. */
void coroutine_fn GRAPH_UNLOCKED
hybrid_new_file_co_close(HybridNewFile *file, bool keep);

#endif
