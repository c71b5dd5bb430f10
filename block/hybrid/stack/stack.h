/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The stack: routing requests over the tiers, home and the base
 *
 * Functions that can yield are called without the image's lock, and the others
 * with it, unless a comment says otherwise.
 */

#ifndef BLOCK_HYBRID_STACK_H
#define BLOCK_HYBRID_STACK_H

#include "block/hybrid/hybrid.h"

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
int coroutine_fn GRAPH_RDLOCK hybrid_co_read(BDRVHybridState *s, HybridIo io);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_block_status(BlockDriverState *bs, HybridBlockStatusMode mode,
                       int64_t offset, int64_t bytes, int64_t *pnum,
                       int64_t *map, BlockDriverState **file);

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

int coroutine_fn GRAPH_RDLOCK hybrid_co_write(BDRVHybridState *s, HybridIo io);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_zero(BDRVHybridState *s, uint64_t offset, uint64_t bytes,
               bool release);

/* Makes the guest's writes so far outlive a kill; see store/resume.h. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_note_writes(BDRVHybridState *s);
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

/* Writes a chunk of the disk to home, compressed if @chunk is. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_write_packed(BDRVHybridState *s, const HybridPackedChunk *chunk);

/* @io, at the guest's offset, lies within the chunk. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_chunk(BDRVHybridState *s, HybridStore *store,
                     const HybridChunk *chunk, HybridIo io,
                     HybridPurpose purpose);
int coroutine_fn GRAPH_RDLOCK
hybrid_co_write_compressed(BDRVHybridState *s, HybridIo io);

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

/* The same for the mover, which leaves them be until a base is attached. */
void GRAPH_RDLOCK hybrid_base_check_if_attached(BDRVHybridState *s);

/* These two do not need the image's lock.  NULL unless @bs is sealed. */
const uint8_t *hybrid_content_id(BlockDriverState *bs);
bool GRAPH_RDLOCK hybrid_base_verify(BDRVHybridState *s, Error **errp);

int coroutine_fn GRAPH_RDLOCK
hybrid_base_co_read(BDRVHybridState *s, HybridIo io);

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

#endif
