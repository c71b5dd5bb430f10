/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Growing, shrinking and emptying an image
 *
 * Loading trims the maps to the size in the superblock.  So shrinking writes
 * the size first, growing writes it last, and a crash leaves one or the other.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/memalign.h"
#include "block/hybrid/image/private.h"

/* Bounds how long the stores' mutex is held, and the size of a commit. */
#define CLEAR_STEP ((uint64_t)HYBRID_COMMIT_CHANGES * HYBRID_EXTENT_BLOCKS)

/* The blocks that a disk of @large bytes has, and one of @small bytes lacks. */
static HybridSpan blocks_between(uint64_t small, uint64_t large)
{
    return (HybridSpan) { hybrid_blocks(small),
                          hybrid_blocks(large) - hybrid_blocks(small) };
}

static int coroutine_fn GRAPH_RDLOCK
co_clear_durably(HybridImage *s, HybridSpan span, HybridRunKind kind)
{
    int ret = 0;

    for (uint64_t done = 0; done < span.count && ret == 0; done += CLEAR_STEP) {
        ret = hybrid_co_clear(s->stack, (HybridSpan) {
            span.block + done, MIN(span.count - done, CLEAR_STEP)
        }, kind, true);
    }
    if (ret == 0) {
        ret = hybrid_co_flush(s->bs) ?: hybrid_co_settle_point(s->stack);
    }
    if (ret == 0) {
        ret = hybrid_store_co_reclaim(s->home);
    }
    if (ret == 0) {
        hybrid_store_co_give_back(s->home, false);
    }
    return ret;
}

/* Past the end of the disk, its last block may hold old data, or the base's. */
static int coroutine_fn GRAPH_RDLOCK
co_zero_tail(HybridImage *s, uint64_t size, bool hide_base)
{
    QEMU_AUTO_VFREE uint8_t *tail = qemu_blockalign(s->bs, HYBRID_BLOCK_SIZE);
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(
        qiov, tail, ROUND_UP(size, HYBRID_BLOCK_SIZE) - size);
    int ret;

    if (!qiov.size) {
        return 0;
    }
    if (!hide_base) {
        ret = hybrid_co_read(s->stack, (HybridIo) { size, qiov.size, &qiov });
        if (ret < 0 || buffer_is_zero(tail, qiov.size)) {
            return ret;
        }
    }
    memset(tail, 0, qiov.size);
    return hybrid_co_write(s->stack, (HybridIo) { size, qiov.size, &qiov });
}

static int coroutine_fn GRAPH_RDLOCK
co_set_size(HybridImage *s, uint64_t size, Error **errp)
{
    uint64_t old_size;
    int ret;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        old_size = hybrid_disk_size(s);
        s->home->super.size = size;
    }
    ret = hybrid_store_co_write_super(s->home);

    QEMU_LOCK_GUARD(s->lock);
    if (ret < 0) {
        s->home->super.size = old_size;
        error_setg_errno(errp, -ret, "Could not write the new size to '%s'",
                         hybrid_store_name(s->home));
    }
    hybrid_fit_pages_to_device(s->home);
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK
co_grow(HybridImage *s, uint64_t size, PreallocMode mode, bool hide_base,
        Error **errp)
{
    uint64_t old_size = hybrid_disk_size(s);
    HybridSpan added = blocks_between(old_size, size);
    int ret = co_zero_tail(s, old_size, hide_base);

    if (ret == 0) {
        ret = co_clear_durably(s, added, hide_base ? HYBRID_RUN_ZERO :
                                                     HYBRID_RUN_ABSENT);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not clear the new space in '%s'",
                         hybrid_store_name(s->home));
        return ret;
    }
    ret = hybrid_store_co_preallocate(s->home, added, mode, errp);
    if (ret < 0) {
        co_clear_durably(s, added, HYBRID_RUN_ABSENT);
        return ret;
    }
    return co_set_size(s, size, errp);
}

static int coroutine_fn GRAPH_RDLOCK
co_shrink(HybridImage *s, uint64_t size, Error **errp)
{
    HybridSpan removed = blocks_between(size, hybrid_disk_size(s));
    int ret = hybrid_co_make_point(s->stack);

    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write back to '%s'",
                         hybrid_store_name(s->home));
        return ret;
    }
    ret = co_set_size(s, size, errp);
    if (ret < 0) {
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_pins_forget(s->stack, removed);
    }

    /* The disk has shrunk even if this fails: growing clears the rest. */
    co_clear_durably(s, removed, HYBRID_RUN_ABSENT);
    return 0;
}

int coroutine_fn hybrid_co_truncate(BlockDriverState *bs, int64_t size,
                                    bool exact, PreallocMode mode,
                                    BdrvRequestFlags flags, Error **errp)
{
    HybridImage *s = bs->opaque;
    int ret;

    if (!hybrid_check_size(size, errp)) {
        return size % BDRV_SECTOR_SIZE ? -EINVAL : -EFBIG;
    }
    if (!hybrid_bitmaps_fit(bs, size, errp)) {
        return -EFBIG;
    }
    if (size < hybrid_disk_size(s) && mode != PREALLOC_MODE_OFF) {
        error_setg(errp, "Preallocation can only be used for growing images");
        return -EINVAL;
    }
    ret = hybrid_co_start_writing(s, errp);
    if (ret < 0 || size == hybrid_disk_size(s)) {
        return ret;
    }
    return size < hybrid_disk_size(s) ?
           co_shrink(s, size, errp) :
           co_grow(s, size, mode, flags & BDRV_REQ_ZERO_WRITE, errp);
}

static int coroutine_fn GRAPH_RDLOCK
co_make_empty(HybridImage *s, void *opaque, Error **errp)
{
    return hybrid_co_start_writing(s, errp) ?:
           co_clear_durably(s, blocks_between(0, hybrid_disk_size(s)),
                            HYBRID_RUN_ABSENT);
}

int hybrid_make_empty(BlockDriverState *bs)
{
    int ret;

    bdrv_inc_in_flight(bs);
    ret = hybrid_run(bs->opaque, co_make_empty, NULL, NULL);
    bdrv_dec_in_flight(bs);
    return ret;
}
