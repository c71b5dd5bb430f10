/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Home's journal, against arrays, through epochs, commits and reloads
 */

#include "hybrid/plain.h"
#include "memstore.h"

#define EXTENTS 8
#define BLOCKS  ((uint64_t)EXTENTS * HYBRID_EXTENT_BLOCKS)

typedef struct Test {
    MemStore *store;
    HybridJournal *journal;
    GRand *rand;
    uint64_t place[HYBRID_LAYERS][BLOCKS];
} Test;

static Test *test_new(uint32_t seed)
{
    Test *t = g_new0(Test, 1);

    t->store = mem_store_new(0);
    t->store->length = HYBRID_MAX_SIZE;
    g_assert_null(mem_store_load(t->store, false));
    g_assert_true(mem_store_write_super(t->store));
    t->journal = &t->store->extents.journal;
    t->rand = g_rand_new_with_seed(seed);
    return t;
}

static void test_free(Test *t)
{
    mem_store_free(t->store);
    g_rand_free(t->rand);
    g_free(t);
}

static uint64_t expected(const Test *t, uint64_t block, HybridLayer lowest)
{
    uint64_t place = HYBRID_PLACE_NONE;

    for (unsigned layer = lowest; layer < HYBRID_LAYERS; layer++) {
        place = t->place[layer][block] ?: place;
    }
    return place;
}

static void compare(Test *t)
{
    for (unsigned lowest = 0; lowest < HYBRID_LAYERS; lowest++) {
        for (HybridSpan span = { 0 }; span.block < BLOCKS;
             span.block += span.count) {
            uint64_t place;

            span.count = BLOCKS - span.block;
            place = hybrid_journal_find(t->journal, &span, lowest);
            g_assert_cmpuint(span.count, >, 0);
            for (uint64_t i = 0; i < span.count; i++) {
                g_assert_cmpuint(expected(t, span.block + i, lowest), ==,
                                 place + i * hybrid_place_is_data(place));
            }
        }
    }
    mem_store_audit(t->store);
}

static void put(Test *t, HybridLayer layer, HybridSpan span, uint64_t place)
{
    hybrid_journal_put(t->journal, layer, span, place);
    for (uint64_t i = 0; i < span.count; i++) {
        t->place[layer][span.block + i] = place +
                                          i * hybrid_place_is_data(place);
    }
}

static void write_span(Test *t, HybridLayer layer, HybridSpan span)
{
    while (span.count) {
        HybridSpan part = span;
        uint64_t host = hybrid_journal_place(t->journal, &part);

        g_assert_cmpuint(host, !=, 0);
        put(t, layer, part, host);
        hybrid_journal_let_go(t->journal, (HybridSpan) { host, part.count });
        span.block += part.count;
        span.count -= part.count;
    }
}

static void erase(Test *t, unsigned layers, HybridSpan span)
{
    hybrid_journal_erase(t->journal, layers, span);
    for (unsigned layer = 0; layer < HYBRID_LAYERS; layer++) {
        if (layers >> layer & 1) {
            memset(&t->place[layer][span.block], 0,
                   span.count * sizeof(uint64_t));
        }
    }
}

static void merge(Test *t, HybridLayer from, HybridLayer to)
{
    for (uint64_t i = 0; i < BLOCKS; i++) {
        uint64_t upper = t->place[MAX(from, to)][i];

        t->place[to][i] = upper ?: t->place[MIN(from, to)][i];
        t->place[from][i] = HYBRID_PLACE_NONE;
    }
}

static void end_epoch(Test *t)
{
    t->journal->closing = t->journal->open++;
    merge(t, HYBRID_LAYER_OPEN, HYBRID_LAYER_CLOSING);
}

static void make_point(Test *t)
{
    hybrid_point_set(&t->store->log, (HybridPoint) { t->journal->closing, 1 });
    g_assert_true(mem_store_commit(t->store));
    t->journal->point = t->journal->closing;
    t->journal->closing = 0;
    merge(t, HYBRID_LAYER_CLOSING, HYBRID_LAYER_POINT);
}

static void reload(Test *t)
{
    g_assert_true(mem_store_commit(t->store));
    g_assert_null(mem_store_load(t->store, false));
    g_assert_true(mem_store_write_super(t->store));
    merge(t, HYBRID_LAYER_CLOSING, HYBRID_LAYER_OPEN);
}

