/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What an image tells about itself
 */

#include "qemu/osdep.h"
#include "block/hybrid/driver.h"
#include "block/hybrid/image/bitmaps.h"
#include "block/hybrid/image/follow.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/last-run.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/sealed/sealed.h"
#include "block/hybrid/stack/readaround.h"
#include "block/hybrid/stack/stack.h"

#define COPY_TRAFFIC(to, from) do {                                         \
        (to)->reads = stat64_get(&(from)->reads);                           \
        (to)->read_bytes = stat64_get(&(from)->read_bytes);                 \
        (to)->writes = stat64_get(&(from)->writes);                         \
        (to)->written_bytes = stat64_get(&(from)->written_bytes);           \
        (to)->syncs = stat64_get(&(from)->syncs);                           \
    } while (0)

static HybridWriteMode write_mode(const HybridSuper *super)
{
    return super->flags & HYBRID_STORE_WRITETHROUGH ?
           HYBRID_WRITE_MODE_WRITETHROUGH : HYBRID_WRITE_MODE_WRITEBACK;
}

static char *text_or_null(const char *text)
{
    return *text ? g_strdup(text) : NULL;
}

static void describe_contents(HybridTier *tier, HybridTierStatus *status)
{
    const uint64_t *count = tier->store.slots.count;

    status->savepoints = tier->store.log.savepoints;
    if (tier->level == HYBRID_LEVEL_ARCHIVE) {
        status->used_bytes = tier->store.space.used_bytes;
        return;
    }
    status->dirty_bytes = hybrid_bytes(count[HYBRID_SLOT_DIRTY]);
    status->base_bytes = hybrid_bytes(count[HYBRID_SLOT_BASE]);
    status->version_bytes = hybrid_bytes(count[HYBRID_SLOT_OLD]);
    status->used_bytes = status->dirty_bytes + status->base_bytes +
                         hybrid_bytes(count[HYBRID_SLOT_CLEAN]);
    if (tier == tier->s->pin_tier) {
        status->pinned_bytes = hybrid_bytes(hybrid_pinned_blocks(tier->s));
    }
}

static HybridTierStatus *tier_status(HybridTier *tier)
{
    HybridTierStatus *status = g_new(HybridTierStatus, 1);

    *status = (HybridTierStatus) {
        .name = tier->level,
        .state = tier->state,
        .reason = g_strdup(tier->reason ?: tier->is_deleted ?
                           "Its file has been deleted" : NULL),
        .file = text_or_null(hybrid_tier_link(tier)->path),
        .size = hybrid_tier_link(tier)->capacity,
        .hit_bytes = tier->hit_bytes,
        .spared_bytes = hybrid_bytes(tier->spared_blocks),
        .promoted_bytes = hybrid_bytes(tier->promoted_blocks),
        .written_back_bytes = hybrid_bytes(tier->written_back_blocks),
        .evicted_bytes = hybrid_bytes(tier->evicted_blocks),
        .healed_blocks = tier->healed_blocks,
        .damaged_blocks = tier->damaged_blocks,
    };
    COPY_TRAFFIC(status, &tier->store.io);
    if (hybrid_tier_in_use(tier)) {
        describe_contents(tier, status);
    }
    return status;
}

HybridStatus *hybrid_control_query(BlockDriverState *bs)
{
    BDRVHybridState *s = bs->opaque;
    HybridStatus *status = g_new0(HybridStatus, 1);

    QEMU_LOCK_GUARD(&s->lock);
    status->pending_bytes = hybrid_mover_pending(s) +
                            hybrid_bytes(s->is_thawed);
    hybrid_shared_describe(s, status);
    status->mover_error = g_strdup(s->mover.error);
    status->write_mode = write_mode(&s->home.super);
    status->home_complete = hybrid_is_loaded(s) &&
                            !hybrid_tier_dirty(s->writer) &&
                            hybrid_archive_is_empty(s);
    status->guest = g_memdup2(&s->guest, sizeof(s->guest));
    status->boot = hybrid_boot_status(s);
    status->buffer = hybrid_buffer_status(s);
    status->manual_pinned_bytes = hybrid_bytes(s->pins.manual.blocks);

    status->home = g_new0(HybridHomeStatus, 1);
    COPY_TRAFFIC(status->home, &s->home.io);
    status->home->used_bytes = s->home.space.used_bytes;
    status->home->savepoints = s->home.log.savepoints;
    if (*s->home.super.backing_file || stat64_get(&s->base.io.reads)) {
        status->base = g_new0(HybridTraffic, 1);
        COPY_TRAFFIC(status->base, &s->base.io);
    }
    for (unsigned level = HYBRID_LEVELS; level--;) {
        if (s->home.super.tiers[level].present) {
            QAPI_LIST_PREPEND(status->tiers, tier_status(&s->tiers[level]));
        }
    }
    hybrid_upkeep_describe(s, status);
    return status;
}

