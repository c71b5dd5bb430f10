/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The mover: all background work
 *
 * Functions that can yield are called without the image's lock, and the others
 * with it, unless a comment says otherwise.
 */

#ifndef BLOCK_HYBRID_MOVER_H
#define BLOCK_HYBRID_MOVER_H

#include "block/hybrid/hybrid.h"

/* mover.c */

/* These run in the main loop, without the image's lock. */
void hybrid_mover_init(BDRVHybridState *s);
void hybrid_mover_destroy(BDRVHybridState *s);
void hybrid_drain_begin(BlockDriverState *bs);
void hybrid_drain_end(BlockDriverState *bs);

/* These follow a move of the node's life, into writing and out of it. */
void hybrid_mover_start(BDRVHybridState *s);
void coroutine_fn hybrid_mover_co_stop(BDRVHybridState *s);
void hybrid_mover_wake(BDRVHybridState *s, unsigned lane);

/* Has both lanes look for work, and starts the clock. */
void hybrid_mover_wake_all(BDRVHybridState *s);
void hybrid_mover_note_request(BDRVHybridState *s);
void hybrid_mover_note_dirty(BDRVHybridState *s);

void hybrid_mover_keep_ticking(BDRVHybridState *s);

/* Has everything written back.  The second is false after an error too. */
void hybrid_mover_complete_home(BDRVHybridState *s);
bool hybrid_mover_is_completing(BDRVHybridState *s);

/*
 * Room for an extent and a chunk, for the holder of the write-back lock.  It is
 * kept, as mapping it anew would cost a small step more than its I/O.
 */
uint8_t *coroutine_fn hybrid_mover_scratch(BDRVHybridState *s);

/* Write-back is not keeping the writer anywhere near its dirty share. */
bool hybrid_mover_is_behind(BDRVHybridState *s);
uint64_t hybrid_mover_pending(BDRVHybridState *s);

/* pacing.c */

void hybrid_turns_init(BDRVHybridState *s);

/* To be asked before each step that uses the slow disk. */
bool hybrid_pace_allows(BDRVHybridState *s, HybridWork work);
bool hybrid_pace_step_is_over(BDRVHybridState *s, unsigned requests,
                              uint64_t bytes);

/* Before each of the slow lane's requests to a fast tier. */
void coroutine_fn hybrid_co_await_turn(BDRVHybridState *s);

/* At the end of a guest's request, with the image's lock; does not yield. */
void coroutine_fn hybrid_co_grant_turn(BDRVHybridState *s);

/* lookout.c: none of these needs the image's lock */

void GRAPH_RDLOCK hybrid_note_deleted_tiers(BDRVHybridState *s);
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_lookout_step(BDRVHybridState *s);

/* As writing stops; that goes on to rescue a writer that has failed. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_last_lookout(BDRVHybridState *s);

/* promote.c */

/*
 * Queues copies of @span for the tiers that @levels names, and takes over
 * @data, which is from qemu_memalign() and holds what the guest reads there.
 */
void hybrid_promote_later(BDRVHybridState *s, HybridSpan span,
                          const uint8_t *levels, uint8_t *data);
void hybrid_promote_discard_all(BDRVHybridState *s);

/* These steps of the mover return the bytes that they moved, or an error. */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_promote_step(BDRVHybridState *s);
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_fetch_step(BDRVHybridState *s);

/*
 * Reads @span, of at most an extent's length, and copies it to @tier.  Called
 * with the image's lock, which it drops meanwhile.
 */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_fetch(HybridTier *tier, HybridSpan span);

/* Starts a pass that fetches pinned blocks. */
void hybrid_fetch_pins(BDRVHybridState *s);

/* writeback.c */

int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_step(BDRVHybridState *s);

/* A step that moves *@block on, even if it fails, and commits at @end. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_write_back_range(BDRVHybridState *s, uint64_t *block, uint64_t end);

/* Between steps: what is not marked clean yet will be written again. */
void hybrid_write_back_forget(BDRVHybridState *s);

/* Returns when no block is dirty; the guest should not be writing. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_all(BDRVHybridState *s);

/* upkeep.c, and the files that upkeep.h describes */

/* Returns the bytes that it moved to or from slow storage, or an error. */
typedef int64_t coroutine_fn HybridStep(BDRVHybridState *s);

/* These two do not need the image's lock. */
void hybrid_upkeep_init(BDRVHybridState *s);
void hybrid_upkeep_destroy(BDRVHybridState *s);

/* Follows the stores' sizes and roles; forgets a tier, or with NULL home. */
void hybrid_upkeep_update(BDRVHybridState *s);
void hybrid_upkeep_forget(BDRVHybridState *s, const HybridTier *tier);

/* For the slow lane: ahead of write-back, and when there is nothing else. */
HybridStep *hybrid_upkeep_first_step(BDRVHybridState *s);
HybridStep *hybrid_upkeep_last_step(BDRVHybridState *s);

/* In blocks */
uint64_t hybrid_upkeep_pending(BDRVHybridState *s);
void hybrid_upkeep_describe(BDRVHybridState *s, HybridStatus *status);

/* Compacts a full home; true if that may have helped.  Hold no range lock. */
bool coroutine_fn GRAPH_RDLOCK hybrid_co_squeeze_home(BDRVHybridState *s);

void hybrid_archive_load(BDRVHybridState *s);
void hybrid_archive_save(BDRVHybridState *s);
bool hybrid_archive_is_empty(BDRVHybridState *s);
void hybrid_archive_stamp(BDRVHybridState *s, HybridSpan span);

static inline void hybrid_archive_note_use(BDRVHybridState *s, HybridSpan span)
{
    if (hybrid_tier_in_use(&s->tiers[HYBRID_LEVEL_ARCHIVE]) &&
        hybrid_is_writing(s)) {
        hybrid_archive_stamp(s, span);
    }
}

/* Under a write lock: after @span is zeroed, and before it is made absent. */
void hybrid_archive_note_zeroes(BDRVHybridState *s, HybridSpan span);
int coroutine_fn GRAPH_RDLOCK
hybrid_archive_co_uncover(BDRVHybridState *s, HybridSpan span);

/* These serve HybridControl and qemu-img, and take the lock themselves. */
bool GRAPH_UNLOCKED
hybrid_control_tier_add(BlockDriverState *bs, unsigned level,
                        const HybridNewTier *options, bool force, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_remove(BlockDriverState *bs, unsigned level,
                           bool delete_file, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_resize(BlockDriverState *bs, unsigned level, uint64_t size,
                           Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_move(BlockDriverState *bs, unsigned level,
                         const char *filename, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_set_write_mode(BlockDriverState *bs, HybridWriteMode mode,
                              Error **errp);
bool hybrid_control_compact(BlockDriverState *bs, Error **errp);

extern QemuOptsList hybrid_amend_opts;
int GRAPH_RDLOCK
hybrid_amend_options(BlockDriverState *bs, QemuOpts *opts,
                     BlockDriverAmendStatusCB *status_cb, void *cb_opaque,
                     bool force, Error **errp);

#endif
