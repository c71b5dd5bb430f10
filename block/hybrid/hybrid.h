/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The hybrid image format: the state of an open image
 *
 * The guest reads a block from the first of these that has it:
 *
 *     fast tiers (ram, fast, warm)  ->  home  ->  archive  ->  base
 *
 * The rules that keep this right through a power cut:
 *
 * 1. All current slots of a block, on any tier, hold what the guest reads.
 *    Only one tier, the writer, has dirty slots.
 * 2. Home changes under a clean slot of the writer only after that slot is
 *    durably gone or dirty.  The other tiers are "loose": they are never synced
 *    for the guest, and a crash voids their clean slots.
 * 3. A commit of the writer that drops a dirty slot or adds a clean one follows
 *    the commit of home that justifies it.
 * 4. A copy from the base counts only while this layer has no such block.
 * 5. Home says that the writer is needed before the writer has a dirty slot.
 */

#ifndef BLOCK_HYBRID_HYBRID_H
#define BLOCK_HYBRID_HYBRID_H

#include "block/aio_task.h"
#include "hybrid/boot.h"
#include "hybrid/control.h"
#include "hybrid/pace.h"
#include "hybrid/policy.h"
#include "qemu/ratelimit.h"
#include "block/hybrid/store/store.h"

/* Longer requests are served in windows of this many blocks. */
#define HYBRID_WINDOW_BLOCKS    1024

/* Pieces of one request that are in flight together. */
#define HYBRID_MAX_TASKS        8

typedef struct BDRVHybridState BDRVHybridState;
typedef struct HybridBuffer HybridBuffer;
typedef struct HybridChunkCache HybridChunkCache;
typedef struct HybridFill HybridFill;
typedef struct HybridUpkeep HybridUpkeep;
typedef struct HybridSealed HybridSealed;

/* image/life.c has the moves between these. */
typedef enum HybridLife {
    HYBRID_LIFE_UNLOADED,   /* there are no maps */
    HYBRID_LIFE_FOLLOWING,  /* another process may write, and outdate them */
    HYBRID_LIFE_READING,    /* they tell the whole truth */
    HYBRID_LIFE_READY,      /* it may write; the mover waits for QEMU */
    HYBRID_LIFE_WRITING,
    HYBRID_LIFE_STOPPING,   /* the mover has stopped, and all is being saved */
    HYBRID_LIFE_STATES,
} HybridLife;

/* The run-time options; see BlockdevOptionsHybrid. */
typedef struct HybridTuning {
    uint64_t salvage;
    uint64_t boot_recording;
    uint64_t boot_quiet_ms;
    uint64_t boot_max_ms;
    uint64_t boot_min_size;
    uint64_t boot_max_size;
    uint64_t pin_share;
    uint64_t dirty_share;
    uint64_t idle_ms;
    uint64_t rate_limit;
    uint64_t buffer_size;
    uint64_t mover_paused;
    uint64_t archive_after;
} HybridTuning;

/* The options for the shared copy of a sealed image, or of an overlay's base */
typedef struct HybridSharedOptions {
    bool disabled;
    bool has_size;
    uint64_t size;
    char *fast_dir;
} HybridSharedOptions;

typedef struct HybridTier {
    BDRVHybridState *s;
    unsigned level;
    BdrvChild *child;       /* NULL unless the file is open */
    bool from_user;         /* named in the options, and so trusted */
    bool is_foreign;        /* it belongs to the image that this is a copy of */
    bool is_damaged;        /* it is this image's, but cannot be loaded */
    bool is_out_of_reach;   /* it may be whole, but cannot be opened or read */
    bool is_at_its_path;    /* as home records it, which then follows it */
    bool needs_format;      /* blank or stale: made anew when writing starts */
    bool known_exposed;     /* the user knows that it is not encrypted */
    HybridStore store;

    /* Guarded by the image's lock */
    HybridTierState state;
    char *reason;
    bool is_deleted;        /* the file, which is still open */
    bool out_of_room;       /* nothing more can be evicted for now */
    unsigned failed_searches;
    bool just_tended;       /* by the mover, and nothing has happened since */
    uint64_t hit_bytes;
    uint64_t spared_blocks;
    uint64_t promoted_blocks;
    uint64_t written_back_blocks;
    uint64_t evicted_blocks;
    uint64_t healed_blocks;
    uint64_t damaged_blocks;
} HybridTier;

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

