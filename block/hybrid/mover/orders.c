/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Ranges that the user has ordered up or down
 *
 * Promoting copies what a tier lacks, and makes the range its hottest data.
 * Demoting writes the range back and makes it the coldest.  Its blocks stay
 * until their room is needed, so promoting it again copies only those that have
 * changed below, and tier-write.c spares those that equal a version.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/orders.h"
#include "block/hybrid/stack/stack.h"

#define MAX_ORDERS      1024

/* Extents that one step looks at */
#define STEP_EXTENTS    16

typedef struct Order {
    unsigned level;         /* HYBRID_STAY to demote */
    uint64_t block;         /* the next to be looked at */
    uint64_t end;
    uint64_t written_back;  /* up to this block */
} Order;

static bool add_order(BDRVHybridState *s, int64_t offset, int64_t length,
                      HybridTier *tier, Error **errp)
{
    uint64_t size = hybrid_disk_size(s);
    HybridSpan span = hybrid_span(offset, length);
    Order order = {
        .level = tier ? tier->level : HYBRID_STAY,
        .block = span.block,
        .end = span.block + span.count,
        .written_back = span.block,
    };

    if (offset < 0 || length <= 0 || offset > size || length > size - offset) {
        error_setg(errp, "The range must not be empty, and must lie within the "
                   "disk's %" PRIu64 " bytes", size);
        return false;
    }
    if (tier && span.count > hybrid_tier_capacity(tier)) {
        error_setg(errp, "The range is larger than the %" PRIu64 " bytes that "
                   "the %s tier can hold",
                   hybrid_bytes(hybrid_tier_capacity(tier)),
                   HybridTierName_str(tier->level));
        return false;
    }
    if (s->mover.orders.length == MAX_ORDERS) {
        error_setg(errp, "%d ranges are waiting to be moved already; try again "
                   "when pending-bytes has fallen", MAX_ORDERS);
        return false;
    }
    g_queue_push_tail(&s->mover.orders, g_memdup2(&order, sizeof(order)));
    hybrid_mover_wake_all(s);
    return true;
}

bool hybrid_control_promote(BlockDriverState *bs, int64_t offset,
                            int64_t length, const HybridTierName *name,
                            Error **errp)
{
    BDRVHybridState *s = bs->opaque;
    HybridTier *tier;

    QEMU_LOCK_GUARD(&s->lock);
    if (!hybrid_require_writing(s, errp)) {
        return false;
    }
    if (name && *name == HYBRID_TIER_NAME_ARCHIVE) {
        error_setg(errp, "Data cannot be promoted to the archive");
        return false;
    }
    tier = name ? &s->tiers[*name] : s->pin_tier;
    if (!hybrid_tier_is_active(tier)) {
        error_setg(errp, "The image has no %s tier in use",
                   HybridTierName_str(name ? *name : HYBRID_TIER_NAME_FAST));
        return false;
    }
    return add_order(s, offset, length, tier, errp);
}

bool hybrid_control_demote(BlockDriverState *bs, int64_t offset, int64_t length,
                           Error **errp)
{
    BDRVHybridState *s = bs->opaque;

    QEMU_LOCK_GUARD(&s->lock);
    return hybrid_require_writing(s, errp) &&
           add_order(s, offset, length, NULL, errp);
}

uint64_t hybrid_orders_pending(BDRVHybridState *s)
{
    uint64_t blocks = 0;

    for (GList *link = s->mover.orders.head; link; link = link->next) {
        const Order *order = link->data;
        uint64_t left = order->end - order->block;

        blocks += 1 + (order->level == HYBRID_STAY ?
                       MIN(left, hybrid_tier_dirty(s->writer)) : left);
    }
    return blocks;
}

void hybrid_orders_cancel(BDRVHybridState *s)
{
    g_queue_clear_full(&s->mover.orders, g_free);
}

static HybridSpan in_next_extent(const Order *order)
{
    return (HybridSpan) {
        order->block, hybrid_in_extent(order->block, order->end - order->block)
    };
}

/* Called with the image's lock, which it drops meanwhile. */
static int64_t coroutine_fn GRAPH_RDLOCK
co_promote_some(BDRVHybridState *s, Order *order)
{
    HybridTier *tier = &s->tiers[order->level];
    HybridSpan span = in_next_extent(order);
    uint64_t missing = 0;
    int64_t ret = 0;

    /* The disk may have shrunk. */
    if (!hybrid_tier_is_active(tier) ||
        span.block + span.count > hybrid_blocks(hybrid_disk_size(s))) {
        order->block = order->end;
        return 0;
    }
    hybrid_base_check_if_attached(s);
    hybrid_policy_favour(s->policy, tier->level, span);
    while (span.count &&
           hybrid_tier_copy_state(tier, span.block) == HYBRID_SLOT_FREE) {
        span.block++;
        span.count--;
    }
    while (missing < span.count &&
           hybrid_tier_copy_state(tier, span.block + missing) !=
           HYBRID_SLOT_FREE) {
        missing++;
    }
    span.count = missing;
    if (span.count) {
        ret = hybrid_co_fetch(tier, span);
    }
    if (span.count && hybrid_tier_is_active(tier)) {
        hybrid_policy_favour(s->policy, tier->level, span);
    }
    order->block = span.block + span.count;
    return ret;
}

static void cool_some(BDRVHybridState *s, Order *order)
{
    for (unsigned i = 0; i < STEP_EXTENTS && order->block < order->end; i++) {
        uint64_t index = order->block / HYBRID_EXTENT_BLOCKS;
        uint64_t next = HYBRID_MAX_EXTENTS;
        HybridSpan span = in_next_extent(order);

        hybrid_policy_disfavour(s->policy, span);
        HYBRID_FOREACH_FAST(tier, s) {
            next = hybrid_slots_next_extent(&tier->store.slots, index + 1, next,
                                            false);
        }
        order->block = MIN(next * HYBRID_EXTENT_BLOCKS, order->end);
    }
}

int64_t coroutine_fn hybrid_co_order_step(BDRVHybridState *s)
{
    int64_t ret = 0;
    Order *order;

    QEMU_LOCK_GUARD(&s->lock);
    order = g_queue_peek_head(&s->mover.orders);
    if (order->level != HYBRID_STAY) {
        ret = co_promote_some(s, order);
    } else if (order->written_back < order->end) {
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_co_write_back_range(s, &order->written_back, order->end);
        qemu_mutex_lock(&s->lock);
    } else {
        cool_some(s, order);
    }
    if (order->block == order->end) {
        g_free(g_queue_pop_head(&s->mover.orders));
        s->mover.commits_wanted += !s->mover.orders.length;
    }
    return ret;
}
