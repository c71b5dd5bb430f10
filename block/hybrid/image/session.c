/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Starting and stopping to write
 *
 * Both give every link a new token, so that a copy of one file from before no
 * longer matches the others.  A cut at any point leaves a pair that matches:
 *
 *   1. home announces the next token      2. the tier takes it
 *   3. home takes it
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "block/hybrid/check/check.h"
#include "block/hybrid/image/bitmaps.h"
#include "block/hybrid/image/exposure.h"
#include "block/hybrid/image/handover.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/image/life.h"
#include "block/hybrid/last-run.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/stack/stack.h"
#include "block/hybrid/store/resume.h"

/* Its superblock can be written. */
static bool is_working(const HybridTier *tier)
{
    return hybrid_tier_in_use(tier) && tier->state != HYBRID_TIER_STATE_FAILED;
}

/* It is still read, so its link stays as it is. */
static bool is_failed_archive(const HybridTier *tier)
{
    return tier->level == HYBRID_LEVEL_ARCHIVE &&
           tier->state == HYBRID_TIER_STATE_FAILED &&
           hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED;
}

static uint8_t link_flags(const HybridTier *tier, bool writing)
{
    if (tier->level == HYBRID_LEVEL_ARCHIVE) {
        return hybrid_archive_is_empty(tier->s) ? 0 : HYBRID_LINK_NEEDED;
    }
    if (!writing) {
        return hybrid_tier_dirty(tier) ? HYBRID_LINK_NEEDED : 0;
    }
    return tier == tier->s->writer ? HYBRID_LINK_NEEDED : HYBRID_LINK_LOOSE;
}

/* An attempt to give it the next token has failed, perhaps half-way. */
static bool token_is_in_doubt(const HybridTier *tier)
{
    return hybrid_tier_in_use(tier) &&
           tier->store.super.self.token != hybrid_tier_link(tier)->token;
}

/*
 * A killed process may have left a tier's token in the host's cache alone, and
 * home is about to forget the one before.  A tier that fails here is dealt with
 * when it fails to take the next one.
 */
static void coroutine_fn GRAPH_RDLOCK co_secure_tokens(BDRVHybridState *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (s->home.super.flags & HYBRID_STORE_OPEN && is_working(tier) &&
            !tier->store.has_synced) {
            hybrid_store_co_write_super(&tier->store);
        }
    }
}

static int coroutine_fn GRAPH_RDLOCK co_announce_tokens(BDRVHybridState *s)
{
    HybridSuper *super = &s->home.super;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        super->flags |= HYBRID_STORE_OPEN;
        super->autoclear &= HYBRID_KNOWN_AUTOCLEAR;
        for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
            if (!token_is_in_doubt(&s->tiers[level])) {
                super->tiers[level].next_token = hybrid_random();
            }
        }
    }
    return hybrid_store_co_write_super(&s->home);
}

static int coroutine_fn GRAPH_RDLOCK
co_give_token(HybridTier *tier, bool writing)
{
    HybridSuper *super = &tier->store.super;
    HybridLink *link = hybrid_tier_link(tier);
    int ret;

    hybrid_tier_note_paths(tier);
    super->autoclear &= HYBRID_KNOWN_AUTOCLEAR;
    super->flags = writing ? HYBRID_STORE_OPEN : 0;
    super->self.flags = link_flags(tier, writing);
    super->self.token = link->next_token;
    super->self.epoch = link->epoch + 1;
    ret = hybrid_store_co_write_super(&tier->store);
    if (ret == 0) {
        /* Should this attempt fail later on, the next one starts from here. */
        QEMU_LOCK_GUARD(&tier->s->lock);
        link->token = link->next_token;
        link->epoch++;
    }
    return ret;
}

/* A tier that home can do without becomes stale by missing a token. */
static void settle_link(HybridTier *tier, bool writing)
{
    HybridLink *link = hybrid_tier_link(tier);

    if (is_working(tier)) {
        link->flags = link_flags(tier, writing);
    } else if (tier->is_foreign) {
        link->present = false;
    } else if (tier == tier->s->writer) {
        link->flags = HYBRID_LINK_NEEDED | HYBRID_LINK_LOOSE;
    } else if (!is_failed_archive(tier)) {
        link->flags = 0;
        link->token = hybrid_random();
        link->next_token = link->token;
        link->epoch++;
    }
}

static bool has_links(const BDRVHybridState *s)
{
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        if (s->home.super.tiers[level].present) {
            return true;
        }
    }
    return false;
}

