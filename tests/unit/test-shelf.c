/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index of a shelf and its policy.  "-m slow" adds one of 100 GiB.
 */

#include "hybrid/plain.h"
#include "hybrid/shelf.h"

#define NOW     200000000
#define DAY     (24 * 3600)

typedef struct Shelf {
    void *memory;
    HybridShelfIndex index;
    HybridShelfSample sample;
} Shelf;

static const HybridUse guest = { HYBRID_USE_GUEST, 0, NOW, 8 };

static void free_shelf(Shelf *s)
{
    g_free(s->memory);
    g_free(s);
}

G_DEFINE_AUTOPTR_CLEANUP_FUNC(Shelf, free_shelf)

static Shelf *new_shelf(uint64_t slots, const Shelf *old)
{
    HybridShelfGeometry geometry = hybrid_shelf_geometry(7, slots, slots);
    Shelf *s = g_new0(Shelf, 1);

    s->memory = g_malloc0(hybrid_shelf_index_size(&geometry));
    hybrid_shelf_format(&s->index, s->memory, &geometry,
                        old ? &old->index : NULL);
    s->index.header->room = slots;
    return s;
}

static uint16_t find(Shelf *s, uint64_t chunk, uint16_t mask,
                     HybridShelfPlaces *places)
{
    uint64_t digest[HYBRID_DIGEST_SIZE / 8] = { chunk, 1 };

    return hybrid_shelf_find(&s->index, (uint8_t *)digest, mask, places);
}

static bool has(Shelf *s, uint64_t chunk, uint16_t mask)
{
    HybridShelfPlaces places;

    return find(s, chunk, mask, &places) == mask;
}

/* As the driver does, with no data.  Returns the blocks that have entered. */
static unsigned read_chunk(Shelf *s, uint64_t chunk, uint16_t mask,
                           HybridUse use)
{
    HybridShelfHeader *header = s->index.header;
    HybridShelfPlaces places;
    uint16_t missing = mask & ~find(s, chunk, mask, &places);
    unsigned entered = 0;

    hybrid_shelf_touch(&s->index, &places, places.present, use);
    if (use.kind == HYBRID_USE_GUEST) {
        missing = hybrid_shelf_miss(&s->index, &s->sample,
                                    (HybridShelfQuota) { 0 }, places.key,
                                    missing, use);
    }
    HYBRID_FOREACH_BLOCK(n, missing) {
        uint32_t slot = header->end < header->room ? header->end++ :
                        hybrid_shelf_evict(&s->index, &s->sample, header->end,
                                           0, hybrid_shelf_claim(use), use.now);
        HybridShelfEntry entry;

        if (slot != HYBRID_SHELF_NO_SLOT) {
            entry = hybrid_shelf_newcomer(&s->index, places.key, n, true, use);
            entry.slot.word = hybrid_shelf_word(places.key, n, 1);
            hybrid_shelf_install(&s->index, slot, entry);
            entered++;
        }
    }
    return entered;
}

static unsigned boot(Shelf *s, uint64_t first, uint64_t count, uint16_t mask,
                     uint32_t when)
{
    unsigned entered = 0;

    for (uint64_t chunk = first; chunk < first + count; chunk++) {
        entered += read_chunk(s, chunk, mask,
                              (HybridUse) { HYBRID_USE_BOOT, when, when });
    }
    return entered;
}

static uint64_t count_present(Shelf *s, uint64_t first, uint64_t count,
                              uint16_t mask)
{
    uint64_t present = 0;

    for (uint64_t chunk = first; chunk < first + count; chunk++) {
        present += has(s, chunk, mask);
    }
    return present;
}

static void test_full(const void *size)
{
    uint64_t slots = GPOINTER_TO_SIZE(size);
    uint64_t chunks = slots / HYBRID_CHUNK_BLOCKS;
    g_autoptr(Shelf) s = new_shelf(slots, NULL);
    g_autoptr(Shelf) grown = NULL;

    g_assert_cmpuint(boot(s, 0, chunks, HYBRID_WHOLE_CHUNK, NOW), ==, slots);
    g_assert_cmpuint(count_present(s, 0, chunks, HYBRID_WHOLE_CHUNK), ==,
                     chunks);
    g_assert_cmpuint(count_present(s, chunks, chunks, 1), ==, 0);

    g_test_timer_start();
    grown = new_shelf(slots + slots / 4, s);
    g_test_message("a new index takes %.2f s", g_test_timer_elapsed());
    g_assert_cmpuint(count_present(grown, 0, chunks, HYBRID_WHOLE_CHUNK), ==,
                     chunks);
    g_assert_cmpuint(hybrid_shelf_blocks(&grown->index), ==, slots);
}

/* Of an index that has just grown, with the header left out */
static void test_memory(void)
{
    for (uint64_t held = 1 << 18; held < 1 << 29; held += held / 7) {
        HybridShelfGeometry g = hybrid_shelf_geometry(0, held + held / 4, held);
        uint64_t untouched = (g.nr_slots - held) *
                             (sizeof(HybridShelfSlot) + 1);

        g_assert_cmpuint(hybrid_shelf_index_size(&g) - untouched, <=,
                         32 * held);
    }
}

