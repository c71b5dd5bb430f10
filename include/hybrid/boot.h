/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Recording boots, and the pins that come of them
 *
 * A boot's blocks are all remembered, however small the tier is.  The earliest
 * of them are pinned, as far as they fit.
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

/* Whether @span would take room on the tier; shortens it to what is alike. */
typedef bool HybridRoomFunc(void *opaque, HybridSpan *span);

typedef struct HybridBootLimits {
    uint64_t quiet_time;
    uint64_t max_time;
    uint64_t min_blocks;    /* what firmware and a boot menu stay under */
    uint64_t max_blocks;
    uint64_t pin_blocks;    /* the boot set's share of the tier */
    HybridRoomFunc *takes_room;     /* NULL: every block does */
    void *opaque;
    bool detects_reboots;
} HybridBootLimits;

typedef struct HybridBootSet {
    HybridBlockSet pinned;
    HybridBlockSet rest;    /* what comes after them, and does not fit */
    uint64_t pinned_room;
    uint64_t room;          /* that both would take */
    uint64_t share;         /* by which they were parted */
} HybridBootSet;

/* What tells a reboot, from a read of the disk's start on */
typedef struct HybridBootClues {
    bool by_sector;         /* it began as firmware does */
    uint64_t repeated;      /* blocks of the last boot */
    uint64_t written;
} HybridBootClues;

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
    HybridBootSet last;
    HybridBootSummary history[HYBRID_BOOT_HISTORY];     /* newest first */
    unsigned nr_history;

    bool recording;
    bool suspected;             /* it is recorded, but may be no boot */
    bool detected;              /* it was suspected before */
    HybridBootClues clues;
    HybridBootSet present;
    HybridBootSummary summary;
    bool is_full;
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
void hybrid_boot_cancel(HybridBoot *boot);
void hybrid_boot_record(HybridBoot *boot, HybridSpan span, bool is_write);
void hybrid_boot_record_read(HybridBoot *boot, uint64_t offset, uint64_t bytes);
void hybrid_boot_record_flush(HybridBoot *boot);

static inline bool hybrid_boot_is_counting(const HybridBoot *boot)
{
    return boot->recording || boot->suspected;
}

/*
 * What counts of @elapsed, in which the guest has waited for slow disks for
 * @waited, while @runnable threads competed for the host's @processors.
 */
int64_t hybrid_boot_time_had(int64_t elapsed, int64_t waited, unsigned runnable,
                             unsigned processors);

/* Call it often, compared with the quiet time. */
HybridBootEnding hybrid_boot_poll(HybridBoot *boot, int64_t now);

/* Renews the pins, and returns what became of the boot. */
HybridBootSummary hybrid_boot_end(HybridBoot *boot, HybridBootEnding ending);

/* Follows a change of the share, or with @anew of what takes room. */
void hybrid_boot_fit(HybridBoot *boot, bool anew);
void hybrid_boot_forget(HybridBoot *boot, HybridSpan span);

static inline bool hybrid_boot_pins(const HybridBoot *boot, uint64_t block)
{
    return hybrid_set_has(&boot->last.pinned, block) ||
           (boot->recording && hybrid_set_has(&boot->present.pinned, block));
}

/* The share in which all of a boot would be pinned */
static inline uint64_t hybrid_boot_room(const HybridBoot *boot)
{
    return MAX(boot->last.room, boot->recording ? boot->present.room : 0);
}

/* The last boot's blocks, pinned or not */
GBytes *hybrid_boot_encode_set(const HybridBoot *boot);
const char *hybrid_boot_decode_set(HybridBoot *boot, GBytes *data);

GBytes *hybrid_boot_encode_history(const HybridBoot *boot);
void hybrid_boot_decode_history(HybridBoot *boot, GBytes *data);

#endif
