/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Ranges that the user has ordered up or down
 *
 * Promoting copies what a tier lacks, and makes the range its hottest data.
 * Demoting writes the range back and makes it the coldest.  Its blocks stay
 * until their room is needed, so promoting it again copies only those that have
 * changed below, and tier/put.c spares those that equal a version.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/stack/epochs.h"

#define MAX_ORDERS      1024

/* Extents that one step looks at */
#define STEP_EXTENTS    16

typedef struct Order {
    unsigned level;         /* HYBRID_STAY to demote */
    uint64_t block;         /* the next to be looked at */
    uint64_t end;
    uint64_t written_back;  /* up to this block */
    uint64_t epoch;         /* or else up to this one */
} Order;

static const HybridJob ordering;

static GQueue *orders(HybridStack *s)
{
    return hybrid_job_state(s, &ordering);
}

static bool add_order(HybridStack *s, int64_t offset, int64_t length,
                      HybridTier *tier, Error **errp)
{
    uint64_t size = disk_size(s);
    HybridSpan span = hybrid_span(offset, length);
    Order order = {
        .level = tier ? tier->level : HYBRID_STAY,
        .block = span.block,
        .end = span.block + span.count,
        .written_back = span.block,
        .epoch = hybrid_present_epoch(s),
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
    if (orders(s)->length == MAX_ORDERS) {
        error_setg(errp, "%d ranges are waiting to be moved already; try again "
                   "when pending-bytes has fallen", MAX_ORDERS);
        return false;
    }
    g_queue_push_tail(orders(s), g_memdup2(&order, sizeof(order)));
    hybrid_want(s, HYBRID_WANT_ALL);
    return true;
}

bool hybrid_control_promote(BlockDriverState *bs, int64_t offset,
                            int64_t length, const HybridTierName *name,
                            Error **errp)
{
    HybridStack *s = stack_at(bs);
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
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    return hybrid_require_writing(s, errp) &&
           add_order(s, offset, length, NULL, errp);
}

static uint64_t orders_pending(HybridStack *s)
{
    uint64_t blocks = 0;

    for (GList *link = orders(s)->head; link; link = link->next) {
        const Order *order = link->data;
        uint64_t left = order->end - order->block;

        blocks += 1 + (order->level == HYBRID_STAY ?
                       MIN(left, hybrid_tier_dirty(s->writer)) : left);
    }
    return blocks;
}

static void cancel_orders(HybridStack *s)
{
    g_queue_clear_full(orders(s), g_free);
}

static HybridSpan in_next_extent(const Order *order)
{
    return (HybridSpan) {
        order->block, hybrid_in_extent(order->block, order->end - order->block)
    };
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int64_t coroutine_fn GRAPH_RDLOCK
co_promote_some(HybridStack *s, Order *order)
{
    HybridTier *tier = &s->tiers[order->level];
    HybridSpan span = in_next_extent(order);
    uint64_t missing = 0;
    int64_t ret = 0;

    /* The disk may have shrunk. */
    if (!hybrid_tier_is_active(tier) ||
        span.block + span.count > hybrid_blocks(disk_size(s))) {
        order->block = order->end;
        return 0;
    }
    hybrid_check_base_if_attached(s);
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

static void cool_some(HybridStack *s, Order *order)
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

static int64_t coroutine_fn GRAPH_RDLOCK
co_order_step(HybridStack *s)
{
    int64_t ret = 0;
    Order *order;

    QEMU_LOCK_GUARD(&s->lock);
    order = g_queue_peek_head(orders(s));
    if (order->level != HYBRID_STAY) {
        ret = co_promote_some(s, order);
    } else if (hybrid_point_lacks(s, order->epoch)) {
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_co_close_step(s);
        qemu_mutex_lock(&s->lock);
        order->epoch = ret < 0 ? 0 : order->epoch;
    } else if (!hybrid_keeps_point(s) && order->written_back < order->end) {
        qemu_mutex_unlock(&s->lock);
        ret = hybrid_co_write_back_range(s, &order->written_back, order->end);
        qemu_mutex_lock(&s->lock);
    } else {
        cool_some(s, order);
    }
    if (order->block == order->end) {
        g_free(g_queue_pop_head(orders(s)));
        s->commits_wanted += !orders(s)->length;
    }
    return ret;
}

static HybridDue order_is_due(HybridStack *s)
{
    return orders(s)->length ? HYBRID_DUE_ASKED : HYBRID_DUE_NOT;
}

static const HybridJob ordering = {
    .name = "orders",
    .rank = HYBRID_RANK_MIGRATE + 10,
    .reads_base = true,
    .state_size = sizeof(GQueue),
    .due = order_is_due,
    .co_step = co_order_step,
    .pending = orders_pending,
    .stop = cancel_orders,
};
hybrid_job_init(ordering);
