/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When the mover may use the slow disk
 */

#include "hybrid/plain.h"
#include "hybrid/pace.h"

#define TICK_MS     100

typedef struct Disk {
    HybridPace pace;
    HybridSlowUse guest;
    int64_t now_ms;
} Disk;

static bool begin(Disk *d, HybridWork work)
{
    return hybrid_pace_begin(&d->pace, work, d->guest, d->now_ms);
}

/* The guest makes @reads and @writes a tick; returns the mover's requests. */
static unsigned compete(Disk *d, HybridWork work, unsigned ticks,
                        unsigned reads, unsigned writes)
{
    unsigned total = 0;

    while (ticks--) {
        unsigned requests = 0;

        d->now_ms += TICK_MS;
        d->guest.reads += reads;
        d->guest.requests += reads + writes;
        if (begin(d, work)) {
            while (!hybrid_pace_ends(&d->pace, d->guest, requests)) {
                requests++;
            }
        }
        total += requests;
    }
    return total;
}

static void test_free_disk(void)
{
    Disk d = { 0 };

    g_assert_cmpuint(compete(&d, HYBRID_WORK_SPARE, 10, 0, 0), ==, 160);

    /* The guest's first request ends the step, and its last the wait. */
    g_assert_false(hybrid_pace_ends(&d.pace, d.guest, 1));
    d.guest.requests++;
    g_assert_true(hybrid_pace_ends(&d.pace, d.guest, 1));
    g_assert_false(begin(&d, HYBRID_WORK_SPARE));
    g_assert_cmpuint(compete(&d, HYBRID_WORK_SPARE, 1, 0, 0), ==, 16);
}

static void test_gives_way(void)
{
    Disk d = { 0 };
    unsigned requests = compete(&d, HYBRID_WORK_SPARE, 190, 6, 6);

    g_assert_cmpuint(requests, >, 0);
    g_assert_cmpuint(requests, <, d.guest.requests / 200);
}

static void test_patience_ends(void)
{
    Disk d = { 0 };

    g_assert_cmpuint(compete(&d, HYBRID_WORK_ASKED, 200, 1, 0), ==, 0);
    g_assert_cmpuint(compete(&d, HYBRID_WORK_ASKED, 10, 1, 0), ==, 160);
    d.now_ms += 60000;
    g_assert_cmpuint(compete(&d, HYBRID_WORK_ASKED, 10, 1, 0), ==, 0);
}

static void test_pressing_work(void)
{
    Disk d = { 0 };

    g_assert_cmpuint(compete(&d, HYBRID_WORK_SPARE, 10, 0, 12), ==, 0);
    g_assert_cmpuint(compete(&d, HYBRID_WORK_ASKED, 10, 0, 12), ==, 160);
    g_assert_cmpuint(compete(&d, HYBRID_WORK_URGENT, 10, 12, 12), ==, 160);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/pace/free-disk", test_free_disk);
    g_test_add_func("/pace/gives-way", test_gives_way);
    g_test_add_func("/pace/patience-ends", test_patience_ends);
    g_test_add_func("/pace/pressing-work", test_pressing_work);
    return g_test_run();
}
