/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What QEMU tells the driver, and asks about it
 *
 * Nothing here is called with the image's lock, unless a comment says so.
 */

#ifndef BLOCK_HYBRID_DRIVER_H
#define BLOCK_HYBRID_DRIVER_H

#include "block/hybrid/hybrid.h"

/* options.c */

extern const char *const hybrid_mutable_opts[];
bool hybrid_parse_tuning(HybridTuning *tuning, QDict *options, Error **errp);
void hybrid_apply_tuning(BDRVHybridState *s, const HybridTuning *tuning);

/* info.c */

HybridStatus *hybrid_control_query(BlockDriverState *bs);
GRAPH_RDLOCK ImageInfoSpecific *
hybrid_get_specific_info(BlockDriverState *bs, Error **errp);
BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs);

#endif
