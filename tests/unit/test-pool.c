/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The gauge, and sharing a pool out
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/roll.h"

#define MIB     (1ull << 20)
#define NOW_MS  1000000000
#define LEAST   (8 * MIB)

static HybridEntry entries[8];
static HybridGrant grants[8];
static unsigned count;

static HybridReading read_at_random(uint64_t size, uint64_t horizon)
{
    HybridGauge *gauge = hybrid_gauge_new();
    HybridReading reading;

    hybrid_gauge_set_horizon(gauge, horizon);
    for (unsigned i = 0; i < 10 * hybrid_blocks(size); i++) {
        /* Far apart, so that they make no streams */
        hybrid_gauge_read(gauge, hybrid_bytes(
            g_test_rand_int_range(0, hybrid_blocks(size)) * 101ull), 4096);
    }
    hybrid_gauge_take(gauge, &reading);
    hybrid_gauge_free(gauge);
    return reading;
}

/* At random, hits go with the room, until all fits. */
static void test_gauge_finds_the_working_set(void)
{
    HybridCurve curve = read_at_random(64 * MIB, 512 * MIB).curve;
    double all = hybrid_curve_saving(&curve, 512 * MIB);

    g_assert_cmpfloat_with_epsilon(all / curve.cost, 0.9, 0.1);
    g_assert_cmpfloat_with_epsilon(hybrid_curve_saving(&curve, 32 * MIB) / all,
                                   0.53, 0.1);
    g_assert_cmpfloat(hybrid_curve_saving(&curve, 81 * MIB), ==, all);
}

static void test_scans_and_writes_gain_nothing(void)
{
    HybridGauge *gauge = hybrid_gauge_new();
    HybridReading reading;

    hybrid_gauge_set_horizon(gauge, 512 * MIB);
    for (unsigned i = 0; i < 2000; i++) {
        hybrid_gauge_read(gauge, i % 200 * MIB, MIB);
        hybrid_gauge_write(gauge, (1000 + i * 7 % 100) * MIB, 4096);
    }
    hybrid_gauge_take(gauge, &reading);
    g_assert_cmpfloat(hybrid_curve_saving(&reading.curve, 512 * MIB), ==,
                      hybrid_curve_saving(&reading.curve, 8 * MIB));
    hybrid_gauge_free(gauge);
}

static HybridEntry *add(uint64_t held, uint64_t working_set)
{
    HybridEntry *entry = &entries[count];

    *entry = (HybridEntry) {
        .kind = HYBRID_MEMBER_TIER,
        .name = { 'a' + count++ },
        .written_ms = NOW_MS,
        .busy_ms = NOW_MS,
        .report = { .held = held, .least = LEAST, .most = 1 << 30 },
    };
    if (working_set) {
        entry->report.reading = read_at_random(working_set, 4 * working_set);
    }
    return entry;
}

/* With @follow, members that can take their grants, until nothing changes. */
static void share(uint64_t budget, bool follow)
{
    HybridTally tally = { .written_ms = NOW_MS, .budget = budget };

    for (unsigned round = 0; round < (follow ? 20 : 1); round++) {
        hybrid_share_out(&tally, entries, count, grants);
        for (unsigned i = 0; follow && i < count; i++) {
            entries[i].report.held = grants[i].size;
        }
    }
    g_assert_cmpuint(follow ? hybrid_roll_held(entries, count) : 0, <=, budget);
}

static void test_reuse_beats_a_writer(void)
{
    count = 0;
    add(0, 64 * MIB);
    add(120 * MIB, 0);
    add(0, 0)->busy_ms = 0;
    share(120 * MIB, true);
    g_assert_cmpuint(grants[0].size, >=, 64 * MIB + LEAST);
    g_assert_cmpuint(grants[1].size, >=, LEAST);
    g_assert_cmpuint(grants[2].size, >=, LEAST);
}

