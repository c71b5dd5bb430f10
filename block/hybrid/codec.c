/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * zstd and zlib, on worker threads
 */

#include "qemu/osdep.h"

#define ZLIB_CONST
#include <zlib.h>
#include <zstd.h>

#include "block/thread-pool.h"
#include "hybrid/super.h"
#include "codec.h"

typedef struct Job {
    const void *in;
    size_t in_size;
    void *out;
    size_t out_size;
} Job;

static void free_compressor(void *context)
{
    ZSTD_freeCCtx(context);
}

static void free_decompressor(void *context)
{
    ZSTD_freeDCtx(context);
}

/* Setting a context up costs a good part of a chunk, so threads keep theirs. */
static GPrivate compressor = G_PRIVATE_INIT(free_compressor);
static GPrivate decompressor = G_PRIVATE_INIT(free_decompressor);

static int zstd_compress(void *opaque)
{
    Job *job = opaque;
    size_t size;

    if (!g_private_get(&compressor)) {
        g_private_set(&compressor, ZSTD_createCCtx());
    }
    if (!g_private_get(&compressor)) {
        return -ENOMEM;
    }
    size = ZSTD_compressCCtx(g_private_get(&compressor), job->out,
                             job->out_size, job->in, job->in_size,
                             ZSTD_CLEVEL_DEFAULT);
    return ZSTD_isError(size) ? -ENOSPC : size;
}

static int zstd_decompress(void *opaque)
{
    Job *job = opaque;

    if (!g_private_get(&decompressor)) {
        g_private_set(&decompressor, ZSTD_createDCtx());
    }
    if (!g_private_get(&decompressor)) {
        return -ENOMEM;
    }
    return ZSTD_decompressDCtx(g_private_get(&decompressor), job->out,
                               job->out_size, job->in, job->in_size) ==
           job->out_size ? 0 : -EIO;
}

static z_stream zlib_stream(const Job *job)
{
    return (z_stream) {
        .next_in = job->in,
        .avail_in = job->in_size,
        .next_out = job->out,
        .avail_out = job->out_size,
    };
}

static int zlib_compress(void *opaque)
{
    z_stream stream = zlib_stream(opaque);
    int ret;

    if (deflateInit2(&stream, Z_DEFAULT_COMPRESSION, Z_DEFLATED, -MAX_WBITS,
                     MAX_MEM_LEVEL, Z_DEFAULT_STRATEGY) != Z_OK) {
        return -ENOMEM;
    }
    ret = deflate(&stream, Z_FINISH) == Z_STREAM_END ? stream.total_out :
                                                       -ENOSPC;
    deflateEnd(&stream);
    return ret;
}

static int zlib_decompress(void *opaque)
{
    z_stream stream = zlib_stream(opaque);
    int ret;

    if (inflateInit2(&stream, -MAX_WBITS) != Z_OK) {
        return -ENOMEM;
    }
    ret = inflate(&stream, Z_FINISH) == Z_STREAM_END && !stream.avail_out ?
          0 : -EIO;
    inflateEnd(&stream);
    return ret;
}

int coroutine_fn hybrid_co_compress(unsigned codec, const void *chunk,
                                    void *out, size_t out_size)
{
    Job job = { chunk, HYBRID_CHUNK_SIZE, out, out_size };

    return thread_pool_submit_co(codec == HYBRID_CODEC_ZSTD ? zstd_compress :
                                                              zlib_compress,
                                 &job);
}

int coroutine_fn hybrid_co_decompress(unsigned codec, const void *in,
                                      size_t in_size, void *chunk)
{
    Job job = { in, in_size, chunk, HYBRID_CHUNK_SIZE };

    return thread_pool_submit_co(codec == HYBRID_CODEC_ZSTD ? zstd_decompress :
                                                              zlib_decompress,
                                 &job);
}

int hybrid_decompress(unsigned codec, const void *in, size_t in_size,
                      void *chunk)
{
    Job job = { in, in_size, chunk, HYBRID_CHUNK_SIZE };

    return codec == HYBRID_CODEC_ZSTD ? zstd_decompress(&job) :
                                        zlib_decompress(&job);
}
