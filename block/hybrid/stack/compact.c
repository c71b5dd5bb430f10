/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Compaction: when a store gets a pass, and what a pass does
 *
 * A round closes sparse master blocks, and walks the map to give each extent
 * its best layout outside them.  That leaves others sparse, so rounds follow
 * while they move anything.  A pass that was asked for then moves data and log
 * down from the end of the file.  Last, free space goes back to the host.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"

#define STEP_ENTRIES    256
#define STEP_BYTES      HYBRID_EXTENT_SIZE
#define STEP_MS         200
#define MAX_UNCOMMITTED (32ull * HYBRID_EXTENT_SIZE)
#define MIN_PAUSE_MS    100

/* Idle work that fails must not keep the whole mover backing off. */
#define FAILURE_PAUSE_MS 600000

/* A master block for each size of page */
#define MAX_HEADROOM    HYBRID_PAGE_ORDERS

/* For a guest that has run out of room */
#define MAX_SQUEEZES    2

/* Values of HybridPass.round, after those that empty sparse master blocks */
enum {
    ROUND_LOWER_DATA = 3,
    ROUND_LOWER_LOG,
    ROUND_GIVE_BACK,
    ROUNDS,
};

/* A device with room for every extent's main page has no need to squeeze. */
static void set_headroom(HybridStack *s, HybridStore *store)
{
    HybridSpace *space = &store->space;
    bool may_fill = space->limit < HYBRID_MAX_MASTERS &&
                    !store->extents.main_pages_only &&
                    space->limit < 1 + hybrid_disk_extents(s) + space->reserve +
                                   store->log.masters->len;

    space->headroom = may_fill ? MIN(MAX_HEADROOM, space->limit / 16) : 0;
}

void hybrid_set_headroom(HybridStack *s)
{
    set_headroom(s, &s->home);
    if (hybrid_tier_in_use(hybrid_archive(s))) {
        set_headroom(s, &hybrid_archive(s)->store);
    }
}

static bool is_short_of_room(const HybridSpace *space)
{
    return space->headroom && space->ceiling == HYBRID_MAX_MASTERS &&
           hybrid_space_spare_masters(space) < MAX(2, space->limit / 32);
}

static bool is_usable(HybridStack *s, unsigned index)
{
    return index == HYBRID_HOME ||
           (hybrid_tier_is_active(&s->tiers[index]) &&
            (index != HYBRID_LEVEL_ARCHIVE || hybrid_archive_is_writable(s)));
}

static bool has_changed(const HybridPass *pass, const HybridStore *store)
{
    return store->log.end != pass->log_seen || store->log.changes;
}

static bool may_yield_room(const HybridPass *pass, const HybridStore *store)
{
    return !pass->squeezed || has_changed(pass, store);
}

/* The most pressing kind of pass that the store calls for now. */
static HybridPassKind kind_due(HybridStack *s, unsigned index)
{
    const HybridPass *pass = &s->passes[index];
    const HybridStore *store = hybrid_store_at(s, index);
    bool may = !s->tuning.mover_paused;

    if (!is_usable(s, index)) {
        return HYBRID_PASS_NONE;
    }
    if (pass->kind == HYBRID_PASS_URGENT ||
        (may && is_short_of_room(&store->space) &&
         may_yield_room(pass, store) && pass->kind != HYBRID_PASS_ASKED &&
         hybrid_job_after(s, pass->not_before_ms))) {
        return HYBRID_PASS_URGENT;
    }
    if ((pass->asked && !hybrid_is_emptying_journal(s)) ||
        pass->kind == HYBRID_PASS_ASKED) {
        return HYBRID_PASS_ASKED;
    }
    if (pass->kind == HYBRID_PASS_SHRINK ||
        (hybrid_has_data_above_ceiling(store) &&
         hybrid_job_after(s, pass->not_before_ms))) {
        return HYBRID_PASS_SHRINK;
    }
    return may && guest_is_idle(s) &&
           (pass->kind || has_changed(pass, store)) &&
           (!pass->failed || hybrid_job_after(s, pass->not_before_ms)) ?
           HYBRID_PASS_IDLE : HYBRID_PASS_NONE;
}

static void begin_pass(HybridPass *pass, HybridStore *store,
                       HybridPassKind kind)
{
    hybrid_space_reopen(&store->space);
    *pass = (HybridPass) {
        .kind = kind,
        .asked = kind != HYBRID_PASS_ASKED &&
                 (pass->asked || pass->kind == HYBRID_PASS_ASKED),
        .log_seen = pass->log_seen,
        .started_ms = hybrid_now_ms(),
    };
}

