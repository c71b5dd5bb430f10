/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Emptying a tier, in whole or in part, for a change to the tiers
 *
 * A tier shrinks while it works.  A ceiling keeps new data low in the file, and
 * makes the policy evict what no longer fits.  Compaction moves the rest down,
 * the log follows, and only then does the superblock take the new size.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "block/hybrid/stack/private.h"

/* With fewer, the log would take too much: the tier needs smaller ones. */
#define MIN_MASTERS 64

HybridChange *hybrid_change(HybridTier *tier)
{
    return &stack_of(tier)->changes[tier->level];
}

static uint32_t new_limit(HybridTier *tier)
{
    return MIN(hybrid_change(tier)->size >> tier->store.space.master_bits,
               HYBRID_MAX_MASTERS);
}

static bool shrink_is_ready(HybridTier *tier)
{
    const HybridLog *log = &tier->store.log;

    return hybrid_tier_is_active(tier) && hybrid_change(tier)->log_from &&
           log->start >= hybrid_change(tier)->log_from &&
           !hybrid_log_masters_from(log, new_limit(tier));
}

void hybrid_change_begin(HybridTier *tier, HybridChange change)
{
    HybridStack *s = stack_of(tier);
    bool empties = change.kind == HYBRID_CHANGE_REMOVE ||
                   change.kind == HYBRID_CHANGE_AFRESH;

    *hybrid_change(tier) = change;
    if (hybrid_tier_in_use(tier)) {
        hybrid_fit_ceiling(tier);
        hybrid_tier_set_removing(tier, empties);
        hybrid_tier_reconsider(tier);
    }
    hybrid_assign_roles(s);
    hybrid_changes_poll(s);
    hybrid_want(s, HYBRID_WANT_ALL);
}

/* A failed writer is first disowned by the mover. */
bool hybrid_roles_are_ready(HybridStack *s)
{
    return s->writer != hybrid_wanted_writer(s) &&
           !hybrid_tier_dirty(s->writer) &&
           !writer_has_failed(s);
}

bool hybrid_change_is_ready(HybridTier *tier)
{
    switch (hybrid_change(tier)->kind) {
    case HYBRID_CHANGE_NONE:
        return false;
    case HYBRID_CHANGE_SHRINK:
        return shrink_is_ready(tier);
    default:
        return tier != stack_of(tier)->writer &&
               (tier != hybrid_archive(stack_of(tier)) ||
                hybrid_archive_is_empty(stack_of(tier)));
    }
}

bool hybrid_changes_are_awaited(HybridStack *s)
{
    bool awaited = s->writer != hybrid_wanted_writer(s);

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        awaited |= hybrid_change(&s->tiers[level])->kind != HYBRID_CHANGE_NONE;
    }
    return awaited;
}

void hybrid_changes_poll(HybridStack *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (hybrid_tier_has_failed(tier) &&
            hybrid_change(tier)->kind != HYBRID_CHANGE_REMOVE) {
            *hybrid_change(tier) = (HybridChange) { 0 };
        }
    }
    s->writer_leaves = s->writer &&
                       (s->writer != hybrid_wanted_writer(s) ||
                        hybrid_change(s->writer)->needs_write_back);
}

static HybridTier *log_to_move(HybridStack *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (hybrid_change(tier)->kind == HYBRID_CHANGE_SHRINK &&
            hybrid_tier_is_active(tier) && !shrink_is_ready(tier) &&
            !hybrid_has_data_above_ceiling(&tier->store) &&
            (tier != hybrid_archive(s) || hybrid_archive_is_writable(s))) {
            return tier;
        }
    }
    return NULL;
}

/* Old records name slots beyond the new size, so they have to go as well. */
static int64_t coroutine_fn GRAPH_RDLOCK co_move_log(HybridStack *s)
{
    HybridTier *tier;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        tier = log_to_move(s);
        if (!tier) {
            return 0;
        }
        if (!hybrid_change(tier)->log_from) {
            hybrid_slots_trim(&tier->store.slots);
            hybrid_change(tier)->log_from = tier->store.log.end + 1;
            hybrid_change(tier)->needs_write_back = false;
        }
        hybrid_log_hurry(&tier->store.log, new_limit(tier));
    }
    ret = hybrid_co_reclaim(s, tier->level);
    if (tier == hybrid_archive(s)) {
        hybrid_archive_note_result(s, ret);
        return 0;
    }
    return ret;
}

