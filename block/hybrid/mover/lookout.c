/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Noticing that an image's files have been renamed or deleted while open
 *
 * The paths that home and the tiers record follow a rename.  A deleted tier
 * works until it is closed, so there is time to bring its data home.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/upkeep.h"
#include "block/hybrid/stack/stack.h"

void hybrid_note_deleted_tiers(BDRVHybridState *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (!qatomic_read(&tier->is_deleted) &&
            hybrid_is_deleted(tier->child->bs)) {
            QEMU_LOCK_GUARD(&s->lock);
            qatomic_set(&tier->is_deleted, true);
            s->mover.lookout_due = true;
            hybrid_mover_wake(s, HYBRID_LANE_SLOW);
        }
    }
}

static void evacuate(HybridTier *tier)
{
    if (tier != hybrid_archive(tier->s)) {
        hybrid_tier_fail(tier, -ENOENT, "find");
        return;
    }
    QEMU_LOCK_GUARD(&tier->s->lock);
    if (hybrid_change(tier)->kind != HYBRID_CHANGE_REMOVE) {
        warn_report("The archive '%s' has been deleted; its data is being "
                    "brought home", hybrid_store_name(&tier->store));
        hybrid_change_begin(tier, (HybridChange) { HYBRID_CHANGE_REMOVE });
    }
}

static int coroutine_fn GRAPH_RDLOCK co_follow_renames(HybridTier *tier)
{
    BDRVHybridState *s = tier->s;
    g_autofree char *path = hybrid_host_path(tier->child->bs);
    g_autofree char *old = g_strdup(hybrid_tier_link(tier)->path);
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    if (hybrid_tier_note_paths(tier)) {
        ret = hybrid_store_co_write_super(&tier->store);
        if (ret < 0) {
            hybrid_tier_fail(tier, ret, "write");
        }
    }
    if (!path || !tier->is_at_its_path || hybrid_tier_is_at_its_path(tier)) {
        return 0;
    }
    if (strlen(path) >= HYBRID_PATH_SIZE) {
        evacuate(tier);
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        g_strlcpy(hybrid_tier_link(tier)->path, path, HYBRID_PATH_SIZE);
    }
    ret = hybrid_store_co_write_super(&s->home);
    if (ret < 0) {
        QEMU_LOCK_GUARD(&s->lock);
        g_strlcpy(hybrid_tier_link(tier)->path, old, HYBRID_PATH_SIZE);
    }
    return ret;
}

int64_t coroutine_fn hybrid_co_lookout_step(BDRVHybridState *s)
{
    int ret = 0;

    hybrid_note_deleted_tiers(s);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        s->mover.lookout_due = false;
    }
    HYBRID_FOREACH_TIER(tier, s) {
        if (qatomic_read(&tier->is_deleted)) {
            evacuate(tier);
        } else if (ret == 0 && tier->state != HYBRID_TIER_STATE_FAILED) {
            ret = co_follow_renames(tier);
        }
    }
    return ret;
}

int coroutine_fn hybrid_co_last_lookout(BDRVHybridState *s)
{
    int ret = hybrid_co_lookout_step(s);

    return ret == 0 && hybrid_archive(s)->is_deleted ? hybrid_co_recall_all(s) :
                                                       ret;
}
