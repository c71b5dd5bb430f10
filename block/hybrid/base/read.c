/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a sealed image, in rounds of up to an extent's worth of chunks
 *
 * A guest's buffer only ever gets what has been checked: a slot that is being
 * replaced may hold data of another base.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/host-utils.h"
#include "block/hybrid/base/private.h"

/* Longer reads from a shelf are left to a worker thread, with their checks. */
#define MAX_INLINE_BLOCKS 32

/* Waits for loads in flight, after which a chunk is read regardless */
#define MAX_WAITS 4

/* What a request wants of one chunk */
typedef struct Part {
    HybridIo io;
    uint16_t blocks;
    bool is_served;
    bool has_digest;        /* which may be a guess */
    bool is_described;
    bool is_buffered;
    HybridPiece chunk;
} Part;

typedef struct Round {
    HybridSealed *sealed;
    HybridView *view;       /* may be NULL */
    HybridUse use;
    HybridBaseRead *read;
    int claim;
    unsigned count;
    Part parts[HYBRID_EXTENT_CHUNKS];
} Round;

#define FOREACH_UNSERVED(p, r)                                              \
    for (Part *p = (r)->parts; p < (r)->parts + (r)->count; p++)            \
        if (!p->is_served)

static Part *first_unserved(Round *r)
{
    FOREACH_UNSERVED(p, r) {
        return p;
    }
    return NULL;
}

/* Those that are not at hand in any form; returns how many. */
static unsigned list_missing(Round *r, HybridPiece **chunks)
{
    unsigned count = 0;

    FOREACH_UNSERVED(p, r) {
        if (!p->chunk.data && !p->chunk.stored) {
            chunks[count++] = &p->chunk;
        }
    }
    return count;
}

/* A block that the request before has warmed is not warmed again. */
static uint16_t warmed_blocks(const Round *r, const Part *p)
{
    uint64_t first = hybrid_io_span(p->io).block;

    return first < r->read->heat_from ? p->blocks & (p->blocks - 1) : p->blocks;
}

/* @data is the first block that the part touches. */
static void serve(Round *r, Part *p, const uint8_t *data, bool is_hit)
{
    qemu_iovec_from_buf(p->io.qiov, p->io.qiov_offset,
                        data + p->io.offset % HYBRID_BLOCK_SIZE, p->io.bytes);
    p->is_served = true;
    r->read->slow_bytes += is_hit ? 0 : p->io.bytes;
    if (r->read->is_counted) {
        stat64_add(is_hit ? &r->sealed->hit_bytes : &r->sealed->missed_bytes,
                   p->io.bytes);
    }
}

static void serve_if_zero(Part *p)
{
    if (p->has_digest && !hybrid_digest_is_set(p->chunk.digest)) {
        qemu_iovec_memset(p->io.qiov, p->io.qiov_offset, 0, p->io.bytes);
        p->is_served = true;
    }
}

static void count_shelf_read(HybridSealed *s, const HybridShelfRead *read,
                             unsigned blocks)
{
    stat64_add(&s->io.reads, read->reads);
    stat64_add(&s->io.read_bytes, hybrid_bytes(blocks));
    if (read->rejected) {
        stat64_add(&s->rejected_blocks, read->rejected);
    }
}

static int read_shelf(void *opaque)
{
    hybrid_shelf_read(opaque);
    return 0;
}

static void coroutine_fn co_serve_from(Round *r, HybridShelf *shelf)
{
    QEMU_UNINITIALIZED HybridShelfPlaces places[HYBRID_EXTENT_CHUNKS];
    QEMU_UNINITIALIZED Part *parts[HYBRID_EXTENT_CHUNKS];
    HybridShelfRead read = { shelf, places };
    g_autofree uint8_t *data = NULL;
    unsigned blocks = 0;

    hybrid_mappings_enter();
    FOREACH_UNSERVED(p, r) {
        if (p->has_digest && !p->chunk.data &&
            hybrid_shelf_find(&shelf->index, p->chunk.digest, p->blocks,
                              &places[read.count]) == p->blocks) {
            parts[read.count++] = p;
            blocks += ctpop16(p->blocks);
        }
    }
    if (!blocks) {
        return;
    }
    read.data = data = g_malloc(hybrid_bytes(blocks));
    if (blocks > MAX_INLINE_BLOCKS || !hybrid_shelf_try_read(&read)) {
        thread_pool_submit_co(read_shelf, &read);
    }
    count_shelf_read(r->sealed, &read, blocks);
    for (unsigned i = 0; i < read.count; i++) {
        Part *p = parts[i];

        if (places[i].present == p->blocks) {
            serve(r, p, read.data, true);
        }
        if (p->is_served && shelf->is_writable) {
            hybrid_shelf_touch(&shelf->index, &places[i], warmed_blocks(r, p),
                               r->use);
        }
        read.data += hybrid_bytes(ctpop16(p->blocks));
    }
}

