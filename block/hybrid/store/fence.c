/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One writer at a time, on storage that has no locks
 *
 * A writer may write to home for a short while, its lease, after it has seen
 * that the superblock is its own.  A newcomer that finds home open renews the
 * superblock, and writes nothing else until that lease has run out.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "qobject/qdict.h"
#include "block/hybrid/store/private.h"

#define LEASE_NS    NANOSECONDS_PER_SECOND

/* For a write that began within the lease to arrive */
#define GRACE_NS    NANOSECONDS_PER_SECOND

static bool GRAPH_RDLOCK needs_lease(const HybridStore *store)
{
    BlockDriverState *bs = hybrid_protocol(child_of(store)->bs);
    struct stat st;

    return !store->home &&
           (!hybrid_host_stat(bs, &st) ||
            !g_strcmp0(qdict_get_try_str(bs->options, "locking"), "off"));
}

static bool is_ours(HybridStore *store, const HybridSuper *found)
{
    QEMU_LOCK_GUARD(store->lock);
    return !memcmp(found->image_id, store->super.image_id, HYBRID_ID_SIZE) &&
           found->generation <= MAX(store->super.generation,
                                    store->own->tried_generation);
}

/* The caller holds the fence lock. */
static int coroutine_fn GRAPH_RDLOCK co_renew_lease(HybridStore *store)
{
    int64_t now = qemu_clock_get_ns(QEMU_CLOCK_REALTIME);
    QEMU_AUTO_VFREE uint8_t *area =
        qemu_blockalign(child_of(store)->bs, HYBRID_SUPER_AREA);
    g_autofree HybridSuper *found = g_new(HybridSuper, 1);
    unsigned replicas;
    int ret = store->own->fenced ? -EBUSY :
              hybrid_store_co_read_buf(store, 0, HYBRID_SUPER_AREA, area,
                                       BLKDBG_REFTABLE_LOAD);

    if (ret < 0) {
        return ret;
    }
    if (hybrid_super_decode(found, area, &replicas) || is_ours(store, found)) {
        qatomic_set_i64(&store->own->lease_end_ns, now + LEASE_NS);
        return 0;
    }
    qatomic_set(&store->own->fenced, true);
    error_report("'%s' has been taken over by another writer; this one has "
                 "stopped writing to it", hybrid_store_name(store));
    return -EBUSY;
}

int coroutine_fn hybrid_store_co_fence(HybridStore *store)
{
    if (!needs_lease(store)) {
        qatomic_set_i64(&store->own->lease_end_ns, 0);
        return 0;
    }
    QEMU_LOCK_GUARD(&store->own->fence_lock);
    return co_renew_lease(store);
}

static bool lease_holds(HybridStore *store)
{
    int64_t end = qatomic_read_i64(&store->own->lease_end_ns);

    return !qatomic_read(&store->own->fenced) &&
           (!end || qemu_clock_get_ns(QEMU_CLOCK_REALTIME) < end);
}

int coroutine_fn hybrid_store_co_check_lease(HybridStore *store)
{
    if (likely(lease_holds(store))) {
        return 0;
    }
    QEMU_LOCK_GUARD(&store->own->fence_lock);
    return lease_holds(store) ? 0 : co_renew_lease(store);
}

/* Loads the store once more, into @again; -EBUSY if the log has grown. */
static int coroutine_fn GRAPH_RDLOCK
co_load_again(HybridStore *store, HybridStore *again)
{
    int ret = hybrid_store_co_read_super(again, NULL);

    if (ret == 0) {
        ret = hybrid_store_co_load(again, HYBRID_LOAD_WHOLE, NULL);
    }
    if (ret == -EILSEQ || (ret == 0 && again->log.end != store->log.end)) {
        qatomic_set(&store->own->fenced, true);
        ret = -EBUSY;
    }
    return ret;
}

int coroutine_fn hybrid_store_co_take_over(HybridStore *store)
{
    g_autofree HybridStore *again = NULL;
    int ret;

    if (!needs_lease(store) || !(store->super.flags & HYBRID_STORE_OPEN) ||
        store->own->has_synced || store->own->damage.problem) {
        return 0;
    }

    /* What opening has made of the links must not reach the disk yet. */
    again = g_new0(HybridStore, 1);
    hybrid_store_init(again, store->lock, store->own->child, NULL);
    ret = co_load_again(store, again);
    if (ret == 0) {
        again->own->resume = store->own->resume;
        ret = hybrid_store_co_write_super(again);
        again->own->resume = NULL;

        /* It is one file: a sync that failed there has failed here. */
        store->own->sync_error = store->own->sync_error ?:
                                 again->own->sync_error;
        QEMU_LOCK_GUARD(store->lock);
        store->own->tried_generation = again->own->tried_generation;
        store->super.generation = again->super.generation;
    }
    hybrid_store_unload(again);
    if (ret == 0) {
        qemu_co_sleep_ns(QEMU_CLOCK_REALTIME, LEASE_NS + GRACE_NS);
        ret = hybrid_store_co_fence(store);
    }
    if (ret == 0) {
        ret = co_load_again(store, again);
    }
    hybrid_store_destroy(again);
    return ret;
}
