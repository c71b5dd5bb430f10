/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Epochs: keeping a disk that once existed in home alone
 *
 * docs/architecture.md has the rules.  Each file calls only those before it:
 *
 *     epochs.c     which epoch a write belongs to, and the point's record
 *     append.c     paying what the tier owes to the closing epoch
 *     fold.c       moving the point's runs into the extents
 *     point.c      closing an epoch, from its end to the point
 *     bounds.c     how far the point lags, and how long the journal is
 *     admit.c      what that may cost the guest
 *     recovery.c   when the mover does what
 *
 * A change to the disk stays in its epoch until it is complete, and may take
 * the write-back lock meanwhile.  So no holder of that lock ends an epoch.
 */

#ifndef BLOCK_HYBRID_STACK_EPOCHS_H
#define BLOCK_HYBRID_STACK_EPOCHS_H

#include "block/hybrid/stack/private.h"

/* With fewer master blocks for its journal, a device keeps no point. */
#define HYBRID_MIN_JOURNAL 4

/* The journal is folded when it is this long, and at most this much longer. */
#define HYBRID_MIN_FOLD_MASTERS 64
#define HYBRID_URGENT_FACTOR    2
#define HYBRID_OVERRUN_FACTOR   4

static inline HybridJournal *journal_of(HybridStack *s)
{
    return &s->home.extents.journal;
}

/* Changes only while no write is in flight, and under the write-back lock. */
static inline bool hybrid_keeps_point(const HybridStack *s)
{
    return s->epochs.in_use && !s->epochs.suspended;
}

/* When the oldest change was made that the point lacks, or 0. */
static inline int64_t hybrid_unsaved_since(const HybridStack *s)
{
    return s->epochs.closing.since_ms ?: s->epochs.open.since_ms;
}

static inline uint64_t hybrid_unsaved_bytes(const HybridStack *s)
{
    return s->epochs.closing.bytes + s->epochs.open.bytes;
}

/* epochs.c */

/* At first, and when the maps are unloaded. */
void hybrid_epochs_forget(HybridStack *s);

/* Its time is 0 unless home alone is a disk that existed then. */
HybridPoint hybrid_valid_point(HybridStack *s);
uint64_t hybrid_blocks_beyond_point(HybridStack *s);

/* The writer has been chosen; home commits before anything changes. */
void hybrid_epochs_begin(HybridStack *s);

/* With the stores' mutex.  A change joins while the gate is open. */
void coroutine_fn hybrid_co_await_gate(HybridStack *s);
void hybrid_join_epoch(HybridStack *s, uint64_t bytes);
void coroutine_fn hybrid_co_leave_epoch(HybridStack *s);

/* Starts to close the open epoch, unless one is closing or there is no call. */
void coroutine_fn hybrid_co_end_epoch(HybridStack *s);

/* Gives the point up, or with @suspend false takes epochs up again. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_suspend_epochs(HybridStack *s, bool suspend);

/* Precedes each change to the journal that may be its first. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_journal(HybridStack *s);

/* A step towards clearing its feature bit; returns 1 if another must follow. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_disarm_journal(HybridStack *s);

/* append.c: under the write-back lock, while the writer has owed slots */

int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_append_owed(HybridTier *writer);

/* fold.c */

/* Beneath the journal.  The caller holds the write lock on @span. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_clear_extents(HybridStack *s, HybridSpan span, HybridRunKind kind,
                        bool release);

/* A step that moves @fold on, even if it fails. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_fold_step(HybridStack *s, HybridFold *fold);
int coroutine_fn GRAPH_RDLOCK hybrid_co_fold_all(HybridStack *s, bool copies);

/* Steps of the two passes that the mover and the guest's writes share */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_ripe_step(HybridStack *s);
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_copy_step(HybridStack *s);

/* point.c */

int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_close_step(HybridStack *s);

/* The epoch that the point must reach, to have all that is written by now. */
uint64_t hybrid_present_epoch(HybridStack *s);
bool hybrid_point_lacks(HybridStack *s, uint64_t epoch);

/* bounds.c */

uint64_t hybrid_size_bound(HybridStack *s);
bool hybrid_is_beyond_bounds(HybridStack *s, uint64_t more_bytes);
bool hybrid_point_is_late(HybridStack *s);
uint64_t hybrid_debt_blocks(HybridStack *s);
bool hybrid_epoch_is_large(HybridStack *s);

/* Whether it has @factor times the length at which it is folded. */
bool hybrid_journal_exceeds(HybridStack *s, unsigned factor);
bool hybrid_can_copy(HybridStack *s);
HybridRecoveryPoint *hybrid_describe_point(HybridStack *s);

static inline uint64_t hybrid_journal_blocks(HybridStack *s)
{
    return (uint64_t)journal_of(s)->masters * HYBRID_EXTENT_BLOCKS;
}

/* admit.c */

typedef int coroutine_fn HybridRequestFunc(HybridStack *s, void *opaque);

typedef struct HybridRequest {
    HybridSpan span;
    uint64_t bytes;         /* that count against the bound */
    HybridRequestFunc *func;
    void *opaque;
} HybridRequest;

/* Runs a change to the disk, and again if it found no room. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_in_epoch(HybridStack *s, const HybridRequest *r);

/* recovery.c: has a point made and folded, in the background. */
void hybrid_empty_journal(HybridStack *s);

#endif
