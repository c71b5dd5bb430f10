/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Hashing and compressing the chunks of an image that is to be sealed
 *
 * Unlike a compressed write, this leaves the order in the file to the caller.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "crypto/hash.h"
#include "hybrid/seal.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "block/hybrid/codec/codec.h"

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

void coroutine_fn hybrid_co_pack(unsigned codec, HybridPackedChunk *chunk)
{
    memset(chunk->digest, 0, sizeof(chunk->digest));
    if (buffer_is_zero(chunk->data, HYBRID_CHUNK_SIZE)) {
        return;
    }
    thread_pool_submit_co(digest_chunk, chunk);
    if (chunk->packed) {
        chunk->packed_size = hybrid_co_compress(codec, chunk->data,
                                                chunk->packed,
                                                HYBRID_CHUNK_SIZE);
    }
}
