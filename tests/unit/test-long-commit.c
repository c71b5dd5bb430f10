/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Changes that are too many for one commit, and notes of changes
 */

#include "hybrid/plain.h"
#include "memstore.h"

/* Each takes two entries of ten bytes when it is overwritten. */
#define BLOCKS  2400000

static MemStore *new_tier(uint64_t blocks)
{
    MemStore *store = mem_store_new(hybrid_bytes(3 * blocks + 4096));

    g_assert_null(mem_store_load(store, false));
    g_assert_true(mem_store_write_super(store));
    return store;
}

/* There is no data: the checksum stands for it. */
static void put(MemStore *store, uint64_t block, uint32_t version)
{
    unsigned count = 1;
    uint64_t slot = hybrid_blocks(hybrid_space_alloc_run(&store->space,
                                                         &count));

    hybrid_slots_insert(&store->slots, slot, block, version, HYBRID_SLOT_DIRTY);
}

static uint32_t version_of(MemStore *store, uint64_t block)
{
    uint32_t slot = hybrid_slots_find(&store->slots, block);

    return slot ? store->slots.slot[slot].checksum : 0;
}

static void test_cut_leaves_whole_blocks(void)
{
    MemStore *store = new_tier(BLOCKS);
    g_autofree HybridPads *pads = g_new0(HybridPads, 1);
    unsigned count[3] = { 0 };

    for (unsigned block = 0; block < BLOCKS; block++) {
        put(store, block, 1);
    }
    g_assert_true(mem_store_commit(store));

    /* These are acknowledged; the rest overflows the pad. */
    hybrid_notes_start(&store->log, pads);
    for (unsigned block = 0; block < BLOCKS; block += BLOCKS / 100) {
        put(store, block, 2);
        g_assert_true(hybrid_notes_take(&store->log));
    }
    for (unsigned block = 0; block < BLOCKS; block++) {
        if (block % (BLOCKS / 100)) {
            put(store, block, 2);
        }
    }
    g_assert_false(hybrid_notes_take(&store->log));

    /* The data is synced, and the first part written. */
    store->syncs_left = 1;
    g_assert_false(mem_store_commit(store));
    store->pads = pads;
    g_assert_null(mem_store_load(store, false));
    for (unsigned block = 0; block < BLOCKS; block++) {
        count[version_of(store, block)]++;
        g_assert_true(block % (BLOCKS / 100) || version_of(store, block) == 2);
    }
    g_assert_cmpuint(count[0], ==, 0);
    g_assert_cmpuint(count[1], >, 0);
    g_assert_cmpuint(count[2], >, BLOCKS / 2);
    mem_store_free(store);
}

static void test_sections_are_cut(void)
{
    MemStore *store = mem_store_new(0);
    enum { SECTIONS = 5 };

    g_assert_null(mem_store_load(store, false));
    g_assert_true(mem_store_write_super(store));
    for (unsigned i = 0; i < SECTIONS; i++) {
        hybrid_log_set_section(&store->log, HYBRID_SECTION_ID(200, i),
                               g_bytes_new_take(
                                   g_malloc0(HYBRID_MAX_SECTION_SIZE),
                                   HYBRID_MAX_SECTION_SIZE));
    }
    store->log.want_savepoint = true;
    hybrid_log_seal(&store->log);
    g_assert_cmpuint(store->log.sealed->rest.length, >, 0);
    g_assert_cmpuint(store->log.sealed->frames->len, <=, HYBRID_MAX_COMMIT);
    for (GList *part = store->log.sealed->rest.head; part; part = part->next) {
        g_assert_cmpuint(((GByteArray *)part->data)->len, <=,
                         HYBRID_MAX_COMMIT);
    }
    mem_store_free(store);
}

/* A kill at any step of a commit keeps every write that was noted. */
static void test_notes_survive_kills(void)
{
    enum { SMALL = 200 };
    g_autoptr(GRand) rand = g_rand_new_with_seed(3);
    g_autofree HybridPads *pads = g_new0(HybridPads, 1);
    MemStore *store = new_tier(SMALL);
    uint32_t expected[SMALL] = { 0 }, version = 0;
    unsigned resumed = 0;

    store->pads = pads;
    for (unsigned kill = 0; kill < 500; kill++) {
        hybrid_notes_start(&store->log, pads);
        for (unsigned steps = g_rand_int(rand) % 30; steps--;) {
            unsigned block = g_rand_int(rand) % SMALL;

            expected[block] = ++version;
            put(store, block, version);
            g_assert_true(hybrid_notes_take(&store->log));
            if (steps % 8 == 7 && !store->log.sealed) {
                g_assert_true(mem_store_commit(store));
            } else if (steps == 3 && kill % 2) {
                hybrid_log_seal(&store->log);
            }
        }
        g_assert_null(mem_store_load(store, false));
        for (unsigned block = 0; block < SMALL; block++) {
            g_assert_cmpuint(version_of(store, block), ==, expected[block]);
        }
        resumed += store->log.carried->len > 0;
        g_assert_true(mem_store_write_super(store));
        g_assert_true(mem_store_commit(store));
    }
    g_assert_cmpuint(resumed, >, 400);
    mem_store_free(store);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/long-commit/whole-blocks", test_cut_leaves_whole_blocks);
    g_test_add_func("/long-commit/sections", test_sections_are_cut);
    g_test_add_func("/notes/kills", test_notes_survive_kills);
    return g_test_run();
}
