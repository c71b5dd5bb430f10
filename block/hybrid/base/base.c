/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The base: reading it, and noticing when it is another
 *
 * A tier that holds copies from the base also holds the base's stamp.  For a
 * sealed image that is its content id, and for a file its inode, size and
 * times.  Anything else may change unseen, so its stamp lasts only while it is
 * open.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "block/hybrid/base/private.h"

/* What a chore counts as among the pending bytes */
#define CHORE_BYTES HYBRID_BLOCK_SIZE

struct HybridBase {
    /* Constant */
    BlockDriverState *overlay;
    BdrvChild **fast_tier;
    const HybridSharedOptions *options;
    uint64_t nonce;

    HybridCounters io;
    bool verified;          /* main loop: it is what the overlay records */

    /* Changed under @lock; reads and polls look without it. */
    QemuMutex lock;
    bool polled;
    BlockDriverState *seen; /* only ever compared */
    unsigned write_gen;
    HybridSealed *sealed;   /* a reference, if a read can get to one */
    uint32_t boot_since;    /* as a shelf's time; 0 unless a boot is recorded */
};

HybridBase *hybrid_base_new(BlockDriverState *bs, BdrvChild **fast_tier,
                            const HybridSharedOptions *options)
{
    HybridBase *base = g_new(HybridBase, 1);

    *base = (HybridBase) { bs, fast_tier, options, hybrid_random() | 1 };
    qemu_mutex_init(&base->lock);
    return base;
}

void hybrid_base_free(HybridBase *base)
{
    g_clear_pointer(&base->sealed, hybrid_sealed_unref);
    qemu_mutex_destroy(&base->lock);
    g_free(base);
}

/* The layer beneath @bs, if @bs is a hybrid overlay that cannot change. */
static GRAPH_RDLOCK BlockDriverState *beneath_frozen(BlockDriverState *bs)
{
    return hybrid_node(bs) && !hybrid_node(bs)->sealed &&
           bdrv_is_read_only(bs) ? child_bs(bs->backing) : NULL;
}

/*
 * A request through the block layer cannot say that it is part of a boot, nor
 * its answer where it came from.  So if only frozen hybrid layers lie between
 * them, the overlay calls a sealed base directly.
 */
static GRAPH_RDLOCK HybridSealed *sealed_now(HybridBase *base)
{
    BlockDriverState *bs = child_bs(base->overlay->backing);

    for (BlockDriverState *below; (below = beneath_frozen(bs));) {
        bs = below;
    }
    return hybrid_node(bs) ? hybrid_node(bs)->sealed : NULL;
}

static GRAPH_RDLOCK HybridSealed *sealed_at(HybridBase *base, HybridSpan *span)
{
    HybridSealed *sealed = sealed_now(base);

    for (BlockDriverState *bs = child_bs(base->overlay->backing);
         sealed && bs != sealed->bs; bs = bs->backing->bs) {
        if (!hybrid_control(bs)->lacks(bs, span)) {
            return NULL;
        }
    }
    return sealed;
}

bool hybrid_base_is_sealed_at(HybridBase *base, HybridSpan *span)
{
    return sealed_at(base, span);
}

/* With the lock.  With @anew, looks for the shared copy even if it is known. */
static void GRAPH_RDLOCK follow_sealed(HybridBase *base, bool anew)
{
    HybridSealed *sealed = sealed_now(base), *old = base->sealed;

    if (old != sealed) {
        qatomic_set(&base->sealed,
                    sealed ? g_atomic_rc_box_acquire(sealed) : NULL);
        g_clear_pointer(&old, hybrid_sealed_unref);
        anew = true;
    }
    if (sealed && anew) {
        g_autofree char *path = hybrid_host_path(child_bs(*base->fast_tier));

        hybrid_shared_locate(sealed, base->options, path,
                             sealed->bs != base->overlay->backing->bs);
    }
}

/* Its callers are requests, the mover's steps or the main loop. */
static HybridSealed *shared_at(HybridBase *base, uint64_t block)
{
    HybridSpan span = { block, 1 };
    HybridSealed *sealed;

    assume_graph_lock();
    sealed = qatomic_read(&base->sealed) ? sealed_at(base, &span) : NULL;
    return sealed && qatomic_read(&sealed->folder) ? sealed : NULL;
}

