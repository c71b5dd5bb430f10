/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store: one file, with its superblock, log, allocator and map
 *
 * Home and every tier are stores.  A store lends its maps, which are plain
 * data, to the layers above; how they reach the disk is its own business.  All
 * stores of an image share one mutex, which is never held across I/O.
 * Functions that can yield are called without it.
 */

#ifndef BLOCK_HYBRID_STORE_STORE_H
#define BLOCK_HYBRID_STORE_STORE_H

#include "hybrid/extents.h"
#include "hybrid/slots.h"
#include "block/hybrid/codec/codec.h"
#include "block/hybrid/host/host.h"

typedef struct HybridResume HybridResume;
typedef struct HybridStore HybridStore;

/* What a store lends */
struct HybridStore {
    /* Constant */
    QemuMutex *lock;
    HybridStore *home;      /* NULL at home */
    struct StoreState *own;

    /* Guarded by @lock */
    HybridSuper super;
    HybridSpace space;
    HybridLog log;
    HybridExtents extents;  /* home and the archive */
    HybridSlots slots;      /* fast tiers */
};

/* What salvaging has found; constant until the store has a new log */
typedef struct HybridDamage {
    const char *problem;    /* NULL if there is none */
    bool lost_records;
    HybridRangeMap lost;    /* blocks of the disk that are known to be gone */
} HybridDamage;

/* NULL unless the file is open.  Reopening may replace it. */
BdrvChild *hybrid_store_child(const HybridStore *store);
const char *hybrid_store_name(const HybridStore *store);
HybridCounters *hybrid_store_traffic(const HybridStore *store);

static inline bool hybrid_has_epochs(const HybridStore *home)
{
    return home->super.compatible & HYBRID_FEATURE_EPOCHS;
}

static inline bool hybrid_needs_fast_tier(const HybridStore *home)
{
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        if (home->super.tiers[level].flags & HYBRID_LINK_NEEDED) {
            return true;
        }
    }
    return false;
}

static inline bool hybrid_store_has_slots(const HybridStore *store)
{
    return store->super.role == HYBRID_ROLE_TIER &&
           store->super.self.level < HYBRID_FAST_LEVELS;
}

/* Making and loading */

void hybrid_store_init(HybridStore *store, QemuMutex *lock, BdrvChild **child,
                       HybridStore *home);
void hybrid_store_destroy(HybridStore *store);

uint64_t hybrid_random(void);

/* Makes the tier of @link stale, whichever token it has. */
void hybrid_link_disown(HybridLink *link);

/* Where the file is now, or else where it was; NULL if that is not known. */
GRAPH_RDLOCK char *hybrid_store_path(HybridStore *store);

/* Up to date, even if another process is making the file longer. */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_store_co_length(HybridStore *store);

/* The superblock of an empty store: home, or else the tier of @link. */
void hybrid_super_init(HybridSuper *super, const uint8_t *image_id,
                       const HybridLink *link);

/* Fills HYBRID_SUPER_AREA bytes; with them at its start, a file is a store. */
void hybrid_super_format(const HybridSuper *super, uint8_t *area);

/* Reads the superblock at a plain path, without QEMU's help or any lock. */
int hybrid_peek_super(const char *path, HybridSuper *super, Error **errp);

/* Returns -ENODATA if the start of the file is blank. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read_super(HybridStore *store, Error **errp);

typedef enum HybridLoadMode {
    HYBRID_LOAD_WHOLE,
    HYBRID_LOAD_SALVAGE,    /* whatever is left of it */
    HYBRID_LOAD_OUTLINE,    /* only the sections that describe it; no map */
} HybridLoadMode;

/* Replays the log.  Writes nothing: recovery is in memory until a commit. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_load(HybridStore *store, HybridLoadMode mode, Error **errp);
void hybrid_store_unload(HybridStore *store);
bool hybrid_store_is_loaded(const HybridStore *store);

const HybridDamage *hybrid_store_damage(const HybridStore *store);
void hybrid_store_note_lost_records(HybridStore *store, const char *problem);

/* Gives a damaged store a sound log; precedes any other write to it. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_replace_log(HybridStore *store, Error **errp);

/* Data */

int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read(HybridStore *store, HybridIo io, BlkdebugEvent event);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read_buf(HybridStore *store, uint64_t offset, size_t bytes,
                         void *buf, BlkdebugEvent event);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_write_buf(HybridStore *store, uint64_t offset, size_t bytes,
                          const void *buf, BlkdebugEvent event);

typedef enum HybridDepth {
    HYBRID_IN_PLACE,        /* and the journal's runs there are dropped */
    HYBRID_BENEATH,         /* in place, and they stay */
    HYBRID_IN_JOURNAL,      /* as runs of the open epoch */
} HybridDepth;

typedef struct HybridHomeWrite {
    HybridDepth depth;
    bool vouch;             /* a flush may follow soon: spare it a sync */
    bool tight;             /* its neighbours are compressed: no big pages */
    unsigned expected;      /* further blocks to come in the same extent */
    BlkdebugEvent event;
} HybridHomeWrite;

/* A block that @io covers only in part must be there already, at that depth. */
int coroutine_fn GRAPH_RDLOCK
hybrid_home_co_write(HybridStore *store, HybridIo io, HybridHomeWrite how);
int coroutine_fn GRAPH_RDLOCK
hybrid_home_co_clear(HybridStore *store, HybridSpan span, HybridRunKind kind,
                     bool release);

