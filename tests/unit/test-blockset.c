/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Ordered sets of blocks, against a list
 */

#include "hybrid/plain.h"
#include "hybrid/boot.h"

static void compare_set(const HybridBlockSet *set, const GArray *model)
{
    unsigned at = 0;

    g_assert_cmpuint(set->blocks, ==, model->len);
    g_assert_cmpuint(hybrid_rangemap_count(&set->members, 0, 1000), ==,
                     model->len);
    for (unsigned i = 0; i < hybrid_set_spans(set); i++) {
        HybridSpan span = hybrid_set_span(set, i);

        for (uint64_t b = span.block; b < span.block + span.count; b++) {
            g_assert_cmpuint(g_array_index(model, uint64_t, at++), ==, b);
            g_assert_true(hybrid_set_has(set, b));
        }
    }
}

static int find_block(const GArray *model, uint64_t block)
{
    int i = (int)model->len - 1;

    while (i >= 0 && g_array_index(model, uint64_t, i) != block) {
        i--;
    }
    return i;
}

static void test_blockset(void)
{
    enum { LIMIT = 400 };
    g_autoptr(GArray) model = g_array_new(false, false, sizeof(uint64_t));
    g_autoptr(GRand) rand = g_rand_new_with_seed(3);
    HybridBlockSet set = { 0 }, copy = { 0 };

    for (unsigned step = 0; step < 1000; step++) {
        HybridSpan span = { g_rand_int(rand) % 800, 1 + g_rand_int(rand) % 20 };
        bool add = g_rand_int(rand) % 3, fits = true;
        g_autoptr(GBytes) encoded = NULL;

        for (uint64_t b = span.block; b < span.block + span.count; b++) {
            int at = find_block(model, b);

            if (!add && at >= 0) {
                g_array_remove_index(model, at);
            } else if (add && at < 0 && model->len < LIMIT) {
                g_array_append_val(model, b);
            } else if (add && at < 0) {
                fits = false;
            }
        }
        if (add) {
            g_assert_true(hybrid_set_add(&set, span, LIMIT) == fits);
        } else {
            hybrid_set_remove(&set, span);
        }
        compare_set(&set, model);
        encoded = hybrid_set_encode(&set);
        g_assert_null(hybrid_set_decode(&copy, encoded));
        compare_set(&copy, model);
    }
    hybrid_set_clear(&set);
    hybrid_set_clear(&copy);
}

static void test_blockset_malformed(void)
{
    static const uint8_t lists[][20] = {
        { 1, 0, 0, 0, 0, 5, 0, 0, 0, 0, 5, 0, 0, 0, 0, 1 },     /* overlap */
        { 1, 0, 0, 0, 0, 5, 0, 0, 0, 0, 9 },                    /* empty */
        { 1, 0, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0, 0, 32, 1 },    /* too far */
    };
    HybridBlockSet set = { 0 };

    for (unsigned i = 0; i < G_N_ELEMENTS(lists); i++) {
        g_autoptr(GBytes) whole = g_bytes_new_static(lists[i], 20);
        g_autoptr(GBytes) cut = g_bytes_new_static(lists[i], 16);

        g_assert_nonnull(hybrid_set_decode(&set, whole));
        g_assert_nonnull(hybrid_set_decode(&set, cut));
        g_assert_cmpuint(set.blocks, ==, 0);
    }
}

/* Far-flung blocks are dear, so both adding and decoding stop early. */
static void test_blockset_memory(void)
{
    HybridBlockSet set = { 0 }, copy = { 0 };
    g_autoptr(GBytes) encoded = NULL;
    uint64_t block = 0;

    while (hybrid_set_add(&set, (HybridSpan) { block, 1 }, UINT64_MAX)) {
        block += 1 << 16;
    }
    g_assert_cmpuint(set.members.allocated * sizeof(*set.members.nodes), <=,
                     16 << 20);
    encoded = hybrid_set_encode(&set);
    g_assert_null(hybrid_set_decode(&copy, encoded));
    g_assert_cmpuint(copy.blocks, ==, set.blocks);
    hybrid_set_clear(&set);
    hybrid_set_clear(&copy);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/blockset/model", test_blockset);
    g_test_add_func("/blockset/malformed", test_blockset_malformed);
    g_test_add_func("/blockset/memory", test_blockset_memory);
    return g_test_run();
}
