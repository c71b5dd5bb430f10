/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: hashing and compressing a disk on all cores
 *
 * Workers take the extents in order, and store them in the same order, so that
 * the file can be read without seeking.
 */

#include "qemu/osdep.h"
#include "block/aio_task.h"
#include "qemu/memalign.h"
#include "shared/base.h"

#define MAX_WORKERS 64

typedef struct Copy {
    BlockBackend *source;
    BlockBackend *target;
    BlockDriverState *hybrid;
    HybridTreeBuilder *tree;
    uint64_t size;
    uint64_t started;
    uint64_t finished;
    CoQueue turns;
    Error *err;
} Copy;

typedef struct Worker {
    AioTask task;
    Copy *copy;
    uint64_t turn;
    uint64_t offset;
    uint64_t bytes;
} Worker;

static void fail(Copy *c, int ret, const char *action, uint64_t offset,
                 BlockBackend *blk)
{
    if (ret < 0 && !c->err) {
        error_setg_errno(&c->err, -ret, "Could not %s '%s' at offset %" PRIu64,
                         action, blk_bs(blk)->filename, offset);
    }
}

static int coroutine_fn co_store(Copy *c, const HybridPackedChunk *chunk)
{
    GRAPH_RDLOCK_GUARD();
    return hybrid_control(c->hybrid)->co_store_packed(c->hybrid, chunk);
}

static int coroutine_fn worker_entry(AioTask *task)
{
    Worker *w = container_of(task, Worker, task);
    Copy *c = w->copy;
    QEMU_AUTO_VFREE uint8_t *data = blk_blockalign(c->source,
                                                   2 * HYBRID_EXTENT_SIZE);
    HybridPackedChunk chunks[HYBRID_EXTENT_CHUNKS];
    unsigned count = DIV_ROUND_UP(w->bytes, HYBRID_CHUNK_SIZE);

    memset(data + w->bytes, 0, HYBRID_EXTENT_SIZE - w->bytes);
    fail(c, blk_co_pread(c->source, w->offset, w->bytes, data, 0), "read",
         w->offset, c->source);
    for (size_t i = 0; i < count; i++) {
        uint8_t *start = data + i * HYBRID_CHUNK_SIZE;

        chunks[i] = (HybridPackedChunk) {
            .offset = w->offset + i * HYBRID_CHUNK_SIZE,
            .data = start,
            .packed = c->target ? start + HYBRID_EXTENT_SIZE : NULL,
        };
        if (!c->err) {
            hybrid_control(c->hybrid)->co_pack(c->hybrid, &chunks[i]);
        }
    }

    while (c->finished != w->turn) {
        qemu_co_queue_wait(&c->turns, NULL);
    }
    for (unsigned i = 0; i < count && !c->err; i++) {
        hybrid_tree_add(c->tree, chunks[i].offset / HYBRID_CHUNK_SIZE,
                        chunks[i].digest);
        if (c->target && hybrid_digest_is_set(chunks[i].digest)) {
            fail(c, co_store(c, &chunks[i]), "write", chunks[i].offset,
                 c->target);
        }
    }
    c->finished++;
    qemu_co_queue_restart_all(&c->turns);
    return 0;
}

/* The start of the next chunk that may hold anything, or the disk's size. */
static uint64_t coroutine_fn co_skip_holes(Copy *c, uint64_t offset)
{
    while (offset < c->size) {
        int64_t bytes;
        int ret = blk_co_block_status_above(c->source, NULL, offset,
                                            c->size - offset, &bytes, NULL,
                                            NULL);

        if (ret < 0 || !(ret & BDRV_BLOCK_ZERO) || !bytes) {
            return ROUND_DOWN(offset, HYBRID_CHUNK_SIZE);
        }
        offset += bytes;
    }
    return c->size;
}

static int coroutine_fn co_copy(void *opaque, Error **errp)
{
    AioTaskPool *pool = aio_task_pool_new(MIN(2 * g_get_num_processors() + 2,
                                              MAX_WORKERS));
    Copy *c = opaque;
    const char *label = c->target ? "Compressing" : "Hashing";
    uint64_t offset = co_skip_holes(c, 0);

    while (offset < c->size && !c->err && !tool_interrupted(&c->err)) {
        Worker *w = g_new(Worker, 1);

        *w = (Worker) {
            .task.func = worker_entry,
            .copy = c,
            .turn = c->started++,
            .offset = offset,
            .bytes = MIN(c->size - offset, HYBRID_EXTENT_SIZE),
        };
        tool_progress(label, offset, c->size);
        offset += w->bytes;
        aio_task_pool_start_task(pool, &w->task);
        offset = co_skip_holes(c, offset);
    }
    aio_task_pool_wait_all(pool);
    aio_task_pool_free(pool);
    if (c->err) {
        error_propagate(errp, c->err);
        return -EIO;
    }
    tool_progress(label, c->size, c->size);
    tool_progress_end();
    return 0;
}

int tool_copy_contents(BlockBackend *source, BlockBackend *target,
                       HybridTreeBuilder *tree, Error **errp)
{
    Copy copy = {
        .source = source,
        .target = target,
        .hybrid = blk_bs(target ? target : source),
        .tree = tree,
        .size = tree->size,
    };

    qemu_co_queue_init(&copy.turns);
    return tool_run(co_copy, &copy, errp);
}
