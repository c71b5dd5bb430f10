/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When the mover may use the slow disk
 *
 * While the guest uses it, the mover gets one request in a few hundred, too few
 * to show in the guest's 99th percentile.  So that all work ends, that lasts
 * for a limited time; after it the two take turns.
 */

#ifndef HYBRID_PACE_H
#define HYBRID_PACE_H

#include "hybrid/plain.h"

typedef enum HybridWork {
    HYBRID_WORK_SPARE,      /* gives way to the guest */
    HYBRID_WORK_ASKED,      /* by the user: gives way to the guest's reads */
    HYBRID_WORK_URGENT,     /* the guest would soon be worse off without it */
} HybridWork;

/* The guest's requests to the slow disk so far */
typedef struct HybridSlowUse {
    uint64_t requests;
    uint64_t reads;
} HybridSlowUse;

/* A zeroed one is valid. */
typedef struct HybridPace {
    struct {
        uint64_t count;
        int64_t busy_until_ms;
    } seen[HYBRID_WORK_URGENT];
    bool waiting;
    int64_t waiting_since_ms;
    int64_t asked_ms;
    uint64_t last_turn;

    /* Of the step under way */
    HybridWork work;
    bool brief;             /* the guest is using the disk: one request only */
} HybridPace;

/* Whether a step may start.  If not, ask again within a second. */
bool hybrid_pace_begin(HybridPace *pace, HybridWork work, HybridSlowUse guest,
                       int64_t now_ms);

/* Whether the step should end, after it has made @requests. */
bool hybrid_pace_ends(const HybridPace *pace, HybridSlowUse guest,
                      unsigned requests);

#endif
