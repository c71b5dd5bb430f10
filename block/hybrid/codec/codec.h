/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Chunks: compressing and hashing them on worker threads, and keeping some
 */

#ifndef BLOCK_HYBRID_CODEC_CODEC_H
#define BLOCK_HYBRID_CODEC_CODEC_H

#include "hybrid/control.h"

/*
 * Compresses one chunk, which would take @plain_size bytes as it is; @out has
 * as many.  Returns the size, or -ENOSPC if it is not worth it.
 */
int coroutine_fn hybrid_co_compress(unsigned codec, const void *chunk,
                                    void *out, size_t plain_size);

/* Fails unless the result is exactly one chunk. */
int coroutine_fn hybrid_co_decompress(unsigned codec, const void *in,
                                      size_t in_size, void *chunk);

/* The same, on the caller's thread. */
int hybrid_decompress(unsigned codec, const void *in, size_t in_size,
                      void *chunk);

/* With the processor's help, where QEMU's crypto library has that. */
void hybrid_fast_sha256(const void *data, size_t size, uint8_t *digest);

/* Gives a chunk its digest, and compresses it if it has room for that. */
void coroutine_fn hybrid_co_pack(unsigned codec, HybridPackedChunk *chunk);

/* A chunk that was read in part, or a page of a sealed image's hash tree */
typedef struct HybridCached {
    uint64_t id;
    GBytes *data;
} HybridCached;

typedef struct HybridCache HybridCache;

HybridCache *hybrid_cache_new(unsigned size);
void hybrid_cache_free(HybridCache *cache);

/* NULL if it is not there.  Otherwise the cache is locked until it is left. */
HybridCached *hybrid_cache_enter(HybridCache *cache, uint64_t id);
void hybrid_cache_leave(HybridCache *cache);

/* Takes over the chunk's data.  Without data, forgets its id. */
void hybrid_cache_put(HybridCache *cache, HybridCached chunk);
void hybrid_cache_empty(HybridCache *cache);

#endif
