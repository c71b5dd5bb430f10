/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of home, against an array, through commits, savepoints and reloads
 */

#include "hybrid/plain.h"
#include "memstore.h"

#define BLOCKS ((uint64_t)12 * HYBRID_EXTENT_BLOCKS)

typedef struct Block {
    HybridRunKind kind;
    uint64_t where;         /* a host block, or a chunk's offset */
} Block;

typedef struct Test {
    MemStore *store;
    GRand *rand;
    uint64_t origin;
    Block model[BLOCKS];
} Test;

static void compare(Test *t)
{
    HybridRangeMap taken = { 0 };

    for (uint64_t block = 0; block < BLOCKS;) {
        HybridRun run = hybrid_extents_lookup(&t->store->extents,
                                              t->origin + block,
                                              BLOCKS - block);

        g_assert_cmpuint(run.count, >, 0);
        if (run.kind == HYBRID_RUN_DATA) {
            g_assert_false(hybrid_rangemap_count(&taken, run.host_block,
                                                 run.count));
            hybrid_rangemap_set(&taken, run.host_block, run.count, 1);
        }
        for (uint64_t i = 0; i < run.count; i++, block++) {
            g_assert_cmpint(run.kind, ==, t->model[block].kind);
            g_assert_cmpuint(t->model[block].where, ==,
                             run.kind == HYBRID_RUN_DATA ? run.host_block + i :
                                                           run.chunk.offset);
        }
    }
    hybrid_rangemap_clear(&taken);
    mem_store_audit(t->store);
}

static Block *modelled(Test *t, uint64_t block)
{
    return &t->model[block - t->origin];
}

static void write_span(Test *t, HybridSpan span)
{
    HybridExtents *map = &t->store->extents;

    while (span.count) {
        HybridRun run = hybrid_extents_lookup(map, span.block, span.count);
        HybridSpan part = { span.block, run.count };

        if (run.kind != HYBRID_RUN_DATA) {
            uint64_t host = hybrid_extents_place(map, &part, 0);
            bool written = g_rand_int(t->rand) % 10;

            g_assert_cmpuint(host, !=, 0);
            hybrid_extents_settle(map, part, written);
            for (uint64_t i = 0; written && i < part.count; i++) {
                *modelled(t, part.block + i) = (Block) { HYBRID_RUN_DATA,
                                                         host + i };
            }
        }
        span.block += part.count;
        span.count -= part.count;
    }
}

static void compress(Test *t, uint64_t block)
{
    HybridChunk chunk = {
        .bytes = 1 + g_rand_int(t->rand) % 65000,
        .blocks = UINT16_MAX,
    };

    block -= block % HYBRID_CHUNK_BLOCKS;
    chunk.offset = hybrid_space_alloc_packed(&t->store->space, chunk.bytes);
    hybrid_extents_set_chunk(&t->store->extents, block, &chunk);
    for (unsigned i = 0; i < HYBRID_CHUNK_BLOCKS; i++) {
        *modelled(t, block + i) = (Block) { HYBRID_RUN_COMPRESSED,
                                            chunk.offset };
    }
}

static void change(Test *t)
{
    unsigned what = g_rand_int(t->rand) % 10;
    uint64_t first = g_rand_int(t->rand) % BLOCKS;
    uint64_t count = 1 + g_rand_int(t->rand) %
                         (g_rand_int(t->rand) % 8 ? 6 : 700);
    HybridSpan span = { t->origin + first, MIN(count, BLOCKS - first) };
    HybridRunKind kind = what % 2 ? HYBRID_RUN_ZERO : HYBRID_RUN_ABSENT;

    if (what < 4) {
        write_span(t, span);
    } else if (what < 6) {
        compress(t, span.block);
    } else {
        hybrid_extents_clear(&t->store->extents, span, kind,
                             g_rand_boolean(t->rand));
        for (uint64_t i = 0; i < span.count; i++) {
            t->model[first + i] = (Block) { kind };
        }
    }
}

static void test_model(const void *at_end)
{
    g_autofree Test *t = g_new0(Test, 1);
    uint64_t savepoints = 0;

    t->store = mem_store_new(0);
    t->rand = g_rand_new_with_seed(4 + GPOINTER_TO_UINT(at_end));
    t->origin = at_end ? HYBRID_MAX_BLOCKS - BLOCKS : 0;
    for (unsigned round = 0; round < 40; round++) {
        g_assert_null(mem_store_load(t->store, false));
        g_assert_true(mem_store_write_super(t->store));
        compare(t);
        for (unsigned step = 1; step <= 120; step++) {
            change(t);
            if (step % 5 == 0) {
                compare(t);
                g_assert_true(mem_store_commit(t->store));
            }
        }
        savepoints += t->store->log.savepoints;
    }
    g_assert_cmpuint(savepoints, >=, 2);

    hybrid_extents_clear(&t->store->extents, (HybridSpan) { t->origin, BLOCKS },
                         HYBRID_RUN_ABSENT, true);
    g_assert_true(mem_store_commit(t->store));
    g_assert_cmpuint(t->store->space.used_bytes, ==,
                     (uint64_t)t->store->log.masters->len * HYBRID_EXTENT_SIZE);
    g_rand_free(t->rand);
    mem_store_free(t->store);
}

static void test_page_sizes(void)
{
    MemStore *store = mem_store_new(0);
    HybridSpan small = { 5, 1 };
    HybridSpan whole = { (uint64_t)2 * HYBRID_EXTENT_BLOCKS,
                         HYBRID_EXTENT_BLOCKS };
    uint64_t before;

    g_assert_null(mem_store_load(store, false));
    before = store->space.used_bytes;
    g_assert_true(hybrid_extents_place(&store->extents, &small, 0));
    hybrid_extents_settle(&store->extents, small, true);
    g_assert_cmpuint(store->space.used_bytes - before, ==, HYBRID_BLOCK_SIZE);

    g_assert_true(hybrid_extents_place(&store->extents, &whole, 0));
    g_assert_cmpuint(whole.count, ==, HYBRID_EXTENT_BLOCKS);
    hybrid_extents_settle(&store->extents, whole, true);
    g_assert_null(hybrid_extents_parts(&store->extents, 2));
    mem_store_free(store);
}

static void test_audit_can_fail(void)
{
    MemStore *store = mem_store_new(0);
    HybridChunk chunk = { .bytes = 100, .blocks = 1 };
    uint64_t page;

    g_assert_null(mem_store_load(store, false));
    page = hybrid_space_alloc_page(&store->space, 1);
    g_assert_cmpuint(hybrid_audit(&store->log).leaked, ==, 8192);
    hybrid_space_free(&store->space, page, 8192);

    chunk.offset = page;
    hybrid_extents_set_chunk(&store->extents, 0, &chunk);
    g_assert_cmpuint(hybrid_audit(&store->log).unprotected, ==, 100);
    chunk.offset += 70;
    hybrid_extents_set_chunk(&store->extents, HYBRID_CHUNK_BLOCKS, &chunk);
    g_assert_cmpuint(hybrid_audit(&store->log).shared, ==, 30);
    g_assert_cmpuint(hybrid_audit(&store->log).first_shared, ==, chunk.offset);
    mem_store_free(store);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_data_func("/extents/model", NULL, test_model);
    g_test_add_data_func("/extents/model-at-end", GUINT_TO_POINTER(1),
                         test_model);
    g_test_add_func("/extents/page-sizes", test_page_sizes);
    g_test_add_func("/extents/audit-can-fail", test_audit_can_fail);
    return g_test_run();
}
