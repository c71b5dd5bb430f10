/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a sealed image: from the root, through a page, to the chunks
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/base/private.h"

/* A longer read is a scan, and says nothing about what is hot. */
#define MAX_HOT_READ    (HYBRID_EXTENT_SIZE / 2)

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
    hybrid_host_stat(bs, &sealed->file);
    sealed->encrypted = hybrid_is_encrypted(bs->file->bs);
    qemu_co_mutex_init(&sealed->profile_lock);
    qemu_mutex_init(&sealed->lock);
    hybrid_shared_locate(sealed, NULL, NULL);
    return sealed;
}

static void clear_sealed(void *opaque)
{
    HybridSealed *sealed = opaque;

    g_clear_pointer(&sealed->folder, hybrid_folder_unref);
    hybrid_rangemap_clear(&sealed->seen_shared);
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

static HybridCache *cache_of(HybridSealed *sealed)
{
    return qatomic_load_acquire(&sealed->is_loaded) ?
           hybrid_store_chunk_cache(sealed->store) : NULL;
}

/*
 * Each boot goes to the shared copy once for a piece, so that the copy knows.
 * A chunk that it lacks, and whose @blocks were read before, gets @stored.
 */
static bool take_cached(HybridSealed *sealed, HybridPiece *piece,
                        uint16_t blocks, HybridUse use)
{
    HybridCache *cache = cache_of(sealed);
    HybridCached *c = cache ? hybrid_cache_enter(cache, piece->id) : NULL;
    bool stale, again;

    if (!c) {
        return false;
    }
    stale = use.kind == HYBRID_USE_BOOT && c->boot < use.since &&
            qatomic_read(&sealed->folder);
    again = use.kind == HYBRID_USE_GUEST && c->stored &&
            c->blocks_read & blocks;
    if (!stale) {
        piece->data = g_bytes_ref(c->data);
        piece->stored = again ? g_bytes_ref(c->stored) : NULL;
        piece->from_shared = !c->stored;
        c->blocks_read = again ? blocks : c->blocks_read | blocks;
    }
    hybrid_cache_leave(cache);
    if (again) {
        QEMU_LOCK_GUARD(&sealed->lock);
        if (hybrid_rangemap_get(&sealed->seen_shared, piece->id)) {
            g_clear_pointer(&piece->stored, g_bytes_unref);
        }
    }
    return !stale;
}

static void keep_cached(HybridSealed *sealed, const HybridPiece *piece,
                        uint16_t blocks, HybridUse use)
{
    if (cache_of(sealed)) {
        hybrid_cache_put(cache_of(sealed), (HybridCached) {
            .id = piece->id,
            .data = g_bytes_ref(piece->data),
            .stored = piece->from_shared ? NULL : g_bytes_ref(piece->stored),
            .boot = use.kind == HYBRID_USE_BOOT ? use.since : 0,
            .blocks_read = blocks,
        });
    }
}

/* The contents of the root or a page; NULL for a page that is left out. */
static int coroutine_fn GRAPH_RDLOCK
co_get_node(HybridSealed *s, uint64_t id, HybridUse use, GBytes **data)
{
    HybridPiece piece = { .id = id };
    int ret = 0;

    if (!take_cached(s, &piece, 0, use)) {
        ret = hybrid_co_describe_piece(s, &piece, use);
        if (ret == 0 && piece.size) {
            ret = hybrid_co_load_pieces(s, &piece, 1, use);
        }
        if (piece.data) {
            keep_cached(s, &piece, 0, use);
        }
    }
    *data = g_steal_pointer(&piece.data);
    hybrid_piece_clear(&piece);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_describe_page(HybridSealed *s, HybridPiece *piece, HybridUse use)
{
    g_autoptr(GBytes) root = NULL;
    const uint8_t *digest = NULL;
    uint64_t rank;
    int ret = co_get_node(s, HYBRID_PIECE_ID(HYBRID_PIECE_ROOT, 0), use, &root);

    if (ret == 0) {
        digest = hybrid_root_find(root, hybrid_piece_number(piece->id), &rank);
    }
    if (digest) {
        piece->offset = hybrid_tree_page_offset(s->super.tree, rank);
        piece->size = HYBRID_CHUNK_SIZE;
        memcpy(piece->digest, digest, HYBRID_DIGEST_SIZE);
    }
    return ret;
}

/* The tree says whether there is anything; the map only says where. */
static int coroutine_fn GRAPH_RDLOCK
co_describe_chunk(HybridSealed *s, HybridPiece *piece, HybridUse use)
{
    uint64_t number = hybrid_piece_number(piece->id);
    g_autoptr(GBytes) page = NULL;
    const uint8_t *digests;
    HybridRun run;
    int ret = co_get_node(s, HYBRID_PIECE_ID(HYBRID_PIECE_PAGE,
                                             number / HYBRID_PAGE_DIGESTS),
                          use, &page);

    if (!page) {
        return ret;
    }
    digests = g_bytes_get_data(page, NULL);
    memcpy(piece->digest,
           digests + number % HYBRID_PAGE_DIGESTS * HYBRID_DIGEST_SIZE,
           HYBRID_DIGEST_SIZE);
    if (!hybrid_digest_is_set(piece->digest)) {
        return 0;
    }

    if (!qatomic_load_acquire(&s->is_loaded)) {
        return -EIO;
    }
    run = hybrid_extents_lookup(
        &s->store->extents, number * HYBRID_CHUNK_BLOCKS, HYBRID_CHUNK_BLOCKS);
    piece->size = HYBRID_CHUNK_SIZE;
    if (run.kind == HYBRID_RUN_COMPRESSED) {
        piece->offset = run.chunk.offset;
        piece->size = run.chunk.bytes;
    } else if (run.kind == HYBRID_RUN_DATA &&
               run.count == HYBRID_CHUNK_BLOCKS) {
        piece->offset = hybrid_bytes(run.host_block);
    }
    return 0;
}

int coroutine_fn
hybrid_co_describe_piece(HybridSealed *s, HybridPiece *piece, HybridUse use)
{
    const HybridSuper *super = &s->super;
    bool is_root = hybrid_piece_kind(piece->id) == HYBRID_PIECE_ROOT;
    HybridArea area = is_root ? super->tree : super->profile;

    switch (hybrid_piece_kind(piece->id)) {
    case HYBRID_PIECE_CHUNK:
        return co_describe_chunk(s, piece, use);
    case HYBRID_PIECE_PAGE:
        return co_describe_page(s, piece, use);
    default:
        piece->offset = area.offset;
        piece->size = area.bytes;
        memcpy(piece->digest, is_root ? super->content_id :
               super->profile_digest, HYBRID_DIGEST_SIZE);
        return 0;
    }
}

static uint16_t blocks_of(HybridIo io)
{
    HybridSpan span = hybrid_io_span(io);

    return MAKE_64BIT_MASK(span.block % HYBRID_CHUNK_BLOCKS, span.count);
}

static void deliver(HybridSealed *sealed, const HybridPiece *piece, HybridIo io,
                    uint64_t *slow_bytes)
{
    const uint8_t *data;

    if (!piece->data) {
        qemu_iovec_memset(io.qiov, io.qiov_offset, 0, io.bytes);
        return;
    }
    data = g_bytes_get_data(piece->data, NULL);
    qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                        data + io.offset % HYBRID_CHUNK_SIZE, io.bytes);
    if (piece->from_shared) {
        stat64_add(&sealed->hit_bytes, io.bytes);
    } else {
        *slow_bytes += io.bytes;
    }
}

/* Serves and cuts off the start of @io, until an extent's worth is missing. */
static int coroutine_fn GRAPH_RDLOCK
co_read_some(HybridSealed *s, HybridIo *io, HybridUse use,
             uint64_t *slow_bytes)
{
    HybridPiece missing[HYBRID_EXTENT_CHUNKS];
    HybridIo parts[HYBRID_EXTENT_CHUNKS];
    unsigned count = 0;
    int ret = 0;

    while (io->bytes && count < HYBRID_EXTENT_CHUNKS && ret == 0) {
        HybridPiece piece = { .id = io->offset / HYBRID_CHUNK_SIZE };
        HybridIo part = hybrid_io_take(io, (piece.id + 1) * HYBRID_CHUNK_SIZE);

        if (!take_cached(s, &piece, blocks_of(part), use)) {
            ret = hybrid_co_describe_piece(s, &piece, use);
        } else if (piece.stored) {
            hybrid_shared_co_offer(s, NULL, &piece, 1, use);
        }
        if (piece.size) {
            parts[count] = part;
            missing[count++] = piece;
        } else {
            deliver(s, &piece, part, slow_bytes);
            hybrid_piece_clear(&piece);
        }
    }
    if (ret == 0 && count) {
        ret = hybrid_co_load_pieces(s, missing, count, use);
    }
    for (unsigned i = 0; i < count; i++) {
        if (ret == 0) {
            deliver(s, &missing[i], parts[i], slow_bytes);
        }
        if (ret == 0 && parts[i].bytes < HYBRID_CHUNK_SIZE) {
            keep_cached(s, &missing[i], blocks_of(parts[i]), use);
        }
        hybrid_piece_clear(&missing[i]);
    }
    return ret;
}

int coroutine_fn hybrid_sealed_co_read_for(HybridSealed *s, HybridIo io,
                                           HybridUse use, uint64_t *slow_bytes)
{
    int ret = 0;

    if (use.kind == HYBRID_USE_GUEST && io.bytes > MAX_HOT_READ) {
        use.kind = HYBRID_USE_OTHER;
    }
    stat64_add(&s->guest.reads, 1);
    stat64_add(&s->guest.read_bytes, io.bytes);
    while (io.bytes && ret == 0) {
        ret = co_read_some(s, &io, use, slow_bytes);
    }
    return ret;
}

int coroutine_fn hybrid_sealed_co_read(HybridSealed *s, HybridIo io)
{
    uint64_t slow_bytes = 0;

    return hybrid_sealed_co_read_for(s, io, (HybridUse) { HYBRID_USE_OTHER },
                                     &slow_bytes);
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
