/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Telling the user when a tier would hold encrypted data in the clear
 */

#ifndef BLOCK_HYBRID_IMAGE_EXPOSURE_H
#define BLOCK_HYBRID_IMAGE_EXPOSURE_H

#include "block/hybrid/hybrid.h"

/* Whether what is written to @bs is encrypted before it is stored. */
bool GRAPH_RDLOCK hybrid_is_encrypted(BlockDriverState *bs);

/* Returns whether it has warned.  @source is home, or a layer of the base. */
bool GRAPH_RDLOCK hybrid_warn_if_exposed(BlockDriverState *source,
                                         BlockDriverState *tier);

/* Warns once for each tier.  Called with the image's lock. */
void GRAPH_RDLOCK hybrid_check_exposure(BDRVHybridState *s);

#endif
