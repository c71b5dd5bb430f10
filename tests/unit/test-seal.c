/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests, the hash tree and the boot profile of a sealed image
 */

#include "hybrid/plain.h"
#include "hybrid/pieces.h"

static void test_lanes_agree_with_glib(void)
{
    /* One byte in, so that no load is aligned */
    g_autofree uint8_t *buf = g_malloc(HYBRID_CHUNK_SIZE + 1);
    uint8_t expected[HYBRID_CHUNK_BLOCKS][HYBRID_DIGEST_SIZE];
    uint8_t found[sizeof(expected)], whole[HYBRID_DIGEST_SIZE];

    for (unsigned round = 0; round < 8; round++) {
        for (unsigned i = 0; i <= HYBRID_CHUNK_SIZE; i++) {
            buf[i] = round ? g_test_rand_int() : 0xff;
        }
        for (unsigned i = 0; i < HYBRID_CHUNK_BLOCKS; i++) {
            hybrid_sha256(buf + 1 + hybrid_bytes(i), HYBRID_BLOCK_SIZE,
                          expected[i]);
        }
        for (unsigned choice = 0; hybrid_lane_hasher(choice); choice++) {
            hybrid_lane_hasher(choice)(buf + 1, found);
            g_assert_cmpmem(found, sizeof(found), expected, sizeof(expected));
        }
        hybrid_sha256(expected, sizeof(expected), whole);
        hybrid_chunk_digest(hybrid_sha256, buf + 1, found);
        g_assert_cmpmem(found, sizeof(whole), whole, sizeof(whole));
    }
}

static void test_root(void)
{
    static const uint64_t pages[] = { 0, 3, 4, 8191 };
    uint8_t digest[HYBRID_DIGEST_SIZE] = { 1 }, id[HYBRID_DIGEST_SIZE];
    uint64_t size = 1ull << 40, rank, next = 0;
    g_autoptr(GBytes) root = NULL;
    HybridTreeBuilder tree;

    hybrid_tree_init(&tree, size);
    for (unsigned i = 0; i < G_N_ELEMENTS(pages); i++) {
        hybrid_tree_add(&tree, pages[i] * HYBRID_PAGE_DIGESTS + i, digest);
    }
    root = hybrid_tree_finish(&tree, id);
    g_assert_null(hybrid_root_check(root, size));
    g_assert_nonnull(hybrid_root_check(root, size + 512));

    for (uint64_t number = 0; number <= 8191; number++) {
        const uint8_t *found = hybrid_root_find(root, number, &rank);

        g_assert_cmpint(!!found, ==, number == pages[next]);
        if (found) {
            g_assert_cmpuint(rank, ==, next++);
            hybrid_chunk_digest(hybrid_sha256, tree.pages->pdata[rank], digest);
            g_assert_cmpmem(found, sizeof(digest), digest, sizeof(digest));
        }
    }
    for (size_t length = 0; length < g_bytes_get_size(root); length++) {
        g_autoptr(GBytes) cut = g_bytes_new_from_bytes(root, 0, length);

        g_assert_cmpint(!hybrid_root_check(cut, size), ==, length % 40 == 16);
    }
    hybrid_tree_destroy(&tree);
}

static const char *decode(HybridProfile *profile, const GByteArray *index,
                          uint64_t offset)
{
    g_autoptr(GBytes) bytes = g_bytes_new(index->data, index->len);

    hybrid_profile_destroy(profile);
    return hybrid_profile_decode(profile, bytes, offset);
}

static void test_profile(void)
{
    g_autoptr(GByteArray) index = g_byte_array_new();
    uint64_t total = 130ull * HYBRID_CHUNK_SIZE;
    HybridProfile profile = { 0 };

    for (uint64_t i = 0; i < 130; i++) {
        hybrid_profile_append(index, 1000 - i, HYBRID_CHUNK_SIZE);
    }
    g_assert_null(decode(&profile, index, total + 7));
    g_assert_cmpuint(profile.nr_batches, ==, 3);
    g_assert_cmpuint(hybrid_profile_find(&profile, 1000 - 63)->batch, ==, 0);
    g_assert_cmpuint(hybrid_profile_find(&profile, 1000 - 64)->batch, ==, 1);
    g_assert_cmpuint(hybrid_profile_find(&profile, 999)->offset, ==,
                     7 + HYBRID_CHUNK_SIZE);
    g_assert_null(hybrid_profile_find(&profile, 1001));

    g_assert_nonnull(decode(&profile, index, total - 1));
    hybrid_profile_append(index, 1000, 1);
    g_assert_nonnull(decode(&profile, index, 2 * total));
    g_byte_array_set_size(index, 0);
    hybrid_profile_append(index, 1, HYBRID_CHUNK_SIZE + 1);
    g_assert_nonnull(decode(&profile, index, total));
    hybrid_profile_destroy(&profile);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/seal/lanes", test_lanes_agree_with_glib);
    g_test_add_func("/seal/root", test_root);
    g_test_add_func("/seal/profile", test_profile);
    return g_test_run();
}
