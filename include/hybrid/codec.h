/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Little-endian integers of any width
 */

#ifndef HYBRID_CODEC_H
#define HYBRID_CODEC_H

#include "hybrid/plain.h"

/* Reading past the end yields zeroes and sets @overrun: check it once. */
typedef struct HybridReader {
    const uint8_t *pos;
    size_t left;
    bool overrun;
} HybridReader;

static inline HybridReader hybrid_reader(const void *data, size_t size)
{
    return (HybridReader) { .pos = data, .left = size };
}

static inline const uint8_t *hybrid_take(HybridReader *r, size_t size)
{
    if (size > r->left) {
        r->overrun = true;
        r->left = 0;
        return NULL;
    }
    r->pos += size;
    r->left -= size;
    return r->pos - size;
}

static inline void hybrid_get_bytes(HybridReader *r, void *out, size_t size)
{
    const uint8_t *data = hybrid_take(r, size);

    if (data) {
        memcpy(out, data, size);
    } else {
        memset(out, 0, size);
    }
}

static inline uint64_t hybrid_get(HybridReader *r, size_t width)
{
    uint64_t value = 0;

    hybrid_get_bytes(r, &value, width);
    return GUINT64_FROM_LE(value);
}

/* A reader for the next @size bytes. */
static inline HybridReader hybrid_get_part(HybridReader *r, size_t size)
{
    const uint8_t *data = hybrid_take(r, size);

    return (HybridReader) { data, data ? size : 0, !data };
}

static inline void hybrid_put_bytes(uint8_t **pos, const void *in, size_t size)
{
    memcpy(*pos, in, size);
    *pos += size;
}

static inline void hybrid_put(uint8_t **pos, uint64_t value, size_t width)
{
    value = GUINT64_TO_LE(value);
    hybrid_put_bytes(pos, &value, width);
}

#endif
