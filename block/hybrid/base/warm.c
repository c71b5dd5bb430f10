/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Filling the shared copy from a sealed image's boot profile
 *
 * The pieces are copied unchecked, since whoever uses one checks it.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qemu/bswap.h"
#include "qemu/error-report.h"
#include "block/hybrid/base/private.h"

/* Batches are claimed like pieces, under ids that no piece has. */
#define BATCH_ID(batch) HYBRID_PIECE_ID(HYBRID_PIECE_KINDS, batch)

typedef struct Batch {
    HybridSealed *sealed;
    unsigned number;
    HybridUse use;
    HybridVisit visit;
    GPtrArray *missing;     /* HybridProfileEntry, in the file's order */
    GBytes *data;           /* from the first of those to the last */
} Batch;

/* NULL if the image has none that can be used. */
static coroutine_fn GRAPH_RDLOCK const HybridProfile *
co_get_profile(HybridSealed *s, HybridUse use)
{
    HybridPiece index = {
        .id = HYBRID_PIECE_ID(HYBRID_PIECE_INDEX,
                              (uint32_t)ldl_le_p(s->super.profile_digest)),
    };
    const char *problem;

    QEMU_LOCK_GUARD(&s->profile_lock);
    if (!s->has_profile && hybrid_co_describe_piece(s, &index, use) == 0 &&
        index.size &&
        index.size <= HYBRID_PROFILE_PIECES * HYBRID_PROFILE_ENTRY_SIZE &&
        hybrid_co_load_pieces(s, &index, 1, use) == 0) {
        problem = hybrid_profile_decode(&s->profile, index.data,
                                        index.offset);
        if (problem) {
            warn_report("'%s' is damaged: %s", hybrid_store_name(s->store),
                        problem);
            hybrid_profile_destroy(&s->profile);
        }
    }
    hybrid_piece_clear(&index);
    s->has_profile = true;
    return s->profile.nr_batches ? &s->profile : NULL;
}

static unsigned list_missing(Batch *b)
{
    const HybridProfile *profile = &b->sealed->profile;

    g_ptr_array_set_size(b->missing, 0);
    for (unsigned i = profile->batches[b->number];
         i < profile->batches[b->number + 1]; i++) {
        if (!hybrid_visit_has(&b->visit, profile->entries[i].id)) {
            g_ptr_array_add(b->missing, &profile->entries[i]);
        }
    }
    return b->missing->len;
}

/* Returns how many pieces are missing, -EAGAIN, or another error. */
static int claim_batch(void *opaque)
{
    Batch *b = opaque;
    int ret = hybrid_visit_claim(&b->visit, BATCH_ID(b->number),
                                 BATCH_ID(b->number));

    if (ret != -EAGAIN && !list_missing(b)) {
        return 0;
    }
    return ret < 0 ? ret : b->missing->len;
}

static int publish_batch(void *opaque)
{
    Batch *b = opaque;
    const HybridProfileEntry *first = b->missing->pdata[0];
    g_autofree HybridStoredPiece *pieces = g_new0(HybridStoredPiece,
                                                  b->missing->len);
    bool ok;

    for (unsigned i = 0; i < b->missing->len; i++) {
        const HybridProfileEntry *entry = b->missing->pdata[i];

        pieces[i].id = entry->id;
        pieces[i].bytes = g_bytes_new_from_bytes(
            b->data, entry->offset - first->offset, entry->size);
    }
    ok = hybrid_shared_put(b->sealed, &b->visit, pieces, b->missing->len,
                           b->use);
    for (unsigned i = 0; i < b->missing->len; i++) {
        g_bytes_unref(pieces[i].bytes);
    }
    return ok ? 0 : -ENOSPC;
}

