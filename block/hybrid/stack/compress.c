/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading and writing compressed chunks
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/codec.h"
#include "block/hybrid/stack/stack.h"

#define CACHED_CHUNKS   64

typedef struct CachedChunk {
    const HybridStore *store;
    HybridChunk chunk;
    uint64_t last_use;
    uint8_t *data;
} CachedChunk;

/* Chunks that were read in part: the rest is likely to be asked for next. */
struct HybridChunkCache {
    QemuMutex lock;
    uint64_t clock;
    CachedChunk entries[CACHED_CHUNKS];
};

HybridChunkCache *hybrid_chunk_cache_new(void)
{
    HybridChunkCache *cache = g_new0(HybridChunkCache, 1);

    qemu_mutex_init(&cache->lock);
    return cache;
}

void hybrid_chunk_cache_empty(HybridChunkCache *cache)
{
    QEMU_LOCK_GUARD(&cache->lock);
    for (unsigned i = 0; i < CACHED_CHUNKS; i++) {
        g_free(cache->entries[i].data);
        cache->entries[i] = (CachedChunk) { 0 };
    }
}

void hybrid_chunk_cache_free(HybridChunkCache *cache)
{
    hybrid_chunk_cache_empty(cache);
    qemu_mutex_destroy(&cache->lock);
    g_free(cache);
}

static void copy_out(const uint8_t *data, HybridIo io)
{
    qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                        data + io.offset % HYBRID_CHUNK_SIZE, io.bytes);
}

static CachedChunk *find_cached(HybridChunkCache *cache,
                                const HybridStore *store, uint64_t offset)
{
    for (CachedChunk *c = cache->entries; c < cache->entries + CACHED_CHUNKS;
         c++) {
        if (c->store == store && c->chunk.offset == offset) {
            return c;
        }
    }
    return NULL;
}

static bool read_cached(HybridChunkCache *cache, const HybridStore *store,
                        const HybridChunk *chunk, HybridIo io)
{
    CachedChunk *c;

    QEMU_LOCK_GUARD(&cache->lock);
    c = find_cached(cache, store, chunk->offset);
    if (c) {
        c->last_use = ++cache->clock;
        copy_out(c->data, io);
    }
    return c;
}

static void add_cached(HybridChunkCache *cache, const HybridStore *store,
                       const HybridChunk *chunk, uint8_t *data)
{
    CachedChunk *victim;

    QEMU_LOCK_GUARD(&cache->lock);
    victim = find_cached(cache, store, chunk->offset);
    if (!victim) {
        victim = cache->entries;
        for (unsigned i = 1; i < CACHED_CHUNKS; i++) {
            if (cache->entries[i].last_use < victim->last_use) {
                victim = &cache->entries[i];
            }
        }
    }
    g_free(victim->data);
    *victim = (CachedChunk) { store, *chunk, ++cache->clock, data };
}

/* The place holds a new chunk now. */
static void forget_cached(HybridChunkCache *cache, const HybridStore *store,
                          uint64_t offset)
{
    CachedChunk *c;

    QEMU_LOCK_GUARD(&cache->lock);
    c = find_cached(cache, store, offset);
    if (c) {
        c->store = NULL;
        c->last_use = 0;
    }
}

int coroutine_fn hybrid_co_load_chunk(HybridStore *store,
                                      const HybridChunk *chunk, uint8_t *data)
{
    g_autofree uint8_t *packed = g_malloc(chunk->bytes);
    int ret = hybrid_store_co_read_buf(store, chunk->offset, chunk->bytes,
                                       packed, BLKDBG_READ_COMPRESSED);

    if (ret < 0) {
        return ret;
    }
    if (hybrid_checksum(packed, chunk->bytes) != chunk->checksum) {
        return -EILSEQ;
    }
    ret = hybrid_co_decompress(store->super.codec, packed, chunk->bytes, data);
    return ret == -EIO ? -EILSEQ : ret;
}

int coroutine_fn hybrid_co_read_chunk(BDRVHybridState *s, HybridStore *store,
                                      const HybridChunk *chunk, HybridIo io,
                                      HybridPurpose purpose)
{
    g_autofree uint8_t *data = NULL;
    int ret;

    if (read_cached(s->chunk_cache, store, chunk, io)) {
        return 0;
    }
    data = g_malloc(HYBRID_CHUNK_SIZE);
    ret = hybrid_co_load_chunk(store, chunk, data);
    if (ret == -EILSEQ && purpose != HYBRID_FOR_MOVER &&
        hybrid_maps_are_current(s) &&
        !qatomic_xchg(&s->reported_bad_chunk, true)) {
        error_report("'%s' is damaged: the compressed data at offset %" PRIu64
                     " of the disk fails its checksum; qemu-img check lists "
                     "all such damage", hybrid_store_name(store),
                     ROUND_DOWN(io.offset, HYBRID_CHUNK_SIZE));
    }
    if (ret < 0) {
        return ret == -EILSEQ ? -EIO : ret;
    }
    copy_out(data, io);

    /* The mover's chunk may have been replaced while it was being read. */
    if (io.bytes < HYBRID_CHUNK_SIZE && purpose != HYBRID_FOR_MOVER) {
        add_cached(s->chunk_cache, store, chunk, g_steal_pointer(&data));
    }
    return 0;
}

