/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Copying blocks up to the fast tiers
 *
 * Blocks are taken as they pass on their way to or from the guest.  Only those
 * that are pinned, ordered or demoted are fetched.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/private.h"

#define MAX_FILLS       128
#define MAX_FILL_BLOCKS 4096

/* Pinned blocks looked at in one step */
#define FETCH_SEARCH    4096

struct HybridFill {
    QSIMPLEQ_ENTRY(HybridFill) next;
    HybridLock watch;
    uint8_t *data;
    uint8_t levels[];
};

void hybrid_promote_later(HybridStack *s, HybridSpan span,
                          const uint8_t *levels, uint8_t *data)
{
    HybridFill *fill;

    if (s->demand.mode != HYBRID_MODE_MOVING || s->nr_fills == MAX_FILLS ||
        s->fill_blocks >= MAX_FILL_BLOCKS) {
        s->pins.fetch_again = true;
        qemu_vfree(data);
        return;
    }
    fill = g_malloc(sizeof(*fill) + span.count);
    fill->data = data;
    memcpy(fill->levels, levels, span.count);
    hybrid_watch(s, &fill->watch, span);
    QSIMPLEQ_INSERT_TAIL(&s->fills, fill, next);
    s->nr_fills++;
    s->fill_blocks += span.count;
    hybrid_want(s, HYBRID_WANT_FAST);
}

static void finish_first_fill(HybridStack *s)
{
    HybridFill *fill = QSIMPLEQ_FIRST(&s->fills);

    QSIMPLEQ_REMOVE_HEAD(&s->fills, next);
    s->nr_fills--;
    s->fill_blocks -= fill->watch.span.count;
    hybrid_unlock(s, &fill->watch);
    qemu_vfree(fill->data);
    g_free(fill);
}

