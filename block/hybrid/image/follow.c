/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading an image that another process may be writing: -U, and inactive nodes
 *
 * The maps in memory go out of date, and the places that they name get reused.
 * Tiers and chunks have checksums that show this; plain data at home has none.
 * But a place is reused only after a commit has freed it.  So a read is good
 * if, once it is done, the log has not moved, or still names the same places.
 *
 * Each sector then reads as it was at some time since the image was opened.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "block/hybrid/image/private.h"

#define MAX_LOADS   10
#define MAX_READS   50

/* An error counts as a change. */
static bool coroutine_fn GRAPH_RDLOCK co_has_moved(HybridStore *store)
{
    BlockDriverState *bs = hybrid_store_child(store)->bs;
    QEMU_AUTO_VFREE uint8_t *buf = qemu_blockalign(bs, HYBRID_BLOCK_SIZE);
    const HybridLog *log = &store->log;
    uint64_t generation = store->super.generation;

    /* The superblock comes last: it tells that the frame's place was valid. */
    return hybrid_store_co_length(store) < 0 ||
           hybrid_store_co_read_buf(store,
                                    hybrid_log_frame_offset(log, log->end),
                                    HYBRID_FRAME_SIZE, buf,
                                    BLKDBG_L2_LOAD) < 0 ||
           hybrid_log_is_frame(log, buf, log->end) ||
           hybrid_store_co_read_buf(store,
                                    hybrid_super_offset(0, generation + 1),
                                    HYBRID_BLOCK_SIZE, buf,
                                    BLKDBG_REFTABLE_LOAD) < 0 ||
           hybrid_super_claimed_generation(buf) > generation;
}

static bool coroutine_fn GRAPH_RDLOCK
co_tiers_have_moved(HybridImage *s, unsigned first_level)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (tier->level >= first_level && co_has_moved(&tier->store)) {
            return true;
        }
    }
    return false;
}

static int coroutine_fn GRAPH_RDLOCK
co_load_home_once(HybridImage *s, HybridLoadMode mode, Error **errp)
{
    int ret;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_store_unload(s->home);
    }
    ret = hybrid_store_co_read_super(s->home, errp);
    return ret < 0 ? ret : hybrid_store_co_load(s->home, mode, errp);
}

static int coroutine_fn GRAPH_RDLOCK
co_load_outline_once(HybridImage *s, Error **errp)
{
    return co_load_home_once(s, HYBRID_LOAD_OUTLINE, errp);
}

/*
 * A block on its way between two stores must be seen in one of them.  It gets
 * home before it leaves a fast tier, so home's map has to be the later one.  To
 * and from the archive it goes both ways, so that has to stand still.
 */
static int coroutine_fn GRAPH_RDLOCK
co_load_all_once(HybridImage *s, Error **errp)
{
    bool has_tiers = false;
    int ret;

    hybrid_unload(s);
    ret = hybrid_store_co_read_super(s->home, errp);
    if (ret == 0) {
        ret = hybrid_co_load(s, errp);
    }
    HYBRID_FOREACH_TIER(tier, s) {
        has_tiers = true;
    }
    if (ret == 0 && has_tiers && co_has_moved(s->home)) {
        ret = co_load_home_once(s, s->tuning.salvage ? HYBRID_LOAD_SALVAGE :
                                                       HYBRID_LOAD_WHOLE, errp);
        if (ret == 0 && co_tiers_have_moved(s, HYBRID_LEVEL_ARCHIVE)) {
            error_setg(errp, "'%s' changes too fast to be read",
                       hybrid_store_name(s->home));
            ret = -EBUSY;
        }
    }
    return ret;
}

typedef int coroutine_fn
LoadFunc(HybridImage *s, Error **errp);

/* A log that moves while it is read can look damaged, but not every time. */
static int coroutine_fn GRAPH_RDLOCK
co_keep_trying(HybridImage *s, LoadFunc *load, Error **errp)
{
    unsigned tries = s->bs->force_share ? MAX_LOADS : 1;
    int ret;

    do {
        ret = load(s, --tries ? NULL : errp);
    } while (ret < 0 && tries);
    if (ret < 0) {
        hybrid_unload(s);
    }
    return ret;
}

int coroutine_fn hybrid_follower_co_load(HybridImage *s, Error **errp)
{
    return co_keep_trying(s, co_load_all_once, errp);
}

int coroutine_fn hybrid_follower_co_load_outline(HybridImage *s)
{
    return co_keep_trying(s, co_load_outline_once, NULL);
}

typedef struct Place {
    HybridSpan span;
    HybridStore *store;
    uint64_t host_block;
} Place;

