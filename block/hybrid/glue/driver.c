/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The hybrid image format: what QEMU and the monitor may call
 */

#include "qemu/osdep.h"
#include "qemu/module.h"
#include "qemu/units.h"
#include "block/hybrid/check/check.h"
#include "block/hybrid/image/image.h"

static HybridStore *home_of(BlockDriverState *bs)
{
    return hybrid_stack_home(hybrid_node(bs)->stack);
}

static void coroutine_fn co_pack(BlockDriverState *bs, HybridPackedChunk *chunk)
{
    hybrid_co_pack(home_of(bs)->super.codec, chunk);
}

static void append_spans(GArray *spans, const HybridBlockSet *set)
{
    if (set->order) {
        g_array_append_vals(spans, set->order->data, set->order->len);
    }
}

static void coroutine_fn GRAPH_RDLOCK
co_boot_set(BlockDriverState *bs, GArray *spans)
{
    const HybridNode *node = hybrid_node(bs);
    const HybridBootSet *set;

    if (node->sealed) {
        hybrid_sealed_co_profile(node->sealed, spans);
    }
    QEMU_LOCK_GUARD(home_of(bs)->lock);
    set = &hybrid_stack_boot(node->stack)->last;
    append_spans(spans, &set->pinned);
    append_spans(spans, &set->rest);
}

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
    .lacks          = hybrid_control_lacks,
    .co_pack        = co_pack,
    .co_store_packed = hybrid_control_co_store_packed,
    .co_boot_set    = co_boot_set,
    .co_stored_piece = hybrid_control_co_stored_piece,
    .co_warm        = hybrid_control_co_warm,
};

static const HybridHostControl host_control = {
    .sweep          = hybrid_sweep_shared,
    .list_bases     = hybrid_list_shared_bases,
    .set_budget     = hybrid_pool_set_budget,
    .survey         = hybrid_pool_survey,
    .is_resume_file_for = hybrid_resume_is_for,
};

static int hybrid_probe(const uint8_t *buf, int buf_size, const char *filename)
{
    return buf_size >= HYBRID_MAGIC_SIZE &&
           !memcmp(buf, HYBRID_MAGIC, HYBRID_MAGIC_SIZE) ? 100 : 0;
}

static int GRAPH_UNLOCKED
hybrid_open(BlockDriverState *bs, QDict *options, int flags, Error **errp)
{
    return hybrid_image_open(bs, &control, options, flags, errp);
}

static void GRAPH_RDLOCK
hybrid_refresh_limits(BlockDriverState *bs, Error **errp)
{
    bs->bl.request_alignment = BDRV_SECTOR_SIZE;
    bs->bl.pwrite_zeroes_alignment = HYBRID_BLOCK_SIZE;
    bs->bl.pdiscard_alignment = HYBRID_BLOCK_SIZE;

    /* Bounds how long one request holds the stores' mutex. */
    bs->bl.max_pwrite_zeroes = GiB;
    bs->bl.max_pdiscard = GiB;
}

static int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_getlength(BlockDriverState *bs)
{
    return home_of(bs)->super.size;
}

static int coroutine_fn GRAPH_RDLOCK
hybrid_co_get_info(BlockDriverState *bs, BlockDriverInfo *info)
{
    info->cluster_size = HYBRID_CHUNK_SIZE;
    info->subcluster_size = HYBRID_BLOCK_SIZE;
    return 0;
}

static const char *const hybrid_strong_opts[] = { "salvage", NULL };

static const BlockDriver bdrv_hybrid = {
    .format_name                    = "hybrid",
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
    .bdrv_co_flush                  = hybrid_co_flush_node,
    .bdrv_co_block_status           = hybrid_co_block_status,

    .bdrv_co_check                  = hybrid_co_check,
    .bdrv_co_getlength              = hybrid_co_getlength,
    .bdrv_co_get_info               = hybrid_co_get_info,
    .bdrv_get_specific_info         = hybrid_get_specific_info,
    .bdrv_get_specific_stats        = hybrid_get_specific_stats,
};

static void bdrv_hybrid_init(void)
{
    static HybridDriver hybrid;

    hybrid = (HybridDriver) { bdrv_hybrid, &host_control };
    hybrid.driver.instance_size = hybrid_image_size;
    bdrv_register(&hybrid.driver);
}

block_init(bdrv_hybrid_init);
