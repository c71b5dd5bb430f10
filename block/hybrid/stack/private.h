/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The stack's own state, and what its files share
 *
 * A step that moves data at home or in the archive holds the write-back lock,
 * which is taken before any range lock.  Then only the guest can change those
 * two stores, and a watch tells when it does.
 */

#ifndef BLOCK_HYBRID_STACK_PRIVATE_H
#define BLOCK_HYBRID_STACK_PRIVATE_H

#include "hybrid/layout.h"
#include "block/hybrid/stack/job.h"

/* Longer requests are served in windows of this many blocks. */
#define HYBRID_WINDOW_BLOCKS    1024

/* Arrays by store have the tiers at their levels, and then home. */
#define HYBRID_HOME     HYBRID_LEVELS
#define HYBRID_STORES   (HYBRID_LEVELS + 1)

typedef struct HybridBuffer HybridBuffer;
typedef struct HybridFill HybridFill;
typedef struct HybridNeighbours HybridNeighbours;

#define HYBRID_LOCK_COUNTS 1024

typedef enum HybridLockKind {
    HYBRID_LOCK_READ,       /* shared: what the guest reads here stays put */
    HYBRID_LOCK_WRITE,      /* exclusive: it changes, or changes its place */
    HYBRID_LOCK_HOME,       /* exclusive among those who write to home */
    HYBRID_LOCK_WATCH,      /* holds up nobody; a writer spoils it instead */
} HybridLockKind;

typedef struct HybridLock {
    HybridSpan span;
    HybridLockKind kind;
    bool spoiled;
    CoQueue waiters;
    QTAILQ_ENTRY(HybridLock) next;
} HybridLock;

/* See turns.c */
typedef struct HybridTurns {
    QEMUTimer *timer;       /* in the main loop */
    CoQueue waiting;
    uint64_t requests_at_arming;
    uint64_t requests_at_lull;
} HybridTurns;

typedef struct HybridPins {
    HybridBlockSet manual;
    HybridBoot boot;
    bool base_knows_of_boot;

    /* The boot's own clock */
    int64_t clock_ms;
    int64_t polled_ms;
    int64_t time_in_misses_ms;  /* by then */
    bool guest_is_paused;

    /* When it was last looked at which blocks take room */
    bool is_measured;
    bool base_was_cacheable;
    uint64_t base_copies;

    /* A pass over both sets, which fetches what the tier lacks */
    uint64_t fetch_left;
    unsigned fetch_span;
    uint64_t fetch_done;    /* within that span */
    bool fetch_again;
} HybridPins;

/* In the order in which one kind of pass takes over from another. */
typedef enum HybridPassKind {
    HYBRID_PASS_NONE,
    HYBRID_PASS_IDLE,
    HYBRID_PASS_SHRINK,     /* the store has data above its ceiling */
    HYBRID_PASS_ASKED,
    HYBRID_PASS_URGENT,     /* the store cannot grow, and is nearly full */
} HybridPassKind;

/* A compaction of one store, in rounds over its map. */
typedef struct HybridPass {
    HybridPassKind kind;
    bool asked;             /* by hybrid-compact, and not done yet */
    unsigned round;
    bool in_round;
    uint64_t cursor;
    uint32_t main_below;
    uint64_t moved;         /* extents or slots, in this round */
    uint64_t uncommitted;
    uint64_t last_savepoint;
    int64_t started_ms;

    /* Since the last pass */
    uint64_t log_seen;
    bool squeezed;          /* it was an urgent one */
    bool failed;
    int64_t not_before_ms;
} HybridPass;

typedef struct HybridArchiving {
    HybridRangeMap last_use;
    bool unsaved;
    uint32_t next_save;     /* a stamp, as are the other times */

    /* Extents that are to come home */
    HybridRangeMap wanted;
    uint64_t nr_wanted;
    uint64_t recall_cursor;

    /* A scan of home for extents that have expired */
    bool scanning;
    uint64_t cursor;
    uint64_t next_scan;
    uint64_t age;           /* the option, when the scan began */
    uint64_t uncommitted;

    /* Apart, so that a full archive can still be emptied */
    HybridBackoff writing;
    HybridBackoff recalling;
} HybridArchiving;

/* Changes to the disk that the recovery point lacks */
typedef struct HybridEpoch {
    int64_t since_ms;       /* 0 if there are none */
    uint64_t bytes;
} HybridEpoch;

/* What the writer owes to the closing epoch; see hybrid_slot_is_owed(). */
typedef struct HybridDebts {
    HybridTier *tier;
    uint64_t ended_ms;      /* by the wall clock */
    uint32_t cursor;        /* a slot */
    bool past_barrier;
    bool spoiled;           /* a slot could not be read */
    int error;              /* and is still dirty */
} HybridDebts;

