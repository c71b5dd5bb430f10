/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What any amount of fast room would save a guest
 *
 * The list is cut into a queue for each step of the curve.  A block that is
 * used goes to the head of the first, and each queue passes its oldest on.
 */

#include <math.h>
#include "hybrid/plain.h"
#include "hybrid/gauge.h"
#include "hybrid/streams.h"

/* Up to the horizon there are at most this many, and over half as many. */
#define MAX_SAMPLES 8192

/* A hard disk's, in microseconds */
#define SEEK_TIME   8000.0
#define BLOCK_TIME  27.0

typedef struct Sample {
    uint64_t block;
    GList link;
    unsigned step;
} Sample;

struct HybridGauge {
    unsigned steps;         /* up to the horizon */
    unsigned rate_bits;     /* one block in 2^this is a sample */
    GHashTable *samples;
    GQueue queues[HYBRID_CURVE_STEPS];
    HybridStreams reads;
    HybridStreams writes;
    HybridReading reading;
};

uint64_t hybrid_curve_size(unsigned step)
{
    static const uint64_t blocks[] = { 256, 323, 406 };

    return hybrid_bytes(blocks[step % 3] << step / 3);
}

void hybrid_curve_age(HybridCurve *curve, double clock)
{
    float factor = exp2(MIN(curve->clock - clock, 0));

    for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
        curve->gain[step] *= factor;
    }
    curve->cost *= factor;
    curve->elapsed *= factor;
    curve->clock = clock;
}

double hybrid_curve_saving(const HybridCurve *curve, uint64_t size)
{
    uint64_t from = 0;
    double saving = 0;

    for (unsigned step = 0; step < HYBRID_CURVE_STEPS && from < size; step++) {
        uint64_t to = hybrid_curve_size(step);

        saving += (double)curve->gain[step] * (MIN(to, size) - from) /
                  (to - from);
        from = to;
    }
    return saving;
}

HybridGauge *hybrid_gauge_new(void)
{
    HybridGauge *gauge = g_new0(HybridGauge, 1);

    gauge->samples = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free,
                                           NULL);
    return gauge;
}

void hybrid_gauge_free(HybridGauge *gauge)
{
    if (gauge) {
        g_hash_table_unref(gauge->samples);
        g_free(gauge);
    }
}

/* Whatever is a sample at one rate is one at every higher rate. */
static bool is_sample(const HybridGauge *gauge, uint64_t block)
{
    uint64_t hash = (block + 1) * 0x9e3779b97f4a7c15ull;

    return !((hash ^ hash >> 32) * 0xd6e8feb86659fd93ull >> 32 &
             ((1ull << gauge->rate_bits) - 1));
}

static uint64_t samples_up_to(const HybridGauge *gauge, unsigned step)
{
    return hybrid_blocks(hybrid_curve_size(step)) >> gauge->rate_bits;
}

static void put_first(HybridGauge *gauge, Sample *sample)
{
    uint64_t before = 0;

    for (unsigned step = 0; step < gauge->steps; step++) {
        GQueue *queue = &gauge->queues[step];
        uint64_t up_to = samples_up_to(gauge, step);

        sample->step = step;
        g_queue_push_head_link(queue, &sample->link);
        if (queue->length <= up_to - before) {
            return;
        }
        sample = g_queue_pop_tail_link(queue)->data;
        before = up_to;
    }
    g_hash_table_remove(gauge->samples, sample);
}

void hybrid_gauge_set_horizon(HybridGauge *gauge, uint64_t bytes)
{
    GQueue all = G_QUEUE_INIT;
    unsigned steps = 1;

    while (steps < HYBRID_CURVE_STEPS && hybrid_curve_size(steps - 1) < bytes) {
        steps++;
    }
    if (steps <= gauge->steps && steps + 3 > gauge->steps) {
        return;
    }
    for (unsigned step = gauge->steps; step--;) {
        while (gauge->queues[step].length) {
            g_queue_push_tail_link(&all,
                                   g_queue_pop_tail_link(&gauge->queues[step]));
        }
    }
    gauge->steps = steps;
    gauge->rate_bits = 0;
    while (samples_up_to(gauge, steps - 1) > MAX_SAMPLES) {
        gauge->rate_bits++;
    }
    while (all.length) {
        Sample *sample = g_queue_pop_head_link(&all)->data;

        if (is_sample(gauge, sample->block)) {
            put_first(gauge, sample);
        } else {
            g_hash_table_remove(gauge->samples, sample);
        }
    }
}

/* @time is what a miss would cost, or 0 for a write. */
static void touch(HybridGauge *gauge, uint64_t block, double time)
{
    Sample *sample = g_hash_table_lookup(gauge->samples, &block);
    uint64_t weight = 1ull << gauge->rate_bits;

    if (sample) {
        gauge->reading.curve.gain[sample->step] += time * weight;
        gauge->reading.reused_bytes += time ? hybrid_bytes(weight) : 0;
        g_queue_unlink(&gauge->queues[sample->step], &sample->link);
    } else {
        sample = g_new(Sample, 1);
        *sample = (Sample) { block, { .data = sample } };
        g_hash_table_add(gauge->samples, sample);
    }
    put_first(gauge, sample);
}

/* A scan passes every tier by, so no room would serve it or be taken by it. */
static void follow(HybridGauge *gauge, HybridStream stream, HybridSpan span,
                   double time)
{
    if (!gauge->steps || hybrid_stream_size(stream) > HYBRID_SCAN_SIZE) {
        return;
    }
    for (uint64_t i = 0; i < span.count; i++) {
        if (is_sample(gauge, span.block + i)) {
            touch(gauge, span.block + i, time / span.count);
        }
    }
}

void hybrid_gauge_read(HybridGauge *gauge, uint64_t offset, uint64_t bytes)
{
    HybridStream stream = hybrid_streams_follow(&gauge->reads, offset, bytes);
    HybridSpan span = hybrid_span(offset, bytes);
    double time = (stream.start == offset ? SEEK_TIME : 0) +
                  span.count * BLOCK_TIME;

    gauge->reading.curve.cost += time;
    follow(gauge, stream, span, time);
}

void hybrid_gauge_write(HybridGauge *gauge, uint64_t offset, uint64_t bytes)
{
    follow(gauge, hybrid_streams_follow(&gauge->writes, offset, bytes),
           hybrid_span(offset, bytes), 0);
}

void hybrid_gauge_take(HybridGauge *gauge, HybridReading *reading)
{
    *reading = gauge->reading;
    gauge->reading = (HybridReading) { 0 };
}
