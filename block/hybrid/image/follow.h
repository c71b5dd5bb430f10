/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading an image that another process may be writing
 */

#ifndef BLOCK_HYBRID_IMAGE_FOLLOW_H
#define BLOCK_HYBRID_IMAGE_FOLLOW_H

#include "block/hybrid/hybrid.h"

/* Like hybrid_co_load(), but the logs may be moving. */
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_load(BDRVHybridState *s, Error **errp);

/* The same for home alone. */
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_load_home(BDRVHybridState *s, Error **errp);

/* Serves every read, and adds nothing unless the node follows a writer. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_preadv_checked(BlockDriverState *bs, int64_t offset, int64_t bytes,
                         QEMUIOVector *qiov, size_t qiov_offset,
                         BdrvRequestFlags flags);

#endif
