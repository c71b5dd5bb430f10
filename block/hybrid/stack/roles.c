/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Which tier takes the writes and which the pins, and rules 2 and 5
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "block/hybrid/stack/private.h"
#include "block/hybrid/stack/readaround.h"

void hybrid_assign_roles(HybridStack *s)
{
    static const unsigned pin_order[] = {
        HYBRID_LEVEL_FAST, HYBRID_LEVEL_WARM, HYBRID_LEVEL_RAM,
    };

    s->has_fast_tier = false;
    HYBRID_FOREACH_FAST(tier, s) {
        s->has_fast_tier = true;
        if (hybrid_tier_dirty(tier)) {
            s->writer = tier;
        }
    }
    hybrid_buffer_empty(s);
    s->pin_tier = NULL;
    for (unsigned i = 0; i < ARRAY_SIZE(pin_order) && !s->pin_tier; i++) {
        if (hybrid_tier_is_active(&s->tiers[pin_order[i]])) {
            s->pin_tier = &s->tiers[pin_order[i]];
        }
    }
    hybrid_pins_update(s);
}

HybridTier *hybrid_wanted_writer(HybridStack *s)
{
    return s->pin_tier && s->pin_tier->level != HYBRID_LEVEL_RAM &&
           !(s->home.super.flags & HYBRID_STORE_WRITETHROUGH) ?
           s->pin_tier : NULL;
}

HybridTier *hybrid_writer(HybridStack *s)
{
    return s->writer;
}

void hybrid_dismiss_if_writer(HybridTier *tier)
{
    if (stack_of(tier)->writer == tier) {
        stack_of(tier)->writer = NULL;
    }
}

void hybrid_stack_doubt_tier(HybridStack *s, HybridTier *tier)
{
    if (hybrid_tier_dirty(tier)) {
        s->guest_tickets[tier->level] = tier->store.log.ticket;
    } else {
        hybrid_dismiss_if_writer(tier);
    }
}

CoMutex *hybrid_links_lock(HybridStack *s)
{
    return &s->links_lock;
}

void hybrid_links_renewed(HybridStack *s, bool writing)
{
    s->writer_loose = false;
    s->writer_armed = writing && s->writer;
}

void hybrid_on_tier_failure(void *opaque, HybridTier *tier)
{
    HybridStack *s = opaque;

    hybrid_assign_roles(s);
    hybrid_want(s, HYBRID_WANT_SLOW);
    qapi_event_send_hybrid_tier_failed(s->bs->node_name, tier->level,
                                       hybrid_tier_reason(tier),
                                       hybrid_bytes(hybrid_tier_dirty(tier)));
}

bool hybrid_slot_must_stay(unsigned level, const HybridSlot *slot, void *opaque)
{
    HybridStack *s = opaque;

    /* Whoever reads a version, or means to reuse it, checks afterwards. */
    return slot->state == HYBRID_SLOT_DIRTY || slot->kept ||
           (hybrid_slot_is_current(slot) &&
            ((&s->tiers[level] == s->pin_tier &&
              hybrid_is_pinned(s, slot->block)) ||
             hybrid_block_is_busy(s, slot->block)));
}

/* The writer cannot take back its clean slots, so home voids them all. */
static int coroutine_fn GRAPH_RDLOCK co_loosen_writer(HybridStack *s)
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

int coroutine_fn hybrid_co_barrier(HybridStack *s, HybridSpan span)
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
        uint64_t *guest_ticket = &s->guest_tickets[writer->level];

        if (!hybrid_tier_has_failed(writer)) {
            return ret;
        }
        /* On its disk, what was written back is still dirty, and would win. */
        *guest_ticket = MAX(*guest_ticket, writer->store.slots.cleaned_ticket);
    }
    return co_loosen_writer(s);
}

int coroutine_fn hybrid_co_arm_writer(HybridStack *s)
{
    int ret;

    if (qatomic_read(&s->writer_armed)) {
        return 0;
    }
    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (s->writer_armed || !hybrid_tier_is_active(s->writer)) {
            return s->writer_armed ? 0 : -EIO;
        }
        hybrid_tier_link(s->writer)->flags |= HYBRID_LINK_NEEDED;
    }
    ret = hybrid_store_co_write_super(&s->home);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        qatomic_set(&s->writer_armed, ret == 0);
    }
    return ret;
}

int coroutine_fn hybrid_co_disarm_writer(HybridStack *s)
{
    HybridTier *writer;
    int ret;

    QEMU_LOCK_GUARD(&s->links_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        writer = s->writer;
        if (hybrid_tier_dirty(writer)) {
            return 0;
        }
        qatomic_set(&s->writer_armed, false);
    }
    ret = hybrid_store_co_commit_all(&s->home);
    if (ret < 0 || !writer) {
        return ret;
    }
    ret = hybrid_tier_co_commit_changes(writer);
    if (ret < 0) {
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        hybrid_tier_link(writer)->flags &= ~HYBRID_LINK_NEEDED;
    }
    return hybrid_store_co_write_super(&s->home);
}