/* A pass over the journal */
typedef struct HybridFold {
    bool is_under_way;
    bool copies;            /* or else it takes only what is ripe */
    uint64_t cursor;        /* an extent */
    uint64_t uncommitted;
} HybridFold;

typedef struct HybridEpochs {
    bool in_use;            /* constant while requests may come */
    bool suspended;         /* for lack of room; home changes in place */
    int64_t suspended_ms;

    unsigned in_flight;
    bool gate_is_shut;
    CoQueue at_gate;
    CoQueue gatekeeper;

    HybridEpoch open;
    HybridEpoch closing;    /* stays, if it does not become a point */
    bool is_closing;
    HybridDebts debts;
    int stuck;              /* the error that has spoiled the last epoch */
    uint64_t wanted_epoch;  /* by the point, without waiting for its age */
    uint8_t stagger;        /* random */
    int64_t beat_ms;        /* when the next point's came, or 0 */
    uint64_t last_closing_ms;   /* from its beat on; 0 before the first point */
    uint64_t reads_seen;    /* of demand.slow, at the last append */
    int64_t late_since_ms;
    bool was_late;          /* by the last event */

    HybridFold ripe;
    HybridFold copying;
    bool may_copy;          /* a further pass may find something */

    bool journal_armed;     /* its feature bit is durable; atomic */
    uint64_t edits_seen;
    uint64_t log_from;      /* not 0: the journal's records end here */
} HybridEpochs;

/* See room.c */
typedef struct HybridRoom {
    /* Changed only while no job runs */
    HybridMember *member;   /* NULL unless the fast tier is in a pool */
    char *path;
    HybridGauge *gauge;
    QEMUTimer *timer;

    bool exchange_is_due;
    bool is_dozing;
    bool has_run_dry;       /* its file system has been full */
    int64_t reported_ms;
    int64_t stock_not_before_ms;
    uint64_t requests_seen;
    HybridReport report;    /* the last */
    uint64_t hit_bytes;
    uint64_t missed_bytes;
    uint64_t size;
    uint64_t for_pins;
} HybridRoom;

struct HybridStack {
    /* Constant, or with locks of their own */
    BlockDriverState *bs;
    HybridBase *base;
    HybridNeighbours *neighbours;
    HybridWantFunc *want;
    void *mover;
    const HybridOutlook *outlook;
    HybridStore home;
    HybridTier tiers[HYBRID_LEVELS];
    bool reported_bad_chunk;    /* atomic */

    /* Guarded by @links_lock */
    CoMutex links_lock;
    bool writer_loose;      /* home durably says that the writer is loose */

    /* Guarded by @write_back_lock */
    CoMutex write_back_lock;
    uint8_t *scratch;
    uint8_t *append_buffer;     /* while slots are owed */
    GArray *cleaning;       /* slots that wait for home's commit */
    uint64_t write_back_cursor;     /* a block */
    bool pass_found_work;
    bool pass_met_damage;

    /* Guards the stores' maps and all that follows; never held across I/O. */
    QemuMutex lock;
    HybridDemand demand;
    int64_t wake_at_ms;
    HybridTuning tuning;
    HybridTraffic guest;
    uint64_t guest_tickets[HYBRID_STORES];  /* what a flush has to commit */

    bool has_fast_tier;
    bool base_is_cacheable;
    HybridTier *pin_tier;
    HybridTier *writer;     /* takes the guest's writes; may be NULL */
    bool writer_armed;      /* home durably says that it is needed */
    bool writer_leaves;     /* it takes no writes, and is written back */

    QTAILQ_HEAD(, HybridLock) locks;
    uint32_t lock_counts[HYBRID_LOCK_COUNTS];   /* see lock.c */
    HybridLock everything;
    HybridPolicy *policy;
    HybridBuffer *buffer;
    HybridPins pins;
    HybridTurns turns;
    HybridRoom room;
    HybridEpochs epochs;

    /* What there is to do */
    GHashTable *job_states;
    QSIMPLEQ_HEAD(, HybridFill) fills;
    unsigned nr_fills;
    uint64_t fill_blocks;
    uint64_t commits_wanted;
    bool want_complete;     /* home is to hold everything */
    bool handing_over;      /* and to stay so, for a live migration */
    bool over_dirty_share;
    bool just_tended[HYBRID_FAST_LEVELS];   /* and nothing has happened since */
    HybridChange changes[HYBRID_LEVELS];
    HybridPass passes[HYBRID_STORES];
    HybridArchiving archive;
};

