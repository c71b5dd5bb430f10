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
#include "block/hybrid/codec/codec.h"

/* A chunk that saves less than this is stored as it is. */
#define MIN_SAVING 512

typedef struct Work {
    const void *in;
    size_t in_size;
    void *out;
    size_t out_size;
} Work;

/*
 * Setting a context up costs a good part of a chunk, so idle ones are kept.
 * The last to be used is taken first: its tables are in the processor's cache.
 */
static GMutex idle_lock;
static GQueue idle_compressors;
static GQueue idle_decompressors;

static void *take_idle(GQueue *idle)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&idle_lock);

    return g_queue_pop_head(idle);
}

static void put_idle(GQueue *idle, void *context)
{
    g_autoptr(GMutexLocker) locker = g_mutex_locker_new(&idle_lock);

    g_queue_push_head(idle, context);
}

static int zstd_compress(void *opaque)
{
    ZSTD_CCtx *context = take_idle(&idle_compressors) ?: ZSTD_createCCtx();
    Work *job = opaque;
    size_t size;

    if (!context) {
        return -ENOMEM;
    }
    size = ZSTD_compressCCtx(context, job->out, job->out_size, job->in,
                             job->in_size, ZSTD_CLEVEL_DEFAULT);
    put_idle(&idle_compressors, context);
    return ZSTD_isError(size) ? -ENOSPC : size;
}

static int zstd_decompress(void *opaque)
{
    ZSTD_DCtx *context = take_idle(&idle_decompressors) ?: ZSTD_createDCtx();
    Work *job = opaque;
    size_t size;

    if (!context) {
        return -ENOMEM;
    }
    size = ZSTD_decompressDCtx(context, job->out, job->out_size, job->in,
                               job->in_size);
    put_idle(&idle_decompressors, context);
    return size == job->out_size ? 0 : -EIO;
}

static z_stream zlib_stream(const Work *job)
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
                                    void *out, size_t plain_size)
{
    Work job = { chunk, HYBRID_CHUNK_SIZE, out, plain_size - MIN_SAVING };

    return thread_pool_submit_co(codec == HYBRID_CODEC_ZSTD ? zstd_compress :
                                                              zlib_compress,
                                 &job);
}

int coroutine_fn hybrid_co_decompress(unsigned codec, const void *in,
                                      size_t in_size, void *chunk)
{
    Work job = { in, in_size, chunk, HYBRID_CHUNK_SIZE };

    return thread_pool_submit_co(codec == HYBRID_CODEC_ZSTD ? zstd_decompress :
                                                              zlib_decompress,
                                 &job);
}

int hybrid_decompress(unsigned codec, const void *in, size_t in_size,
                      void *chunk)
{
    Work job = { in, in_size, chunk, HYBRID_CHUNK_SIZE };

    return codec == HYBRID_CODEC_ZSTD ? zstd_decompress(&job) :
                                        zlib_decompress(&job);
}
