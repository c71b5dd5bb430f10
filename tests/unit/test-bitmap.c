/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The sections of persistent dirty bitmaps
 */

#include "hybrid/plain.h"
#include "hybrid/bitmap.h"

#define MAX_BITS 4000

static const char *decode_header(const char *data, size_t size)
{
    g_autoptr(GBytes) section = g_bytes_new(data, size);
    HybridBitmapHeader header;

    return hybrid_bitmap_decode_header(&header, section);
}

static void test_header(void)
{
    HybridBitmapHeader in = { .in_use = true, .granularity = 1u << 31 }, out;
    g_autoptr(GBytes) section = NULL;
    char too_long[2 + HYBRID_BITMAP_NAME_SIZE];

    memset(in.name, 'n', sizeof(in.name) - 1);
    section = hybrid_bitmap_encode_header(&in);
    g_assert_null(hybrid_bitmap_decode_header(&out, section));
    g_assert_true(out.in_use && !out.recording);
    g_assert_cmpuint(out.granularity, ==, in.granularity);
    g_assert_cmpstr(out.name, ==, in.name);

    memset(too_long, 9, sizeof(too_long));
    too_long[0] = 0;
    g_assert_null(decode_header("\1\11b", 3));
    g_assert_nonnull(decode_header(too_long, sizeof(too_long)));
    g_assert_nonnull(decode_header("\4\11b", 3));
    g_assert_nonnull(decode_header("\1\10b", 3));
    g_assert_nonnull(decode_header("\1\40b", 3));
    g_assert_nonnull(decode_header("\1\11", 2));
    g_assert_nonnull(decode_header("\1\11b\0c", 5));
}

static void test_round_trip(void)
{
    for (unsigned round = 0; round < 500; round++) {
        uint8_t in[MAX_BITS / 8 + 8] = { 0 }, out[sizeof(in)];
        unsigned count = g_test_rand_int_range(1, MAX_BITS);
        unsigned set = g_test_rand_int_range(0, 100);
        size_t size = (size_t)(count + 63) / 64 * 8;
        g_autoptr(GBytes) section = NULL;

        for (unsigned i = 0; i < set; i++) {
            unsigned bit = g_test_rand_int_range(0, count);

            in[bit / 8] |= 1 << bit % 8;
        }
        section = hybrid_bitmap_encode_piece(in, count);
        g_assert_true(!section == !set);
        g_assert_true(!section || g_bytes_get_size(section) <= size + 8);
        memset(out, 0xff, sizeof(out));
        g_assert_null(hybrid_bitmap_decode_piece(out, count, section));
        g_assert_cmpmem(out, size, in, size);
    }
}

static void test_bad_pieces(void)
{
    uint8_t bits[16] = { [8] = 0x80 };
    g_autoptr(GBytes) section = hybrid_bitmap_encode_piece(bits, 128);

    g_assert_null(hybrid_bitmap_decode_piece(bits, 72, section));
    g_assert_nonnull(hybrid_bitmap_decode_piece(bits, 71, section));
    g_assert_nonnull(hybrid_bitmap_decode_piece(bits, 64, section));
    for (size_t size = 1; size < g_bytes_get_size(section); size++) {
        g_autoptr(GBytes) cut = g_bytes_new_from_bytes(section, 0, size);

        g_assert_nonnull(hybrid_bitmap_decode_piece(bits, 128, cut));
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/bitmap/header", test_header);
    g_test_add_func("/bitmap/round-trip", test_round_trip);
    g_test_add_func("/bitmap/bad-pieces", test_bad_pieces);
    return g_test_run();
}