static int coroutine_fn GRAPH_RDLOCK
co_renew_tier(HybridTier *tier, bool writing)
{
    int ret = co_give_token(tier, writing);

    if (ret == 0) {
        ret = hybrid_store_co_commit_changes(&tier->store);
    }
    if (ret == 0) {
        return 0;
    }
    qatomic_set(&tier->store.commit_error, ret);
    hybrid_tier_fail(tier, ret, "write");

    QEMU_LOCK_GUARD(&tier->s->lock);
    if (hybrid_tier_dirty(tier)) {
        /* Its map may not be durable, so no flush succeeds before a rescue. */
        tier->store.guest_ticket = tier->store.log.ticket;
    } else if (tier->s->writer == tier) {
        tier->s->writer = NULL;
    }
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_renew_links(BDRVHybridState *s, bool writing, Error **errp)
{
    const HybridStore *culprit = &s->home;
    bool links = has_links(s);
    int ret = 0;

    QEMU_LOCK_GUARD(&s->links_lock);

    /* A killed writer may have been about to write the next generation. */
    if (!links && s->home.super.flags & HYBRID_STORE_OPEN &&
        !s->home.has_synced) {
        ret = hybrid_store_co_write_super(&s->home);
    }
    if (ret == 0 && (writing || links)) {
        co_secure_tokens(s);
        ret = co_announce_tokens(s);
    }
    if (ret == 0) {
        ret = hybrid_store_co_commit_changes(&s->home);
    }
    HYBRID_FOREACH_TIER(tier, s) {
        if (ret == 0 && is_working(tier)) {
            ret = co_renew_tier(tier, writing);
            culprit = ret < 0 ? &tier->store : culprit;
        }
    }
    if (ret == 0 && (links || !writing)) {
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
                settle_link(&s->tiers[level], writing);
            }
            if (!writing && (!s->writer || is_working(s->writer))) {
                s->home.super.flags &= ~HYBRID_STORE_OPEN;
            }
        }
        ret = hybrid_store_co_write_super(&s->home);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(culprit));
    }
    s->writer_loose = false;
    if (ret == 0) {
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_resume_keep(s->resume, writing ? &s->home : NULL,
                           writing && s->writer ? &s->writer->store : NULL);
    }
    return ret;
}

static void coroutine_fn GRAPH_RDLOCK co_format_tiers(BDRVHybridState *s)
{
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        Error *err = NULL;

        if (tier->needs_format && hybrid_tier_co_format(tier, &err) < 0) {
            warn_reportf_err(err, "Going on without the %s tier: ",
                             HybridTierName_str(tier->level));
        }
    }
}

HybridTier *hybrid_wanted_writer(BDRVHybridState *s)
{
    return s->pin_tier && s->pin_tier->level != HYBRID_LEVEL_RAM &&
           !(s->home.super.flags & HYBRID_STORE_WRITETHROUGH) ?
           s->pin_tier : NULL;
}

/* A tier with dirty blocks stays the writer until they are written back. */
static void choose_writer(BDRVHybridState *s)
{
    s->writer = NULL;
    hybrid_assign_roles(s);
    if (!s->writer) {
        s->writer = hybrid_wanted_writer(s);
    }
    hybrid_upkeep_update(s);
}

int coroutine_fn hybrid_co_start_writing(BDRVHybridState *s, Error **errp)
{
    int ret;

    QEMU_LOCK_GUARD(&s->session_lock);
    if (hybrid_is_writing(s)) {
        return 0;
    }
    if (s->life != HYBRID_LIFE_READING || !bdrv_is_writable(s->bs)) {
        error_setg(errp, "The image is not open for writing");
        return -EPERM;
    }
    ret = hybrid_co_become_writer(s, errp);
    if (ret == 0) {
        ret = hybrid_co_finish_salvage(s, errp);
    }
    if (ret < 0) {
        return ret;
    }
    co_format_tiers(s);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        choose_writer(s);
        hybrid_check_exposure(s);
        hybrid_take_popular_set(s);
        hybrid_bitmaps_mark_in_use(s);
    }
    ret = co_renew_links(s, true, errp);
    if (ret == 0) {
        QEMU_LOCK_GUARD(&s->lock);
        s->writer_armed = s->writer;
        hybrid_life_move(s, HYBRID_LIFE_READY);
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK co_commit_everything(BDRVHybridState *s)
{
    int ret = hybrid_store_co_commit_all(&s->home);

    HYBRID_FOREACH_TIER(tier, s) {
        if (ret < 0 || !is_working(tier)) {
            continue;
        }
        if (tier->level < HYBRID_FAST_LEVELS) {
            QEMU_LOCK_GUARD(&s->lock);
            hybrid_log_set_section(&tier->store.log, HYBRID_HEAT,
                                   hybrid_policy_save(s->policy, tier->level));
        } else {
            QEMU_LOCK_GUARD(&s->lock);
            hybrid_archive_save(s);
        }
        ret = hybrid_tier_co_commit_changes(tier);
        if (ret < 0 && tier->store.commit_error) {
            hybrid_tier_fail(tier, ret, "write");
        }
        if (is_working(tier)) {
            hybrid_store_co_punch(&tier->store);
        } else {
            ret = 0;
        }
    }
    if (ret == 0 && s->writer && !is_working(s->writer)) {
        ret = hybrid_co_rescue_writer(s);
    }
    hybrid_store_co_punch(&s->home);
    return ret;
}

static void coroutine_fn co_begin_stopping(BDRVHybridState *s)
{
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_life_move(s, HYBRID_LIFE_STOPPING);
    }
    hybrid_mover_co_stop(s);
}

