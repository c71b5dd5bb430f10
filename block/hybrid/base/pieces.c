/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finding the pieces of a sealed image: from the root, through a page
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/error-report.h"
#include "block/hybrid/base/private.h"

typedef struct Fetch {
    HybridSealed *sealed;
    HybridPiece *piece;
    HybridUse use;
    bool wants_claim;
    int claim;
} Fetch;

/* A chunk that is cut short by the disk's end, or lies in several pages */
static int coroutine_fn GRAPH_RDLOCK
co_read_scattered(HybridSealed *s, HybridPiece *piece, uint8_t *data)
{
    uint64_t block = hybrid_piece_number(piece->id) * HYBRID_CHUNK_BLOCKS;
    uint64_t end = MIN(hybrid_blocks(s->super.size),
                       block + HYBRID_CHUNK_BLOCKS);
    int ret = 0;

    memset(data, 0, piece->size);
    while (hybrid_piece_kind(piece->id) == HYBRID_PIECE_CHUNK && block < end &&
           ret == 0) {
        HybridRun run = hybrid_extents_lookup(&s->store->extents, block,
                                              end - block);

        /* Anything else is left as zeroes, for the digest to judge. */
        if (run.kind == HYBRID_RUN_DATA) {
            ret = hybrid_store_co_read_buf(s->store,
                                           hybrid_bytes(run.host_block),
                                           hybrid_bytes(run.count), data,
                                           BLKDBG_READ_AIO);
        }
        block += run.count;
        data += hybrid_bytes(run.count);
    }
    return ret;
}

int coroutine_fn hybrid_co_read_stored(HybridSealed *s, HybridPiece *piece)
{
    g_autofree uint8_t *data = NULL;
    int ret;

    piece->size = piece->offset ? piece->size : HYBRID_CHUNK_SIZE;
    data = g_try_malloc(piece->size);
    ret = !data ? -ENOMEM :
          !piece->offset ? co_read_scattered(s, piece, data) :
          hybrid_store_co_read_buf(s->store, piece->offset, piece->size, data,
                                   BLKDBG_READ_COMPRESSED);
    if (ret == 0) {
        piece->stored = g_bytes_new_take(g_steal_pointer(&data), piece->size);
    }
    return ret;
}

void hybrid_report_damage(HybridSealed *s, uint64_t id)
{
    const char *name = hybrid_store_name(s->store);

    if (hybrid_piece_kind(id) == HYBRID_PIECE_INDEX) {
        warn_report("The boot profile of '%s' is damaged, and is not used",
                    name);
    } else if (qatomic_xchg(&s->reported_damage, true)) {
        return;
    } else if (hybrid_piece_kind(id) == HYBRID_PIECE_CHUNK) {
        error_report("'%s' is damaged: the data at offset %" PRIu64 " of the "
                     "disk is not what was sealed", name,
                     id * HYBRID_CHUNK_SIZE);
    } else {
        error_report("'%s' is damaged: its hash tree does not match its "
                     "content id", name);
    }
}

static int check(void *opaque)
{
    Fetch *f = opaque;

    return hybrid_piece_check(f->sealed, f->piece) ? 0 : -EIO;
}

int coroutine_fn hybrid_co_read_piece(HybridSealed *s, HybridPiece *piece)
{
    Fetch f = { s, piece };
    int ret = hybrid_co_read_stored(s, piece);

    if (ret == 0 && thread_pool_submit_co(check, &f) < 0) {
        hybrid_report_damage(s, piece->id);
        ret = -EIO;
    }
    return ret;
}

/* Returns 0, -ENOENT, or -EAGAIN if somebody is fetching it. */
static int look_in_ledgers(void *opaque)
{
    Fetch *f = opaque;
    HybridSealed *s = f->sealed;
    g_autoptr(HybridView) view = hybrid_view_renew(s, f->use.kind,
                                                   HYBRID_VIEW_RECENT);

    /* The claim comes first, or its holder might finish in between. */
    if (f->wants_claim) {
        f->claim = hybrid_shared_claim(s, view, f->use, f->piece->id,
                                       f->piece->id);
    }
    return view && hybrid_load_from_ledgers(s, view, f->piece) ? 0 :
           f->claim == -EAGAIN ? -EAGAIN : -ENOENT;
}

static int save(void *opaque)
{
    Fetch *f = opaque;
    HybridSealed *s = f->sealed;
    unsigned kind = hybrid_piece_kind(f->piece->id);
    g_autoptr(HybridView) view =
        hybrid_view_renew(s, f->use.kind, kind == HYBRID_PIECE_ROOT ?
                                          HYBRID_VIEW_NEW : HYBRID_VIEW_USABLE);

    if (kind == HYBRID_PIECE_PAGE && view && view->ledger) {
        hybrid_ledger_save_page(view->ledger, f->piece->rank, f->piece->data);
    } else if (kind == HYBRID_PIECE_INDEX && view && view->own) {
        hybrid_ledger_save_profile(view->own->dir, &s->name, f->piece->data);
    }
    return 0;
}

