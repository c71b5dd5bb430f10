/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The mover: when background work runs, and which
 *
 * Each lane takes one short step after another, until it finds nothing to do.
 * A step is a coroutine in the node's thread, holds the graph lock and counts
 * as in flight.  The clock ticks only while something is unsettled.
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/memalign.h"
#include "block/hybrid/image/handover.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/orders.h"
#include "block/hybrid/stack/readaround.h"
#include "block/hybrid/stack/stack.h"

#define TICK_MS         100
#define LOOKOUT_MS      1000
#define MAX_BACKOFF_MS  60000

static int64_t now_ms(void)
{
    return qemu_clock_get_ms(QEMU_CLOCK_REALTIME);
}

void hybrid_mover_keep_ticking(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    if (!m->ticking && s->life == HYBRID_LIFE_WRITING) {
        m->ticking = true;
        timer_mod_anticipate(m->timer, now_ms() + TICK_MS);
    }
}

uint8_t *coroutine_fn hybrid_mover_scratch(BDRVHybridState *s)
{
    qemu_co_mutex_assert_locked(&s->mover.write_back_lock);
    if (!s->mover.scratch) {
        s->mover.scratch = qemu_blockalign(s->bs, HYBRID_EXTENT_SIZE +
                                                  HYBRID_CHUNK_SIZE);
    }
    return s->mover.scratch;
}

static bool tier_needs_care(const HybridTier *tier)
{
    return hybrid_tier_is_short_of_room(tier) ||
           (hybrid_tier_is_active(tier) &&
            (tier->store.to_punch->len ||
             tier->store.log.changes >= HYBRID_COMMIT_CHANGES));
}

static int64_t coroutine_fn GRAPH_RDLOCK co_tend_tiers(BDRVHybridState *s)
{
    int ret = 0;

    HYBRID_FOREACH_FAST(tier, s) {
        bool needed, commit;

        WITH_QEMU_LOCK_GUARD(&s->lock) {
            needed = tier_needs_care(tier);
            commit = tier->store.log.changes >= HYBRID_COMMIT_CHANGES;
        }
        if (needed && ret == 0) {
            ret = hybrid_tier_co_clear_room(tier, 0);
        }
        if (needed && commit && ret == 0) {
            ret = hybrid_tier_co_commit_changes(tier);
        }
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            /* Writes in flight hold the room; they wake the lane again. */
            tier->just_tended = true;
        }
    }
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_promote(BDRVHybridState *s)
{
    hybrid_co_promote_step(s);
    return 0;
}

static HybridStep *choose_fast_step(BDRVHybridState *s)
{
    HYBRID_FOREACH_FAST(tier, s) {
        if (tier_needs_care(tier) && !tier->just_tended &&
            !s->mover.backoff_ms) {
            return co_tend_tiers;
        }
    }
    return s->mover.nr_fills ? co_promote : NULL;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_rescue(BDRVHybridState *s)
{
    bool has_dirty;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        has_dirty = hybrid_tier_dirty(s->writer);
    }
    return has_dirty ? hybrid_co_write_back_step(s) :
                       hybrid_co_rescue_writer(s);
}

static int64_t coroutine_fn GRAPH_RDLOCK co_reclaim_home(BDRVHybridState *s)
{
    return hybrid_store_co_reclaim(&s->home);
}

static int64_t coroutine_fn GRAPH_RDLOCK co_punch_home(BDRVHybridState *s)
{
    hybrid_store_co_punch(&s->home);
    return 0;
}

/* Makes every change durable, so that a crash costs no pins and no warmth. */
static int64_t coroutine_fn GRAPH_RDLOCK co_commit_stores(BDRVHybridState *s)
{
    uint64_t wanted;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        wanted = s->mover.commits_wanted;
    }
    ret = hybrid_store_co_reclaim(&s->home);
    HYBRID_FOREACH_FAST(tier, s) {
        if (ret == 0 && tier->state != HYBRID_TIER_STATE_FAILED) {
            ret = hybrid_tier_co_commit_changes(tier);
            hybrid_store_co_punch(&tier->store);
        }
    }
    QEMU_LOCK_GUARD(&s->lock);
    s->mover.commits_wanted -= ret == 0 ? wanted : 0;
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_complete_home(BDRVHybridState *s)
{
    int ret = hybrid_co_disarm_writer(s);

    QEMU_LOCK_GUARD(&s->lock);
    s->mover.want_complete = ret < 0 || hybrid_tier_dirty(s->writer);
    return ret;
}