static void change(Test *t)
{
    unsigned what = g_rand_int(t->rand) % 40;
    uint64_t first = g_rand_int(t->rand) % BLOCKS;
    uint64_t count = 1 + g_rand_int(t->rand) %
                         (g_rand_int(t->rand) % 8 ? 6 : 900);
    HybridSpan span = { first, MIN(count, BLOCKS - first) };
    HybridLayer layer = t->journal->closing && what % 2 ? HYBRID_LAYER_CLOSING :
                                                          HYBRID_LAYER_OPEN;

    if (what < 20) {
        write_span(t, layer, span);
    } else if (what < 26) {
        put(t, layer, span, HYBRID_PLACE_ABSENT + what % 3);
    } else if (what < 33) {
        erase(t, 1 + g_rand_int(t->rand) % HYBRID_ALL_LAYERS, span);
    } else if (what < 35) {
        end_epoch(t);
    } else if (what < 37 && t->journal->closing) {
        make_point(t);
    } else if (what < 39) {
        hybrid_log_hurry(&t->store->log, HYBRID_MAX_MASTERS);
        g_assert_true(mem_store_commit(t->store));
    } else {
        reload(t);
    }
}

static void test_random(void)
{
    for (uint32_t seed = 0; seed < 6; seed++) {
        Test *t = test_new(seed);

        for (unsigned i = 0; i < 500; i++) {
            change(t);
            compare(t);
        }
        erase(t, HYBRID_ALL_LAYERS, (HybridSpan) { 0, BLOCKS });
        hybrid_journal_close_masters(t->journal);
        g_assert_true(hybrid_journal_is_empty(t->journal));
        g_assert_cmpuint(t->journal->masters, ==, 0);
        g_assert_cmpuint(t->journal->encoded_size, ==, 0);
        test_free(t);
    }
}

static void test_stream_needs_no_copy(void)
{
    Test *t = test_new(0);
    HybridLayers layers;

    for (uint64_t block = 0; block < BLOCKS; block += 16) {
        write_span(t, HYBRID_LAYER_OPEN, (HybridSpan) { block, 16 });
    }
    end_epoch(t);
    make_point(t);

    /* The first extent is what shows it to be a stream. */
    for (uint64_t index = 1; index < EXTENTS; index++) {
        uint64_t block = index * HYBRID_EXTENT_BLOCKS;
        uint64_t host = t->place[HYBRID_LAYER_POINT][block];

        hybrid_journal_expand(t->journal, index, &layers);
        g_assert_true(hybrid_rangemap_get(&t->journal->ripe, index));
        hybrid_extents_adopt(&t->store->extents, index,
                             hybrid_layers_master(&layers));
        erase(t, HYBRID_ALL_LAYERS,
              (HybridSpan) { block, HYBRID_EXTENT_BLOCKS });
        reload(t);
        g_assert_cmpuint(hybrid_extents_lookup(&t->store->extents, block,
                                               1).host_block, ==, host);
        compare(t);
    }
    test_free(t);
}

static void test_limit(void)
{
    Test *t = test_new(0);
    uint64_t count = 1;

    hybrid_journal_set_limit(t->journal, 2, false);
    write_span(t, HYBRID_LAYER_OPEN, (HybridSpan) { 1, 2 * 255 });
    g_assert_cmpuint(hybrid_journal_append(t->journal, &count), !=, 0);
    g_assert_cmpuint(t->journal->masters, ==, 2);
    count = HYBRID_EXTENT_BLOCKS;
    while (hybrid_journal_free_blocks(t->journal)) {
        g_assert_cmpuint(hybrid_journal_append(t->journal, &count), !=, 0);
    }
    g_assert_cmpuint(hybrid_journal_append(t->journal, &count), ==, 0);
    test_free(t);
}

static void test_zeroing_everything_is_small(void)
{
    Test *t = test_new(0);
    HybridSpan all = { 3, HYBRID_MAX_BLOCKS - 6 };
    uint64_t end = t->store->log.end;

    hybrid_journal_put(t->journal, HYBRID_LAYER_OPEN, all, HYBRID_PLACE_ZERO);
    reload(t);
    g_assert_cmpuint(t->store->log.end - end, <=, 2);
    all.block = HYBRID_MAX_BLOCKS / 2;
    g_assert_cmpuint(hybrid_journal_find(t->journal, &all, HYBRID_LAYER_OPEN),
                     ==, HYBRID_PLACE_ZERO);
    test_free(t);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/journal/random", test_random);
    g_test_add_func("/journal/stream", test_stream_needs_no_copy);
    g_test_add_func("/journal/limit", test_limit);
    g_test_add_func("/journal/zeroes", test_zeroing_everything_is_small);
    return g_test_run();
}
