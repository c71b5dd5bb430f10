/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Handing an image over to a host that has only home
 */

#ifndef BLOCK_HYBRID_IMAGE_HANDOVER_H
#define BLOCK_HYBRID_IMAGE_HANDOVER_H

#include "block/hybrid/hybrid.h"

/* Called without the image's lock.  The first serves HybridControl. */
bool hybrid_control_hand_over(BlockDriverState *bs, bool begin);
void hybrid_leave_popular_set(BDRVHybridState *s);
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_warm_up_step(BDRVHybridState *s);

/* With it: takes the popular set out of home, for an empty tier to fetch. */
void hybrid_take_popular_set(BDRVHybridState *s);

#endif
