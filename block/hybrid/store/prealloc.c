/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Preallocation
 *
 * An extent gets its main page, in which no block is valid yet.  So the page's
 * contents never matter, and a base shows through as before.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/memalign.h"
#include "system/block-backend.h"
#include "block/hybrid/store/private.h"

#define BATCH_EXTENTS 1024

/* Never truncates: other writes may be making the file longer meanwhile. */
static int coroutine_fn GRAPH_RDLOCK
co_back_with_space(HybridStore *store, uint64_t offset, uint64_t bytes,
                   PreallocMode mode)
{
    BdrvChild *child = child_of(store);
    size_t piece = HYBRID_EXTENT_SIZE;
    QEMU_AUTO_VFREE uint8_t *zeroes = NULL;
    int ret = 0;

    if (mode != PREALLOC_MODE_FULL && hybrid_has_fixed_length(child->bs)) {
        return 0;
    }
    if (mode == PREALLOC_MODE_FALLOC) {
        return hybrid_store_co_check_lease(store) ?:
               bdrv_co_pwrite_zeroes(child, offset, bytes, 0);
    }
    if (mode == PREALLOC_MODE_METADATA) {
        piece = HYBRID_BLOCK_SIZE;
        offset += bytes - piece;
        bytes = piece;
    }
    zeroes = qemu_blockalign0(child->bs, piece);
    for (uint64_t done = 0; done < bytes && ret == 0; done += piece) {
        ret = hybrid_store_co_write_buf(store, offset + done, piece, zeroes,
                                        BLKDBG_CLUSTER_ALLOC_SPACE);
    }
    return ret;
}

/* The pages join the map only when they are ready, so no write meets them. */
static int coroutine_fn GRAPH_RDLOCK
co_preallocate_batch(HybridStore *store, uint64_t first, unsigned count,
                     PreallocMode mode)
{
    g_autofree uint64_t *page = g_new0(uint64_t, count + 1);
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        hybrid_log_update_reserve(&store->log);
        for (unsigned i = 0; i < count && ret == 0; i++) {
            page[i] = hybrid_space_alloc_page(&store->space,
                                              HYBRID_PAGE_ORDERS);
            ret = page[i] ? 0 : -ENOSPC;
        }
    }
    for (unsigned start = 0, i = 0; i < count && ret == 0; i++) {
        uint64_t end = page[i] + HYBRID_EXTENT_SIZE;

        if (page[i + 1] != end) {
            ret = co_back_with_space(store, page[start], end - page[start],
                                     mode);
            start = i + 1;
        }
    }

    QEMU_LOCK_GUARD(store->lock);
    for (unsigned i = 0; page[i]; i++) {
        if (ret < 0 || !hybrid_extents_give_main(&store->extents, first + i,
                                                 page[i])) {
            hybrid_space_retire(&store->space, page[i], HYBRID_EXTENT_SIZE,
                                true);
            store->log.changes++;
        }
    }
    return ret;
}

int coroutine_fn hybrid_store_co_preallocate(HybridStore *store,
                                             HybridSpan span, PreallocMode mode,
                                             Error **errp)
{
    uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;
    uint64_t end = DIV_ROUND_UP(span.block + span.count, HYBRID_EXTENT_BLOCKS);
    int ret = 0;

    if (mode == PREALLOC_MODE_OFF || !span.count) {
        return 0;
    }
    for (; index < end && ret == 0; index += BATCH_EXTENTS) {
        bool commit;

        ret = co_preallocate_batch(store, index,
                                   MIN(end - index, BATCH_EXTENTS), mode);
        WITH_QEMU_LOCK_GUARD(store->lock) {
            commit = store->log.changes >= HYBRID_COMMIT_CHANGES ||
                     end - index <= BATCH_EXTENTS;
        }
        if (ret == 0 && commit) {
            ret = hybrid_store_co_reclaim(store);
        }
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not preallocate '%s'",
                         hybrid_store_name(store));
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_open_for_writing(HybridStore *store, Error **errp)
{
    int ret = hybrid_store_co_read_super(store, errp);

    if (ret == 0) {
        ret = hybrid_store_co_load(store, HYBRID_LOAD_WHOLE, errp);
    }
    if (ret < 0) {
        return ret;
    }
    ret = hybrid_store_co_write_super(store);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write '%s'",
                         hybrid_store_name(store));
    }
    return ret;
}

int coroutine_fn hybrid_co_preallocate_new(BlockBackend *blk, PreallocMode mode,
                                           Error **errp)
{
    g_autofree HybridStore *store = g_new0(HybridStore, 1);
    BdrvChild *child = (BdrvChild *)blk_root(blk);
    QemuMutex lock;
    int ret;

    if (mode == PREALLOC_MODE_OFF) {
        return 0;
    }
    GRAPH_RDLOCK_GUARD();
    qemu_mutex_init(&lock);
    hybrid_store_init(store, &lock, &child, NULL);
    ret = co_open_for_writing(store, errp);
    if (ret == 0) {
        ret = hybrid_store_co_preallocate(store,
                                          hybrid_span(0, store->super.size),
                                          mode, errp);
    }
    hybrid_store_destroy(store);
    qemu_mutex_destroy(&lock);
    return ret;
}
