/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Persistent dirty bitmaps
 */

#ifndef BLOCK_HYBRID_IMAGE_BITMAPS_H
#define BLOCK_HYBRID_IMAGE_BITMAPS_H

#include "block/hybrid/hybrid.h"

/* Called with the image's lock, before home's first commit of a session. */
void hybrid_bitmaps_mark_in_use(BDRVHybridState *s);

/* Called with the image's lock, while home is loaded. */
HybridBitmapInfoList *hybrid_bitmaps_describe(BDRVHybridState *s);

/* The others are called without it. */

/* Hands the image's bitmaps to the block layer. */
bool hybrid_bitmaps_load(BDRVHybridState *s, Error **errp);

/* After the last write of a session; home's superblock must follow. */
int coroutine_fn GRAPH_RDLOCK
hybrid_bitmaps_co_store(BDRVHybridState *s, Error **errp);

/* Takes back from the block layer what loading will bring again, if it can. */
bool hybrid_bitmaps_release(BlockDriverState *bs);
void hybrid_bitmaps_follow_read_only(BlockDriverState *bs);

/* Whether the bitmaps could still be stored if the disk had @size bytes. */
bool hybrid_bitmaps_fit(BlockDriverState *bs, uint64_t size, Error **errp);

/* The most that a log takes for the persistent bitmaps of @bs, in any format */
uint64_t hybrid_bitmaps_measure(BlockDriverState *bs);

bool hybrid_supports_bitmaps(BlockDriverState *bs);
bool coroutine_fn GRAPH_RDLOCK
hybrid_co_can_store_bitmap(BlockDriverState *bs, const char *name,
                           uint32_t granularity, Error **errp);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_remove_bitmap(BlockDriverState *bs, const char *name, Error **errp);

#endif
