/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Beginning and ending epochs, and what home says of its journal and its point
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "block/hybrid/stack/epochs.h"
#include "trace.h"

static uint64_t wall_ms(void)
{
    return MAX(g_get_real_time() / 1000, 1);
}

void hybrid_epochs_forget(HybridStack *s)
{
    s->epochs = (HybridEpochs) { 0 };
    qemu_co_queue_init(&s->epochs.at_gate);
    qemu_co_queue_init(&s->epochs.gatekeeper);
}

/* What was to close joins the next epoch; its slots are dirty in that one. */
static void forgive_debts(HybridStack *s)
{
    HYBRID_FOREACH_FAST(tier, s) {
        HybridSlots *map = &tier->store.slots;

        for (uint32_t slot = hybrid_slots_next_owed(map, 0); slot;
             slot = hybrid_slots_next_owed(map, slot)) {
            hybrid_slots_pay(map, slot);
        }
    }
    s->epochs.is_closing = false;
}

static void forget_unsaved(HybridStack *s)
{
    journal_of(s)->closing = 0;
    s->epochs.open = (HybridEpoch) { 0 };
    s->epochs.closing = (HybridEpoch) { 0 };
    s->epochs.stuck = 0;
}

static void take_all_for_point(HybridStack *s)
{
    journal_of(s)->point = journal_of(s)->open++;
    forget_unsaved(s);
}

/* Home may have changed in place since the time was set. */
HybridPoint hybrid_valid_point(HybridStack *s)
{
    HybridPoint point = hybrid_point_get(&s->home.log);

    if (!(s->home.super.autoclear & HYBRID_FEATURE_POINT) ||
        hybrid_store_damage(&s->home)->problem) {
        point.time_ms = 0;
    }
    return point;
}

uint64_t hybrid_blocks_beyond_point(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);
    HybridSpan extents = { 0 };
    uint64_t blocks = 0;

    while (hybrid_rangemap_next_span(&journal->entries, &extents)) {
        uint64_t end = (extents.block + extents.count) * HYBRID_EXTENT_BLOCKS;
        HybridSpan span = hybrid_extent_span(extents.block);

        for (; span.block < end; span.block += span.count) {
            span.count = end - span.block;
            if (hybrid_journal_find(journal, &span, HYBRID_LAYER_CLOSING)) {
                blocks += span.count;
            }
        }
    }
    return blocks;
}

/* Where it can, this leaves the log alone, which a full host cannot extend. */
void hybrid_epochs_begin(HybridStack *s)
{
    HybridJournal *journal = journal_of(s);
    HybridEpochs *e = &s->epochs;
    HybridPoint point = hybrid_valid_point(s);

    forgive_debts(s);
    e->in_use = hybrid_has_epochs(&s->home) && s->writer &&
                !(s->bs->open_flags & (BDRV_O_NO_FLUSH | BDRV_O_CHECK));
    e->suspended = journal->limit < HYBRID_MIN_JOURNAL;
    hybrid_journal_set_limit(journal, journal->limit,
                             e->in_use && !s->home.extents.main_pages_only &&
                             s->home.space.limit < HYBRID_MAX_MASTERS);
    e->stagger = g_random_int();
    e->journal_armed = false;
    e->log_from = 0;
    e->may_copy = true;
    e->ripe = (HybridFold) { .is_under_way = true };

    /* Its commit may have failed before; this time it comes first. */
    journal->point = MAX(journal->point, point.epoch);

    if (!hybrid_keeps_point(s)) {
        s->home.super.autoclear &= ~HYBRID_FEATURE_POINT;
        take_all_for_point(s);
        return;
    }
    if (hybrid_tier_dirty(s->writer)) {
        e->open.since_ms = e->open.since_ms ?: hybrid_now_ms();
        e->open.bytes = MAX(e->open.bytes,
                            hybrid_bytes(hybrid_tier_dirty(s->writer)));
        e->wanted_epoch = journal->open;
    } else if (point.time_ms && !hybrid_blocks_beyond_point(s)) {
        forget_unsaved(s);
    } else {
        take_all_for_point(s);
        point = (HybridPoint) { journal->point, wall_ms() };
    }
    hybrid_point_set(&s->home.log, point);
}