static uint64_t allocate_packed(HybridStore *store, size_t size)
{
    QEMU_LOCK_GUARD(store->lock);
    hybrid_log_update_reserve(&store->log);
    return hybrid_space_alloc_packed(&store->space, size);
}

int coroutine_fn hybrid_co_store_chunk(BDRVHybridState *s, HybridStore *store,
                                       uint64_t block, uint16_t blocks,
                                       const void *packed, size_t size)
{
    HybridChunk chunk = {
        .offset = allocate_packed(store, size),
        .checksum = hybrid_checksum(packed, size),
        .bytes = size,
        .blocks = blocks,
    };
    int ret;

    if (!chunk.offset) {
        ret = hybrid_store_co_reclaim(store);
        chunk.offset = ret < 0 ? 0 : allocate_packed(store, size);
        if (!chunk.offset) {
            return ret < 0 ? ret : -ENOSPC;
        }
    }
    forget_cached(s->chunk_cache, store, chunk.offset);
    ret = hybrid_store_co_write_buf(store, chunk.offset, size, packed,
                                    BLKDBG_WRITE_COMPRESSED);

    QEMU_LOCK_GUARD(store->lock);
    if (ret < 0) {
        hybrid_space_free(&store->space, chunk.offset, size);
        return ret;
    }
    hybrid_extents_set_chunk(&store->extents, block, &chunk);
    hybrid_log_new_data(&store->log, hybrid_span(chunk.offset, size), NULL);
    return 0;
}

static int coroutine_fn GRAPH_RDLOCK
co_write_chunk(BDRVHybridState *s, HybridSpan span, void *opaque)
{
    const HybridPackedChunk *chunk = opaque;
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, chunk->data,
                                            hybrid_bytes(span.count));

    if (chunk->packed_size > 0) {
        return hybrid_co_store_chunk(s, &s->home, span.block,
                                     MAKE_64BIT_MASK(0, span.count),
                                     chunk->packed, chunk->packed_size);
    }
    return hybrid_home_co_write(&s->home,
                                (HybridIo) { chunk->offset, qiov.size, &qiov },
                                (HybridHomeWrite) {
                                    .event = BLKDBG_WRITE_COMPRESSED,
                                    .tight = true,
                                });
}

int coroutine_fn hybrid_co_write_packed(BDRVHybridState *s,
                                        const HybridPackedChunk *chunk)
{
    uint64_t bytes = MIN(HYBRID_CHUNK_SIZE,
                         hybrid_disk_size(s) - chunk->offset);

    return hybrid_co_change_home(s, hybrid_span(chunk->offset, bytes),
                                 co_write_chunk, (void *)chunk);
}

typedef struct CompressTask {
    AioTask task;
    BDRVHybridState *s;
    HybridIo io;
} CompressTask;

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK compress_task_entry(AioTask *task)
{
    CompressTask *t = container_of(task, CompressTask, task);
    QEMU_AUTO_VFREE uint8_t *buf = qemu_blockalign(t->s->bs,
                                                   2 * HYBRID_CHUNK_SIZE);
    HybridPackedChunk chunk = { t->io.offset, buf, buf + HYBRID_CHUNK_SIZE };

    qemu_iovec_to_buf(t->io.qiov, t->io.qiov_offset, buf, t->io.bytes);
    memset(buf + t->io.bytes, 0, HYBRID_CHUNK_SIZE - t->io.bytes);
    chunk.packed_size = hybrid_co_compress(t->s->home.super.codec, buf,
                                           chunk.packed, HYBRID_CHUNK_SIZE);
    if (chunk.packed_size < 0 && chunk.packed_size != -ENOSPC) {
        return chunk.packed_size;
    }
    return hybrid_co_write_packed(t->s, &chunk);
}

int coroutine_fn hybrid_co_write_compressed(BDRVHybridState *s, HybridIo io)
{
    CompressTask t = { .task.func = compress_task_entry, .s = s };
    HybridTasks tasks = { 0 };

    if (io.offset % HYBRID_CHUNK_SIZE ||
        (io.bytes % HYBRID_CHUNK_SIZE &&
         io.offset + io.bytes != hybrid_disk_size(s))) {
        return -EINVAL;
    }
    while (io.bytes && !tasks.ret) {
        t.io = hybrid_io_take(&io, io.offset + HYBRID_CHUNK_SIZE);
        hybrid_tasks_co_run(&tasks, &t.task, sizeof(t), !io.bytes);
    }
    return hybrid_tasks_co_finish(&tasks);
}
