/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's compressed chunks
 */

#include "qemu/osdep.h"
#include "block/hybrid/store/private.h"

HybridCache *hybrid_store_chunk_cache(const HybridStore *store)
{
    return store->own->chunks;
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

static void copy_out(const uint8_t *data, HybridIo io)
{
    qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                        data + io.offset % HYBRID_CHUNK_SIZE, io.bytes);
}

int coroutine_fn
hybrid_store_co_read_chunk(HybridStore *store, const HybridChunk *chunk,
                           HybridIo io, bool may_keep)
{
    const HybridCached *cached = hybrid_cache_enter(store->own->chunks,
                                                    chunk->offset);
    g_autofree uint8_t *data = NULL;
    int ret;

    if (cached) {
        copy_out(g_bytes_get_data(cached->data, NULL), io);
        hybrid_cache_leave(store->own->chunks);
        return 0;
    }
    data = g_malloc(HYBRID_CHUNK_SIZE);
    ret = hybrid_co_load_chunk(store, chunk, data);
    if (ret < 0) {
        return ret;
    }
    copy_out(data, io);
    if (may_keep && io.bytes < HYBRID_CHUNK_SIZE) {
        hybrid_cache_put(store->own->chunks, (HybridCached) {
            chunk->offset,
            g_bytes_new_take(g_steal_pointer(&data), HYBRID_CHUNK_SIZE)
        });
    }
    return 0;
}

static uint64_t allocate_packed(HybridStore *store, size_t size)
{
    QEMU_LOCK_GUARD(store->lock);
    hybrid_log_update_reserve(&store->log);
    return hybrid_space_alloc_packed(&store->space, size);
}

int coroutine_fn
hybrid_co_store_chunk(HybridStore *store, uint64_t block, uint16_t blocks,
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
    hybrid_cache_put(store->own->chunks, (HybridCached) { chunk.offset });
    ret = hybrid_store_co_write_buf(store, chunk.offset, size, packed,
                                    BLKDBG_WRITE_COMPRESSED);

    QEMU_LOCK_GUARD(store->lock);
    if (ret < 0) {
        hybrid_space_free(&store->space, chunk.offset, size);
        return ret;
    }
    hybrid_extents_set_chunk(&store->extents, block, &chunk);
    hybrid_home_uncover(store, (HybridSpan) { block, 32 - clz32(blocks) });
    hybrid_log_new_data(&store->log, hybrid_span(chunk.offset, size), NULL);
    return 0;
}