/* The pause bounds the share of time spent on a store that cannot improve. */
static void end_pass(HybridPass *pass, HybridStore *store)
{
    int64_t now = hybrid_now_ms();

    hybrid_space_reopen(&store->space);
    *pass = (HybridPass) {
        .asked = pass->asked,
        .log_seen = pass->log_seen,
        .squeezed = pass->kind == HYBRID_PASS_URGENT,
        .not_before_ms = now + MIN(MAX(MIN_PAUSE_MS, now - pass->started_ms),
                                   100 * MIN_PAUSE_MS),
    };
}

/* In eighths: how full a master block may be, and still be emptied. */
static unsigned sparse_eighths(const HybridPass *pass, const HybridStore *store)
{
    const HybridSpace *space = &store->space;

    if (pass->kind >= HYBRID_PASS_ASKED) {
        return 7;
    }
    if (!hybrid_store_has_slots(store)) {
        return 4;
    }
    /* On an SSD this costs wear, and single free slots serve well enough. */
    return pass->kind == HYBRID_PASS_IDLE &&
           space->spare_pages[0] >= (space->is_stocked ? store->slots.end / 2 :
                                     store->slots.nr_slots / 4) ? 2 : 0;
}

static void begin_round(HybridPass *pass, HybridStore *store)
{
    HybridSpace *space = &store->space;

    pass->in_round = true;
    pass->log_seen = store->log.end;
    pass->cursor = 0;
    pass->moved = 0;
    pass->main_below = HYBRID_MAX_MASTERS;
    if (pass->round == ROUND_LOWER_DATA) {
        pass->main_below = space->used;
        hybrid_space_close_from(space, space->used);
    } else {
        hybrid_space_close_sparse(space, sparse_eighths(pass, store));
    }
}

static void end_round(HybridPass *pass, HybridStore *store)
{
    hybrid_space_reopen(&store->space);
    pass->in_round = false;
    pass->round = pass->moved || pass->round >= ROUND_LOWER_DATA ?
                  pass->round + 1 : ROUND_LOWER_DATA;
    if (pass->round == ROUND_LOWER_DATA && pass->kind != HYBRID_PASS_ASKED) {
        pass->round = ROUND_GIVE_BACK;
    }
    pass->last_savepoint = store->log.savepoints + 2;
}

static HybridLayoutRules layout_rules(const HybridPass *pass,
                                      const HybridStore *store)
{
    bool may_thin = pass->kind == HYBRID_PASS_ASKED &&
                    !store->extents.main_pages_only;

    return (HybridLayoutRules) {
        .thrift = pass->kind == HYBRID_PASS_URGENT ? HYBRID_THRIFT_ALL :
                  may_thin ? HYBRID_THRIFT_SOME : HYBRID_THRIFT_NONE,
        .may_grow = hybrid_space_spare_masters(&store->space) >
                    store->space.limit / 4,
        .main_below = pass->main_below,
    };
}

/* Moves the cursor beyond the next extent or master block; false at the end. */
static bool advance(HybridPass *pass, HybridStore *store, uint64_t *entry)
{
    if (hybrid_store_has_slots(store)) {
        *entry = hybrid_space_next_closed(&store->space, pass->cursor);
        pass->cursor = *entry + 1;
        return *entry < HYBRID_MAX_MASTERS;
    }
    *entry = hybrid_extents_next_with_space(&store->extents, pass->cursor);
    pass->cursor = *entry + 1;
    return *entry < HYBRID_MAX_EXTENTS;
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_relocate(HybridStack *s, unsigned index, uint64_t entry,
            HybridLayoutRules rules)
{
    HybridStore *store = hybrid_store_at(s, index);
    bool lacks_room;
    int ret = 0;

    if (!hybrid_store_has_slots(store)) {
        return hybrid_co_relocate_extent(s, store, entry, rules);
    }
    hybrid_co_restock(&s->tiers[index]);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        lacks_room = entry >= store->space.ceiling &&
                     hybrid_space_stocked_blocks(&store->space) <
                     hybrid_log_master_frames(&store->log);
    }
    if (lacks_room) {
        /* The policy chooses what goes, wherever in the file that is. */
        ret = hybrid_tier_co_make_room(&s->tiers[index],
                                       hybrid_log_master_frames(&store->log));
    }
    return ret < 0 ? ret : hybrid_co_relocate_slots(&s->tiers[index], entry);
}

