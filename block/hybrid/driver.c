/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The hybrid image format: opening, reopening, closing, and the BlockDriver
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/module.h"
#include "qemu/units.h"
#include "qobject/qdict.h"
#include "block/hybrid/check/check.h"
#include "block/hybrid/driver.h"
#include "block/hybrid/image/bitmaps.h"
#include "block/hybrid/image/handover.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/image/life.h"
#include "block/hybrid/image/resize.h"
#include "block/hybrid/last-run.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/orders.h"
#include "block/hybrid/sealed/pack.h"
#include "block/hybrid/sealed/sealed.h"
#include "block/hybrid/stack/readaround.h"
#include "block/hybrid/stack/stack.h"
#include "block/hybrid/store/resume.h"
#include "block/hybrid/survey.h"

static const HybridControl control = {
    .settle         = hybrid_control_settle,
    .query          = hybrid_control_look_and_query,
    .last_run       = hybrid_control_last_run,
    .map            = hybrid_control_map,
    .boot_begin     = hybrid_control_boot_begin,
    .boot_end       = hybrid_control_boot_end,
    .pin            = hybrid_control_pin,
    .promote        = hybrid_control_promote,
    .demote         = hybrid_control_demote,
    .writeback      = hybrid_control_writeback,
    .tier_add       = hybrid_control_tier_add,
    .tier_remove    = hybrid_control_tier_remove,
    .tier_resize    = hybrid_control_tier_resize,
    .tier_move      = hybrid_control_tier_move,
    .set_write_mode = hybrid_control_set_write_mode,
    .compact        = hybrid_control_compact,
    .hand_over      = hybrid_control_hand_over,
    .guest_reset    = hybrid_control_guest_reset,
    .guest_running  = hybrid_control_guest_running,
    .co_pack        = hybrid_control_co_pack,
    .co_store_packed = hybrid_control_co_store_packed,
    .co_boot_set    = hybrid_control_co_boot_set,
    .co_stored_piece = hybrid_control_co_stored_piece,
    .co_warm        = hybrid_control_co_warm,
};

static int hybrid_probe(const uint8_t *buf, int buf_size, const char *filename)
{
    return buf_size >= HYBRID_MAGIC_SIZE &&
           !memcmp(buf, HYBRID_MAGIC, HYBRID_MAGIC_SIZE) ? 100 : 0;
}

static void init_state(BDRVHybridState *s, BlockDriverState *bs)
{
    s->bs = bs;
    qemu_mutex_init(&s->lock);
    qemu_co_mutex_init(&s->session_lock);
    qemu_co_mutex_init(&s->links_lock);
    qemu_co_rwlock_init(&s->follower.lock);
    QTAILQ_INIT(&s->locks);
    hybrid_store_init(&s->home, &s->lock, &bs->file, NULL);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        HybridTier *tier = &s->tiers[level];

        tier->s = s;
        tier->level = level;
        tier->state = HYBRID_TIER_STATE_MISSING;
        hybrid_store_init(&tier->store, &s->lock, &tier->child, &s->home);
    }
    s->chunk_cache = hybrid_chunk_cache_new();
    s->policy = hybrid_policy_new(hybrid_slot_must_stay, s);
    s->buffer = hybrid_buffer_new();
    s->base.nonce = hybrid_random();
    hybrid_life_init(s);
    hybrid_mover_init(s);
    hybrid_upkeep_init(s);
    s->control = &control;
}

static void GRAPH_UNLOCKED destroy_state(BDRVHybridState *s)
{
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_promote_discard_all(s);
    }
    hybrid_unload(s);
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        if (tier->child) {
            bdrv_graph_wrlock_drained();
            bdrv_unref_child(s->bs, g_steal_pointer(&tier->child));
            bdrv_graph_wrunlock();
        }
        g_free(tier->reason);
        g_free(tier->store.path);
    }
    g_free(s->home.path);
    hybrid_resume_close(s->resume);
    hybrid_life_destroy(s);
    hybrid_resign_as_writer(s);
    g_free(s->refusal);
    g_clear_pointer(&s->base.sealed, hybrid_sealed_unref);
    g_clear_pointer(&s->sealed, hybrid_sealed_unref);
    g_free(s->shared_options.fast_dir);
    s->control = NULL;
    hybrid_upkeep_destroy(s);
    hybrid_set_clear(&s->warm_up.set);
    hybrid_mover_destroy(s);
    hybrid_policy_free(s->policy);
    hybrid_buffer_free(s->buffer);
    hybrid_chunk_cache_free(s->chunk_cache);
    qemu_mutex_destroy(&s->lock);
}

