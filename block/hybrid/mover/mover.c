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
#define MAX_BACKOFF_MS  60000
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
    HybridBoard *board;
    QemuMutex *lock;
    QEMUTimer *timer;       /* in the main loop */

    /* Guarded by @lock */
    Lane lanes[HYBRID_LANES];
    CoQueue lane_stopped;
    RateLimit rate;
    int64_t idle_ms;
    uint64_t requests_seen;
    int64_t last_request_ms;
    int64_t not_before_ms;
    int64_t backoff_ms;
    bool had_turn;
};

static void keep_ticking(HybridMover *m)
{
    if (!m->board->ticking && m->board->mode == HYBRID_MODE_MOVING) {
        m->board->ticking = true;
        timer_mod_anticipate(m->timer, hybrid_now_ms() + TICK_MS);
    }
}

static void set_backoff(HybridMover *m, int64_t backoff_ms)
{
    m->backoff_ms = backoff_ms;
    m->board->backing_off = backoff_ms;
}

static void forget_error(HybridMover *m)
{
    set_backoff(m, 0);
    g_clear_pointer(&m->board->error, g_free);
}

/* Once a job has to wait for the slow disk, so do all that come after it. */
static bool gets_slow_disk(HybridMover *m, HybridWork work)
{
    HybridBoard *board = m->board;

    if (!board->held &&
        !hybrid_pace_begin(&board->pace, work, board->slow, hybrid_now_ms())) {
        board->held = true;
        keep_ticking(m);
    }
    return !board->held;
}

static const HybridJob *first_due(HybridMover *m, unsigned lane)
{
    const HybridJob *job, *passed_over = NULL;

    m->board->held = false;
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
                    gets_slow_disk(m, (HybridWork)due))) {
            return job;
        }
    }
    return passed_over;
}

/* Errors and the rate limit make only the slow lane pause. */
static const HybridJob *choose_slow_job(HybridMover *m)
{
    HybridBoard *board = m->board;
    const HybridJob *job;

    if (m->not_before_ms && hybrid_now_ms() < m->not_before_ms) {
        timer_mod_anticipate(m->timer, m->not_before_ms);
        return NULL;
    }
    m->not_before_ms = 0;
    board->wake_at_ms = 0;
    job = first_due(m, HYBRID_LANE_SLOW);
    if (board->wake_at_ms) {
        timer_mod_anticipate(m->timer, board->wake_at_ms);
    }
    if (!job && !board->held) {
        /* Whatever failed is no longer asked for. */
        forget_error(m);
    }
    return job;
}

static void note_error(HybridMover *m, int error)
{
    HybridBoard *board = m->board;

    if (!board->error) {
        board->error = g_strdup(strerror(-error));
        warn_report("Background work on '%s' fails: %s; it will be tried again",
                    hybrid_store_name(hybrid_stack_home(m->stack)),
                    board->error);
        qapi_event_send_hybrid_mover_error(board->bs->node_name, board->error);
    }
    set_backoff(m, MIN(MAX(2 * m->backoff_ms, TICK_MS), MAX_BACKOFF_MS));
    m->not_before_ms = hybrid_now_ms() + m->backoff_ms;
    timer_mod_anticipate(m->timer, m->not_before_ms);
}

static void note_result(HybridMover *m, int64_t result)
{
    if (result < 0) {
        note_error(m, result);
    } else if (result > 0) {
        int64_t delay_ns = ratelimit_calculate_delay(&m->rate, result);

        set_backoff(m, 0);
        m->not_before_ms = delay_ns ?
                           hybrid_now_ms() + delay_ns / SCALE_MS + 1 : 0;
    }
}

static void set_in_step(Lane *lane, bool in_step)
{
    lane->in_step = in_step;
    lane->m->board->in_slow_step = lane->m->lanes[HYBRID_LANE_SLOW].in_step;
}

/*
 * The graph lock comes before counting as in flight: whoever holds it for
 * writing may be waiting for the node to drain.
 */
static bool coroutine_fn co_take_step(Lane *lane)
{
    HybridMover *m = lane->m;
    BlockDriverState *bs = m->board->bs;
    const HybridJob *job = NULL;
    int64_t result;

    GRAPH_RDLOCK_GUARD();
    WITH_QEMU_LOCK_GUARD(m->lock) {
        lane->woken = false;
        if (!hybrid_may_move(m->board)) {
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
    aio_co_schedule(bdrv_get_aio_context(lane->m->board->bs),
                    qemu_coroutine_create(lane_entry, lane));
}

/* A step may do no I/O; requests and the monitor get a turn before the next. */
static void coroutine_fn lane_entry(void *opaque)
{
    Lane *lane = opaque;
    bool goes_on = co_take_step(lane);

    QEMU_LOCK_GUARD(lane->m->lock);
    if ((goes_on || lane->woken) && hybrid_may_move(lane->m->board)) {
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

        if (wants & BIT(i) && hybrid_may_move(m->board)) {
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
    HybridBoard *board = m->board;
    HybridMood mood = HYBRID_MOOD_QUIET;
    int64_t now = hybrid_now_ms();

    if (board->requests != m->requests_seen) {
        m->requests_seen = board->requests;
        m->last_request_ms = now;
        mood = HYBRID_MOOD_BUSY;
    }
    if (!board->idle && now - m->last_request_ms >= m->idle_ms) {
        board->idle = true;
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
    m->board->ticking = false;
    if (m->board->mode != HYBRID_MODE_MOVING) {
        return;
    }
    mood = sense_mood(m);
    FOREACH_JOB(job) {
        if (job->tick) {
            job->tick(m->stack, mood);
        }
    }
    want(m, m->board->idle ? HYBRID_WANT_ALL & ~HYBRID_WANT_CLOCK :
                             HYBRID_WANT_ALL);
}

uint64_t hybrid_mover_pending(HybridMover *m)
{
    const HybridJob *job;
    uint64_t blocks = 0;

    if (m->board->mode != HYBRID_MODE_MOVING) {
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

void hybrid_mover_start(HybridMover *m)
{
    forget_error(m);
    m->not_before_ms = 0;
    m->board->idle = false;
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
    m->board->drained = drained;
    if (!drained) {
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
    m->board = hybrid_board(stack);
    m->board->want = want;
    m->board->mover = m;
    m->board->drained = m->board->bs->quiesce_counter;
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
    g_free(m->board->error);
    g_free(m);
}
