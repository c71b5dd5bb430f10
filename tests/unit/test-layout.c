/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The plain parts of compaction and of the archive
 */

#include "hybrid/plain.h"
#include "hybrid/lastuse.h"
#include "hybrid/layout.h"
#include "memstore.h"

#define EXTENTS     32
#define BLOCKS      (EXTENTS * HYBRID_EXTENT_BLOCKS)
#define HOST_BLOCKS (8 * BLOCKS)

/* A block's contents are one number; 0 means that it is not valid. */
typedef struct Disk {
    MemStore *store;
    uint32_t guest[BLOCKS];
    uint32_t host[HOST_BLOCKS];
    uint32_t serial;
} Disk;

static const HybridLayoutRules idle = {
    HYBRID_THRIFT_NONE, true, HYBRID_MAX_MASTERS
};
static const HybridLayoutRules urgent = {
    HYBRID_THRIFT_ALL, false, HYBRID_MAX_MASTERS
};

static void set_up(Disk *d, const void *unused)
{
    d->store = mem_store_new(0);
    g_assert_null(mem_store_load(d->store, false));
    g_assert_true(mem_store_write_super(d->store));
}

static void tear_down(Disk *d, const void *unused)
{
    mem_store_free(d->store);
}

static void write_block(Disk *d, uint64_t block)
{
    HybridExtents *map = &d->store->extents;
    HybridRun run = hybrid_extents_lookup(map, block, 1);
    HybridSpan span = { block, 1 };

    if (run.kind != HYBRID_RUN_DATA) {
        run.host_block = hybrid_extents_place(map, &span, 0);
        hybrid_extents_settle(map, span, true);
    }
    g_assert_cmpuint(run.host_block, <, HOST_BLOCKS);
    d->guest[block] = d->host[run.host_block] = ++d->serial;
}

static void discard(Disk *d, HybridSpan span)
{
    hybrid_extents_clear(&d->store->extents, span, HYBRID_RUN_ZERO, true);
    memset(d->guest + span.block, 0, span.count * sizeof(*d->guest));
}

static void copy(Disk *d, const HybridLayout *layout)
{
    for (unsigned i = 0; i < layout->copies->len; i++) {
        HybridCopy c = g_array_index(layout->copies, HybridCopy, i);

        g_assert_cmpuint(hybrid_blocks(c.to + c.bytes), <=, HOST_BLOCKS);
        memcpy(d->host + hybrid_blocks(c.to), d->host + hybrid_blocks(c.from),
               hybrid_blocks(c.bytes) * sizeof(*d->host));
    }
}

static unsigned run_round(Disk *d, HybridLayoutRules rules)
{
    HybridLayout layout;
    unsigned moved = 0;

    g_assert_true(mem_store_commit(d->store));
    hybrid_space_close_sparse(&d->store->space, 7);
    for (uint64_t index = 0; index < EXTENTS; index++) {
        if (hybrid_layout_plan(&layout, &d->store->extents, index, rules)) {
            copy(d, &layout);
            hybrid_layout_finish(&layout, &d->store->extents, true);
            moved++;
        }
    }
    hybrid_space_reopen(&d->store->space);
    return moved;
}

/* It ends by itself, and what it leaves can be loaded and is unchanged. */
static void compact(Disk *d, HybridLayoutRules rules)
{
    for (unsigned rounds = 0; run_round(d, rules); rounds++) {
        g_assert_cmpuint(rounds, <, 5);
    }
    mem_store_audit(d->store);
    g_assert_null(mem_store_load(d->store, false));
    g_assert_true(mem_store_write_super(d->store));
    for (uint64_t block = 0; block < BLOCKS; block++) {
        HybridRun run = hybrid_extents_lookup(&d->store->extents, block, 1);

        g_assert_cmpuint(run.kind == HYBRID_RUN_DATA ? d->host[run.host_block] :
                                                       0, ==, d->guest[block]);
    }
}