static bool is_present(HybridSealed *sealed, uint64_t block)
{
    g_autoptr(HybridView) view = hybrid_view_get(sealed);

    return hybrid_guess_present(sealed, view, block / HYBRID_CHUNK_BLOCKS,
                                1 << block % HYBRID_CHUNK_BLOCKS);
}

bool hybrid_base_is_shared(HybridBase *base, uint64_t block)
{
    HybridSealed *sealed = shared_at(base, block);

    return sealed && ((!qatomic_read(&sealed->overflows) &&
                       !qatomic_read(&sealed->is_capped)) ||
                      is_present(sealed, block));
}

bool hybrid_base_minds_heat(HybridBase *base, uint64_t block)
{
    HybridSealed *sealed = shared_at(base, block);

    return sealed && (!qatomic_read(&sealed->is_capped) ||
                      is_present(sealed, block));
}

bool hybrid_base_lacks_shared(HybridBase *base, uint64_t block)
{
    HybridSealed *sealed = shared_at(base, block);

    return sealed && hybrid_bytes(block) < sealed->super.size &&
           !is_present(sealed, block) &&
           hybrid_shared_may_take(sealed, HYBRID_USE_AHEAD);
}

uint64_t hybrid_base_shared_room(HybridBase *base)
{
    HybridSealed *sealed;

    assume_graph_lock();
    sealed = qatomic_read(&base->sealed) ? sealed_now(base) : NULL;
    return sealed ? qatomic_read(&sealed->room) : 0;
}

void hybrid_base_empty_buffer(HybridBase *base)
{
    QEMU_LOCK_GUARD(&base->lock);
    if (base->sealed) {
        hybrid_chunks_empty(base->sealed);
    }
}

void hybrid_base_describe(HybridBase *base, HybridStatus *status, bool named)
{
    if (named || stat64_get(&base->io.reads)) {
        status->base = g_new0(HybridTraffic, 1);
        HYBRID_COPY_TRAFFIC(status->base, &base->io);
    }
    QEMU_LOCK_GUARD(&base->lock);
    if (base->sealed) {
        hybrid_shared_describe(base->sealed, status);
    }
}

static void stamp_number(GChecksum *sum, uint64_t number)
{
    g_checksum_update(sum, (const uint8_t *)&number, sizeof(number));
}

static void stamp_text(GChecksum *sum, const char *text)
{
    g_checksum_update(sum, (const uint8_t *)text, strlen(text) + 1);
}

/* With times as coarse as exFAT's, a file may change again and keep them. */
static bool may_change_unseen(const struct stat *st)
{
    return st->st_ctim.tv_nsec % (10 * SCALE_MS) == 0 &&
           llabs(time(NULL) - st->st_mtim.tv_sec) <= 2;
}

static bool GRAPH_RDLOCK
stamp_file(GChecksum *sum, BlockDriverState *bs, bool strict)
{
    struct stat st;

    if (!hybrid_host_stat(bs, &st) || !S_ISREG(st.st_mode) ||
        (strict && may_change_unseen(&st))) {
        return false;
    }
    stamp_number(sum, st.st_ino);
    stamp_number(sum, st.st_size);
    stamp_number(sum, st.st_mtim.tv_sec);
    stamp_number(sum, st.st_mtim.tv_nsec);
    if (strict) {
        stamp_number(sum, st.st_ctim.tv_sec);
        stamp_number(sum, st.st_ctim.tv_nsec);
    }
    return true;
}

