/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Carrying on when the writer fails
 *
 * Its dirty blocks are still read from it until they are home; then home
 * disowns it.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

/*
 * A tier that merely ran out of room on the host says that it is not needed,
 * so that the next open makes it anew.  The superblock takes no new room.
 */
static void coroutine_fn GRAPH_RDLOCK co_offer_for_reuse(HybridTier *tier)
{
    if (hybrid_store_write_error(&tier->store) == -ENOSPC) {
        WITH_QEMU_LOCK_GUARD(tier->store.lock) {
            tier->store.super.self.flags = 0;
        }
        hybrid_store_co_write_super(&tier->store);
    }
}

int coroutine_fn hybrid_co_rescue_writer(HybridStack *s)
{
    int ret = hybrid_co_write_back_all(s);

    if (ret == 0) {
        ret = hybrid_store_co_commit_all(&s->home);
    }
    if (ret < 0) {
        return ret;
    }

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        HybridLink *link;

        if (!writer_has_failed(s)) {
            return 0;
        }
        link = hybrid_tier_link(s->writer);
        link->flags = 0;
        hybrid_link_disown(link);
    }
    ret = hybrid_store_co_write_super(&s->home);
    if (ret == 0) {
        co_offer_for_reuse(s->writer);
        QEMU_LOCK_GUARD(&s->lock);
        s->writer = NULL;
        s->writer_armed = false;
    }
    return ret;
}

int coroutine_fn hybrid_co_flush_writer(HybridTier *writer, uint64_t ticket)
{
    HybridStore *store = &writer->store;
    int ret = hybrid_tier_co_commit(writer, ticket);

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (ret == 0 || !hybrid_tier_has_failed(writer)) {
            return ret;
        }
    }
    ret = hybrid_co_rescue_writer(stack_of(writer));

    /* A block that cannot be read need not cost every later flush. */
    if (ret < 0 && !hybrid_store_write_error(store) &&
        hybrid_store_co_commit(store, ticket) == 0) {
        return 0;
    }
    return ret;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_rescue(HybridStack *s)
{
    bool has_dirty;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        has_dirty = hybrid_tier_dirty(s->writer);
    }
    return has_dirty ? hybrid_co_write_back_step(s) :
                       hybrid_co_rescue_writer(s);
}

static HybridDue rescue_is_due(HybridStack *s)
{
    return writer_has_failed(s) ? HYBRID_DUE_URGENT : HYBRID_DUE_NOT;
}

static uint64_t rescue_pending(HybridStack *s)
{
    return writer_has_failed(s);
}

static const HybridJob rescue = {
    .name = "rescue",
    .rank = HYBRID_RANK_SAVE,
    .due = rescue_is_due,
    .co_step = co_rescue,
    .pending = rescue_pending,
};
hybrid_job_init(rescue);