static inline HybridStack *stack_at(BlockDriverState *bs)
{
    return ((HybridNode *)bs->opaque)->stack;
}

static inline HybridStack *stack_of(const HybridTier *tier)
{
    return container_of(tier->store.home, HybridStack, home);
}

static inline uint64_t disk_size(const HybridStack *s)
{
    return s->home.super.size;
}

static inline bool is_loaded(const HybridStack *s)
{
    return s->demand.mode != HYBRID_MODE_CLOSED;
}

static inline bool is_writing(const HybridStack *s)
{
    return qatomic_read(&s->demand.mode) >= HYBRID_MODE_WRITING;
}

/* Whether a failed checksum proves damage. */
static inline bool maps_are_current(const HybridStack *s)
{
    return qatomic_read(&s->demand.mode) != HYBRID_MODE_FOLLOWING;
}

static inline bool writer_has_failed(const HybridStack *s)
{
    return hybrid_tier_has_failed(s->writer);
}

static inline uint64_t hybrid_dirty_limit(const HybridStack *s)
{
    return hybrid_tier_capacity(s->writer) * s->tuning.dirty_share / 100;
}

static inline bool guest_is_idle(const HybridStack *s)
{
    return s->outlook->idle && s->outlook->requests_seen == s->demand.requests;
}

static inline void note_request(HybridStack *s)
{
    s->demand.requests++;
    if (!s->outlook->ticking) {
        hybrid_want(s, HYBRID_WANT_CLOCK);
    }
}

static inline HybridTier *hybrid_archive(HybridStack *s)
{
    return &s->tiers[HYBRID_LEVEL_ARCHIVE];
}

static inline HybridStore *hybrid_store_at(HybridStack *s, unsigned index)
{
    return index == HYBRID_HOME ? &s->home : &s->tiers[index].store;
}

static inline HybridSpan hybrid_extent_span(uint64_t index)
{
    return (HybridSpan) { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };
}

static inline uint64_t hybrid_disk_extents(const HybridStack *s)
{
    return DIV_ROUND_UP(disk_size(s), HYBRID_EXTENT_SIZE);
}

/* jobs.c */

/*
 * Room for an extent and a chunk, for the holder of the write-back lock.  It is
 * kept, as mapping it anew would cost a small step more than its I/O.
 */
uint8_t *coroutine_fn hybrid_job_scratch(HybridStack *s);

/* Commits a store by its index, and frees what is retired. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_reclaim(HybridStack *s,
                                                unsigned index);

/* turns.c */

void hybrid_turns_init(HybridStack *s);
uint64_t hybrid_pace_step_bytes(HybridStack *s);
bool hybrid_pace_step_is_over(HybridStack *s, unsigned requests,
                              uint64_t bytes);

/* Before each of the slow lane's requests to a fast tier. */
void coroutine_fn hybrid_co_await_turn(HybridStack *s);

/* At the end of a guest's request, with the stores' mutex; does not yield. */
void coroutine_fn hybrid_co_grant_turn(HybridStack *s);

/* neighbours.c */

HybridNeighbours *hybrid_neighbours_new(void);
void hybrid_neighbours_free(HybridNeighbours *n);

/* Without the stores' mutex: the guest has waited for home, or for the base. */
void GRAPH_RDLOCK hybrid_note_miss(HybridStack *s, bool below_home,
                                   int64_t since_ms);

/* For how long the guest has waited for slow disks, in all. */
int64_t hybrid_time_in_misses(HybridStack *s);

/* For a job that is due in turn, and uses home's disk. */
bool hybrid_neighbours_hold_back(HybridStack *s);

/* Whether the slow lane's step should end, or be short, for their sake. */
bool hybrid_neighbours_are_waiting(HybridStack *s);
bool hybrid_neighbours_want_short_step(HybridStack *s);

/* locate.c */

/* Like hybrid_locate_below(), but beneath the journal. */
HybridSource hybrid_locate_in_extents(HybridStack *s, HybridSpan span);

/* What a copy of @block would be on @tier; free if there is no call for one. */
HybridSlotState hybrid_tier_copy_state(HybridTier *tier, uint64_t block);

/* The shared copy minds the heat of @block, so a tier need not. */
HybridElsewhereFunc hybrid_is_left_to_base;

/* @block is a sealed base's, and its shared copy could take it. */
bool hybrid_is_wanted_by_base(HybridStack *s, uint64_t block);
bool hybrid_is_pinned(const HybridStack *s, uint64_t block);
HybridSlotState hybrid_state_on_writer(HybridStack *s, uint64_t block);

