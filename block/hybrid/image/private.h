/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The image's own state, and what its files share
 *
 * Nothing here is called with the stores' mutex, unless a comment says so.
 */

#ifndef BLOCK_HYBRID_IMAGE_PRIVATE_H
#define BLOCK_HYBRID_IMAGE_PRIVATE_H

#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"

/* The superblock, the log with its reserve, and something to write to */
#define HYBRID_MIN_DEVICE (8 << 20)

/* state.c has the moves between these. */
typedef enum HybridLife {
    HYBRID_LIFE_UNLOADED,   /* there are no maps */
    HYBRID_LIFE_FOLLOWING,  /* another process may write, and outdate them */
    HYBRID_LIFE_READING,    /* they tell the whole truth */
    HYBRID_LIFE_READY,      /* it may write; the mover waits for QEMU */
    HYBRID_LIFE_WRITING,
    HYBRID_LIFE_STOPPING,   /* the mover has stopped, and all is being saved */
    HYBRID_LIFE_STATES,
} HybridLife;

/* How a tier's file came to be open, or why it is not */
typedef struct HybridTierFile {
    bool from_user;         /* named in the options, and so trusted */
    bool is_foreign;        /* it belongs to the image that this is a copy of */
    bool is_damaged;        /* it is this image's, but cannot be loaded */
    bool is_out_of_reach;   /* it may be whole, but cannot be opened or read */
    bool is_at_its_path;    /* as home records it, which then follows it */
    bool needs_format;      /* blank or stale: made anew when writing starts */
    bool is_deleted;        /* but still open; atomic */
    bool is_held;           /* see hybrid_tier_hold() */
    int hold_fd;
    bool is_lent;           /* see lend.c */
} HybridTierFile;

/* A live migration has one try at completing a frozen layer. */
typedef enum HybridThaw {
    HYBRID_THAW_UNASKED,
    HYBRID_THAW_DUE,
    HYBRID_THAW_TRIED,
} HybridThaw;

/* See follow.c */
typedef struct HybridFollower {
    CoRwlock lock;          /* exclusive while the maps are loaded anew */
    uint64_t loads;
} HybridFollower;

struct HybridImage {
    /* Constant; the stack lends the last three */
    HybridNode node;        /* must be first */
    BlockDriverState *bs;
    HybridSharedOptions shared_options;
    HybridResume *resume;   /* may be NULL */
    HybridMover *mover;
    HybridStack *stack;
    HybridStore *home;
    HybridTier *tiers;
    QemuMutex *lock;

    HybridFollower follower;

    /* Changed under the graph lock; NULL unless the tier's file is open */
    BdrvChild *children[HYBRID_LEVELS];

    /* Guarded by the BQL; see life.c and layer.c */
    QEMUTimer *switch_timer;
    QEMUTimer *settle_timer;
    QEMUTimer *revival_timer;
    QEMUTimer *lending_timer;
    HybridMember *onlooker;
    uint64_t failed_salt;   /* of the fast tier that has failed here */
    QEMUBH *undrain_bh;
    bool holds_drain;
    bool has_bitmaps;       /* the block layer has them from us */
    bool has_had_guest;     /* known only with a resume file */
    bool has_had_job;
    bool is_known_incomplete;   /* as a layer, to the user */
    bool is_thawed;         /* writable only until home is complete */
    HybridThaw thaw_for_migration;

    /* Serialises starting and stopping to write. */
    CoMutex session_lock;
    bool holds_writer_name;
    int writer_name_fd;

    /* Set by loading */
    bool data_lost;         /* the disk may not read as it last did */
    char *refusal;          /* why it failed, if open only to be checked */
    HybridTierFile files[HYBRID_LEVELS];

    /* Guarded by @lock */
    HybridLife life;        /* may be read without it */
    HybridTuning tuning;
    HybridBackoff switching;
    HybridBackoff freezing;     /* a layer that was thawed */
    int64_t revival_pause_ms;
    int64_t revived_ms;
    bool lookout_due;
    int64_t next_lookout_ms;
};