/* Recovery cannot tell a flipped bit in vouched data from a power cut. */
static bool settle(HybridStore *store)
{
    hybrid_log_confirm(&store->log);
    return hybrid_log_has_changes(&store->log);
}

static bool settle_stores(BDRVHybridState *s)
{
    bool unsettled = settle(&s->home);

    HYBRID_FOREACH_FAST(tier, s) {
        unsettled |= hybrid_tier_is_active(tier) && settle(&tier->store);
    }
    return unsettled;
}

static uint64_t dirty_limit(BDRVHybridState *s)
{
    return hybrid_tier_capacity(s->writer) * s->tuning.dirty_share / 100;
}

static bool writer_has_failed(BDRVHybridState *s)
{
    return s->writer && s->writer->state == HYBRID_TIER_STATE_FAILED;
}

static bool write_back_is_due(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;
    uint64_t dirty = hybrid_tier_dirty(s->writer);

    if (!dirty || dirty <= dirty_limit(s) * 3 / 4) {
        m->over_dirty_share = false;
    }
    return dirty && (m->want_complete || s->writer_leaves ||
                     writer_has_failed(s) ||
                     (!s->tuning.mover_paused &&
                      (m->idle || m->over_dirty_share)));
}

/* Whether dirty blocks also fill 1/@part of what lies beyond their share. */
static bool overshoots(BDRVHybridState *s, unsigned part)
{
    uint64_t limit;

    if (!s->mover.over_dirty_share || !s->writer || s->tuning.mover_paused) {
        return false;
    }
    limit = dirty_limit(s);
    return hybrid_tier_dirty(s->writer) >
           limit + (hybrid_tier_capacity(s->writer) - limit) / part;
}

bool hybrid_mover_is_behind(BDRVHybridState *s)
{
    return overshoots(s, 8);
}

/* Work for the slow disk, and how pressing it is. */
static HybridStep *choose_migration(BDRVHybridState *s, HybridWork *work)
{
    HybridMover *m = &s->mover;
    bool write_back = write_back_is_due(s);

    *work = overshoots(s, 2) || (write_back && s->writer_leaves) ?
            HYBRID_WORK_URGENT : HYBRID_WORK_ASKED;
    if (write_back && *work == HYBRID_WORK_URGENT) {
        return hybrid_co_write_back_step;
    }
    if (m->orders.length) {
        return hybrid_co_order_step;
    }
    if (s->pins.fetch_left && !s->tuning.mover_paused) {
        return hybrid_co_fetch_step;
    }
    *work = m->want_complete ? HYBRID_WORK_ASKED : HYBRID_WORK_SPARE;
    if (write_back) {
        return hybrid_co_write_back_step;
    }
    return s->warm_up.left && !m->want_complete && !s->tuning.mover_paused ?
           hybrid_co_warm_up_step : NULL;
}

static HybridStep *choose_slow_step(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;
    HybridWork work;
    HybridStep *step;

    if (m->not_before_ms && now_ms() < m->not_before_ms) {
        timer_mod_anticipate(m->timer, m->not_before_ms);
        return NULL;
    }
    m->not_before_ms = 0;
    if (m->lookout_due) {
        return hybrid_co_lookout_step;
    }
    if (writer_has_failed(s)) {
        hybrid_pace_allows(s, HYBRID_WORK_URGENT);
        return co_rescue;
    }
    if (s->home.log.changes >= HYBRID_COMMIT_CHANGES) {
        return co_reclaim_home;
    }
    if (s->home.to_punch->len) {
        return co_punch_home;
    }
    if (m->commits_wanted) {
        return co_commit_stores;
    }
    step = hybrid_upkeep_first_step(s);
    if (step) {
        return step;
    }
    step = choose_migration(s, &work);
    if (step) {
        return hybrid_pace_allows(s, work) ? step : hybrid_upkeep_last_step(s);
    }
    if (m->want_complete) {
        return co_complete_home;
    }
    if (m->idle && settle_stores(s)) {
        return co_commit_stores;
    }
    step = hybrid_upkeep_last_step(s);
    if (step) {
        return step;
    }
    /* Whatever failed is no longer asked for. */
    m->backoff_ms = 0;
    g_clear_pointer(&m->error, g_free);
    return NULL;
}

