/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The jobs that keep the recovery point young, and the journal short
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/units.h"
#include "block/hybrid/stack/epochs.h"

/* An epoch ends early enough to be appended at this rate, in bytes per ms. */
#define SLOW_RATE           (32 * KiB)

/* One large request can break the bound for a moment, which is no news. */
#define LATE_MS             2000

static void report_lateness(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    bool late = hybrid_point_is_late(s);

    e->late_since_ms = late ? e->late_since_ms ?: hybrid_now_ms() : 0;
    if (late != e->was_late &&
        (!late || hybrid_job_after(s, e->late_since_ms + LATE_MS))) {
        e->was_late = late;
        qapi_event_send_hybrid_recovery_point_late(s->bs->node_name, late);
    }
}

/* The slow lane asks no job while it backs off. */
static void watch_age(HybridStack *s, HybridMood mood)
{
    report_lateness(s);
}

/*
 * What closing may take.  Until that has been seen, the disk may be shared by
 * guests that have all started at once.
 */
static int64_t lead_ms(HybridStack *s)
{
    const HybridEpochs *e = &s->epochs;
    uint64_t bound_ms = s->tuning.recovery_age_ms;

    return bound_ms / 8 +
           MAX(hybrid_bytes(hybrid_debt_blocks(s)) / SLOW_RATE,
               e->last_closing_ms ?
               MIN(e->last_closing_ms * 3 / 2, bound_ms / 2) :
               bound_ms / 3 * e->stagger / UINT8_MAX);
}

/* Writes that were found on the tier may be as old as the point. */
static int64_t oldest_write_ms(HybridStack *s)
{
    int64_t since_ms = hybrid_unsaved_since(s);
    int64_t age_ms;

    if (!hybrid_point_lacks(s, s->epochs.wanted_epoch)) {
        return since_ms;
    }
    age_ms = g_get_real_time() / 1000 -
             MIN(hybrid_valid_point(s).time_ms, INT64_MAX / 2);
    return MIN(since_ms, hybrid_now_ms() - age_ms);
}

/* From then on, the point gives way to nobody. */
static int64_t next_beat_ms(HybridStack *s)
{
    int64_t bound_ms = s->tuning.recovery_age_ms;

    return MAX(hybrid_pace_beat(oldest_write_ms(s) + bound_ms - lead_ms(s),
                                bound_ms), 1);
}

static bool point_is_wanted(HybridStack *s)
{
    return hybrid_keeps_point(s) && hybrid_unsaved_since(s) &&
           !s->tuning.mover_paused;
}

/* The beat would move on as the debts are paid, so it is remembered. */
static bool point_is_pressing(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;

    if (hybrid_keeps_point(s) && hybrid_unsaved_since(s)) {
        hybrid_job_after(s, hybrid_unsaved_since(s) +
                            s->tuning.recovery_age_ms + 1);
    }
    if (!point_is_wanted(s)) {
        e->beat_ms = 0;
        return false;
    }
    if (!e->beat_ms && hybrid_job_after(s, next_beat_ms(s))) {
        e->beat_ms = hybrid_now_ms();
    }
    return e->beat_ms || hybrid_epoch_is_large(s);
}

/* An epoch that a damaged block spoils must not starve all other work. */
static HybridDue point_is_due(HybridStack *s)
{
    report_lateness(s);
    return !point_is_pressing(s) ? HYBRID_DUE_NOT :
           s->epochs.stuck ? HYBRID_DUE_IN_TURN :
           s->epochs.beat_ms ? HYBRID_DUE_TIMED : HYBRID_DUE_URGENT;
}

/* For a while before its beat, it looks for a moment when the disk is free. */
static bool point_can_wait(HybridStack *s)
{
    int64_t bound_ms = s->tuning.recovery_age_ms;

    return point_is_wanted(s) &&
           (guest_is_idle(s) || s->epochs.is_closing ||
            hybrid_point_lacks(s, s->epochs.wanted_epoch) ||
            hybrid_job_after(s, MIN(hybrid_unsaved_since(s) + bound_ms * 2 / 3,
                                    next_beat_ms(s) - bound_ms / 15)));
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
    .co_step = hybrid_co_ripe_step,
    .pending = ripe_pending,
};
hybrid_job_init(reaping);

static HybridDue copying_is_due(HybridStack *s)
{
    if (!hybrid_can_copy(s) || s->tuning.mover_paused || s->handing_over) {
        return HYBRID_DUE_NOT;
    }
    if (hybrid_journal_exceeds(s, HYBRID_URGENT_FACTOR)) {
        return HYBRID_DUE_URGENT;
    }
    return hybrid_journal_exceeds(s, 1) || s->epochs.copying.is_under_way ||
           guest_is_idle(s) || !hybrid_keeps_point(s) ?
           HYBRID_DUE_SPARE : HYBRID_DUE_NOT;
}

static uint64_t copying_pending(HybridStack *s)
{
    return copying_is_due(s) == HYBRID_DUE_NOT ?
           0 : 1 + hybrid_journal_blocks(s);
}

static const HybridJob folding = {
    .name = "fold",
    .rank = HYBRID_RANK_MIGRATE + 35,
    .due = copying_is_due,
    .co_step = hybrid_co_copy_step,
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
        fits = hybrid_debt_blocks(s) <=
               hybrid_journal_free_blocks(journal_of(s)) / 4;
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
           1 + hybrid_journal_blocks(s) : 0;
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