/* Two coroutines, so that work on the SSD never waits for the slow disk. */
enum {
    HYBRID_LANE_FAST,
    HYBRID_LANE_SLOW,
    HYBRID_LANES,
};

typedef struct HybridLane {
    BDRVHybridState *s;
    bool running;
    bool woken;
    bool in_step;
} HybridLane;

/* See pacing.c */
typedef struct HybridTurns {
    QEMUTimer *timer;       /* in the main loop */
    CoQueue waiting;
    uint64_t requests_at_arming;
    uint64_t requests_at_lull;
} HybridTurns;

typedef struct HybridMover {
    QEMUTimer *timer;       /* in the main loop */
    RateLimit rate;

    /* Guarded by @write_back_lock */
    CoMutex write_back_lock;
    uint8_t *scratch;
    GArray *cleaning;       /* slots that wait for home's commit */
    uint64_t write_back_cursor;     /* a block */
    bool pass_found_work;
    bool pass_met_damage;

    /* Guarded by the image's lock */
    HybridLane lanes[HYBRID_LANES];
    CoQueue lane_stopped;
    bool ticking;

    /* What the guest has been doing */
    uint64_t requests_seen;
    int64_t last_request_ms;
    HybridPace pace;
    HybridTurns turns;
    bool idle;

    /* What there is to do */
    QSIMPLEQ_HEAD(, HybridFill) fills;
    unsigned nr_fills;
    uint64_t fill_blocks;
    GQueue orders;
    uint64_t commits_wanted;
    bool want_complete;     /* home is to hold everything */
    bool handing_over;      /* and to stay so, for a live migration */
    bool over_dirty_share;
    bool lookout_due;
    int64_t next_lookout_ms;

    int64_t not_before_ms;
    int64_t backoff_ms;
    char *error;
} HybridMover;

/* Guarded by the image's lock */
typedef struct HybridPins {
    HybridBlockSet manual;
    HybridBoot boot;
    int64_t paused_since_ms;    /* 0 while the guest runs */
    int64_t paused_ms;

    /* A pass over both sets, which fetches what the tier lacks */
    uint64_t fetch_left;
    unsigned fetch_span;
    uint64_t fetch_done;    /* within that span */
    bool fetch_again;
} HybridPins;

/* Guarded by the image's lock */
typedef struct HybridBase {
    bool verified;          /* against the identity that the image records */
    bool checked;           /* the copies on the tiers are from this base */
    bool cacheable;
    BlockDriverState *seen; /* only ever compared */
    unsigned write_gen;
    uint64_t nonce;
    HybridCounters io;
    HybridSealed *sealed;   /* a reference, if the base is sealed */
    int64_t boot_since;     /* as a file's time; 0 unless a boot is recorded */
} HybridBase;

/* A pass over the popular set; guarded by the image's lock */
typedef struct HybridWarmUp {
    HybridBlockSet set;
    uint64_t left;
    unsigned span;
    uint64_t done;          /* within that span */
} HybridWarmUp;

/* See follow.c */
typedef struct HybridFollower {
    CoRwlock lock;          /* exclusive while the maps are loaded anew */
    uint64_t loads;
    bool is_current;        /* the logs have not moved: damage is real */
} HybridFollower;

struct BDRVHybridState {
    const HybridControl *control;   /* must be first */
    BlockDriverState *bs;
    HybridStore home;
    HybridTier tiers[HYBRID_LEVELS];
    HybridSharedOptions shared_options;
    HybridSealed *sealed;           /* NULL unless the image is */
    HybridChunkCache *chunk_cache;
    bool reported_bad_chunk;
    HybridFollower follower;

    HybridResume *resume;           /* may be NULL */

    /* Main loop only; see life.c */
    QEMUTimer *settle_timer;
    QEMUBH *undrain_bh;
    bool holds_drain;
    bool has_bitmaps;       /* the block layer has them from us */
    bool is_thawed;         /* writable only until home is complete */

    /* Serialises starting and stopping to write. */
    CoMutex session_lock;
    bool holds_writer_name;
    int writer_name_fd;