/* Without a @nonce, what cannot be seen to have changed counts as the same. */
static void GRAPH_RDLOCK
stamp_node(GChecksum *sum, BlockDriverState *bs, uint64_t nonce)
{
    const uint8_t *content_id;
    QObject *offset;
    BdrvChild *child;

    bs = bdrv_skip_filters(bs);
    if (!bs || !bs->drv) {
        return;
    }
    content_id = hybrid_content_id(bs);
    if (content_id) {
        g_checksum_update(sum, content_id, HYBRID_DIGEST_SIZE);
        stamp_node(sum, bdrv_cow_bs(bs), nonce);
        return;
    }

    stamp_text(sum, bs->drv->format_name);
    stamp_number(sum, bs->total_sectors);
    offset = bs->options ? qdict_get(bs->options, "offset") : NULL;
    if (offset) {
        g_autoptr(GString) text = qobject_to_json(offset);

        stamp_text(sum, text->str);
    }
    if (QLIST_EMPTY(&bs->children) && !stamp_file(sum, bs, nonce)) {
        stamp_number(sum, nonce);
        stamp_text(sum, nonce ? bs->node_name : "");
    }
    QLIST_FOREACH(child, &bs->children, next) {
        if (child->role & (BDRV_CHILD_DATA | BDRV_CHILD_COW |
                           BDRV_CHILD_FILTERED | BDRV_CHILD_PRIMARY)) {
            stamp_node(sum, child->bs, nonce);
        }
    }
}

static GRAPH_RDLOCK GBytes *make_stamp(BlockDriverState *bs, uint64_t nonce)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA256);
    uint8_t digest[HYBRID_DIGEST_SIZE];
    size_t size = sizeof(digest);

    stamp_node(sum, bs, nonce);
    g_checksum_get_digest(sum, digest, &size);
    return g_bytes_new(digest, size);
}

bool hybrid_base_poll(HybridBase *base, GBytes **stamp)
{
    BlockDriverState *bs = child_bs(base->overlay->backing);
    unsigned write_gen = bs ? qatomic_read(&bs->write_gen) : 0;
    bool same = bs == qatomic_read(&base->seen);
    bool written = same && write_gen != qatomic_read(&base->write_gen);

    if (same && !written && qatomic_read(&base->polled)) {
        return false;
    }
    QEMU_LOCK_GUARD(&base->lock);
    follow_sealed(base, false);
    qatomic_set(&base->polled, true);
    qatomic_set(&base->seen, bs);
    qatomic_set(&base->write_gen, write_gen);

    /* While a job writes to the base, copying from it is in vain. */
    *stamp = bs && !written && bdrv_is_read_only(bs) ?
             make_stamp(bs, base->nonce) : NULL;
    return true;
}

GBytes *hybrid_base_outline(HybridBase *base)
{
    BlockDriverState *top = child_bs(base->overlay->backing);

    for (BlockDriverState *bs = top; bs; bs = bdrv_filter_or_cow_bs(bs)) {
        if (!bdrv_is_read_only(bs)) {
            return NULL;
        }
    }
    return make_stamp(top, 0);
}

void hybrid_base_doubt(HybridBase *base)
{
    QEMU_LOCK_GUARD(&base->lock);
    qatomic_set(&base->polled, false);
}

bool hybrid_base_verify(HybridBase *base, const HybridStore *overlay,
                        Error **errp)
{
    const uint8_t *wanted = overlay->super.base_id;
    BlockDriverState *bs = bdrv_skip_filters(bdrv_cow_bs(base->overlay));
    const uint8_t *found = hybrid_content_id(bs);

    if (bs && hybrid_super_is_sealed(&overlay->super)) {
        error_setg(errp, "'%s' is sealed, and cannot have a backing file",
                   hybrid_store_name(overlay));
        return false;
    }
    WITH_QEMU_LOCK_GUARD(&base->lock) {
        follow_sealed(base, false);
    }

    /* Jobs put other nodes there later, and then rename the backing file. */
    if (!bs || base->verified) {
        return true;
    }
    if (hybrid_digest_is_set(wanted) &&
        (!found || memcmp(found, wanted, HYBRID_DIGEST_SIZE) != 0)) {
        error_setg(errp, "'%s' is not the base that '%s' was made on: %s",
                   bs->filename, hybrid_store_name(overlay),
                   found ? "its contents differ" : "it is not a sealed image");
        error_append_hint(errp, "Put the original base back, or name it with "
                          "qemu-img rebase -u.\n");
        return false;
    }
    base->verified = true;
    return true;
}

static HybridUse use_of(HybridBase *base, const HybridBaseRead *read)
{
    HybridUse use = { HYBRID_USE_OTHER, qatomic_read(&base->boot_since),
                      hybrid_shelf_now(), read->heat };

    if (read->for_guest) {
        use.kind = use.since ? HYBRID_USE_BOOT : HYBRID_USE_GUEST;
    } else if (read->for_pins) {
        use.kind = HYBRID_USE_AHEAD;
        use.since = use.since ?: use.now;
    }
    return use;
}