static void coroutine_fn co_serve_from_trusted(Round *r)
{
    for (unsigned i = 0; r->view && i < r->view->count && first_unserved(r);
         i++) {
        if (hybrid_view_trusts(r->view, r->view->shelves[i])) {
            co_serve_from(r, r->view->shelves[i]);
        }
    }
}

static bool find_whole(Round *r, HybridShelf *shelf, const Part *p,
                       HybridShelfPlaces *places)
{
    hybrid_mappings_enter();
    return !p->chunk.data && !p->chunk.stored &&
           !hybrid_view_trusts(r->view, shelf) &&
           hybrid_shelf_find(&shelf->index, p->chunk.digest, HYBRID_WHOLE_CHUNK,
                             places) == HYBRID_WHOLE_CHUNK;
}

/* What has its checksums and not its digest is forged. */
static void load_whole(Round *r, HybridShelf *shelf, HybridShelfPlaces *places,
                       HybridPiece *chunk)
{
    HybridShelfRead read = { shelf, places, 1, g_malloc(HYBRID_CHUNK_SIZE) };
    g_autoptr(GBytes) data = g_bytes_new_take(read.data, HYBRID_CHUNK_SIZE);

    hybrid_shelf_read(&read);
    if (places->present == HYBRID_WHOLE_CHUNK) {
        chunk->from_shared = hybrid_piece_accept(r->sealed, chunk, data);
        HYBRID_FOREACH_BLOCK(n, chunk->from_shared ? 0 : HYBRID_WHOLE_CHUNK) {
            read.rejected += !shelf->is_writable ||
                             hybrid_shelf_reject(&shelf->index, places, n);
        }
    }
    count_shelf_read(r->sealed, &read, HYBRID_CHUNK_BLOCKS);
}

/* Without @load, only tells whether there is any. */
static bool visit_untrusted(Round *r, bool load)
{
    HybridShelfPlaces places;

    for (unsigned i = 0; r->view && i < r->view->count; i++) {
        FOREACH_UNSERVED(p, r) {
            if (!find_whole(r, r->view->shelves[i], p, &places)) {
                continue;
            }
            if (!load) {
                return true;
            }
            load_whole(r, r->view->shelves[i], &places, &p->chunk);
        }
    }
    return false;
}

static int load_untrusted(void *opaque)
{
    return visit_untrusted(opaque, true);
}

/* Gathers all that can be had without the file. */
static int coroutine_fn GRAPH_RDLOCK co_gather(HybridSealed *s, Round *r)
{
    FOREACH_UNSERVED(p, r) {
        if (!p->chunk.data && !p->chunk.stored) {
            p->is_buffered = hybrid_chunks_take(s, &p->chunk);
        }
        if (!p->chunk.data && !p->is_described) {
            int ret = hybrid_co_describe_piece(s, &p->chunk, r->use);

            if (ret < 0) {
                return ret;
            }
            p->is_described = p->has_digest = true;
            serve_if_zero(p);
        }
    }
    g_clear_pointer(&r->view, hybrid_view_unref);
    r->view = hybrid_co_view(s, r->use.kind, HYBRID_VIEW_RECENT);
    co_serve_from_trusted(r);
    if (visit_untrusted(r, false)) {
        thread_pool_submit_co(load_untrusted, r);
    }
    return 0;
}

static int claim_missing(void *opaque)
{
    Round *r = opaque;
    HybridPiece *chunks[HYBRID_EXTENT_CHUNKS];
    unsigned count = list_missing(r, chunks);

    r->claim = hybrid_shared_claim(r->sealed, r->view, r->use, chunks[0]->id,
                                   chunks[count - 1]->id);
    return 0;
}

