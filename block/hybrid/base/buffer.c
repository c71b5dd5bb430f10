/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading chunks from a sealed image's file, and around them into RAM
 *
 * How far around is decided as for any other miss.  Neighbours stay as they are
 * stored, and are unpacked and checked only if somebody asks for them.
 */

#include "qemu/osdep.h"
#include "qemu/units.h"
#include "block/hybrid/base/private.h"

/* Without reading around, it still keeps the chunks that were read in part. */
#define MIN_BUFFER_SIZE (4 * MiB)

/* A hard disk reads over such a gap in less than half the time of a seek. */
#define MAX_GAP         (512 * KiB)
#define MAX_READ        (4 * MiB)

/* A request may straddle two windows. */
#define MAX_NEIGHBOURS  (2 * HYBRID_AROUND_BLOCKS / HYBRID_CHUNK_BLOCKS)

typedef struct Kept {
    HybridPiece chunk;      /* with its data, or else as it is stored */
    GList link;
} Kept;

typedef struct Stretch {
    HybridPiece *chunk;
    bool is_needed;
} Stretch;

static void free_kept(void *opaque)
{
    Kept *kept = opaque;

    hybrid_piece_clear(&kept->chunk);
    g_free(kept);
}

void hybrid_chunks_init(HybridChunkBuffer *b)
{
    b->by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL,
                                     free_kept);
}

void hybrid_chunks_destroy(HybridChunkBuffer *b)
{
    g_hash_table_unref(b->by_id);
    hybrid_around_free(b->around);
}

static uint64_t cost_of(const Kept *kept)
{
    return sizeof(*kept) +
           g_bytes_get_size(kept->chunk.data ?: kept->chunk.stored);
}

static void forget(HybridChunkBuffer *b, Kept *kept)
{
    b->bytes -= cost_of(kept);
    g_queue_unlink(&b->by_use, &kept->link);
    g_hash_table_remove(b->by_id, &kept->chunk.id);
}

static void trim(HybridChunkBuffer *b, uint64_t size)
{
    while (b->bytes > size) {
        forget(b, b->by_use.tail->data);
    }
}

void hybrid_chunks_empty(HybridSealed *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    trim(&s->buffer, 0);
}

bool hybrid_chunks_take(HybridSealed *s, HybridPiece *chunk)
{
    HybridChunkBuffer *b = &s->buffer;
    Kept *kept;

    QEMU_LOCK_GUARD(&s->lock);
    kept = g_hash_table_lookup(b->by_id, &chunk->id);
    if (!kept) {
        return false;
    }
    g_queue_unlink(&b->by_use, &kept->link);
    g_queue_push_head_link(&b->by_use, &kept->link);
    if (kept->chunk.data) {
        *chunk = kept->chunk;
        g_bytes_ref(chunk->data);
    } else {
        chunk->stored = g_bytes_ref(kept->chunk.stored);
    }
    return true;
}

void hybrid_chunks_keep(HybridSealed *s, const HybridPiece *chunk,
                        uint64_t buffer_size)
{
    HybridChunkBuffer *b = &s->buffer;
    Kept *kept = g_new(Kept, 1), *old;

    *kept = (Kept) { *chunk, { .data = kept } };
    kept->chunk.stored = chunk->data ? NULL : chunk->stored;
    g_bytes_ref(chunk->data ?: chunk->stored);

    QEMU_LOCK_GUARD(&s->lock);
    old = g_hash_table_lookup(b->by_id, &chunk->id);
    if (old) {
        forget(b, old);
    }
    g_hash_table_insert(b->by_id, &kept->chunk.id, kept);
    g_queue_push_head_link(&b->by_use, &kept->link);
    b->bytes += cost_of(kept);
    trim(b, MAX(buffer_size, MIN_BUFFER_SIZE));
}

HybridSpan hybrid_chunks_plan(HybridSealed *s, HybridIo io,
                              uint64_t buffer_size)
{
    HybridChunkBuffer *b = &s->buffer;
    HybridSpan window;
    uint64_t first, end;

    if (buffer_size < HYBRID_BLOCK_SIZE) {
        return (HybridSpan) { 0 };
    }
    QEMU_LOCK_GUARD(&s->lock);
    if (b->around_size != buffer_size) {
        hybrid_around_free(b->around);
        b->around = hybrid_around_new(buffer_size / HYBRID_BLOCK_SIZE);
        b->around_size = buffer_size;
    }
    window = hybrid_around_plan(b->around, io.offset, io.bytes);
    first = window.block / HYBRID_CHUNK_BLOCKS;
    end = DIV_ROUND_UP(MIN(window.block + window.count,
                           hybrid_blocks(s->super.size)), HYBRID_CHUNK_BLOCKS);
    return (HybridSpan) {
        first, window.count > hybrid_io_span(io).count ? end - first : 0
    };
}

static HybridLoad *load_of(HybridChunkBuffer *b, uint64_t chunk)
{
    HybridLoad *load;

    QLIST_FOREACH(load, &b->loads, next) {
        if (chunk - load->chunks.block < load->chunks.count) {
            break;
        }
    }
    return load;
}

