/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Hashing, compressing and storing the chunks of an image that is to be sealed
 *
 * Unlike a compressed write, this leaves the order in the file to the caller.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "crypto/hash.h"
#include "hybrid/seal.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "block/hybrid/sealed/pack.h"
#include "block/hybrid/stack/codec.h"
#include "block/hybrid/stack/stack.h"

void hybrid_fast_sha256(const void *data, size_t size, uint8_t *digest)
{
    size_t digest_size = HYBRID_DIGEST_SIZE;

    qcrypto_hash_bytes(QCRYPTO_HASH_ALGO_SHA256, data, size, &digest,
                       &digest_size, &error_abort);
}

static int digest_chunk(void *opaque)
{
    HybridPackedChunk *chunk = opaque;

    hybrid_chunk_digest(hybrid_fast_sha256, chunk->data, chunk->digest);
    return 0;
}

void coroutine_fn hybrid_control_co_pack(BlockDriverState *bs,
                                         HybridPackedChunk *chunk)
{
    BDRVHybridState *s = bs->opaque;

    memset(chunk->digest, 0, sizeof(chunk->digest));
    if (buffer_is_zero(chunk->data, HYBRID_CHUNK_SIZE)) {
        return;
    }
    thread_pool_submit_co(digest_chunk, chunk);
    if (chunk->packed) {
        chunk->packed_size =
            hybrid_co_compress(s->home.super.codec, chunk->data, chunk->packed,
                               HYBRID_CHUNK_SIZE - BDRV_SECTOR_SIZE);
    }
}

static int coroutine_fn GRAPH_RDLOCK
co_store(BDRVHybridState *s, HybridSpan span, void *opaque)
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

int coroutine_fn hybrid_control_co_store_packed(BlockDriverState *bs,
                                                const HybridPackedChunk *chunk)
{
    BDRVHybridState *s = bs->opaque;
    uint64_t bytes = MIN(HYBRID_CHUNK_SIZE,
                         hybrid_disk_size(s) - chunk->offset);

    return hybrid_co_change_home(s, hybrid_span(chunk->offset, bytes), co_store,
                                 (void *)chunk);
}
