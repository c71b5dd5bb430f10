/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When the mover may use the slow disk
 *
 * While its own guest uses it, the mover gets one request in a few hundred, too
 * few to show in the guest's 99th percentile.  So that all work ends, that
 * lasts for a limited time; after it the two take turns.
 *
 * Other guests on the same disk are its neighbours.  While they miss, work that
 * can wait does.  Steps take one of a few seats, so that a miss never finds all
 * movers ahead of it.  Work with a deadline starts on a beat of the host's
 * clock, so that several movers delay the same few misses.  Whatever the
 * neighbours say, every wait has an end.
 */

#ifndef HYBRID_PACE_H
#define HYBRID_PACE_H

#include "hybrid/plain.h"

typedef enum HybridWork {
    HYBRID_WORK_SPARE,      /* gives way to the guest */
    HYBRID_WORK_ASKED,      /* by the user: gives way to the guest's reads */
    HYBRID_WORK_URGENT,     /* the guest would soon be worse off without it */
    HYBRID_WORK_TIMED,      /* the same, but short, and begun on a beat */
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
    bool brief;             /* a guest is using the disk: one request only */
} HybridPace;

/* Whether a step may start.  If not, ask again within a second. */
bool hybrid_pace_begin(HybridPace *pace, HybridWork work, HybridSlowUse guest,
                       int64_t now_ms);

/* Whether the step should end, after it has made @requests. */
bool hybrid_pace_ends(const HybridPace *pace, HybridSlowUse guest,
                      unsigned requests);

/* Until when a miss claims the disk; 0 if it was too quick to need it. */
int64_t hybrid_pace_claim(int64_t since_ms, int64_t now_ms);

/* The last beat up to @deadline_ms, for work that recurs within @period_ms. */
int64_t hybrid_pace_beat(int64_t deadline_ms, int64_t period_ms);

#define HYBRID_SEATS 8

/* What a mover can learn of its neighbours, none of which is trusted */
typedef struct HybridNeighbourOps {
    bool (*have_claim)(void *opaque, int64_t at_ms);    /* then, or later */
    bool (*take_seat)(void *opaque, unsigned seat, int64_t until_ms);
} HybridNeighbourOps;

/* A zeroed one is valid. */
typedef struct HybridCourtesy {
    int64_t asked_ms;
    int64_t giving_way_since_ms;    /* these two are 0 while it does not */
    int64_t standing_since_ms;
    int64_t retry_ms;

    /* Of the step under way */
    bool gives_way;         /* it ends once a neighbour claims the disk */
    bool brief;
} HybridCourtesy;

/*
 * Whether the neighbours let a step start; it may then have a seat.  If not,
 * ask again at @c->retry_ms.
 */
bool hybrid_courtesy_begin(HybridCourtesy *c, HybridWork work,
                           const HybridNeighbourOps *ops, void *opaque,
                           int64_t now_ms);

#endif
