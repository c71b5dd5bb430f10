/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The policy, over real slot maps and no data
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/policy.h"
#include "hybrid/streams.h"

#define MIB     (1ull << 20)
#define RAM     HYBRID_LEVEL_RAM
#define FAST    HYBRID_LEVEL_FAST
#define WARM    HYBRID_LEVEL_WARM

/* Far enough apart that no two of them look like a stream */
#define SPOT(i) (64ull * (i))

typedef struct Tier {
    HybridSpace space;
    HybridLog log;
    HybridSlots map;
    uint64_t entered;
    uint64_t evicted;
} Tier;

typedef struct Image {
    HybridPolicy *policy;
    Tier tier[HYBRID_FAST_LEVELS];
    GRand *rand;
} Image;

static bool keep_dirty(unsigned level, const HybridSlot *slot, void *opaque)
{
    return slot->state == HYBRID_SLOT_DIRTY;
}

static void add_tier(Image *im, unsigned level, uint64_t size)
{
    g_autofree HybridSuper *super = g_new0(HybridSuper, 1);
    unsigned bits = hybrid_tier_master_bits(size);
    Tier *t = &im->tier[level];

    hybrid_space_init(&t->space, bits, size);
    super->log_master = hybrid_space_alloc_log(&t->space) >> bits;
    hybrid_log_init(&t->log, super, &t->space, &hybrid_slots_ops, &t->map);
    g_assert_true(hybrid_slots_init(&t->map, &t->log, size));
    hybrid_log_update_reserve(&t->log);
    hybrid_policy_set_tier(im->policy, level, &t->map);
}

static void set_up(Image *im, const void *unused)
{
    im->policy = hybrid_policy_new(keep_dirty, NULL);
    im->rand = g_rand_new_with_seed(1);
    add_tier(im, FAST, 16 * MIB);
}

static void tear_down(Image *im, const void *unused)
{
    for (Tier *t = im->tier; t < im->tier + HYBRID_FAST_LEVELS; t++) {
        if (t->map.slot) {
            hybrid_slots_destroy(&t->map);
            hybrid_log_destroy(&t->log);
            hybrid_space_destroy(&t->space);
        }
    }
    hybrid_policy_free(im->policy);
    g_rand_free(im->rand);
}

static void free_retired(Tier *t)
{
    for (unsigned i = 0; i < t->space.retired->len; i++) {
        HybridPlace place = g_array_index(t->space.retired, HybridPlace, i);

        hybrid_space_free(&t->space, place.offset, place.bytes);
    }
    g_array_set_size(t->space.retired, 0);
}

static uint32_t victim(Image *im, unsigned level)
{
    uint32_t slot = 0;

    for (unsigned tries = 0; tries < 16 && !slot; tries++) {
        slot = hybrid_policy_victim(im->policy, level);
    }
    return slot;
}

static void put(Image *im, unsigned level, uint64_t block,
                HybridSlotState state)
{
    Tier *t = &im->tier[level];
    unsigned count = 1;
    uint32_t slot;

    free_retired(t);
    while (hybrid_space_free_blocks(&t->space) < hybrid_policy_slack(&t->map)) {
        unsigned lower;

        slot = victim(im, level);
        g_assert_cmpuint(slot, !=, 0);
        lower = hybrid_policy_demotion(im->policy, level, slot);
        if (lower != HYBRID_STAY) {
            put(im, lower, t->map.slot[slot].block, HYBRID_SLOT_CLEAN);
        }
        t->evicted += hybrid_slot_is_current(&t->map.slot[slot]);
        hybrid_policy_leaving(im->policy, level, slot);
        hybrid_slots_remove(&t->map, slot, false);
        free_retired(t);
    }
    slot = hybrid_space_alloc_run(&t->space, &count) >> HYBRID_BLOCK_BITS;
    hybrid_slots_insert(&t->map, slot, block, 0, state);
    hybrid_policy_entered(im->policy, level, slot);
    t->entered++;
}

static void read_bytes(Image *im, uint64_t offset, uint64_t bytes)
{
    HybridSpan span = hybrid_span(offset, bytes);
    g_autofree uint8_t *levels = g_malloc(span.count);

    hybrid_policy_read(im->policy, offset, bytes, levels);
    for (uint64_t i = 0; i < span.count; i++) {
        if (levels[i] != HYBRID_STAY) {
            put(im, levels[i], span.block + i, HYBRID_SLOT_CLEAN);
        }
    }
}