static inline HybridImage *image_over(HybridStack *stack)
{
    return hybrid_stack_node(stack)->opaque;
}

static inline HybridImage *image_of(const HybridTier *tier)
{
    return image_over(hybrid_stack_of(tier));
}

static inline BdrvChild *child_of(const HybridTier *tier)
{
    return hybrid_store_child(&tier->store);
}

static inline HybridTierFile *file_of(const HybridTier *tier)
{
    return &image_of(tier)->files[tier->level];
}

static inline uint64_t hybrid_disk_size(const HybridImage *s)
{
    return s->home->super.size;
}

static inline bool hybrid_is_loaded(const HybridImage *s)
{
    return qatomic_read(&s->life) != HYBRID_LIFE_UNLOADED;
}

/* The files say that they are being written, and by this process. */
static inline bool hybrid_is_writing(const HybridImage *s)
{
    return qatomic_load_acquire(&s->life) >= HYBRID_LIFE_READY;
}

/* Whether QEMU's locks let another process write. */
static inline bool hybrid_is_shared(const HybridImage *s)
{
    return (s->bs->force_share || s->bs->open_flags & BDRV_O_INACTIVE) &&
           !bdrv_is_writable(s->bs) &&
           !(s->home->super.incompatible & HYBRID_FEATURE_SEALED);
}

/* The maps may be out of date, or are loaded under a writer's hands. */
static inline bool hybrid_follows_writer(const HybridImage *s)
{
    HybridLife life = qatomic_read(&s->life);

    return life == HYBRID_LIFE_FOLLOWING ||
           (life == HYBRID_LIFE_UNLOADED && hybrid_is_shared(s));
}

static inline HybridWriteMode write_mode(const HybridSuper *super)
{
    return super->flags & HYBRID_STORE_WRITETHROUGH ?
           HYBRID_WRITE_MODE_WRITETHROUGH : HYBRID_WRITE_MODE_WRITEBACK;
}

/* state.c */

/* The only way to change the state.  Any thread; with the stores' mutex. */
void hybrid_life_move(HybridImage *s, HybridLife to);

/* A request proves that QEMU has finished setting the node up. */
void hybrid_life_go(HybridImage *s);

/* Has the state brought into line with QEMU's flags, once QEMU is done. */
void hybrid_life_settle_later(HybridImage *s);

typedef int coroutine_fn
HybridCoFunc(HybridImage *s, void *opaque, Error **errp);

/* Runs @func from the main loop, and waits for it. */
int no_coroutine_fn hybrid_run(HybridImage *s, HybridCoFunc *func,
                               void *opaque, Error **errp);

/* life.c */

void hybrid_life_init(HybridImage *s);
void GRAPH_UNLOCKED hybrid_life_destroy(HybridImage *s);
int GRAPH_UNLOCKED hybrid_life_open(HybridImage *s, Error **errp);
void GRAPH_UNLOCKED hybrid_life_close(HybridImage *s);
void GRAPH_UNLOCKED hybrid_life_settle(HybridImage *s);
bool hybrid_may_write(const HybridImage *s, Error **errp);

/* Reads home's superblock, and tells QEMU what it says. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_header(HybridImage *s, void *opaque, Error **errp);

/* Before a change to the disk: starts writing if that has not happened. */
int coroutine_fn GRAPH_RDLOCK hybrid_life_co_write(HybridImage *s);

/* layer.c */

/* Before the node becomes read-only; it is drained. */
int GRAPH_UNLOCKED hybrid_life_freeze(HybridImage *s, Error **errp);

/* Before a layer is made on @s, which is open without I/O. */
void coroutine_fn GRAPH_UNLOCKED hybrid_co_complete_crashed(HybridImage *s);

/* These follow a settling of the state. */
void GRAPH_UNLOCKED hybrid_note_place_in_chain(HybridImage *s);
void GRAPH_UNLOCKED hybrid_tend_thaw(HybridImage *s);

/* options.c and defaults.c */

