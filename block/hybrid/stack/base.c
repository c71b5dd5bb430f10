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
#include "qapi/error.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "block/hybrid/image/exposure.h"
#include "block/hybrid/sealed/sealed.h"
#include "block/hybrid/stack/stack.h"
#include "trace.h"

#define BASE_STAMP HYBRID_SECTION_ID(HYBRID_SECTION_BASE_STAMP, 0)

const uint8_t *hybrid_content_id(BlockDriverState *bs)
{
    const BDRVHybridState *s = bs->opaque;

    return hybrid_control(bs) &&
           s->home.super.incompatible & HYBRID_FEATURE_SEALED ?
           s->home.super.content_id : NULL;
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

static bool GRAPH_RDLOCK stamp_file(GChecksum *sum, BlockDriverState *bs)
{
    struct stat st;

    if (!hybrid_host_stat(bs, &st) || !S_ISREG(st.st_mode) ||
        may_change_unseen(&st)) {
        return false;
    }
    stamp_number(sum, st.st_ino);
    stamp_number(sum, st.st_size);
    stamp_number(sum, st.st_mtim.tv_sec);
    stamp_number(sum, st.st_mtim.tv_nsec);
    stamp_number(sum, st.st_ctim.tv_sec);
    stamp_number(sum, st.st_ctim.tv_nsec);
    return true;
}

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
    if (QLIST_EMPTY(&bs->children) && !stamp_file(sum, bs)) {
        stamp_number(sum, nonce);
        stamp_text(sum, bs->node_name);
    }
    QLIST_FOREACH(child, &bs->children, next) {
        if (child->role & (BDRV_CHILD_DATA | BDRV_CHILD_COW |
                           BDRV_CHILD_FILTERED | BDRV_CHILD_PRIMARY)) {
            stamp_node(sum, child->bs, nonce);
        }
    }
}

static GBytes * GRAPH_RDLOCK
make_stamp(BDRVHybridState *s)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA256);
    uint8_t digest[HYBRID_DIGEST_SIZE];
    size_t size = sizeof(digest);

    stamp_node(sum, s->base.seen, s->base.nonce);
    g_checksum_get_digest(sum, digest, &size);
    return g_bytes_new(digest, size);
}

void hybrid_base_check(BDRVHybridState *s)
{
    BlockDriverState *bs = bdrv_cow_bs(s->bs);
    unsigned write_gen = bs ? qatomic_read(&bs->write_gen) : 0;
    HybridBase *base = &s->base;
    bool written = bs == base->seen && write_gen != base->write_gen;
    g_autoptr(GBytes) stamp = NULL;

    hybrid_sealed_base_check(s);
    if (base->checked && bs == base->seen && !written) {
        return;
    }
    if (!base->checked || bs != base->seen) {
        hybrid_check_exposure(s);
    }
    base->checked = true;
    base->seen = bs;
    base->write_gen = write_gen;

    /* While a job writes to the base, copying from it is in vain. */
    base->cacheable = bs && !written && bdrv_is_read_only(bs);
    stamp = base->cacheable ? make_stamp(s) : NULL;

    HYBRID_FOREACH_FAST(tier, s) {
        GBytes *old = hybrid_log_section(&tier->store.log, BASE_STAMP);

        if (old && stamp ? g_bytes_equal(old, stamp) : old == stamp) {
            continue;
        }
        trace_hybrid_base_changed(s, tier->level);
        hybrid_spoil_watches(s);
        hybrid_tier_drop(tier, BIT(HYBRID_SLOT_BASE));
        hybrid_log_set_section(&tier->store.log, BASE_STAMP,
                               stamp ? g_bytes_ref(stamp) : NULL);
        s->pins.fetch_again = true;
    }
}

void hybrid_base_check_if_attached(BDRVHybridState *s)
{
    if (s->bs->backing || !*s->home.super.backing_file) {
        hybrid_base_check(s);
    } else {
        s->base.checked = false;
        s->base.cacheable = false;
        s->pins.fetch_again = true;
    }
}

bool hybrid_base_verify(BDRVHybridState *s, Error **errp)
{
    const uint8_t *wanted = s->home.super.base_id;
    BlockDriverState *bs = bdrv_skip_filters(bdrv_cow_bs(s->bs));
    const uint8_t *found = bs ? hybrid_content_id(bs) : NULL;

    if (bs && s->sealed) {
        error_setg(errp, "'%s' is sealed, and cannot have a backing file",
                   hybrid_store_name(&s->home));
        return false;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_sealed_base_check(s);
    }

    /* Jobs put other nodes there later, and then rename the backing file. */
    if (!bs || s->base.verified) {
        return true;
    }
    if (hybrid_digest_is_set(wanted) &&
        (!found || memcmp(found, wanted, HYBRID_DIGEST_SIZE) != 0)) {
        error_setg(errp, "'%s' is not the base that '%s' was made on: %s",
                   bs->filename, hybrid_store_name(&s->home),
                   found ? "its contents differ" : "it is not a sealed image");
        error_append_hint(errp, "Put the original base back, or name it with "
                          "qemu-img rebase -u.\n");
        return false;
    }
    s->base.verified = true;
    return true;
}

int coroutine_fn hybrid_base_co_read(BDRVHybridState *s, HybridIo io)
{
    stat64_add(&s->base.io.reads, 1);
    stat64_add(&s->base.io.read_bytes, io.bytes);
    BLKDBG_CO_EVENT(s->bs->file, BLKDBG_READ_BACKING_AIO);
    return bdrv_co_preadv_part(s->bs->backing, io.offset, io.bytes, io.qiov,
                               io.qiov_offset, 0);
}
