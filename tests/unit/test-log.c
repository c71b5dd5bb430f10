/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The log: power cuts, savepoints, sections, damage and salvage
 */

#include "hybrid/plain.h"
#include "memstore.h"

#define BLOCKS      100
#define SECTION     HYBRID_SECTION_ID(200, 1)   /* a type that nobody knows */

/* Each block is filled with a number; so is the section, of that length. */
typedef struct State {
    uint32_t block[BLOCKS];
    uint32_t section;
} State;

static void fill(uint32_t *data, size_t bytes, uint32_t number)
{
    for (size_t i = 0; i < bytes / sizeof(*data); i++) {
        data[i] = number;
    }
}

static void put_block(MemStore *store, uint64_t block, uint32_t number,
                      bool vouch)
{
    uint32_t data[HYBRID_BLOCK_SIZE / 4], checksum;
    unsigned count = 1;
    HybridSpan host = {
        hybrid_blocks(hybrid_space_alloc_run(&store->space, &count)), 1
    };

    g_assert_cmpuint(host.block, !=, 0);
    fill(data, sizeof(data), number);
    checksum = hybrid_checksum(data, sizeof(data));
    mem_store_write(store, host.block, 1, data);
    hybrid_slots_insert(&store->slots, host.block, block, checksum,
                        HYBRID_SLOT_DIRTY);
    hybrid_log_new_data(&store->log, host, vouch ? &checksum : NULL);
}

static GBytes *section_of(uint32_t number)
{
    size_t size = (size_t)number * 4;
    uint32_t *data = g_malloc(size);

    fill(data, size, number);
    return g_bytes_new_take(data, size);
}

static void change(MemStore *store, State *state, GRand *rand)
{
    bool vouch = g_rand_int(rand) % 4;

    for (unsigned n = 1 + g_rand_int(rand) % 5; n--;) {
        unsigned block = g_rand_int(rand) % BLOCKS;

        state->block[block] = g_rand_int(rand) | 1;
        put_block(store, block, state->block[block], vouch);
    }
    if (g_rand_int(rand) % 4 == 0) {
        state->section = g_rand_int(rand) % 8 * 700;
        g_assert_true(hybrid_log_set_section(&store->log, SECTION,
                                             section_of(state->section)));
    }
}

static State read_state(MemStore *store)
{
    GBytes *section = hybrid_log_section(&store->log, SECTION);
    State state = { .section = section ? g_bytes_get_size(section) / 4 : 0 };
    g_autoptr(GBytes) expected = section_of(state.section);

    g_assert_true(!section || g_bytes_equal(section, expected));
    for (unsigned i = 0; i < BLOCKS; i++) {
        uint32_t slot = hybrid_slots_find(&store->slots, i);
        uint32_t data[HYBRID_BLOCK_SIZE / 4];

        if (slot) {
            mem_store_read(store, slot, 1, data);
            g_assert_cmpuint(hybrid_checksum(data, sizeof(data)), ==,
                             store->slots.slot[slot].checksum);
            state.block[i] = data[0];
        }
    }
    return state;
}

static bool same(const State *a, const State *b)
{
    return !memcmp(a, b, sizeof(*a));
}

/* After a cut the store is as before the last commit, or as after it. */
static void test_power_cuts(void)
{
    g_autoptr(GRand) rand = g_rand_new_with_seed(7);
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);
    unsigned kept = 0, rejected = 0, savepoints = 0;
    State durable = { 0 }, pending = { 0 };

    for (unsigned cut = 0; cut < 1500; cut++) {
        State found;
        bool on;

        g_assert_null(mem_store_load(store, false));
        mem_store_audit(store);
        found = read_state(store);
        g_assert_true(same(&found, &durable) || same(&found, &pending));
        kept += !same(&found, &durable);
        rejected += !same(&found, &pending);
        durable = found;
        pending = found;

        store->syncs_left = g_rand_int(rand) % 10;
        on = mem_store_write_super(store) && mem_store_commit(store);
        while (on) {
            durable = pending;
            change(store, &pending, rand);
            on = mem_store_commit(store);
        }
        g_assert_cmpint(store->syncs_left, ==, 0);
        savepoints += store->log.savepoints;
        mem_store_cut(store, rand);
    }
    g_assert_cmpuint(kept, >, 100);
    g_assert_cmpuint(rejected, >, 100);
    g_assert_cmpuint(savepoints, >, 100);
    mem_store_free(store);
}