bool coroutine_fn hybrid_chunks_co_await(HybridSealed *s, uint64_t chunk)
{
    HybridLoad *load;

    QEMU_LOCK_GUARD(&s->lock);
    load = load_of(&s->buffer, chunk);
    if (load) {
        qemu_co_queue_wait(&load->waiters, &s->lock);
    }
    return load;
}

static bool is_worth_reading(HybridSealed *s, const HybridView *view,
                             HybridPiece *chunk)
{
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (g_hash_table_contains(s->buffer.by_id, &chunk->id) ||
            load_of(&s->buffer, chunk->id)) {
            return false;
        }
    }
    return hybrid_place_chunk(s, chunk) && chunk->offset &&
           hybrid_guess_present(s, view, chunk->id, HYBRID_WHOLE_CHUNK) !=
           HYBRID_WHOLE_CHUNK;
}

static int by_offset(const void *a, const void *b)
{
    const Stretch *x = a, *y = b;

    return (x->chunk->offset > y->chunk->offset) -
           (x->chunk->offset < y->chunk->offset);
}

/* If it fails, the fault may lie in chunks that nobody has asked for. */
static void coroutine_fn GRAPH_RDLOCK
co_read_together(HybridSealed *s, Stretch *first, Stretch *after, uint64_t end,
                 HybridBaseRead *read)
{
    uint64_t start = first->chunk->offset;
    g_autofree uint8_t *data = g_try_malloc(end - start);

    read->reads++;
    read->read_bytes += end - start;
    if (!data || hybrid_store_co_read_buf(s->store, start, end - start, data,
                                          BLKDBG_READ_COMPRESSED) < 0) {
        return;
    }
    for (Stretch *at = first; at < after; at++) {
        HybridPiece *chunk = at->chunk;

        chunk->stored = g_bytes_new(data + (chunk->offset - start),
                                    chunk->size);
    }
}

static void coroutine_fn GRAPH_RDLOCK
co_read_stretches(HybridSealed *s, Stretch *all, unsigned count,
                  HybridBaseRead *read)
{
    qsort(all, count, sizeof(*all), by_offset);
    for (Stretch *first = all, *after; first < all + count; first = after) {
        uint64_t start = first->chunk->offset, end = start;
        bool is_needed = false;

        for (after = first;
             after < all + count && after->chunk->offset <= end + MAX_GAP &&
             after->chunk->offset - start < MAX_READ; after++) {
            end = MAX(end, after->chunk->offset + after->chunk->size);
            is_needed |= after->is_needed;
        }
        if (is_needed && after - first > 1) {
            co_read_together(s, first, after, end, read);
        }
    }
}

int coroutine_fn
hybrid_chunks_co_load(HybridSealed *s, const HybridView *view,
                      HybridPiece **chunks, unsigned count, HybridSpan window,
                      HybridBaseRead *read)
{
    uint64_t first = chunks[0]->id, last = chunks[count - 1]->id;
    g_autofree HybridPiece *neighbours = g_new(HybridPiece, window.count);
    Stretch stretches[HYBRID_EXTENT_CHUNKS + MAX_NEIGHBOURS];
    unsigned nr_stretches = 0, nr_neighbours = 0;
    HybridLoad load = { window };
    int ret = 0;

    assert(window.count <= MAX_NEIGHBOURS);
    for (uint64_t id = window.block; id < window.block + window.count; id++) {
        HybridPiece *chunk = &neighbours[nr_neighbours];

        *chunk = (HybridPiece) { .id = id };
        if ((id < first || id > last) && is_worth_reading(s, view, chunk)) {
            stretches[nr_stretches++] = (Stretch) { chunk };
            nr_neighbours++;
        }
    }
    for (unsigned i = 0; i < count; i++) {
        if (chunks[i]->offset) {
            stretches[nr_stretches++] = (Stretch) { chunks[i], true };
        }
    }
    if (!nr_neighbours) {
        load.chunks = (HybridSpan) { first, last - first + 1 };
    }
    qemu_co_queue_init(&load.waiters);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        QLIST_INSERT_HEAD(&s->buffer.loads, &load, next);
    }

    co_read_stretches(s, stretches, nr_stretches, read);
    for (unsigned i = 0; i < count && ret == 0; i++) {
        if (!chunks[i]->stored) {
            ret = hybrid_co_read_stored(s, chunks[i]);
            read->reads++;
            read->read_bytes += chunks[i]->size;
        }
    }
    for (unsigned i = 0; i < nr_neighbours; i++) {
        if (neighbours[i].stored) {
            hybrid_chunks_keep(s, &neighbours[i], read->buffer_size);
            hybrid_piece_clear(&neighbours[i]);
        }
    }
    for (unsigned i = 0; i < count && ret == 0; i++) {
        if (nr_neighbours || i == 0 || i == count - 1) {
            hybrid_chunks_keep(s, chunks[i], read->buffer_size);
        }
    }

    QEMU_LOCK_GUARD(&s->lock);
    QLIST_REMOVE(&load, next);
    qemu_co_queue_restart_all(&load.waiters);
    return ret;
}
