/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where the parts of the disk are, in sums that a picture can be drawn from
 */

#ifndef BLOCK_HYBRID_SURVEY_H
#define BLOCK_HYBRID_SURVEY_H

#include "block/hybrid/hybrid.h"

/* Serves HybridControl, and takes the image's lock itself. */
HybridMap *hybrid_control_map(BlockDriverState *bs, int64_t offset,
                              int64_t length, int64_t cells, Error **errp);

#endif