static void test_one_sync(void)
{
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);

    g_assert_null(mem_store_load(store, false));
    store->syncs_left = 3;
    put_block(store, 1, 1, true);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpint(store->syncs_left, ==, 2);
    put_block(store, 2, 2, false);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpint(store->syncs_left, ==, 0);
    mem_store_free(store);
}

static void test_overwrite_waits(void)
{
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);
    HybridSpan host = { .count = 1 };

    g_assert_null(mem_store_load(store, false));
    put_block(store, 1, 1, true);
    host.block = hybrid_slots_find(&store->slots, 1);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpuint(hybrid_log_before_overwrite(&store->log, host), >,
                     store->log.durable_ticket);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpuint(hybrid_log_before_overwrite(&store->log, host), ==, 0);
    mem_store_free(store);
}

static void flip_bit(MemStore *store, uint64_t offset)
{
    uint8_t data[HYBRID_BLOCK_SIZE];

    mem_store_read(store, offset / HYBRID_BLOCK_SIZE, 1, data);
    data[offset % HYBRID_BLOCK_SIZE] ^= 1;
    mem_store_write(store, offset / HYBRID_BLOCK_SIZE, 1, data);
}

/* Commit N, of one frame, writes block N % 4. */
static MemStore *store_with_commits(unsigned commits)
{
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);

    g_assert_null(mem_store_load(store, false));
    for (unsigned i = 0; i < commits; i++) {
        put_block(store, i % 4, i + 1, true);
        g_assert_true(mem_store_commit(store));
    }
    g_assert_cmpuint(store->log.end, ==, commits);
    return store;
}

static void test_damage_is_not_the_end(void)
{
    enum { COMMITS = 20 };

    for (unsigned i = 0; i < 2 * COMMITS; i++) {
        MemStore *store = store_with_commits(COMMITS);
        unsigned frame = i / 2;
        bool closed = i % 2;

        g_assert_true(!closed || mem_store_write_super(store));
        flip_bit(store,
                 hybrid_log_frame_offset(&store->log, frame) + i * 99ull);
        if (frame == COMMITS - 1 && !closed) {
            g_assert_null(mem_store_load(store, false));
        } else {
            g_assert_nonnull(mem_store_load(store, false));
            g_assert_null(mem_store_load(store, true));
            g_assert_nonnull(store->damage);
            g_assert_true(mem_store_replace_log(store));
            g_assert_null(mem_store_load(store, false));
        }

        /* Only what that very commit did last is lost. */
        for (unsigned commit = COMMITS - 4; commit < COMMITS; commit++) {
            g_assert_cmpuint(read_state(store).block[commit % 4], ==,
                             commit + 1 - (commit == frame ? 4 : 0));
        }
        mem_store_audit(store);
        mem_store_free(store);
    }
}