static void note_error(BDRVHybridState *s, int error)
{
    HybridMover *m = &s->mover;

    if (!m->error) {
        m->error = g_strdup(strerror(-error));
        warn_report("Background work on '%s' fails: %s; it will be tried again",
                    hybrid_store_name(&s->home), m->error);
        qapi_event_send_hybrid_mover_error(s->bs->node_name, m->error);
    }
    m->backoff_ms = MIN(MAX(2 * m->backoff_ms, TICK_MS), MAX_BACKOFF_MS);
    m->not_before_ms = now_ms() + m->backoff_ms;
    timer_mod_anticipate(m->timer, m->not_before_ms);
}

static void note_result(BDRVHybridState *s, int64_t result)
{
    HybridMover *m = &s->mover;

    if (result < 0) {
        note_error(s, result);
    } else if (result > 0) {
        int64_t delay_ns = ratelimit_calculate_delay(&m->rate, result);

        m->backoff_ms = 0;
        m->not_before_ms = delay_ns ? now_ms() + delay_ns / SCALE_MS + 1 : 0;
    }
}

/*
 * The graph lock comes before counting as in flight: whoever holds it for
 * writing may be waiting for the node to drain.
 */
static bool coroutine_fn co_take_step(HybridLane *lane)
{
    BDRVHybridState *s = lane->s;
    HybridStep *step = NULL;
    int64_t result;

    GRAPH_RDLOCK_GUARD();
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        lane->woken = false;
        if (!hybrid_may_move(s)) {
            return false;
        }
        /* The node may have moved since this was scheduled. */
        if (bdrv_get_aio_context(s->bs) != qemu_get_current_aio_context()) {
            return true;
        }
        step = lane == &s->mover.lanes[HYBRID_LANE_FAST] ? choose_fast_step(s) :
                                                           choose_slow_step(s);
        if (!step) {
            return false;
        }
        lane->in_step = true;
        bdrv_inc_in_flight(s->bs);
    }
    result = step(s);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        lane->in_step = false;
        note_result(s, result);
    }
    bdrv_dec_in_flight(s->bs);
    return true;
}

static void coroutine_fn lane_entry(void *opaque);

/* Only a node that is drained changes its thread. */
static void schedule_step(HybridLane *lane)
{
    aio_co_schedule(bdrv_get_aio_context(lane->s->bs),
                    qemu_coroutine_create(lane_entry, lane));
}

/* A step may do no I/O; requests and the monitor get a turn before the next. */
static void coroutine_fn lane_entry(void *opaque)
{
    HybridLane *lane = opaque;
    BDRVHybridState *s = lane->s;
    bool goes_on = co_take_step(lane);

    QEMU_LOCK_GUARD(&s->lock);
    if ((goes_on || lane->woken) && hybrid_may_move(s)) {
        schedule_step(lane);
    } else {
        lane->running = false;
        qemu_co_queue_restart_all(&s->mover.lane_stopped);
    }
}

void hybrid_mover_wake(BDRVHybridState *s, unsigned index)
{
    HybridLane *lane = &s->mover.lanes[index];

    if (index == HYBRID_LANE_FAST) {
        HYBRID_FOREACH_FAST(tier, s) {
            tier->just_tended = false;
        }
    }
    if (!hybrid_may_move(s)) {
        return;
    }
    lane->woken = true;
    if (!lane->running) {
        lane->running = true;
        schedule_step(lane);
    }
}

void hybrid_mover_wake_all(BDRVHybridState *s)
{
    hybrid_mover_wake(s, HYBRID_LANE_FAST);
    hybrid_mover_wake(s, HYBRID_LANE_SLOW);
    hybrid_mover_keep_ticking(s);
}

void hybrid_mover_note_request(BDRVHybridState *s)
{
    s->requests++;
    s->mover.idle = false;
    hybrid_mover_keep_ticking(s);
}

void hybrid_mover_note_dirty(BDRVHybridState *s)
{
    if (!s->mover.over_dirty_share &&
        hybrid_tier_dirty(s->writer) > dirty_limit(s)) {
        s->mover.over_dirty_share = true;
        hybrid_mover_wake(s, HYBRID_LANE_SLOW);
    }
}

void hybrid_mover_complete_home(BDRVHybridState *s)
{
    s->mover.want_complete = true;
    s->mover.not_before_ms = 0;
    hybrid_mover_wake_all(s);
}

bool hybrid_mover_is_completing(BDRVHybridState *s)
{
    return (s->mover.want_complete || writer_has_failed(s)) && !s->mover.error;
}

