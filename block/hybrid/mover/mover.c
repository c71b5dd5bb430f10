/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The mover: when background work runs, and which
 *
 * Each lane takes one short step after another, until it finds nothing to do.
 * A step is a coroutine in the node's thread, holds the graph lock and counts
 * as in flight.  The clock ticks only while something is unsettled.
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/ratelimit.h"
#include "block/hybrid/mover/mover.h"
#include "trace.h"

#define TICK_MS         100
#define RATE_SLICE_NS   (100 * SCALE_MS)

#define FOREACH_JOB(job)                                                    \
    for (const GSList *e_ = hybrid_jobs(); e_ && ((job) = e_->data, true);  \
         e_ = e_->next)

typedef struct Lane {
    HybridMover *m;
    bool running;
    bool woken;
    bool in_step;
} Lane;

struct HybridMover {
    /* Constant */
    HybridStack *stack;
    BlockDriverState *bs;
    const HybridDemand *demand;
    QemuMutex *lock;
    QEMUTimer *timer;       /* in the main loop */

    /* Guarded by @lock */
    HybridOutlook outlook;
    Lane lanes[HYBRID_LANES];
    CoQueue lane_stopped;
    RateLimit rate;
    int64_t idle_ms;
    int64_t last_request_ms;
    int64_t not_before_ms;
    bool had_turn;
};

static void keep_ticking(HybridMover *m)
{
    if (!m->outlook.ticking && m->demand->mode == HYBRID_MODE_MOVING) {
        m->outlook.ticking = true;
        timer_mod_anticipate(m->timer, hybrid_now_ms() + TICK_MS);
    }
}

static void forget_error(HybridMover *m)
{
    hybrid_backoff_note(m->stack, &m->outlook.failing, NULL);
}

/* Once a job has to wait for the slow disk, so do all that come after it. */
static bool gets_slow_disk(HybridMover *m, const HybridJob *job,
                           HybridWork work)
{
    HybridOutlook *outlook = &m->outlook;

    if (outlook->held) {
        return false;
    }
    if (hybrid_pace_begin(&outlook->pace, work, m->demand->slow,
                          hybrid_now_ms())) {
        outlook->held = !hybrid_neighbours_allow(m->stack, job, work,
                                                 &outlook->pace.brief);
    } else {
        outlook->held = true;
        keep_ticking(m);
    }
    return !outlook->held;
}

static const HybridJob *first_due(HybridMover *m, unsigned lane)
{
    const HybridJob *job, *passed_over = NULL;

    m->outlook.held = false;
    FOREACH_JOB(job) {
        HybridDue due;

        if (passed_over && job->rank >= HYBRID_RANK_TIDY) {
            break;
        }
        due = job->lane == lane && job->due ? job->due(m->stack) :
                                              HYBRID_DUE_NOT;
        if (due == HYBRID_DUE_IN_TURN && !passed_over) {
            m->had_turn = !m->had_turn;
            if (m->had_turn) {
                return job;
            }
            passed_over = job;
        } else if (due == HYBRID_DUE_NOW ||
                   (due < HYBRID_DUE_NOT &&
                    gets_slow_disk(m, job, (HybridWork)due))) {
            return job;
        }
    }
    return passed_over;
}

/* Errors and the rate limit make only the slow lane pause. */
static const HybridJob *choose_slow_job(HybridMover *m)
{
    const HybridJob *job;
    int64_t wake_at_ms;

    if (m->not_before_ms && hybrid_now_ms() < m->not_before_ms) {
        timer_mod_anticipate(m->timer, m->not_before_ms);
        return NULL;
    }
    m->not_before_ms = 0;
    hybrid_take_wake_time(m->stack);
    job = first_due(m, HYBRID_LANE_SLOW);
    wake_at_ms = hybrid_take_wake_time(m->stack);
    if (wake_at_ms) {
        timer_mod_anticipate(m->timer, wake_at_ms);
    }
    if (!job && !m->outlook.held) {
        /* Whatever failed is no longer asked for. */
        forget_error(m);
    }
    return job;
}

