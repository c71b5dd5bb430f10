/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store: one file, with its superblock, log, allocator and map
 *
 * Home and every tier are stores.  All stores of an image share one mutex,
 * which guards what they hold in memory and is never held across I/O.
 * Functions that can yield are called without it.
 */

#ifndef BLOCK_HYBRID_STORE_H
#define BLOCK_HYBRID_STORE_H

#include "block/block-io.h"
#include "block/block_int.h"
#include "hybrid/extents.h"
#include "hybrid/slots.h"
#include "hybrid/qemu-compat.h"
#include "block/hybrid/store/host-file.h"

/* QEMU zeroes every local variable, which is too dear for large ones. */
#ifndef QEMU_UNINITIALIZED
#if __has_attribute(uninitialized)
#define QEMU_UNINITIALIZED __attribute__((uninitialized))
#else
#define QEMU_UNINITIALIZED
#endif
#endif

typedef struct HybridCounters {
    Stat64 reads;
    Stat64 read_bytes;
    Stat64 writes;
    Stat64 written_bytes;
    Stat64 syncs;
} HybridCounters;

typedef struct HybridResume HybridResume;
typedef struct HybridStore HybridStore;

struct HybridStore {
    /* Constant */
    QemuMutex *lock;
    BdrvChild **child;      /* reopening may replace the child */
    HybridStore *home;      /* NULL at home */
    HybridResume *resume;   /* while it is loaded; may be NULL */

    HybridCounters io;
    unsigned ran_out;       /* atomic: writes that have found no room */

    /* Guarded by @lock */
    HybridSuper super;
    char *path;             /* where the file was last seen; NULL if nowhere */
    bool loaded;
    uint64_t fixed_length;  /* at loading; 0 if the file can grow */
    HybridSpace space;
    HybridLog log;
    HybridExtents extents;  /* home and the archive */
    HybridSlots slots;      /* fast tiers */
    uint64_t guest_ticket;  /* the commit that a guest's flush waits for */
    uint64_t home_ticket;   /* home's commit that the open one must follow */
    GArray *to_punch;       /* HybridPlace: free once given back to the host */

    /* What salvaging has found; constant until the store has a new log */
    const char *damage;     /* NULL if nothing */
    bool lost_records;
    HybridRangeMap lost;    /* blocks of the disk that are known to be gone */

    /* Guarded by @commit_lock */
    CoMutex commit_lock;
    uint64_t sealed_home_ticket;
    bool has_synced;        /* since loading */
    int commit_error;       /* of the last attempt, unless home's fault */
    int sync_error;         /* for good: the host may have dropped the data */
    uint64_t tried_generation;  /* under both locks; even if that failed */

    /* Atomic; see fence.c */
    CoMutex fence_lock;
    int64_t lease_end_ns;   /* 0 if the host's locks keep other writers out */
    bool fenced;            /* for good: another writer has taken over */

    CoMutex punch_lock;
    HybridSpan gate;        /* under both locks: writes here wait for it */
    bool gated;
};

/* Part of a request's buffer, and where on the disk or in a file it goes. */
typedef struct HybridIo {
    uint64_t offset;
    uint64_t bytes;
    QEMUIOVector *qiov;
    size_t qiov_offset;
} HybridIo;

/* Cuts off and returns the start of @io, up to @end at most. */
static inline HybridIo hybrid_io_take(HybridIo *io, uint64_t end)
{
    HybridIo part = *io;

    part.bytes = MIN(io->bytes, end - io->offset);
    io->offset += part.bytes;
    io->qiov_offset += part.bytes;
    io->bytes -= part.bytes;
    return part;
}

static inline HybridSpan hybrid_io_span(HybridIo io)
{
    return hybrid_span(io.offset, io.bytes);
}

/* @io, with its first block at @host_block. */
static inline HybridIo hybrid_io_at(HybridIo io, uint64_t host_block)
{
    io.offset = hybrid_bytes(host_block) + io.offset % HYBRID_BLOCK_SIZE;
    return io;
}

static inline BdrvChild *hybrid_store_child(const HybridStore *store)
{
    return *store->child;
}

static inline const char *hybrid_store_name(const HybridStore *store)
{
    return hybrid_store_child(store)->bs->filename;
}

static inline bool hybrid_store_has_slots(const HybridStore *store)
{
    return store->super.role == HYBRID_ROLE_TIER &&
           store->super.self.level < HYBRID_FAST_LEVELS;
}

/* store.c */

int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read(HybridStore *store, HybridIo io, BlkdebugEvent event);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_write(HybridStore *store, HybridIo io, BlkdebugEvent event);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_read_buf(HybridStore *store, uint64_t offset, size_t bytes,
                         void *buf, BlkdebugEvent event);
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_write_buf(HybridStore *store, uint64_t offset, size_t bytes,
                          const void *buf, BlkdebugEvent event);

/* Returns once the commit @ticket, and all data written before, is durable. */
int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_commit(HybridStore *store, uint64_t ticket);
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_commit_all(HybridStore *store);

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

/* Whether a tier has seen commits of home that home does not have. */
bool hybrid_store_is_ahead_of_home(const HybridStore *store);

/* Gives the places in @to_punch back to the host, and frees them. */
void coroutine_fn GRAPH_RDLOCK hybrid_store_co_punch(HybridStore *store);

/* Frees all that is retired. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_reclaim(HybridStore *store);

/* fence.c: -EBUSY means that there is another writer */

/* Looks for another writer; the second only if that is long ago. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_fence(HybridStore *store);
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_check_lease(HybridStore *store);

/* Stops whoever has left home open, if it lives.  Precedes any other write. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_take_over(HybridStore *store);

/* give-back.c */

/*
 * Shortens the file, and discards master blocks that have become free; with
 * @all, every free one.
 */
void coroutine_fn GRAPH_RDLOCK
hybrid_store_co_give_back(HybridStore *store, bool all);
void coroutine_fn hybrid_store_co_pass_gate(HybridStore *store, HybridIo io);

/* store-load.c */

void hybrid_store_init(HybridStore *store, QemuMutex *lock, BdrvChild **child,
                       HybridStore *home);

uint64_t hybrid_random(void);

/* Where the file is now, or else where it was; NULL if that is not known. */
GRAPH_RDLOCK char *hybrid_store_path(HybridStore *store);

/* Up to date, even if another process is making the file longer. */
int64_t coroutine_fn GRAPH_RDLOCK hybrid_store_co_length(HybridStore *store);

/* The superblock of an empty store: home, or else the tier of @link. */
void hybrid_super_init(HybridSuper *super, const uint8_t *image_id,
                       const HybridLink *link);

/* Fills HYBRID_SUPER_AREA bytes; with them at its start, a file is a store. */
void hybrid_super_format(const HybridSuper *super, uint8_t *area);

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

#endif
