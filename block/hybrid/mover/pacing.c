/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeping the mover out of the guest's way
 *
 * hybrid/pace.h shares out the slow disk.  The fast one, and the threads that
 * serve it, are shared here: while the guest is busy, work that can wait makes
 * one request just after each of the guest's, when the next is furthest off.
 */

#include "qemu/osdep.h"
#include "qemu/main-loop.h"
#include "block/hybrid/mover/mover.h"

#define MAX_STEP_BYTES  (4 << 20)

/* A guest that starts no request for this long is not busy. */
#define LULL_MS         2

static HybridSlowUse slow_use(const BDRVHybridState *s)
{
    return (HybridSlowUse) { s->slow_io, s->slow_reads };
}

bool hybrid_pace_allows(BDRVHybridState *s, HybridWork work)
{
    if (hybrid_pace_begin(&s->mover.pace, work, slow_use(s),
                          qemu_clock_get_ms(QEMU_CLOCK_REALTIME))) {
        return true;
    }
    hybrid_mover_keep_ticking(s);
    return false;
}

bool hybrid_pace_step_is_over(BDRVHybridState *s, unsigned requests,
                              uint64_t bytes)
{
    return bytes >= MIN_NON_ZERO(MAX_STEP_BYTES, s->tuning.rate_limit / 10) ||
           hybrid_pace_ends(&s->mover.pace, slow_use(s), requests);
}

static void await_lull(BDRVHybridState *s)
{
    HybridTurns *turns = &s->mover.turns;

    turns->requests_at_arming = s->requests;
    timer_mod(turns->timer, qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + LULL_MS);
}

static void check_for_lull(void *opaque)
{
    BDRVHybridState *s = opaque;
    HybridTurns *turns = &s->mover.turns;

    QEMU_LOCK_GUARD(&s->lock);
    if (s->requests == turns->requests_at_arming) {
        turns->requests_at_lull = s->requests;
        qemu_co_enter_next(&turns->waiting, &s->lock);
    } else if (!qemu_co_queue_empty(&turns->waiting)) {
        await_lull(s);
    }
}

void coroutine_fn hybrid_co_await_turn(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    QEMU_LOCK_GUARD(&s->lock);
    if (s->requests != m->turns.requests_at_lull &&
        m->lanes[HYBRID_LANE_SLOW].in_step && !s->drained &&
        m->pace.work == HYBRID_WORK_SPARE) {
        if (!timer_pending(m->turns.timer)) {
            await_lull(s);
        }
        qemu_co_queue_wait(&m->turns.waiting, &s->lock);
    }
}

void coroutine_fn hybrid_co_grant_turn(BDRVHybridState *s)
{
    qemu_co_queue_next(&s->mover.turns.waiting);
}

void hybrid_turns_init(BDRVHybridState *s)
{
    s->mover.turns.timer = aio_timer_new(qemu_get_aio_context(),
                                         QEMU_CLOCK_REALTIME, SCALE_MS,
                                         check_for_lull, s);
    qemu_co_queue_init(&s->mover.turns.waiting);
}
