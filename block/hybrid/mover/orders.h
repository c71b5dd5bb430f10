/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Ranges that the user has ordered up or down
 */

#ifndef BLOCK_HYBRID_MOVER_ORDERS_H
#define BLOCK_HYBRID_MOVER_ORDERS_H

#include "block/hybrid/hybrid.h"

/* These serve HybridControl, and take the image's lock themselves. */
bool hybrid_control_promote(BlockDriverState *bs, int64_t offset,
                            int64_t length, const HybridTierName *name,
                            Error **errp);
bool hybrid_control_demote(BlockDriverState *bs, int64_t offset, int64_t length,
                           Error **errp);

uint64_t hybrid_orders_pending(BDRVHybridState *s);
void hybrid_orders_cancel(BDRVHybridState *s);

/* A step of the mover, on the oldest order. */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_order_step(BDRVHybridState *s);

#endif
