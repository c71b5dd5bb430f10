/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What any amount of fast room would save a guest
 *
 * A gauge keeps a fixed sample of the blocks in order of last use.  How far
 * down that list a read finds its block is the room that would have made it a
 * hit.  So one gauge measures all sizes, whatever size its member has.
 */

#ifndef HYBRID_GAUGE_H
#define HYBRID_GAUGE_H

#include "hybrid/plain.h"

/* Sizes from 1 MiB to 2 TiB, three to each doubling */
#define HYBRID_CURVE_STEPS 64

uint64_t hybrid_curve_size(unsigned step);

/*
 * Times are microseconds of a modelled hard disk.  All halve with each unit of
 * the pool's clock, which counts what its members read again, not seconds.
 */
typedef struct HybridCurve {
    double clock;
    float gain[HYBRID_CURVE_STEPS]; /* what that size saves over the last */
    float cost;                     /* of all reads, if none were a hit */
    float elapsed;                  /* the time in which they came */
} HybridCurve;

/* Moves @curve on to @clock. */
void hybrid_curve_age(HybridCurve *curve, double clock);

/* What a member with @size bytes saves. */
double hybrid_curve_saving(const HybridCurve *curve, uint64_t size);

typedef struct HybridGauge HybridGauge;

HybridGauge *hybrid_gauge_new(void);
void hybrid_gauge_free(HybridGauge *gauge);

/* The largest size that matters.  Until one is set, nothing is measured. */
void hybrid_gauge_set_horizon(HybridGauge *gauge, uint64_t bytes);

/* For hits and misses alike, of data that the member could hold. */
void hybrid_gauge_read(HybridGauge *gauge, uint64_t offset, uint64_t bytes);
void hybrid_gauge_write(HybridGauge *gauge, uint64_t offset, uint64_t bytes);

/* What it has measured since the last call */
typedef struct HybridReading {
    HybridCurve curve;
    uint64_t reused_bytes;
} HybridReading;

void hybrid_gauge_take(HybridGauge *gauge, HybridReading *reading);

#endif
