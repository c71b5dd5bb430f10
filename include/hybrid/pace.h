/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * When the mover may use the slow disk
 *
 * While its own guest uses it, the mover gets one request in a few hundred, too
 * few to show in the guest's 99th percentile.  So that all work ends, that
 * lasts for a limited time; after it the two take turns.
 *
 * Other guests on the same disk are its neighbours.  While they miss, work that
 * can wait does.  Movers take seats, and short steps, so that a miss finds
 * little ahead of it.  But a guest that never lets go of the disk meets every
 * step.  So work with a deadline starts on a beat of the host's clock, and
 * several movers then delay the same few misses.  Whatever the neighbours say,
 * every wait has an end.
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

typedef enum HybridClaim {
    HYBRID_CLAIM_ANY,
    HYBRID_CLAIM_CONSTANT,  /* by a guest that hardly lets go of the disk */
    HYBRID_CLAIMS,
} HybridClaim;

/* A guest's slow misses.  A zeroed one is valid. */
typedef struct HybridMisses {
    int64_t last_ms;
    int64_t total_ms;       /* for which it has waited */
    int64_t pressure_ms;
    int64_t claims_until_ms[HYBRID_CLAIMS];
} HybridMisses;

/* What the host's cache or an SSD serves takes less, and claims nothing. */
#define HYBRID_SLOW_MISS_MS 3

void hybrid_pace_note_miss(HybridMisses *m, int64_t since_ms, int64_t now_ms);

/* The last beat up to @deadline_ms, for work that recurs within @period_ms. */
int64_t hybrid_pace_beat(int64_t deadline_ms, int64_t period_ms);

#define HYBRID_SEATS 8

/* What a mover can learn of its neighbours, none of which is trusted */
typedef struct HybridNeighbourOps {
    bool (*have_claim)(void *opaque, HybridClaim claim, int64_t beyond_ms);
    bool (*take_seat)(void *opaque, unsigned seat, int64_t until_ms);
} HybridNeighbourOps;

/* A zeroed one is valid. */
typedef struct HybridCourtesy {
    int64_t asked_ms;
    int64_t giving_way_since_ms;    /* these three may be 0 */
    int64_t standing_since_ms;
    int64_t timed_since_ms;
    int64_t retry_ms;

    /* Of the step under way */
    bool gives_way;         /* it ends once a neighbour claims the disk */
    bool is_short;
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