/* Where the data of @span lies that has no checksum. */
static GArray *list_places(HybridImage *s, HybridSpan span)
{
    GArray *places = g_array_new(false, false, sizeof(Place));

    QEMU_LOCK_GUARD(s->lock);
    while (hybrid_is_loaded(s) && span.count) {
        HybridSource source = hybrid_locate_below(s->stack, span);
        Place place = { { span.block, source.run.count }, source.store,
                        source.run.host_block };

        if (source.run.kind == HYBRID_RUN_DATA) {
            g_array_append_val(places, place);
        }
        span.block += source.run.count;
        span.count -= source.run.count;
    }
    return places;
}

static bool places_still_hold(HybridImage *s, GArray *places)
{
    QEMU_LOCK_GUARD(s->lock);
    for (unsigned i = 0; hybrid_is_loaded(s) && i < places->len; i++) {
        const Place *place = &g_array_index(places, Place, i);
        HybridSource now = hybrid_locate_below(s->stack, place->span);

        if (now.store != place->store || now.run.kind != HYBRID_RUN_DATA ||
            now.run.host_block != place->host_block ||
            now.run.count != place->span.count) {
            return false;
        }
    }
    return hybrid_is_loaded(s);
}

/* Called with the follower's lock held for writing. */
static int coroutine_fn GRAPH_RDLOCK co_catch_up(HybridImage *s)
{
    Error *err = NULL;
    int ret;

    hybrid_stack_co_lock(s->stack);
    /* The destination of a migration expects not to have the source's tier. */
    ret = hybrid_follower_co_load(s, s->bs->force_share ? &err : NULL);
    if (err) {
        error_report_err(err);
    }
    s->follower.loads++;
    hybrid_stack_unlock(s->stack);
    return ret < 0 ? -EIO : 0;
}

static void set_mode(HybridImage *s, HybridMode mode)
{
    QEMU_LOCK_GUARD(s->lock);
    hybrid_stack_set_mode(s->stack, mode);
}

/* Reads once more, so that the damage is reported if it is still there. */
static int coroutine_fn GRAPH_RDLOCK
co_confirm_failure(HybridImage *s, HybridIo io)
{
    int ret;

    set_mode(s, HYBRID_MODE_READING);
    ret = hybrid_co_read(s->stack, io);
    set_mode(s, HYBRID_MODE_FOLLOWING);
    return ret < 0 ? ret : -EAGAIN;
}

/* -EAGAIN means that the image has changed under the read. */
static int coroutine_fn GRAPH_RDLOCK co_try(HybridImage *s, HybridIo io)
{
    HybridFollower *f = &s->follower;
    g_autoptr(GArray) places = NULL;
    uint64_t loads;
    bool moved;
    int ret;

    qemu_co_rwlock_rdlock(&f->lock);
    loads = f->loads;
    places = list_places(s, hybrid_io_span(io));
    ret = hybrid_co_read(s->stack, io);
    moved = hybrid_follows_writer(s) &&
            (!hybrid_is_loaded(s) || co_has_moved(s->home) ||
             co_tiers_have_moved(s, ret < 0 ? 0 : HYBRID_LEVEL_ARCHIVE));
    qemu_co_rwlock_unlock(&f->lock);
    if (!moved && ret == 0) {
        return 0;
    }

    /* Any load that began after the read will do. */
    qemu_co_rwlock_wrlock(&f->lock);
    if (!hybrid_follows_writer(s)) {
        ret = hybrid_co_read(s->stack, io);
    } else if (!moved) {
        ret = f->loads == loads && hybrid_is_loaded(s) ?
              co_confirm_failure(s, io) : -EAGAIN;
    } else if (f->loads == loads && co_catch_up(s) < 0) {
        ret = -EIO;
    } else if (ret < 0 || !places_still_hold(s, places)) {
        ret = -EAGAIN;
    }
    qemu_co_rwlock_unlock(&f->lock);
    return ret;
}

int coroutine_fn hybrid_follower_co_read(HybridImage *s, HybridIo rest)
{
    uint64_t step = rest.bytes;

    for (unsigned failures = 0; rest.bytes && failures < MAX_READS;) {
        HybridIo after = rest;
        int ret = co_try(s, hybrid_io_take(&after, rest.offset + step));

        if (ret == 0) {
            rest = after;
            failures = 0;
        } else if (ret == -EAGAIN) {
            /* The less is read, the likelier that it stays in its place. */
            step = ROUND_UP(step / 2 + 1, HYBRID_BLOCK_SIZE);
            failures++;
        } else {
            return ret;
        }
    }
    if (rest.bytes) {
        error_report("Could not read offset %" PRIu64 " of '%s' while another "
                     "process writes to it", rest.offset,
                     hybrid_store_name(s->home));
    }
    return rest.bytes ? -EBUSY : 0;
}
