/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's I/O and commits
 *
 * A commit is: whatever home must have first, a sync if there is new data that
 * the commit does not vouch for, the frames, and one sync.  Callers that arrive
 * meanwhile share the next one.
 */

#include "qemu/osdep.h"
#include "hybrid/notes.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "block/hybrid/store/private.h"
#include "trace.h"

#define HOME_MARK HYBRID_SECTION_ID(HYBRID_SECTION_HOME_MARK, 0)

int coroutine_fn
hybrid_store_co_read(HybridStore *store, HybridIo io, BlkdebugEvent event)
{
    stat64_add(&store->own->io.reads, 1);
    stat64_add(&store->own->io.read_bytes, io.bytes);
    BLKDBG_CO_EVENT(child_of(store), event);
    return bdrv_co_preadv_part(child_of(store), io.offset, io.bytes,
                               io.qiov, io.qiov_offset, 0);
}

int coroutine_fn
hybrid_store_co_write(HybridStore *store, HybridIo io, BlkdebugEvent event)
{
    int ret = hybrid_store_co_check_lease(store);

    if (ret < 0) {
        return ret;
    }
    /* The device may have been made larger since. */
    if (store->own->fixed_length &&
        io.offset + io.bytes > store->own->fixed_length &&
        io.offset + io.bytes > hybrid_store_co_length(store)) {
        return -ENOSPC;
    }
    if (unlikely(qatomic_read(&store->own->gated))) {
        hybrid_store_co_pass_gate(store, io);
    }
    stat64_add(&store->own->io.writes, 1);
    stat64_add(&store->own->io.written_bytes, io.bytes);
    BLKDBG_CO_EVENT(child_of(store), event);
    ret = bdrv_co_pwritev_part(child_of(store), io.offset, io.bytes,
                               io.qiov, io.qiov_offset, 0);

    /* A tier that meets a quota, or the largest file there is, is just full. */
    return store->home && (ret == -EDQUOT || ret == -EFBIG) ? -ENOSPC : ret;
}

int coroutine_fn
hybrid_store_co_read_buf(HybridStore *store, uint64_t offset, size_t bytes,
                         void *buf, BlkdebugEvent event)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, buf, bytes);

    return hybrid_store_co_read(store, (HybridIo) { offset, bytes, &qiov },
                                event);
}

int coroutine_fn
hybrid_store_co_write_buf(HybridStore *store, uint64_t offset, size_t bytes,
                          const void *buf, BlkdebugEvent event)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, buf, bytes);

    return hybrid_store_co_write(store, (HybridIo) { offset, bytes, &qiov },
                                 event);
}

static int coroutine_fn GRAPH_RDLOCK co_sync(HybridStore *store)
{
    if (qatomic_read(&store->own->fenced)) {
        return -EBUSY;
    }
    if (!store->own->sync_error) {
        stat64_add(&store->own->io.syncs, 1);
        store->own->sync_error = bdrv_co_flush(child_of(store)->bs);
        store->own->has_synced |= !store->own->sync_error;
        if (store->own->sync_error) {
            hybrid_resume_spoil(resume_of(store));
            error_report("Could not sync '%s': %s; the host may have dropped "
                         "writes to it, so no later sync of it will count",
                         hybrid_store_name(store),
                         strerror(-store->own->sync_error));
        }
    }
    return store->own->sync_error;
}

/* Writes the next generation of the superblock, and syncs. */
static int coroutine_fn GRAPH_RDLOCK co_put_super(HybridStore *store)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    QEMU_AUTO_VFREE uint8_t *buf =
        qemu_blockalign(child_of(store)->bs, HYBRID_SUPER_SIZE);
    size_t size;

    /* With the next generation tried, a newcomer's would pass for ours. */
    int ret = store->own->sync_error ?: hybrid_store_co_fence(store);

    if (ret < 0) {
        return ret;
    }
    qemu_mutex_lock(store->lock);
    *super = store->super;
    super->generation++;
    hybrid_log_describe(&store->log, super);
    if (store->own->has_synced) {
        super->log_durable = store->log.end;
    }
    store->own->tried_generation = super->generation;
    qemu_mutex_unlock(store->lock);
    size = hybrid_super_encode(super, buf);
    hybrid_resume_note_super(store, super->generation);

    for (unsigned i = 0; i < HYBRID_SUPER_REPLICAS && ret == 0; i++) {
        ret = hybrid_store_co_write_buf(store,
                                        hybrid_super_offset(i,
                                                            super->generation),
                                        size, buf, BLKDBG_REFTABLE_UPDATE);
        /*
         * What a killed process left may still be in the host's cache alone,
         * so the copy about to be overwritten may be the only durable one.
         */
        if (ret == 0 &&
            (!store->own->has_synced || i == HYBRID_SUPER_REPLICAS - 1)) {
            ret = co_sync(store);
        }
    }
    if (ret < 0) {
        return ret;
    }

    QEMU_LOCK_GUARD(store->lock);
    store->super.generation = super->generation;
    store->super.log_durable = super->log_durable;
    store->log.session = super->generation;
    hybrid_resume_note_super(store, super->generation);
    hybrid_log_trim(&store->log, super);
    return 0;
}

