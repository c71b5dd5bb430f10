/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The life of a node: what QEMU's callbacks mean for the image
 *
 * These run in the main loop and without the image's lock, unless a comment
 * says otherwise.
 */

#ifndef BLOCK_HYBRID_IMAGE_LIFE_H
#define BLOCK_HYBRID_IMAGE_LIFE_H

#include "block/hybrid/hybrid.h"

/* The only way to change the state.  Any thread; with the image's lock. */
void hybrid_life_move(BDRVHybridState *s, HybridLife to);

/* Before a change to the disk: starts writing if that has not happened. */
int coroutine_fn GRAPH_RDLOCK hybrid_life_co_write(BDRVHybridState *s);

/* A request proves that QEMU has finished setting the node up. */
void hybrid_life_go(BDRVHybridState *s);

void hybrid_life_init(BDRVHybridState *s);
void GRAPH_UNLOCKED hybrid_life_destroy(BDRVHybridState *s);

/* Reads home's superblock, and tells QEMU what it says. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_header(BDRVHybridState *s, void *opaque, Error **errp);
bool hybrid_may_write(const BDRVHybridState *s, Error **errp);

int GRAPH_UNLOCKED hybrid_life_open(BDRVHybridState *s, Error **errp);
void GRAPH_UNLOCKED hybrid_life_close(BDRVHybridState *s);

/* Before the node becomes read-only; it is drained. */
int GRAPH_UNLOCKED hybrid_life_freeze(BDRVHybridState *s, Error **errp);

/* Brings the state into line with QEMU's flags: now, or once QEMU is done. */
void GRAPH_UNLOCKED hybrid_life_settle(BDRVHybridState *s);
void hybrid_life_settle_later(BDRVHybridState *s);

/* These serve the BlockDriver and HybridControl. */
int GRAPH_RDLOCK hybrid_inactivate(BlockDriverState *bs);
void coroutine_fn GRAPH_RDLOCK
hybrid_co_invalidate_cache(BlockDriverState *bs, Error **errp);
void GRAPH_RDLOCK
hybrid_child_perm(BlockDriverState *bs, BdrvChild *child, BdrvChildRole role,
                  BlockReopenQueue *queue, uint64_t perm, uint64_t shared,
                  uint64_t *child_perm, uint64_t *child_shared);
void GRAPH_RDLOCK hybrid_set_perm(BlockDriverState *bs, uint64_t perm,
                                  uint64_t shared);
void GRAPH_RDLOCK hybrid_abort_perm_update(BlockDriverState *bs);
void GRAPH_UNLOCKED hybrid_control_settle(BlockDriverState *bs);
bool GRAPH_UNLOCKED hybrid_control_writeback(BlockDriverState *bs,
                                             Error **errp);

#endif
