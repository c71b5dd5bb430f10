/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The stack: routing requests, and moving data, over tiers, home and base
 *
 * The guest reads a block from the first of these that has it:
 *
 *     fast tiers (ram, fast, warm)  ->  home  ->  archive  ->  base
 *
 * The rules that keep this right through a power cut:
 *
 * 1. All current slots of a block, on any tier, hold what the guest reads.
 *    Only one tier, the writer, has dirty slots.
 * 2. Home changes under a clean slot of the writer only after that slot is
 *    durably gone or dirty.  The other tiers are "loose": they are never synced
 *    for the guest, and a crash voids their clean slots.
 * 3. A commit of the writer that drops a dirty slot or adds a clean one follows
 *    the commit of home that justifies it.
 * 4. A copy from the base counts only while this layer has no such block.
 * 5. Home says that the writer is needed before the writer has a dirty slot.
 *
 * Functions that can yield, or take a node, are called without the stores'
 * mutex; the others with it, unless a comment says otherwise.
 */

#ifndef BLOCK_HYBRID_STACK_STACK_H
#define BLOCK_HYBRID_STACK_STACK_H

#include "hybrid/boot.h"
#include "block/hybrid/base/base.h"
#include "block/hybrid/tier/tier.h"

typedef struct HybridStack HybridStack;

typedef enum HybridMode {
    HYBRID_MODE_CLOSED,     /* there are no maps */
    HYBRID_MODE_FOLLOWING,  /* they may be out of date, so prove no damage */
    HYBRID_MODE_READING,
    HYBRID_MODE_WRITING,
    HYBRID_MODE_MOVING,     /* jobs may run as well */
} HybridMode;

/* The run-time options; see BlockdevOptionsHybrid. */
typedef struct HybridTuning {
    uint64_t salvage;
    uint64_t boot_recording;
    uint64_t reboot_detection;
    uint64_t boot_quiet_ms;
    uint64_t boot_max_ms;
    uint64_t boot_min_size;
    uint64_t boot_max_size;
    uint64_t pin_share;
    uint64_t dirty_share;
    uint64_t idle_ms;
    uint64_t rate_limit;
    uint64_t buffer_size;
    uint64_t mover_paused;
    uint64_t archive_after;
    uint64_t recovery_age_ms;
    uint64_t recovery_size;
    uint64_t recovery_strict;
} HybridTuning;

/* These need no mutex.  The stack lends its parts; the mutex is home's. */
HybridStack *hybrid_stack_new(BlockDriverState *bs, BdrvChild **tier_children,
                              const HybridSharedOptions *options);
void hybrid_stack_free(HybridStack *s);
HybridStack *hybrid_stack_of(const HybridTier *tier);
BlockDriverState *hybrid_stack_node(HybridStack *s);
HybridStore *hybrid_stack_home(HybridStack *s);
HybridTier *hybrid_stack_tiers(HybridStack *s);
HybridBase *hybrid_stack_base(HybridStack *s);

void hybrid_stack_tune(HybridStack *s, const HybridTuning *tuning);
void hybrid_stack_set_mode(HybridStack *s, HybridMode mode);
bool hybrid_require_writing(HybridStack *s, Error **errp);

/* Loading: home's store, then each tier's, and then the whole. */
void hybrid_stack_take_tier(HybridStack *s, HybridTier *tier);
const char *hybrid_pins_load(HybridStack *s);
void hybrid_stack_reconcile(HybridStack *s, bool data_lost);

/* After that, if the writer is lost.  Returns the point's time, or 0. */
uint64_t hybrid_return_to_point(HybridStack *s);
void hybrid_stack_drop_tier(HybridStack *s, HybridTier *tier);
void hybrid_stack_unload(HybridStack *s);

/* Without the mutex: keeps all requests out, for one caller at a time. */
void coroutine_fn hybrid_stack_co_lock(HybridStack *s);
void hybrid_stack_unlock(HybridStack *s);

/* Requests */

int coroutine_fn GRAPH_RDLOCK hybrid_co_read(HybridStack *s, HybridIo io);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_block_status(BlockDriverState *bs, HybridBlockStatusMode mode,
                       int64_t offset, int64_t bytes, int64_t *pnum,
                       int64_t *map, BlockDriverState **file);
int coroutine_fn GRAPH_RDLOCK hybrid_co_write(HybridStack *s, HybridIo io);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_write_compressed(HybridStack *s, HybridIo io);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_zero(HybridStack *s, uint64_t offset, uint64_t bytes,
               bool release);
int coroutine_fn GRAPH_RDLOCK hybrid_co_flush(BlockDriverState *bs);

/* Writes a chunk of the disk to home, compressed if @chunk is. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_write_packed(HybridStack *s, const HybridPackedChunk *chunk);

/* Makes blocks zero or absent in every store. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_clear(HybridStack *s, HybridSpan span, HybridRunKind kind,
                bool release);

/* Makes the guest's writes so far outlive a kill; see store/resume.c. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_note_writes(HybridStack *s);

typedef int coroutine_fn
HybridHomeChange(HybridStack *s, HybridSpan span, void *opaque);

/*
 * Lets @change replace what the guest reads, at home; takes the range lock.
 * The recovery point is the caller's business.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_change_home(HybridStack *s, HybridSpan span,
                      HybridHomeChange *change, void *opaque);

/* Where some blocks are read from. */
typedef struct HybridSource {
    HybridRun run;          /* absent: from the base */
    HybridStore *store;
    HybridTier *tier;       /* if from a fast one */
    bool dirty;
} HybridSource;

