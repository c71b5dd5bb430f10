/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finding sequential streams among interleaved requests
 *
 * A stream may skip a little, and fill in later what it skipped, as parallel
 * readers do.  A zeroed table is valid.
 */

#ifndef HYBRID_STREAMS_H
#define HYBRID_STREAMS_H

#include "hybrid/plain.h"

#define HYBRID_STREAMS      16

/* A stream longer than this many bytes is a scan. */
#define HYBRID_SCAN_SIZE    (4 << 20)

/* In bytes */
typedef struct HybridStream {
    uint64_t start;
    uint64_t end;
    uint64_t skipped;
} HybridStream;

typedef struct HybridStreams {
    HybridStream stream[HYBRID_STREAMS];
} HybridStreams;

/* The stream that a request belongs to, with that request in it. */
HybridStream hybrid_streams_follow(HybridStreams *streams, uint64_t offset,
                                   uint64_t bytes);

static inline uint64_t hybrid_stream_size(HybridStream stream)
{
    return stream.end - stream.start;
}

#endif