static int coroutine_fn GRAPH_RDLOCK
co_read_sealed(HybridBase *base, HybridSealed *sealed, HybridIo io,
               HybridBaseRead *read)
{
    int ret = 0;

    if (qatomic_read(&base->sealed) != sealed) {
        QEMU_LOCK_GUARD(&base->lock);
        follow_sealed(base, false);
    }
    if (io.offset < sealed->super.size) {
        bdrv_inc_in_flight(sealed->bs);
        ret = hybrid_sealed_co_read_for(sealed,
                                        hybrid_io_take(&io, sealed->super.size),
                                        use_of(base, read), read);
        bdrv_dec_in_flight(sealed->bs);
    }
    qemu_iovec_memset(io.qiov, io.qiov_offset, 0, io.bytes);
    if (read->reads) {
        stat64_add(&base->io.reads, read->reads);
        stat64_add(&base->io.read_bytes, read->read_bytes);
    }
    return ret;
}

int coroutine_fn hybrid_base_co_read(HybridBase *base, HybridIo io,
                                     HybridBaseRead *read)
{
    HybridSealed *sealed = read ? sealed_now(base) : NULL;

    BLKDBG_CO_EVENT(base->overlay->file, BLKDBG_READ_BACKING_AIO);
    if (sealed) {
        return co_read_sealed(base, sealed, io, read);
    }
    stat64_add(&base->io.reads, 1);
    stat64_add(&base->io.read_bytes, io.bytes);
    return bdrv_co_preadv_part(base->overlay->backing, io.offset, io.bytes,
                               io.qiov, io.qiov_offset, 0);
}

typedef struct Chore {
    HybridBase *base;
    HybridSealed *sealed;
    uint32_t boot_since;    /* 0 at the end of a boot */
} Chore;

static int tidy(void *opaque)
{
    hybrid_shared_tidy(opaque);
    return 0;
}

static void coroutine_fn GRAPH_RDLOCK co_warm(HybridBase *base, uint32_t since)
{
    HybridSealed *sealed = sealed_now(base);

    if (sealed && sealed->super.profile.bytes &&
        hybrid_shared_may_take(sealed, HYBRID_USE_AHEAD)) {
        bdrv_inc_in_flight(sealed->bs);
        hybrid_co_warm_ahead(sealed, (HybridUse) { HYBRID_USE_BOOT, since },
                             base->overlay);
        bdrv_dec_in_flight(sealed->bs);
    }
}

static void add_pending(HybridSealed *sealed, int64_t bytes)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    sealed->pending_bytes += bytes;
}

static void coroutine_fn chore_entry(void *opaque)
{
    g_autofree Chore *chore = opaque;

    if (chore->boot_since) {
        GRAPH_RDLOCK_GUARD();
        co_warm(chore->base, chore->boot_since);
    } else {
        thread_pool_submit_co(tidy, chore->sealed);
    }
    add_pending(chore->sealed, -CHORE_BYTES);
    hybrid_sealed_unref(chore->sealed);
    bdrv_dec_in_flight(chore->base->overlay);
}

/* With the lock. */
static void start_chore(HybridBase *base)
{
    Chore *chore = g_new(Chore, 1);

    *chore = (Chore) { base, g_atomic_rc_box_acquire(base->sealed),
                       base->boot_since };
    add_pending(chore->sealed, CHORE_BYTES);
    bdrv_inc_in_flight(base->overlay);
    aio_co_schedule(qemu_get_aio_context(),
                    qemu_coroutine_create(chore_entry, chore));
}

/* The fast folder may have come, gone or been emptied since the last one. */
void hybrid_base_begin_boot(HybridBase *base)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QEMU_LOCK_GUARD(&base->lock);
    qatomic_set(&base->boot_since, hybrid_shelf_now());
    follow_sealed(base, true);
    if (base->sealed) {
        start_chore(base);
    }
}

void hybrid_base_end_boot(HybridBase *base, bool may_tidy)
{
    QEMU_LOCK_GUARD(&base->lock);
    qatomic_set(&base->boot_since, 0);
    if (base->sealed && may_tidy) {
        start_chore(base);
    }
}
