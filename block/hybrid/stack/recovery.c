/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeping the recovery point young, and the journal short
 *
 * The mover does both, and the guest waits only if it has asked for a strict
 * bound, or would otherwise outrun the journal's room.
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/units.h"
#include "block/hybrid/stack/epochs.h"

/* An epoch ends early enough to be appended at this rate, in bytes per ms. */
#define SLOW_RATE           (32 * KiB)

/* The journal is folded when it is this long, and at most this much longer. */
#define MIN_FOLD_MASTERS    64
#define FOLD_MAP_SIZE       (4 * MiB)
#define URGENT_FACTOR       2
#define OVERRUN_FACTOR      4

/* One large request can break the bound for a moment, which is no news. */
#define LATE_MS             2000

/* Other writes may take the room that has been made for one. */
#define MAX_RELIEFS         4

static uint64_t size_bound(HybridStack *s)
{
    return s->tuning.recovery_size ?:
           s->writer ? 2 * s->writer->store.super.self.capacity : UINT64_MAX;
}

static uint64_t age_ms(HybridStack *s)
{
    int64_t since_ms = hybrid_keeps_point(s) ? hybrid_unsaved_since(s) : 0;

    return since_ms ? hybrid_now_ms() - since_ms : 0;
}

static bool is_beyond_bounds(HybridStack *s, uint64_t more_bytes)
{
    return hybrid_keeps_point(s) && hybrid_unsaved_since(s) &&
           (hybrid_unsaved_bytes(s) + more_bytes > size_bound(s) ||
            age_ms(s) > s->tuning.recovery_age_ms);
}

static bool is_late(HybridStack *s)
{
    return s->epochs.in_use && s->writer &&
           (!hybrid_valid_point(s).time_ms || is_beyond_bounds(s, 0));
}

/* The blocks that the journal is yet to take */
static uint64_t debt_blocks(HybridStack *s)
{
    return s->writer ? MAX(hybrid_tier_dirty(s->writer),
                           s->writer->store.slots.owed) : 0;
}

/* The guest goes on writing while an epoch closes. */
static bool is_large(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);
    uint64_t debts = hybrid_bytes(debt_blocks(s));

    return hybrid_unsaved_bytes(s) + 2 * debts >= size_bound(s) / 4 * 3 ||
           (journal->limit < HYBRID_MAX_MASTERS &&
            MAX(hybrid_unsaved_bytes(s), debts) >=
            (uint64_t)journal->limit * HYBRID_EXTENT_SIZE / 4);
}

static uint64_t fold_masters(HybridStack *s)
{
    uint64_t share = s->writer ? hybrid_dirty_limit(s) : 0;

    return MIN(MAX(share / HYBRID_EXTENT_BLOCKS, MIN_FOLD_MASTERS),
               journal_of(s)->limit / OVERRUN_FACTOR);
}

/* Scattered blocks take more memory than room. */
static bool is_longer_than(HybridStack *s, unsigned factor)
{
    return journal_of(s)->masters > factor * fold_masters(s) ||
           journal_of(s)->encoded_size > factor * FOLD_MAP_SIZE;
}

static bool can_copy(HybridStack *s)
{
    return !hybrid_journal_is_empty(journal_of(s)) &&
           (s->epochs.copying.is_under_way || s->epochs.may_copy);
}

static int64_t coroutine_fn GRAPH_RDLOCK co_copy_step(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    int64_t ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!e->copying.is_under_way) {
            e->copying = (HybridFold) { .is_under_way = true, .copies = true };
            e->may_copy = false;
        }
    }
    ret = hybrid_co_fold_step(s, &e->copying);

    QEMU_LOCK_GUARD(&s->lock);
    e->may_copy |= ret < 0;
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_ripe_step(HybridStack *s)
{
    return hybrid_co_fold_step(s, &s->epochs.ripe);
}

/* The guest's part */