static bool open_resume_file(BDRVHybridState *s, QDict *options, Error **errp)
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

static int GRAPH_UNLOCKED
hybrid_open(BlockDriverState *bs, QDict *options, int flags, Error **errp)
{
    BDRVHybridState *s = bs->opaque;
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

static void GRAPH_UNLOCKED hybrid_close(BlockDriverState *bs)
{
    hybrid_life_close(bs->opaque);
    destroy_state(bs->opaque);
}

static int GRAPH_UNLOCKED
hybrid_reopen_prepare(BDRVReopenState *state, BlockReopenQueue *queue,
                      Error **errp)
{
    BDRVHybridState *s = state->bs->opaque;
    g_autofree HybridTuning *tuning = g_new(HybridTuning, 1);
    int ret;

    if (!hybrid_parse_tuning(tuning, state->options, errp)) {
        return -EINVAL;
    }
    if (state->flags & BDRV_O_RDWR) {
        ret = hybrid_may_write(s, errp) ? 0 : -EACCES;
    } else {
        ret = hybrid_life_freeze(s, errp);
    }
    if (ret == 0) {
        state->opaque = g_steal_pointer(&tuning);
    }
    return ret;
}

static void GRAPH_UNLOCKED hybrid_reopen_commit(BDRVReopenState *state)
{
    hybrid_apply_tuning(state->bs->opaque, state->opaque);
    g_free(state->opaque);
}

static void GRAPH_UNLOCKED hybrid_reopen_commit_post(BDRVReopenState *state)
{
    BDRVHybridState *s = state->bs->opaque;

    hybrid_bitmaps_follow_read_only(state->bs);
    hybrid_life_settle(s);
    s->is_thawed &= !bdrv_is_read_only(state->bs);
    if (s->is_thawed) {
        hybrid_life_settle_later(s);
    }
}

/* The children may not be the old ones again yet, so writing starts later. */
static void GRAPH_UNLOCKED hybrid_reopen_abort(BDRVReopenState *state)
{
    g_free(state->opaque);
}

/* The one callback that can refuse the backing file as it is attached. */
static int GRAPH_RDLOCK
hybrid_check_perm(BlockDriverState *bs, uint64_t perm, uint64_t shared,
                  Error **errp)
{
    BDRVHybridState *s = bs->opaque;

    return !s->control || hybrid_base_verify(s, errp) ? 0 : -EINVAL;
}

static void GRAPH_RDLOCK
hybrid_refresh_limits(BlockDriverState *bs, Error **errp)
{
    bs->bl.request_alignment = BDRV_SECTOR_SIZE;
    bs->bl.pwrite_zeroes_alignment = HYBRID_BLOCK_SIZE;
    bs->bl.pdiscard_alignment = HYBRID_BLOCK_SIZE;

    /* Bounds how long one request holds the image's lock. */
    bs->bl.max_pwrite_zeroes = GiB;
    bs->bl.max_pdiscard = GiB;
}

/* A tier that the image itself names must not come back as the user's word. */
static void GRAPH_RDLOCK
hybrid_gather_child_options(BlockDriverState *bs, QDict *target,
                            bool backing_overridden)
{
    BDRVHybridState *s = bs->opaque;

    qdict_put(target, "file", qobject_ref(bs->file->bs->full_open_options));
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        if (tier->child && tier->from_user) {
            qdict_put(target, tier->child->name,
                      qobject_ref(tier->child->bs->full_open_options));
        }
    }
    if (backing_overridden && bs->backing) {
        qdict_put(target, "backing",
                  qobject_ref(bs->backing->bs->full_open_options));
    } else if (backing_overridden) {
        qdict_put_null(target, "backing");
    }
}

static int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_getlength(BlockDriverState *bs)
{
    return hybrid_disk_size(bs->opaque);
}