/* Whether home may get @gap again, to make one write of those beside it. */
bool hybrid_can_bridge(HybridStack *s, HybridSpan gap);

/* Whether home, beneath its journal, has a run of the mask @kinds in @span. */
bool hybrid_extents_have(HybridStack *s, HybridSpan span, unsigned kinds);

/* lock.c */

/* Called with the stores' mutex, which it drops while it waits. */
void coroutine_fn hybrid_co_lock(HybridStack *s, HybridLock *lock,
                                 HybridSpan span, HybridLockKind kind);
void hybrid_watch(HybridStack *s, HybridLock *lock, HybridSpan span);
void hybrid_unlock(HybridStack *s, HybridLock *lock);
void hybrid_spoil_watches(HybridStack *s);
bool hybrid_block_is_busy(HybridStack *s, uint64_t block);
bool hybrid_block_is_changing(HybridStack *s, uint64_t block);

/*
 * Takes the range lock that @watch stood in for, unless it is spoiled.  Called
 * with the stores' mutex; @watch is held on return either way.
 */
bool coroutine_fn hybrid_co_upgrade_watch(HybridStack *s,
                                          HybridLock *watch);

/* pins.c */

void hybrid_pins_destroy(HybridStack *s);

/* After a change to the options, the tiers or the pins. */
void hybrid_pins_update(HybridStack *s);
uint64_t hybrid_pinned_blocks(const HybridStack *s);
void hybrid_pins_end_boot(HybridStack *s, HybridBootEnding ending);

/* Each of the guest's reads, and then what of it fast storage has served. */
static inline void hybrid_pins_note_read(HybridStack *s, HybridIo io)
{
    if (hybrid_boot_is_counting(&s->pins.boot) ||
        (!io.offset && is_writing(s))) {
        hybrid_boot_record_read(&s->pins.boot, io.offset, io.bytes);
    }
}

static inline void hybrid_pins_note_fast(HybridStack *s, uint64_t bytes)
{
    if (hybrid_boot_is_counting(&s->pins.boot)) {
        s->pins.boot.summary.fast_bytes += bytes;
    }
}

/* The capacity, in blocks, with which the pin tier would hold all pins */
uint64_t hybrid_pins_wanted(HybridStack *s);

/* Names the pin tier for pinned blocks that it lacks; true if there is one. */
bool hybrid_pins_claim(HybridStack *s, HybridSpan span, uint8_t *levels);

/* Starts a pass that fetches pinned blocks. */
void hybrid_fetch_pins(HybridStack *s);

/* roles.c */

void hybrid_assign_roles(HybridStack *s);
HybridTier *hybrid_wanted_writer(HybridStack *s);
void hybrid_dismiss_if_writer(HybridTier *tier);
HybridFailureFunc hybrid_on_tier_failure;
HybridKeepFunc hybrid_slot_must_stay;

/* Rule 2: to be called before @span changes at home. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_barrier(HybridStack *s, HybridSpan span);

/* Rule 5.  Disarming succeeds only while no block is dirty. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_writer(HybridStack *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_disarm_writer(HybridStack *s);

/* copies.c */

void GRAPH_RDLOCK hybrid_check_exposure(HybridStack *s);

/* For jobs, which leave the copies be until a base is attached. */
void GRAPH_RDLOCK hybrid_check_base_if_attached(HybridStack *s);

/* read.c */

typedef enum HybridPurpose {
    HYBRID_FOR_GUEST,       /* under a range lock; counted */
    HYBRID_FOR_PADDING,     /* under a write lock, before any change */
    HYBRID_FOR_WRITE,       /* under a range lock */
    HYBRID_FOR_MOVER,       /* under a watch only, so errors may mean nothing */
    HYBRID_FOR_SHARED,      /* likewise; the shared copy is to take it */
} HybridPurpose;

int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_blocks(HybridStack *s, HybridSpan span, void *buf,
                      HybridPurpose purpose);

/* put.c */

/*
 * Puts @span, of at most an extent's length, on a tier, from a private buffer.
 * With a @watch these are copies; without, the guest's writes under its lock.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_put(HybridTier *tier, HybridSpan span, const uint8_t *data,
                   const HybridLock *watch);

/*
 * Reads @span, of at most an extent's length, and copies it to @tier.  Called
 * with the stores' mutex, which it drops meanwhile.
 */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_fetch(HybridTier *tier, HybridSpan span);

/* A copy that cannot be made is no error: the original is still there. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_put_copy(HybridTier *tier, HybridSpan span, const uint8_t *data,
                   const HybridLock *watch);

/* Makes room, with time to pass the victims down a tier. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_clear_room(HybridTier *tier, uint64_t wanted);

/* promote.c */

