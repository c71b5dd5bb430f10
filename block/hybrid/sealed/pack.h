/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Hashing and compressing the chunks of an image that is to be sealed
 */

#ifndef BLOCK_HYBRID_SEALED_PACK_H
#define BLOCK_HYBRID_SEALED_PACK_H

#include "hybrid/control.h"

/* With the processor's help, where QEMU's crypto library has that. */
void hybrid_fast_sha256(const void *data, size_t size, uint8_t *digest);

/* This serves HybridControl. */
void coroutine_fn hybrid_control_co_pack(BlockDriverState *bs,
                                         HybridPackedChunk *chunk);

#endif
