/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * zstd and zlib, on worker threads
 */

#ifndef BLOCK_HYBRID_STACK_CODEC_H
#define BLOCK_HYBRID_STACK_CODEC_H

#include "hybrid/plain.h"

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

#endif
