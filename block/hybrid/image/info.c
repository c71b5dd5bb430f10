/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What an image tells about itself
 */

#include "qemu/osdep.h"
#include "hybrid/seal.h"
#include "qobject/qdict.h"
#include "block/hybrid/image/private.h"

static char *text_or_null(const char *text)
{
    return *text ? g_strdup(text) : NULL;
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
        .has_floating = link->floats,
        .floating = link->floats,
        .needed = link->flags & HYBRID_LINK_NEEDED,
    };
    return info;
}

/* Called with the stores' mutex. */
static void describe_log(HybridImage *s, ImageInfoSpecificHybrid *info)
{
    const HybridBoot *boot = hybrid_stack_boot(s->stack);

    info->bitmaps = hybrid_bitmaps_describe(s);
    info->has_bitmaps = info->bitmaps;
    if (boot->nr_history || boot->last.pinned.blocks) {
        info->boot = hybrid_boot_status(s->stack);
    }
}

/* A log that cannot be read is no reason to withhold the superblock. */
static int coroutine_fn GRAPH_RDLOCK
co_load_and_describe_log(HybridImage *s, void *opaque, Error **errp)
{
    ImageInfoSpecificHybrid *info = opaque;

    if (hybrid_follower_co_load_outline(s) == 0) {
        WITH_QEMU_LOCK_GUARD(s->lock) {
            if (!hybrid_pins_load(s->stack)) {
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
    HybridImage *s = bs->opaque;
    const HybridSuper *super = &s->home->super;
    ImageInfoSpecific *specific = g_new0(ImageInfoSpecific, 1);
    ImageInfoSpecificHybrid *info = g_new(ImageInfoSpecificHybrid, 1);

    qemu_mutex_lock(s->lock);
    *info = (ImageInfoSpecificHybrid) {
        .version = HYBRID_VERSION,
        .compression_type = super->codec == HYBRID_CODEC_ZLIB ?
                            HYBRID_COMPRESSION_TYPE_ZLIB :
                            HYBRID_COMPRESSION_TYPE_ZSTD,
        .write_mode = write_mode(super),
        .epochs = hybrid_has_epochs(s->home),
        .journal = super->incompatible & HYBRID_FEATURE_JOURNAL,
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
    if (hybrid_is_loaded(s) && hybrid_store_is_loaded(s->home)) {
        describe_log(s, info);
    }
    qemu_mutex_unlock(s->lock);
    if (bs->open_flags & BDRV_O_NO_IO && !qemu_in_coroutine()) {
        hybrid_run(s, co_load_and_describe_log, info, NULL);
    }
    specific->type = IMAGE_INFO_SPECIFIC_KIND_HYBRID;
    specific->u.hybrid.data = info;
    return specific;
}

/* A tier that the image itself names must not come back as the user's word. */
void hybrid_gather_child_options(BlockDriverState *bs, QDict *target,
                                 bool backing_overridden)
{
    HybridImage *s = bs->opaque;

    qdict_put(target, "file", qobject_ref(bs->file->bs->full_open_options));
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        if (child_of(tier) && file_of(tier)->from_user) {
            qdict_put(target, child_of(tier)->name,
                      qobject_ref(child_of(tier)->bs->full_open_options));
        }
    }
    if (backing_overridden && bs->backing) {
        qdict_put(target, "backing",
                  qobject_ref(bs->backing->bs->full_open_options));
    } else if (backing_overridden) {
        qdict_put_null(target, "backing");
    }
}
