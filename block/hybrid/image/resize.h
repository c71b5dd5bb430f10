/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The size of an image: changing, reserving and predicting it
 */

#ifndef BLOCK_HYBRID_IMAGE_RESIZE_H
#define BLOCK_HYBRID_IMAGE_RESIZE_H

#include "block/hybrid/hybrid.h"

/* The superblock, the log with its reserve, and something to write to */
#define HYBRID_MIN_DEVICE (8 << 20)

/* resize.c */

bool hybrid_check_size(uint64_t size, Error **errp);

int coroutine_fn GRAPH_RDLOCK
hybrid_co_truncate(BlockDriverState *bs, int64_t size, bool exact,
                   PreallocMode mode, BdrvRequestFlags flags, Error **errp);
int GRAPH_RDLOCK hybrid_make_empty(BlockDriverState *bs);

/* prealloc.c */

/* Gives every extent that @span touches a main page; nothing reads anew. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_preallocate(HybridStore *store, HybridSpan span,
                            PreallocMode mode, Error **errp);

/* The same for the whole of an image that has just been written to @blk. */
int coroutine_fn GRAPH_UNLOCKED
hybrid_co_preallocate_new(BlockBackend *blk, PreallocMode mode, Error **errp);

/* measure.c */

BlockMeasureInfo *hybrid_measure(QemuOpts *opts, BlockDriverState *in_bs,
                                 Error **errp);

/*
 * On a device with room for the whole disk, keeps small pages from taking any
 * of that room.  Called with the image's lock.
 */
void hybrid_fit_pages_to_device(HybridStore *home);

#endif
