/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When each extent was last used
 *
 * A range map from extents to stamps, kept in sections of the archive's log.
 * Stamps are rounded up, so that extents used at about the same time share one
 * run, and an extent in steady use changes its stamp only now and then.
 */

#ifndef HYBRID_LASTUSE_H
#define HYBRID_LASTUSE_H

#include "hybrid/log.h"

/* Seconds since 2020, from microseconds since 1970. */
uint32_t hybrid_stamp_of_time(int64_t real_time_us);

/* By how many seconds a stamp may be late, if extents expire after @age. */
uint32_t hybrid_stamp_grain(uint64_t age);

/* Extents of which @log knows nothing count as used @now. */
void hybrid_last_use_load(HybridRangeMap *map, const HybridLog *log,
                          uint32_t now);
void hybrid_last_use_save(const HybridRangeMap *map, HybridLog *log,
                          uint64_t extents);

#endif
