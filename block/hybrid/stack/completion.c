/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When dirty blocks are written back, and when home is made complete
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"

static bool write_back_is_due(HybridStack *s)
{
    uint64_t dirty = hybrid_tier_dirty(s->writer);

    if (!dirty || dirty <= hybrid_dirty_limit(s) * 3 / 4) {
        s->over_dirty_share = false;
    }
    return dirty && (s->want_complete || s->writer_leaves ||
                     writer_has_failed(s) ||
                     (!s->tuning.mover_paused &&
                      (guest_is_idle(s) || s->over_dirty_share)));
}

/* Whether dirty blocks also fill 1/@part of what lies beyond their share. */
static bool overshoots(HybridStack *s, unsigned part)
{
    uint64_t limit;

    if (!s->over_dirty_share || !s->writer || s->tuning.mover_paused) {
        return false;
    }
    limit = hybrid_dirty_limit(s);
    return hybrid_tier_dirty(s->writer) >
           limit + (hybrid_tier_capacity(s->writer) - limit) / part;
}

bool hybrid_write_back_is_behind(HybridStack *s)
{
    return overshoots(s, 8);
}

static HybridDue is_urgent(HybridStack *s)
{
    return write_back_is_due(s) && (overshoots(s, 2) || s->writer_leaves) ?
           HYBRID_DUE_URGENT : HYBRID_DUE_NOT;
}

static const HybridJob urgent_write_back = {
    .name = "write back urgently",
    .rank = HYBRID_RANK_MIGRATE,
    .due = is_urgent,
    .co_step = hybrid_co_write_back_step,
};
hybrid_job_init(urgent_write_back);

static HybridDue is_due(HybridStack *s)
{
    return !write_back_is_due(s) ? HYBRID_DUE_NOT :
           s->want_complete ? HYBRID_DUE_ASKED : HYBRID_DUE_SPARE;
}

static uint64_t write_back_pending(HybridStack *s)
{
    return write_back_is_due(s) ||
           (s->epochs.is_closing && !s->tuning.mover_paused) ?
           hybrid_tier_dirty(s->writer) : 0;
}

static const HybridJob write_back = {
    .name = "write back",
    .rank = HYBRID_RANK_MIGRATE + 30,
    .due = is_due,
    .co_step = hybrid_co_write_back_step,
    .pending = write_back_pending,
};
hybrid_job_init(write_back);

void hybrid_complete_home(HybridStack *s)
{
    s->want_complete = true;
    hybrid_empty_journal(s);
    hybrid_want(s, HYBRID_WANT_ALL | HYBRID_WANT_RETRY);
}

bool hybrid_is_completing_home(HybridStack *s)
{
    return (s->want_complete || writer_has_failed(s) ||
            hybrid_is_emptying_journal(s)) && !s->outlook->failing.error;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_complete_home(HybridStack *s)
{
    int ret = hybrid_co_disarm_writer(s);

    QEMU_LOCK_GUARD(&s->lock);
    s->want_complete = ret < 0 || hybrid_tier_dirty(s->writer);
    return ret;
}

static uint64_t completion_pending(HybridStack *s)
{
    return s->want_complete;
}

static HybridDue completion_is_due(HybridStack *s)
{
    return s->want_complete && !s->outlook->held ? HYBRID_DUE_NOW :
                                                   HYBRID_DUE_NOT;
}

static const HybridJob completion = {
    .name = "complete home",
    .rank = HYBRID_RANK_SETTLE,
    .due = completion_is_due,
    .co_step = co_complete_home,
    .pending = completion_pending,
};
hybrid_job_init(completion);