static void end_stopping(BDRVHybridState *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_life_move(s, HYBRID_LIFE_READING);
    s->writer_armed = false;
    s->mover.want_complete = false;
    s->mover.handing_over = false;
    s->mover.commits_wanted = 0;
}

void coroutine_fn hybrid_co_abandon_writing(BDRVHybridState *s)
{
    if (hybrid_is_writing(s)) {
        co_begin_stopping(s);
        end_stopping(s);
    }
}

int coroutine_fn
hybrid_co_stop_writing(BDRVHybridState *s, bool complete, Error **errp)
{
    int ret = 0;

    QEMU_LOCK_GUARD(&s->session_lock);
    if (!hybrid_is_writing(s)) {
        return 0;
    }
    co_begin_stopping(s);
    while (hybrid_co_promote_step(s)) {
        /* What a boot has just read is worth the wait. */
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_pins_end_boot(s, HYBRID_BOOT_INTERRUPTED);
    }
    ret = hybrid_store_co_fence(&s->home);
    if (ret == 0) {
        ret = hybrid_co_last_lookout(s);
    }
    if (ret == 0 && complete) {
        ret = hybrid_co_write_back_all(s);
    }
    if (ret == 0) {
        hybrid_last_run_save(s);
        ret = co_commit_everything(s);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not save all changes to '%s'",
                         hybrid_store_name(&s->home));
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_life_move(s, HYBRID_LIFE_READY);
        return ret;
    }

    end_stopping(s);
    ret = hybrid_bitmaps_co_store(s, errp);
    if (ret == 0) {
        ret = co_renew_links(s, false, errp);
    }
    hybrid_resign_as_writer(s);
    return ret;
}

int coroutine_fn hybrid_co_renew_roles(BDRVHybridState *s, Error **errp)
{
    int ret;

    QEMU_LOCK_GUARD(&s->session_lock);
    ret = co_commit_everything(s);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not save all changes to '%s'",
                         hybrid_store_name(&s->home));
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_write_back_forget(s);
        hybrid_check_exposure(s);
        choose_writer(s);
    }
    ret = co_renew_links(s, true, errp);
    if (ret < 0) {
        hybrid_co_abandon_writing(s);
        hybrid_life_settle_later(s);
        return ret;
    }
    QEMU_LOCK_GUARD(&s->lock);
    s->writer_armed = s->writer;
    return 0;
}

int coroutine_fn hybrid_co_arm_writer(BDRVHybridState *s)
{
    int ret;

    if (qatomic_read(&s->writer_armed)) {
        return 0;
    }
    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (s->writer_armed || !hybrid_tier_is_active(s->writer)) {
            return s->writer_armed ? 0 : -EIO;
        }
        hybrid_tier_link(s->writer)->flags |= HYBRID_LINK_NEEDED;
    }
    ret = hybrid_store_co_write_super(&s->home);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        qatomic_set(&s->writer_armed, ret == 0);
    }
    return ret;
}

int coroutine_fn hybrid_co_disarm_writer(BDRVHybridState *s)
{
    HybridTier *writer;
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        writer = s->writer;
        if (hybrid_tier_dirty(writer)) {
            return 0;
        }
        qatomic_set(&s->writer_armed, false);
    }
    ret = hybrid_store_co_commit_all(&s->home);
    if (ret < 0 || !writer) {
        return ret;
    }
    ret = hybrid_tier_co_commit_changes(writer);
    if (ret < 0) {
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_tier_link(writer)->flags &= ~HYBRID_LINK_NEEDED;
    }
    return hybrid_store_co_write_super(&s->home);
}