/* With the mutex, after @span has changed in place. */
void hybrid_home_uncover(HybridStore *store, HybridSpan span);

/*
 * Writes @count blocks to the end of the journal, and adds their places to
 * @hosts, as HybridSpans that the caller lets go even after an error.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_home_co_append(HybridStore *store, const uint8_t *data, uint64_t count,
                      GArray *hosts);

/* Keeps the journal from filling home's file system; takes the mutex. */
void GRAPH_RDLOCK hybrid_fit_journal_to_host(HybridStore *home);

/* How many of those writes have found no room. */
unsigned hybrid_store_shortages(HybridStore *store);

/* @io, at the guest's offset, lies within the chunk.  -EILSEQ is damage. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read_chunk(HybridStore *store, const HybridChunk *chunk,
                           HybridIo io, bool may_keep);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_chunk(HybridStore *store, const HybridChunk *chunk,
                     uint8_t *data);

/* Decompressed chunks, by their place; it lasts while the store is loaded. */
HybridCache *hybrid_store_chunk_cache(const HybridStore *store);

/* Writes a compressed chunk for the mask @blocks, counted from @block. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_store_chunk(HybridStore *store, uint64_t block, uint16_t blocks,
                      const void *packed, size_t size);

/* Gives every extent that @span touches a main page; nothing reads anew. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_preallocate(HybridStore *store, HybridSpan span,
                            PreallocMode mode, Error **errp);

/* The same for the whole of an image that has just been written to @blk. */
int coroutine_fn GRAPH_UNLOCKED
hybrid_co_preallocate_new(BlockBackend *blk, PreallocMode mode, Error **errp);

/* Commits */

/* Returns once the commit @ticket, and all data written before, is durable. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_commit(HybridStore *store, uint64_t ticket);
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_commit_all(HybridStore *store);

/* With the mutex: a tier's open commit has to follow home's commit @ticket. */
void hybrid_store_follow_home(HybridStore *store, uint64_t ticket);

/* The ticket of the last change to the map.  Called without the mutex. */
uint64_t hybrid_store_last_change(HybridStore *store);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_commit_changes(HybridStore *store);

/*
 * Notes the changes to the map, so that they outlive a kill.  False if only a
 * commit can see to that.  Called with the mutex.
 */
bool hybrid_store_note(HybridStore *store);

/* Makes @store->super durable.  The first call must precede any commit. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_write_super(HybridStore *store);

/* Why it last could not write a commit or superblock, unless home is why. */
int hybrid_store_write_error(HybridStore *store);

/* For good: the host may have dropped the data. */
int hybrid_store_sync_error(HybridStore *store);
bool hybrid_store_has_synced(HybridStore *store);

/* Whether a tier has seen commits of home that home does not have. */
bool hybrid_store_is_ahead_of_home(const HybridStore *store);

/* With the mutex: how many places are free once the host has them back. */
unsigned hybrid_store_to_punch(const HybridStore *store);
void coroutine_fn GRAPH_RDLOCK hybrid_store_co_punch(HybridStore *store);

/* Frees all that is retired. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_reclaim(HybridStore *store);

/* Shortens the file, and discards what has become free, or with @all is. */
void coroutine_fn GRAPH_RDLOCK
hybrid_store_co_give_back(HybridStore *store, bool all);

/*
 * From now on, takes only room that the host has set aside; see hybrid/space.h.
 * The ceiling must have been set.
 */
void coroutine_fn GRAPH_RDLOCK
hybrid_store_co_begin_stocking(HybridStore *store);

/* Tops the stock up.  After -ENOSPC, it has what there was. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_restock(HybridStore *store);

/* Other writers, which -EBUSY stands for; see fence.c */

int coroutine_fn GRAPH_RDLOCK hybrid_store_co_fence(HybridStore *store);

/* Stops whoever has left home open, if it lives.  Precedes any other write. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_take_over(HybridStore *store);

/* Going on after a kill; see resume.c.  Most take NULL for no file. */

HybridResume *hybrid_resume_open(const char *path, bool required, Error **errp);
void hybrid_resume_close(HybridResume *resume);

/* Whether the file at @path was last kept for the image that has @tier. */
bool hybrid_resume_is_for(const char *path, const HybridSuper *tier);

/*
 * Before home is loaded: forgets notes that are not for the image as it is, or
 * with @discard any.  Fails instead if resuming is required.
 */
bool GRAPH_RDLOCK hybrid_resume_begin(HybridResume *resume, HybridStore *home,
                                      bool discard, Error **errp);

/* While the guest's writes go to another node, its disk is not this image. */
void hybrid_resume_set_displaced(HybridResume *resume, bool displaced);

/* With the mutex.  The first base fails if it is another, and is required. */
bool hybrid_resume_note_base(HybridResume *resume, GBytes *outline,
                             Error **errp);

/*
 * With the mutex, and all changes durable: takes notes of @home and of @writer,
 * if there is one, or with NULL for both of neither.
 */
void GRAPH_RDLOCK hybrid_resume_keep(HybridResume *resume, HybridStore *home,
                                     HybridStore *writer);

#endif