static HybridDue moving_is_due(HybridStack *s)
{
    return log_to_move(s) ? HYBRID_DUE_IN_TURN : HYBRID_DUE_NOT;
}

static const HybridJob moving_log = {
    .name = "move log down",
    .rank = HYBRID_RANK_AWAITED + 10,
    .due = moving_is_due,
    .co_step = co_move_log,
};
hybrid_job_init(moving_log);

static bool resize_map(HybridTier *tier, uint64_t size)
{
    HybridStack *s = stack_of(tier);
    bool ok;

    if (tier == hybrid_archive(s)) {
        return true;
    }
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_write_back_forget(s);
    ok = hybrid_slots_resize(&tier->store.slots, size);
    hybrid_policy_set_tier(s->policy, tier->level, &tier->store.slots);
    return ok;
}

int coroutine_fn
hybrid_tier_co_set_size(HybridTier *tier, HybridChange change, Error **errp)
{
    HybridStack *s = stack_of(tier);
    HybridStore *store = &tier->store;
    uint64_t old = store->super.self.capacity, size = change.size;
    int ret;

    assert(size);
    if (size >= old && !resize_map(tier, size)) {
        error_setg(errp, "There is not enough memory for a tier of that size");
        return -ENOMEM;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        store->super.self.capacity = size;
        store->super.self.floats = change.floats;
    }
    ret = hybrid_store_co_write_super(store);
    if (ret < 0) {
        /* Either size may be on the disk now. */
        hybrid_tier_fail(tier, ret, "write");
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    if (size < old) {
        resize_map(tier, size);
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_tier_link(tier)->capacity = size;
        hybrid_tier_link(tier)->floats = change.floats;
        hybrid_space_set_limit(&store->space, size);
        hybrid_log_update_reserve(&store->log);
    }
    if (size < old) {
        hybrid_store_co_give_back(store, true);
    }

    /* The tier's own word counts; home's is only for qemu-img info. */
    QEMU_LOCK_GUARD(&s->links_lock);
    hybrid_store_co_write_super(&s->home);
    return 0;
}

static bool contents_fit(HybridTier *tier, uint64_t size, Error **errp)
{
    HybridStack *s = stack_of(tier);
    const HybridStore *store = &tier->store;
    g_autofree char *needed = NULL;

    if (tier == hybrid_archive(s) && !hybrid_archive_is_empty(s) &&
        store->space.used >= hybrid_ceiling_at(store, size)) {
        needed = size_to_str(hybrid_master_offset(&store->space,
                                                  store->space.used +
                                                  store->space.reserve + 2));
        error_setg(errp, "The archive needs %s for what it holds", needed);
    } else if (tier == s->pin_tier && hybrid_bytes(s->pins.manual.blocks) >
                                      size / 100 * s->tuning.pin_share) {
        needed = size_to_str(hybrid_bytes(s->pins.manual.blocks));
        error_setg(errp, "Manual pins take %s, which is more than their share "
                   "of that size; unpin some first", needed);
    }
    return !needed;
}

bool hybrid_begin_shrinking(HybridTier *tier, uint64_t size, bool floats,
                            Error **errp)
{
    HybridStore *store = &tier->store;
    bool in_place = !hybrid_store_has_slots(store) ||
                    size >> store->space.master_bits >= MIN_MASTERS;

    if (!contents_fit(tier, size, errp)) {
        return false;
    }
    /* It describes slots that are about to move, and is saved again later. */
    hybrid_log_set_section(&store->log, HYBRID_HEAT, NULL);
    hybrid_change_begin(tier, (HybridChange) {
        .kind = in_place ? HYBRID_CHANGE_SHRINK : HYBRID_CHANGE_AFRESH,
        .size = size,
        .floats = floats,
    });
    return true;
}