HybridStatus *hybrid_control_look_and_query(BlockDriverState *bs)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    hybrid_note_deleted_tiers(bs->opaque);
    return hybrid_control_query(bs);
}

BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs)
{
    g_autofree HybridStatus *status = hybrid_control_query(bs);
    BlockStatsSpecific *stats = g_new0(BlockStatsSpecific, 1);

    stats->driver = BLOCKDEV_DRIVER_HYBRID;
    *qapi_BlockStatsSpecificHybrid_base(&stats->u.hybrid) = *status;
    return stats;
}

static char *digest_or_null(const uint8_t *digest)
{
    return hybrid_digest_is_set(digest) ? hybrid_digest_to_hex(digest) : NULL;
}

static HybridTierInfo *tier_info(const HybridLink *link)
{
    HybridTierInfo *info = g_new(HybridTierInfo, 1);

    *info = (HybridTierInfo) {
        .name = link->level,
        .file = text_or_null(link->path),
        .size = link->capacity,
        .needed = link->flags & HYBRID_LINK_NEEDED,
    };
    return info;
}

/* Called with the image's lock. */
static void describe_log(BDRVHybridState *s, ImageInfoSpecificHybrid *info)
{
    info->bitmaps = hybrid_bitmaps_describe(s);
    info->has_bitmaps = info->bitmaps;
    if (s->pins.boot.nr_history || s->pins.boot.pinned.blocks) {
        info->boot = hybrid_boot_status(s);
    }
}

/* A log that cannot be read is no reason to withhold the superblock. */
static int coroutine_fn GRAPH_RDLOCK
co_load_and_describe_log(BDRVHybridState *s, void *opaque, Error **errp)
{
    ImageInfoSpecificHybrid *info = opaque;

    if (hybrid_follower_co_load_outline(s) == 0) {
        WITH_QEMU_LOCK_GUARD(&s->lock) {
            if (!hybrid_pins_load(s)) {
                describe_log(s, info);
            }
        }
        info->status = hybrid_co_status_at_close(s);
    }
    hybrid_unload(s);
    return 0;
}

ImageInfoSpecific *hybrid_get_specific_info(BlockDriverState *bs, Error **errp)
{
    BDRVHybridState *s = bs->opaque;
    const HybridSuper *super = &s->home.super;
    ImageInfoSpecific *specific = g_new0(ImageInfoSpecific, 1);
    ImageInfoSpecificHybrid *info = g_new(ImageInfoSpecificHybrid, 1);

    qemu_mutex_lock(&s->lock);
    *info = (ImageInfoSpecificHybrid) {
        .version = HYBRID_VERSION,
        .compression_type = super->codec == HYBRID_CODEC_ZLIB ?
                            HYBRID_COMPRESSION_TYPE_ZLIB :
                            HYBRID_COMPRESSION_TYPE_ZSTD,
        .write_mode = write_mode(super),
        .sealed = super->incompatible & HYBRID_FEATURE_SEALED,
        .content_id = digest_or_null(super->content_id),
        .base_id = digest_or_null(super->base_id),
        .parent_id = digest_or_null(super->parent_id),
        .fast_dir = text_or_null(super->fast_dir),
    };
    for (unsigned level = HYBRID_LEVELS; level--;) {
        if (super->tiers[level].present) {
            info->has_tiers = true;
            QAPI_LIST_PREPEND(info->tiers, tier_info(&super->tiers[level]));
        }
    }
    if (hybrid_is_loaded(s) && s->home.loaded) {
        describe_log(s, info);
    }
    qemu_mutex_unlock(&s->lock);
    if (bs->open_flags & BDRV_O_NO_IO && !qemu_in_coroutine()) {
        hybrid_run(s, co_load_and_describe_log, info, NULL);
    }
    specific->type = IMAGE_INFO_SPECIFIC_KIND_HYBRID;
    specific->u.hybrid.data = info;
    return specific;
}