static void read_spots(Image *im, unsigned first, unsigned count, unsigned laps)
{
    for (unsigned i = 0; i < count * laps; i++) {
        read_bytes(im, hybrid_bytes(SPOT(first + i % count)),
                   HYBRID_BLOCK_SIZE);
    }
}

static void read_at_random(Image *im, unsigned first, unsigned count,
                           unsigned reads)
{
    while (reads--) {
        read_spots(im, first + g_rand_int(im->rand) % count, 1, 1);
    }
}

static void scan(Image *im, uint64_t offset, uint64_t bytes, uint64_t step)
{
    for (uint64_t done = 0; done < bytes; done += step) {
        read_bytes(im, offset + done, step);
    }
}

static unsigned held(Image *im, unsigned level, unsigned first, unsigned count)
{
    unsigned found = 0;

    for (unsigned i = first; i < first + count; i++) {
        found += hybrid_slots_find(&im->tier[level].map, SPOT(i)) != 0;
    }
    return found;
}

static bool wants_write(Image *im, uint64_t offset, uint64_t bytes)
{
    return hybrid_policy_write(im->policy, offset, bytes, FAST,
                               HYBRID_GAIN_SEEK);
}

static void test_second_touch(Image *im, const void *unused)
{
    read_spots(im, 0, 3000, 1);
    g_assert_cmpuint(im->tier[FAST].entered, ==, 0);
    read_spots(im, 0, 3000, 1);
    g_assert_cmpuint(held(im, FAST, 0, 3000), >, 2850);
    read_spots(im, 0, 3000, 3);
    g_assert_cmpuint(held(im, FAST, 0, 3000), ==, 3000);
}

static void test_sectors_are_one_touch(Image *im, const void *unused)
{
    scan(im, 512, MIB, 512);
    scan(im, 100 * MIB + 512, MIB, 8192);
    g_assert_cmpuint(im->tier[FAST].entered, ==, 0);
}

static void test_hot_set_amid_noise(Image *im, const void *unused)
{
    for (unsigned i = 0; i < 40000; i++) {
        read_at_random(im, 0, 3000, 1);
        read_at_random(im, 3000, 1000000, 1);
    }
    g_assert_cmpuint(held(im, FAST, 0, 3000), >, 2940);
    g_assert_cmpuint(im->tier[FAST].entered, <, 4000);
}

static void test_hot_set_moves(Image *im, const void *unused)
{
    read_spots(im, 0, 4000, 40);
    read_at_random(im, 10000, 3000, 30 * 3000);
    g_assert_cmpuint(held(im, FAST, 10000, 3000), >, 2850);
}

/* LRU would copy every block on every lap, and never hit. */
static void test_nothing_bounces(Image *im, const void *unused)
{
    read_spots(im, 0, 6000, 20);
    g_assert_cmpuint(held(im, FAST, 0, 6000), >, 3600);
    g_assert_cmpuint(im->tier[FAST].entered, <, 2 * 4000);
}

static void test_scans_evict_nothing(Image *im, const void *unused)
{
    uint64_t entered;

    read_spots(im, 0, 3000, 5);
    entered = im->tier[FAST].entered;
    for (unsigned lap = 0; lap < 5; lap++) {
        for (unsigned mib = 0; mib < 100; mib++) {
            scan(im, (2000 + mib) * MIB, MIB, 65536);
            scan(im, (3000 + mib) * MIB, MIB, MIB);
            read_at_random(im, 0, 3000, 20);
        }
    }

    /* The start of a scan cannot be told from a file. */
    g_assert_cmpuint(im->tier[FAST].entered - entered, <=,
                     2 * hybrid_blocks(HYBRID_SCAN_SIZE));
    g_assert_cmpuint(held(im, FAST, 0, 3000), ==, 3000);
}

static void test_hot_file(Image *im, const void *unused)
{
    for (unsigned lap = 0; lap < 4; lap++) {
        scan(im, 100 * MIB, 7 * MIB, 65536);
    }
    g_assert_cmpuint(im->tier[FAST].entered, ==, hybrid_blocks(7 * MIB));
}