/*
 * Queues copies of @span for the tiers that @levels names, and takes over
 * @data, which is from qemu_memalign() and holds what the guest reads there.
 */
void hybrid_promote_later(HybridStack *s, HybridSpan span,
                          const uint8_t *levels, uint8_t *data);

/* Both empty the queue. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_promote_all(HybridStack *s);
void hybrid_promote_discard_all(HybridStack *s);

/* writeback.c, point.c, completion.c and rescue.c */

int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_step(HybridStack *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_all(HybridStack *s);

/*
 * A step that moves *@block on, even if it fails, and commits at @end.  It does
 * nothing while a recovery point is kept.
 */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_write_back_range(HybridStack *s, uint64_t *block, uint64_t end);

/* Between steps: what is not marked clean yet will be written again. */
void hybrid_write_back_forget(HybridStack *s);

/* Commits home, and then cleans the slots that have waited for that. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_mark_clean(HybridTier *tier);

/* Write-back is not keeping the writer anywhere near its dirty share. */
bool hybrid_write_back_is_behind(HybridStack *s);

/* Brings the data of a failed writer home, and disowns it. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_rescue_writer(HybridStack *s);

/* Makes the guest's writes up to @ticket durable, there or else at home. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_flush_writer(HybridTier *writer, uint64_t ticket);

/* room.c */

void hybrid_room_init(HybridStack *s);
void hybrid_room_forget(HybridStack *s);

/* A piece of a guest's request, which the fast tier holds or could hold. */
void hybrid_room_note_read(HybridStack *s, HybridIo io, bool is_hit);
void hybrid_room_note_write(HybridStack *s, HybridIo io);

/* The capacity that pins could raise @tier to. */
uint64_t hybrid_room_for_pins(HybridTier *tier);

/* For whoever shrinks it once it has stopped. */
void hybrid_room_note_pins(HybridTier *tier);

/* Makes a tier smaller if its file system is full.  Without the mutex. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_restock(HybridTier *tier);

/* ceiling.c */

/* The master blocks of @size bytes that the log leaves to the rest. */
uint32_t hybrid_ceiling_at(const HybridStore *store, uint64_t size);

/* The bytes that a fast tier needs for @blocks of data. */
uint64_t hybrid_size_for(const HybridStore *store, uint64_t blocks);

/* After a change to what is asked of the tier, or to what it is granted. */
void hybrid_fit_ceiling(HybridTier *tier);
bool hybrid_has_data_above_ceiling(const HybridStore *store);

/* emptying.c, compact.c and relocate.c */

void hybrid_set_headroom(HybridStack *s);

/* Compacts a full home; true if that may have helped.  Hold no range lock. */
bool coroutine_fn GRAPH_RDLOCK hybrid_co_squeeze_home(HybridStack *s);

/* These two return the bytes that they have moved, or an error. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_relocate_extent(HybridStack *s, HybridStore *store,
                          uint64_t index, HybridLayoutRules rules);

/* Empties the master block @master of a fast tier, as far as there is room. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_relocate_slots(HybridTier *tier, uint32_t master);

/* archive.c */

void hybrid_archive_load(HybridStack *s);
void hybrid_archive_save(HybridStack *s);
void hybrid_archive_unload(HybridStack *s);
void hybrid_archive_stamp(HybridStack *s, HybridSpan span);
void hybrid_archive_want(HybridStack *s, uint64_t index, bool wanted);

/* It works, and is not backing off. */
bool hybrid_archive_is_writable(HybridStack *s);

/* Notes the result of writing to it.  Without the stores' mutex. */
void hybrid_archive_note_result(HybridStack *s, int64_t result);

/* Forgets the blocks of @span that home has; nobody may be reading them. */
void hybrid_archive_drop_shadowed(HybridStack *s, HybridSpan span);

/* Under a write lock: after @span is zeroed, and before it is made absent. */
void hybrid_archive_note_zeroes(HybridStack *s, HybridSpan span);
int coroutine_fn GRAPH_RDLOCK
hybrid_archive_co_uncover(HybridStack *s, HybridSpan span);

/* Makes home say, durably, that it needs the archive. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_archive(HybridStack *s);

static inline void hybrid_archive_note_use(HybridStack *s, HybridSpan span)
{
    if (hybrid_tier_in_use(&s->tiers[HYBRID_LEVEL_ARCHIVE]) &&
        is_writing(s)) {
        hybrid_archive_stamp(s, span);
    }
}

#endif