static void test_second_touch(void)
{
    g_autoptr(Shelf) s = new_shelf(4096, NULL);
    HybridUse scan = { HYBRID_USE_GUEST, 0, NOW, 0 };

    g_assert_cmpuint(read_chunk(s, 1, 0x00ff, guest), ==, 0);
    g_assert_cmpuint(read_chunk(s, 1, 0x00ff, scan), ==, 0);
    g_assert_cmpuint(read_chunk(s, 1, 0x0ff0, guest), ==, 4);
    g_assert_true(has(s, 1, 0x00f0));
    g_assert_false(has(s, 1, 0x0001));
}

static void test_candidates_outlast_growth(void)
{
    g_autoptr(Shelf) s = new_shelf(1024, NULL);
    g_autoptr(Shelf) grown = NULL;
    unsigned entered = 0;

    for (uint64_t chunk = 0; chunk < 200; chunk++) {
        read_chunk(s, chunk, 1, guest);
    }
    grown = new_shelf(16384, s);
    for (uint64_t chunk = 0; chunk < 200; chunk++) {
        entered += read_chunk(grown, chunk, 1, guest);
    }
    g_assert_cmpuint(entered, >=, 195);
}

static void test_hot_set_moves(void)
{
    g_autoptr(Shelf) s = new_shelf(4096, NULL);
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);

    for (uint64_t hot = 0; hot <= 10000; hot += 10000) {
        unsigned entered = 0;

        for (unsigned i = 0; i < 200000; i++) {
            uint64_t chunk = i % 2 ? hot + g_rand_int_range(dice, 0, 3000) :
                             g_rand_int_range(dice, 100000, 200000);

            entered += read_chunk(s, chunk, 1, guest);
        }
        g_assert_cmpuint(count_present(s, hot, 3000, 1), >, 2900);
        g_assert_cmpuint(entered, <, 8000);
    }
}

static void test_boots_come_first(void)
{
    g_autoptr(Shelf) s = new_shelf(1024, NULL);
    HybridUse later = guest;

    g_assert_cmpuint(boot(s, 0, 2000, 1, NOW - 10), ==, 1024);
    g_assert_cmpuint(boot(s, 0, 2000, 1, NOW - 5), ==, 0);
    for (unsigned i = 0; i < 5000; i++) {
        g_assert_cmpuint(read_chunk(s, 5000 + i % 100, 1, guest), ==, 0);
    }
    g_assert_cmpuint(boot(s, 3000, 500, 1, NOW), ==, 500);
    g_assert_cmpuint(count_present(s, 3000, 500, 1), ==, 500);

    later.now += 8 * DAY;
    for (unsigned i = 0; i < 1000; i++) {
        read_chunk(s, 5000 + i % 100, 1, later);
    }
    g_assert_cmpuint(count_present(s, 5000, 100, 1), ==, 100);
    hybrid_shelf_expire(&s->index, later.now);
    g_assert_cmpuint(s->index.header->bases[1].boot_blocks, ==, 0);
    hybrid_shelf_expire(&s->index, NOW + 31 * DAY);
    g_assert_cmpuint(hybrid_shelf_blocks(&s->index), ==, 100);
}

static void test_mending(void)
{
    g_autoptr(Shelf) s = new_shelf(4096, NULL);
    HybridShelfPlaces places;

    boot(s, 0, 200, HYBRID_WHOLE_CHUNK, NOW);
    find(s, 7, 1, &places);
    g_assert_true(hybrid_shelf_reject(&s->index, &places, 0));
    g_assert_false(hybrid_shelf_reject(&s->index, &places, 0));

    memset(s->index.table, 0x5a, s->index.nr_buckets * 64);
    s->index.header->bases[1].blocks = 5;
    g_assert_cmpuint(boot(s, 0, 10, HYBRID_WHOLE_CHUNK, NOW), ==, 160);
    hybrid_shelf_recount(&s->index);
    hybrid_shelf_relink(&s->index, 0, HYBRID_SHELF_MAX_SLOTS);
    g_assert_cmpuint(count_present(s, 0, 200, HYBRID_WHOLE_CHUNK), ==, 200);
    g_assert_cmpuint(hybrid_shelf_blocks(&s->index), ==, 3200);
}

static void test_geometry_is_checked(void)
{
    g_autoptr(Shelf) s = new_shelf(256, NULL);
    uint64_t size = hybrid_shelf_index_size(&s->index.geometry);
    HybridShelfIndex index;

    g_assert_null(hybrid_shelf_attach(&index, s->memory, size));
    g_assert_nonnull(hybrid_shelf_attach(&index, s->memory, size - 1));
    for (unsigned i = 0; i < sizeof(HybridShelfGeometry); i++) {
        ((uint8_t *)s->memory)[i] ^= 1;
        g_assert_nonnull(hybrid_shelf_attach(&index, s->memory, size));
        ((uint8_t *)s->memory)[i] ^= 1;
    }
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/shelf/full", GSIZE_TO_POINTER(1 << 18), test_full);
    if (g_test_slow()) {
        g_test_add_data_func("/shelf/100-gib", GSIZE_TO_POINTER(100 << 18),
                             test_full);
    }
    g_test_add_func("/shelf/memory", test_memory);
    g_test_add_func("/shelf/second-touch", test_second_touch);
    g_test_add_func("/shelf/candidates", test_candidates_outlast_growth);
    g_test_add_func("/shelf/hot-set-moves", test_hot_set_moves);
    g_test_add_func("/shelf/boots-come-first", test_boots_come_first);
    g_test_add_func("/shelf/mending", test_mending);
    g_test_add_func("/shelf/geometry", test_geometry_is_checked);
    return g_test_run();
}
