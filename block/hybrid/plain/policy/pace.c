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
    if (work == HYBRID_WORK_URGENT) {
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
            (pace->work != HYBRID_WORK_URGENT &&
             pace->seen[pace->work].count != count_for(pace->work, guest)));
}