static void test_idle_gives_way_only_to_reuse(void)
{
    count = 0;
    add(72 * MIB, 64 * MIB)->busy_ms = NOW_MS - 3600000;
    add(0, 0);
    share(100 * MIB, true);
    g_assert_cmpuint(grants[0].size, >=, 72 * MIB);

    entries[1].report.reading = read_at_random(64 * MIB, 256 * MIB);
    share(100 * MIB, true);
    g_assert_cmpuint(grants[1].size, >=, 72 * MIB);
}

static void test_pins_come_first(void)
{
    count = 0;
    add(100 * MIB, 64 * MIB);
    add(0, 0)->report.pinned = 80 * MIB;
    share(100 * MIB, true);
    g_assert_cmpuint(grants[1].size, >=, 80 * MIB);
    g_assert_cmpuint(grants[1].for_pins, ==, 100 * MIB - LEAST);
}

static void test_nobody_grows_into_room_that_is_held(void)
{
    count = 0;
    add(90 * MIB, 0);
    add(LEAST, 64 * MIB);
    share(100 * MIB, false);
    g_assert_cmpuint(grants[0].size, <, 40 * MIB);
    g_assert_cmpuint(grants[1].size, <=, 10 * MIB);

    entries[0].written_ms = NOW_MS - 60000;
    share(100 * MIB, true);
    g_assert_cmpuint(grants[0].size, ==, 90 * MIB);
}

/* Its users count once for its room, and each base for itself. */
static void test_store_has_many_entries(void)
{
    count = 0;
    for (unsigned i = 0; i < 4; i++) {
        HybridEntry *entry = add(10 * MIB, 32 * MIB);

        entry->kind = HYBRID_MEMBER_STORE;
        entry->name[0] = 's';
        entry->key = i % 2;
    }
    g_assert_cmpuint(hybrid_roll_held(entries, count), ==, 10 * MIB);
    add(100 * MIB, 0);
    share(120 * MIB, true);
    g_assert_cmpuint(grants[3].size, >=, 64 * MIB + LEAST);
    g_assert_cmpuint(grants[3].size, ==, grants[0].size);
}

static void test_entry_is_checked(void)
{
    uint8_t data[HYBRID_ENTRY_SIZE];
    HybridEntry found;

    count = 0;
    hybrid_entry_encode(add(MIB, MIB), data);
    g_assert_true(hybrid_entry_decode(&found, data));
    g_assert_cmpmem(&found.report.reading, sizeof(HybridReading),
                    &entries[0].report.reading, sizeof(HybridReading));
    data[500] ^= 1;
    g_assert_false(hybrid_entry_decode(&found, data));
    g_strlcpy(entries[0].name, "../a", HYBRID_NAME_SIZE);
    hybrid_entry_encode(&entries[0], data);
    g_assert_false(hybrid_entry_decode(&found, data));
}

static void test_candidates_outlast_a_resize(void)
{
    HybridCandidates table;

    hybrid_candidates_init(&table, 1024);
    for (uint64_t i = 0; i < 200; i++) {
        hybrid_candidates_warm(&table, i * 977, 1 + i % 60);
    }
    hybrid_candidates_resize(&table, 5000);
    for (uint64_t i = 0; i < 200; i++) {
        g_assert_cmpuint(hybrid_candidates_heat(&table, i * 977), ==,
                         1 + i % 60);
    }
    hybrid_candidates_destroy(&table);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/pool/working-set", test_gauge_finds_the_working_set);
    g_test_add_func("/pool/scans", test_scans_and_writes_gain_nothing);
    g_test_add_func("/pool/writer", test_reuse_beats_a_writer);
    g_test_add_func("/pool/idle", test_idle_gives_way_only_to_reuse);
    g_test_add_func("/pool/pins", test_pins_come_first);
    g_test_add_func("/pool/growth", test_nobody_grows_into_room_that_is_held);
    g_test_add_func("/pool/store", test_store_has_many_entries);
    g_test_add_func("/pool/entry", test_entry_is_checked);
    g_test_add_func("/pool/candidates", test_candidates_outlast_a_resize);
    return g_test_run();
}
