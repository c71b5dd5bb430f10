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
#include "block/hybrid/stack/private.h"

#define MAX_STEP_BYTES      (4 << 20)
#define SHORT_STEP_BYTES    (1 << 20)

/* A guest that starts no request for this long is not busy. */
#define LULL_MS         2

uint64_t hybrid_pace_step_bytes(HybridStack *s)
{
    return MIN_NON_ZERO(hybrid_neighbours_want_short_step(s) ?
                        SHORT_STEP_BYTES : MAX_STEP_BYTES,
                        s->tuning.rate_limit / 10);
}

bool hybrid_pace_step_is_over(HybridStack *s, unsigned requests,
                              uint64_t bytes)
{
    return bytes >= hybrid_pace_step_bytes(s) ||
           hybrid_pace_ends(&s->outlook->pace, s->demand.slow, requests) ||
           (requests && hybrid_neighbours_are_waiting(s));
}

static void await_lull(HybridStack *s)
{
    HybridTurns *turns = &s->turns;

    turns->requests_at_arming = s->demand.requests;
    timer_mod(turns->timer, hybrid_now_ms() + LULL_MS);
}

static void check_for_lull(void *opaque)
{
    HybridStack *s = opaque;
    HybridTurns *turns = &s->turns;

    QEMU_LOCK_GUARD(&s->lock);
    if (s->demand.requests == turns->requests_at_arming) {
        turns->requests_at_lull = s->demand.requests;
        qemu_co_enter_next(&turns->waiting, &s->lock);
    } else if (!qemu_co_queue_empty(&turns->waiting)) {
        await_lull(s);
    }
}

void coroutine_fn hybrid_co_await_turn(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    if (s->demand.requests != s->turns.requests_at_lull &&
        s->outlook->in_slow_step && !s->outlook->drained &&
        s->outlook->pace.work == HYBRID_WORK_SPARE) {
        if (!timer_pending(s->turns.timer)) {
            await_lull(s);
        }
        qemu_co_queue_wait(&s->turns.waiting, &s->lock);
    }
}

void coroutine_fn hybrid_co_grant_turn(HybridStack *s)
{
    qemu_co_queue_next(&s->turns.waiting);
}

void hybrid_turns_init(HybridStack *s)
{
    s->turns.timer = aio_timer_new(qemu_get_aio_context(),
                                   QEMU_CLOCK_REALTIME, SCALE_MS,
                                   check_for_lull, s);
    qemu_co_queue_init(&s->turns.waiting);
}
