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
#include "block/hybrid/image/private.h"

/* It is still read, so its link stays as it is. */
static bool is_failed_archive(const HybridTier *tier)
{
    return tier->level == HYBRID_LEVEL_ARCHIVE &&
           hybrid_tier_has_failed(tier) &&
           hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED;
}

static uint8_t link_flags(const HybridTier *tier, bool writing)
{
    if (tier->level == HYBRID_LEVEL_ARCHIVE) {
        return hybrid_archive_is_empty(image_of(tier)->stack) ?
               0 : HYBRID_LINK_NEEDED;
    }
    if (!writing) {
        return hybrid_tier_dirty(tier) ? HYBRID_LINK_NEEDED : 0;
    }
    return tier == hybrid_writer(image_of(tier)->stack) ? HYBRID_LINK_NEEDED :
                                                          HYBRID_LINK_LOOSE;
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
static void coroutine_fn GRAPH_RDLOCK co_secure_tokens(HybridImage *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (s->home->super.flags & HYBRID_STORE_OPEN &&
            hybrid_tier_is_working(tier) &&
            !hybrid_store_has_synced(&tier->store)) {
            hybrid_store_co_write_super(&tier->store);
        }
    }
}

static int coroutine_fn GRAPH_RDLOCK co_announce_tokens(HybridImage *s)
{
    HybridSuper *super = &s->home->super;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        super->flags |= HYBRID_STORE_OPEN;
        super->autoclear &= HYBRID_KNOWN_AUTOCLEAR;
        for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
            if (!token_is_in_doubt(&s->tiers[level])) {
                super->tiers[level].next_token = hybrid_random();
            }
        }
    }
    return hybrid_store_co_write_super(s->home);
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
        QEMU_LOCK_GUARD(tier->store.lock);
        link->token = link->next_token;
        link->epoch++;
    }
    return ret;
}

/* A tier that home can do without becomes stale by missing a token. */
static void settle_link(HybridTier *tier, bool writing)
{
    HybridLink *link = hybrid_tier_link(tier);

    if (hybrid_tier_is_working(tier)) {
        link->flags = link_flags(tier, writing);
    } else if (file_of(tier)->is_foreign) {
        link->present = false;
    } else if (tier == hybrid_writer(image_of(tier)->stack)) {
        link->flags = HYBRID_LINK_NEEDED | HYBRID_LINK_LOOSE;
    } else if (!is_failed_archive(tier)) {
        link->flags = 0;
        hybrid_link_disown(link);
    }
}

static bool has_links(const HybridImage *s)
{
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        if (s->home->super.tiers[level].present) {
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
    hybrid_tier_fail(tier, ret, "write");

    QEMU_LOCK_GUARD(tier->store.lock);
    hybrid_stack_doubt_tier(image_of(tier)->stack, tier);
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_renew_links(HybridImage *s, bool writing, Error **errp)
{
    const HybridStore *culprit = s->home;
    bool links = has_links(s);
    int ret = 0;

    QEMU_LOCK_GUARD(hybrid_links_lock(s->stack));

    /* A killed writer may have been about to write the next generation. */
    if (!links && s->home->super.flags & HYBRID_STORE_OPEN &&
        !hybrid_store_has_synced(s->home)) {
        ret = hybrid_store_co_write_super(s->home);
    }
    if (ret == 0 && (writing || links)) {
        co_secure_tokens(s);
        ret = co_announce_tokens(s);
    }
    if (ret == 0) {
        ret = hybrid_store_co_commit_changes(s->home);
    }
    HYBRID_FOREACH_TIER(tier, s) {
        if (ret == 0 && hybrid_tier_is_working(tier)) {
            ret = co_renew_tier(tier, writing);
            culprit = ret < 0 ? &tier->store : culprit;
        }
    }
    if (ret == 0 && (links || !writing)) {
        WITH_QEMU_LOCK_GUARD(s->lock) {
            HybridTier *writer = hybrid_writer(s->stack);

            for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
                settle_link(&s->tiers[level], writing);
            }
            if (writing) {
                hybrid_let_point_count(s->stack);
            }
            if (!writing && (!writer || hybrid_tier_is_working(writer))) {
                s->home->super.flags &= ~HYBRID_STORE_OPEN;
            }
        }
        ret = hybrid_store_co_write_super(s->home);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(culprit));
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        HybridTier *writer = writing ? hybrid_writer(s->stack) : NULL;

        hybrid_links_renewed(s->stack, writing && ret == 0);
        if (ret == 0) {
            hybrid_resume_keep(s->resume, writing ? s->home : NULL,
                               writer ? &writer->store : NULL);
        }
    }
    return ret;
}

