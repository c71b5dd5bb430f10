/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Opening, reopening and closing a node
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qobject/qdict.h"
#include "block/hybrid/image/private.h"

const size_t hybrid_image_size = sizeof(HybridImage);

static void init_state(HybridImage *s, BlockDriverState *bs)
{
    s->bs = bs;
    s->stack = hybrid_stack_new(bs, s->children, &s->shared_options);
    s->node.stack = s->stack;
    s->home = hybrid_stack_home(s->stack);
    s->tiers = hybrid_stack_tiers(s->stack);
    s->lock = s->home->lock;
    s->mover = hybrid_mover_new(s->stack);
    qemu_co_mutex_init(&s->session_lock);
    qemu_co_rwlock_init(&s->follower.lock);
    hybrid_life_init(s);
    hybrid_switch_init(s);
    hybrid_revival_init(s);
    hybrid_lending_init(s);
}

static void GRAPH_UNLOCKED destroy_state(HybridImage *s)
{
    hybrid_unload(s);
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        hybrid_close_tier_child(tier);
    }
    hybrid_resume_close(s->resume);
    hybrid_life_destroy(s);
    hybrid_resign_as_writer(s);
    s->node.control = NULL;
    timer_free(s->switch_timer);
    timer_free(s->revival_timer);
    hybrid_lending_destroy(s);
    hybrid_mover_free(s->mover);
    hybrid_stack_free(s->stack);
    g_clear_pointer(&s->node.sealed, hybrid_sealed_unref);
    g_free(s->switching.error);
    g_free(s->freezing.error);
    g_free(s->refusal);
    g_free(s->shared_options.fast_dir);
}

static bool open_resume_file(HybridImage *s, QDict *options, Error **errp)
{
    g_autofree char *path = NULL;
    bool required;

    if (!hybrid_parse_resume_options(&path, &required, options, errp)) {
        return false;
    }
    if (required && (s->bs->force_share ||
                     s->bs->open_flags & BDRV_O_INACTIVE)) {
        error_setg(errp, "A node that is inactive or force-shared cannot "
                   "resume");
        return false;
    }
    if (path && !(s->bs->open_flags & BDRV_O_NO_IO)) {
        s->resume = hybrid_resume_open(path, required, errp);
        return s->resume;
    }
    return true;
}

int hybrid_image_open(BlockDriverState *bs, const HybridControl *control,
                      QDict *options, int flags, Error **errp)
{
    HybridImage *s = bs->opaque;
    HybridTuning tuning;
    int ret;

    if (!hybrid_parse_tuning(&tuning, options, errp)) {
        return -EINVAL;
    }
    ret = bdrv_open_file_child(NULL, options, "file", bs, errp);
    if (ret < 0) {
        return ret;
    }
    hybrid_name_nodes(bs);
    init_state(s, bs);
    s->node.control = control;
    hybrid_apply_tuning(s, &tuning);
    bs->supported_truncate_flags = BDRV_REQ_ZERO_WRITE;
    bs->supported_zero_flags = BDRV_REQ_MAY_UNMAP | BDRV_REQ_NO_FALLBACK;

    ret = hybrid_parse_shared_options(&s->shared_options, options, errp) &&
          open_resume_file(s, options, errp) ?
          hybrid_run(s, hybrid_co_read_header, NULL, errp) : -EINVAL;
    if (ret == 0) {
        ret = hybrid_open_tiers(s, options, errp);
    }
    if (ret == 0 && !(flags & BDRV_O_NO_IO)) {
        ret = hybrid_life_open(s, errp);
    }
    if (ret < 0) {
        destroy_state(s);
    }
    return ret;
}

void hybrid_close(BlockDriverState *bs)
{
    hybrid_life_close(bs->opaque);
    destroy_state(bs->opaque);
}

int hybrid_reopen_prepare(BDRVReopenState *state, BlockReopenQueue *queue,
                          Error **errp)
{
    HybridImage *s = state->bs->opaque;
    g_autofree HybridTuning *tuning = g_new(HybridTuning, 1);
    int ret;

    if (!hybrid_parse_tuning(tuning, state->options, errp)) {
        return -EINVAL;
    }
    if (state->flags & BDRV_O_RDWR) {
        GRAPH_RDLOCK_GUARD_MAINLOOP();

        ret = !bdrv_is_read_only(s->bs) ||
              (hybrid_may_write(s, errp) &&
               hybrid_may_write_to_tiers(s, errp)) ? 0 : -EACCES;
    } else {
        ret = hybrid_life_freeze(s, errp);
    }
    if (ret == 0) {
        state->opaque = g_steal_pointer(&tuning);
    }
    return ret;
}

void hybrid_reopen_commit(BDRVReopenState *state)
{
    hybrid_apply_tuning(state->bs->opaque, state->opaque);
    g_free(state->opaque);
}

void hybrid_reopen_commit_post(BDRVReopenState *state)
{
    HybridImage *s = state->bs->opaque;

    hybrid_bitmaps_follow_read_only(state->bs);
    hybrid_life_settle(s);
    s->is_thawed &= !bdrv_is_read_only(state->bs);
    if (s->is_thawed) {
        hybrid_life_settle_later(s);
    }
}

/* The children may not be the old ones again yet, so writing starts later. */
void hybrid_reopen_abort(BDRVReopenState *state)
{
    g_free(state->opaque);
}

/* The one callback that can refuse the backing file as it is attached. */
int hybrid_check_perm(BlockDriverState *bs, uint64_t perm, uint64_t shared,
                      Error **errp)
{
    HybridImage *s = bs->opaque;

    return !s->node.control ||
           (hybrid_base_verify(hybrid_stack_base(s->stack), s->home, errp) &&
            hybrid_note_base(s, errp)) ? 0 : -EINVAL;
}

/* Only a base in a local file can be asked for its id from here. */
static void GRAPH_RDLOCK
record_base_id(BlockDriverState *bs, HybridSuper *super)
{
    g_autofree HybridSuper *base = g_new(HybridSuper, 1);
    g_autofree char *home_path = hybrid_host_path(bs);
    g_autofree char *path = NULL;

    if (!strcmp(super->backing_format, "hybrid")) {
        path = hybrid_resolve_path(home_path, super->backing_file, NULL);
    }
    if (path && hybrid_peek_super(path, base, NULL) == 0) {
        memcpy(super->base_id, base->content_id, HYBRID_DIGEST_SIZE);
    }
}

int coroutine_fn
hybrid_co_change_backing_file(BlockDriverState *bs, const char *file,
                              const char *format)
{
    HybridImage *s = bs->opaque;
    g_autofree HybridSuper *renamed = g_new0(HybridSuper, 1);
    HybridSuper *super = &s->home->super;
    int ret = hybrid_set_backing(renamed, file, format, NULL) ?
              hybrid_co_start_writing(s, NULL) : -EINVAL;

    /* What was copied up from the old base must not be lost with its name. */
    if (ret == 0) {
        ret = hybrid_co_flush(bs) ?: hybrid_co_make_point(s->stack);
    }

    /* Nor what a job has copied down, into a base that was writable before. */
    if (ret == 0 && bs->backing) {
        ret = bdrv_co_flush(bs->backing->bs);
    }
    if (ret < 0) {
        return ret;
    }
    record_base_id(bs, renamed);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_set_backing(super, file, format, &error_abort);
        memcpy(super->base_id, renamed->base_id, HYBRID_DIGEST_SIZE);
    }
    return hybrid_store_co_write_super(s->home);
}
