/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When the mover may use the slow disk
 */

#include "hybrid/plain.h"
#include "hybrid/pace.h"

/* The disk is free when the guest has left it alone for this long. */
#define QUIET_MS        80

#define GUEST_PER_TURN  256
#define PATIENCE_MS     20000

/* Work that has not asked for this long is done, and the next waits afresh. */
#define GONE_MS         2000

/* One step, after which the mover can be drained */
#define STEP_REQUESTS   16

#define MAX_CLAIM_MS    1000

/* Pressure builds up while a guest waits for more than 3/4 of the time. */
#define IDLE_WEIGHT     3
#define CONSTANT_MS     250

/* Three make most of the usual age of a recovery point. */
#define BEAT_MS         8000

/* A disk on which nobody has missed for this long needs no seats. */
#define DESERTED_MS     60000

/* Work that can wait takes one step in this time, however busy the disk is. */
#define TRICKLE_MS      (8 * BEAT_MS)

/* One mover prepares its request while the other's is served. */
#define URGENT_SEATS    2
#define SEAT_LEASE_MS   2000

/* After waiting this long for a seat, a mover works without one for a while. */
#define STANDING_MS     2000
#define UNSEATED_MS     250

/* Work with a deadline goes gently for this long. */
#define GENTLE_MS       2000

#define SEAT_POLL_MS    10
#define MAX_POLL_MS     1000

static uint64_t count_for(HybridWork work, HybridSlowUse guest)
{
    return work == HYBRID_WORK_ASKED ? guest.reads : guest.requests;
}

static bool disk_is_free(HybridPace *pace, HybridWork work, HybridSlowUse guest,
                         int64_t now_ms)
{
    if (pace->seen[work].count != count_for(work, guest)) {
        pace->seen[work].count = count_for(work, guest);
        pace->seen[work].busy_until_ms = now_ms + QUIET_MS;
    }
    return now_ms >= pace->seen[work].busy_until_ms;
}

bool hybrid_pace_begin(HybridPace *pace, HybridWork work, HybridSlowUse guest,
                       int64_t now_ms)
{
    pace->waiting &= now_ms - pace->asked_ms <= GONE_MS;
    pace->asked_ms = now_ms;
    pace->work = work;
    pace->brief = false;
    if (work >= HYBRID_WORK_URGENT) {
        return true;
    }
    if (disk_is_free(pace, work, guest, now_ms)) {
        pace->waiting = false;
        return true;
    }
    if (!pace->waiting) {
        pace->waiting = true;
        pace->waiting_since_ms = now_ms;
        pace->last_turn = guest.requests;
    }
    if (now_ms - pace->waiting_since_ms >= PATIENCE_MS) {
        pace->work = HYBRID_WORK_URGENT;
        return true;
    }
    pace->brief = guest.requests - pace->last_turn >= GUEST_PER_TURN;
    if (pace->brief) {
        pace->last_turn = guest.requests;
    }
    return pace->brief;
}

bool hybrid_pace_ends(const HybridPace *pace, HybridSlowUse guest,
                      unsigned requests)
{
    return requests &&
           (pace->brief || requests >= STEP_REQUESTS ||
            (pace->work < HYBRID_WORK_URGENT &&
             pace->seen[pace->work].count != count_for(pace->work, guest)));
}

void hybrid_pace_note_miss(HybridMisses *m, int64_t since_ms, int64_t now_ms)
{
    int64_t waited_ms = MAX(now_ms - MAX(since_ms, m->last_ms), 0);
    int64_t idle_ms = MAX(since_ms - m->last_ms, 0);

    /* One that has queued behind movers is followed by another that will. */
    int64_t until_ms = now_ms + CLAMP(2 * (now_ms - since_ms), QUIET_MS,
                                      MAX_CLAIM_MS);

    m->last_ms = MAX(m->last_ms, now_ms);
    m->total_ms += waited_ms;
    m->pressure_ms = MIN(MAX(m->pressure_ms - IDLE_WEIGHT * idle_ms, 0) +
                         MIN(waited_ms, QUIET_MS), 2 * CONSTANT_MS);
    m->claims_until_ms[HYBRID_CLAIM_ANY] = until_ms;
    m->claims_until_ms[HYBRID_CLAIM_CONSTANT] =
        m->pressure_ms >= CONSTANT_MS ? until_ms : 0;
}

