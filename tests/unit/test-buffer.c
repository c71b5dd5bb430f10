/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The decisions of the RAM buffer
 */

#include "hybrid/plain.h"
#include "hybrid/buffer.h"

#define FRAMES      2048
#define DISK_BLOCKS (1 << 24)

typedef struct Buffer {
    HybridAround *around;
    HybridFrames *frames;
    GRand *rand;
    uint64_t asked;         /* blocks */
    uint64_t read;
    uint64_t reads;
} Buffer;

static void set_up(Buffer *b, const void *unused)
{
    b->around = hybrid_around_new(FRAMES);
    b->frames = hybrid_frames_new(FRAMES);
    b->rand = g_rand_new_with_seed(1);
}

static void tear_down(Buffer *b, const void *unused)
{
    hybrid_around_free(b->around);
    hybrid_frames_free(b->frames);
    g_rand_free(b->rand);
}

static bool has(const Buffer *b, uint64_t block)
{
    return hybrid_frames_find(b->frames, block) != HYBRID_NO_FRAME;
}

/* Returns the size of the window. */
static uint64_t miss(Buffer *b, uint64_t block, uint64_t count)
{
    HybridSpan window = hybrid_around_plan(b->around, hybrid_bytes(block),
                                           hybrid_bytes(count));

    g_assert_cmpuint(window.block, <=, block);
    g_assert_cmpuint(window.block + window.count, >=, block + count);
    g_assert_cmpuint(window.count, <=, MAX(count, 2ull * HYBRID_AROUND_BLOCKS));
    b->asked += count;
    if (has(b, block) && has(b, block + count - 1)) {
        return window.count;
    }
    b->reads++;
    for (uint64_t at = window.block; at < window.block + window.count; at++) {
        if (!has(b, at)) {
            b->read++;
            if (window.count > count) {
                hybrid_frames_insert(b->frames, at);
            }
        }
    }
    return window.count;
}

static uint64_t anywhere(Buffer *b)
{
    return g_rand_int(b->rand) % DISK_BLOCKS;
}

static void read_clusters(Buffer *b, unsigned clusters)
{
    while (clusters--) {
        uint64_t first = anywhere(b) & ~31ull;

        for (unsigned i = 0; i < 8; i++) {
            miss(b, first + i * 13 % 32, 1);
        }
    }
}

static void test_random(Buffer *b, const void *unused)
{
    for (unsigned i = 0; i < 50000; i++) {
        miss(b, anywhere(b), 1 + i % 16);
    }
    g_assert_cmpuint(b->read, ==, b->asked);
    g_assert_cmpuint(hybrid_frames_peak(b->frames), ==, 0);
}

static void test_sequential(Buffer *b, const void *unused)
{
    for (uint64_t block = 0; block < 20000; block += 2) {
        miss(b, block, 2);
    }
    g_assert_cmpuint(b->read, <, b->asked + HYBRID_AROUND_BLOCKS);
    g_assert_cmpuint(b->reads, <, 500);
}

static void test_large_requests(Buffer *b, const void *unused)
{
    for (uint64_t block = 3; block < 100000; block += 256) {
        g_assert_cmpuint(miss(b, block, 256), ==, 256);
    }
}

static void test_stream_amid_random(Buffer *b, const void *unused)
{
    unsigned widened = 0;

    for (uint64_t block = 0; block < 20000; block++) {
        miss(b, DISK_BLOCKS + block, 1);
        widened += miss(b, anywhere(b), 1) > 1 && block > 2000;
    }
    g_assert_cmpuint(widened, ==, 0);
    g_assert_cmpuint(b->reads, <, 21000);
}

static void test_clusters(Buffer *b, const void *unused)
{
    read_clusters(b, 1000);
    g_assert_cmpuint(b->reads, <, 1050);
    g_assert_cmpuint(b->read, <, 1000ull * 34);
}

static void test_stops(Buffer *b, const void *unused)
{
    unsigned widened = 0;

    read_clusters(b, 1000);
    for (unsigned i = 0; i < 10000; i++) {
        widened += miss(b, anywhere(b), 1) > 1;
    }
    g_assert_cmpuint(widened, <, 1000);
    g_assert_cmpuint(miss(b, anywhere(b), 1), ==, 1);
}

static void test_tiny(void)
{
    for (uint32_t frames = 1; frames < 100; frames++) {
        HybridAround *around = hybrid_around_new(frames);

        for (uint64_t block = 0; block < 200; block++) {
            HybridSpan window = hybrid_around_plan(around, hybrid_bytes(block),
                                                   HYBRID_BLOCK_SIZE);

            g_assert_cmpuint(window.count, <=, MAX(frames / 4, 1));
        }
        hybrid_around_free(around);
    }
}

static void test_frames(Buffer *b, const void *unused)
{
    for (uint64_t block = 0; block < FRAMES + 10; block++) {
        g_assert_cmpuint(hybrid_frames_insert(b->frames, block), ==,
                         block % FRAMES);
    }
    hybrid_frames_forget(b->frames, (HybridSpan) { 100, 5 });
    hybrid_frames_forget(b->frames, (HybridSpan) { 2000, HYBRID_MAX_BLOCKS });
    for (uint64_t block = 0; block < FRAMES + 10; block++) {
        g_assert_cmpint(has(b, block), ==,
                        block >= 10 && block - 100 >= 5 && block < 2000);
    }
    hybrid_frames_insert(b->frames, 5000);
    g_assert_true(has(b, 10));
}

#define ADD(name) \
    g_test_add("/buffer/" #name, Buffer, NULL, set_up, test_##name, tear_down)

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    ADD(random);
    ADD(sequential);
    ADD(large_requests);
    ADD(stream_amid_random);
    ADD(clusters);
    ADD(stops);
    ADD(frames);
    g_test_add_func("/buffer/tiny", test_tiny);
    return g_test_run();
}
