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
#include "store.h"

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
    bool needs_format;      /* blank or stale: made anew when writing starts */
    bool known_exposed;     /* the user knows that it is not encrypted */
    HybridStore store;

    /* Guarded by the image's lock */
    HybridTierState state;
    char *reason;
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
    GArray *cleaning;       /* slots that wait for home's commit */
    uint64_t write_back_cursor;     /* a block */
    bool pass_found_work;
    bool pass_met_damage;

    /* Guarded by the image's lock */
    HybridLane lanes[HYBRID_LANES];
    CoQueue lane_stopped;
    bool enabled;
    bool drained;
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
    bool readable;          /* the maps are loaded, and tell the whole truth */
    bool writing;
    bool has_fast_tier;
    HybridTier *writer;     /* takes the guest's writes; may be NULL */
    HybridTier *pin_tier;
    bool writer_armed;      /* home durably says that it is needed */
    bool writer_leaves;     /* it takes no writes, and is written back */

    QTAILQ_HEAD(, HybridLock) locks;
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

/* Another process may be writing, which leaves the maps here behind. */
static inline bool hybrid_follows_writer(const BDRVHybridState *s)
{
    return (s->bs->force_share || s->bs->open_flags & BDRV_O_INACTIVE) &&
           !(s->home.super.incompatible & HYBRID_FEATURE_SEALED);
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

/*
 * Of the functions below, those that can yield are called without the image's
 * lock, and the others with it, unless a comment says otherwise.
 */

/* lock.c */

/* Called with the image's lock, which it drops while it waits. */
void coroutine_fn hybrid_co_lock(BDRVHybridState *s, HybridLock *lock,
                                 HybridSpan span, HybridLockKind kind);
void hybrid_watch(BDRVHybridState *s, HybridLock *lock, HybridSpan span);
void hybrid_unlock(BDRVHybridState *s, HybridLock *lock);
void hybrid_spoil_watches(BDRVHybridState *s);
bool hybrid_block_is_busy(BDRVHybridState *s, uint64_t block);

/* task.c: none of these needs the image's lock */

/* The pieces of one request: a lone piece runs in place, more run together. */
typedef struct HybridTasks {
    AioTaskPool *pool;
    int ret;
} HybridTasks;

/* @task starts a struct of @size bytes, which is copied if need be. */
void coroutine_fn hybrid_tasks_co_run(HybridTasks *tasks, AioTask *task,
                                      size_t size, bool last);
int coroutine_fn hybrid_tasks_co_finish(HybridTasks *tasks);

typedef int coroutine_fn
HybridCoFunc(BDRVHybridState *s, void *opaque, Error **errp);

/* Runs @func from the main loop, and waits for it. */
int no_coroutine_fn hybrid_run(BDRVHybridState *s, HybridCoFunc *func,
                               void *opaque, Error **errp);

/* read.c */

typedef enum HybridPurpose {
    HYBRID_FOR_GUEST,       /* under a range lock; counted */
    HYBRID_FOR_PADDING,     /* under a write lock, before any change */
    HYBRID_FOR_WRITE,       /* under a range lock */
    HYBRID_FOR_MOVER,       /* under a watch only, so errors may mean nothing */
} HybridPurpose;

/* Where some blocks are read from. */
typedef struct HybridSource {
    HybridRun run;          /* absent: from the base */
    HybridStore *store;
    HybridTier *tier;       /* if from a fast one */
    bool dirty;
} HybridSource;

/* In home or the archive, whatever the fast tiers hold. */
HybridSource hybrid_locate_below(BDRVHybridState *s, HybridSpan span);
HybridSource hybrid_locate(BDRVHybridState *s, HybridSpan span);

int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_io(BDRVHybridState *s, HybridIo io, HybridPurpose purpose);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_blocks(BDRVHybridState *s, HybridSpan span, void *buf,
                      HybridPurpose purpose);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_preadv_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                      QEMUIOVector *qiov, size_t qiov_offset,
                      BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_block_status(BlockDriverState *bs, bool want_zero, int64_t offset,
                       int64_t bytes, int64_t *pnum, int64_t *map,
                       BlockDriverState **file);

/* write.c */

typedef int coroutine_fn
HybridHomeChange(BDRVHybridState *s, HybridSpan span, void *opaque);

/* Lets @change replace what the guest reads, at home; takes the range lock. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_change_home(BDRVHybridState *s, HybridSpan span,
                      HybridHomeChange *change, void *opaque);

/* Makes blocks zero or absent in every store. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_clear(BDRVHybridState *s, HybridSpan span, HybridRunKind kind,
                bool release);

int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwritev_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                       QEMUIOVector *qiov, size_t qiov_offset,
                       BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset, int64_t bytes,
                        BdrvRequestFlags flags);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pdiscard(BlockDriverState *bs, int64_t offset, int64_t bytes);
int coroutine_fn GRAPH_RDLOCK hybrid_co_flush(BlockDriverState *bs);

/* home.c: data in a store that is mapped by extents */

typedef struct HybridHomeWrite {
    bool vouch;             /* a flush may follow soon: spare it a sync */
    bool tight;             /* its neighbours are compressed: no big pages */
    unsigned expected;      /* further blocks to come in the same extent */
    BlkdebugEvent event;
} HybridHomeWrite;

/* A block that @io covers only in part must be valid already. */
int coroutine_fn GRAPH_RDLOCK
hybrid_home_co_write(HybridStore *store, HybridIo io, HybridHomeWrite how);
int coroutine_fn GRAPH_RDLOCK
hybrid_home_co_clear(HybridStore *store, HybridSpan span, HybridRunKind kind,
                     bool release);

/* compress.c */

/* These three do not need the image's lock. */
HybridChunkCache *hybrid_chunk_cache_new(void);
void hybrid_chunk_cache_free(HybridChunkCache *cache);
void hybrid_chunk_cache_empty(HybridChunkCache *cache);

/* Reads and decompresses a whole chunk; -EILSEQ means that it is damaged. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_chunk(HybridStore *store, const HybridChunk *chunk,
                     uint8_t *data);

/* Writes a compressed chunk for the mask @blocks, counted from @block. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_store_chunk(BDRVHybridState *s, HybridStore *store, uint64_t block,
                      uint16_t blocks, const void *packed, size_t size);

/* @io, at the guest's offset, lies within the chunk. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_chunk(BDRVHybridState *s, HybridStore *store,
                     const HybridChunk *chunk, HybridIo io,
                     HybridPurpose purpose);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_pwritev_compressed_part(BlockDriverState *bs, int64_t offset,
                                  int64_t bytes, QEMUIOVector *qiov,
                                  size_t qiov_offset);

/* tier-read.c */

/*
 * Reads slots from @slot on, and verifies them; @io has the guest's offset.
 * -EAGAIN means that the map has changed, and the blocks are elsewhere now.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_read(HybridTier *tier, uint32_t slot, const uint32_t *checksums,
                    HybridIo io);

/* A slot has failed its checksum: -EAGAIN if the block is elsewhere too. */
int hybrid_tier_bad_slot(HybridTier *tier, uint32_t index, uint64_t block,
                         uint32_t checksum);

/* tier-write.c */

/* What a copy of @block would be on @tier; free if there is no call for one. */
HybridSlotState hybrid_tier_copy_state(HybridTier *tier, uint64_t block);

/*
 * Puts @span, of at most an extent's length, on a tier, from a private buffer.
 * With a @watch these are copies; without, the guest's writes under its lock.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_put(HybridTier *tier, HybridSpan span, const uint8_t *data,
                   const HybridLock *watch);

/* evict.c */

/* The blocks of data that a fast tier can hold. */
uint64_t hybrid_tier_capacity(const HybridTier *tier);
bool hybrid_tier_is_short_of_room(const HybridTier *tier);

/* Evicts and commits, to have @wanted free slots and the usual slack. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_make_room(HybridTier *tier, uint64_t wanted);

/* The same for the mover, which has time to pass victims down a tier. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_clear_room(HybridTier *tier, uint64_t wanted);

HybridKeepFunc hybrid_slot_must_stay;

/* Something has happened that may make slots evictable again. */
void hybrid_tier_reconsider(HybridTier *tier);

/* Turns current slots of @span into previous versions, up to @state. */
void hybrid_tier_supersede(HybridTier *tier, HybridSpan span,
                           HybridSlotState state);

/* Removes every slot whose state is in the mask @states. */
void hybrid_tier_drop(HybridTier *tier, unsigned states);

/* failure.c */

/* Takes a tier out of use.  Called without the image's lock. */
void hybrid_tier_fail(HybridTier *tier, int error, const char *action);

/* Commits, and takes the tier out of use if that fails through its fault. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_commit(HybridTier *tier, uint64_t ticket);
int coroutine_fn GRAPH_RDLOCK hybrid_tier_co_commit_changes(HybridTier *tier);

/* Rule 2: to be called before @span changes at home. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_barrier(BDRVHybridState *s, HybridSpan span);

/* Brings the data of a failed writer home, and disowns it. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_rescue_writer(BDRVHybridState *s);

/* Makes the guest's writes up to @ticket durable, there or else at home. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_flush_writer(HybridTier *writer, uint64_t ticket);

/* base.c */

/* Drops the tiers' copies from the base if it may have changed. */
void GRAPH_RDLOCK hybrid_base_check(BDRVHybridState *s);

/* These two do not need the image's lock.  NULL unless @bs is sealed. */
const uint8_t *hybrid_content_id(BlockDriverState *bs);
bool GRAPH_RDLOCK hybrid_base_verify(BDRVHybridState *s, Error **errp);

int coroutine_fn GRAPH_RDLOCK
hybrid_base_co_read(BDRVHybridState *s, HybridIo io);

/* mover.c */

/* These run in the main loop, without the image's lock. */
bool hybrid_control_writeback(BlockDriverState *bs, Error **errp);
void hybrid_mover_init(BDRVHybridState *s);
void hybrid_mover_destroy(BDRVHybridState *s);
void hybrid_drain_begin(BlockDriverState *bs);
void hybrid_drain_end(BlockDriverState *bs);

void hybrid_mover_start(BDRVHybridState *s);
void coroutine_fn hybrid_mover_co_stop(BDRVHybridState *s);
void hybrid_mover_wake(BDRVHybridState *s, unsigned lane);

/* Has both lanes look for work, and starts the clock. */
void hybrid_mover_wake_all(BDRVHybridState *s);
void hybrid_mover_note_request(BDRVHybridState *s);
void hybrid_mover_note_dirty(BDRVHybridState *s);

void hybrid_mover_keep_ticking(HybridMover *m);

/* Write-back is not keeping the writer anywhere near its dirty share. */
bool hybrid_mover_is_behind(BDRVHybridState *s);
uint64_t hybrid_mover_pending(BDRVHybridState *s);

/* pacing.c */

void hybrid_turns_init(BDRVHybridState *s);

/* To be asked before each step that uses the slow disk. */
bool hybrid_pace_allows(BDRVHybridState *s, HybridWork work);
bool hybrid_pace_step_is_over(BDRVHybridState *s, unsigned requests,
                              uint64_t bytes);

/* Before each of the slow lane's requests to a fast tier. */
void coroutine_fn hybrid_co_await_turn(BDRVHybridState *s);

/* At the end of a guest's request, with the image's lock; does not yield. */
void coroutine_fn hybrid_co_grant_turn(BDRVHybridState *s);

/* promote.c */

/*
 * Queues copies of @span for the tiers that @levels names, and takes over
 * @data, which is from qemu_memalign() and holds what the guest reads there.
 */
void hybrid_promote_later(BDRVHybridState *s, HybridSpan span,
                          const uint8_t *levels, uint8_t *data);
void hybrid_promote_discard_all(BDRVHybridState *s);

/* These steps of the mover return the bytes that they moved, or an error. */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_promote_step(BDRVHybridState *s);
int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_fetch_step(BDRVHybridState *s);

/*
 * Reads @span, of at most an extent's length, and copies it to @tier.  Called
 * with the image's lock, which it drops meanwhile.
 */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_fetch(HybridTier *tier, HybridSpan span);

/* Starts a pass that fetches pinned blocks. */
void hybrid_fetch_pins(BDRVHybridState *s);

/* writeback.c */

int64_t coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_step(BDRVHybridState *s);

/* A step that moves *@block on, even if it fails, and commits at @end. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_write_back_range(BDRVHybridState *s, uint64_t *block, uint64_t end);

/* Between steps: what is not marked clean yet will be written again. */
void hybrid_write_back_forget(BDRVHybridState *s);

/* Returns when no block is dirty; the guest should not be writing. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_write_back_all(BDRVHybridState *s);

/* upkeep.c, and the files that upkeep.h describes */

/* Returns the bytes that it moved to or from slow storage, or an error. */
typedef int64_t coroutine_fn HybridStep(BDRVHybridState *s);

/* These two do not need the image's lock. */
void hybrid_upkeep_init(BDRVHybridState *s);
void hybrid_upkeep_destroy(BDRVHybridState *s);

/* Follows the stores' sizes and roles; forgets a tier, or with NULL home. */
void hybrid_upkeep_update(BDRVHybridState *s);
void hybrid_upkeep_forget(BDRVHybridState *s, const HybridTier *tier);

/* For the slow lane: ahead of write-back, and when there is nothing else. */
HybridStep *hybrid_upkeep_first_step(BDRVHybridState *s);
HybridStep *hybrid_upkeep_last_step(BDRVHybridState *s);

/* In blocks */
uint64_t hybrid_upkeep_pending(BDRVHybridState *s);
void hybrid_upkeep_describe(BDRVHybridState *s, HybridStatus *status);

/* Compacts a full home; true if that may have helped.  Hold no range lock. */
bool coroutine_fn GRAPH_RDLOCK hybrid_co_squeeze_home(BDRVHybridState *s);

void hybrid_archive_load(BDRVHybridState *s);
void hybrid_archive_save(BDRVHybridState *s);
bool hybrid_archive_is_empty(BDRVHybridState *s);
void hybrid_archive_stamp(BDRVHybridState *s, HybridSpan span);

static inline void hybrid_archive_note_use(BDRVHybridState *s, HybridSpan span)
{
    if (hybrid_tier_in_use(&s->tiers[HYBRID_LEVEL_ARCHIVE]) && s->writing) {
        hybrid_archive_stamp(s, span);
    }
}

/* Under a write lock: after @span is zeroed, and before it is made absent. */
void hybrid_archive_note_zeroes(BDRVHybridState *s, HybridSpan span);
int coroutine_fn GRAPH_RDLOCK
hybrid_archive_co_uncover(BDRVHybridState *s, HybridSpan span);

/* These serve HybridControl and qemu-img, and take the lock themselves. */
bool GRAPH_UNLOCKED
hybrid_control_tier_add(BlockDriverState *bs, unsigned level,
                        const HybridNewTier *options, bool force, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_remove(BlockDriverState *bs, unsigned level,
                           bool delete_file, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_resize(BlockDriverState *bs, unsigned level, uint64_t size,
                           Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_tier_move(BlockDriverState *bs, unsigned level,
                         const char *filename, Error **errp);
bool GRAPH_UNLOCKED
hybrid_control_set_write_mode(BlockDriverState *bs, HybridWriteMode mode,
                              Error **errp);
bool hybrid_control_compact(BlockDriverState *bs, Error **errp);

extern QemuOptsList hybrid_amend_opts;
int GRAPH_RDLOCK
hybrid_amend_options(BlockDriverState *bs, QemuOpts *opts,
                     BlockDriverAmendStatusCB *status_cb, void *cb_opaque,
                     bool force, Error **errp);

/* pins.c */

const char *hybrid_pins_load(BDRVHybridState *s);
void hybrid_pins_destroy(BDRVHybridState *s);

/* After a change to the options, the tiers or the pins. */
void hybrid_pins_update(BDRVHybridState *s);
void hybrid_pins_forget(BDRVHybridState *s, HybridSpan span);
bool hybrid_is_pinned(const BDRVHybridState *s, uint64_t block);

/* Names the pin tier for pinned blocks that it lacks; true if there is one. */
bool hybrid_pins_claim(BDRVHybridState *s, HybridSpan span, uint8_t *levels);
uint64_t hybrid_pinned_blocks(const BDRVHybridState *s);
void hybrid_pins_poll(BDRVHybridState *s);
void hybrid_pins_end_boot(BDRVHybridState *s, HybridBootEnding ending);
bool hybrid_require_writing(BDRVHybridState *s, Error **errp);
HybridBootStatus *hybrid_boot_status(const BDRVHybridState *s);

/* These serve HybridControl, and take the image's lock themselves. */
bool hybrid_control_boot_begin(BlockDriverState *bs, Error **errp);
void hybrid_control_boot_end(BlockDriverState *bs);
bool hybrid_control_pin(BlockDriverState *bs, int64_t offset, int64_t length,
                        bool pin, Error **errp);
void hybrid_control_guest_reset(BlockDriverState *bs);
void hybrid_control_guest_running(BlockDriverState *bs, bool running);

/* From here on, nothing is called with the image's lock. */

/* identity.c */

/* The local file or device that @bs ends in, or NULL. */
const char * GRAPH_RDLOCK hybrid_host_path(BlockDriverState *bs);

/* Where a recorded path leads; @home_path is NULL unless home is local. */
char *hybrid_resolve_path(const char *home_path, const char *path,
                          Error **errp);

/* Reads the superblock at a plain path, without QEMU's help or any lock. */
int hybrid_peek_super(const char *path, HybridSuper *super, Error **errp);

bool hybrid_same_file(const char *a, const char *b);

/* Records in a tier's superblock where it and its home are. */
void hybrid_note_paths(HybridSuper *super, const char *home_path,
                       const char *tier_path);

/* Whether the tier with the superblock @super, at @path, is this image's. */
bool GRAPH_RDLOCK hybrid_tier_is_ours(HybridTier *tier,
                                      const HybridSuper *super,
                                      const char *path, Error **errp);

/* attach.c */

/* Options that open @path as a plain file or device, whatever it looks like. */
QDict *hybrid_host_file_options(const char *path);

BdrvChild * GRAPH_UNLOCKED
hybrid_open_tier_child(HybridTier *tier, QDict *options, Error **errp);
int no_coroutine_fn GRAPH_UNLOCKED
hybrid_open_tiers(BDRVHybridState *s, QDict *options, Error **errp);

/* Loads the maps and pins of all stores; home's superblock has been read. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_load(BDRVHybridState *s, Error **errp);
void hybrid_unload(BDRVHybridState *s);

/* Makes an open tier empty and this image's, and loads it. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_format(HybridTier *tier, Error **errp);

/* Called with the image's lock; the second follows a change to the tiers. */
void hybrid_tier_unload(HybridTier *tier);
void hybrid_assign_roles(BDRVHybridState *s);

/* session.c */

/* Does nothing if writing has started. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_start_writing(BDRVHybridState *s, Error **errp);

/* Leaves the files as a close does; with @complete, home needs no tier. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_stop_writing(BDRVHybridState *s, bool complete, Error **errp);

/* The tier that should take the writes; called with the image's lock. */
HybridTier *hybrid_wanted_writer(BDRVHybridState *s);

/*
 * Chooses the writer anew, and makes all links durable; the node is drained.
 * A failure may stop writing, which the next write starts again.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_renew_roles(BDRVHybridState *s, Error **errp);

/* Rule 5.  Disarming succeeds only while no block is dirty. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_writer(BDRVHybridState *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_disarm_writer(BDRVHybridState *s);

/* options.c */

extern const char *const hybrid_mutable_opts[];
bool hybrid_parse_tuning(HybridTuning *tuning, QDict *options, Error **errp);
void hybrid_apply_tuning(BDRVHybridState *s, const HybridTuning *tuning);

/* create.c */

extern QemuOptsList hybrid_create_opts;

int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create(BlockdevCreateOptions *options, Error **errp);
int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create_opts(BlockDriver *drv, const char *filename, QemuOpts *opts,
                      Error **errp);

/* Records the base's name and format in @super. */
bool hybrid_set_backing(HybridSuper *super, const char *file,
                        const char *format, Error **errp);

/* info.c */

HybridStatus *hybrid_control_query(BlockDriverState *bs);
ImageInfoSpecific * GRAPH_RDLOCK
hybrid_get_specific_info(BlockDriverState *bs, Error **errp);
BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs);

#endif
