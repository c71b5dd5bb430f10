/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Giving a store's free master blocks back to the host
 *
 * They stay free meanwhile, or the log might find its reserve gone.  Should one
 * be taken, the write to it waits at a gate until the host is done.
 */

#include "qemu/osdep.h"
#include "block/hybrid/store/private.h"

void coroutine_fn hybrid_store_co_pass_gate(HybridStore *store, HybridIo io)
{
    bool within;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        within = hybrid_spans_overlap(store->own->gate, hybrid_io_span(io));
    }
    if (within) {
        qemu_co_mutex_lock(&store->own->punch_lock);
        qemu_co_mutex_unlock(&store->own->punch_lock);
    }
}

static void set_gate(HybridStore *store, HybridSpan masters)
{
    unsigned per_master = hybrid_log_master_frames(&store->log);

    store->own->gate = (HybridSpan) { masters.block * per_master,
                                 masters.count * per_master };
    qatomic_set(&store->own->gated, masters.count > 0);
}

/* Unless @always, the end stays if nothing there has been freed. */
static void coroutine_fn GRAPH_RDLOCK
co_shorten(HybridStore *store, bool always)
{
    BdrvChild *child = child_of(store);
    struct stat st;
    uint64_t end;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if ((!hybrid_space_trim(&store->space) && !always) ||
            !hybrid_host_stat(child->bs, &st) ||
            hybrid_has_fixed_length(child->bs)) {
            return;
        }
        set_gate(store, (HybridSpan) { store->space.end, HYBRID_MAX_MASTERS });
        end = hybrid_master_offset(&store->space, store->space.end);
    }
    if (bdrv_co_getlength(child->bs) > (int64_t)end) {
        bdrv_co_truncate(child, end, false, PREALLOC_MODE_OFF, 0, NULL);
    }
}

/* All of this is only advice to the host, so errors change nothing. */
void coroutine_fn hybrid_store_co_give_back(HybridStore *store, bool all)
{
    BdrvChild *child = child_of(store);
    HybridSpace *space = &store->space;
    HybridSpan masters = { 0 };
    int64_t length;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (!all && hybrid_rangemap_is_empty(&space->kept) &&
            hybrid_rangemap_get(&space->taken, space->end - 1)) {
            return;
        }
    }

    /* To another writer, these master blocks may not be free. */
    if (hybrid_store_co_fence(store) < 0) {
        return;
    }
    QEMU_LOCK_GUARD(&store->own->punch_lock);
    co_shorten(store, all);
    length = bdrv_co_getlength(child->bs);

    QEMU_LOCK_GUARD(store->lock);
    while (hybrid_space_next_to_give_back(space, &masters, all)) {
        int64_t offset = hybrid_master_offset(space, masters.block);
        int64_t bytes = MIN(length - offset,
                            (int64_t)masters.count << space->master_bits);

        if (bytes > 0) {
            set_gate(store, masters);
            qemu_mutex_unlock(store->lock);
            BLKDBG_CO_EVENT(child, BLKDBG_CLUSTER_FREE);
            if (hybrid_store_co_check_lease(store) == 0) {
                bdrv_co_pdiscard(child, offset, bytes);
            }
            qemu_mutex_lock(store->lock);
        }
    }
    set_gate(store, (HybridSpan) { 0 });
}
