/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Jobs that commit the stores, and keep room free on the fast tiers
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

static bool tier_needs_care(const HybridTier *tier)
{
    return hybrid_tier_is_short_of_room(tier) ||
           (hybrid_tier_is_active(tier) &&
            (hybrid_store_to_punch(&tier->store) ||
             tier->store.log.changes >= HYBRID_COMMIT_CHANGES));
}

static int64_t coroutine_fn GRAPH_RDLOCK co_tend_tiers(HybridStack *s)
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
            s->just_tended[tier->level] = true;
        }
    }
    return ret;
}

static HybridDue tending_is_due(HybridStack *s)
{
    HYBRID_FOREACH_FAST(tier, s) {
        if (tier_needs_care(tier) && !s->just_tended[tier->level] &&
            !s->outlook->failing.delay_ms) {
            return HYBRID_DUE_NOW;
        }
    }
    return HYBRID_DUE_NOT;
}

static uint64_t tending_pending(HybridStack *s)
{
    uint64_t blocks = 0;

    HYBRID_FOREACH_FAST(tier, s) {
        blocks += hybrid_tier_is_active(tier) ?
                  hybrid_store_to_punch(&tier->store) : 0;
    }
    return blocks;
}

static void reconsider_tiers(HybridStack *s, HybridMood mood)
{
    HYBRID_FOREACH_FAST(tier, s) {
        s->just_tended[tier->level] = false;
        if (mood & HYBRID_MOOD_BUSY) {
            hybrid_tier_reconsider(tier);
        }
    }
}

static const HybridJob tending = {
    .name = "tend tiers",
    .lane = HYBRID_LANE_FAST,
    .rank = HYBRID_RANK_ROOM,
    .due = tending_is_due,
    .co_step = co_tend_tiers,
    .pending = tending_pending,
    .tick = reconsider_tiers,
};
hybrid_job_init(tending);

static bool home_has_many_changes(HybridStack *s)
{
    return s->home.log.changes >= HYBRID_COMMIT_CHANGES;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_reclaim_home(HybridStack *s)
{
    bool commit;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        commit = home_has_many_changes(s);
    }
    if (commit) {
        return hybrid_store_co_reclaim(&s->home);
    }
    hybrid_store_co_punch(&s->home);
    return 0;
}

static uint64_t reclaiming_pending(HybridStack *s)
{
    return hybrid_store_to_punch(&s->home);
}

static HybridDue reclaiming_is_due(HybridStack *s)
{
    return home_has_many_changes(s) || reclaiming_pending(s) ?
           HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob reclaiming = {
    .name = "reclaim home",
    .rank = HYBRID_RANK_SAVE + 10,
    .due = reclaiming_is_due,
    .co_step = co_reclaim_home,
    .pending = reclaiming_pending,
};
hybrid_job_init(reclaiming);

/* Makes every change durable, so that a crash costs no pins and no warmth. */
static int64_t coroutine_fn GRAPH_RDLOCK co_commit_stores(HybridStack *s)
{
    uint64_t wanted;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        wanted = s->commits_wanted;
    }
    ret = hybrid_store_co_reclaim(&s->home);
    HYBRID_FOREACH_FAST(tier, s) {
        if (ret == 0 && !hybrid_tier_has_failed(tier)) {
            ret = hybrid_tier_co_commit_changes(tier);
            hybrid_store_co_punch(&tier->store);
        }
    }
    QEMU_LOCK_GUARD(&s->lock);
    s->commits_wanted -= ret == 0 ? wanted : 0;
    return ret;
}

static uint64_t commit_pending(HybridStack *s)
{
    return s->commits_wanted > 0;
}

static HybridDue commit_is_due(HybridStack *s)
{
    return s->commits_wanted ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob committing = {
    .name = "commit",
    .rank = HYBRID_RANK_SAVE + 20,
    .due = commit_is_due,
    .co_step = co_commit_stores,
    .pending = commit_pending,
};
hybrid_job_init(committing);

/* Recovery cannot tell a flipped bit in vouched data from a power cut. */
static bool settle(HybridStore *store)
{
    hybrid_log_confirm(&store->log);
    return hybrid_log_has_changes(&store->log);
}

static bool settle_stores(HybridStack *s)
{
    bool unsettled = settle(&s->home);

    HYBRID_FOREACH_FAST(tier, s) {
        unsettled |= hybrid_tier_is_active(tier) && settle(&tier->store);
    }
    return unsettled;
}

static HybridDue settling_is_due(HybridStack *s)
{
    return guest_is_idle(s) && !s->outlook->held && settle_stores(s) ?
           HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob settling = {
    .name = "settle",
    .rank = HYBRID_RANK_SETTLE + 10,
    .due = settling_is_due,
    .co_step = co_commit_stores,
};
hybrid_job_init(settling);