/* Leaves missing what nobody else is about to bring. */
static int coroutine_fn GRAPH_RDLOCK co_gather_all(HybridSealed *s, Round *r)
{
    bool may_claim = r->use.kind >= HYBRID_USE_BOOT && r->view;
    bool may_warm = may_claim && s->super.profile.bytes;
    HybridPiece *chunks[HYBRID_EXTENT_CHUNKS];
    HybridPatience patience = { 0 };
    unsigned waits = 0;
    int ret;

    while ((ret = co_gather(s, r)) == 0 && list_missing(r, chunks)) {
        if (waits < MAX_WAITS && hybrid_chunks_co_await(s, chunks[0]->id)) {
            waits++;
        } else if (may_warm) {
            hybrid_co_warm_around(s, chunks[0]->id, r->use);
            may_warm = false;
        } else if (may_claim && r->claim < 0) {
            /* Whoever had the claim before may just have finished. */
            thread_pool_submit_co(claim_missing, r);
            may_claim = r->claim == -EAGAIN &&
                        hybrid_co_be_patient(s, &patience);
        } else {
            break;
        }
    }
    return ret;
}

static int check_stored(void *opaque)
{
    Round *r = opaque;

    FOREACH_UNSERVED(p, r) {
        if (!p->chunk.data && p->chunk.stored) {
            hybrid_piece_check(r->sealed, &p->chunk);
        }
    }
    return 0;
}

/* What the buffer has of a chunk may be a bad read, which is not repeated. */
static int coroutine_fn GRAPH_RDLOCK co_check(HybridSealed *s, Round *r)
{
    FOREACH_UNSERVED(p, r) {
        if (!p->chunk.data) {
            thread_pool_submit_co(check_stored, r);
            break;
        }
    }
    FOREACH_UNSERVED(p, r) {
        int ret = 0;

        if (!p->chunk.data && p->is_buffered) {
            hybrid_piece_clear(&p->chunk);
            ret = hybrid_co_read_piece(s, &p->chunk);
        } else if (!p->chunk.data) {
            hybrid_report_damage(s, p->chunk.id);
            ret = -EIO;
        }
        if (ret < 0) {
            return ret;
        }
    }
    return 0;
}

/* Tells the own shelf of the read, and returns whether it wants any of it. */
static bool consider(Round *r, const Part *p, HybridOffer *offer)
{
    HybridSealed *s = r->sealed;
    HybridShelfIndex *index = &r->view->own->index;
    uint16_t warmed = warmed_blocks(r, p), asked = p->blocks;
    HybridShelfPlaces places;
    HybridShelfQuota quota;

    if (r->view->wants_whole && p->chunk.from_shared) {
        warmed = HYBRID_WHOLE_CHUNK;
    }
    hybrid_mappings_enter();
    hybrid_shelf_find(index, p->chunk.digest, warmed, &places);
    hybrid_shelf_touch(index, &places, places.present, r->use);
    if (p->chunk.from_shared) {
        return false;
    }
    if (r->use.kind == HYBRID_USE_GUEST) {
        quota = hybrid_shared_quota(s, r->view->folder,
                                    r->view->folder->limit == UINT64_MAX ? 0 :
                                    hybrid_shelf_base(index, &s->name, false));
        qatomic_set(&s->is_capped, hybrid_shelf_quota_is_met(index, quota, 0));
        QEMU_LOCK_GUARD(&s->lock);
        asked = hybrid_shelf_miss(index, &s->sample, quota, places.key,
                                  warmed & ~places.present, r->use);
    }
    if (!asked) {
        return false;
    }

    /* The next reads of a boot, or of those beside it, will want the rest. */
    *offer = (HybridOffer) {
        .data = g_bytes_ref(p->chunk.data),
        .asked = r->view->wants_whole ? HYBRID_WHOLE_CHUNK : asked,
        .along = r->use.kind == HYBRID_USE_BOOT ? HYBRID_WHOLE_CHUNK : 0,
        .use = r->use,
    };
    memcpy(offer->digest, p->chunk.digest, HYBRID_DIGEST_SIZE);
    return true;
}

static void coroutine_fn co_serve_checked(HybridSealed *s, Round *r)
{
    bool may_offer = r->view && r->view->own && r->view->own->is_writable &&
                     hybrid_shared_may_take(s, r->use.kind);
    HybridOffer offers[HYBRID_EXTENT_CHUNKS];
    unsigned count = 0;

    FOREACH_UNSERVED(p, r) {
        const uint8_t *data = g_bytes_get_data(p->chunk.data, NULL);

        serve(r, p, data + hybrid_bytes(ctz16(p->blocks)),
              p->chunk.from_shared);
        if (p->is_buffered && !p->chunk.from_shared) {
            r->read->buffered_bytes += p->io.bytes;
        }
        if (p->is_buffered ? !!p->chunk.stored :
                             p->io.bytes < HYBRID_CHUNK_SIZE) {
            hybrid_chunks_keep(s, &p->chunk, r->read->buffer_size);
        }
        count += may_offer && consider(r, p, &offers[count]);
    }
    hybrid_shared_co_offer(s, offers, count, r->claim);
    r->claim = -1;
}

