/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Giving a store's free master blocks back to the host, and stocking them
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
        hybrid_space_drop_stock(space, all);
        if (!all && hybrid_rangemap_is_empty(&space->kept) &&
            (hybrid_rangemap_get(&space->taken, space->end - 1) ||
             hybrid_rangemap_get(&space->stock, space->end - 1))) {
            return;
        }
    }

    /* To another writer, these master blocks may not be free. */
    if (hybrid_store_co_fence(store) < 0) {
        return;
    }
    QEMU_LOCK_GUARD(&store->own->punch_lock);
    if (space->is_stocked) {
        hybrid_co_refresh_length(child->bs);
    }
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

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK
co_allocate(HybridStore *store, HybridSpan masters)
{
    unsigned bits = store->space.master_bits;
    int ret;

    qemu_mutex_unlock(store->lock);
    ret = hybrid_host_co_allocate(child_of(store)->bs, masters.block << bits,
                                  masters.count << bits);
    qemu_mutex_lock(store->lock);
    return ret;
}

void coroutine_fn hybrid_store_co_begin_stocking(HybridStore *store)
{
    int64_t length = MAX(hybrid_store_co_length(store), 0);
    HybridSpace *space = &store->space;
    HybridSpan used = { 0 };

    QEMU_LOCK_GUARD(&store->own->punch_lock);
    QEMU_LOCK_GUARD(store->lock);
    hybrid_space_begin_stocking(space, MIN(length >> space->master_bits,
                                           space->limit));
    space->takes_data = store->slots.end;
    hybrid_log_update_reserve(&store->log);

    /* Those in use may have holes, which data is going to fill. */
    while (hybrid_rangemap_next_span(&space->taken, &used)) {
        HybridSpan part = used;

        part.count = MIN(used.count,
                         space->quota - MIN(used.block, space->quota));
        if (!part.count || co_allocate(store, part) < 0) {
            break;
        }
    }
}

int coroutine_fn hybrid_store_co_restock(HybridStore *store)
{
    uint64_t most = UINT64_MAX;
    HybridSpan masters;

    QEMU_LOCK_GUARD(&store->own->punch_lock);
    QEMU_LOCK_GUARD(store->lock);
    while (most && hybrid_space_next_to_stock(&store->space, &masters)) {
        masters.count = MIN(masters.count, most);
        if (co_allocate(store, masters) == 0) {
            hybrid_space_add_stock(&store->space, masters);
        } else {
            most = masters.count / 2;
        }
    }
    return most ? 0 : -ENOSPC;
}
