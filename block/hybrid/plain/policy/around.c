/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How far to read around a miss
 *
 * Each width of window is tried all the time, on paper: a shadow remembers what
 * a buffer would hold if every miss had been read that wide, and keeps account
 * of the seeks saved less the transfers added.  The real buffer follows the
 * shadow that is furthest ahead, and reads nothing extra while none is.  Misses
 * that continue a long stream have accounts of their own.
 */

#include "hybrid/plain.h"
#include "hybrid/buffer.h"

#define MIN_WIDTH       8
#define WIDTHS          6

/* A seek takes a hard disk as long as the transfer of this many blocks. */
#define SEEK_COST       256

/* Accounts fade with this many misses, and count from this many seeks saved. */
#define MEMORY          256
#define MIN_PROFIT      (4 * SEEK_COST)

#define MIN_STREAM      (256 << 10)

/* Past this, a larger buffer is taken to do no better. */
#define MAX_SHADOW      (1 << 14)

G_STATIC_ASSERT(MIN_WIDTH << (WIDTHS - 1) == HYBRID_AROUND_BLOCKS);

enum {
    SCATTERED,
    SEQUENTIAL,
    KINDS,
};

typedef struct Window {
    uint64_t first;         /* block */
    uint64_t expiry;        /* by the shadow's clock */
    unsigned kind;          /* of the miss that read it */
} Window;

typedef struct Shadow {
    unsigned width;
    Window *windows;
    uint32_t nr_windows;
    uint64_t clock;         /* blocks read */
    int64_t profit[KINDS];
} Shadow;

struct HybridAround {
    uint32_t frames;
    HybridStreams streams;
    Shadow shadows[WIDTHS];
    unsigned nr_shadows;
};

HybridAround *hybrid_around_new(uint32_t frames)
{
    HybridAround *around = g_new0(HybridAround, 1);

    around->frames = MIN(frames, MAX_SHADOW);
    for (unsigned width = MIN_WIDTH;
         width <= MIN(HYBRID_AROUND_BLOCKS, frames / 4); width *= 2) {
        Shadow *shadow = &around->shadows[around->nr_shadows++];

        shadow->width = width;
        shadow->nr_windows = 4 * around->frames / width;
        shadow->windows = g_new0(Window, shadow->nr_windows);
    }
    return around;
}

void hybrid_around_free(HybridAround *around)
{
    for (unsigned i = 0; around && i < around->nr_shadows; i++) {
        g_free(around->shadows[i].windows);
    }
    g_free(around);
}

/* A stream does not come back for what lies behind it. */
static HybridSpan widen(HybridSpan span, unsigned width, unsigned kind)
{
    uint64_t first = kind == SEQUENTIAL ? span.block :
                                          span.block & -(uint64_t)width;
    uint64_t end = ((span.block + span.count - 1) | (width - 1)) + 1;

    return (HybridSpan) { first, end - first };
}

static Window *window_of(const Shadow *shadow, uint64_t block)
{
    uint64_t hash = (block & -(uint64_t)shadow->width) * 0x9e3779b97f4a7c15ull;

    return &shadow->windows[(hash >> 32) * shadow->nr_windows >> 32];
}

static bool holds(const Shadow *shadow, uint64_t block)
{
    const Window *window = window_of(shadow, block);

    return window->expiry > shadow->clock && window->first <= block &&
           (window->first ^ block) < shadow->width;
}

static void try_on_paper(Shadow *shadow, HybridSpan span, unsigned kind,
                         uint32_t frames)
{
    uint64_t last = span.block + span.count - 1;
    HybridSpan wide = widen(span, shadow->width, kind);

    shadow->profit[kind] -= shadow->profit[kind] / MEMORY;
    if (span.count >= shadow->width) {
        return;
    }
    if (holds(shadow, span.block) && holds(shadow, last)) {
        shadow->profit[window_of(shadow, last)->kind] += SEEK_COST + span.count;
        return;
    }
    shadow->profit[kind] += span.count;
    for (uint64_t block = wide.block, next; block <= last; block = next) {
        next = (block | (shadow->width - 1)) + 1;
        if (!holds(shadow, MAX(block, span.block))) {
            shadow->clock += next - block;
            shadow->profit[kind] -= next - block;
            *window_of(shadow, block) = (Window) {
                block, shadow->clock + frames, kind
            };
        }
    }
}

HybridSpan hybrid_around_plan(HybridAround *around, uint64_t offset,
                              uint64_t bytes)
{
    HybridStream stream = hybrid_streams_follow(&around->streams, offset,
                                                bytes);
    unsigned kind = hybrid_stream_size(stream) > MIN_STREAM ? SEQUENTIAL :
                                                              SCATTERED;
    HybridSpan span = hybrid_span(offset, bytes);
    int64_t best = MIN_PROFIT;
    unsigned width = 0;

    for (unsigned i = 0; i < around->nr_shadows; i++) {
        Shadow *shadow = &around->shadows[i];

        try_on_paper(shadow, span, kind, around->frames);
        if (shadow->profit[kind] > best) {
            best = shadow->profit[kind];
            width = shadow->width;
        }
    }
    return span.count < width ? widen(span, width, kind) : span;
}
