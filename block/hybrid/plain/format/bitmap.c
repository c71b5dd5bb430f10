/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The sections of a persistent dirty bitmap
 *
 *   header:  flags (1), log2 of the granularity (1), name
 *   piece:   any number of: words of zeroes (4), further words (4), those words
 */

#include "hybrid/plain.h"
#include "hybrid/bitmap.h"

#define RECORDING   (1 << 0)
#define IN_USE      (1 << 1)
#define WORD        8

GBytes *hybrid_bitmap_encode_header(const HybridBitmapHeader *header)
{
    uint8_t data[2 + HYBRID_BITMAP_NAME_SIZE], *pos = data;

    hybrid_put(&pos, (header->recording ? RECORDING : 0) |
                     (header->in_use ? IN_USE : 0), 1);
    hybrid_put(&pos, __builtin_ctz(header->granularity), 1);
    hybrid_put_bytes(&pos, header->name, strlen(header->name));
    return g_bytes_new(data, pos - data);
}

static HybridReader section_reader(GBytes *section)
{
    size_t size = 0;
    const void *data = section ? g_bytes_get_data(section, &size) : NULL;

    return hybrid_reader(data, size);
}

const char *hybrid_bitmap_decode_header(HybridBitmapHeader *header,
                                        GBytes *section)
{
    HybridReader r = section_reader(section);
    unsigned flags = hybrid_get(&r, 1);
    unsigned bits = hybrid_get(&r, 1);

    if (flags & ~(RECORDING | IN_USE) || bits < 9 || bits > 31) {
        return "a bitmap has unknown flags or a wrong granularity";
    }
    if (!r.left || r.left >= sizeof(header->name) || memchr(r.pos, 0, r.left)) {
        return "a bitmap has no proper name";
    }
    *header = (HybridBitmapHeader) {
        .recording = flags & RECORDING,
        .in_use = flags & IN_USE,
        .granularity = 1u << bits,
    };
    hybrid_get_bytes(&r, header->name, r.left);
    return NULL;
}

/* The first word from @word on that is zero, or is not; or @end. */
static size_t next_word(const uint8_t *bits, size_t word, size_t end, bool zero)
{
    static const uint8_t zeroes[WORD];

    while (word < end &&
           (memcmp(bits + word * WORD, zeroes, WORD) == 0) != zero) {
        word++;
    }
    return word;
}

GBytes *hybrid_bitmap_encode_piece(const uint8_t *bits, uint64_t count)
{
    size_t words = (count + 63) / 64, done = 0;
    size_t first = next_word(bits, 0, words, false);
    GByteArray *out;

    if (first == words) {
        return NULL;
    }
    out = g_byte_array_new();
    for (; first < words; first = next_word(bits, done, words, false)) {
        size_t end = next_word(bits, first, words, true);
        uint8_t head[8], *pos = head;

        hybrid_put(&pos, first - done, 4);
        hybrid_put(&pos, end - first, 4);
        g_byte_array_append(out, head, sizeof(head));
        g_byte_array_append(out, bits + first * WORD, (end - first) * WORD);
        done = end;
    }
    return g_byte_array_free_to_bytes(out);
}

const char *hybrid_bitmap_decode_piece(uint8_t *bits, uint64_t count,
                                       GBytes *section)
{
    HybridReader r = section_reader(section);
    uint64_t words = (count + 63) / 64, word = 0;

    memset(bits, 0, words * WORD);
    while (r.left) {
        uint64_t length;

        word += hybrid_get(&r, 4);
        length = hybrid_get(&r, 4);
        if (r.overrun || word + length > words || length * WORD > r.left) {
            return "a run of a bitmap is out of range";
        }
        hybrid_get_bytes(&r, bits + word * WORD, length * WORD);
        word += length;
    }
    for (uint64_t bit = count; bit % 64; bit++) {
        if (bits[bit / 8] >> bit % 8 & 1) {
            return "a bitmap has bits beyond the end of the disk";
        }
    }
    return NULL;
}
