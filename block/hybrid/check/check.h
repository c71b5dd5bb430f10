/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-img check
 *
 * A repair never changes what the guest reads.  Whatever would is a salvage,
 * and happens only with salvage=on.
 */

#ifndef BLOCK_HYBRID_CHECK_H
#define BLOCK_HYBRID_CHECK_H

#include "block/block_int.h"

int coroutine_fn GRAPH_RDLOCK
hybrid_co_check(BlockDriverState *bs, BdrvCheckResult *result,
                BdrvCheckMode fix);

#endif
