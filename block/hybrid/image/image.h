/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The image: a node's life, its files, and the changes to them
 *
 * This layer opens the files, proves whose they are, starts and stops writing,
 * and gives the stack its stores.  Nothing here is called with the stores'
 * mutex.  What takes a node serves the BlockDriver or HybridControl.
 */

#ifndef BLOCK_HYBRID_IMAGE_IMAGE_H
#define BLOCK_HYBRID_IMAGE_IMAGE_H

#include "block/hybrid/stack/stack.h"

/* A node's state, which starts with a HybridNode */
typedef struct HybridImage HybridImage;

extern const size_t hybrid_image_size;
extern const char *const hybrid_mutable_opts[];
extern QemuOptsList hybrid_create_opts;
extern QemuOptsList hybrid_amend_opts;

/* Making and changing */

int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create(BlockdevCreateOptions *options, Error **errp);
int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create_opts(BlockDriver *drv, const char *filename, QemuOpts *opts,
                      Error **errp);
BlockMeasureInfo *hybrid_measure(QemuOpts *opts, BlockDriverState *in_bs,
                                 Error **errp);
int GRAPH_RDLOCK
hybrid_amend_options(BlockDriverState *bs, QemuOpts *opts,
                     BlockDriverAmendStatusCB *status_cb, void *cb_opaque,
                     bool force, Error **errp);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_truncate(BlockDriverState *bs, int64_t size, bool exact,
                   PreallocMode mode, BdrvRequestFlags flags, Error **errp);
int GRAPH_RDLOCK hybrid_make_empty(BlockDriverState *bs);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_change_backing_file(BlockDriverState *bs, const char *file,
                              const char *format);
bool GRAPH_UNLOCKED
hybrid_control_tier_add(BlockDriverState *bs, unsigned level,
                        const HybridNewTier *options, bool force, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_remove(BlockDriverState *bs, unsigned level,
                           bool delete_file, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_resize(BlockDriverState *bs, unsigned level,
                           const uint64_t *size, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_move(BlockDriverState *bs, unsigned level,
                         const char *filename, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_set_write_mode(BlockDriverState *bs, HybridWriteMode mode,
                              Error **errp);
bool GRAPH_UNLOCKED hybrid_control_writeback(BlockDriverState *bs,
                                             Error **errp);
bool hybrid_control_hand_over(BlockDriverState *bs, bool begin);
bool hybrid_supports_bitmaps(BlockDriverState *bs);
bool coroutine_fn GRAPH_RDLOCK
hybrid_co_can_store_bitmap(BlockDriverState *bs, const char *name,
                           uint32_t granularity, Error **errp);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_remove_bitmap(BlockDriverState *bs, const char *name, Error **errp);

/* A node's life */

int GRAPH_UNLOCKED
hybrid_image_open(BlockDriverState *bs, const HybridControl *control,
                  QDict *options, int flags, Error **errp);
void GRAPH_UNLOCKED hybrid_close(BlockDriverState *bs);
int GRAPH_UNLOCKED hybrid_reopen_prepare(BDRVReopenState *state,
                                         BlockReopenQueue *queue, Error **errp);
void GRAPH_UNLOCKED hybrid_reopen_commit(BDRVReopenState *state);
void GRAPH_UNLOCKED hybrid_reopen_commit_post(BDRVReopenState *state);
void GRAPH_UNLOCKED hybrid_reopen_abort(BDRVReopenState *state);
int GRAPH_RDLOCK hybrid_check_perm(BlockDriverState *bs, uint64_t perm,
                                   uint64_t shared, Error **errp);
void GRAPH_RDLOCK
hybrid_child_perm(BlockDriverState *bs, BdrvChild *child, BdrvChildRole role,
                  BlockReopenQueue *queue, uint64_t perm, uint64_t shared,
                  uint64_t *child_perm, uint64_t *child_shared);
void GRAPH_RDLOCK hybrid_set_perm(BlockDriverState *bs, uint64_t perm,
                                  uint64_t shared);
void GRAPH_RDLOCK hybrid_abort_perm_update(BlockDriverState *bs);
int GRAPH_RDLOCK hybrid_inactivate(BlockDriverState *bs);
void coroutine_fn GRAPH_RDLOCK
hybrid_co_invalidate_cache(BlockDriverState *bs, Error **errp);
void hybrid_drain_begin(BlockDriverState *bs);
void hybrid_drain_end(BlockDriverState *bs);
void GRAPH_UNLOCKED hybrid_control_settle(BlockDriverState *bs);

/* Requests */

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
hybrid_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                        BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes);
int coroutine_fn GRAPH_RDLOCK hybrid_co_flush_node(BlockDriverState *bs);
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_store_packed(BlockDriverState *bs,
                               const HybridPackedChunk *chunk);

/* Status */

HybridStatus *hybrid_control_look_and_query(BlockDriverState *bs);
HybridStatus *hybrid_control_last_run(BlockDriverState *bs);
GRAPH_RDLOCK ImageInfoSpecific *
hybrid_get_specific_info(BlockDriverState *bs, Error **errp);
BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs);
void GRAPH_RDLOCK hybrid_gather_child_options(BlockDriverState *bs,
                                              QDict *target,
                                              bool backing_overridden);

/* For a check */

#define HYBRID_SALVAGE_COMMAND \
    "qemu-hybrid salvage IMAGE --give-up-data\nor\n    " \
    "qemu-img check -r all --image-opts " \
    "driver=hybrid,salvage=on,file.filename=IMAGE"

/*
 * Holds the maps still, unless the image is being written.  *@refusal is why it
 * could not be loaded, or NULL.
 */
bool hybrid_begin_check(HybridImage *s, bool *salvage, const char **refusal);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_as_salvage(HybridImage *s, Error **errp);
void hybrid_unload(HybridImage *s);

/* It is this image's, but cannot be loaded. */
bool hybrid_tier_is_damaged(HybridTier *tier);

/* Says what the image, loaded with salvage=on, has to do without. */
void hybrid_salvage_report(HybridImage *s);

/* Does nothing if writing has started. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_start_writing(HybridImage *s, Error **errp);

/* Leaves the files as a close does; with @complete, home needs no tier. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_stop_writing(HybridImage *s, bool complete, Error **errp);

#endif
