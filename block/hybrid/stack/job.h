/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Background jobs, and what they and the mover know of each other
 *
 * A job is a HybridJob, which the file that does the work registers.  The mover
 * asks the jobs of a lane, by rank, whether they are due, and runs one short
 * step of the first that is.  It asks after each step and each tick, but the
 * clock stops with the guest: whatever makes a job due calls hybrid_want().
 *
 * Only steps are called without the stores' mutex.  One that moves data is a
 * part of the stack, and takes the range locks and watches of private.h.  An
 * error in either lane, and the rate limit, pause the slow one.  Only that lane
 * has a clock of its own, so periodic work goes there.
 */

#ifndef BLOCK_HYBRID_STACK_JOB_H
#define BLOCK_HYBRID_STACK_JOB_H

#include "hybrid/pace.h"
#include "block/hybrid/stack/stack.h"

/* Two, so that work on the SSD never waits for the slow disk. */
enum {
    HYBRID_LANE_SLOW,
    HYBRID_LANE_FAST,
    HYBRID_LANES,
};

/* The lowest is asked first.  Add to one of these to order jobs within it. */
enum {
    HYBRID_RANK_WATCH   = 100,  /* notice trouble and finished changes */
    HYBRID_RANK_SAVE    = 200,  /* rescue; then reclaim and commit */
    HYBRID_RANK_ROOM    = 300,  /* writes will fail without it */
    HYBRID_RANK_AWAITED = 400,  /* recall, shrink, compact on request */
    HYBRID_RANK_MIGRATE = 500,  /* orders, pins, write-back, warming up */
    HYBRID_RANK_SETTLE  = 600,  /* once nothing is left to move */
    HYBRID_RANK_TIDY    = 700,  /* archive and compact when there is time */
};

typedef enum HybridDue {
    /* These get the slow disk as hybrid/pace.h shares it out. */
    HYBRID_DUE_SPARE = HYBRID_WORK_SPARE,
    HYBRID_DUE_ASKED = HYBRID_WORK_ASKED,
    HYBRID_DUE_URGENT = HYBRID_WORK_URGENT,
    HYBRID_DUE_TIMED = HYBRID_WORK_TIMED,

    HYBRID_DUE_NOT,
    HYBRID_DUE_NOW,         /* even if others are held */
    HYBRID_DUE_IN_TURN,     /* alternates with later jobs, but for tidying */
} HybridDue;

/* What the guest has done since the last tick */
typedef enum HybridMood {
    HYBRID_MOOD_QUIET = 0,
    HYBRID_MOOD_BUSY = 1,
    HYBRID_MOOD_FELL_IDLE = 2,  /* goes with either */
} HybridMood;

/* Any function may be NULL, but a job that is ever due needs its step. */
typedef struct HybridJob {
    const char *name;
    unsigned lane;          /* slow, unless it is given */
    int rank;
    bool reads_base;        /* so it gives way on the base's disk too */
    size_t state_size;      /* for each image; zeroed at first */
    HybridDue (*due)(HybridStack *s);

    /* Returns the bytes that it moved to or from slow storage, or an error. */
    int64_t coroutine_fn GRAPH_RDLOCK_PTR
        (*co_step)(HybridStack *s);
    uint64_t (*pending)(HybridStack *s);    /* in blocks */
    void (*tick)(HybridStack *s, HybridMood mood);
    void (*stop)(HybridStack *s);           /* frees what its state holds */
} HybridJob;

#define hybrid_job_init(job)                                                \
    static void __attribute__((constructor)) register_##job(void)           \
    {                                                                       \
        hybrid_job_register(&(job));                                        \
    }

void hybrid_job_register(const HybridJob *job);
const GSList *hybrid_jobs(void);
void *hybrid_job_state(HybridStack *s, const HybridJob *job);

enum {
    HYBRID_WANT_SLOW = BIT(HYBRID_LANE_SLOW),   /* that lane looks for work */
    HYBRID_WANT_FAST = BIT(HYBRID_LANE_FAST),
    HYBRID_WANT_CLOCK = BIT(HYBRID_LANES),
    HYBRID_WANT_ALL = HYBRID_WANT_SLOW | HYBRID_WANT_FAST | HYBRID_WANT_CLOCK,
    HYBRID_WANT_RETRY = HYBRID_WANT_CLOCK << 1, /* even if it is backing off */
};

/* For work whose failure must not hold up the rest */
typedef struct HybridBackoff {
    int64_t not_before_ms;
    int64_t delay_ms;
    char *error;
} HybridBackoff;

/* Takes over @error, which is reported if it is the first; NULL is success. */
void hybrid_backoff_note(HybridStack *s, HybridBackoff *backoff, char *error);
void hybrid_backoff_lengthen(HybridBackoff *backoff);

/* The stack and the mover each let the other read one of these two. */
typedef struct HybridDemand {
    HybridMode mode;        /* may be read without the mutex */
    uint64_t requests;
    HybridSlowUse slow;     /* the guest's, of home or below */
} HybridDemand;

typedef struct HybridOutlook {
    bool drained;
    bool ticking;
    bool idle;              /* the guest, unless it has made more requests */
    uint64_t requests_seen;
    bool in_slow_step;
    bool held;              /* an earlier job waits for the slow disk */
    HybridBackoff failing;
    HybridPace pace;
} HybridOutlook;

/* The stack's one call upwards: a request is what gives the mover work. */
typedef void HybridWantFunc(void *mover, unsigned wants);

const HybridDemand *hybrid_stack_meet_mover(HybridStack *s,
                                            HybridWantFunc *want, void *mover,
                                            const HybridOutlook *outlook);
void hybrid_want(HybridStack *s, unsigned wants);
bool hybrid_may_move(HybridStack *s);

/* Whether the time has come; if not, a slow job is asked again when it has. */
bool hybrid_job_after(HybridStack *s, int64_t not_before_ms);

/* The earliest such time since the last call, or 0. */
int64_t hybrid_take_wake_time(HybridStack *s);

/* Other guests and movers on the same slow disks; see neighbours.c. */

/* Without the mutex.  It is cheap, unless they have been forgotten. */
void GRAPH_RDLOCK hybrid_find_neighbours(HybridStack *s);
void hybrid_forget_neighbours(HybridStack *s);

/* Whether they let a step start.  If not, the job is asked again in time. */
bool hybrid_neighbours_allow(HybridStack *s, const HybridJob *job,
                             HybridWork work, bool *brief);
void hybrid_leave_seat(HybridStack *s);

#endif