/* Called with the stores' mutex, as are the next three. */
static int coroutine_fn GRAPH_RDLOCK
co_reclaim(HybridStack *s, unsigned index)
{
    int ret;

    qemu_mutex_unlock(&s->lock);
    ret = hybrid_co_reclaim(s, index);
    qemu_mutex_lock(&s->lock);
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_walk(HybridStack *s, unsigned index, HybridPass *pass)
{
    HybridStore *store = hybrid_store_at(s, index);
    int64_t ret = 0, bytes = 0, until_ms;
    bool more = true;

    /* What is retired still counts as used, and would hide sparse places. */
    if (!pass->in_round) {
        ret = co_reclaim(s, index);
        begin_round(pass, store);
    }
    /* Making room on a tier takes syncs, and a point may be waiting. */
    until_ms = hybrid_now_ms() + STEP_MS;
    for (unsigned i = 0; i < STEP_ENTRIES && bytes < STEP_BYTES && ret >= 0 &&
                         is_usable(s, index) && hybrid_now_ms() < until_ms;
         i++) {
        HybridLayoutRules rules = layout_rules(pass, store);
        uint64_t entry;

        more = advance(pass, store, &entry);
        if (!more) {
            break;
        }
        qemu_mutex_unlock(&s->lock);
        ret = co_relocate(s, index, entry, rules);
        qemu_mutex_lock(&s->lock);
        pass->moved += ret > 0;
        bytes += MAX(ret, 0);

        /* What this has freed may be all the room there is for the next. */
        if (ret > 0 && pass->kind == HYBRID_PASS_URGENT &&
            !hybrid_space_spare_masters(&store->space)) {
            pass->uncommitted = MAX_UNCOMMITTED;
            break;
        }
    }
    pass->uncommitted += bytes;
    if (ret >= 0 && (!more || pass->uncommitted >= MAX_UNCOMMITTED)) {
        pass->uncommitted = 0;
        ret = co_reclaim(s, index);
    }
    if (!more) {
        end_round(pass, store);
    }
    return ret < 0 ? ret : bytes;
}

static int coroutine_fn GRAPH_RDLOCK
co_lower_log(HybridStack *s, unsigned index, HybridPass *pass)
{
    HybridStore *store = hybrid_store_at(s, index);
    uint32_t below = store->space.used + store->log.masters->len;

    if (!hybrid_log_masters_from(&store->log, below) ||
        store->log.savepoints >= pass->last_savepoint) {
        pass->round++;
        return 0;
    }
    hybrid_log_hurry(&store->log, below);
    return co_reclaim(s, index);
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_continue(HybridStack *s, unsigned index)
{
    HybridPass *pass = &s->passes[index];
    HybridStore *store = hybrid_store_at(s, index);
    HybridPassKind kind = pass->kind;
    int64_t ret = 0;

    if (kind == HYBRID_PASS_SHRINK && hybrid_store_has_slots(store) &&
        hybrid_tier_is_overfull(&s->tiers[index])) {
        /* Only what stays is worth moving. */
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_tier_co_clear_room(&s->tiers[index], 0);
        qemu_mutex_lock(&s->lock);
    } else if (pass->round < ROUND_LOWER_LOG) {
        ret = co_walk(s, index, pass);
    } else if (pass->round == ROUND_LOWER_LOG) {
        ret = co_lower_log(s, index, pass);
    } else {
        qemu_mutex_unlock(&s->lock);
        hybrid_store_co_give_back(store, kind == HYBRID_PASS_ASKED);
        qemu_mutex_lock(&s->lock);
        end_pass(pass, store);
        if (store->space.is_stocked) {
            hybrid_want(s, HYBRID_WANT_FAST);
        }
    }
    if (ret < 0 && kind == HYBRID_PASS_IDLE) {
        end_pass(pass, store);
        pass->failed = true;
        pass->not_before_ms += FAILURE_PAUSE_MS;
    }
    return ret;
}

/* A store that calls for a pass of at least that kind, or else -1. */
static int store_due(HybridStack *s, HybridPassKind least)
{
    int index = HYBRID_STORES - 1;

    while (index >= 0 && kind_due(s, index) < least) {
        index--;
    }
    return index;
}

/* The most pressing pass goes on, whichever job has found one due. */
static int64_t coroutine_fn GRAPH_RDLOCK co_compact(HybridStack *s)
{
    int64_t ret = 0;
    int index;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        HybridPassKind kind;

        index = store_due(s, HYBRID_PASS_URGENT);
        index = index < 0 ? store_due(s, HYBRID_PASS_SHRINK) : index;
        index = index < 0 ? store_due(s, HYBRID_PASS_IDLE) : index;
        if (index < 0) {
            return 0;
        }
        kind = kind_due(s, index);
        if (kind > s->passes[index].kind) {
            begin_pass(&s->passes[index], hybrid_store_at(s, index),
                       kind);
        }
        ret = co_continue(s, index);
    }
    if (index == HYBRID_LEVEL_ARCHIVE && ret) {
        hybrid_archive_note_result(s, ret);
        return MAX(ret, 0);
    }
    /* The rate limit is for slow storage. */
    return index < HYBRID_FAST_LEVELS ? MIN(ret, 0) : ret;
}

/* How much a pass will move is not known: each entry left counts a block. */
static uint64_t compaction_pending(HybridStack *s)
{
    uint64_t blocks = 0;

    for (unsigned index = 0; index < HYBRID_STORES; index++) {
        const HybridPass *pass = &s->passes[index];
        const HybridStore *store = hybrid_store_at(s, index);
        uint64_t entries = index < HYBRID_FAST_LEVELS ? store->space.limit :
                                                        hybrid_disk_extents(s);

        if (index != HYBRID_HOME &&
            !hybrid_tier_is_active(&s->tiers[index])) {
            continue;
        }
        if (hybrid_has_data_above_ceiling(store)) {
            blocks += (uint64_t)store->space.used_above *
                      hybrid_log_master_frames(&store->log);
        }
        if (pass->asked || pass->kind > HYBRID_PASS_IDLE ||
            kind_due(s, index)) {
            blocks += 1 + (ROUNDS - 1 - pass->round) * entries -
                      (pass->in_round ? MIN(pass->cursor, entries) : 0);
        }
    }
    return blocks;
}

static HybridDue is_urgent(HybridStack *s)
{
    hybrid_set_headroom(s);
    return store_due(s, HYBRID_PASS_URGENT) < 0 ? HYBRID_DUE_NOT :
                                                  HYBRID_DUE_NOW;
}

static HybridDue is_awaited(HybridStack *s)
{
    int index = store_due(s, HYBRID_PASS_SHRINK);

    return index < 0 ||
           (index == HYBRID_HOME && hybrid_neighbours_hold_back(s)) ?
           HYBRID_DUE_NOT : HYBRID_DUE_IN_TURN;
}

static HybridDue is_worth_while(HybridStack *s)
{
    return store_due(s, HYBRID_PASS_IDLE) < 0 ? HYBRID_DUE_NOT :
                                                HYBRID_DUE_SPARE;
}

static const HybridJob squeezing = {
    .name = "compact urgently",
    .rank = HYBRID_RANK_ROOM,
    .due = is_urgent,
    .co_step = co_compact,
};
hybrid_job_init(squeezing);

static const HybridJob compaction = {
    .name = "compact",
    .rank = HYBRID_RANK_AWAITED + 20,
    .due = is_awaited,
    .co_step = co_compact,
    .pending = compaction_pending,
};
hybrid_job_init(compaction);

static const HybridJob idle_compaction = {
    .name = "compact when idle",
    .rank = HYBRID_RANK_TIDY + 20,
    .due = is_worth_while,
    .co_step = co_compact,
};
hybrid_job_init(idle_compaction);

bool hybrid_control_compact(BlockDriverState *bs, Error **errp)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    if (!hybrid_require_writing(s, errp)) {
        return false;
    }
    for (unsigned index = 0; index < HYBRID_STORES; index++) {
        s->passes[index].asked =
            index == HYBRID_HOME || hybrid_tier_is_active(&s->tiers[index]);
    }
    hybrid_empty_journal(s);
    hybrid_want(s, HYBRID_WANT_ALL);
    return true;
}

bool coroutine_fn hybrid_co_squeeze_home(HybridStack *s)
{
    HybridPass *pass = &s->passes[HYBRID_HOME];
    unsigned passes = 0;
    bool moved = false;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    QEMU_LOCK_GUARD(&s->lock);
    while (!hybrid_space_spare_masters(&s->home.space)) {
        int64_t ret;

        if (pass->kind != HYBRID_PASS_URGENT) {
            if (passes++ == MAX_SQUEEZES || !may_yield_room(pass, &s->home)) {
                return moved;
            }
            begin_pass(pass, &s->home, HYBRID_PASS_URGENT);
        }
        ret = co_continue(s, HYBRID_HOME);
        if (ret < 0) {
            return false;
        }
        moved |= ret > 0;
    }
    return true;
}