static void test_writes(Image *im, const void *unused)
{
    g_assert_true(wants_write(im, 500 * MIB, MIB));
    for (unsigned mib = 0; mib < 8; mib++) {
        g_assert_cmpint(wants_write(im, mib * MIB, MIB), ==, mib < 4);
    }
    read_spots(im, 0, 4000, 3);
    g_assert_false(wants_write(im, 5000 * MIB, MIB));
    g_assert_true(wants_write(im, 6000 * MIB, 65536));
    g_assert_false(hybrid_policy_write(im->policy, 7000 * MIB, 65536, FAST,
                                       HYBRID_GAIN_LITTLE));
    g_assert_true(hybrid_policy_write(im->policy, 8000 * MIB, 4096, FAST,
                                      HYBRID_GAIN_LITTLE));
    g_assert_false(hybrid_policy_write(im->policy, 9000 * MIB, 4096, FAST,
                                       HYBRID_GAIN_NONE));
}

static void test_journal(Image *im, const void *unused)
{
    uint64_t offset = 0;

    for (; offset < 8 * MIB; offset += 4096) {
        g_assert_true(wants_write(im, offset, 4096));
        hybrid_policy_flush(im->policy);
    }
    for (; offset < 9 * MIB; offset += 4096) {
        wants_write(im, offset, 4096);
    }
    g_assert_false(wants_write(im, offset, 4096));
}

static void test_versions_go_first(Image *im, const void *unused)
{
    Tier *t = &im->tier[FAST];

    read_spots(im, 0, 2000, 2);
    for (unsigned i = 0; i < 20000; i++) {
        put(im, FAST, SPOT(5000 + i % 1000), HYBRID_SLOT_CLEAN);
    }
    g_assert_cmpuint(t->evicted, ==, 0);
    g_assert_cmpuint(t->map.count[HYBRID_SLOT_OLD], >, 500);
}

static void test_victims(Image *im, const void *unused)
{
    HybridSlots *map = &im->tier[FAST].map;

    for (unsigned i = 0; i < 3000; i++) {
        put(im, FAST, SPOT(i), HYBRID_SLOT_DIRTY);
    }
    g_assert_cmpuint(victim(im, FAST), ==, 0);
    read_spots(im, 5000, 1, 100);
    g_assert_cmpuint(map->slot[victim(im, FAST)].block, ==, SPOT(5000));
}

static void test_orders(Image *im, const void *unused)
{
    HybridSlots *map = &im->tier[FAST].map;

    read_spots(im, 0, 3500, 5);
    hybrid_policy_disfavour(im->policy, (HybridSpan) { SPOT(2000), SPOT(10) });
    for (unsigned i = 0; i < 10; i++) {
        g_assert_cmpuint(map->slot[victim(im, FAST)].block - SPOT(2000), <,
                         SPOT(10));
    }
    hybrid_policy_favour(im->policy, FAST, (HybridSpan) { 0, SPOT(100) });
    read_spots(im, 10000, 3500, 8);
    g_assert_cmpuint(held(im, FAST, 0, 100), ==, 100);
    g_assert_cmpuint(held(im, FAST, 100, 1000), <, 500);
}

static void test_jump_and_cascade(Image *im, const void *unused)
{
    add_tier(im, RAM, 4 * MIB);
    add_tier(im, WARM, 64 * MIB);
    read_spots(im, 0, 500, 10);
    g_assert_cmpuint(held(im, RAM, 0, 500), ==, 500);
    g_assert_cmpuint(im->tier[FAST].entered + im->tier[WARM].entered, <, 10);

    read_spots(im, 1000, 900, 60);
    g_assert_cmpuint(held(im, RAM, 0, 500), <, 50);
    g_assert_cmpuint(held(im, RAM, 0, 500) + held(im, FAST, 0, 500), >, 490);

    read_spots(im, 5000, 5000, 30);
    g_assert_cmpuint(held(im, FAST, 0, 500), <, 50);
    g_assert_cmpuint(held(im, WARM, 0, 500), >, 450);
}

static void restart(Image *im, GBytes *heat)
{
    HybridSlots *map = &im->tier[FAST].map;

    for (uint32_t i = 0; i < map->end; i++) {
        map->slot[i].heat = 0;
    }
    hybrid_policy_set_tier(im->policy, FAST, map);
    hybrid_policy_restore(im->policy, FAST, heat);
}