bool hybrid_parse_tuning(HybridTuning *tuning, QDict *options, Error **errp);
void hybrid_apply_tuning(HybridImage *s, const HybridTuning *tuning);
bool hybrid_parse_resume_options(char **path, bool *required, QDict *options,
                                 Error **errp);

/* Puts what QEMU_HYBRID_OPTIONS says into @opts, for the user's to override. */
bool hybrid_default_options(QemuOpts *opts, Error **errp);

/*
 * Sets *@tier to the fast tier that QEMU_HYBRID_FAST asks for, or to NULL.
 * @home_path is NULL unless the new image is a local file.
 */
bool hybrid_default_tier(const char *home_path, HybridNewTier **tier,
                         Error **errp);

/* The same if @below has a fast tier in a marked folder. */
GRAPH_RDLOCK HybridNewTier *
hybrid_inherited_tier(const char *home_path, HybridImage *below);

/* identity.c */

/* Where @path, as @s records it, leads: from home's folder, if relative. */
GRAPH_RDLOCK char *hybrid_find_path(HybridImage *s, const char *path,
                                    Error **errp);

/* Whether the path that home records leads to the file that is open. */
bool GRAPH_RDLOCK hybrid_tier_is_at_its_path(HybridTier *tier);

/* Records in a tier's superblock where it and its @home are. */
void GRAPH_RDLOCK hybrid_note_paths(HybridSuper *super, BlockDriverState *home,
                                    const char *home_path,
                                    const char *tier_path);

/* The same for an open tier.  Returns whether anything has changed. */
bool GRAPH_RDLOCK hybrid_tier_note_paths(HybridTier *tier);

/* Before a read-only node is reopened for writing. */
bool GRAPH_RDLOCK hybrid_may_write_to_tiers(HybridImage *s, Error **errp);

/* Whether @tier belongs to the closed image at @path, which has @image_id. */
bool hybrid_is_home_of(const HybridSuper *tier, const char *path,
                       const uint8_t *image_id);

/* Whether the tier with the superblock @super, at @path, is this image's. */
bool GRAPH_RDLOCK hybrid_tier_is_ours(HybridTier *tier,
                                      const HybridSuper *super,
                                      const char *path, Error **errp);

/* attach.c, follow.c and salvage.c */

/* For messages: a child that is a filter has no file name until it is asked. */
void GRAPH_UNLOCKED hybrid_name_nodes(BlockDriverState *bs);
bool GRAPH_UNLOCKED hybrid_open_tier_child(HybridTier *tier, QDict *options,
                                           Error **errp);
void GRAPH_UNLOCKED hybrid_close_tier_child(HybridTier *tier);

/* Leaves it closed, with a reason, unless the file proves to be that tier. */
void GRAPH_UNLOCKED hybrid_open_recorded_tier(HybridTier *tier);
int no_coroutine_fn GRAPH_UNLOCKED
hybrid_open_tiers(HybridImage *s, QDict *options, Error **errp);

/* Loads the maps and pins of all stores; home's superblock has been read. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_load(HybridImage *s, Error **errp);

/* For a tier that a read-only node has closed, and has opened again. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_tier_again(HybridImage *s, void *tier, Error **errp);

/* Makes an open tier empty and this image's, and loads it. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_format(HybridTier *tier, Error **errp);

/* Like hybrid_co_load(), but the logs may be moving. */
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_load(HybridImage *s, Error **errp);

/* The same for what describes home, without its map. */
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_load_outline(HybridImage *s);
int coroutine_fn GRAPH_RDLOCK
hybrid_follower_co_read(HybridImage *s, HybridIo io);

/* Gives each salvaged store a sound log; precedes any other write. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_finish_salvage(HybridImage *s, Error **errp);

/* session.c, exclusive.c and lookout.c */

int no_coroutine_fn hybrid_start_writing(HybridImage *s, Error **errp);

