/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The allocator, against a bitmap
 */

#include "hybrid/plain.h"
#include "hybrid/space.h"
#include "hybrid/super.h"

#define SPACE_SIZE  (16 << 20)
#define GRAIN       256

static void mark(bool *used, HybridPlace place, bool value)
{
    g_assert_cmpuint(place.offset, >=, HYBRID_SUPER_AREA);
    g_assert_cmpuint(place.offset + place.bytes, <=, SPACE_SIZE);
    for (uint64_t i = place.offset / GRAIN;
         i < (place.offset + place.bytes) / GRAIN; i++) {
        g_assert_true(used[i] != value);
        used[i] = value;
    }
}

static HybridPlace allocate(HybridSpace *space, GRand *rand)
{
    unsigned order = g_rand_int(rand) %
                     (space->master_bits - HYBRID_BLOCK_BITS + 1);
    unsigned count = 1 + g_rand_int(rand) % 40;
    HybridPlace place = { 0 };

    switch (g_rand_int(rand) % 3) {
    case 0:
        place.bytes = HYBRID_BLOCK_SIZE << order;
        place.offset = hybrid_space_alloc_page(space, order);
        g_assert_cmpuint(place.offset % place.bytes, ==, 0);
        break;
    case 1:
        place.offset = hybrid_space_alloc_run(space, &count);
        place.bytes = hybrid_bytes(count);
        g_assert_true(place.offset || !hybrid_space_free_blocks(space));
        break;
    default:
        place.bytes = GRAIN * (1 + g_rand_int(rand) % 255);
        place.offset = hybrid_space_alloc_packed(space, place.bytes);
    }
    return place;
}

static void test_space(const void *master_bits)
{
    g_autoptr(GArray) held = g_array_new(false, false, sizeof(HybridPlace));
    g_autofree bool *used = g_new0(bool, SPACE_SIZE / GRAIN);
    g_autoptr(GRand) rand = g_rand_new_with_seed(2);
    uint64_t bytes = 0, all_free;
    unsigned refusals = 0;
    HybridSpace space;

    hybrid_space_init(&space, GPOINTER_TO_UINT(master_bits), SPACE_SIZE);
    all_free = hybrid_space_free_blocks(&space);
    for (unsigned step = 0; step < 20000 || held->len; step++) {
        bool grow = step < 20000 &&
                    g_rand_int(rand) % 100 < (step / 2500 % 2 ? 30 : 70);
        HybridPlace place;

        if (grow) {
            place = allocate(&space, rand);
            refusals += !place.offset;
            if (place.offset) {
                mark(used, place, true);
                g_array_append_val(held, place);
                bytes += place.bytes;
            }
        } else if (held->len) {
            unsigned i = g_rand_int(rand) % held->len;

            place = g_array_index(held, HybridPlace, i);
            g_array_remove_index_fast(held, i);
            mark(used, place, false);
            hybrid_space_free(&space, place.offset, place.bytes);
            bytes -= place.bytes;
        }
        g_assert_cmpuint(space.used_bytes, ==, bytes);
    }

    /* It was full at times, and every master block is back for any use. */
    g_assert_cmpuint(refusals, >, 0);
    g_assert_cmpuint(hybrid_space_free_blocks(&space), ==, all_free);
    hybrid_space_destroy(&space);
}

static void test_space_claims(void)
{
    const uint64_t master = HYBRID_EXTENT_SIZE;
    HybridSpace space;

    hybrid_space_init(&space, HYBRID_MAX_MASTER_BITS, 4 * master);
    g_assert_false(hybrid_space_claim_page(&space, HYBRID_SUPER_AREA, 0));
    g_assert_false(hybrid_space_claim_page(&space, 4 * master, 0));
    g_assert_false(hybrid_space_claim_page(&space, master + 4096, 1));
    g_assert_true(hybrid_space_claim_page(&space, master + 8192, 1));
    g_assert_false(hybrid_space_claim_page(&space, master + 8192, 1));
    g_assert_false(hybrid_space_claim_page(&space, master, 0));
    g_assert_false(hybrid_space_claim_packed(&space, master, 100));
    g_assert_false(hybrid_space_claim_page(&space, master, HYBRID_PAGE_ORDERS));

    space.reserve = 2;
    g_assert_cmpuint(hybrid_space_alloc_page(&space, 0), ==, 0);
    g_assert_cmpuint(hybrid_space_alloc_log(&space), ==, 2 * master);
    hybrid_space_destroy(&space);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/space/small-masters",
                         GUINT_TO_POINTER(HYBRID_MIN_MASTER_BITS), test_space);
    g_test_add_data_func("/space/large-masters",
                         GUINT_TO_POINTER(HYBRID_MAX_MASTER_BITS), test_space);
    g_test_add_func("/space/claims", test_space_claims);
    return g_test_run();
}