static void coroutine_fn GRAPH_RDLOCK co_format_tiers(HybridImage *s)
{
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        Error *err = NULL;

        if (file_of(tier)->needs_format &&
            hybrid_tier_co_format(tier, &err) < 0) {
            warn_reportf_err(err, "Going on without the %s tier: ",
                             HybridTierName_str(tier->level));
        }
    }
}

int coroutine_fn hybrid_co_start_writing(HybridImage *s, Error **errp)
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
    hybrid_co_join_pool(s->stack, s->shared_options.fast_dir);
    hybrid_fit_journal_to_host(s->home);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_choose_writer(s->stack);
        hybrid_take_popular_set(s->stack);
        hybrid_bitmaps_mark_in_use(s);
    }
    ret = co_renew_links(s, true, errp);
    if (ret == 0) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_life_move(s, HYBRID_LIFE_READY);
    }
    return ret;
}

static void coroutine_fn GRAPH_RDLOCK
co_begin_stopping(HybridImage *s, bool save)
{
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_life_move(s, HYBRID_LIFE_STOPPING);
        hybrid_mover_co_stop(s->mover);
    }
    hybrid_co_end_jobs(s->stack, save);
}

static void end_stopping(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    hybrid_life_move(s, HYBRID_LIFE_READING);
}

void coroutine_fn hybrid_co_abandon_writing(HybridImage *s)
{
    if (hybrid_is_writing(s)) {
        co_begin_stopping(s, false);
        end_stopping(s);
    }
}

/* What home will not take can still be left safely on the tier. */
static void coroutine_fn GRAPH_RDLOCK co_try_to_finish_home(HybridImage *s)
{
    int ret = hybrid_co_finish_home(s->stack);

    QEMU_LOCK_GUARD(s->lock);
    if (ret < 0 && hybrid_tier_dirty(hybrid_writer(s->stack))) {
        warn_report("'%s' still needs its fast tier, which could not be "
                    "written back: %s", hybrid_store_name(s->home),
                    strerror(-ret));
    }
}

int coroutine_fn
hybrid_co_stop_writing(HybridImage *s, bool complete, Error **errp)
{
    int ret = 0;

    QEMU_LOCK_GUARD(&s->session_lock);
    if (!hybrid_is_writing(s)) {
        return 0;
    }
    co_begin_stopping(s, true);
    ret = hybrid_store_co_fence(s->home);
    if (ret == 0) {
        ret = hybrid_co_last_lookout(s);
    }
    if (ret == 0 && complete) {
        ret = hybrid_co_finish_home(s->stack);
    } else if (ret == 0 && hybrid_has_epochs(s->home) &&
               !s->tuning.mover_paused) {
        co_try_to_finish_home(s);
    }
    if (ret == 0) {
        hybrid_last_run_save(s);
        ret = hybrid_co_commit_everything(s->stack);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not save all changes to '%s'",
                         hybrid_store_name(s->home));
        QEMU_LOCK_GUARD(s->lock);
        hybrid_life_move(s, HYBRID_LIFE_READY);
        return ret;
    }

    end_stopping(s);
    ret = hybrid_bitmaps_co_store(s, errp);
    if (ret == 0) {
        ret = co_renew_links(s, false, errp);
    }
    hybrid_co_leave_pool(s->stack);
    hybrid_resign_as_writer(s);
    return ret;
}

int coroutine_fn hybrid_co_renew_roles(HybridImage *s, Error **errp)
{
    int ret;

    QEMU_LOCK_GUARD(&s->session_lock);
    ret = hybrid_co_commit_everything(s->stack);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not save all changes to '%s'",
                         hybrid_store_name(s->home));
        return ret;
    }
    hybrid_co_join_pool(s->stack, s->shared_options.fast_dir);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_choose_writer(s->stack);
    }
    ret = co_renew_links(s, true, errp);
    if (ret < 0) {
        hybrid_co_abandon_writing(s);
        hybrid_life_settle_later(s);
        return ret;
    }
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_start(HybridImage *s, void *opaque, Error **errp)
{
    return hybrid_co_start_writing(s, errp);
}

int hybrid_start_writing(HybridImage *s, Error **errp)
{
    return hybrid_run(s, co_start, NULL, errp);
}