/* In home or the archive, whatever the fast tiers hold. */
HybridSource hybrid_locate_below(HybridStack *s, HybridSpan span);
HybridSource hybrid_locate(HybridStack *s, HybridSpan span);

/* The same without the copies, which say nothing new about this layer. */
HybridSource hybrid_locate_original(HybridStack *s, HybridSpan span);

/* Drops the tiers' copies from the base if it may have changed. */
void GRAPH_RDLOCK hybrid_check_base(HybridStack *s);

/* Starting and stopping to write */

/* The tier that takes the guest's writes, or NULL. */
HybridTier *hybrid_writer(HybridStack *s);
void GRAPH_RDLOCK hybrid_choose_writer(HybridStack *s);

/* Its map may not be durable, so no flush succeeds before it is rescued. */
void hybrid_stack_doubt_tier(HybridStack *s, HybridTier *tier);

/* Held from a change to the links in home's superblock until it is durable. */
CoMutex *hybrid_links_lock(HybridStack *s);

/* After that and a commit of home, for its next superblock. */
void hybrid_let_point_count(HybridStack *s);

/* Home's superblock is durable, with the writer needed if it is @writing. */
void hybrid_links_renewed(HybridStack *s, bool writing);

/*
 * Makes the fast tier a member of the pool that it lies in, or else of that in
 * @fast_dir if it is no local file.  No job is running.
 */
void coroutine_fn GRAPH_RDLOCK hybrid_co_join_pool(HybridStack *s,
                                                   const char *fast_dir);

/* After the last commit. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_leave_pool(HybridStack *s);

/* Warming an empty tier up from the hottest blocks of the last writer */
void hybrid_take_popular_set(HybridStack *s);
void hybrid_leave_popular_set(HybridStack *s);

/* Without the mutex: keeps home complete, or stops.  True while it is not. */
bool hybrid_stack_hand_over(HybridStack *s, bool begin);

/* Ends the jobs, which have stopped running; @save finishes what is cheap. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_end_jobs(HybridStack *s, bool save);

/*
 * Returns when no block is dirty, and the journal has only what would need a
 * copy.  The guest should not be writing.
 */
int coroutine_fn GRAPH_RDLOCK hybrid_co_finish_home(HybridStack *s);

/*
 * If a recovery point is kept, these return when it has all writes so far.  The
 * second also folds what needs no copy.
 */
int coroutine_fn GRAPH_RDLOCK hybrid_co_make_point(HybridStack *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_settle_point(HybridStack *s);

int coroutine_fn GRAPH_RDLOCK hybrid_co_recall_all(HybridStack *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_commit_everything(HybridStack *s);

/* Has everything written back.  The second is false after an error too. */
void hybrid_complete_home(HybridStack *s);
bool hybrid_is_completing_home(HybridStack *s);
bool hybrid_is_emptying_journal(HybridStack *s);
bool hybrid_archive_is_empty(HybridStack *s);

/* Changing the tiers: jobs empty them, and the caller then switches over. */

/* What has been asked of a tier and is not done yet. */
typedef struct HybridChange {
    enum {
        HYBRID_CHANGE_NONE,
        HYBRID_CHANGE_REMOVE,
        HYBRID_CHANGE_SHRINK,
        HYBRID_CHANGE_AFRESH,   /* empty it, and format it at another size */
    } kind;
    bool delete_file;
    bool floats;
    uint64_t size;
    uint64_t log_from;      /* not 0: the log must not start before this */
    bool needs_write_back;  /* dirty blocks are in the way, and cannot move */
} HybridChange;

HybridChange *hybrid_change(HybridTier *tier);

/* Replaces what was asked of a tier before. */
void hybrid_change_begin(HybridTier *tier, HybridChange change);
bool hybrid_begin_shrinking(HybridTier *tier, uint64_t size, bool floats,
                            Error **errp);

/* After a change of the write mode, and before the next three. */
void hybrid_changes_poll(HybridStack *s);
bool hybrid_changes_are_awaited(HybridStack *s);
bool hybrid_roles_are_ready(HybridStack *s);
bool hybrid_change_is_ready(HybridTier *tier);

/* The node is drained, and all that the tier holds lies below the size. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_set_size(HybridTier *tier, HybridChange change, Error **errp);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_set_codec(HybridStack *s, uint8_t codec, Error **errp);

/* Pins and status */

void hybrid_pins_forget(HybridStack *s, HybridSpan span);
const HybridBoot *hybrid_stack_boot(HybridStack *s);
HybridBootStatus *hybrid_boot_status(const HybridStack *s);
const char *hybrid_archive_error(HybridStack *s);
void hybrid_stack_describe(HybridStack *s, HybridStatus *status);

/* These serve HybridControl. */
bool hybrid_control_boot_begin(BlockDriverState *bs, Error **errp);
void hybrid_control_boot_end(BlockDriverState *bs);
bool hybrid_control_lacks(BlockDriverState *bs, HybridSpan *span);
bool hybrid_control_pin(BlockDriverState *bs, int64_t offset, int64_t length,
                        bool pin, Error **errp);
void hybrid_control_guest_reset(BlockDriverState *bs);
void hybrid_control_guest_running(BlockDriverState *bs, bool running);
bool hybrid_control_promote(BlockDriverState *bs, int64_t offset,
                            int64_t length, const HybridTierName *name,
                            Error **errp);
bool hybrid_control_demote(BlockDriverState *bs, int64_t offset, int64_t length,
                           Error **errp);
bool hybrid_control_compact(BlockDriverState *bs, Error **errp);
HybridMap *hybrid_control_map(BlockDriverState *bs, int64_t offset,
                              int64_t length, int64_t cells, Error **errp);

#endif