    /* Set by loading */
    bool data_lost;         /* the disk may not read as it last did */
    char *refusal;          /* why it failed, if open only to be checked */

    /* Held from a change to home's links until it is durable. */
    CoMutex links_lock;
    bool writer_loose;      /* home durably says that the writer is loose */

    /* Guards the stores' maps and all that follows; never held across I/O. */
    QemuMutex lock;
    HybridTuning tuning;
    HybridLife life;        /* may be read without the lock */
    bool drained;
    bool has_fast_tier;
    HybridTier *writer;     /* takes the guest's writes; may be NULL */
    HybridTier *pin_tier;
    bool writer_armed;      /* home durably says that it is needed */
    bool writer_leaves;     /* it takes no writes, and is written back */

    QTAILQ_HEAD(, HybridLock) locks;
    uint32_t lock_counts[HYBRID_LOCK_COUNTS];   /* see lock.c */
    HybridPolicy *policy;
    HybridBuffer *buffer;
    HybridPins pins;
    HybridWarmUp warm_up;
    HybridBase base;
    HybridMover mover;
    HybridUpkeep *upkeep;

    uint64_t requests;
    uint64_t slow_io;       /* the guest's, to home or below */
    uint64_t slow_reads;    /* of those */
    HybridTraffic guest;
};

static inline uint64_t hybrid_disk_size(const BDRVHybridState *s)
{
    return s->home.super.size;
}

static inline bool hybrid_is_loaded(const BDRVHybridState *s)
{
    return qatomic_read(&s->life) != HYBRID_LIFE_UNLOADED;
}

/* The files say that they are being written, and by this process. */
static inline bool hybrid_is_writing(const BDRVHybridState *s)
{
    return qatomic_load_acquire(&s->life) >= HYBRID_LIFE_READY;
}

static inline bool hybrid_may_move(const BDRVHybridState *s)
{
    return s->life == HYBRID_LIFE_WRITING && !s->drained &&
           !(s->bs->open_flags & BDRV_O_INACTIVE);
}

/* Whether QEMU's locks let another process write. */
static inline bool hybrid_is_shared(const BDRVHybridState *s)
{
    return (s->bs->force_share || s->bs->open_flags & BDRV_O_INACTIVE) &&
           !bdrv_is_writable(s->bs) &&
           !(s->home.super.incompatible & HYBRID_FEATURE_SEALED);
}

/* The maps may be out of date, or are loaded under a writer's hands. */
static inline bool hybrid_follows_writer(const BDRVHybridState *s)
{
    HybridLife life = qatomic_read(&s->life);

    return life == HYBRID_LIFE_FOLLOWING ||
           (life == HYBRID_LIFE_UNLOADED && hybrid_is_shared(s));
}

/* Whether a failed checksum proves damage. */
static inline bool hybrid_maps_are_current(const BDRVHybridState *s)
{
    return !hybrid_follows_writer(s) || qatomic_read(&s->follower.is_current);
}

/* Its map counts for reads, even if it has failed. */
static inline bool hybrid_tier_in_use(const HybridTier *tier)
{
    return tier->state != HYBRID_TIER_STATE_MISSING;
}

static inline bool hybrid_tier_is_active(const HybridTier *tier)
{
    return tier && tier->state == HYBRID_TIER_STATE_ACTIVE;
}

static inline HybridLink *hybrid_tier_link(const HybridTier *tier)
{
    return &tier->s->home.super.tiers[tier->level];
}

static inline uint64_t hybrid_tier_dirty(const HybridTier *tier)
{
    return tier ? tier->store.slots.count[HYBRID_SLOT_DIRTY] : 0;
}

/* The tiers in use, of the first @levels. */
#define HYBRID_FOREACH_OF(tier, s, levels)                                  \
    for (HybridTier *tier = (s)->tiers; tier < (s)->tiers + (levels); tier++) \
        if (hybrid_tier_in_use(tier))

#define HYBRID_FOREACH_TIER(tier, s) HYBRID_FOREACH_OF(tier, s, HYBRID_LEVELS)
#define HYBRID_FOREACH_FAST(tier, s) \
    HYBRID_FOREACH_OF(tier, s, HYBRID_FAST_LEVELS)

#endif
