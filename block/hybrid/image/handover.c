/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Handing an image over to a host that has only home
 *
 * While a live migration runs, the guest's writes go to home and dirty blocks
 * follow them.  Home also gets the popular set: the hottest blocks of the fast
 * tiers, from which the next writer warms an empty tier up.
 */

#include "qemu/osdep.h"
#include "qemu/units.h"
#include "block/hybrid/image/handover.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/stack/stack.h"

#define MAX_POPULAR_BLOCKS (GiB / HYBRID_BLOCK_SIZE)

/* Each band has twice the heat of the last, and is fetched in disk order. */
#define BANDS 8

/* Blocks looked at in one step */
#define SEARCH 4096

/* 0 for a slot that is not worth fetching. */
static unsigned band_of(const HybridSlot *slot)
{
    return hybrid_slot_is_current(slot) ?
           MIN(32 - clz32(slot->heat), BANDS) : 0;
}

static GBytes *encode_popular_set(BDRVHybridState *s)
{
    HybridRangeMap bands[BANDS + 1] = { 0 };
    uint64_t wanted[BANDS + 1] = { 0 }, room = MAX_POPULAR_BLOCKS;
    HybridBlockSet set = { 0 };
    GBytes *encoded;

    HYBRID_FOREACH_FAST(tier, s) {
        for (uint32_t i = 0; i < tier->store.slots.end; i++) {
            wanted[band_of(&tier->store.slots.slot[i])]++;
        }
    }
    wanted[0] = 0;
    for (unsigned band = BANDS; band; band--) {
        wanted[band] = MIN(wanted[band], room);
        room -= wanted[band];
    }
    HYBRID_FOREACH_FAST(tier, s) {
        for (uint32_t i = 0; i < tier->store.slots.end; i++) {
            const HybridSlot *slot = &tier->store.slots.slot[i];

            if (wanted[band_of(slot)]) {
                wanted[band_of(slot)]--;
                hybrid_rangemap_set(&bands[band_of(slot)], slot->block, 1, 1);
            }
        }
    }
    for (unsigned band = BANDS; band; band--) {
        HybridSpan span = { 0 };

        while (hybrid_rangemap_next_span(&bands[band], &span)) {
            hybrid_set_add(&set, span, MAX_POPULAR_BLOCKS);
        }
        hybrid_rangemap_clear(&bands[band]);
    }
    encoded = hybrid_set_encode(&set);
    hybrid_set_clear(&set);
    return encoded;
}

static void save_popular_set(BDRVHybridState *s)
{
    hybrid_log_set_section(&s->home.log, HYBRID_HEAT, encode_popular_set(s));
}

/* A live migration has seen to it already, ahead of the downtime. */
void hybrid_leave_popular_set(BDRVHybridState *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    if (hybrid_is_writing(s) && !s->mover.handing_over) {
        save_popular_set(s);
    }
}

bool hybrid_control_hand_over(BlockDriverState *bs, bool begin)
{
    BDRVHybridState *s = bs->opaque;
    HybridMover *m = &s->mover;
    bool changed;

    QEMU_LOCK_GUARD(&s->lock);
    if (!hybrid_is_writing(s) || !s->has_fast_tier) {
        m->handing_over = false;
        return false;
    }
    changed = m->handing_over != begin;
    m->handing_over = begin;
    if (!begin) {
        hybrid_log_set_section(&s->home.log, HYBRID_HEAT, NULL);
        return false;
    }
    if (changed) {
        save_popular_set(s);
    }
    if (changed || (!m->want_complete && hybrid_tier_dirty(s->writer))) {
        m->want_complete = true;
        hybrid_mover_wake_all(s);
    }
    /* After an error, inactivation has a last try and fails the migration. */
    return hybrid_tier_dirty(s->writer) && !m->error;
}

/* Warming up evicts nothing, and leaves room for what the guest does now. */
static bool has_room(const HybridTier *tier)
{
    return hybrid_tier_is_active(tier) &&
           hybrid_space_free_blocks(&tier->store.space) >
           hybrid_tier_capacity(tier) / 4;
}

static void end_warm_up(HybridWarmUp *w)
{
    hybrid_set_clear(&w->set);
    *w = (HybridWarmUp) { 0 };
}

void hybrid_take_popular_set(BDRVHybridState *s)
{
    HybridWarmUp *w = &s->warm_up;

    /* It is only advice: a set that cannot be decoded is empty. */
    end_warm_up(w);
    if (s->pin_tier && !s->pin_tier->store.slots.end) {
        hybrid_set_decode(&w->set, hybrid_log_section(&s->home.log,
                                                      HYBRID_HEAT));
        w->left = MIN(w->set.blocks, MAX_POPULAR_BLOCKS);
    }
    hybrid_log_set_section(&s->home.log, HYBRID_HEAT, NULL);
}

/* Moves on beyond the next popular blocks that the tier lacks. */
static HybridSpan next_missing(BDRVHybridState *s)
{
    HybridWarmUp *w = &s->warm_up;
    HybridSpan run = { 0 };

    for (unsigned i = 0; i < SEARCH && w->left; i++) {
        HybridSpan span = hybrid_set_span(&w->set, w->span);
        uint64_t block = span.block + w->done;
        bool missing = hybrid_bytes(block) < hybrid_disk_size(s) &&
                       hybrid_tier_copy_state(s->pin_tier, block) !=
                       HYBRID_SLOT_FREE;

        if (run.count && (!missing || block != run.block + run.count ||
                          run.count == HYBRID_EXTENT_BLOCKS)) {
            break;
        }
        if (missing) {
            run.block = block - run.count++;
        }
        w->left--;
        if (++w->done == span.count) {
            w->span++;
            w->done = 0;
        }
    }
    return run;
}

int64_t coroutine_fn hybrid_co_warm_up_step(BDRVHybridState *s)
{
    HybridSpan span = { 0 };

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_base_check_if_attached(s);
    if (has_room(s->pin_tier)) {
        span = next_missing(s);
    }
    if (!s->warm_up.left || !has_room(s->pin_tier)) {
        end_warm_up(&s->warm_up);
    }
    return span.count ? hybrid_co_fetch(s->pin_tier, span) : 0;
}
