/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finding sequential streams among interleaved requests
 *
 * The table is in order of last use.  Lone requests enter halfway down, so that
 * no number of them pushes out a stream that has been continued.
 */

#include "hybrid/plain.h"
#include "hybrid/streams.h"

/* How far a request may lie from the end of its stream, in its own lengths */
#define REACH 4

static bool extend(HybridStream *stream, uint64_t offset, uint64_t bytes)
{
    if (offset - stream->end <= REACH * bytes && stream->end) {
        stream->skipped = MIN(stream->skipped + offset - stream->end,
                              REACH * bytes);
        stream->end = offset + bytes;
        return true;
    }
    if (stream->end - offset <= 2 * REACH * bytes && stream->skipped >= bytes &&
        offset > stream->start && offset + bytes < stream->end) {
        stream->skipped -= bytes;
        return true;
    }
    return false;
}

HybridStream hybrid_streams_follow(HybridStreams *streams, uint64_t offset,
                                   uint64_t bytes)
{
    HybridStream *table = streams->stream;
    HybridStream found = { offset, offset + bytes };
    unsigned from = 0, to = 0;

    while (from < HYBRID_STREAMS && !extend(&table[from], offset, bytes)) {
        from++;
    }
    if (from < HYBRID_STREAMS) {
        found = table[from];
    } else {
        from = HYBRID_STREAMS - 1;
        to = HYBRID_STREAMS / 2;
    }
    memmove(&table[to + 1], &table[to], (from - to) * sizeof(*table));
    table[to] = found;
    return found;
}
