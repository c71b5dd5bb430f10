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
bool hybrid_parse_resume_options(char **path, bool *required, QDict *options,
                                 Error **errp);

/* requests.c */

int coroutine_fn GRAPH_RDLOCK
hybrid_co_preadv_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                      QEMUIOVector *qiov, size_t qiov_offset,
                      BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwritev_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                       QEMUIOVector *qiov, size_t qiov_offset,
                       BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwritev_compressed_part(BlockDriverState *bs, int64_t offset,
                                  int64_t bytes, QEMUIOVector *qiov,
                                  size_t qiov_offset);
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_store_packed(BlockDriverState *bs,
                               const HybridPackedChunk *chunk);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                        BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes);

/* info.c */

HybridStatus *hybrid_control_query(BlockDriverState *bs);
HybridStatus *hybrid_control_look_and_query(BlockDriverState *bs);
GRAPH_RDLOCK ImageInfoSpecific *
hybrid_get_specific_info(BlockDriverState *bs, Error **errp);
BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs);

#endif
