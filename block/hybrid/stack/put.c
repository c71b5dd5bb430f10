/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Putting blocks on a fast tier, and what that means for the others
 *
 * A copy's range is merely watched: if the guest writes there meanwhile, the
 * copy is thrown away.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/private.h"

/* The guest may fill the room as fast as it is made. */
#define MAX_BATCHES 64

/* Returns whether any block is to be a clean one. */
static bool choose_states(const HybridPut *put, uint8_t *states)
{
    bool clean = false;

    for (unsigned i = 0; i < put->span.count; i++) {
        states[i] = hybrid_tier_copy_state(put->tier, put->span.block + i);
        clean |= states[i] == HYBRID_SLOT_CLEAN;
    }
    return clean;
}

/* What the blocks are to be may have changed while they were written. */
static bool install_copies(HybridPut *put, uint8_t *states, bool wanted)
{
    HybridStack *s = stack_of(put->tier);
    HybridStore *store = &put->tier->store;
    bool clean = wanted && choose_states(put, states);

    wanted = hybrid_tier_install(put, wanted);
    if (wanted && clean && put->tier == s->writer) {
        hybrid_store_follow_home(store, s->guest_tickets[HYBRID_HOME]);
    }
    return wanted;
}

static bool install_writes(HybridPut *put, bool wanted)
{
    HybridStack *s = stack_of(put->tier);

    if (!hybrid_tier_install(put, wanted && s->writer_armed)) {
        return false;
    }
    HYBRID_FOREACH_FAST(other, s) {
        if (other != put->tier) {
            hybrid_tier_supersede(other, put->span, HYBRID_SLOT_CLEAN);
        }
    }
    s->guest_tickets[put->tier->level] = put->tier->store.log.ticket;
    if (!s->over_dirty_share &&
        hybrid_tier_dirty(put->tier) > hybrid_dirty_limit(s)) {
        s->over_dirty_share = true;
        hybrid_want(s, HYBRID_WANT_SLOW);
    }
    return true;
}

static int coroutine_fn GRAPH_RDLOCK co_find_room(HybridPut *put)
{
    int ret;

    hybrid_co_restock(put->tier);
    WITH_QEMU_LOCK_GUARD(put->tier->store.lock) {
        if (hybrid_tier_place(put)) {
            return 0;
        }
    }
    ret = put->states ? hybrid_tier_co_clear_room(put->tier, put->nr_writes) :
                        hybrid_tier_co_make_room(put->tier, put->nr_writes);
    hybrid_co_restock(put->tier);

    QEMU_LOCK_GUARD(put->tier->store.lock);
    return ret == 0 && !hybrid_tier_place(put) ? -ENOSPC : ret;
}

int coroutine_fn hybrid_tier_co_put(HybridTier *tier, HybridSpan span,
                                    const uint8_t *data,
                                    const HybridLock *watch)
{
    QEMU_UNINITIALIZED uint8_t states[HYBRID_EXTENT_BLOCKS];
    QEMU_UNINITIALIZED HybridPut put;
    HybridStack *s = stack_of(tier);
    int ret = watch ? 0 : hybrid_co_arm_writer(s);
    bool installed;

    if (ret < 0) {
        return ret;
    }
    put.tier = tier;
    put.span = span;
    put.data = data;
    put.states = watch ? states : NULL;
    if (watch) {
        QEMU_LOCK_GUARD(&s->lock);
        choose_states(&put, states);
    }
    ret = hybrid_tier_co_plan(&put);
    if (ret == -ENOSPC) {
        ret = co_find_room(&put);
    }
    if (ret < 0) {
        return ret;
    }
    if (put.leaves_little_room) {
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_want(s, HYBRID_WANT_FAST);
    }
    ret = hybrid_tier_co_write(&put);

    QEMU_LOCK_GUARD(&s->lock);
    installed = watch ? install_copies(&put, states, !ret && !watch->spoiled) :
                        install_writes(&put, !ret);
    return ret < 0 || installed ? ret : -EAGAIN;
}

void coroutine_fn
hybrid_co_put_copy(HybridTier *tier, HybridSpan span, const uint8_t *data,
                   const HybridLock *watch)
{
    HybridStack *s = stack_of(tier);
    bool possible;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        possible = hybrid_tier_is_active(tier) && !watch->spoiled;
    }
    if (!possible || hybrid_tier_co_put(tier, span, data, watch) < 0) {
        QEMU_LOCK_GUARD(&s->lock);
        s->pins.fetch_again = true;
    }
}

int64_t coroutine_fn hybrid_co_fetch(HybridTier *tier, HybridSpan span)
{
    QEMU_AUTO_VFREE uint8_t *data = NULL;
    HybridStack *s = stack_of(tier);
    HybridLock watch;
    int ret;

    hybrid_watch(s, &watch, span);
    qemu_mutex_unlock(&s->lock);

    data = qemu_blockalign(s->bs, hybrid_bytes(span.count));
    ret = hybrid_co_read_blocks(s, span, data, HYBRID_FOR_MOVER);
    if (ret == 0) {
        hybrid_co_put_copy(tier, span, data, &watch);
    }

    qemu_mutex_lock(&s->lock);
    hybrid_unlock(s, &watch);
    s->pins.fetch_again |= ret < 0;
    return ret < 0 && !watch.spoiled ? ret : hybrid_bytes(span.count);
}

static bool is_still_victim(HybridTier *tier, const HybridDemotion *demotion)
{
    const HybridSlots *map = &tier->store.slots;

    return hybrid_slots_find(map, demotion->block) == demotion->slot &&
           !hybrid_slot_must_stay(tier->level, &map->slot[demotion->slot],
                                  stack_of(tier));
}

/* A copy that cannot be made is no error: the original is still there. */
static void coroutine_fn GRAPH_RDLOCK
co_demote(HybridTier *tier, GArray *demotions)
{
    const HybridDemotion *d = (const HybridDemotion *)demotions->data;

    QEMU_LOCK_GUARD(tier->store.lock);
    for (unsigned first = 0, end; first < demotions->len; first = end) {
        end = first + 1;
        while (end < demotions->len && d[end].level == d[first].level &&
               d[end].block == d[end - 1].block + 1) {
            end++;
        }
        if (is_still_victim(tier, &d[first])) {
            hybrid_co_fetch(&stack_of(tier)->tiers[d[first].level],
                            (HybridSpan) { d[first].block, end - first });
        }
        for (unsigned i = first; i < end; i++) {
            if (is_still_victim(tier, &d[i])) {
                hybrid_tier_evict(tier, d[i].slot);
            }
        }
    }
    g_array_set_size(demotions, 0);
}

static bool may_demote(HybridTier *tier)
{
    QEMU_LOCK_GUARD(tier->store.lock);
    return !stack_of(tier)->tuning.mover_paused;
}

int coroutine_fn hybrid_tier_co_clear_room(HybridTier *tier, uint64_t wanted)
{
    g_autoptr(GArray) demotions = g_array_new(false, false,
                                              sizeof(HybridDemotion));

    for (unsigned batch = 0; batch < MAX_BATCHES &&
         hybrid_tier_evict_some(tier, wanted, may_demote(tier) ? demotions :
                                                                 NULL);
         batch++) {
        co_demote(tier, demotions);
        aio_co_schedule(qemu_get_current_aio_context(), qemu_coroutine_self());
        qemu_coroutine_yield();
    }
    return hybrid_tier_co_free_evicted(tier, wanted);
}