void hybrid_let_point_count(HybridStack *s)
{
    if (hybrid_keeps_point(s)) {
        s->home.super.autoclear |= HYBRID_FEATURE_POINT;
    }
}

uint64_t hybrid_return_to_point(HybridStack *s)
{
    HybridPoint point = hybrid_valid_point(s);
    bool writer_is_lost = false;

    hybrid_point_set(&s->home.log, point);
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        HybridTier *tier = &s->tiers[level];
        const HybridLink *link = hybrid_tier_link(tier);

        writer_is_lost |= link->present && link->flags & HYBRID_LINK_NEEDED &&
                          (!hybrid_tier_in_use(tier) ||
                           hybrid_store_damage(&tier->store)->lost_records);
    }
    if (!writer_is_lost || !point.time_ms) {
        return 0;
    }
    hybrid_journal_erase(journal_of(s), BIT(HYBRID_LAYER_OPEN),
                         (HybridSpan) { 0, HYBRID_MAX_BLOCKS });
    HYBRID_FOREACH_FAST(tier, s) {
        hybrid_tier_drop(tier, BIT(HYBRID_SLOT_DIRTY));
        hybrid_store_follow_home(&tier->store, s->home.log.ticket);
    }
    return point.time_ms;
}

void coroutine_fn hybrid_co_await_gate(HybridStack *s)
{
    while (unlikely(s->epochs.gate_is_shut)) {
        qemu_co_queue_wait(&s->epochs.at_gate, &s->lock);
    }
}

void hybrid_join_epoch(HybridStack *s, uint64_t bytes)
{
    HybridEpochs *e = &s->epochs;

    e->in_flight++;
    e->open.bytes += bytes;
    if (unlikely(!e->open.since_ms)) {
        e->open.since_ms = hybrid_now_ms();
    }
}

void coroutine_fn hybrid_co_leave_epoch(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;

    if (!--e->in_flight && unlikely(e->gate_is_shut)) {
        qemu_co_queue_next(&e->gatekeeper);
    }
}

/* Returns at an instant between requests, which lasts until the gate opens. */
static void coroutine_fn co_shut_gate(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;

    hybrid_co_await_gate(s);
    e->gate_is_shut = true;
    while (e->in_flight) {
        qemu_co_queue_wait(&e->gatekeeper, &s->lock);
    }
}

static void coroutine_fn co_open_gate(HybridStack *s)
{
    s->epochs.gate_is_shut = false;
    qemu_co_queue_restart_all(&s->epochs.at_gate);
}

static bool may_end_epoch(HybridStack *s)
{
    return hybrid_keeps_point(s) && !s->epochs.is_closing &&
           (hybrid_unsaved_since(s) || hybrid_tier_dirty(s->writer));
}

void coroutine_fn hybrid_co_end_epoch(HybridStack *s)
{
    HybridJournal *journal = journal_of(s);
    HybridEpochs *e = &s->epochs;

    QEMU_LOCK_GUARD(&s->lock);
    if (!may_end_epoch(s)) {
        return;
    }
    co_shut_gate(s);
    if (may_end_epoch(s)) {
        e->closing = (HybridEpoch) {
            hybrid_unsaved_since(s) ?: hybrid_now_ms(), hybrid_unsaved_bytes(s)
        };
        e->open = (HybridEpoch) { 0 };
        e->is_closing = true;
        e->debts = (HybridDebts) { s->writer, wall_ms() };
        journal->closing = journal->open++;
        if (s->writer) {
            hybrid_slots_end_epoch(&s->writer->store.slots);
        }
        trace_hybrid_epoch_ends(s, journal->closing, e->closing.bytes);
    }
    co_open_gate(s);
}

