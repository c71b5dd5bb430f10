/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Recording boots, and the pins that come of them
 *
 * Times are in milliseconds, from any clock that the caller likes.
 */

#ifndef HYBRID_BOOT_H
#define HYBRID_BOOT_H

#include "hybrid/rangemap.h"

#define HYBRID_MAX_SET_SPANS    (1 << 20)
#define HYBRID_BOOT_HISTORY     8

/* Blocks in the order in which they were first added.  Zeroed is empty. */
typedef struct HybridBlockSet {
    HybridRangeMap members;
    GArray *order;          /* HybridSpan, none overlapping; may be NULL */
    uint64_t blocks;
} HybridBlockSet;

void hybrid_set_clear(HybridBlockSet *set);

/* Adds blocks while the set is under @limit; false if any had to stay out. */
bool hybrid_set_add(HybridBlockSet *set, HybridSpan span, uint64_t limit);
bool hybrid_set_add_all(HybridBlockSet *set, const HybridBlockSet *from,
                        uint64_t limit);
void hybrid_set_remove(HybridBlockSet *set, HybridSpan span);

static inline bool hybrid_set_has(const HybridBlockSet *set, uint64_t block)
{
    return hybrid_rangemap_get(&set->members, block);
}

static inline unsigned hybrid_set_spans(const HybridBlockSet *set)
{
    return set->order ? set->order->len : 0;
}

static inline HybridSpan hybrid_set_span(const HybridBlockSet *set, unsigned i)
{
    return g_array_index(set->order, HybridSpan, i);
}

/* NULL stands for the empty set, both ways. */
GBytes *hybrid_set_encode(const HybridBlockSet *set);
const char *hybrid_set_decode(HybridBlockSet *set, GBytes *data);

typedef enum HybridBootEnding {
    HYBRID_BOOT_GOES_ON,
    HYBRID_BOOT_BY_COMMAND,
    HYBRID_BOOT_QUIET,
    HYBRID_BOOT_TIME_CAP,
    HYBRID_BOOT_SIZE_CAP,
    HYBRID_BOOT_INTERRUPTED,
} HybridBootEnding;

typedef struct HybridBootLimits {
    uint64_t quiet_time;
    uint64_t max_time;
    uint64_t min_blocks;    /* what firmware and a boot menu stay under */
    uint64_t max_blocks;
    uint64_t pin_blocks;    /* the boot set's share of the tier */
} HybridBootLimits;

typedef struct HybridBootSummary {
    HybridBootEnding ending;
    uint64_t blocks;        /* touched */
    uint64_t read_bytes;
    uint64_t fast_bytes;    /* of those, from a fast tier */
    bool truncated;         /* more than its share */
    bool merged;            /* too short to replace the set before it */
} HybridBootSummary;

typedef struct HybridBoot {
    HybridBootLimits limits;
    HybridBlockSet pinned;
    HybridBootSummary history[HYBRID_BOOT_HISTORY];     /* newest first */
    unsigned nr_history;

    bool recording;
    HybridBlockSet recorded;    /* as much as may be pinned */
    HybridRangeMap touched;
    HybridBootSummary summary;
    bool has_written;
    unsigned knocks;            /* of the guest's signal, heard so far */

    /* The clocks run only once an operating system shows. */
    bool system_is_up;
    int64_t up_since;
    int64_t quiet_since;
    uint64_t blocks_when_quiet;
} HybridBoot;

void hybrid_boot_destroy(HybridBoot *boot);
void hybrid_boot_begin(HybridBoot *boot);
void hybrid_boot_record(HybridBoot *boot, HybridSpan span, bool is_write);
void hybrid_boot_record_flush(HybridBoot *boot);

/* Call it often, compared with the quiet time. */
HybridBootEnding hybrid_boot_poll(HybridBoot *boot, int64_t now);

/* Renews the pins, and returns what became of the boot. */
HybridBootSummary hybrid_boot_end(HybridBoot *boot, HybridBootEnding ending);

/* Cuts the pinned set down to its share; false if it had to. */
bool hybrid_boot_fit(HybridBoot *boot);

static inline bool hybrid_boot_pins(const HybridBoot *boot, uint64_t block)
{
    return hybrid_set_has(&boot->pinned, block) ||
           hybrid_set_has(&boot->recorded, block);
}

GBytes *hybrid_boot_encode_history(const HybridBoot *boot);
void hybrid_boot_decode_history(HybridBoot *boot, GBytes *data);

#endif