static int coroutine_fn GRAPH_RDLOCK
hybrid_co_get_info(BlockDriverState *bs, BlockDriverInfo *info)
{
    info->cluster_size = HYBRID_CHUNK_SIZE;
    info->subcluster_size = HYBRID_BLOCK_SIZE;
    return 0;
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

static int coroutine_fn GRAPH_RDLOCK
hybrid_co_change_backing_file(BlockDriverState *bs, const char *file,
                              const char *format)
{
    BDRVHybridState *s = bs->opaque;
    g_autofree HybridSuper *renamed = g_new0(HybridSuper, 1);
    HybridSuper *super = &s->home.super;
    int ret = hybrid_set_backing(renamed, file, format, NULL) ?
              hybrid_co_start_writing(s, NULL) : -EINVAL;

    /* What was copied up from the old base must not be lost with its name. */
    if (ret == 0) {
        ret = hybrid_co_flush(bs);
    }
    if (ret < 0) {
        return ret;
    }
    record_base_id(bs, renamed);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_set_backing(super, file, format, &error_abort);
        memcpy(super->base_id, renamed->base_id, HYBRID_DIGEST_SIZE);
    }
    return hybrid_store_co_write_super(&s->home);
}

static const char *const hybrid_strong_opts[] = { "salvage", NULL };

static BlockDriver bdrv_hybrid = {
    .format_name                    = "hybrid",
    .instance_size                  = sizeof(BDRVHybridState),
    .is_format                      = true,
    .supports_backing               = true,
    .create_opts                    = &hybrid_create_opts,
    .amend_opts                     = &hybrid_amend_opts,
    .mutable_opts                   = hybrid_mutable_opts,
    .strong_runtime_opts            = hybrid_strong_opts,

    .bdrv_probe                     = hybrid_probe,
    .bdrv_open                      = hybrid_open,
    .bdrv_close                     = hybrid_close,
    .bdrv_reopen_prepare            = hybrid_reopen_prepare,
    .bdrv_reopen_commit             = hybrid_reopen_commit,
    .bdrv_reopen_commit_post        = hybrid_reopen_commit_post,
    .bdrv_reopen_abort              = hybrid_reopen_abort,
    .bdrv_inactivate                = hybrid_inactivate,
    .bdrv_co_invalidate_cache       = hybrid_co_invalidate_cache,
    .bdrv_child_perm                = hybrid_child_perm,
    .bdrv_check_perm                = hybrid_check_perm,
    .bdrv_set_perm                  = hybrid_set_perm,
    .bdrv_abort_perm_update         = hybrid_abort_perm_update,
    .bdrv_drain_begin               = hybrid_drain_begin,
    .bdrv_drain_end                 = hybrid_drain_end,
    .bdrv_refresh_limits            = hybrid_refresh_limits,
    .bdrv_gather_child_options      = hybrid_gather_child_options,

    .bdrv_co_create                 = hybrid_co_create,
    .bdrv_co_create_opts            = hybrid_co_create_opts,
    .bdrv_amend_options             = hybrid_amend_options,
    .bdrv_has_zero_init             = bdrv_has_zero_init_1,
    .bdrv_co_change_backing_file    = hybrid_co_change_backing_file,
    .bdrv_co_truncate               = hybrid_co_truncate,
    .bdrv_make_empty                = hybrid_make_empty,
    .bdrv_measure                   = hybrid_measure,

    .bdrv_supports_persistent_dirty_bitmap  = hybrid_supports_bitmaps,
    .bdrv_co_can_store_new_dirty_bitmap     = hybrid_co_can_store_bitmap,
    .bdrv_co_remove_persistent_dirty_bitmap = hybrid_co_remove_bitmap,

    .bdrv_co_preadv_part            = hybrid_co_preadv_part,
    .bdrv_co_pwritev_part           = hybrid_co_pwritev_part,
    .bdrv_co_pwritev_compressed_part = hybrid_co_pwritev_compressed_part,
    .bdrv_co_pwrite_zeroes          = hybrid_co_pwrite_zeroes,
    .bdrv_co_pdiscard               = hybrid_co_pdiscard,
    .bdrv_co_flush                  = hybrid_co_flush,
    .bdrv_co_block_status           = hybrid_co_block_status,

    .bdrv_co_check                  = hybrid_co_check,
    .bdrv_co_getlength              = hybrid_co_getlength,
    .bdrv_co_get_info               = hybrid_co_get_info,
    .bdrv_get_specific_info         = hybrid_get_specific_info,
    .bdrv_get_specific_stats        = hybrid_get_specific_stats,
};

static void bdrv_hybrid_init(void)
{
    bdrv_register(&bdrv_hybrid);
}

block_init(bdrv_hybrid_init);
