/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of a fast tier, against an array, through commits and reloads
 */

#include "hybrid/plain.h"
#include "memstore.h"

#define BLOCKS  160
#define STRIDE  5           /* so that they spread over several extents */

typedef struct Block {
    HybridSlotState state;  /* of the current slot; free if there is none */
    uint32_t checksum;
} Block;

static void count_slot(HybridSlots *map, uint32_t slot, void *count)
{
    ((uint64_t *)count)[map->slot[slot].state]++;
}

static void compare(MemStore *store, const Block *model)
{
    HybridSlots *map = &store->slots;
    uint64_t count[HYBRID_SLOT_STATES] = { 0 }, dirty = 0;

    for (uint64_t i = 0; i < BLOCKS; i++) {
        const HybridSlot *slot = &map->slot[hybrid_slots_find(map, i * STRIDE)];
        HybridSpan span = { i * STRIDE, STRIDE };
        unsigned versions = 0;

        g_assert_cmpint(slot->state, ==, model[i].state);
        g_assert_cmpuint(slot->checksum, ==, model[i].checksum);
        g_assert_true(hybrid_slots_dirty_run(map, &span) ==
                      (model[i].state == HYBRID_SLOT_DIRTY));
        for (uint32_t v = hybrid_slots_next_version(map, i * STRIDE, 0); v;
             v = hybrid_slots_next_version(map, i * STRIDE, v)) {
            versions++;
        }
        g_assert_cmpuint(versions, <=, HYBRID_MAX_VERSIONS + 1);
    }
    hybrid_slots_foreach(map, (HybridSpan) { 0, HYBRID_MAX_BLOCKS }, count_slot,
                         count);
    g_assert_cmpmem(count, sizeof(count), map->count, sizeof(map->count));
    for (uint64_t index = hybrid_slots_next_extent(map, 0, 100, true);
         index < 100;
         index = hybrid_slots_next_extent(map, index + 1, 100, true)) {
        dirty += hybrid_slots_dirty_in_extent(map, index);
    }
    g_assert_cmpuint(dirty, ==, count[HYBRID_SLOT_DIRTY]);
    mem_store_audit(store);
}

static void change(MemStore *store, Block *model, GRand *rand)
{
    HybridSlots *map = &store->slots;
    uint64_t i = g_rand_int(rand) % BLOCKS;
    uint32_t slot = hybrid_slots_next_version(map, i * STRIDE, 0);
    HybridSlotState state = HYBRID_SLOT_BASE + g_rand_int(rand) % 3;
    unsigned what = g_rand_int(rand) % 8, count = 1;

    if (what < 4 || !slot) {
        slot = hybrid_blocks(hybrid_space_alloc_run(&store->space, &count));
        g_assert_cmpuint(slot, !=, 0);
        model[i] = (Block) { state, g_rand_int(rand) };
        hybrid_slots_insert(map, slot, i * STRIDE, model[i].checksum, state);
        return;
    }
    if (what % 2 && hybrid_slots_next_version(map, i * STRIDE, slot)) {
        slot = hybrid_slots_next_version(map, i * STRIDE, slot);
    }
    if (what < 6) {
        model[i] = (Block) { state, map->slot[slot].checksum };
        hybrid_slots_set_state(map, slot, state);
        return;
    }
    if (hybrid_slot_is_current(&map->slot[slot])) {
        model[i] = (Block) { 0 };
    }
    if (g_rand_boolean(rand)) {
        hybrid_slots_set_state(map, slot, HYBRID_SLOT_OLD);
    } else {
        hybrid_slots_remove(map, slot, false);
    }
}

static void test_model(void)
{
    g_autoptr(GRand) rand = g_rand_new_with_seed(6);
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);
    Block model[BLOCKS] = { 0 };
    uint64_t savepoints = 0;

    for (unsigned round = 0; round < 50; round++) {
        g_assert_null(mem_store_load(store, false));
        g_assert_true(mem_store_write_super(store));
        compare(store, model);
        for (unsigned step = 1; step <= 200; step++) {
            change(store, model, rand);
            if (step % 10 == 0) {
                compare(store, model);
                g_assert_true(mem_store_commit(store));
            }
        }
        savepoints += store->log.savepoints;
    }
    g_assert_cmpuint(savepoints, >=, 10);
    mem_store_free(store);
}

/* Home may change under a clean copy only once the disk has let go of it. */
static void test_barrier(void)
{
    MemStore *store = mem_store_new(HYBRID_MIN_TIER_SIZE);
    HybridSpan span = { 1000, 1 };
    unsigned count = 1;
    uint32_t slot;

    g_assert_null(mem_store_load(store, false));
    slot = hybrid_blocks(hybrid_space_alloc_run(&store->space, &count));
    hybrid_slots_insert(&store->slots, slot, span.block, 0, HYBRID_SLOT_CLEAN);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpuint(hybrid_slots_barrier(&store->slots, span), ==, 0);

    hybrid_slots_remove(&store->slots, slot, false);
    g_assert_cmpuint(hybrid_slots_barrier(&store->slots, span), >,
                     store->log.durable_ticket);
    g_assert_cmpuint(hybrid_blocks(hybrid_space_alloc_run(&store->space,
                                                          &count)), !=, slot);
    g_assert_true(mem_store_commit(store));
    g_assert_cmpuint(hybrid_slots_barrier(&store->slots, span), <=,
                     store->log.durable_ticket);
    mem_store_free(store);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/slots/model", test_model);
    g_test_add_func("/slots/barrier", test_barrier);
    return g_test_run();
}
