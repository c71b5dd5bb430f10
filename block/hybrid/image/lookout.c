/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Noticing that an image's files have been renamed or deleted while open, and
 * how much room home's file system has
 *
 * The paths that home and the tiers record follow a rename.  A deleted tier
 * works until it is closed, so there is time to bring its data home.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/private.h"

#define LOOKOUT_MS 1000

void hybrid_note_deleted_tiers(HybridImage *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (!qatomic_read(&file_of(tier)->is_deleted) &&
            hybrid_is_deleted(child_of(tier)->bs)) {
            QEMU_LOCK_GUARD(s->lock);
            qatomic_set(&file_of(tier)->is_deleted, true);
            s->lookout_due = true;
            hybrid_want(s->stack, HYBRID_WANT_SLOW);
        }
    }
}

bool hybrid_note_base(HybridImage *s, Error **errp)
{
    g_autoptr(GBytes) outline = NULL;

    if (!s->resume || !s->bs->backing) {
        return true;
    }
    outline = hybrid_base_outline(hybrid_stack_base(s->stack));
    QEMU_LOCK_GUARD(s->lock);
    return hybrid_resume_note_base(s->resume, outline, errp);
}

static void evacuate(HybridTier *tier)
{
    if (tier->level != HYBRID_LEVEL_ARCHIVE) {
        hybrid_tier_fail(tier, -ENOENT, "find");
        return;
    }
    QEMU_LOCK_GUARD(tier->store.lock);
    if (hybrid_change(tier)->kind != HYBRID_CHANGE_REMOVE) {
        warn_report("The archive '%s' has been deleted; its data is being "
                    "brought home", hybrid_store_name(&tier->store));
        hybrid_change_begin(tier, (HybridChange) { HYBRID_CHANGE_REMOVE });
    }
}

static int coroutine_fn GRAPH_RDLOCK co_follow_renames(HybridTier *tier)
{
    HybridImage *s = image_of(tier);
    g_autofree char *path = hybrid_host_path(child_of(tier)->bs);
    g_autofree char *old = g_strdup(hybrid_tier_link(tier)->path);
    int ret;

    QEMU_LOCK_GUARD(hybrid_links_lock(s->stack));
    if (hybrid_tier_note_paths(tier)) {
        ret = hybrid_store_co_write_super(&tier->store);
        if (ret < 0) {
            hybrid_tier_fail(tier, ret, "write");
        }
    }
    if (!path || !file_of(tier)->is_at_its_path ||
        hybrid_tier_is_at_its_path(tier)) {
        return 0;
    }
    if (strlen(path) >= HYBRID_PATH_SIZE) {
        evacuate(tier);
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        g_strlcpy(hybrid_tier_link(tier)->path, path, HYBRID_PATH_SIZE);
    }
    ret = hybrid_store_co_write_super(s->home);
    if (ret < 0) {
        QEMU_LOCK_GUARD(s->lock);
        g_strlcpy(hybrid_tier_link(tier)->path, old, HYBRID_PATH_SIZE);
    }
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_look_out(HybridStack *stack)
{
    HybridImage *s = image_over(stack);
    int ret = 0;

    hybrid_note_deleted_tiers(s);
    hybrid_note_base(s, NULL);
    hybrid_fit_journal_to_host(s->home);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        s->lookout_due = false;
    }
    HYBRID_FOREACH_TIER(tier, s) {
        if (qatomic_read(&file_of(tier)->is_deleted)) {
            evacuate(tier);
        } else if (ret == 0 && !hybrid_tier_has_failed(tier)) {
            ret = co_follow_renames(tier);
        }
    }
    return ret;
}

int coroutine_fn hybrid_co_last_lookout(HybridImage *s)
{
    int ret = co_look_out(s->stack);

    return ret == 0 && s->files[HYBRID_LEVEL_ARCHIVE].is_deleted ?
           hybrid_co_recall_all(s->stack) : ret;
}

static HybridDue is_due(HybridStack *s)
{
    return image_over(s)->lookout_due ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static void tick(HybridStack *stack, HybridMood mood)
{
    HybridImage *s = image_over(stack);
    int64_t now = hybrid_now_ms();

    if (now >= s->next_lookout_ms) {
        s->lookout_due |= s->next_lookout_ms > 0;
        s->next_lookout_ms = now + LOOKOUT_MS;
    }
}

static const HybridJob lookout = {
    .name = "look out",
    .rank = HYBRID_RANK_WATCH + 10,
    .due = is_due,
    .co_step = co_look_out,
    .tick = tick,
};
hybrid_job_init(lookout);
