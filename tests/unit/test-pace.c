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

#define START_MS    1000000
#define STEP_MS     50
#define MOVERS      20

/* The notices on one disk */
typedef struct Host {
    int64_t now_ms;
    int64_t claimed_until_ms;
    bool is_constant;
    int64_t seated_until_ms[HYBRID_SEATS];
    int seat;               /* taken last */
    unsigned most_at_once;
    unsigned askings;
} Host;

typedef struct Mover {
    HybridCourtesy courtesy;
    int64_t busy_until_ms;
    int seat;
    unsigned steps;
} Mover;

static bool have_claim(void *opaque, HybridClaim claim, int64_t beyond_ms)
{
    Host *h = opaque;

    return h->claimed_until_ms > beyond_ms &&
           (claim == HYBRID_CLAIM_ANY || h->is_constant);
}

static bool take_seat(void *opaque, unsigned seat, int64_t until_ms)
{
    Host *h = opaque;

    if (h->seated_until_ms[seat] > h->now_ms) {
        return false;
    }
    h->seated_until_ms[seat] = until_ms;
    h->seat = (int)seat;
    return true;
}

static void move(Host *h, Mover *m, HybridWork work)
{
    static const HybridNeighbourOps ops = { have_claim, take_seat };

    h->seat = -1;
    h->askings++;
    if (hybrid_courtesy_begin(&m->courtesy, work, &ops, h, h->now_ms)) {
        m->busy_until_ms = h->now_ms + STEP_MS;
        m->seat = h->seat;
        m->steps++;
    } else {
        g_assert_cmpint(m->courtesy.retry_ms, >, h->now_ms);
    }
}

/* Each mover has @steps to take; returns how many all take within @ms. */
static unsigned share(Host *h, HybridWork work, unsigned count, unsigned steps,
                      int64_t ms)
{
    Mover movers[MOVERS] = { 0 };
    unsigned total = 0;

    for (h->now_ms = START_MS; h->now_ms < START_MS + ms; h->now_ms++) {
        unsigned at_once = 0;

        for (Mover *m = movers; m < movers + count; m++) {
            if (m->busy_until_ms == h->now_ms && m->seat >= 0) {
                h->seated_until_ms[m->seat] = 0;
            }
            if (m->steps < steps &&
                h->now_ms >= MAX(m->busy_until_ms, m->courtesy.retry_ms)) {
                move(h, m, work);
            }
            at_once += m->busy_until_ms > h->now_ms;
        }
        h->most_at_once = MAX(h->most_at_once, at_once);
    }
    for (unsigned i = 0; i < count; i++) {
        total += movers[i].steps;
    }
    return total;
}

static bool is_constant(int64_t took_ms, int64_t pause_ms)
{
    HybridMisses m = { 0 };
    int64_t now = START_MS;

    for (unsigned i = 0; i < 100; i++) {
        now += pause_ms + took_ms;
        hybrid_pace_note_miss(&m, now - took_ms, now);
        hybrid_pace_note_miss(&m, now - took_ms, now);
    }
    g_assert_cmpint(m.total_ms, ==, 100 * took_ms);
    g_assert_cmpint(m.claims_until_ms[HYBRID_CLAIM_ANY] - now, ==,
                    CLAMP(2 * took_ms, 80, 1000));
    return m.claims_until_ms[HYBRID_CLAIM_CONSTANT];
}

static void test_claims(void)
{
    g_assert_true(is_constant(8, 0));
    g_assert_true(is_constant(200, 5));
    g_assert_false(is_constant(8, 8));
    g_assert_false(is_constant(9000, 9000));
}

static void test_beats(void)
{
    for (int64_t period = 0; period < 100000; period += 37) {
        int64_t deadline = START_MS + period * 7;
        int64_t beat = hybrid_pace_beat(deadline, period);

        g_assert_cmpint(beat, <=, deadline);
        g_assert_cmpint(deadline - beat, <=, period / 3);
        g_assert_true(period < 3000 || beat % 1000 == 0);
    }
}