static void test_full_disk_has_no_parts(Disk *d, const void *unused)
{
    for (uint64_t i = 0; i < BLOCKS; i++) {
        write_block(d, i * 2741 % BLOCKS);
    }
    g_assert_cmpuint(d->store->extents.parts_size, >, 0);
    compact(d, idle);
    g_assert_cmpuint(d->store->extents.parts_size, ==, 0);
    g_assert_cmpuint(d->store->space.used, ==,
                     1 + d->store->log.masters->len + EXTENTS);
}

static void test_cheapest_cover(Disk *d, const void *unused)
{
    const HybridParts *parts;

    for (uint64_t block = 0; block < HYBRID_EXTENT_BLOCKS; block++) {
        write_block(d, block);
    }
    discard(d, (HybridSpan) { 36, 219 });
    compact(d, urgent);
    parts = hybrid_extents_parts(&d->store->extents, 0);
    g_assert_cmpuint(parts->main, ==, 0);
    g_assert_cmpuint(parts->nr_pages, ==, 3);
    g_assert_cmpuint((1 << parts->pages[0].order) +
                     (1 << parts->pages[1].order) +
                     (1 << parts->pages[2].order), ==, 37);
}

/* The guest's write lands between the plan and the copy, and must survive. */
static void test_churn_with_spoiled_plans(Disk *d, const void *unused)
{
    g_autoptr(GRand) rand = g_rand_new_with_seed(1);

    for (unsigned turn = 1; turn <= 20000; turn++) {
        uint64_t block = g_rand_int_range(rand, 0, BLOCKS);
        unsigned count = hybrid_in_extent(block, 1u << g_rand_int(rand) % 8);
        HybridLayout layout;
        bool planned = turn % 4 == 0 &&
                       hybrid_layout_plan(&layout, &d->store->extents,
                                          block / HYBRID_EXTENT_BLOCKS,
                                          turn % 8 ? idle : urgent);

        discard(d, (HybridSpan) { block, count });
        for (unsigned i = 0; i < (count + 1) / 2; i++) {
            write_block(d, block + i);
        }
        if (planned) {
            copy(d, &layout);
            hybrid_layout_finish(&layout, &d->store->extents, false);
        }
        if (turn % 100 == 0) {
            g_assert_true(mem_store_commit(d->store));
        }
        if (turn % 1000 == 0) {
            compact(d, turn % 2000 ? idle : urgent);
        }
    }
}

static void test_last_use(Disk *d, const void *unused)
{
    enum { FAR = 3 << 20, NOW = 5000000 };
    HybridRangeMap before = { 0 }, after = { 0 };

    hybrid_last_use_load(&before, &d->store->log, 1000);
    hybrid_rangemap_set(&before, 5, FAR - 10, 2000);
    hybrid_rangemap_set(&before, 7, 1, 2 * NOW);
    hybrid_last_use_save(&before, &d->store->log, FAR);
    g_assert_cmpuint(d->store->log.sections.bytes, <, 200);
    g_assert_true(mem_store_commit(d->store));
    g_assert_null(mem_store_load(d->store, false));

    hybrid_last_use_load(&after, &d->store->log, NOW);
    g_assert_cmpuint(hybrid_rangemap_get(&after, 4), ==, 1000);
    g_assert_cmpuint(hybrid_rangemap_get(&after, FAR - 6), ==, 2000);
    g_assert_cmpuint(hybrid_rangemap_get(&after, FAR - 5), ==, 1000);

    /* From a clock that was wrong, and beyond the disk as it was */
    g_assert_cmpuint(hybrid_rangemap_get(&after, 7), ==, NOW);
    g_assert_cmpuint(hybrid_rangemap_get(&after, FAR), ==, NOW);
    hybrid_rangemap_clear(&before);
    hybrid_rangemap_clear(&after);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add("/layout/full-disk-has-no-parts", Disk, NULL, set_up,
               test_full_disk_has_no_parts, tear_down);
    g_test_add("/layout/cheapest-cover", Disk, NULL, set_up,
               test_cheapest_cover, tear_down);
    g_test_add("/layout/churn-with-spoiled-plans", Disk, NULL, set_up,
               test_churn_with_spoiled_plans, tear_down);
    g_test_add("/last-use/round-trip", Disk, NULL, set_up, test_last_use,
               tear_down);
    return g_test_run();
}
