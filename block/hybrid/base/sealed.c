/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The life of an open sealed image
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/base/private.h"

HybridSealed *hybrid_sealed_new(BlockDriverState *bs, HybridStore *store,
                                const HybridSharedOptions *options,
                                Error **errp)
{
    const HybridSuper *super = &store->super;
    HybridSealed *sealed;

    if (!super->tree.bytes ||
        super->tree.bytes > hybrid_root_max_bytes(super->size) ||
        *super->backing_file) {
        error_setg(errp, "'%s' is damaged: it is sealed, but %s",
                   hybrid_store_name(store), *super->backing_file ?
                   "names a backing file" : "has no proper hash tree");
        return NULL;
    }
    sealed = g_atomic_rc_box_new0(HybridSealed);
    sealed->bs = bs;
    sealed->store = store;
    sealed->super = *super;
    sealed->options = *options;
    sealed->options.fast_dir = g_strdup(options->fast_dir);
    sealed->path = hybrid_host_path(bs);
    sealed->name = hybrid_base_name(super);
    sealed->encrypted = hybrid_is_encrypted(bs->file->bs);
    qemu_co_mutex_init(&sealed->profile_lock);
    qemu_mutex_init(&sealed->lock);
    qemu_mutex_init(&sealed->view_lock);
    hybrid_chunks_init(&sealed->buffer);
    sealed->offers = g_array_new(false, false, sizeof(HybridOffer));
    sealed->claims = g_array_new(false, false, sizeof(int));
    hybrid_shared_locate(sealed, NULL, NULL, false);
    return sealed;
}

static void clear_sealed(void *opaque)
{
    HybridSealed *sealed = opaque;
    HybridView *view = sealed->view;

    if (view && view->for_writer) {
        hybrid_room_leave(sealed, view->folder, view->own);
    }
    g_clear_pointer(&sealed->view, hybrid_view_unref);
    g_clear_pointer(&sealed->folder, hybrid_folder_unref);
    g_array_unref(sealed->offers);
    g_array_unref(sealed->claims);
    hybrid_chunks_destroy(&sealed->buffer);
    g_bytes_unref(sealed->root);
    qemu_mutex_destroy(&sealed->view_lock);
    hybrid_profile_destroy(&sealed->profile);
    qemu_mutex_destroy(&sealed->lock);
    g_free(sealed->options.fast_dir);
    g_free(sealed->path);
}

void hybrid_sealed_unref(HybridSealed *sealed)
{
    g_atomic_rc_box_release_full(sealed, clear_sealed);
}

void hybrid_sealed_set_loaded(HybridSealed *sealed, bool loaded)
{
    qatomic_store_release(&sealed->is_loaded, loaded);
}

const uint8_t *hybrid_content_id(BlockDriverState *bs)
{
    const HybridNode *node = hybrid_node(bs);

    return node && node->sealed ? node->sealed->super.content_id : NULL;
}

void hybrid_sealed_describe(HybridSealed *sealed, HybridStatus *status)
{
    HYBRID_COPY_TRAFFIC(status->guest, &sealed->guest);
    hybrid_shared_describe(sealed, status);
}

int coroutine_fn hybrid_sealed_co_probe(HybridSealed *s, uint64_t offset)
{
    HybridUse use = { HYBRID_USE_OTHER };
    HybridPiece chunk = { .id = offset / HYBRID_CHUNK_SIZE };
    HybridPiece page = {
        .id = HYBRID_PIECE_ID(HYBRID_PIECE_PAGE,
                              chunk.id / HYBRID_PAGE_DIGESTS),
    };

    if (hybrid_co_describe_piece(s, &page, use) < 0) {
        return -EILSEQ;
    }
    return page.size && hybrid_co_describe_piece(s, &chunk, use) < 0 ? -EIO :
           page.size > 0;
}

int coroutine_fn hybrid_control_co_stored_piece(BlockDriverState *bs,
                                                uint64_t id, GBytes **stored)
{
    HybridSealed *s = hybrid_node(bs)->sealed;
    HybridUse use = { HYBRID_USE_OTHER };
    HybridPiece piece = { .id = id };
    int ret = s ? hybrid_co_describe_piece(s, &piece, use) : -EINVAL;

    if (ret == 0 && piece.size) {
        ret = hybrid_co_read_piece(s, &piece);
    }
    *stored = ret == 0 ? g_steal_pointer(&piece.stored) : NULL;
    hybrid_piece_clear(&piece);
    return ret;
}
