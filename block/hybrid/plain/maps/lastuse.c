/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When each extent was last used
 */

#include "hybrid/plain.h"
#include "hybrid/lastuse.h"

#define EPOCH           1577836800
#define MAX_GRAIN       86400
#define MAX_STAMP       (HYBRID_RANGEMAP_MAX_VALUE - MAX_GRAIN)

#define SECTION_EXTENTS (1ull << 20)
#define SECTIONS        (HYBRID_MAX_EXTENTS / SECTION_EXTENTS)
#define RUN_SIZE        8

uint32_t hybrid_stamp_of_time(int64_t real_time_us)
{
    return CLAMP(real_time_us / G_USEC_PER_SEC - EPOCH, 0, MAX_STAMP);
}

uint32_t hybrid_stamp_grain(uint64_t age)
{
    return CLAMP(age / 16, 1, MAX_GRAIN);
}

/* The stamps are only advice, so damaged ones are clamped and not refused. */
static void decode_section(HybridRangeMap *map, uint64_t first, GBytes *section,
                           uint32_t now)
{
    HybridReader r = hybrid_reader(g_bytes_get_data(section, NULL),
                                   g_bytes_get_size(section));
    uint64_t end = first + SECTION_EXTENTS;

    while (r.left >= RUN_SIZE && first < end) {
        uint64_t count = hybrid_get(&r, 4);
        uint32_t stamp = hybrid_get(&r, 4);

        count = MIN(count, end - first);
        hybrid_rangemap_set(map, first, count,
                            stamp > now + MAX_GRAIN ? now : stamp);
        first += count;
    }
}

void hybrid_last_use_load(HybridRangeMap *map, const HybridLog *log,
                          uint32_t now)
{
    hybrid_rangemap_set(map, 0, HYBRID_MAX_EXTENTS, now);
    for (uint32_t i = 0; i < SECTIONS; i++) {
        GBytes *section = hybrid_log_section(
            log, HYBRID_SECTION_ID(HYBRID_SECTION_LAST_USE, i));

        if (section) {
            decode_section(map, i * SECTION_EXTENTS, section, now);
        }
    }
}

static GBytes *encode_section(const HybridRangeMap *map, uint64_t first,
                              uint64_t end)
{
    GByteArray *runs = g_byte_array_new();

    while (first < end) {
        uint8_t run[RUN_SIZE], *pos = run;
        uint64_t count = end - first;
        uint32_t stamp = hybrid_rangemap_run(map, first, &count);

        hybrid_put(&pos, count, 4);
        hybrid_put(&pos, stamp, 4);
        g_byte_array_append(runs, run, sizeof(run));
        first += count;
    }
    return g_byte_array_free_to_bytes(runs);
}

void hybrid_last_use_save(const HybridRangeMap *map, HybridLog *log,
                          uint64_t extents)
{
    for (uint32_t i = 0; i < SECTIONS; i++) {
        uint64_t first = i * SECTION_EXTENTS;

        hybrid_log_set_section(
            log, HYBRID_SECTION_ID(HYBRID_SECTION_LAST_USE, i),
            encode_section(map, first, MIN(first + SECTION_EXTENTS, extents)));
    }
}