static void test_seats(void)
{
    Host deserted = { 0 };
    Host resting = { .claimed_until_ms = START_MS - 5000 };
    Host busy = { .claimed_until_ms = INT64_MAX }, pressed = busy;

    g_assert_cmpuint(share(&deserted, HYBRID_WORK_SPARE, MOVERS, 3, 200), ==,
                     60);
    g_assert_cmpuint(share(&resting, HYBRID_WORK_SPARE, MOVERS, 1, 2000), ==,
                     20);
    g_assert_cmpuint(resting.most_at_once, ==, 1);
    g_assert_cmpuint(share(&pressed, HYBRID_WORK_URGENT, MOVERS, 3, 2000), ==,
                     60);
    g_assert_cmpuint(pressed.most_at_once, ==, 2);
    g_assert_cmpuint(share(&busy, HYBRID_WORK_TIMED, MOVERS, 1, 2000), ==, 20);
    g_assert_cmpuint(busy.most_at_once, ==, 1);

    /* A deadline does not wait for long, nor for a guest that never stops. */
    g_assert_cmpuint(share(&busy, HYBRID_WORK_TIMED, MOVERS, 9, 3300), ==, 180);
    busy = (Host) { .claimed_until_ms = INT64_MAX, .is_constant = true };
    g_assert_cmpuint(share(&busy, HYBRID_WORK_TIMED, MOVERS, 3, 600), ==, 60);
    g_assert_cmpuint(busy.most_at_once, ==, HYBRID_SEATS);
}

static void test_gives_way_to_neighbours(void)
{
    Host h = { .claimed_until_ms = INT64_MAX };

    g_assert_cmpuint(share(&h, HYBRID_WORK_SPARE, MOVERS, 99, 55000), ==, 0);
    g_assert_cmpuint(h.askings / MOVERS, <, 120);
    g_assert_cmpuint(share(&h, HYBRID_WORK_SPARE, MOVERS, 99, 100000), ==,
                     MOVERS);
    g_assert_cmpuint(h.most_at_once, <=, HYBRID_SEATS);
    g_assert_cmpuint(share(&h, HYBRID_WORK_ASKED, 1, 99, 20000), ==, 0);
    g_assert_cmpuint(share(&h, HYBRID_WORK_ASKED, 1, 99, 21000), ==, 20);

    h = (Host) { .claimed_until_ms = START_MS + 1000 };
    g_assert_cmpuint(share(&h, HYBRID_WORK_SPARE, 1, 5, 1400), ==, 5);
}

static void test_lying_neighbours(void)
{
    Host h = { .claimed_until_ms = INT64_MAX };

    for (unsigned i = 0; i < HYBRID_SEATS; i++) {
        h.seated_until_ms[i] = INT64_MAX;
    }
    g_assert_cmpuint(share(&h, HYBRID_WORK_TIMED, 1, 99, 2300), >=, 5);
    g_assert_cmpuint(share(&h, HYBRID_WORK_URGENT, 1, 99, 4700), >=, 10);
    g_assert_cmpuint(share(&h, HYBRID_WORK_ASKED, 1, 99, 24700), >=, 10);
    g_assert_cmpuint(share(&h, HYBRID_WORK_SPARE, 1, 99, 140000), ==, 2);
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/pace/free-disk", test_free_disk);
    g_test_add_func("/pace/gives-way", test_gives_way);
    g_test_add_func("/pace/patience-ends", test_patience_ends);
    g_test_add_func("/pace/pressing-work", test_pressing_work);
    g_test_add_func("/pace/claims", test_claims);
    g_test_add_func("/pace/beats", test_beats);
    g_test_add_func("/pace/seats", test_seats);
    g_test_add_func("/pace/neighbours", test_gives_way_to_neighbours);
    g_test_add_func("/pace/lying-neighbours", test_lying_neighbours);
    return g_test_run();
}
