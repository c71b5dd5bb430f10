/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writing to home or the archive: in place, or to the journal
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/store/private.h"

/* For more than this, a second sync is cheaper than copying and hashing. */
#define MAX_VOUCHED_BLOCKS 64

/* Of the free master blocks on a file system, until they are counted again */
#define HOST_SHARE          3
#define HOST_MARGIN         16

typedef struct WriteTask {
    AioTask task;
    HybridStore *store;
    HybridIo io;            /* at its offset in the file */
    HybridSpan span;
    HybridDepth depth;
    bool first_write;       /* the blocks are not valid yet */
    bool uncovers;
    bool vouch;
    uint64_t ticket;        /* has to be durable first */
    BlkdebugEvent event;
} WriteTask;

/* The guest may change its buffer, so what is hashed and written is a copy. */
static int coroutine_fn GRAPH_RDLOCK
co_write_vouched(WriteTask *t, uint32_t *checksums)
{
    QEMU_AUTO_VFREE uint8_t *copy =
        qemu_blockalign(child_of(t->store)->bs, t->io.bytes);

    qemu_iovec_to_buf(t->io.qiov, t->io.qiov_offset, copy, t->io.bytes);
    for (uint64_t i = 0; i < t->span.count; i++) {
        checksums[i] = hybrid_checksum(copy + hybrid_bytes(i),
                                       HYBRID_BLOCK_SIZE);
    }
    return hybrid_store_co_write_buf(t->store, t->io.offset, t->io.bytes, copy,
                                     t->event);
}

void hybrid_home_uncover(HybridStore *store, HybridSpan span)
{
    if (hybrid_journal_erase(&store->extents.journal, HYBRID_ALL_LAYERS,
                             span)) {
        hybrid_log_new_data(&store->log, (HybridSpan) { 0 }, NULL);
    }
}

static void settle(WriteTask *t, const uint32_t *checksums, bool written)
{
    HybridJournal *journal = &t->store->extents.journal;
    HybridSpan host = hybrid_io_span(t->io);

    QEMU_LOCK_GUARD(t->store->lock);
    if (t->first_write && t->depth == HYBRID_IN_JOURNAL) {
        if (written) {
            hybrid_journal_put(journal, HYBRID_LAYER_OPEN, t->span, host.block);
        }
        hybrid_journal_let_go(journal, host);
    } else if (t->first_write) {
        hybrid_extents_settle(&t->store->extents, t->span, written);
    }
    if (t->first_write && written) {
        hybrid_log_new_data(&t->store->log, host, checksums);
    }
    if (t->uncovers && written) {
        hybrid_home_uncover(t->store, t->span);
    }
}

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK write_task_entry(AioTask *task)
{
    WriteTask *t = container_of(task, WriteTask, task);
    QEMU_UNINITIALIZED uint32_t checksums[MAX_VOUCHED_BLOCKS];
    int ret = t->ticket ? hybrid_store_co_commit(t->store, t->ticket) : 0;

    if (ret == 0) {
        ret = t->vouch ? co_write_vouched(t, checksums) :
                         hybrid_store_co_write(t->store, t->io, t->event);
    }
    if (t->first_write || t->uncovers) {
        settle(t, t->vouch ? checksums : NULL, ret == 0);
    }
    return ret;
}

/* These two shorten the task's span, and return its host block or 0. */
static uint64_t place_in_journal(WriteTask *t)
{
    HybridJournal *journal = &t->store->extents.journal;
    uint64_t place = hybrid_journal_find(journal, &t->span, HYBRID_LAYER_OPEN);

    t->first_write = !hybrid_place_is_data(place);
    return t->first_write ? hybrid_journal_place(journal, &t->span) : place;
}

static uint64_t place_in_extents(WriteTask *t, HybridHomeWrite how)
{
    HybridExtents *map = &t->store->extents;
    unsigned here = hybrid_in_extent(t->span.block, t->span.count);
    HybridRun run = hybrid_extents_lookup(map, t->span.block, t->span.count);

    t->span.count = run.count;
    t->first_write = run.kind != HYBRID_RUN_DATA;
    t->uncovers = t->depth == HYBRID_IN_PLACE &&
                  !hybrid_journal_is_empty(&map->journal);
    if (!t->first_write) {
        return run.host_block;
    }
    return how.tight ? hybrid_extents_place_tight(map, &t->span) :
           hybrid_extents_place(map, &t->span,
                                how.expected + here - MIN(here, run.count));
}

/* Cuts the next piece off @io and finds its place; false if there is none. */
static bool plan_write(WriteTask *t, HybridIo *io, HybridHomeWrite how)
{
    HybridStore *store = t->store;
    uint64_t host_block;

    t->span = hybrid_io_span(*io);
    QEMU_LOCK_GUARD(store->lock);
    host_block = t->depth == HYBRID_IN_JOURNAL ? place_in_journal(t) :
                                                 place_in_extents(t, how);
    if (!host_block) {
        return false;
    }
    t->io = hybrid_io_at(hybrid_io_take(io, hybrid_bytes(t->span.block +
                                                         t->span.count)),
                         host_block);
    assert(!t->first_write || t->io.bytes == hybrid_bytes(t->span.count));
    t->ticket = hybrid_log_before_overwrite(&store->log, hybrid_io_span(t->io));
    t->vouch = how.vouch && t->first_write &&
               t->span.count <= MAX_VOUCHED_BLOCKS &&
               hybrid_log_can_vouch(&store->log, t->span.count);
    return true;
}