uint64_t hybrid_mover_pending(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;
    uint64_t blocks = m->fill_blocks + hybrid_orders_pending(s);

    if (s->life != HYBRID_LIFE_WRITING) {
        return 0;
    }
    blocks += s->tuning.mover_paused ? 0 :
              s->pins.fetch_left + s->warm_up.left;
    blocks += write_back_is_due(s) ? hybrid_tier_dirty(s->writer) : 0;
    blocks += m->commits_wanted || m->want_complete || writer_has_failed(s);
    blocks += hybrid_upkeep_pending(s);
    blocks += s->home.to_punch->len;
    for (unsigned i = 0; i < HYBRID_LANES; i++) {
        blocks += m->lanes[i].in_step;
    }
    HYBRID_FOREACH_FAST(tier, s) {
        blocks += hybrid_tier_is_active(tier) ? tier->store.to_punch->len : 0;
    }
    return hybrid_bytes(blocks);
}

static void tick(void *opaque)
{
    BDRVHybridState *s = opaque;
    HybridMover *m = &s->mover;
    int64_t now = now_ms();

    QEMU_LOCK_GUARD(&s->lock);
    m->ticking = false;
    if (s->life != HYBRID_LIFE_WRITING) {
        return;
    }
    if (now >= m->next_lookout_ms) {
        m->next_lookout_ms = now + LOOKOUT_MS;
        m->lookout_due = true;
    }
    if (s->requests != m->requests_seen) {
        m->requests_seen = s->requests;
        m->last_request_ms = now;
        HYBRID_FOREACH_FAST(tier, s) {
            hybrid_tier_reconsider(tier);
        }
    }
    if (!m->idle && now - m->last_request_ms >= s->tuning.idle_ms) {
        m->idle = true;
        hybrid_buffer_empty(s);
        if (s->pins.fetch_again && !s->pins.fetch_left) {
            hybrid_fetch_pins(s);
        }
    }
    hybrid_pins_poll(s);

    hybrid_mover_wake(s, HYBRID_LANE_FAST);
    hybrid_mover_wake(s, HYBRID_LANE_SLOW);
    if (!m->idle || s->pins.boot.system_is_up) {
        hybrid_mover_keep_ticking(s);
    }
}

void hybrid_mover_start(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    m->next_lookout_ms = now_ms() + LOOKOUT_MS;
    m->idle = false;
    m->last_request_ms = now_ms();
    hybrid_mover_keep_ticking(s);
}

void coroutine_fn hybrid_mover_co_stop(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    QEMU_LOCK_GUARD(&s->lock);
    while (m->lanes[HYBRID_LANE_FAST].running ||
           m->lanes[HYBRID_LANE_SLOW].running) {
        qemu_co_queue_wait(&m->lane_stopped, &s->lock);
    }
    hybrid_orders_cancel(s);
    hybrid_buffer_empty(s);
}

void hybrid_drain_begin(BlockDriverState *bs)
{
    BDRVHybridState *s = bs->opaque;

    /* A node can be drained before its driver has opened it. */
    if (s->control) {
        QEMU_LOCK_GUARD(&s->lock);
        s->drained = true;
    }
}

void hybrid_drain_end(BlockDriverState *bs)
{
    BDRVHybridState *s = bs->opaque;

    if (s->control) {
        QEMU_LOCK_GUARD(&s->lock);
        s->drained = false;
        s->base.checked = false;
        hybrid_mover_keep_ticking(s);
    }
}

void hybrid_mover_init(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    m->timer = aio_timer_new(qemu_get_aio_context(), QEMU_CLOCK_REALTIME,
                             SCALE_MS, tick, s);
    m->cleaning = g_array_new(false, false, sizeof(uint32_t));
    hybrid_turns_init(s);
    ratelimit_init(&m->rate);
    qemu_co_mutex_init(&m->write_back_lock);
    qemu_co_queue_init(&m->lane_stopped);
    QSIMPLEQ_INIT(&m->fills);
    for (unsigned i = 0; i < HYBRID_LANES; i++) {
        m->lanes[i].s = s;
    }
}

void hybrid_mover_destroy(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;

    timer_free(m->timer);
    timer_free(m->turns.timer);
    qemu_vfree(m->scratch);
    g_array_unref(m->cleaning);
    ratelimit_destroy(&m->rate);
    g_free(m->error);
}
