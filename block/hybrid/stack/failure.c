/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Carrying on when a fast tier fails
 *
 * A failed tier takes no more data.  Its copies are dropped at once.  If it was
 * the writer, its dirty blocks are still read from it until they are home; then
 * home disowns it.
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/stack/stack.h"

void hybrid_tier_fail(HybridTier *tier, int error, const char *action)
{
    BDRVHybridState *s = tier->s;

    QEMU_LOCK_GUARD(&s->lock);
    if (tier->state == HYBRID_TIER_STATE_FAILED) {
        return;
    }
    tier->state = HYBRID_TIER_STATE_FAILED;
    g_free(tier->reason);
    tier->reason = g_strdup_printf("Could not %s '%s': %s", action,
                                   hybrid_store_name(&tier->store),
                                   strerror(-error));
    hybrid_tier_drop(tier, BIT(HYBRID_SLOT_OLD) | BIT(HYBRID_SLOT_BASE) |
                           BIT(HYBRID_SLOT_CLEAN));
    hybrid_assign_roles(s);
    hybrid_mover_wake(s, HYBRID_LANE_SLOW);

    warn_report("%s; the tier is out of use", tier->reason);
    qapi_event_send_hybrid_tier_failed(s->bs->node_name, tier->level,
                                       tier->reason,
                                       hybrid_bytes(hybrid_tier_dirty(tier)));
}

int coroutine_fn hybrid_tier_co_commit(HybridTier *tier, uint64_t ticket)
{
    HybridStore *store = &tier->store;
    int ret;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        if (store->log.durable_ticket >= ticket) {
            return 0;
        }
        if (tier->state == HYBRID_TIER_STATE_FAILED) {
            return -EIO;
        }
    }
    ret = hybrid_store_co_commit(store, ticket);
    if (ret < 0 && qatomic_read(&store->commit_error) &&
        tier->level < HYBRID_FAST_LEVELS) {
        hybrid_tier_fail(tier, ret, "write");
    }
    return ret;
}

int coroutine_fn hybrid_tier_co_commit_changes(HybridTier *tier)
{
    return hybrid_tier_co_commit(tier,
                                 hybrid_store_last_change(&tier->store));
}

/* The writer cannot take back its clean slots, so home voids them all. */
static int coroutine_fn GRAPH_RDLOCK co_loosen_writer(BDRVHybridState *s)
{
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!s->writer || s->writer_loose) {
            return 0;
        }
        hybrid_tier_link(s->writer)->flags |= HYBRID_LINK_LOOSE;
    }
    ret = hybrid_store_co_write_super(&s->home);
    s->writer_loose = ret == 0;
    return ret;
}

int coroutine_fn hybrid_co_barrier(BDRVHybridState *s, HybridSpan span)
{
    HybridTier *writer;
    uint64_t ticket;
    int ret;

    qemu_mutex_lock(&s->lock);
    writer = s->writer;
    ticket = writer ? hybrid_slots_barrier(&writer->store.slots, span) : 0;
    qemu_mutex_unlock(&s->lock);

    ret = ticket ? hybrid_tier_co_commit(writer, ticket) : 0;
    if (ret == 0) {
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        HybridStore *store = &writer->store;

        if (writer->state != HYBRID_TIER_STATE_FAILED) {
            return ret;
        }
        /* On its disk, what was written back is still dirty, and would win. */
        store->guest_ticket = MAX(store->guest_ticket,
                                  store->slots.cleaned_ticket);
    }
    return co_loosen_writer(s);
}

/*
 * A tier that merely ran out of room on the host says that it is not needed,
 * so that the next open makes it anew.  The superblock takes no new room.
 */
static void coroutine_fn GRAPH_RDLOCK co_offer_for_reuse(HybridTier *tier)
{
    if (qatomic_read(&tier->store.commit_error) == -ENOSPC) {
        WITH_QEMU_LOCK_GUARD(&tier->s->lock) {
            tier->store.super.self.flags = 0;
        }
        hybrid_store_co_write_super(&tier->store);
    }
}

int coroutine_fn hybrid_co_rescue_writer(BDRVHybridState *s)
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

        if (!s->writer || s->writer->state != HYBRID_TIER_STATE_FAILED) {
            return 0;
        }
        link = hybrid_tier_link(s->writer);
        link->flags = 0;
        link->epoch++;
        link->token = hybrid_random();
        link->next_token = link->token;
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
        if (ret == 0 || writer->state != HYBRID_TIER_STATE_FAILED) {
            return ret;
        }
    }
    ret = hybrid_co_rescue_writer(writer->s);

    /* A block that cannot be read need not cost every later flush. */
    if (ret < 0 && !qatomic_read(&store->commit_error) &&
        hybrid_store_co_commit(store, ticket) == 0) {
        return 0;
    }
    return ret;
}
