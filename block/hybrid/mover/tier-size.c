/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Resizing a tier
 *
 * A tier shrinks while it works.  A ceiling keeps new data low in the file, and
 * makes the policy evict what no longer fits.  Compaction moves the rest down,
 * the log follows, and only then does the superblock take the new size.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/cutils.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/upkeep.h"
#include "block/hybrid/stack/stack.h"

/* With fewer, the log would take too much: the tier needs smaller ones. */
#define MIN_MASTERS 64

uint32_t hybrid_ceiling_for(const HybridStore *store, uint64_t size)
{
    const HybridLog *log = &store->log;
    uint64_t limit = MIN(size >> store->space.master_bits, HYBRID_MAX_MASTERS);
    uint64_t map_size = log->ops->encoded_size(log->table);

    if (hybrid_store_has_slots(store)) {
        map_size = DIV_ROUND_UP(map_size, store->slots.nr_slots) *
                   hybrid_blocks(size);
    }
    return limit - MIN(limit - 1, hybrid_log_longest(log, map_size));
}

bool hybrid_has_data_above_ceiling(const HybridStore *store)
{
    return store->space.used_above >
           hybrid_log_masters_from(&store->log, store->space.ceiling);
}

static uint32_t new_limit(HybridTier *tier)
{
    return MIN(hybrid_change(tier)->size >> tier->store.space.master_bits,
               HYBRID_MAX_MASTERS);
}

bool hybrid_shrink_is_ready(HybridTier *tier)
{
    const HybridLog *log = &tier->store.log;

    return hybrid_tier_is_active(tier) && hybrid_change(tier)->log_from &&
           log->start >= hybrid_change(tier)->log_from &&
           !hybrid_log_masters_from(log, new_limit(tier));
}

/* Old records name slots beyond the new size, so they have to go as well. */
static int64_t coroutine_fn GRAPH_RDLOCK co_move_log(BDRVHybridState *s)
{
    HybridTier *tier;
    int ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        tier = &s->tiers[s->upkeep->store];
        if (hybrid_change(tier)->kind != HYBRID_CHANGE_SHRINK ||
            hybrid_has_data_above_ceiling(&tier->store)) {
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

HybridStep *hybrid_shrink_step(HybridTier *tier)
{
    BDRVHybridState *s = tier->s;

    if (hybrid_change(tier)->kind != HYBRID_CHANGE_SHRINK ||
        !hybrid_tier_is_active(tier) || hybrid_shrink_is_ready(tier) ||
        hybrid_has_data_above_ceiling(&tier->store) ||
        (tier == hybrid_archive(s) && !hybrid_archive_is_writable(s))) {
        return NULL;
    }
    s->upkeep->store = tier->level;
    return co_move_log;
}

static bool resize_map(HybridTier *tier, uint64_t size)
{
    BDRVHybridState *s = tier->s;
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
hybrid_tier_co_set_size(HybridTier *tier, uint64_t size, Error **errp)
{
    BDRVHybridState *s = tier->s;
    HybridStore *store = &tier->store;
    uint64_t old = store->super.self.capacity;
    int ret;

    if (size > old && !resize_map(tier, size)) {
        error_setg(errp, "There is not enough memory for a tier of that size");
        return -ENOMEM;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        store->super.self.capacity = size;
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

static int coroutine_fn GRAPH_RDLOCK
co_grow(BDRVHybridState *s, void *opaque, Error **errp)
{
    HybridTier *tier = opaque;

    return hybrid_tier_co_set_size(tier, hybrid_change(tier)->size, errp);
}

static bool size_is_possible(HybridTier *tier, uint64_t size, Error **errp)
{
    BlockDriverState *bs;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bs = tier->child->bs;
    return hybrid_check_tier_size(tier->level, size,
                                  hybrid_has_fixed_length(bs) ?
                                  MAX(bs->total_sectors, 0) * BDRV_SECTOR_SIZE :
                                  UINT64_MAX, errp);
}

static bool contents_fit(HybridTier *tier, uint64_t size, Error **errp)
{
    BDRVHybridState *s = tier->s;
    const HybridStore *store = &tier->store;
    g_autofree char *needed = NULL;

    if (tier == hybrid_archive(s) && !hybrid_archive_is_empty(s) &&
        store->space.used >= hybrid_ceiling_for(store, size)) {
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

static int coroutine_fn GRAPH_RDLOCK
co_reclaim_archive(BDRVHybridState *s, void *opaque, Error **errp)
{
    return hybrid_co_reclaim(s, HYBRID_LEVEL_ARCHIVE);
}

static bool begin_shrinking(HybridTier *tier, uint64_t size, Error **errp)
{
    HybridStore *store = &tier->store;
    bool in_place = !hybrid_store_has_slots(store) ||
                    size >> store->space.master_bits >= MIN_MASTERS;

    /* What the guest has discarded takes room until that is committed. */
    if (tier == hybrid_archive(tier->s)) {
        hybrid_run(tier->s, co_reclaim_archive, NULL, NULL);
    }
    QEMU_LOCK_GUARD(&tier->s->lock);
    if (!contents_fit(tier, size, errp)) {
        return false;
    }
    /* It describes slots that are about to move, and is saved again later. */
    hybrid_log_set_section(&store->log, HYBRID_HEAT, NULL);
    hybrid_change_begin(tier, (HybridChange) {
        .kind = in_place ? HYBRID_CHANGE_SHRINK : HYBRID_CHANGE_AFRESH,
        .size = size,
    });
    return true;
}

static bool GRAPH_UNLOCKED grow(HybridTier *tier, uint64_t size, Error **errp)
{
    BDRVHybridState *s = tier->s;
    int ret = 0;

    bdrv_drained_begin(s->bs);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_change_begin(tier, (HybridChange) { .size = size });
    }
    if (size != hybrid_tier_link(tier)->capacity) {
        ret = hybrid_run(s, co_grow, tier, errp);
    }
    bdrv_drained_end(s->bs);
    if (ret == 0) {
        qapi_event_send_hybrid_tier_changed(s->bs->node_name, tier->level,
                                            size);
    }
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_change_begin(tier, (HybridChange) { 0 });
    return ret == 0;
}

bool hybrid_control_tier_resize(BlockDriverState *bs, unsigned level,
                                uint64_t size, Error **errp)
{
    HybridTier *tier = hybrid_find_tier(bs->opaque, level, errp);
    bool ok;

    if (!tier) {
        return false;
    }
    if (!hybrid_tier_in_use(tier) || tier->state == HYBRID_TIER_STATE_FAILED) {
        error_setg(errp, "The %s tier is not in use; add it again at the new "
                   "size", HybridTierName_str(level));
        return false;
    }
    if (!size_is_possible(tier, size, errp)) {
        return false;
    }
    ok = size < hybrid_tier_link(tier)->capacity ?
         begin_shrinking(tier, size, errp) : grow(tier, size, errp);
    hybrid_switch_now(tier->s);
    return ok;
}
