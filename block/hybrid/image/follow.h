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

/* The same for what describes home, without its map. */
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_load_outline(BDRVHybridState *s);

int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_read(BDRVHybridState *s, HybridIo io);

#endif
