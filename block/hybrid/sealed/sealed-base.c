/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An overlay on a sealed base
 *
 * A request through the block layer cannot say that it is part of a boot, nor
 * its answer where it came from.  So if no filter lies between them, the
 * overlay calls its base directly.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/main-loop.h"
#include "block/hybrid/sealed/sealed.h"
#include "block/hybrid/stack/stack.h"

/* What a chore counts as among the pending bytes */
#define CHORE_BYTES HYBRID_BLOCK_SIZE

typedef struct Chore {
    BDRVHybridState *s;
    HybridSealed *sealed;
    int64_t boot_since;     /* 0 at the end of a boot */
} Chore;

static GRAPH_RDLOCK BDRVHybridState *sealed_base(BDRVHybridState *s)
{
    BlockDriverState *bs = bdrv_cow_bs(s->bs);
    BDRVHybridState *base = bs && hybrid_control(bs) ? bs->opaque : NULL;

    return base && base->sealed ? base : NULL;
}

bool hybrid_has_sealed_base(BDRVHybridState *s)
{
    return sealed_base(s);
}

static void GRAPH_RDLOCK locate_shared(BDRVHybridState *s)
{
    const HybridTier *tier = &s->tiers[HYBRID_LEVEL_FAST];
    g_autofree char *path = hybrid_host_path(child_bs(tier->child));

    hybrid_shared_locate(s->base.sealed, &s->shared_options, path);
}

void hybrid_sealed_base_check(BDRVHybridState *s)
{
    BDRVHybridState *base = sealed_base(s);

    if (s->base.sealed != (base ? base->sealed : NULL)) {
        g_clear_pointer(&s->base.sealed, hybrid_sealed_unref);
        if (base) {
            s->base.sealed = g_atomic_rc_box_acquire(base->sealed);
            locate_shared(s);
        }
    }
}

static int tidy(void *opaque)
{
    HybridFolder *folder = hybrid_shared_folder(opaque);
    HybridVisit visit = hybrid_visit(folder);

    if (folder) {
        hybrid_visit_tidy(&visit);
        hybrid_visit_leave(&visit);
        hybrid_folder_unref(folder);
    }
    return 0;
}

static void coroutine_fn GRAPH_RDLOCK co_warm(BDRVHybridState *s, int64_t since)
{
    BDRVHybridState *base = sealed_base(s);

    if (base && base->sealed->super.profile.bytes &&
        hybrid_shared_may_take(base->sealed, HYBRID_USE_AHEAD)) {
        bdrv_inc_in_flight(base->bs);
        hybrid_co_warm_ahead(base, (HybridUse) { HYBRID_USE_BOOT, since },
                             s->bs);
        bdrv_dec_in_flight(base->bs);
    }
}

static void coroutine_fn chore_entry(void *opaque)
{
    g_autofree Chore *chore = opaque;

    if (chore->boot_since) {
        GRAPH_RDLOCK_GUARD();
        co_warm(chore->s, chore->boot_since);
    } else {
        thread_pool_submit_co(tidy, chore->sealed);
    }
    hybrid_shared_add_pending(chore->sealed, -CHORE_BYTES);
    hybrid_sealed_unref(chore->sealed);
    bdrv_dec_in_flight(chore->s->bs);
}

static void start_chore(BDRVHybridState *s)
{
    Chore *chore = g_new(Chore, 1);

    *chore = (Chore) { s, g_atomic_rc_box_acquire(s->base.sealed),
                       s->base.boot_since };
    hybrid_shared_add_pending(chore->sealed, CHORE_BYTES);
    bdrv_inc_in_flight(s->bs);
    aio_co_schedule(qemu_get_aio_context(),
                    qemu_coroutine_create(chore_entry, chore));
}

void hybrid_sealed_base_boot_begin(BDRVHybridState *s)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    s->base.boot_since = hybrid_file_time();
    hybrid_sealed_base_check(s);
    if (s->base.sealed) {
        /* The fast folder may have come, gone or been emptied meanwhile. */
        locate_shared(s);
        start_chore(s);
    }
}

/* An image that is being closed or drained starts no work. */
void hybrid_sealed_base_boot_end(BDRVHybridState *s)
{
    s->base.boot_since = 0;
    if (s->base.sealed && hybrid_may_move(s)) {
        start_chore(s);
    }
}

static HybridUse GRAPH_RDLOCK use_for(BDRVHybridState *s, HybridPurpose purpose)
{
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_sealed_base_check(s);
    if (purpose == HYBRID_FOR_MOVER || !hybrid_is_writing(s)) {
        return (HybridUse) { HYBRID_USE_OTHER };
    }
    return (HybridUse) {
        .kind = s->base.boot_since ? HYBRID_USE_BOOT : HYBRID_USE_GUEST,
        .since = s->base.boot_since,
    };
}

int coroutine_fn hybrid_sealed_base_co_read(BDRVHybridState *s, HybridIo io,
                                            HybridPurpose purpose)
{
    BDRVHybridState *base = sealed_base(s);
    uint64_t size = base->sealed->super.size, bytes = io.bytes, slow_bytes = 0;
    HybridUse use = use_for(s, purpose);
    int ret = 0;

    BLKDBG_CO_EVENT(s->bs->file, BLKDBG_READ_BACKING_AIO);
    if (io.offset < size) {
        bdrv_inc_in_flight(base->bs);
        ret = hybrid_sealed_co_read(base, hybrid_io_take(&io, size), use,
                                    &slow_bytes);
        bdrv_dec_in_flight(base->bs);
    }
    qemu_iovec_memset(io.qiov, io.qiov_offset, 0, io.bytes);

    stat64_add(&s->base.io.reads, !!slow_bytes);
    stat64_add(&s->base.io.read_bytes, slow_bytes);
    QEMU_LOCK_GUARD(&s->lock);
    if (ret == 0 && purpose == HYBRID_FOR_GUEST) {
        s->slow_io += !!slow_bytes;
        s->slow_reads += !!slow_bytes;
        if (s->pins.boot.recording) {
            s->pins.boot.summary.fast_bytes += bytes - slow_bytes;
        }
    }
    return ret;
}