/* Others in a boot storm could not use what this process reads around. */
static HybridSpan plan_window(HybridSealed *s, Round *r)
{
    const Part *last = &r->parts[r->count - 1];
    Part *first = first_unserved(r);
    HybridSpan window = { 0 };

    if (first && !first->chunk.from_shared) {
        HybridIo rest = first->io;

        rest.bytes = last->io.offset + last->io.bytes - rest.offset;
        window = hybrid_chunks_plan(s, rest, r->read->buffer_size);
    }
    if (r->use.kind == HYBRID_USE_BOOT &&
        hybrid_now_ms() < qatomic_read_i64(&s->crowded_until_ms)) {
        window.count = 0;
    }
    return window;
}

static int coroutine_fn GRAPH_RDLOCK co_serve_misses(HybridSealed *s, Round *r)
{
    HybridPiece *chunks[HYBRID_EXTENT_CHUNKS];
    int ret = co_gather_all(s, r);
    HybridSpan window = plan_window(s, r);
    unsigned count = list_missing(r, chunks);

    if (ret == 0 && count) {
        ret = hybrid_chunks_co_load(s, r->view, chunks, count, window, r->read);
    }
    if (ret == 0) {
        ret = co_check(s, r);
    }
    if (ret == 0) {
        /* An index that was replaced meanwhile has forgotten all heat. */
        g_clear_pointer(&r->view, hybrid_view_unref);
        r->view = hybrid_co_view(s, r->use.kind, HYBRID_VIEW_USABLE);
        co_serve_checked(s, r);
    }
    hybrid_close(r->claim);
    for (unsigned i = 0; i < r->count; i++) {
        hybrid_piece_clear(&r->parts[i].chunk);
    }
    return ret;
}

/* Cuts the next parts off @io. */
static void begin_round(Round *r, HybridIo *io)
{
    const HybridView *trusted =
        r->view && hybrid_view_trusts(r->view, r->view->own) ? r->view : NULL;

    r->claim = -1;
    for (r->count = 0; io->bytes && r->count < HYBRID_EXTENT_CHUNKS;
         r->count++) {
        uint64_t id = io->offset / HYBRID_CHUNK_SIZE;
        Part *p = &r->parts[r->count];
        HybridSpan span;

        *p = (Part) { hybrid_io_take(io, (id + 1) * HYBRID_CHUNK_SIZE),
                      .chunk.id = id };
        span = hybrid_io_span(p->io);
        p->blocks = MAKE_64BIT_MASK(span.block % HYBRID_CHUNK_BLOCKS,
                                    span.count);
        p->has_digest = hybrid_guess_digest(r->sealed, trusted, id,
                                            p->chunk.digest);
        serve_if_zero(p);
    }
}

int coroutine_fn hybrid_sealed_co_read_for(HybridSealed *s, HybridIo io,
                                           HybridUse use, HybridBaseRead *read)
{
    QEMU_UNINITIALIZED Round r;
    int ret = 0;

    r.sealed = s;
    r.use = use;
    r.read = read;
    r.view = hybrid_co_view(s, use.kind, HYBRID_VIEW_USABLE);
    stat64_add(&s->guest.reads, 1);
    stat64_add(&s->guest.read_bytes, io.bytes);
    if (r.view && use.kind != HYBRID_USE_OTHER) {
        hybrid_shared_note_read(s, io, use);
    }
    while (io.bytes && ret == 0) {
        begin_round(&r, &io);
        co_serve_from_trusted(&r);
        if (first_unserved(&r)) {
            ret = co_serve_misses(s, &r);
        }
    }
    g_clear_pointer(&r.view, hybrid_view_unref);
    return ret;
}

int coroutine_fn hybrid_sealed_co_read(HybridSealed *s, HybridIo io)
{
    HybridBaseRead read = { .is_counted = true };

    return hybrid_sealed_co_read_for(s, io, (HybridUse) { HYBRID_USE_OTHER },
                                     &read);
}