static void note_error(HybridMover *m, int error)
{
    HybridBackoff *failing = &m->outlook.failing;

    if (!failing->error) {
        failing->error = g_strdup(strerror(-error));
        warn_report("Background work on '%s' fails: %s; it will be tried again",
                    hybrid_store_name(hybrid_stack_home(m->stack)),
                    failing->error);
        qapi_event_send_hybrid_mover_error(m->bs->node_name, failing->error);
    }
    hybrid_backoff_lengthen(failing);
    m->not_before_ms = failing->not_before_ms;
    timer_mod_anticipate(m->timer, m->not_before_ms);
}

static void note_result(HybridMover *m, int64_t result)
{
    if (result < 0) {
        note_error(m, result);
    } else if (result > 0) {
        int64_t delay_ns = ratelimit_calculate_delay(&m->rate, result);

        m->outlook.failing.delay_ms = 0;
        m->not_before_ms = delay_ns ?
                           hybrid_now_ms() + delay_ns / SCALE_MS + 1 : 0;
    }
}

static void set_in_step(Lane *lane, bool in_step)
{
    lane->in_step = in_step;
    lane->m->outlook.in_slow_step = lane->m->lanes[HYBRID_LANE_SLOW].in_step;
    if (!lane->m->outlook.in_slow_step) {
        hybrid_leave_seat(lane->m->stack);
    }
}

/*
 * The graph lock comes before counting as in flight: whoever holds it for
 * writing may be waiting for the node to drain.
 */
static bool coroutine_fn co_take_step(Lane *lane)
{
    HybridMover *m = lane->m;
    BlockDriverState *bs = m->bs;
    const HybridJob *job = NULL;
    int64_t result;

    GRAPH_RDLOCK_GUARD();
    hybrid_find_neighbours(m->stack);
    WITH_QEMU_LOCK_GUARD(m->lock) {
        lane->woken = false;
        if (!hybrid_may_move(m->stack)) {
            return false;
        }
        /* The node may have moved since this was scheduled. */
        if (bdrv_get_aio_context(bs) != qemu_get_current_aio_context()) {
            return true;
        }
        job = lane == &m->lanes[HYBRID_LANE_SLOW] ? choose_slow_job(m) :
              first_due(m, HYBRID_LANE_FAST);
        if (!job) {
            return false;
        }
        set_in_step(lane, true);
        bdrv_inc_in_flight(bs);
    }
    result = job->co_step(m->stack);
    trace_hybrid_step(m, job->name, result);
    WITH_QEMU_LOCK_GUARD(m->lock) {
        set_in_step(lane, false);
        note_result(m, result);
    }
    bdrv_dec_in_flight(bs);
    return true;
}

static void coroutine_fn lane_entry(void *opaque);

/* Only a node that is drained changes its thread. */
static void schedule_step(Lane *lane)
{
    aio_co_schedule(bdrv_get_aio_context(lane->m->bs),
                    qemu_coroutine_create(lane_entry, lane));
}

/* A step may do no I/O; requests and the monitor get a turn before the next. */
static void coroutine_fn lane_entry(void *opaque)
{
    Lane *lane = opaque;
    bool goes_on = co_take_step(lane);

    QEMU_LOCK_GUARD(lane->m->lock);
    if ((goes_on || lane->woken) && hybrid_may_move(lane->m->stack)) {
        schedule_step(lane);
    } else {
        lane->running = false;
        qemu_co_queue_restart_all(&lane->m->lane_stopped);
    }
}

static void want(void *opaque, unsigned wants)
{
    HybridMover *m = opaque;

    if (wants & HYBRID_WANT_RETRY) {
        m->not_before_ms = 0;
    }
    for (unsigned i = HYBRID_LANES; i--;) {
        Lane *lane = &m->lanes[i];

        if (wants & BIT(i) && hybrid_may_move(m->stack)) {
            lane->woken = true;
            if (!lane->running) {
                lane->running = true;
                schedule_step(lane);
            }
        }
    }
    if (wants & HYBRID_WANT_CLOCK) {
        keep_ticking(m);
    }
}

