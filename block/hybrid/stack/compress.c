/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Compressed writes, and changing their method
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/epochs.h"

/*
 * The journal holds no chunks.  One can become part of the point instead, by a
 * single commit, if the point has all earlier writes.
 */
static bool needs_journal(HybridStack *s, HybridSpan span, bool is_packed)
{
    QEMU_LOCK_GUARD(&s->lock);
    if (hybrid_keeps_point(s) &&
        (s->epochs.closing.bytes ||
         (!is_packed && hybrid_extents_have(s, span, BIT(HYBRID_RUN_DATA))))) {
        s->epochs.open.bytes += hybrid_bytes(span.count);
        return true;
    }
    return false;
}

static int coroutine_fn GRAPH_RDLOCK
co_write_chunk(HybridStack *s, HybridSpan span, void *opaque)
{
    const HybridPackedChunk *chunk = opaque;
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, chunk->data,
                                            hybrid_bytes(span.count));
    HybridIo io = { chunk->offset, qiov.size, &qiov };
    HybridHomeWrite how = { .event = BLKDBG_WRITE_COMPRESSED, .tight = true };

    if (needs_journal(s, span, chunk->packed_size > 0)) {
        how.depth = HYBRID_IN_JOURNAL;
        return hybrid_co_arm_journal(s) ?:
               hybrid_home_co_write(&s->home, io, how);
    }
    if (chunk->packed_size > 0) {
        return hybrid_co_store_chunk(&s->home, span.block,
                                     MAKE_64BIT_MASK(0, span.count),
                                     chunk->packed, chunk->packed_size);
    }
    return hybrid_home_co_write(&s->home, io, how);
}

static int coroutine_fn GRAPH_RDLOCK co_write_packed(HybridStack *s, void *data)
{
    const HybridPackedChunk *chunk = data;
    uint64_t bytes = MIN(HYBRID_CHUNK_SIZE, disk_size(s) - chunk->offset);

    return hybrid_co_change_home(s, hybrid_span(chunk->offset, bytes),
                                 co_write_chunk, data);
}

int coroutine_fn hybrid_co_write_packed(HybridStack *s,
                                        const HybridPackedChunk *chunk)
{
    bool follows_writes;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        follows_writes = hybrid_unsaved_bytes(s);
    }
    /* If this fails, an epoch is left closing. */
    if (follows_writes) {
        hybrid_co_make_point(s);
    }
    return hybrid_co_in_epoch(s, &(HybridRequest) {
        .func = co_write_packed, .opaque = (void *)chunk
    });
}

typedef struct CompressTask {
    AioTask task;
    HybridStack *s;
    HybridIo io;
} CompressTask;

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK compress_task_entry(AioTask *task)
{
    CompressTask *t = container_of(task, CompressTask, task);
    QEMU_AUTO_VFREE uint8_t *buf = qemu_blockalign(t->s->bs,
                                                   2 * HYBRID_CHUNK_SIZE);
    HybridPackedChunk chunk = { t->io.offset, buf, buf + HYBRID_CHUNK_SIZE };

    qemu_iovec_to_buf(t->io.qiov, t->io.qiov_offset, buf, t->io.bytes);
    memset(buf + t->io.bytes, 0, HYBRID_CHUNK_SIZE - t->io.bytes);
    chunk.packed_size = hybrid_co_compress(t->s->home.super.codec, buf,
                                           chunk.packed, HYBRID_CHUNK_SIZE);
    if (chunk.packed_size < 0 && chunk.packed_size != -ENOSPC) {
        return chunk.packed_size;
    }
    return hybrid_co_write_packed(t->s, &chunk);
}

int coroutine_fn hybrid_co_write_compressed(HybridStack *s, HybridIo io)
{
    CompressTask t = { .task.func = compress_task_entry, .s = s };
    HybridTasks tasks = { 0 };

    if (io.offset % HYBRID_CHUNK_SIZE ||
        (io.bytes % HYBRID_CHUNK_SIZE &&
         io.offset + io.bytes != disk_size(s))) {
        return -EINVAL;
    }
    while (io.bytes && !tasks.ret) {
        t.io = hybrid_io_take(&io, io.offset + HYBRID_CHUNK_SIZE);
        hybrid_tasks_co_run(&tasks, &t.task, sizeof(t), !io.bytes);
    }
    return hybrid_tasks_co_finish(&tasks);
}

static bool has_chunks(const HybridExtents *map)
{
    for (unsigned i = 0; i < map->parts->len; i++) {
        const HybridParts *parts = g_ptr_array_index(map->parts, i);

        if (parts && parts->chunks) {
            return true;
        }
    }
    return false;
}

/* Each store names its own codec; an archive with chunks keeps the old one. */
static int coroutine_fn GRAPH_RDLOCK
co_set_codec(HybridStore *store, uint8_t codec)
{
    int ret = hybrid_store_co_commit_changes(store);

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (ret < 0 || store->super.codec == codec) {
            return ret;
        }
        if (has_chunks(&store->extents)) {
            return -EBUSY;
        }
        store->super.codec = codec;
    }
    return hybrid_store_co_write_super(store);
}

int coroutine_fn
hybrid_co_set_codec(HybridStack *s, uint8_t codec, Error **errp)
{
    HybridStore *store = &s->home;
    int ret;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    ret = co_set_codec(store, codec);
    if (ret == -EBUSY) {
        error_setg(errp, "The compression type cannot change while the image "
                   "holds compressed data");
        error_append_hint(errp, "Use qemu-img convert -c -o "
                          "compression_type=TYPE.\n");
        return ret;
    }
    if (ret == 0 && hybrid_tier_is_active(hybrid_archive(s))) {
        store = &hybrid_archive(s)->store;
        ret = co_set_codec(store, codec);
    }
    if (ret < 0 && ret != -EBUSY) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    return 0;
}