static void test_restart(Image *im, const void *unused)
{
    g_autoptr(GBytes) heat = NULL;

    read_spots(im, 0, 3000, 12);
    read_spots(im, 5000, 100, 1);
    heat = hybrid_policy_save(im->policy, FAST);
    g_assert_cmpuint(g_bytes_get_size(heat), <=,
                     8 + 2 * im->tier[FAST].map.nr_slots);
    restart(im, heat);
    read_spots(im, 5000, 100, 1);
    g_assert_cmpuint(held(im, FAST, 5000, 100), ==, 100);
    read_spots(im, 6000, 3000, 4);
    g_assert_cmpuint(held(im, FAST, 0, 3000), ==, 3000);
}

static void test_any_heat_is_valid(Image *im, const void *unused)
{
    g_autoptr(GBytes) good = NULL;

    read_spots(im, 0, 100, 2);
    read_spots(im, 100, 100, 1);
    good = hybrid_policy_save(im->policy, FAST);
    for (size_t size = 0; size <= g_bytes_get_size(good); size++) {
        uint8_t *data = g_memdup2(g_bytes_get_data(good, NULL), size);
        g_autoptr(GBytes) bad = g_bytes_new_take(data, size);

        for (unsigned i = 0; size && i < 4; i++) {
            data[g_rand_int(im->rand) % size] = g_rand_int(im->rand);
        }
        restart(im, bad);
        g_assert_cmpuint(victim(im, FAST), !=, 0);
    }
}

static void test_candidates(void)
{
    HybridCandidates table;

    hybrid_candidates_init(&table, 1024);
    hybrid_candidates_warm(&table, 7, 40);
    for (uint64_t block = 8; block < 1000000; block++) {
        g_assert_cmpuint(hybrid_candidates_warm(&table, block, 2), ==, 0);
    }
    g_assert_cmpuint(hybrid_candidates_warm(&table, 7, 40), ==, 40);
    for (uint32_t bucket = 0; bucket < table.nr_buckets; bucket++) {
        hybrid_candidates_cool(&table, bucket);
    }
    g_assert_cmpuint(hybrid_candidates_take(&table, 7), ==,
                     hybrid_cooled(HYBRID_CANDIDATE_MAX_HEAT));
    g_assert_cmpuint(hybrid_candidates_heat(&table, 7), ==, 0);
    hybrid_candidates_destroy(&table);
    g_assert_cmpuint(hybrid_candidates_warm(&table, 7, 1), ==, 0);
}

static void test_streams(void)
{
    static const unsigned order[] = { 0, 2, 1, 5, 3, 4, 6 };
    HybridStreams streams = { 0 };
    HybridStream stream;

    for (unsigned i = 0; i < G_N_ELEMENTS(order); i++) {
        stream = hybrid_streams_follow(&streams, order[i] * MIB, MIB);
        g_assert_cmpuint(stream.start, ==, 0);
        for (unsigned j = 0; i && j < 100; j++) {
            hybrid_streams_follow(&streams, (100 * i + j) * MIB, 4096);
        }
    }
    g_assert_cmpuint(hybrid_stream_size(stream), ==, 7 * MIB);

    /* Reading again what it has read is not part of it. */
    stream = hybrid_streams_follow(&streams, 5 * MIB, MIB);
    g_assert_cmpuint(hybrid_stream_size(stream), ==, MIB);
}

#define ADD(name) \
    g_test_add("/policy/" #name, Image, NULL, set_up, test_##name, tear_down)

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD(second_touch);
    ADD(sectors_are_one_touch);
    ADD(hot_set_amid_noise);
    ADD(hot_set_moves);
    ADD(nothing_bounces);
    ADD(scans_evict_nothing);
    ADD(hot_file);
    ADD(writes);
    ADD(journal);
    ADD(versions_go_first);
    ADD(victims);
    ADD(orders);
    ADD(jump_and_cascade);
    ADD(restart);
    ADD(any_heat_is_valid);
    g_test_add_func("/policy/candidates", test_candidates);
    g_test_add_func("/policy/streams", test_streams);
    return g_test_run();
}
