/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The mover: when background jobs run, and which
 *
 * It knows jobs only as stack/job.h describes them.  Functions that take the
 * mover are called with the stores' mutex, unless a comment says otherwise.
 */

#ifndef BLOCK_HYBRID_MOVER_MOVER_H
#define BLOCK_HYBRID_MOVER_MOVER_H

#include "block/hybrid/stack/job.h"

typedef struct HybridMover HybridMover;

/* These run in the main loop, without the mutex. */
HybridMover *hybrid_mover_new(HybridStack *stack);
void hybrid_mover_free(HybridMover *m);

void hybrid_mover_tune(HybridMover *m, const HybridTuning *tuning);
void hybrid_mover_set_drained(HybridMover *m, bool drained);

/* These follow the stack's mode, into moving and out of it. */
void hybrid_mover_start(HybridMover *m);
void coroutine_fn hybrid_mover_co_stop(HybridMover *m);

/* The bytes that all jobs have yet to move. */
uint64_t hybrid_mover_pending(HybridMover *m);

/* Why the slow lane is backing off, or NULL. */
const char *hybrid_mover_error(HybridMover *m);

#endif