int coroutine_fn
hybrid_home_co_write(HybridStore *store, HybridIo io, HybridHomeWrite how)
{
    WriteTask t = {
        .task.func = write_task_entry,
        .store = store,
        .depth = how.depth,
        .event = how.event,
    };
    HybridTasks tasks = { 0 };

    while (io.bytes && !tasks.ret) {
        bool planned = plan_write(&t, &io, how);

        if (!planned) {
            tasks.ret = hybrid_store_co_reclaim(store);
            planned = !tasks.ret && plan_write(&t, &io, how);
        }
        if (planned) {
            hybrid_tasks_co_run(&tasks, &t.task, sizeof(t), !io.bytes);
        } else if (!tasks.ret) {
            tasks.ret = -ENOSPC;
            qatomic_inc(&store->own->ran_out);
        }
    }
    return hybrid_tasks_co_finish(&tasks);
}

/* Returns how many of @count blocks have found no room. */
static uint64_t place_appended(HybridStore *store, uint64_t count,
                               GArray *hosts, uint64_t *ticket)
{
    QEMU_LOCK_GUARD(store->lock);
    while (count) {
        HybridSpan host = { .count = count };

        host.block = hybrid_journal_append(&store->extents.journal,
                                           &host.count);
        if (!host.block) {
            break;
        }
        g_array_append_val(hosts, host);
        *ticket = MAX(*ticket, hybrid_log_before_overwrite(&store->log, host));
        count -= host.count;
    }
    return count;
}

int coroutine_fn hybrid_home_co_append(HybridStore *store, const uint8_t *data,
                                       uint64_t count, GArray *hosts)
{
    uint64_t ticket = 0, left = place_appended(store, count, hosts, &ticket);
    int ret = left ? hybrid_store_co_reclaim(store) : 0;

    if (ret == 0 && place_appended(store, left, hosts, &ticket)) {
        qatomic_inc(&store->own->ran_out);
        ret = -ENOSPC;
    }
    if (ret == 0) {
        ret = hybrid_store_co_commit(store, ticket);
    }
    for (unsigned i = 0; i < hosts->len && ret == 0;) {
        const HybridSpan *host = (const HybridSpan *)hosts->data;
        HybridSpan run = { host[i].block, 0 };

        for (; i < hosts->len && host[i].block == run.block + run.count; i++) {
            run.count += host[i].count;
        }
        ret = hybrid_store_co_write_buf(store, hybrid_bytes(run.block),
                                        hybrid_bytes(run.count), data,
                                        BLKDBG_COW_WRITE);
        data += hybrid_bytes(run.count);
    }
    return ret;
}

/* On a full file system, no commit could fold it. */
void hybrid_fit_journal_to_host(HybridStore *home)
{
    HybridJournal *journal = &home->extents.journal;
    int64_t bytes = hybrid_has_epochs(home) ?
                    hybrid_host_free_bytes(child_of(home)->bs) : -1;
    int64_t spare = bytes / HYBRID_EXTENT_SIZE - HOST_MARGIN;

    QEMU_LOCK_GUARD(home->lock);
    if (bytes >= 0 && home->space.limit == HYBRID_MAX_MASTERS) {
        hybrid_journal_set_limit(journal,
                                 MIN(journal->masters + MAX(spare, 0) /
                                     HOST_SHARE, HYBRID_MAX_MASTERS), false);
    }
}

unsigned hybrid_store_shortages(HybridStore *store)
{
    return qatomic_read(&store->own->ran_out);
}

/*
 * Gives blocks back to the host whose page may live on.  This comes before the
 * commit that drops them, so they have to read as zeroes: a discard won't do.
 */
static int coroutine_fn GRAPH_RDLOCK
co_punch_in_place(HybridStore *store, HybridSpan span)
{
    while (span.count) {
        uint64_t ticket = 0;
        HybridRun run;

        WITH_QEMU_LOCK_GUARD(store->lock) {
            run = hybrid_extents_lookup(&store->extents, span.block,
                                        span.count);
            if (run.kind == HYBRID_RUN_DATA) {
                ticket = hybrid_log_before_overwrite(&store->log, (HybridSpan) {
                    run.host_block, run.count
                });
            }
        }
        if (run.kind == HYBRID_RUN_DATA) {
            int ret = hybrid_store_co_commit(store, ticket) ?:
                      hybrid_store_co_check_lease(store);

            if (ret < 0) {
                return ret;
            }
            /* If the host cannot do it, the blocks merely stay allocated. */
            BLKDBG_CO_EVENT(child_of(store), BLKDBG_CLUSTER_FREE);
            bdrv_co_pwrite_zeroes(child_of(store),
                                  hybrid_bytes(run.host_block),
                                  hybrid_bytes(run.count),
                                  BDRV_REQ_MAY_UNMAP | BDRV_REQ_NO_FALLBACK);
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return 0;
}

int coroutine_fn hybrid_home_co_clear(HybridStore *store, HybridSpan span,
                                      HybridRunKind kind, bool release)
{
    uint64_t end = span.block + span.count;
    uint64_t head_end = MIN(end, ROUND_UP(span.block, HYBRID_EXTENT_BLOCKS));
    uint64_t tail = MAX(head_end, ROUND_DOWN(end, HYBRID_EXTENT_BLOCKS));
    int ret = 0;

    if (release && kind == HYBRID_RUN_ZERO &&
        child_of(store)->bs->open_flags & BDRV_O_UNMAP) {
        ret = co_punch_in_place(store, (HybridSpan) {
            span.block, head_end - span.block
        });
        if (ret == 0) {
            ret = co_punch_in_place(store, (HybridSpan) { tail, end - tail });
        }
    }
    if (ret == 0) {
        QEMU_LOCK_GUARD(store->lock);
        hybrid_extents_clear(&store->extents, span, kind, release);
        hybrid_log_update_reserve(&store->log);
    }
    return ret;
}
