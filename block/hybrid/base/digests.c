/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests of a sealed image's pieces: knowing them, and checking them
 */

#include "qemu/osdep.h"
#include "qemu/bswap.h"
#include "block/hybrid/base/private.h"

void hybrid_piece_clear(HybridPiece *piece)
{
    g_clear_pointer(&piece->stored, g_bytes_unref);
    g_clear_pointer(&piece->data, g_bytes_unref);
}

GBytes *hybrid_unpack_chunk(const HybridSealed *s, GBytes *stored)
{
    size_t size;
    const void *packed = g_bytes_get_data(stored, &size);
    g_autofree uint8_t *data = NULL;

    if (size == HYBRID_CHUNK_SIZE) {
        return g_bytes_ref(stored);
    }
    data = g_malloc(HYBRID_CHUNK_SIZE);
    return hybrid_decompress(s->super.codec, packed, size, data) < 0 ? NULL :
           g_bytes_new_take(g_steal_pointer(&data), HYBRID_CHUNK_SIZE);
}

bool hybrid_piece_accept(const HybridSealed *s, HybridPiece *piece,
                         GBytes *data)
{
    unsigned kind = hybrid_piece_kind(piece->id);
    uint8_t digest[HYBRID_DIGEST_SIZE];

    if (kind == HYBRID_PIECE_CHUNK || kind == HYBRID_PIECE_PAGE) {
        if (g_bytes_get_size(data) != HYBRID_CHUNK_SIZE) {
            return false;
        }
        hybrid_chunk_digest(hybrid_fast_sha256, g_bytes_get_data(data, NULL),
                            digest);
    } else {
        hybrid_fast_sha256(g_bytes_get_data(data, NULL), g_bytes_get_size(data),
                           digest);
    }
    if (memcmp(digest, piece->digest, sizeof(digest)) != 0 ||
        (kind == HYBRID_PIECE_ROOT && hybrid_root_check(data, s->super.size))) {
        return false;
    }
    piece->data = g_bytes_ref(data);
    return true;
}

bool hybrid_piece_check(const HybridSealed *s, HybridPiece *piece)
{
    bool is_chunk = hybrid_piece_kind(piece->id) == HYBRID_PIECE_CHUNK;
    g_autoptr(GBytes) data = is_chunk ? hybrid_unpack_chunk(s, piece->stored) :
                                        g_bytes_ref(piece->stored);

    return data && hybrid_piece_accept(s, piece, data);
}

void hybrid_describe_node(const HybridSealed *s, HybridPiece *piece)
{
    const HybridSuper *super = &s->super;
    bool is_root = hybrid_piece_kind(piece->id) == HYBRID_PIECE_ROOT;
    HybridArea area = is_root ? super->tree : super->profile;
    const uint8_t *digest = is_root ? super->content_id : super->profile_digest;

    if (hybrid_piece_kind(piece->id) == HYBRID_PIECE_PAGE) {
        digest = hybrid_root_find(qatomic_load_acquire(&s->root),
                                  hybrid_piece_number(piece->id), &piece->rank);
        area = (HybridArea) { hybrid_tree_page_offset(super->tree, piece->rank),
                              HYBRID_CHUNK_SIZE };
    }
    if (digest) {
        piece->offset = area.offset;
        piece->size = area.bytes;
        memcpy(piece->digest, digest, HYBRID_DIGEST_SIZE);
    }
}

void hybrid_keep_root(HybridSealed *s, GBytes *root)
{
    if (qatomic_cmpxchg(&s->root, NULL, g_bytes_ref(root))) {
        g_bytes_unref(root);
    }
}

bool hybrid_load_from_ledgers(HybridSealed *s, const HybridView *view,
                              HybridPiece *piece)
{
    for (unsigned i = 0; i < view->count; i++) {
        g_autoptr(GBytes) data =
            hybrid_ledger_load(view->shelves[i]->dir, &s->name,
                               s->super.tree.bytes, piece->id, piece->rank,
                               piece->size);

        if (data && hybrid_piece_accept(s, piece, data)) {
            piece->from_shared = view->shelves[i] == view->own;
            return true;
        }
        if (data && hybrid_piece_kind(piece->id) == HYBRID_PIECE_PAGE) {
            stat64_add(&s->rejected_blocks, HYBRID_CHUNK_BLOCKS);
        }
    }
    return false;
}

bool hybrid_guess_digest(const HybridSealed *s, const HybridView *view,
                         uint64_t chunk, uint8_t *digest)
{
    GBytes *root = qatomic_load_acquire(&s->root);
    uint64_t rank;

    if (root && !hybrid_root_find(root, chunk / HYBRID_PAGE_DIGESTS, &rank)) {
        memset(digest, 0, HYBRID_DIGEST_SIZE);
        return true;
    }
    return root && view && view->ledger &&
           hybrid_ledger_digest(view->ledger, rank, chunk % HYBRID_PAGE_DIGESTS,
                                digest);
}

uint16_t hybrid_guess_present(const HybridSealed *s, const HybridView *view,
                              uint64_t chunk, uint16_t blocks)
{
    uint8_t digest[HYBRID_DIGEST_SIZE];
    HybridShelfPlaces places;
    uint16_t present = 0;

    if (!view || !hybrid_guess_digest(s, view, chunk, digest)) {
        return 0;
    }
    if (!hybrid_digest_is_set(digest)) {
        return blocks;
    }
    hybrid_mappings_enter();
    for (unsigned i = 0; i < view->count && present != blocks; i++) {
        const HybridShelf *shelf = view->shelves[i];

        if (shelf == view->own || hybrid_view_trusts(view, shelf)) {
            present |= hybrid_shelf_find(&shelf->index, digest,
                                         blocks & ~present, &places);
        } else if (hybrid_shelf_find(&shelf->index, digest, HYBRID_WHOLE_CHUNK,
                                     &places) == HYBRID_WHOLE_CHUNK) {
            present = blocks;
        }
    }
    return present;
}