static bool outruns_journal(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);

    return hybrid_keeps_point(s) && !s->epochs.stuck && !s->board.error &&
           (debt_blocks(s) > hybrid_journal_free_blocks(journal) / 2 ||
            (journal->masters > OVERRUN_FACTOR * MIN_FOLD_MASTERS &&
             is_longer_than(s, OVERRUN_FACTOR) && !s->tuning.mover_paused));
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK co_help(HybridStack *s, bool may_fold)
{
    bool ripe = may_fold && s->epochs.ripe.is_under_way;
    bool copy = may_fold && can_copy(s) && is_longer_than(s, 1);
    int64_t ret;

    qemu_mutex_unlock(&s->lock);
    ret = ripe ? co_ripe_step(s) :
          copy ? co_copy_step(s) : hybrid_co_close_step(s);
    qemu_mutex_lock(&s->lock);
    return MIN(ret, 0);
}

static bool overwrites_dirty(HybridStack *s, HybridSpan span)
{
    while (s->writer && span.count) {
        HybridSpan run = span;

        if (hybrid_slots_dirty_run(&s->writer->store.slots, &run)) {
            return true;
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return false;
}

/* @epoch was the present one when the request came. */
static bool must_wait(HybridStack *s, const HybridRequest *r, uint64_t epoch)
{
    /* With the writer gone, a salvage would undo whatever is written now. */
    if (likely(!s->tuning.recovery_strict && !writer_has_failed(s)) ||
        !is_beyond_bounds(s, r->bytes)) {
        return false;
    }
    /* Only an overwrite gets rid of a block that cannot be read. */
    if (s->epochs.stuck && overwrites_dirty(s, r->span)) {
        return false;
    }
    return r->bytes <= size_bound(s) || hybrid_point_lacks(s, epoch);
}

static int coroutine_fn GRAPH_RDLOCK
co_admit(HybridStack *s, const HybridRequest *r)
{
    HybridEpochs *e = &s->epochs;
    uint64_t epoch;
    int ret = 0;

    QEMU_LOCK_GUARD(&s->lock);
    if (unlikely(outruns_journal(s))) {
        co_help(s, true);
    }
    hybrid_co_await_gate(s);
    epoch = hybrid_present_epoch(s);
    while (ret == 0 && must_wait(s, r, epoch)) {
        ret = co_help(s, false);
        hybrid_co_await_gate(s);
    }
    if (ret < 0) {
        return ret;
    }
    hybrid_join_epoch(s, r->bytes);
    if (!e->is_closing && !e->suspended && is_large(s)) {
        hybrid_want(s, HYBRID_WANT_SLOW);
    }
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK co_relieve(HybridStack *s, unsigned tries)
{
    return tries <= MAX_RELIEFS && hybrid_co_make_point(s) == 0 &&
           hybrid_co_fold_all(s, true) == 0 ?
           0 : hybrid_co_suspend_epochs(s, true);
}

int coroutine_fn hybrid_co_in_epoch(HybridStack *s, const HybridRequest *r)
{
    if (!s->epochs.in_use) {
        return r->func(s, r->opaque);
    }
    for (unsigned tries = 1;; tries++) {
        unsigned shortages = hybrid_store_shortages(&s->home);
        int ret = co_admit(s, r);
        bool by_journal = hybrid_keeps_point(s);

        if (ret < 0) {
            return ret;
        }
        ret = r->func(s, r->opaque);
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            hybrid_co_leave_epoch(s);
        }
        if (ret != -ENOSPC || !by_journal ||
            shortages == hybrid_store_shortages(&s->home) ||
            co_relieve(s, tries) < 0) {
            return ret;
        }
    }
}

/* The mover's part */

static void report_lateness(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    bool late = is_late(s);

    e->late_since_ms = late ? e->late_since_ms ?: hybrid_now_ms() : 0;
    if (late != e->was_late &&
        (!late || hybrid_job_after(s, e->late_since_ms + LATE_MS))) {
        e->was_late = late;
        qapi_event_send_hybrid_recovery_point_late(s->bs->node_name, late);
    }
}

static void watch_age(HybridStack *s, HybridMood mood)
{
    report_lateness(s);
}

/* The disk may be shared, by guests that have all started at once. */
static int64_t lead_ms(HybridStack *s)
{
    uint64_t bound_ms = s->tuning.recovery_age_ms;

    return bound_ms / 6 + bound_ms / 3 * s->epochs.stagger / UINT8_MAX +
           MAX(hybrid_bytes(debt_blocks(s)) / SLOW_RATE,
               MIN(s->epochs.last_closing_ms, bound_ms / 3));
}

static bool point_is_pressing(HybridStack *s)
{
    int64_t since_ms = hybrid_unsaved_since(s);
    int64_t late_ms = since_ms + s->tuning.recovery_age_ms + 1;

    if (!hybrid_keeps_point(s) || !since_ms) {
        return false;
    }
    hybrid_job_after(s, late_ms);
    return !s->tuning.mover_paused &&
           (is_large(s) || hybrid_point_lacks(s, s->epochs.wanted_epoch) ||
            hybrid_job_after(s, MAX(late_ms - lead_ms(s), 1)));
}

/* An epoch that a damaged block spoils must not starve all other work. */
static HybridDue point_is_due(HybridStack *s)
{
    report_lateness(s);
    return !point_is_pressing(s) ? HYBRID_DUE_NOT :
           s->epochs.stuck ? HYBRID_DUE_IN_TURN : HYBRID_DUE_URGENT;
}

static bool point_can_wait(HybridStack *s)
{
    return hybrid_keeps_point(s) && hybrid_unsaved_since(s) &&
           !s->tuning.mover_paused && (s->board.idle || s->epochs.is_closing);
}

static HybridDue spare_point_is_due(HybridStack *s)
{
    return point_can_wait(s) ? HYBRID_DUE_SPARE : HYBRID_DUE_NOT;
}

static uint64_t point_pending(HybridStack *s)
{
    return point_can_wait(s) || point_is_pressing(s);
}

static const HybridJob keeping_point = {
    .name = "keep point",
    .rank = HYBRID_RANK_ROOM + 20,
    .due = point_is_due,
    .co_step = hybrid_co_close_step,
    .tick = watch_age,
};
hybrid_job_init(keeping_point);

static const HybridJob closing_epoch = {
    .name = "close epoch",
    .rank = HYBRID_RANK_MIGRATE + 31,
    .due = spare_point_is_due,
    .co_step = hybrid_co_close_step,
    .pending = point_pending,
};
hybrid_job_init(closing_epoch);

static uint64_t ripe_pending(HybridStack *s)
{
    return s->epochs.ripe.is_under_way && !s->tuning.mover_paused &&
           !hybrid_rangemap_is_empty(&journal_of(s)->ripe);
}

static HybridDue ripe_is_due(HybridStack *s)
{
    return ripe_pending(s) ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob reaping = {
    .name = "fold what is ripe",
    .rank = HYBRID_RANK_ROOM + 10,
    .due = ripe_is_due,
    .co_step = co_ripe_step,
    .pending = ripe_pending,
};
hybrid_job_init(reaping);

static uint64_t journal_blocks(HybridStack *s)
{
    return (uint64_t)journal_of(s)->masters * HYBRID_EXTENT_BLOCKS;
}

static HybridDue copying_is_due(HybridStack *s)
{
    if (!can_copy(s) || s->tuning.mover_paused || s->handing_over) {
        return HYBRID_DUE_NOT;
    }
    if (is_longer_than(s, URGENT_FACTOR)) {
        return HYBRID_DUE_URGENT;
    }
    return is_longer_than(s, 1) || s->epochs.copying.is_under_way ||
           s->board.idle || !hybrid_keeps_point(s) ?
           HYBRID_DUE_SPARE : HYBRID_DUE_NOT;
}

static uint64_t copying_pending(HybridStack *s)
{
    return copying_is_due(s) == HYBRID_DUE_NOT ? 0 : 1 + journal_blocks(s);
}

static const HybridJob folding = {
    .name = "fold",
    .rank = HYBRID_RANK_MIGRATE + 35,
    .due = copying_is_due,
    .co_step = co_copy_step,
    .pending = copying_pending,
};
hybrid_job_init(folding);

static HybridDue resuming_is_due(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);
    const HybridEpochs *e = &s->epochs;

    if (!e->in_use || !e->suspended || journal->limit < HYBRID_MIN_JOURNAL ||
        s->tuning.mover_paused || !hybrid_journal_is_empty(journal) ||
        !hybrid_job_after(s, e->suspended_ms + s->tuning.recovery_age_ms)) {
        return HYBRID_DUE_NOT;
    }
    return HYBRID_DUE_SPARE;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_resume(HybridStack *s)
{
    bool fits;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        fits = debt_blocks(s) <= hybrid_journal_free_blocks(journal_of(s)) / 4;
    }
    return fits ? hybrid_co_suspend_epochs(s, false) :
                  hybrid_co_write_back_step(s);
}

static const HybridJob resuming = {
    .name = "resume epochs",
    .rank = HYBRID_RANK_MIGRATE + 36,
    .due = resuming_is_due,
    .co_step = co_resume,
};
hybrid_job_init(resuming);

/* Emptying on request takes one round, as the guest may never stop writing. */
typedef struct Emptying {
    bool is_asked;
    uint64_t epoch;
    HybridFold fold;
} Emptying;

static const HybridJob emptying;

void hybrid_empty_journal(HybridStack *s)
{
    *(Emptying *)hybrid_job_state(s, &emptying) = (Emptying) {
        .is_asked = s->epochs.in_use ||
                    s->home.super.incompatible & HYBRID_FEATURE_JOURNAL,
        .epoch = hybrid_present_epoch(s),
        .fold = { .is_under_way = true, .copies = true },
    };
}

static void end_emptying(HybridStack *s)
{
    ((Emptying *)hybrid_job_state(s, &emptying))->is_asked = false;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_empty(HybridStack *s)
{
    Emptying *state;
    bool closes, folds;
    int64_t ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        state = hybrid_job_state(s, &emptying);
        closes = hybrid_point_lacks(s, state->epoch);
        if (closes) {
            state->fold = (HybridFold) { .is_under_way = true, .copies = true };
        }
        folds = state->fold.is_under_way;
    }
    if (closes) {
        return hybrid_co_close_step(s);
    }
    ret = folds ? hybrid_co_fold_step(s, &state->fold) :
                  hybrid_co_disarm_journal(s);

    QEMU_LOCK_GUARD(&s->lock);
    if (folds && ret < 0) {
        hybrid_empty_journal(s);
    }
    state->is_asked &= folds || ret || state->fold.is_under_way;
    return folds ? ret : MIN(ret, 0);
}

static uint64_t emptying_pending(HybridStack *s)
{
    return ((Emptying *)hybrid_job_state(s, &emptying))->is_asked ?
           1 + journal_blocks(s) : 0;
}

static HybridDue emptying_is_due(HybridStack *s)
{
    return emptying_pending(s) ? HYBRID_DUE_ASKED : HYBRID_DUE_NOT;
}

static const HybridJob emptying = {
    .name = "empty journal",
    .rank = HYBRID_RANK_MIGRATE + 32,
    .state_size = sizeof(Emptying),
    .due = emptying_is_due,
    .co_step = co_empty,
    .pending = emptying_pending,
    .stop = end_emptying,
};
hybrid_job_init(emptying);

bool hybrid_is_emptying_journal(HybridStack *s)
{
    return emptying_pending(s);
}

/* Without a needed tier every run counts, but the next write may need one. */
static uint64_t bytes_at_stake(HybridStack *s)
{
    if (is_writing(s)) {
        return hybrid_unsaved_bytes(s);
    }
    return !hybrid_needs_fast_tier(&s->home) ? 0 :
           hybrid_bytes(hybrid_tier_dirty(s->writer) +
                        hybrid_blocks_beyond_point(s));
}

HybridRecoveryPoint *hybrid_describe_point(HybridStack *s)
{
    HybridRecoveryPoint *point;

    if (is_writing(s) ? !s->epochs.in_use || !s->writer :
                        !is_loaded(s) || !hybrid_has_epochs(&s->home)) {
        return NULL;
    }
    point = g_new(HybridRecoveryPoint, 1);
    *point = (HybridRecoveryPoint) {
        .time_ms = hybrid_valid_point(s).time_ms,
        .age_ms = is_writing(s) ? age_ms(s) : 0,
        .bytes = s->epochs.suspended ?
                 hybrid_bytes(hybrid_tier_dirty(s->writer)) : bytes_at_stake(s),
        .late = is_writing(s) && is_late(s),
        .journal_bytes = hybrid_bytes(journal_blocks(s)),
    };
    point->has_time_ms = point->time_ms;
    return point;
}
