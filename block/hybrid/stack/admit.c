/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Letting the guest's changes into an epoch
 *
 * The guest waits only if it has asked for a strict bound, or would otherwise
 * outrun the journal's room.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"

/* Other writes may take the room that has been made for one. */
#define MAX_RELIEFS         4

static bool outruns_journal(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);

    return hybrid_keeps_point(s) && !s->epochs.stuck &&
           !s->outlook->failing.error &&
           (hybrid_debt_blocks(s) > hybrid_journal_free_blocks(journal) / 2 ||
            (journal->masters >
             HYBRID_OVERRUN_FACTOR * HYBRID_MIN_FOLD_MASTERS &&
             hybrid_journal_exceeds(s, HYBRID_OVERRUN_FACTOR) &&
             !s->tuning.mover_paused));
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK co_help(HybridStack *s, bool may_fold)
{
    bool ripe = may_fold && s->epochs.ripe.is_under_way;
    bool copy = may_fold && hybrid_can_copy(s) && hybrid_journal_exceeds(s, 1);
    int64_t ret;

    qemu_mutex_unlock(&s->lock);
    ret = ripe ? hybrid_co_ripe_step(s) :
          copy ? hybrid_co_copy_step(s) : hybrid_co_close_step(s);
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
        !hybrid_is_beyond_bounds(s, r->bytes)) {
        return false;
    }
    /* Only an overwrite gets rid of a block that cannot be read. */
    if (s->epochs.stuck && overwrites_dirty(s, r->span)) {
        return false;
    }
    return r->bytes <= hybrid_size_bound(s) || hybrid_point_lacks(s, epoch);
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
    if (!e->is_closing && !e->suspended && hybrid_epoch_is_large(s)) {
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
