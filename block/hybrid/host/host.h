/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What all layers need of QEMU and the host: requests, tasks and files
 *
 * A name may be relative, renamed, replaced or deleted while the file is open.
 * So all that is said here of an open file comes from its descriptor.
 */

#ifndef BLOCK_HYBRID_HOST_HOST_H
#define BLOCK_HYBRID_HOST_HOST_H

#include "block/aio_task.h"
#include "block/block-io.h"
#include "block/block_int.h"
#include "hybrid/plain.h"
#include "hybrid/qemu-compat.h"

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

#define HYBRID_COPY_TRAFFIC(to, from) do {                                  \
        (to)->reads = stat64_get(&(from)->reads);                           \
        (to)->read_bytes = stat64_get(&(from)->read_bytes);                 \
        (to)->writes = stat64_get(&(from)->writes);                         \
        (to)->written_bytes = stat64_get(&(from)->written_bytes);           \
        (to)->syncs = stat64_get(&(from)->syncs);                           \
    } while (0)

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

static inline int64_t hybrid_now_ms(void)
{
    return qemu_clock_get_ms(QEMU_CLOCK_REALTIME);
}

/* The pieces of one request: a lone piece runs in place, more run together. */
typedef struct HybridTasks {
    AioTaskPool *pool;
    int ret;
} HybridTasks;

/* @task starts a struct of @size bytes, which is copied if need be. */
void coroutine_fn hybrid_tasks_co_run(HybridTasks *tasks, AioTask *task,
                                      size_t size, bool last);
int coroutine_fn hybrid_tasks_co_finish(HybridTasks *tasks);

/* The node that @bs ends in. */
GRAPH_RDLOCK BlockDriverState *hybrid_protocol(BlockDriverState *bs);

/* False unless @bs ends in a local file or device; @bs may be NULL. */
bool GRAPH_RDLOCK hybrid_host_stat(BlockDriverState *bs, struct stat *st);
bool GRAPH_RDLOCK hybrid_is_file_at(BlockDriverState *bs, const char *path);
bool GRAPH_RDLOCK hybrid_is_deleted(BlockDriverState *bs);

/* Of the file system that it is on, or -1 if that is not known. */
int64_t GRAPH_RDLOCK hybrid_host_free_bytes(BlockDriverState *bs);

/* Its whole size, or 0 if that is not known. */
uint64_t GRAPH_RDLOCK hybrid_host_total_bytes(BlockDriverState *bs);

/* Has the host set room aside there; -ENOSPC is the only error. */
int coroutine_fn GRAPH_RDLOCK
hybrid_host_co_allocate(BlockDriverState *bs, uint64_t offset, uint64_t bytes);

/* The absolute path, without links, that leads to it now; or NULL. */
GRAPH_RDLOCK char *hybrid_host_path(BlockDriverState *bs);

/* Does not look at @path, over which this very process may export the image. */
bool GRAPH_RDLOCK hybrid_is_still_named(BlockDriverState *bs, const char *path);

/* Whether a store on @bs has to fit into the length that @bs has now. */
bool GRAPH_RDLOCK hybrid_has_fixed_length(BlockDriverState *bs);

/* Whether what was written to @bs, and not synced, outlives this process. */
bool GRAPH_RDLOCK hybrid_survives_kill(BlockDriverState *bs);

/* Gives the file of @bs the owner and mode of @model's, as far as it may. */
void GRAPH_RDLOCK hybrid_copy_access(BlockDriverState *bs,
                                     BlockDriverState *model);

/* Whether what is written to @bs is encrypted before it is stored. */
bool GRAPH_RDLOCK hybrid_is_encrypted(BlockDriverState *bs);

/* Returns whether it has warned that @tier would hold @source in the clear. */
bool GRAPH_RDLOCK hybrid_warn_if_exposed(BlockDriverState *source,
                                         BlockDriverState *tier);

/*
 * Notices to others who use the same disk of the host; see disk.c.  Times are
 * those of hybrid_now_ms().
 */

/* The folder that stands for the disk under @bs; NULL unless that is local. */
GRAPH_RDLOCK char *hybrid_disk_folder(BlockDriverState *bs);

/* Returns -1 if no notice can be posted there.  Closing withdraws them all. */
int hybrid_disk_open(const char *folder);

/* Posting only ever lengthens the notice that @fd has on @line. */
void hybrid_disk_post(int fd, unsigned line, int64_t until_ms);
void hybrid_disk_withdraw(int fd, unsigned line);

/* Whether the notice of another descriptor lasts beyond @at_ms. */
bool hybrid_disk_has_notice(int fd, unsigned line, int64_t at_ms);

/* How many other threads of the host can run now, and on how many processors */
void hybrid_host_load(unsigned *runnable, unsigned *processors);

/* Of files that are not open */

/* Where a recorded path leads; @home_path is NULL unless home is local. */
char *hybrid_resolve_path(const char *home_path, const char *path,
                          Error **errp);
bool hybrid_same_file(const char *a, const char *b);

/*
 * 1 if any process has the file open, whatever locks it takes; 0 if none has;
 * or an error if the host will not say, as of a device or another user's file.
 */
int hybrid_is_open_anywhere(const char *path);

/* Where a file is, or would be made, as hybrid_host_path() will give it. */
char *hybrid_real_path(const char *path);

/* Makes the name of a new file durable, where the file system can. */
void hybrid_sync_folder_of(const char *path);

/*
 * Options that open @path as a plain file or device, whatever it looks like,
 * and that do without direct I/O or locks if its file system has none.
 */
QDict *hybrid_host_file_options(const char *path);

#endif