/* Beats are halved, so that those of different periods coincide. */
int64_t hybrid_pace_beat(int64_t deadline_ms, int64_t period_ms)
{
    int64_t beat_ms = BEAT_MS;

    while (beat_ms % 2 == 0 && beat_ms > period_ms / 3) {
        beat_ms /= 2;
    }
    return beat_ms > period_ms / 3 ? deadline_ms :
                                     deadline_ms - deadline_ms % beat_ms;
}

/* Whoever has waited long is asked less often. */
static bool wait_for(HybridCourtesy *c, int64_t since_ms, int64_t least_ms,
                     int64_t until_ms, int64_t now_ms)
{
    c->retry_ms = MIN(now_ms + CLAMP((now_ms - since_ms) / 16, least_ms,
                                     MAX_POLL_MS), until_ms);
    return false;
}

static bool find_seat(HybridCourtesy *c, unsigned seats,
                      const HybridNeighbourOps *ops, void *opaque,
                      int64_t now_ms)
{
    int64_t since_ms = c->standing_since_ms ? c->standing_since_ms : now_ms;

    c->standing_since_ms = 0;
    for (unsigned seat = 0; seat < seats; seat++) {
        if (ops->take_seat(opaque, seat, now_ms + SEAT_LEASE_MS)) {
            return true;
        }
    }
    if (now_ms - since_ms < STANDING_MS + UNSEATED_MS) {
        c->standing_since_ms = since_ms;
    }
    return now_ms - since_ms >= STANDING_MS ||
           wait_for(c, since_ms, SEAT_POLL_MS, since_ms + STANDING_MS, now_ms);
}

/* Whether work that can wait has done so for long enough. */
static bool has_given_way(HybridCourtesy *c, HybridWork work, int64_t now_ms)
{
    int64_t since_ms = c->giving_way_since_ms ? c->giving_way_since_ms : now_ms;
    int64_t until_ms = work == HYBRID_WORK_ASKED ? since_ms + PATIENCE_MS :
                       hybrid_pace_beat(since_ms + TRICKLE_MS, TRICKLE_MS);

    c->giving_way_since_ms = since_ms;
    if (now_ms < until_ms) {
        c->standing_since_ms = 0;
        return wait_for(c, since_ms, QUIET_MS / 2, until_ms, now_ms);
    }
    c->gives_way = false;
    c->brief = work == HYBRID_WORK_SPARE;
    return true;
}

static unsigned count_seats(const HybridCourtesy *c, HybridWork work,
                            const HybridNeighbourOps *ops, void *opaque,
                            int64_t now_ms)
{
    if (c->timed_since_ms && now_ms - c->timed_since_ms >= GENTLE_MS) {
        return HYBRID_SEATS;
    }
    if (c->timed_since_ms || c->brief) {
        return ops->have_claim(opaque, HYBRID_CLAIM_CONSTANT,
                               now_ms - MAX_CLAIM_MS) ? HYBRID_SEATS : 1;
    }
    return work == HYBRID_WORK_URGENT ? URGENT_SEATS : 1;
}

bool hybrid_courtesy_begin(HybridCourtesy *c, HybridWork work,
                           const HybridNeighbourOps *ops, void *opaque,
                           int64_t now_ms)
{
    unsigned seats;

    if (now_ms - c->asked_ms > GONE_MS) {
        *c = (HybridCourtesy) { 0 };
    }
    c->asked_ms = now_ms;
    c->timed_since_ms = work != HYBRID_WORK_TIMED ? 0 :
                        c->timed_since_ms ? c->timed_since_ms : now_ms;
    c->gives_way = work < HYBRID_WORK_URGENT;
    c->is_short = false;
    c->brief = false;
    if (!ops->have_claim(opaque, HYBRID_CLAIM_ANY, now_ms - DESERTED_MS)) {
        c->giving_way_since_ms = 0;
        c->standing_since_ms = 0;
        return true;
    }
    if (c->gives_way && !ops->have_claim(opaque, HYBRID_CLAIM_ANY, now_ms)) {
        c->giving_way_since_ms = 0;
    } else if (c->gives_way && !has_given_way(c, work, now_ms)) {
        return false;
    }
    seats = count_seats(c, work, ops, opaque, now_ms);
    if (!find_seat(c, seats, ops, opaque, now_ms)) {
        return false;
    }
    c->is_short = seats == 1;
    if (c->brief) {
        c->giving_way_since_ms = 0;
    }
    return true;
}
