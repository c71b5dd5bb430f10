/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The counters of an image's last run
 */

#ifndef BLOCK_HYBRID_LAST_RUN_H
#define BLOCK_HYBRID_LAST_RUN_H

#include "block/hybrid/hybrid.h"

/* All three take the image's lock themselves. */
void hybrid_last_run_save(BDRVHybridState *s);
HybridStatus *hybrid_control_last_run(BlockDriverState *bs);

/* From home's log alone.  NULL unless that tells how the image was closed. */
HybridStatus *coroutine_fn GRAPH_RDLOCK
hybrid_co_status_at_close(BDRVHybridState *s);

#endif
