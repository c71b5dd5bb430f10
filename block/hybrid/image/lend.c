/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Lending a frozen layer's floating tier to its pool
 *
 * A read-only node cannot shrink its tier, and nobody else may while it is
 * open.  So when the pool has asked in vain, the node does without the tier for
 * a while, and then takes back what is left.  Home is whole, and not written.
 */

#include "qemu/osdep.h"
#include "block/hybrid/image/private.h"

static bool may_lend(HybridImage *s)
{
    HybridTier *tier = &s->tiers[HYBRID_LEVEL_FAST];
    const HybridLink *link = hybrid_tier_link(tier);

    QEMU_LOCK_GUARD(s->lock);
    return s->life == HYBRID_LIFE_READING && bdrv_is_read_only(s->bs) &&
           !(s->home->super.flags & HYBRID_STORE_OPEN) && link->present &&
           link->floats && !link->flags && !file_of(tier)->from_user &&
           (hybrid_tier_is_active(tier) || file_of(tier)->is_lent);
}

static bool is_asked_for(HybridTier *tier)
{
    HybridImage *s = image_of(tier);

    if (!s->onlooker) {
        g_autofree char *path = NULL;
        g_autofree char *folder = NULL;
        g_autofree char *name = NULL;

        GRAPH_RDLOCK_GUARD_MAINLOOP();
        path = hybrid_store_path(&tier->store);
        if (!path) {
            return false;
        }
        folder = g_path_get_dirname(path);
        name = g_path_get_basename(path);
        s->onlooker = hybrid_member_new(folder, name, HYBRID_MEMBER_TIER, 0);
    }
    return hybrid_member_is_asked_for(s->onlooker);
}

static void GRAPH_UNLOCKED lend(HybridTier *tier)
{
    WITH_QEMU_LOCK_GUARD(tier->store.lock) {
        hybrid_stack_drop_tier(image_of(tier)->stack, tier);
    }
    hybrid_tier_detach(tier);

    QEMU_LOCK_GUARD(tier->store.lock);
    hybrid_tier_set_reason(tier, "It is giving room to the pool");
    file_of(tier)->is_lent = true;

    /* Should the node be written meanwhile, the tier comes back empty. */
    file_of(tier)->is_out_of_reach = true;
}

static void GRAPH_UNLOCKED take_back(HybridTier *tier)
{
    file_of(tier)->is_lent = false;
    hybrid_open_recorded_tier(tier);
    if (child_of(tier)) {
        hybrid_run(image_of(tier), hybrid_co_load_tier_again, tier, NULL);
    }
}

static void GRAPH_UNLOCKED look_at_pool(void *opaque)
{
    HybridImage *s = opaque;
    HybridTier *tier = &s->tiers[HYBRID_LEVEL_FAST];
    BlockDriverState *bs = s->bs;

    bdrv_ref(bs);
    if (may_lend(s) && (file_of(tier)->is_lent || is_asked_for(tier))) {
        bdrv_drained_begin(bs);
        if (may_lend(s)) {
            (file_of(tier)->is_lent ? take_back : lend)(tier);
        }
        bdrv_drained_end(bs);
    }
    hybrid_lending_follow_state(s);
    bdrv_unref(bs);
}

void hybrid_lending_follow_state(HybridImage *s)
{
    if (may_lend(s)) {
        timer_mod_anticipate(s->lending_timer, hybrid_next_idle_exchange_ms());
    }
}

void hybrid_lending_init(HybridImage *s)
{
    s->lending_timer = timer_new_ms(QEMU_CLOCK_REALTIME, look_at_pool, s);
}

void hybrid_lending_destroy(HybridImage *s)
{
    timer_free(s->lending_timer);
    hybrid_member_free(s->onlooker);
}
