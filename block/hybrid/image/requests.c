/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The guest's requests, on their way to the stack
 */

#include "qemu/osdep.h"
#include "block/hybrid/image/private.h"

int coroutine_fn
hybrid_co_preadv_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                      QEMUIOVector *qiov, size_t qiov_offset,
                      BdrvRequestFlags flags)
{
    HybridImage *s = bs->opaque;
    HybridIo io = { offset, bytes, qiov, qiov_offset };

    if (unlikely(qatomic_read(&s->life) == HYBRID_LIFE_READY)) {
        hybrid_life_go(s);
    }
    if (s->node.sealed) {
        return hybrid_sealed_co_read(s->node.sealed, io);
    }
    return hybrid_follows_writer(s) ? hybrid_follower_co_read(s, io) :
                                      hybrid_co_read(s->stack, io);
}

static inline int coroutine_fn GRAPH_RDLOCK co_before_change(HybridImage *s)
{
    return likely(qatomic_load_acquire(&s->life) == HYBRID_LIFE_WRITING) ? 0 :
           hybrid_life_co_write(s);
}

/* Promise 8: what is acknowledged is not forgotten in a restart. */
static inline int coroutine_fn GRAPH_RDLOCK
co_after_change(HybridImage *s, int ret)
{
    return ret == 0 && s->resume ? hybrid_co_note_writes(s->stack) : ret;
}

int coroutine_fn
hybrid_co_pwritev_part(BlockDriverState *bs, int64_t offset, int64_t bytes,
                       QEMUIOVector *qiov, size_t qiov_offset,
                       BdrvRequestFlags flags)
{
    HybridImage *s = bs->opaque;
    HybridIo io = { offset, bytes, qiov, qiov_offset };

    return co_before_change(s) ?:
           co_after_change(s, hybrid_co_write(s->stack, io));
}

int coroutine_fn
hybrid_co_pwritev_compressed_part(BlockDriverState *bs, int64_t offset,
                                  int64_t bytes, QEMUIOVector *qiov,
                                  size_t qiov_offset)
{
    HybridImage *s = bs->opaque;
    HybridIo io = { offset, bytes, qiov, qiov_offset };

    return co_before_change(s) ?:
           co_after_change(s, hybrid_co_write_compressed(s->stack, io));
}

int coroutine_fn hybrid_control_co_store_packed(BlockDriverState *bs,
                                                const HybridPackedChunk *chunk)
{
    HybridImage *s = bs->opaque;

    return co_before_change(s) ?: hybrid_co_write_packed(s->stack, chunk);
}

int coroutine_fn hybrid_co_pwrite_zeroes(BlockDriverState *bs, int64_t offset,
                                         int64_t bytes, BdrvRequestFlags flags)
{
    HybridImage *s = bs->opaque;

    return co_before_change(s) ?:
           co_after_change(s, hybrid_co_zero(s->stack, offset, bytes,
                                             flags & BDRV_REQ_MAY_UNMAP));
}

int coroutine_fn hybrid_co_pdiscard(BlockDriverState *bs, int64_t offset,
                                    int64_t bytes)
{
    return hybrid_co_pwrite_zeroes(bs, offset, bytes, BDRV_REQ_MAY_UNMAP);
}

static bool GRAPH_RDLOCK is_filled_by_job(BlockDriverState *bs)
{
    BdrvChild *parent;

    QLIST_FOREACH(parent, &bs->parents, next_parent) {
        if (parent->klass->stay_at_node &&
            (!strcmp(parent->name, "target") ||
             !strcmp(parent->name, "base"))) {
            return true;
        }
    }
    return false;
}

/* Half a copy is no disk that the guest, which may move here, has ever had. */
int coroutine_fn hybrid_co_flush_node(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;
    int ret = hybrid_co_flush(bs);

    return ret == 0 && s->has_had_job && is_filled_by_job(bs) ?
           hybrid_co_make_point(s->stack) : ret;
}