/* The superblock takes no new room.  After an error, either may be on disk. */
static int coroutine_fn GRAPH_RDLOCK co_set_counts(HybridStack *s, bool counts)
{
    uint64_t *bits = &s->home.super.autoclear, before;
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        before = *bits;
        *bits = counts ? before | HYBRID_FEATURE_POINT :
                         before & ~HYBRID_FEATURE_POINT;
    }
    ret = hybrid_store_co_write_super(&s->home);

    QEMU_LOCK_GUARD(&s->lock);
    *bits = ret < 0 ? before : *bits;
    return ret;
}

/* For these two the gate is shut, and the write-back lock held. */
static int coroutine_fn GRAPH_RDLOCK co_give_up_point(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    int ret = co_set_counts(s, false);

    if (ret < 0) {
        return ret;
    }
    QEMU_LOCK_GUARD(&s->lock);
    forgive_debts(s);
    take_all_for_point(s);
    e->suspended = true;
    e->suspended_ms = hybrid_now_ms();
    e->may_copy = true;
    warn_report_once("'%s' has too little room for its journal, and so for now "
                     "no recovery point", hybrid_store_name(&s->home));
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK co_take_up_point(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_point_set(&s->home.log, (HybridPoint) { 0 });
    }
    ret = hybrid_store_co_commit_changes(&s->home) ?: co_set_counts(s, true);
    if (ret < 0) {
        return ret;
    }
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_write_back_forget(s);
    e->suspended = false;
    e->open = (HybridEpoch) {
        hybrid_now_ms(), hybrid_bytes(hybrid_tier_dirty(s->writer) + 1)
    };
    e->wanted_epoch = journal_of(s)->open;
    return 0;
}

int coroutine_fn hybrid_co_suspend_epochs(HybridStack *s, bool suspend)
{
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        co_shut_gate(s);
    }
    WITH_QEMU_LOCK_GUARD(&s->write_back_lock) {
        if (suspend != s->epochs.suspended) {
            ret = suspend ? co_give_up_point(s) : co_take_up_point(s);
        }
    }
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_want(s, HYBRID_WANT_SLOW);
    co_open_gate(s);
    return ret;
}

int coroutine_fn hybrid_co_arm_journal(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    int ret = 0;

    if (likely(qatomic_read(&e->journal_armed))) {
        return 0;
    }
    QEMU_LOCK_GUARD(&s->links_lock);
    if (!e->journal_armed) {
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            s->home.super.incompatible |= HYBRID_FEATURE_JOURNAL;
        }
        ret = hybrid_store_co_write_super(&s->home);
        qatomic_set(&e->journal_armed, ret == 0);
    }
    return ret;
}

static bool journal_is_unused(HybridStack *s)
{
    return s->home.super.incompatible & HYBRID_FEATURE_JOURNAL &&
           hybrid_journal_is_empty(journal_of(s)) && !s->epochs.in_flight;
}

static int coroutine_fn GRAPH_RDLOCK co_clear_journal_bit(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!journal_is_unused(s) || e->edits_seen != journal_of(s)->edits) {
            return 0;
        }
        qatomic_set(&e->journal_armed, false);
        s->home.super.incompatible &= ~HYBRID_FEATURE_JOURNAL;
    }
    return hybrid_store_co_write_super(&s->home);
}

/* A savepoint has to leave the journal's last record behind. */
int coroutine_fn hybrid_co_disarm_journal(HybridStack *s)
{
    HybridJournal *journal = journal_of(s);
    HybridEpochs *e = &s->epochs;
    HybridLog *log = &s->home.log;
    bool is_behind;
    int ret;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!journal_is_unused(s)) {
            return 0;
        }
        if (e->edits_seen != journal->edits) {
            e->edits_seen = journal->edits;
            e->log_from = 0;
        }
        hybrid_journal_close_masters(journal);
        is_behind = e->log_from && log->start >= e->log_from;
        if (e->log_from && !is_behind) {
            hybrid_log_hurry(log, HYBRID_MAX_MASTERS);
        }
    }
    if (is_behind) {
        return co_clear_journal_bit(s);
    }
    ret = hybrid_store_co_reclaim(&s->home);
    if (ret < 0) {
        return ret;
    }
    QEMU_LOCK_GUARD(&s->lock);
    e->log_from = e->log_from ?: MAX(log->end, 1);
    return 1;
}
