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
#include "block/hybrid/stack/private.h"

#define MAX_POPULAR_BLOCKS (GiB / HYBRID_BLOCK_SIZE)

/* Each band has twice the heat of the last, and is fetched in disk order. */
#define BANDS 8

/* Blocks looked at in one step */
#define SEARCH 4096

/* A pass over the popular set */
typedef struct WarmUp {
    HybridBlockSet set;
    uint64_t left;
    unsigned span;
    uint64_t done;          /* within that span */
} WarmUp;

static const HybridJob warm_up;

/* 0 for a slot that is not worth fetching. */
static unsigned band_of(const HybridSlot *slot)
{
    return hybrid_slot_is_current(slot) ?
           MIN(32 - clz32(slot->heat), BANDS) : 0;
}

static GBytes *encode_popular_set(HybridStack *s)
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

static void save_popular_set(HybridStack *s)
{
    hybrid_log_set_section(&s->home.log, HYBRID_HEAT, encode_popular_set(s));
}

/* A live migration has seen to it already, ahead of the downtime. */
void hybrid_leave_popular_set(HybridStack *s)
{
    if (is_writing(s) && !s->handing_over) {
        save_popular_set(s);
    }
}

bool hybrid_stack_hand_over(HybridStack *s, bool begin)
{
    bool changed;

    QEMU_LOCK_GUARD(&s->lock);
    if (!is_writing(s) || !s->has_fast_tier) {
        s->handing_over = false;
        return false;
    }
    changed = s->handing_over != begin;
    s->handing_over = begin;
    if (!begin) {
        hybrid_log_set_section(&s->home.log, HYBRID_HEAT, NULL);
        return false;
    }
    if (changed) {
        save_popular_set(s);
    }
    if (changed || (!s->want_complete && hybrid_tier_dirty(s->writer))) {
        s->want_complete = true;
        hybrid_want(s, HYBRID_WANT_ALL);
    }
    /* After an error, inactivation has a last try and fails the migration. */
    return hybrid_tier_dirty(s->writer) && !s->outlook->failing.error;
}

/* Warming up evicts nothing, and leaves room for what the guest does now. */
static bool has_room(const HybridTier *tier)
{
    return hybrid_tier_is_active(tier) &&
           hybrid_space_free_blocks(&tier->store.space) >
           hybrid_tier_capacity(tier) / 4;
}

static void end_warm_up(HybridStack *s)
{
    WarmUp *w = hybrid_job_state(s, &warm_up);

    hybrid_set_clear(&w->set);
    *w = (WarmUp) { 0 };
}

void hybrid_take_popular_set(HybridStack *s)
{
    WarmUp *w = hybrid_job_state(s, &warm_up);

    /* It is only advice: a set that cannot be decoded is empty. */
    end_warm_up(s);
    if (s->pin_tier && !s->pin_tier->store.slots.end) {
        hybrid_set_decode(&w->set, hybrid_log_section(&s->home.log,
                                                      HYBRID_HEAT));
        w->left = MIN(w->set.blocks, MAX_POPULAR_BLOCKS);
    }
    hybrid_log_set_section(&s->home.log, HYBRID_HEAT, NULL);
}

/* Moves on beyond the next popular blocks that the tier lacks. */
static HybridSpan next_missing(HybridStack *s)
{
    WarmUp *w = hybrid_job_state(s, &warm_up);
    HybridSpan run = { 0 };

    for (unsigned i = 0; i < SEARCH && w->left; i++) {
        HybridSpan span = hybrid_set_span(&w->set, w->span);
        uint64_t block = span.block + w->done;
        bool missing = hybrid_bytes(block) < disk_size(s) &&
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

static uint64_t blocks_left(HybridStack *s)
{
    return ((WarmUp *)hybrid_job_state(s, &warm_up))->left;
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_warm_up(HybridStack *s)
{
    HybridSpan span = { 0 };

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_check_base_if_attached(s);
    if (has_room(s->pin_tier)) {
        span = next_missing(s);
    }
    if (!blocks_left(s) || !has_room(s->pin_tier)) {
        end_warm_up(s);
    }
    return span.count ? hybrid_co_fetch(s->pin_tier, span) : 0;
}

static uint64_t warm_up_pending(HybridStack *s)
{
    return s->tuning.mover_paused ? 0 : blocks_left(s);
}

static HybridDue warm_up_is_due(HybridStack *s)
{
    return warm_up_pending(s) && !s->want_complete ?
           HYBRID_DUE_SPARE : HYBRID_DUE_NOT;
}

static const HybridJob warm_up = {
    .name = "warm up",
    .rank = HYBRID_RANK_MIGRATE + 40,
    .reads_base = true,
    .state_size = sizeof(WarmUp),
    .due = warm_up_is_due,
    .co_step = co_warm_up,
    .pending = warm_up_pending,
    .stop = end_warm_up,
};
hybrid_job_init(warm_up);
