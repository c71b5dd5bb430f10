/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The sections of a persistent dirty bitmap
 *
 * Each bitmap has a number.  Its section 0 is the header, and section N + 1
 * holds piece N of its bits.  A piece without a set bit has no section.
 */

#ifndef HYBRID_BITMAP_H
#define HYBRID_BITMAP_H

#include "hybrid/log.h"

#define HYBRID_MAX_BITMAPS          1024
#define HYBRID_BITMAP_NAME_SIZE     1024
#define HYBRID_BITMAP_PIECE_SIZE    (1 << 22)
#define HYBRID_BITMAP_PIECE_BITS    (8ull * HYBRID_BITMAP_PIECE_SIZE)

/* Of the bits of all bitmaps together */
#define HYBRID_MAX_BITMAP_BYTES     (1 << 30)
#define HYBRID_MAX_BITMAP_PIECES    (HYBRID_MAX_BITMAP_BYTES / \
                                     HYBRID_BITMAP_PIECE_SIZE)

#define HYBRID_BITMAP_SECTION(number, part) \
    HYBRID_SECTION_ID(HYBRID_SECTION_BITMAP, (number) << 12 | (part))

static inline bool hybrid_bitmap_is_piece(uint32_t section_id)
{
    return section_id >> 24 == HYBRID_SECTION_BITMAP && section_id % (1 << 12);
}

typedef struct HybridBitmapHeader {
    bool recording;
    bool in_use;            /* the image may have changed without its bits */
    uint32_t granularity;
    char name[HYBRID_BITMAP_NAME_SIZE];
} HybridBitmapHeader;

GBytes *hybrid_bitmap_encode_header(const HybridBitmapHeader *header);
const char *hybrid_bitmap_decode_header(HybridBitmapHeader *header,
                                        GBytes *section);

/*
 * @bits is @count bits, lowest first, padded with zeroes to 64.  NULL stands
 * for a piece without a set bit, both ways.
 */
GBytes *hybrid_bitmap_encode_piece(const uint8_t *bits, uint64_t count);
const char *hybrid_bitmap_decode_piece(uint8_t *bits, uint64_t count,
                                       GBytes *section);

#endif
