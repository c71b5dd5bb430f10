/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Copying blocks up to the fast tiers
 *
 * Blocks are taken as they pass on their way to or from the guest.  Only those
 * that are pinned, ordered or demoted are fetched.  Either way the range is
 * merely watched: if the guest writes there meanwhile, the copy is thrown away.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/stack/stack.h"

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

void hybrid_promote_later(BDRVHybridState *s, HybridSpan span,
                          const uint8_t *levels, uint8_t *data)
{
    HybridMover *m = &s->mover;
    HybridFill *fill;

    if (s->life != HYBRID_LIFE_WRITING || m->nr_fills == MAX_FILLS ||
        m->fill_blocks >= MAX_FILL_BLOCKS) {
        s->pins.fetch_again = true;
        qemu_vfree(data);
        return;
    }
    fill = g_malloc(sizeof(*fill) + span.count);
    fill->data = data;
    memcpy(fill->levels, levels, span.count);
    hybrid_watch(s, &fill->watch, span);
    QSIMPLEQ_INSERT_TAIL(&m->fills, fill, next);
    m->nr_fills++;
    m->fill_blocks += span.count;
    hybrid_mover_wake(s, HYBRID_LANE_FAST);
}

static void finish_first_fill(BDRVHybridState *s)
{
    HybridMover *m = &s->mover;
    HybridFill *fill = QSIMPLEQ_FIRST(&m->fills);

    QSIMPLEQ_REMOVE_HEAD(&m->fills, next);
    m->nr_fills--;
    m->fill_blocks -= fill->watch.span.count;
    hybrid_unlock(s, &fill->watch);
    qemu_vfree(fill->data);
    g_free(fill);
}

void hybrid_promote_discard_all(BDRVHybridState *s)
{
    while (s->mover.nr_fills) {
        finish_first_fill(s);
    }
}

/* A copy that cannot be made is no error: the original is still there. */
static void coroutine_fn GRAPH_RDLOCK
co_put_copy(HybridTier *tier, HybridSpan span, const uint8_t *data,
            const HybridLock *watch)
{
    BDRVHybridState *s = tier->s;
    bool possible;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        possible = hybrid_tier_is_active(tier) && !watch->spoiled;
    }
    if (!possible || hybrid_tier_co_put(tier, span, data, watch) < 0) {
        QEMU_LOCK_GUARD(&s->lock);
        s->pins.fetch_again = true;
    }
}

int64_t coroutine_fn hybrid_co_promote_step(BDRVHybridState *s)
{
    HybridFill *fill;
    HybridSpan span;

    qemu_mutex_lock(&s->lock);
    fill = QSIMPLEQ_FIRST(&s->mover.fills);
    qemu_mutex_unlock(&s->lock);
    if (!fill) {
        return 0;
    }

    span = fill->watch.span;
    for (uint64_t first = 0, end; first < span.count; first = end) {
        unsigned level = fill->levels[first];

        end = first + 1;
        while (end < MIN(span.count, first + HYBRID_EXTENT_BLOCKS) &&
               fill->levels[end] == level) {
            end++;
        }
        if (level != HYBRID_STAY) {
            co_put_copy(&s->tiers[level],
                        (HybridSpan) { span.block + first, end - first },
                        fill->data + hybrid_bytes(first), &fill->watch);
        }
    }
    QEMU_LOCK_GUARD(&s->lock);
    finish_first_fill(s);
    return hybrid_bytes(span.count);
}

void hybrid_fetch_pins(BDRVHybridState *s)
{
    HybridPins *pins = &s->pins;

    pins->fetch_left = s->pin_tier ? pins->boot.pinned.blocks +
                                     pins->manual.blocks : 0;
    pins->fetch_span = 0;
    pins->fetch_done = 0;
    pins->fetch_again = false;
}

/* What is left of the span that the pass is in; the boot set comes first. */
static HybridSpan span_to_fetch(const HybridPins *pins)
{
    unsigned boot_spans = hybrid_set_spans(&pins->boot.pinned);
    HybridSpan span = pins->fetch_span < boot_spans ?
        hybrid_set_span(&pins->boot.pinned, pins->fetch_span) :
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

static bool is_missing(BDRVHybridState *s, uint64_t block)
{
    return hybrid_bytes(block) < hybrid_disk_size(s) &&
           hybrid_tier_copy_state(s->pin_tier, block) != HYBRID_SLOT_FREE;
}

/* Moves the pass beyond the next pinned blocks that the tier lacks. */
static HybridSpan next_missing(BDRVHybridState *s)
{
    HybridPins *pins = &s->pins;

    for (unsigned i = 0; i < FETCH_SEARCH && pins->fetch_left; i++) {
        HybridSpan span = span_to_fetch(pins);
        uint64_t count = 0;

        while (count < MIN(span.count, HYBRID_EXTENT_BLOCKS) &&
               is_missing(s, span.block + count)) {
            count++;
        }
        advance_pass(pins, MAX(count, 1));
        if (count) {
            return (HybridSpan) { span.block, count };
        }
    }
    return (HybridSpan) { 0 };
}

int64_t coroutine_fn hybrid_co_fetch(HybridTier *tier, HybridSpan span)
{
    QEMU_AUTO_VFREE uint8_t *data = NULL;
    BDRVHybridState *s = tier->s;
    HybridLock watch;
    int ret;

    hybrid_watch(s, &watch, span);
    qemu_mutex_unlock(&s->lock);

    data = qemu_blockalign(s->bs, hybrid_bytes(span.count));
    ret = hybrid_co_read_blocks(s, span, data, HYBRID_FOR_MOVER);
    if (ret == 0) {
        co_put_copy(tier, span, data, &watch);
    }

    qemu_mutex_lock(&s->lock);
    hybrid_unlock(s, &watch);
    s->pins.fetch_again |= ret < 0;
    return ret < 0 && !watch.spoiled ? ret : hybrid_bytes(span.count);
}

int64_t coroutine_fn hybrid_co_fetch_step(BDRVHybridState *s)
{
    HybridSpan span;

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_base_check_if_attached(s);
    span = next_missing(s);
    if (!s->pins.fetch_left) {
        s->mover.commits_wanted++;
    }
    return span.count ? hybrid_co_fetch(s->pin_tier, span) : 0;
}