static int coroutine_fn GRAPH_RDLOCK
co_copy_missing(HybridSealed *s, Batch *b)
{
    const HybridProfileEntry *first = b->missing->pdata[0];
    const HybridProfileEntry *last = b->missing->pdata[b->missing->len - 1];
    size_t size = last->offset + last->size - first->offset;
    uint8_t *data = g_malloc(size);
    int ret = hybrid_store_co_read_buf(s->store, first->offset, size, data,
                                       BLKDBG_READ_COMPRESSED);

    b->data = g_bytes_new_take(data, size);
    if (ret == 0) {
        ret = thread_pool_submit_co(publish_batch, b);
    }
    g_bytes_unref(b->data);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_warm_batch(HybridSealed *s, unsigned number, HybridUse use)
{
    HybridFolder *folder = hybrid_shared_folder(s);
    g_autoptr(GPtrArray) missing = g_ptr_array_new();
    Batch b = { s, number, use, hybrid_visit(folder), missing };
    HybridPatience patience = { 0 };
    int ret;

    if (!folder) {
        return -ENOENT;
    }
    do {
        ret = thread_pool_submit_co(claim_batch, &b);
    } while (ret == -EAGAIN && hybrid_co_be_patient(s, &patience));
    if (ret > 0) {
        ret = co_copy_missing(s, &b);
    }
    hybrid_visit_leave(&b.visit);
    hybrid_folder_unref(folder);
    return ret;
}

/*
 * What a boot has not asked for yet must not push out what others did use.
 * If a batch cannot be had, pieces come one by one for a while.
 */
static bool coroutine_fn GRAPH_RDLOCK
co_warm_unasked(HybridSealed *s, unsigned batch)
{
    HybridUse ahead = { HYBRID_USE_AHEAD };

    if (!hybrid_shared_may_take(s, ahead.kind)) {
        return false;
    }
    if (co_warm_batch(s, batch, ahead) < 0) {
        hybrid_shared_refuse(s, ahead.kind);
        return false;
    }
    return true;
}

void coroutine_fn hybrid_co_warm_around(HybridSealed *s, uint64_t id,
                                        HybridUse use)
{
    const HybridProfile *profile = co_get_profile(s, use);
    const HybridProfileEntry *entry =
        profile ? hybrid_profile_find(profile, id) : NULL;

    if (entry) {
        co_warm_unasked(s, entry->batch);
    }
}

void coroutine_fn hybrid_co_warm_ahead(HybridSealed *s, HybridUse use,
                                       BlockDriverState *overlay)
{
    const HybridProfile *profile = co_get_profile(s, use);

    for (unsigned i = 0; profile && i < profile->nr_batches; i++) {
        if (qatomic_read(&overlay->quiesce_counter) || !co_warm_unasked(s, i)) {
            break;
        }
    }
}

int coroutine_fn hybrid_control_co_warm(BlockDriverState *bs,
                                        HybridWarming *warming, Error **errp)
{
    HybridSealed *s = hybrid_node(bs)->sealed;
    const HybridProfile *profile;
    HybridUse use;
    int ret;

    warming->since = warming->since ? warming->since : hybrid_file_time();
    use = (HybridUse) { HYBRID_USE_BOOT, warming->since };
    profile = s ? co_get_profile(s, use) : NULL;
    if (!profile) {
        error_setg(errp, "'%s' carries no boot profile",
                   bs->file->bs->filename);
        return -ENODATA;
    }
    warming->batches = profile->nr_batches;
    warming->bytes = profile->bytes;
    ret = co_warm_batch(s, warming->done, use);
    if (ret == -ENOSPC) {
        error_setg(errp, "The shared copy cannot take the whole profile: its "
                   "size limit is too low, or its folder is full or read-only");
    } else if (ret == -EAGAIN) {
        error_setg(errp, "Another process has begun to warm the shared copy, "
                   "but does not get on");
    } else if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not copy the boot profile of '%s' "
                         "to its fast folder", hybrid_store_name(s->store));
    }
    warming->done += ret == 0;
    return ret;
}

void coroutine_fn hybrid_sealed_co_profile(HybridSealed *s, GArray *spans)
{
    const HybridProfile *profile =
        co_get_profile(s, (HybridUse) { HYBRID_USE_OTHER });

    for (unsigned i = 0; profile && i < profile->batches[profile->nr_batches];
         i++) {
        if (hybrid_piece_kind(profile->entries[i].id) == HYBRID_PIECE_CHUNK) {
            HybridSpan span = { profile->entries[i].id * HYBRID_CHUNK_BLOCKS,
                                HYBRID_CHUNK_BLOCKS };

            g_array_append_val(spans, span);
        }
    }
}

int coroutine_fn hybrid_control_co_stored_piece(BlockDriverState *bs,
                                                uint64_t id, GBytes **stored)
{
    HybridSealed *s = hybrid_node(bs)->sealed;
    HybridUse use = { HYBRID_USE_OTHER };
    HybridPiece piece = { .id = id };
    int ret = s ? hybrid_co_describe_piece(s, &piece, use) : -EINVAL;

    if (ret == 0 && piece.size) {
        ret = hybrid_co_load_pieces(s, &piece, 1, use);
    }
    *stored = ret == 0 ? g_steal_pointer(&piece.stored) : NULL;
    hybrid_piece_clear(&piece);
    return ret;
}