static uint64_t write_extent(MemStore *store, uint64_t index)
{
    HybridSpan span = { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
    uint64_t host = hybrid_extents_place(&store->extents, &span, 0);

    hybrid_extents_settle(&store->extents, span, true);
    g_assert_true(mem_store_commit(store));
    return host;
}

/* The record that freed a place is lost, and the place has a new owner. */
static void test_newer_owner_wins(void)
{
    for (uint64_t old = 0; old < 2; old++) {
        MemStore *store = mem_store_new(0);
        HybridSpan span = { old * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
        uint64_t host;

        g_assert_null(mem_store_load(store, false));
        host = write_extent(store, old);
        hybrid_extents_clear(&store->extents, span, HYBRID_RUN_ZERO, true);
        g_assert_true(mem_store_commit(store));
        g_assert_cmpuint(write_extent(store, !old), ==, host);
        flip_bit(store, hybrid_log_frame_offset(&store->log, 1));

        g_assert_null(mem_store_load(store, true));
        mem_store_audit(store);
        g_assert_cmpuint(hybrid_rangemap_count(&store->lost, span.block,
                                               span.count), ==, span.count);
        g_assert_cmpuint(hybrid_extents_lookup(&store->extents,
                                               HYBRID_EXTENT_BLOCKS -
                                               span.block, 1).host_block,
                         ==, host);
        mem_store_free(store);
    }
}

/* Cut short, a salvage leaves what it found: damage, with the same remains. */
static void test_salvage_cut_short(void)
{
    g_autoptr(GRand) rand = g_rand_new_with_seed(8);

    for (unsigned i = 0; i < 40; i++) {
        MemStore *store = store_with_commits(10);
        State before, after;

        flip_bit(store, hybrid_log_frame_offset(&store->log, 7));
        g_assert_true(mem_store_write_super(store));
        g_assert_null(mem_store_load(store, true));
        before = read_state(store);
        store->syncs_left = i % 2;
        g_assert_false(mem_store_replace_log(store));
        mem_store_cut(store, rand);

        g_assert_null(mem_store_load(store, true));
        after = read_state(store);
        g_assert_true(same(&before, &after));
        mem_store_free(store);
    }
}

static void test_section_limits(void)
{
    MemStore *store = mem_store_new(0);

    g_assert_null(mem_store_load(store, false));
    g_assert_false(hybrid_log_set_section(
        &store->log, 0, section_of(HYBRID_MAX_SECTION_SIZE / 4 + 1)));
    for (uint32_t id = 0; id < HYBRID_MAX_SECTIONS; id++) {
        g_assert_true(hybrid_log_set_section(&store->log, id, section_of(1)));
    }
    g_assert_false(hybrid_log_set_section(&store->log, SECTION, section_of(1)));
    g_assert_true(mem_store_commit(store));
    g_assert_null(mem_store_load(store, false));
    g_assert_nonnull(hybrid_log_section(&store->log, HYBRID_MAX_SECTIONS - 1));
    mem_store_free(store);
}

static void test_torn_frame_stays_dead(void)
{
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);
    uint8_t torn[HYBRID_FRAME_SIZE], next[HYBRID_FRAME_SIZE];
    size_t tail = HYBRID_FRAME_SIZE - 512;
    uint64_t block;

    g_assert_null(mem_store_load(store, false));
    g_assert_true(mem_store_write_super(store));
    block = hybrid_blocks(hybrid_log_frame_offset(&store->log, 0));
    put_block(store, 1, 1, false);
    g_assert_true(mem_store_commit(store));
    mem_store_read(store, block, 1, torn);
    memset(torn + tail, 0xee, 512);
    mem_store_write(store, block, 1, torn);

    /* It has to be overwritten before anything else is done, */
    g_assert_null(mem_store_load(store, false));
    g_assert_cmpuint(hybrid_slots_find(&store->slots, 1), ==, 0);
    g_assert_true(hybrid_log_has_changes(&store->log));
    g_assert_true(mem_store_write_super(store) && mem_store_commit(store));

    /* and the one sector of that which arrives must not complete it. */
    mem_store_read(store, block, 1, next);
    memcpy(torn + tail, next + tail, 512);
    mem_store_write(store, block, 1, torn);
    g_assert_null(mem_store_load(store, false));
    g_assert_cmpuint(hybrid_slots_find(&store->slots, 1), ==, 0);
    mem_store_free(store);
}

/* Each run is too short to write a whole savepoint. */
static void test_short_runs(void)
{
    enum { HELD = 6000, RUNS = 500 };
    MemStore *store = mem_store_new(64 << 20);

    g_assert_null(mem_store_load(store, false));
    g_assert_true(mem_store_write_super(store));
    for (uint32_t block = 0; block < HELD; block++) {
        put_block(store, block, 1, false);
    }
    for (uint32_t id = 0; id < 3; id++) {
        hybrid_log_set_section(&store->log, id, section_of(8000));
    }
    g_assert_true(mem_store_commit(store));

    for (uint32_t run = 0; run < RUNS; run++) {
        g_assert_null(mem_store_load(store, false));
        g_assert_cmpuint(store->slots.count[HYBRID_SLOT_DIRTY], ==, HELD + run);
        g_assert_cmpuint(store->log.sections.bytes, >, 3ul * 4 * 8000);
        g_assert_true(mem_store_write_super(store));
        put_block(store, HELD + run, 1, true);
        g_assert_true(mem_store_commit(store));
    }
    g_assert_cmpuint(store->log.end - store->log.start, <, RUNS / 2);
    mem_store_free(store);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/log/power-cuts", test_power_cuts);
    g_test_add_func("/log/short-runs", test_short_runs);
    g_test_add_func("/log/torn-frame-stays-dead", test_torn_frame_stays_dead);
    g_test_add_func("/log/one-sync", test_one_sync);
    g_test_add_func("/log/overwrite-waits", test_overwrite_waits);
    g_test_add_func("/log/damage-is-not-the-end", test_damage_is_not_the_end);
    g_test_add_func("/log/newer-owner-wins", test_newer_owner_wins);
    g_test_add_func("/log/salvage-cut-short", test_salvage_cut_short);
    g_test_add_func("/log/section-limits", test_section_limits);
    return g_test_run();
}