int coroutine_fn hybrid_store_co_write_super(HybridStore *store)
{
    int ret;

    QEMU_LOCK_GUARD(&store->own->commit_lock);
    ret = co_put_super(store);
    if (ret < 0) {
        qatomic_set(&store->own->commit_error, ret);
    }
    return ret;
}

int hybrid_store_write_error(HybridStore *store)
{
    return qatomic_read(&store->own->commit_error);
}

int hybrid_store_sync_error(HybridStore *store)
{
    return qatomic_read(&store->own->sync_error);
}

bool hybrid_store_has_synced(HybridStore *store)
{
    return store->own->has_synced;
}

/* The chain of master blocks changes only under the commit lock. */
static int coroutine_fn GRAPH_RDLOCK co_write_frames(HybridStore *store)
{
    HybridLog *log = &store->log;
    GByteArray *frames = log->sealed->frames;
    uint64_t frame = log->end;
    int ret = 0;

    for (size_t done = 0; done < frames->len && ret == 0;) {
        unsigned per_master = hybrid_log_master_frames(log);
        size_t bytes = MIN(frames->len - done,
                           hybrid_bytes(per_master - frame % per_master));

        ret = hybrid_store_co_write_buf(store,
                                        hybrid_log_frame_offset(log, frame),
                                        bytes, frames->data + done,
                                        BLKDBG_L2_UPDATE);
        frame += bytes / HYBRID_FRAME_SIZE;
        done += bytes;
    }
    return ret;
}

static void finish_commit(HybridStore *store)
{
    g_autoptr(GArray) freed = NULL;

    QEMU_LOCK_GUARD(store->lock);
    freed = hybrid_log_finish(&store->log);
    for (unsigned i = 0; i < freed->len; i++) {
        HybridPlace place = g_array_index(freed, HybridPlace, i);

        if (place.punch && !store->space.is_stocked) {
            g_array_append_val(store->own->to_punch, place);
        } else if (place.bytes == hybrid_master_size(&store->space)) {
            hybrid_space_free_master(&store->space, place.offset / place.bytes);
        } else {
            hybrid_space_free(&store->space, place.offset, place.bytes);
        }
    }
}

/*
 * A finished savepoint takes effect at no sync of its own.  So does a new mark
 * in each master block, without which losing one would pass for the log's end.
 */
static bool carries_super(const HybridStore *store)
{
    const HybridLog *log = &store->log;
    unsigned per_master = hybrid_log_master_frames(log);

    return log->savepoint == HYBRID_SAVEPOINT_DURABLE ||
           (store->own->has_synced && !store->own->damage.problem &&
            log->end / per_master > store->super.log_durable / per_master);
}

static int coroutine_fn GRAPH_RDLOCK co_write_sealed(HybridStore *store)
{
    HybridLog *log = &store->log;
    bool with_super = carries_super(store);
    int ret = store->own->sync_error;

    trace_hybrid_commit(store, log->sealed->ticket, log->sealed->frames->len,
                        log->sealed->sync_first);
    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (ret == 0 && !hybrid_log_place(log)) {
            ret = -ENOSPC;
        }
    }
    if (ret == 0 && log->sealed->frames->len && log->sealed->sync_first) {
        ret = co_sync(store);
    }
    if (ret == 0) {
        ret = co_write_frames(store);
    }
    if (ret == 0) {
        ret = with_super ? co_put_super(store) : co_sync(store);
    }
    if (ret == 0) {
        finish_commit(store);
    }
    qatomic_set(&store->own->commit_error, ret);
    return ret;
}

/*
 * Tokens tell one time of writing from another.  Within one, a tier notes how
 * far home's log has got, and so knows a copy of home from before.
 */
static void note_home_mark(HybridStore *store)
{
    uint8_t mark[16], *pos = mark;

    hybrid_put(&pos, store->home->super.salt, 8);
    hybrid_put(&pos, store->home->log.end, 8);
    hybrid_log_set_section(&store->log, HOME_MARK,
                           g_bytes_new(mark, sizeof(mark)));
}