static void coroutine_fn GRAPH_RDLOCK co_try_shared(HybridSealed *s, Fetch *f)
{
    HybridPatience patience = { 0 };

    if (f->use.kind == HYBRID_USE_BOOT && s->super.profile.bytes &&
        hybrid_piece_kind(f->piece->id) != HYBRID_PIECE_INDEX) {
        if (thread_pool_submit_co(look_in_ledgers, f) == 0) {
            return;
        }
        hybrid_co_warm_around(s, f->piece->id, f->use);
    }
    f->wants_claim = true;
    while (thread_pool_submit_co(look_in_ledgers, f) == -EAGAIN &&
           hybrid_co_be_patient(s, &patience)) {
        /* Its holder will put it there. */
    }
}

int coroutine_fn hybrid_co_load_node(HybridSealed *s, HybridPiece *piece,
                                     HybridUse use)
{
    bool is_root = hybrid_piece_kind(piece->id) == HYBRID_PIECE_ROOT;
    Fetch f = { s, piece, use, .claim = -1 };
    int ret;

    if (qatomic_read(&s->folder)) {
        co_try_shared(s, &f);
    }
    ret = piece->data ? 0 : hybrid_co_read_piece(s, piece);
    if (ret == 0 && is_root) {
        hybrid_keep_root(s, piece->data);
    }
    if (ret == 0 && (is_root || !piece->from_shared) &&
        hybrid_shared_may_take(s, use.kind)) {
        thread_pool_submit_co(save, &f);
    }
    hybrid_close(f.claim);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_describe_page(HybridSealed *s, HybridPiece *page, HybridUse use)
{
    HybridPiece root = { .id = HYBRID_PIECE_ID(HYBRID_PIECE_ROOT, 0) };
    int ret = 0;

    if (!qatomic_read(&s->root)) {
        hybrid_describe_node(s, &root);
        ret = hybrid_co_load_node(s, &root, use);
        hybrid_piece_clear(&root);
    }
    if (ret == 0) {
        hybrid_describe_node(s, page);
    }
    return ret;
}

static HybridCache *cache_of(HybridSealed *s)
{
    return qatomic_load_acquire(&s->is_loaded) ?
           hybrid_store_chunk_cache(s->store) : NULL;
}

/* The ledger may have been deleted since the page was cached. */
static bool coroutine_fn
co_take_cached(HybridSealed *s, HybridPiece *page, HybridUse use)
{
    HybridCache *cache = cache_of(s);
    HybridCached *cached = cache ? hybrid_cache_enter(cache, page->id) : NULL;
    g_autoptr(HybridView) view = NULL;
    Fetch f = { s, page, use };

    if (!cached) {
        return false;
    }
    page->data = g_bytes_ref(cached->data);
    hybrid_cache_leave(cache);
    view = hybrid_view_get(s);
    if (view && view->ledger &&
        !hybrid_ledger_has_page(view->ledger, page->rank) &&
        hybrid_shared_may_take(s, use.kind)) {
        thread_pool_submit_co(save, &f);
    }
    return true;
}

bool hybrid_place_chunk(HybridSealed *s, HybridPiece *piece)
{
    HybridRun run;

    if (!qatomic_load_acquire(&s->is_loaded)) {
        return false;
    }
    run = hybrid_extents_lookup(&s->store->extents,
                                piece->id * HYBRID_CHUNK_BLOCKS,
                                HYBRID_CHUNK_BLOCKS);
    piece->offset = 0;
    piece->size = HYBRID_CHUNK_SIZE;
    if (run.kind == HYBRID_RUN_COMPRESSED) {
        piece->offset = run.chunk.offset;
        piece->size = run.chunk.bytes;
    } else if (run.kind == HYBRID_RUN_DATA &&
               run.count == HYBRID_CHUNK_BLOCKS) {
        piece->offset = hybrid_bytes(run.host_block);
    }
    return true;
}

/* The tree says whether there is anything; the map only says where. */
static int coroutine_fn GRAPH_RDLOCK
co_describe_chunk(HybridSealed *s, HybridPiece *piece, HybridUse use)
{
    HybridPiece page = {
        .id = HYBRID_PIECE_ID(HYBRID_PIECE_PAGE,
                              piece->id / HYBRID_PAGE_DIGESTS),
    };
    int ret = co_describe_page(s, &page, use);

    if (ret == 0 && page.size && !co_take_cached(s, &page, use)) {
        ret = hybrid_co_load_node(s, &page, use);
        if (ret == 0 && cache_of(s)) {
            HybridCached cached = { page.id, g_bytes_ref(page.data) };

            hybrid_cache_put(cache_of(s), cached);
        }
    }
    memset(piece->digest, 0, HYBRID_DIGEST_SIZE);
    piece->size = 0;
    if (page.data) {
        const uint8_t *digests = g_bytes_get_data(page.data, NULL);

        memcpy(piece->digest,
               digests + piece->id % HYBRID_PAGE_DIGESTS * HYBRID_DIGEST_SIZE,
               HYBRID_DIGEST_SIZE);
    }
    hybrid_piece_clear(&page);
    return hybrid_digest_is_set(piece->digest) &&
           !hybrid_place_chunk(s, piece) ? -EIO : ret;
}

int coroutine_fn
hybrid_co_describe_piece(HybridSealed *s, HybridPiece *piece, HybridUse use)
{
    switch (hybrid_piece_kind(piece->id)) {
    case HYBRID_PIECE_CHUNK:
        return co_describe_chunk(s, piece, use);
    case HYBRID_PIECE_PAGE:
        return co_describe_page(s, piece, use);
    default:
        hybrid_describe_node(s, piece);
        return 0;
    }
}