static HybridMood sense_mood(HybridMover *m)
{
    HybridOutlook *outlook = &m->outlook;
    HybridMood mood = HYBRID_MOOD_QUIET;
    int64_t now = hybrid_now_ms();

    if (m->demand->requests != outlook->requests_seen) {
        outlook->requests_seen = m->demand->requests;
        outlook->idle = false;
        m->last_request_ms = now;
        mood = HYBRID_MOOD_BUSY;
    }
    if (!outlook->idle && now - m->last_request_ms >= m->idle_ms) {
        outlook->idle = true;
        mood |= HYBRID_MOOD_FELL_IDLE;
    }
    return mood;
}

static void tick(void *opaque)
{
    HybridMover *m = opaque;
    const HybridJob *job;
    HybridMood mood;

    QEMU_LOCK_GUARD(m->lock);
    m->outlook.ticking = false;
    if (m->demand->mode != HYBRID_MODE_MOVING) {
        return;
    }
    mood = sense_mood(m);
    FOREACH_JOB(job) {
        if (job->tick) {
            job->tick(m->stack, mood);
        }
    }
    want(m, m->outlook.idle ? HYBRID_WANT_ALL & ~HYBRID_WANT_CLOCK :
                             HYBRID_WANT_ALL);
}

uint64_t hybrid_mover_pending(HybridMover *m)
{
    const HybridJob *job;
    uint64_t blocks = 0;

    if (m->demand->mode != HYBRID_MODE_MOVING) {
        return 0;
    }
    FOREACH_JOB(job) {
        blocks += job->pending ? job->pending(m->stack) : 0;
    }
    for (unsigned i = 0; i < HYBRID_LANES; i++) {
        blocks += m->lanes[i].in_step;
    }
    return hybrid_bytes(blocks);
}

const char *hybrid_mover_error(HybridMover *m)
{
    return m->outlook.failing.error;
}

void hybrid_mover_start(HybridMover *m)
{
    forget_error(m);
    m->not_before_ms = 0;
    m->outlook.idle = false;
    m->last_request_ms = hybrid_now_ms();
    keep_ticking(m);
}

void coroutine_fn hybrid_mover_co_stop(HybridMover *m)
{
    while (m->lanes[HYBRID_LANE_FAST].running ||
           m->lanes[HYBRID_LANE_SLOW].running) {
        qemu_co_queue_wait(&m->lane_stopped, m->lock);
    }
}

void hybrid_mover_set_drained(HybridMover *m, bool drained)
{
    m->outlook.drained = drained;
    if (!drained) {
        hybrid_forget_neighbours(m->stack);
        keep_ticking(m);
    }
}

void hybrid_mover_tune(HybridMover *m, const HybridTuning *tuning)
{
    m->idle_ms = tuning->idle_ms;
    ratelimit_set_speed(&m->rate, tuning->rate_limit, RATE_SLICE_NS);
}

HybridMover *hybrid_mover_new(HybridStack *stack)
{
    HybridMover *m = g_new0(HybridMover, 1);

    m->stack = stack;
    m->lock = hybrid_stack_home(stack)->lock;
    m->bs = hybrid_stack_node(stack);
    m->demand = hybrid_stack_meet_mover(stack, want, m, &m->outlook);
    m->outlook.drained = m->bs->quiesce_counter;
    m->timer = aio_timer_new(qemu_get_aio_context(), QEMU_CLOCK_REALTIME,
                             SCALE_MS, tick, m);
    ratelimit_init(&m->rate);
    qemu_co_queue_init(&m->lane_stopped);
    for (unsigned i = 0; i < HYBRID_LANES; i++) {
        m->lanes[i].m = m;
    }
    return m;
}

void hybrid_mover_free(HybridMover *m)
{
    timer_free(m->timer);
    ratelimit_destroy(&m->rate);
    g_free(m->outlook.failing.error);
    g_free(m);
}