bool hybrid_store_is_ahead_of_home(const HybridStore *store)
{
    GBytes *mark = hybrid_log_section(&store->log, HOME_MARK);
    HybridReader r = { 0 };

    if (mark) {
        r.pos = g_bytes_get_data(mark, &r.left);
    }
    return hybrid_get(&r, 8) == store->home->super.salt &&
           hybrid_get(&r, 8) > store->home->log.end;
}

/* Notes keep the order that commits do. */
static bool note_home_first(HybridStore *store)
{
    return !store->home ||
           store->own->home_ticket <= store->home->log.durable_ticket ||
           hybrid_notes_take(&store->home->log);
}

bool hybrid_store_note(HybridStore *store)
{
    return note_home_first(store) && hybrid_notes_take(&store->log);
}

/* After a failure the commit stays sealed, and the next call tries it again. */
static int coroutine_fn GRAPH_RDLOCK co_commit_once(HybridStore *store)
{
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (!store->log.sealed) {
            if (store->home && store->log.changes) {
                note_home_mark(store);
            }
            if (store->log.notes && !note_home_first(store)) {
                hybrid_notes_give_up(&store->log);
            }
            hybrid_log_seal(&store->log);
            store->own->sealed_home_ticket = store->own->home_ticket;
        }
    }
    if (store->home) {
        ret = hybrid_store_co_commit(store->home,
                                     store->own->sealed_home_ticket);
    }
    if (ret < 0) {
        qatomic_set(&store->own->commit_error, 0);
        return ret;
    }
    return co_write_sealed(store);
}

static bool is_durable(HybridStore *store, uint64_t ticket)
{
    QEMU_LOCK_GUARD(store->lock);
    return store->log.durable_ticket >= ticket;
}

int coroutine_fn hybrid_store_co_commit(HybridStore *store, uint64_t ticket)
{
    int ret = 0;

    if (is_durable(store, ticket)) {
        return 0;
    }
    qemu_co_mutex_lock(&store->own->commit_lock);
    while (ret == 0 && store->log.durable_ticket < ticket) {
        ret = co_commit_once(store);
    }
    qemu_co_mutex_unlock(&store->own->commit_lock);
    return ret;
}

int coroutine_fn hybrid_store_co_commit_all(HybridStore *store)
{
    uint64_t ticket;

    qemu_mutex_lock(store->lock);
    ticket = store->log.ticket;
    qemu_mutex_unlock(store->lock);
    return hybrid_store_co_commit(store, ticket);
}

void hybrid_store_follow_home(HybridStore *store, uint64_t ticket)
{
    store->own->home_ticket = MAX(store->own->home_ticket, ticket);
}

uint64_t hybrid_store_last_change(HybridStore *store)
{
    QEMU_LOCK_GUARD(store->lock);
    return store->log.ticket - !store->log.changes;
}

int coroutine_fn hybrid_store_co_commit_changes(HybridStore *store)
{
    return hybrid_store_co_commit(store, hybrid_store_last_change(store));
}

unsigned hybrid_store_to_punch(const HybridStore *store)
{
    return store->own->to_punch->len;
}

static int compare_places(const void *a, const void *b)
{
    uint64_t x = ((const HybridPlace *)a)->offset;
    uint64_t y = ((const HybridPlace *)b)->offset;

    return (x > y) - (x < y);
}

void coroutine_fn hybrid_store_co_punch(HybridStore *store)
{
    g_autoptr(GArray) places = NULL;
    const HybridPlace *place;

    QEMU_LOCK_GUARD(&store->own->punch_lock);
    qemu_mutex_lock(store->lock);
    places = store->own->to_punch;
    store->own->to_punch = g_array_new(false, false, sizeof(HybridPlace));
    qemu_mutex_unlock(store->lock);

    g_array_sort(places, compare_places);
    place = (const HybridPlace *)places->data;
    for (unsigned first = 0, i = 0; i < places->len; i++) {
        uint64_t end = place[i].offset + place[i].bytes;

        if (i + 1 < places->len && place[i + 1].offset == end) {
            continue;
        }
        /* Only advice to the host: the space is ours to reuse either way. */
        BLKDBG_CO_EVENT(child_of(store), BLKDBG_CLUSTER_FREE);
        if (hybrid_store_co_check_lease(store) == 0) {
            bdrv_co_pdiscard(child_of(store), place[first].offset,
                             end - place[first].offset);
        }

        qemu_mutex_lock(store->lock);
        for (; first <= i; first++) {
            hybrid_space_free(&store->space, place[first].offset,
                              place[first].bytes);
        }
        qemu_mutex_unlock(store->lock);
    }
}

int coroutine_fn hybrid_store_co_reclaim(HybridStore *store)
{
    int ret = hybrid_store_co_commit_changes(store);

    hybrid_store_co_punch(store);
    return ret;
}
