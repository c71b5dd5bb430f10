/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Filling the shared copy from a sealed image's boot profile
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qemu/bswap.h"
#include "qemu/error-report.h"
#include "block/hybrid/base/private.h"

/* Batches are claimed like pieces, under ids that no piece has. */
#define BATCH_ID(batch) HYBRID_PIECE_ID(HYBRID_PIECE_KINDS, batch)

/* Chunks that are unpacked at a time */
#define GROUP 64

typedef struct Batch {
    HybridSealed *sealed;
    unsigned number;
    HybridUse use;
    HybridView *view;
    int claim;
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
        hybrid_co_load_node(s, &index, use) == 0) {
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

static bool renew_view(Batch *b, HybridFreshness freshness)
{
    g_clear_pointer(&b->view, hybrid_view_unref);
    b->view = hybrid_view_renew(b->sealed, b->use.kind, freshness);
    return b->view && b->view->own && b->view->own->is_writable;
}

/* Unasked, a chunk with any block is taken to have those that boots need. */
static bool has_chunk(Batch *b, uint64_t id)
{
    HybridShelfIndex *index = &b->view->own->index;
    uint16_t present = hybrid_guess_present(b->sealed, b->view, id,
                                            HYBRID_WHOLE_CHUNK);
    uint8_t digest[HYBRID_DIGEST_SIZE];
    HybridShelfPlaces places;

    if (b->use.kind == HYBRID_USE_AHEAD) {
        return present;
    }
    if (present && hybrid_guess_digest(b->sealed, b->view, id, digest)) {
        hybrid_shelf_find(index, digest, present, &places);
        hybrid_shelf_touch(index, &places, places.present, b->use);
    }
    return present == HYBRID_WHOLE_CHUNK;
}

/* One that is taken from another's ledger is saved in the own. */
static bool has_page(Batch *b, uint64_t id)
{
    HybridLedger *ledger = b->view->ledger;
    HybridPiece page = { .id = id };
    bool found;

    hybrid_describe_node(b->sealed, &page);
    if (!page.size || (b->use.kind == HYBRID_USE_AHEAD &&
                       hybrid_ledger_has_page(ledger, page.rank))) {
        return true;
    }
    found = hybrid_load_from_ledgers(b->sealed, b->view, &page);
    if (found && !page.from_shared) {
        hybrid_ledger_save_page(ledger, page.rank, page.data);
    }
    hybrid_piece_clear(&page);
    return found;
}

static bool knows_root(Batch *b)
{
    return qatomic_read(&b->sealed->root) && b->view->ledger;
}

static bool has_piece(Batch *b, uint64_t id)
{
    switch (hybrid_piece_kind(id)) {
    case HYBRID_PIECE_CHUNK:
        return has_chunk(b, id);
    case HYBRID_PIECE_PAGE:
        return knows_root(b) && has_page(b, id);
    default:
        return knows_root(b);
    }
}

/* Returns how many pieces are missing, -EAGAIN, or another error. */
static int claim_batch(void *opaque)
{
    Batch *b = opaque;
    const HybridProfile *profile = &b->sealed->profile;

    if (!renew_view(b, HYBRID_VIEW_RECENT)) {
        return -ENOSPC;
    }
    b->claim = hybrid_shared_claim(b->sealed, b->view, b->use,
                                   BATCH_ID(b->number), BATCH_ID(b->number));
    if (b->claim == -EAGAIN) {
        return -EAGAIN;
    }
    if (!renew_view(b, knows_root(b) ? HYBRID_VIEW_USABLE : HYBRID_VIEW_NEW)) {
        return -ENOSPC;
    }
    for (unsigned i = profile->batches[b->number];
         i < profile->batches[b->number + 1]; i++) {
        if (!has_piece(b, profile->entries[i].id)) {
            g_ptr_array_add(b->missing, &profile->entries[i]);
        }
    }
    return b->missing->len;
}

static bool take_node(Batch *b, HybridPiece *piece)
{
    bool is_root = hybrid_piece_kind(piece->id) == HYBRID_PIECE_ROOT;

    if (!is_root && !knows_root(b)) {
        return true;
    }
    hybrid_describe_node(b->sealed, piece);
    if (!piece->size || !hybrid_piece_check(b->sealed, piece)) {
        return true;
    }
    if (is_root) {
        hybrid_keep_root(b->sealed, piece->data);
        return renew_view(b, HYBRID_VIEW_NEW);
    }
    hybrid_ledger_save_page(b->view->ledger, piece->rank, piece->data);
    return true;
}

/* Its page may come with another batch; the digest that it has is its key. */
static bool unpack_chunk(Batch *b, HybridPiece *piece, HybridOffer *offer)
{
    *offer = (HybridOffer) { .asked = HYBRID_WHOLE_CHUNK, .use = b->use };
    offer->data = has_chunk(b, piece->id) ? NULL :
                  hybrid_unpack_chunk(b->sealed, piece->stored);
    if (!offer->data) {
        return false;
    }
    hybrid_chunk_digest(hybrid_fast_sha256, g_bytes_get_data(offer->data, NULL),
                        offer->digest);
    if (hybrid_guess_digest(b->sealed, b->view, piece->id, piece->digest) &&
        memcmp(piece->digest, offer->digest, HYBRID_DIGEST_SIZE) != 0) {
        g_clear_pointer(&offer->data, g_bytes_unref);
    }
    return offer->data;
}

static int put_group(Batch *b, HybridOffer *offers, unsigned *count)
{
    int ret = *count ? hybrid_shared_put(b->sealed, offers, *count) : 0;

    while (*count) {
        g_bytes_unref(offers[--*count].data);
    }
    return ret == 0 && renew_view(b, HYBRID_VIEW_USABLE) ? 0 : -ENOSPC;
}

static int publish_batch(void *opaque)
{
    Batch *b = opaque;
    const HybridProfileEntry *first = b->missing->pdata[0];
    HybridOffer offers[GROUP];
    unsigned count = 0;
    int ret = 0;

    for (unsigned i = 0; i < b->missing->len && ret == 0; i++) {
        const HybridProfileEntry *entry = b->missing->pdata[i];
        HybridPiece piece = {
            .id = entry->id,
            .stored = g_bytes_new_from_bytes(b->data,
                                             entry->offset - first->offset,
                                             entry->size),
        };

        if (hybrid_piece_kind(piece.id) == HYBRID_PIECE_CHUNK) {
            count += unpack_chunk(b, &piece, &offers[count]);
        } else if (!take_node(b, &piece)) {
            ret = -ENOSPC;
        }
        hybrid_piece_clear(&piece);
        if (count == GROUP || i + 1 == b->missing->len || ret < 0) {
            ret = put_group(b, offers, &count) ?: ret;
        }
    }
    return ret;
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
    g_autoptr(GPtrArray) missing = g_ptr_array_new();
    Batch b = { s, number, use, .claim = -1, .missing = missing };
    HybridPiece page = { .id = HYBRID_PIECE_ID(HYBRID_PIECE_PAGE, 0) };
    HybridPatience patience = { 0 };
    int ret;

    /* A large root is no part of a profile. */
    if (s->super.tree.bytes > HYBRID_CHUNK_SIZE) {
        hybrid_co_describe_piece(s, &page, (HybridUse) { HYBRID_USE_AHEAD });
    }
    do {
        ret = thread_pool_submit_co(claim_batch, &b);
    } while (ret == -EAGAIN && hybrid_co_be_patient(s, &patience));
    if (ret > 0) {
        ret = co_copy_missing(s, &b);
    }
    hybrid_close(b.claim);
    g_clear_pointer(&b.view, hybrid_view_unref);
    return ret;
}

/*
 * What a boot has not asked for yet must not push out what others did use.
 * If a batch cannot be had, pieces come one by one for a while.
 */
static bool coroutine_fn GRAPH_RDLOCK
co_warm_unasked(HybridSealed *s, unsigned batch, HybridUse boot)
{
    HybridUse ahead = { HYBRID_USE_AHEAD, boot.since };

    if (!hybrid_shared_may_take(s, ahead.kind)) {
        return false;
    }
    if (co_warm_batch(s, batch, ahead) < 0) {
        hybrid_shared_refuse(s, ahead.kind, -EDQUOT);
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
        co_warm_unasked(s, entry->batch, use);
    }
}

void coroutine_fn hybrid_co_warm_ahead(HybridSealed *s, HybridUse use,
                                       BlockDriverState *overlay)
{
    const HybridProfile *profile = co_get_profile(s, use);

    for (unsigned i = 0; profile && i < profile->nr_batches; i++) {
        if (qatomic_read(&overlay->quiesce_counter) ||
            !co_warm_unasked(s, i, use)) {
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

    warming->since = warming->since ? warming->since : hybrid_shelf_now();
    use = (HybridUse) { HYBRID_USE_BOOT, warming->since, hybrid_shelf_now() };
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
