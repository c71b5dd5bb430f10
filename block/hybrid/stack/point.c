/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Bringing home up to date: by closing epochs, or else by writing back in place
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"
#include "trace.h"

/* Home commits after this many blocks, so that their slots can be reused. */
#define MIN_UNCOMMITTED 1024
#define MAX_UNCOMMITTED 32768

/* No stop waits for a savepoint of more, just to clear a feature bit. */
#define MAX_QUICK_MAP   (4 << 20)

static uint64_t owed_blocks(HybridStack *s)
{
    HybridTier *tier = s->epochs.debts.tier;

    return tier && tier == s->writer ? tier->store.slots.owed : 0;
}

static bool epoch_is_whole(HybridStack *s)
{
    const HybridDebts *debts = &s->epochs.debts;

    return !debts->spoiled &&
           (!debts->tier ||
            (debts->tier == s->writer && !debts->tier->store.slots.debt_lost));
}

/* All of the epoch is durable.  Until the point is too, it is a layer apart. */
static int coroutine_fn GRAPH_RDLOCK co_name_point(HybridStack *s)
{
    HybridJournal *journal = journal_of(s);
    HybridEpochs *e = &s->epochs;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!epoch_is_whole(s)) {
            e->is_closing = false;
            e->stuck = e->debts.error;
            return e->stuck;
        }
        hybrid_point_set(&s->home.log, (HybridPoint) {
            journal->closing, e->debts.ended_ms
        });
    }
    ret = hybrid_store_co_commit_all(&s->home);
    trace_hybrid_point(s, journal->closing, ret);
    if (ret < 0) {
        return ret;
    }
    QEMU_LOCK_GUARD(&s->lock);
    journal->point = journal->closing;
    journal->closing = 0;
    e->closing = (HybridEpoch) { 0 };
    e->is_closing = false;
    e->stuck = 0;
    e->last_closing_ms = MAX(e->beat_ms ? hybrid_now_ms() - e->beat_ms :
                                          e->last_closing_ms, 1);
    e->beat_ms = 0;
    e->may_copy = true;
    e->ripe = (HybridFold) { .is_under_way = true };
    hybrid_want(s, HYBRID_WANT_SLOW);
    return 0;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_go_on_closing(HybridStack *s)
{
    HybridTier *tier;
    uint64_t owed, batch = 0;
    int64_t bytes = 0;
    int ret;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!s->epochs.is_closing) {
            return 0;
        }
        tier = s->writer;
        owed = owed_blocks(s);
    }
    if (owed) {
        bytes = hybrid_co_append_owed(tier);
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        owed = owed_blocks(s);
        if (owed && bytes >= 0) {
            batch = MIN(MAX(hybrid_tier_capacity(tier) / 8, MIN_UNCOMMITTED),
                        MAX_UNCOMMITTED);
        }
    }
    if (s->cleaning->len < batch) {
        return bytes;
    }
    ret = s->cleaning->len ? hybrid_co_mark_clean(tier) :
          bytes < 0 ? 0 : hybrid_store_co_commit_all(&s->home);
    if (ret == 0 && bytes >= 0 && !owed) {
        ret = co_name_point(s);
    }
    return ret < 0 ? ret : bytes;
}

int64_t coroutine_fn hybrid_co_close_step(HybridStack *s)
{
    hybrid_co_end_epoch(s);
    for (bool has_folded = false;; has_folded = true) {
        unsigned shortages = hybrid_store_shortages(&s->home);
        int64_t ret = co_go_on_closing(s);

        if (ret != -ENOSPC || shortages == hybrid_store_shortages(&s->home)) {
            return ret;
        }
        if (has_folded || hybrid_co_fold_all(s, true) < 0) {
            return hybrid_co_suspend_epochs(s, true);
        }
    }
}

uint64_t hybrid_present_epoch(HybridStack *s)
{
    return journal_of(s)->open - !s->epochs.open.since_ms;
}

bool hybrid_point_lacks(HybridStack *s, uint64_t epoch)
{
    return hybrid_keeps_point(s) && hybrid_unsaved_since(s) &&
           journal_of(s)->point < epoch;
}

int coroutine_fn hybrid_co_make_point(HybridStack *s)
{
    uint64_t epoch;
    int64_t ret = 0;

    QEMU_LOCK_GUARD(&s->lock);
    epoch = hybrid_present_epoch(s);
    while (ret >= 0 && is_writing(s) && hybrid_point_lacks(s, epoch)) {
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_co_close_step(s);
        qemu_mutex_lock(&s->lock);
    }
    return MIN(ret, 0);
}

int coroutine_fn hybrid_co_settle_point(HybridStack *s)
{
    return hybrid_co_make_point(s) ?: hybrid_co_fold_all(s, false);
}

int64_t coroutine_fn hybrid_co_write_back_step(HybridStack *s)
{
    bool by_epochs;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        by_epochs = hybrid_keeps_point(s);
    }
    return by_epochs ? hybrid_co_close_step(s) :
           hybrid_co_write_back_range(s, &s->write_back_cursor,
                                      HYBRID_MAX_BLOCKS);
}

int coroutine_fn hybrid_co_write_back_all(HybridStack *s)
{
    int64_t ret = hybrid_co_make_point(s);

    while (ret >= 0) {
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            if (!hybrid_tier_dirty(s->writer)) {
                return 0;
            }
        }
        ret = hybrid_co_write_back_step(s);
    }
    return ret;
}

int coroutine_fn hybrid_co_finish_home(HybridStack *s)
{
    int ret = hybrid_co_write_back_all(s) ?: hybrid_co_settle_point(s);
    bool had_journal = s->home.super.incompatible & HYBRID_FEATURE_JOURNAL;
    const HybridLog *log = &s->home.log;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        ret = ret ?: log->ops->encoded_size(log->table) <= MAX_QUICK_MAP;
    }
    while (ret > 0) {
        ret = hybrid_co_disarm_journal(s);
    }
    if (ret == 0 && had_journal) {
        ret = hybrid_store_co_reclaim(&s->home);
        hybrid_store_co_give_back(&s->home, false);
    }
    return ret;
}
