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

/* What the host's cache or an SSD serves takes less. */
#define SLOW_MISS_MS    3
#define MAX_CLAIM_MS    1000

/* Three make most of the usual age of a recovery point. */
#define BEAT_MS         8000

/* A disk on which nobody has missed for this long needs no seats. */
#define DESERTED_MS     60000

/* Work that can wait takes one step in this time, however busy the disk is. */
#define TRICKLE_MS      (8 * BEAT_MS)

/* One mover prepares its request while the other's is served. */
#define USUAL_SEATS     2
#define SEAT_LEASE_MS   2000

/* After waiting this long for a seat, a mover works without one for a while. */
#define STANDING_MS     2000
#define UNSEATED_MS     250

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

/* One that has queued behind movers is followed by another that will. */
int64_t hybrid_pace_claim(int64_t since_ms, int64_t now_ms)
{
    int64_t took_ms = now_ms - since_ms;

    return took_ms < SLOW_MISS_MS ? 0 :
           now_ms + CLAMP(2 * took_ms, QUIET_MS, MAX_CLAIM_MS);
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

bool hybrid_courtesy_begin(HybridCourtesy *c, HybridWork work,
                           const HybridNeighbourOps *ops, void *opaque,
                           int64_t now_ms)
{
    unsigned seats = USUAL_SEATS;

    if (now_ms - c->asked_ms > GONE_MS) {
        *c = (HybridCourtesy) { 0 };
    }
    c->asked_ms = now_ms;
    c->gives_way = work < HYBRID_WORK_URGENT;
    c->brief = false;
    if (!ops->have_claim(opaque, now_ms - DESERTED_MS)) {
        c->giving_way_since_ms = 0;
        c->standing_since_ms = 0;
        return true;
    }
    if (work == HYBRID_WORK_TIMED &&
        ops->have_claim(opaque, now_ms - MAX_CLAIM_MS)) {
        seats = HYBRID_SEATS;
    } else if (c->gives_way && !ops->have_claim(opaque, now_ms)) {
        c->giving_way_since_ms = 0;
    } else if (c->gives_way) {
        int64_t since_ms = c->giving_way_since_ms ? c->giving_way_since_ms :
                                                    now_ms;
        int64_t until_ms = work == HYBRID_WORK_ASKED ? since_ms + PATIENCE_MS :
                           hybrid_pace_beat(since_ms + TRICKLE_MS, TRICKLE_MS);

        c->giving_way_since_ms = since_ms;
        if (now_ms < until_ms) {
            c->standing_since_ms = 0;
            return wait_for(c, since_ms, QUIET_MS / 2, until_ms, now_ms);
        }
        c->gives_way = false;
        c->brief = work == HYBRID_WORK_SPARE;
        seats = c->brief ? HYBRID_SEATS : seats;
    }
    if (!find_seat(c, seats, ops, opaque, now_ms)) {
        return false;
    }
    if (c->brief) {
        c->giving_way_since_ms = 0;
    }
    return true;
}
