/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The range map, against an array
 */

#include "hybrid/plain.h"
#include "hybrid/rangemap.h"

#define KEYS 3000

static void compare_run(const HybridRangeMap *map, const uint32_t *model,
                        uint64_t origin, unsigned key)
{
    uint64_t count = KEYS - key;
    unsigned end = key, next = key, set = 0;

    while (end < KEYS && model[end] == model[key]) {
        end++;
    }
    while (next < KEYS && !model[next]) {
        next++;
    }
    for (unsigned i = key; i < KEYS; i++) {
        set += model[i] != 0;
    }
    g_assert_cmpuint(hybrid_rangemap_get(map, origin + key), ==, model[key]);
    g_assert_cmpuint(hybrid_rangemap_run(map, origin + key, &count), ==,
                     model[key]);
    g_assert_cmpuint(count, ==, end - key);
    g_assert_cmpuint(hybrid_rangemap_next(map, origin + key, origin + KEYS), ==,
                     origin + next);
    g_assert_cmpuint(hybrid_rangemap_count(map, origin + key, KEYS - key), ==,
                     set);
}

static void test_rangemap(void)
{
    static const uint64_t origins[] = {
        0, (1ull << 35) - KEYS / 2, HYBRID_RANGEMAP_END - KEYS,
    };
    g_autoptr(GRand) rand = g_rand_new_with_seed(1);

    for (unsigned o = 0; o < G_N_ELEMENTS(origins); o++) {
        HybridRangeMap map = { 0 };
        uint32_t model[KEYS] = { 0 };

        for (unsigned step = 0; step < 3000; step++) {
            unsigned first = g_rand_int(rand) % KEYS;
            unsigned count = g_rand_int(rand) % (step % 8 ? 40 : KEYS);
            uint32_t value = step % 50 ? g_rand_int(rand) % 3 :
                                         HYBRID_RANGEMAP_MAX_VALUE;

            count = MIN(count, KEYS - first);
            hybrid_rangemap_set(&map, origins[o] + first, count, value);
            for (unsigned i = first; i < first + count; i++) {
                model[i] = value;
            }
            compare_run(&map, model, origins[o], g_rand_int(rand) % KEYS);
        }
        hybrid_rangemap_set(&map, origins[o], KEYS, 0);
        g_assert_true(hybrid_rangemap_is_empty(&map));
        g_assert_cmpuint(map.in_use, ==, 0);
        hybrid_rangemap_clear(&map);
    }
}

static void test_rangemap_runs_are_cheap(void)
{
    HybridRangeMap map = { 0 };
    HybridSpan span = { 0 };

    hybrid_rangemap_set(&map, 7, 1ull << 50, 1);
    g_assert_cmpuint(map.in_use, <=, 24);
    g_assert_true(hybrid_rangemap_next_span(&map, &span));
    g_assert_cmpuint(span.block, ==, 7);
    g_assert_cmpuint(span.count, ==, 1ull << 50);
    g_assert_false(hybrid_rangemap_next_span(&map, &span));
    hybrid_rangemap_clear(&map);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/rangemap/model", test_rangemap);
    g_test_add_func("/rangemap/runs-are-cheap", test_rangemap_runs_are_cheap);
    return g_test_run();
}