void hybrid_promote_discard_all(HybridStack *s)
{
    while (s->nr_fills) {
        finish_first_fill(s);
    }
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_promote(HybridStack *s)
{
    HybridFill *fill;
    HybridSpan span;

    qemu_mutex_lock(&s->lock);
    fill = QSIMPLEQ_FIRST(&s->fills);
    qemu_mutex_unlock(&s->lock);

    span = fill->watch.span;
    for (uint64_t first = 0, end; first < span.count; first = end) {
        unsigned level = fill->levels[first];

        end = first + 1;
        while (end < MIN(span.count, first + HYBRID_EXTENT_BLOCKS) &&
               fill->levels[end] == level) {
            end++;
        }
        if (level != HYBRID_STAY) {
            hybrid_co_put_copy(&s->tiers[level],
                               (HybridSpan) { span.block + first, end - first },
                               fill->data + hybrid_bytes(first), &fill->watch);
        }
    }
    QEMU_LOCK_GUARD(&s->lock);
    finish_first_fill(s);
    return 0;
}

void coroutine_fn hybrid_co_promote_all(HybridStack *s)
{
    while (qatomic_read(&s->nr_fills)) {
        co_promote(s);
    }
}

static HybridDue promotion_is_due(HybridStack *s)
{
    return s->nr_fills ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static uint64_t promotion_pending(HybridStack *s)
{
    return s->fill_blocks;
}

static const HybridJob promotion = {
    .name = "promote",
    .lane = HYBRID_LANE_FAST,
    .rank = HYBRID_RANK_MIGRATE,
    .due = promotion_is_due,
    .co_step = co_promote,
    .pending = promotion_pending,
};
hybrid_job_init(promotion);

/* What is left of the span that the pass is in; the boot set comes first. */
static HybridSpan span_to_fetch(const HybridPins *pins)
{
    unsigned boot_spans = hybrid_set_spans(&pins->boot.last.pinned);
    HybridSpan span = pins->fetch_span < boot_spans ?
        hybrid_set_span(&pins->boot.last.pinned, pins->fetch_span) :
        hybrid_set_span(&pins->manual, pins->fetch_span - boot_spans);

    return (HybridSpan) { span.block + pins->fetch_done,
                          span.count - pins->fetch_done };
}

static void advance_pass(HybridPins *pins, uint64_t blocks)
{
    if (blocks == span_to_fetch(pins).count) {
        pins->fetch_span++;
        pins->fetch_done = 0;
    } else {
        pins->fetch_done += blocks;
    }
    pins->fetch_left -= blocks;
}

typedef enum Lack {
    LACKED_BY_NONE,
    LACKED_BY_TIER,
    LACKED_BY_SHARED,
} Lack;

static Lack lack_of(HybridStack *s, uint64_t block)
{
    if (hybrid_bytes(block) >= disk_size(s)) {
        return LACKED_BY_NONE;
    }
    if (hybrid_tier_copy_state(s->pin_tier, block) != HYBRID_SLOT_FREE) {
        return LACKED_BY_TIER;
    }
    /* A boot fills the shared copy itself, and a new pass follows it. */
    return !s->pins.boot.recording && hybrid_is_wanted_by_base(s, block) ?
           LACKED_BY_SHARED : LACKED_BY_NONE;
}

/* Moves the pass beyond the next pinned blocks that are lacked alike. */
static HybridSpan next_missing(HybridStack *s, Lack *lack)
{
    HybridPins *pins = &s->pins;

    for (unsigned i = 0; i < FETCH_SEARCH && pins->fetch_left; i++) {
        HybridSpan span = span_to_fetch(pins);
        uint64_t count = 1;

        *lack = lack_of(s, span.block);
        while (*lack && count < MIN(span.count, HYBRID_EXTENT_BLOCKS) &&
               lack_of(s, span.block + count) == *lack) {
            count++;
        }
        advance_pass(pins, count);
        if (*lack) {
            return (HybridSpan) { span.block, count };
        }
    }
    return (HybridSpan) { 0 };
}

/* Drops the stores' mutex meanwhile.  Only a cache is at stake if it fails. */
static int64_t coroutine_fn GRAPH_RDLOCK
co_fetch_for_shared(HybridStack *s, HybridSpan span)
{
    g_autofree uint8_t *data = g_malloc(hybrid_bytes(span.count));

    qemu_mutex_unlock(&s->lock);
    hybrid_co_read_blocks(s, span, data, HYBRID_FOR_SHARED);
    qemu_mutex_lock(&s->lock);
    return hybrid_bytes(span.count);
}

static int64_t coroutine_fn GRAPH_RDLOCK
co_fetch_pins(HybridStack *s)
{
    HybridSpan span;
    Lack lack;

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_check_base_if_attached(s);
    span = next_missing(s, &lack);
    if (!s->pins.fetch_left) {
        s->commits_wanted++;
    }
    return !span.count ? 0 :
           lack == LACKED_BY_TIER ? hybrid_co_fetch(s->pin_tier, span) :
                                    co_fetch_for_shared(s, span);
}

static uint64_t fetch_pending(HybridStack *s)
{
    return s->tuning.mover_paused ? 0 : s->pins.fetch_left;
}

static HybridDue fetch_is_due(HybridStack *s)
{
    return fetch_pending(s) ? HYBRID_DUE_ASKED : HYBRID_DUE_NOT;
}

static void fetch_again_when_idle(HybridStack *s, HybridMood mood)
{
    if (mood & HYBRID_MOOD_FELL_IDLE && s->pins.fetch_again &&
        !s->pins.fetch_left) {
        hybrid_fetch_pins(s);
    }
}

static const HybridJob fetching = {
    .name = "fetch pins",
    .rank = HYBRID_RANK_MIGRATE + 20,
    .reads_base = true,
    .due = fetch_is_due,
    .co_step = co_fetch_pins,
    .pending = fetch_pending,
    .tick = fetch_again_when_idle,
};
hybrid_job_init(fetching);