/* Stops without a write, and so leaves the files as a kill does. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_abandon_writing(HybridImage *s);

/*
 * Chooses the writer anew, and makes all links durable; the node is drained.
 * A failure may stop writing, which the next write starts again.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_renew_roles(HybridImage *s, Error **errp);

/* Fails if another writer shows.  Resign when writing has stopped. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_become_writer(HybridImage *s, Error **errp);
void hybrid_resign_as_writer(HybridImage *s);

/* As writing stops; that goes on to rescue a writer that has failed. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_last_lookout(HybridImage *s);
void GRAPH_RDLOCK hybrid_note_deleted_tiers(HybridImage *s);

/* In the resume file.  Fails if the image must resume, and has another base. */
bool GRAPH_RDLOCK hybrid_note_base(HybridImage *s, Error **errp);

/* reshape.c and switch.c: these run in the main loop */

/* NULL unless the image is being written, and has that tier. */
HybridTier *hybrid_find_tier(HybridImage *s, unsigned level, Error **errp);

/* Whether hybrid_control_tier_add() would accept the file; leaves no trace. */
bool GRAPH_UNLOCKED hybrid_tier_try_file(HybridTier *tier,
                                         const HybridNewTier *options,
                                         bool force, Error **errp);

/* Closes a tier's file; the node is drained. */
void GRAPH_UNLOCKED hybrid_tier_detach(HybridTier *tier);

/* The file to delete with a tier, which has proved to be that tier; or NULL. */
char *hybrid_tier_own_file(HybridTier *tier);
void hybrid_switch_init(HybridImage *s);

/* The node is drained, and all that the tier holds lies below the size. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_resize_tier(HybridTier *tier, HybridChange change, Error **errp);

/* Completes the changes that are ready. */
void GRAPH_UNLOCKED hybrid_switch_now(HybridImage *s);

/* revive.c and lend.c */

void hybrid_revival_init(HybridImage *s);
void hybrid_lending_init(HybridImage *s);
void hybrid_lending_destroy(HybridImage *s);
void hybrid_lending_follow_state(HybridImage *s);

/* create.c and measure.c */

/* Records the base's name and format in @super. */
bool hybrid_set_backing(HybridSuper *super, const char *file,
                        const char *format, Error **errp);
bool hybrid_check_size(uint64_t size, Error **errp);

/*
 * On a device with room for the whole disk, keeps small pages and the journal
 * from taking any of that room.  Called with the stores' mutex.
 */
void hybrid_fit_pages_to_device(HybridStore *home);

/* bitmaps.c */

/* Called with the stores' mutex, before home's first commit of a session. */
void hybrid_bitmaps_mark_in_use(HybridImage *s);

/* Called with the stores' mutex, while home is loaded. */
HybridBitmapInfoList *hybrid_bitmaps_describe(HybridImage *s);

/* Hands the image's bitmaps to the block layer. */
bool hybrid_bitmaps_load(HybridImage *s, Error **errp);

/* After the last write of a session; home's superblock must follow. */
int coroutine_fn GRAPH_RDLOCK
hybrid_bitmaps_co_store(HybridImage *s, Error **errp);

/* Takes back from the block layer what loading will bring again, if it can. */
bool hybrid_bitmaps_release(BlockDriverState *bs);
void hybrid_bitmaps_follow_read_only(BlockDriverState *bs);

/* Whether the bitmaps could still be stored if the disk had @size bytes. */
bool hybrid_bitmaps_fit(BlockDriverState *bs, uint64_t size, Error **errp);

/* The most that a log takes for the persistent bitmaps of @bs, in any format */
uint64_t hybrid_bitmaps_measure(BlockDriverState *bs);

/* status.c and last-run.c */

HybridStatus *hybrid_control_query(BlockDriverState *bs);
void hybrid_last_run_save(HybridImage *s);

/* With the mutex: why jobs are stuck, or NULL. */
const char *hybrid_stuck_error(HybridImage *s);

/* From home's log alone.  NULL unless that tells how the image was closed. */
HybridStatus *coroutine_fn GRAPH_RDLOCK
hybrid_co_status_at_close(HybridImage *s);

#endif
