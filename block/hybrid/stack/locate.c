/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where a block is, and whether a tier has a call for a copy of it
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

HybridSource hybrid_locate_in_extents(HybridStack *s, HybridSpan span)
{
    HybridTier *archive = &s->tiers[HYBRID_LEVEL_ARCHIVE];
    HybridSource source = {
        .store = &s->home,
        .run = hybrid_extents_lookup(&s->home.extents, span.block, span.count),
    };

    if (source.run.kind == HYBRID_RUN_ABSENT && hybrid_tier_in_use(archive)) {
        source.store = &archive->store;
        source.run = hybrid_extents_lookup(&archive->store.extents, span.block,
                                           source.run.count);
    }
    return source;
}

HybridSource hybrid_locate_below(HybridStack *s, HybridSpan span)
{
    const HybridJournal *journal = &s->home.extents.journal;
    uint64_t place = hybrid_journal_is_empty(journal) ? HYBRID_PLACE_NONE :
                     hybrid_journal_find(journal, &span, HYBRID_LAYER_POINT);
    HybridSource source = { .store = &s->home, .run.count = span.count };

    if (place == HYBRID_PLACE_NONE) {
        return hybrid_locate_in_extents(s, span);
    }
    if (hybrid_place_is_data(place)) {
        source.run.kind = HYBRID_RUN_DATA;
        source.run.host_block = place;
    } else if (place != HYBRID_PLACE_ABSENT) {
        source.run.kind = HYBRID_RUN_ZERO;
    }
    return source;
}

static HybridTier *fastest_copy(HybridStack *s, uint64_t block,
                                uint32_t *slot)
{
    HYBRID_FOREACH_FAST(tier, s) {
        *slot = hybrid_slots_find(&tier->store.slots, block);
        if (*slot) {
            return tier;
        }
    }
    return NULL;
}

/* Adjacent slots from @first on, all dirty or all not, that follow @span. */
static HybridSource tier_source(HybridTier *tier, uint32_t first,
                                HybridSpan span)
{
    const HybridSlots *map = &tier->store.slots;
    uint64_t limit = MIN(MIN(span.count, HYBRID_EXTENT_BLOCKS),
                         map->end - first);
    HybridSource source = {
        .run = { .kind = HYBRID_RUN_DATA, .count = 1, .host_block = first },
        .store = &tier->store,
        .tier = tier,
        .dirty = map->slot[first].state == HYBRID_SLOT_DIRTY,
    };

    for (; source.run.count < limit; source.run.count++) {
        const HybridSlot *slot = &map->slot[first + source.run.count];

        if (!hybrid_slot_is_current(slot) ||
            slot->block != span.block + source.run.count ||
            (slot->state == HYBRID_SLOT_DIRTY) != source.dirty) {
            break;
        }
    }
    return source;
}

HybridSource hybrid_locate(HybridStack *s, HybridSpan span)
{
    HybridSource source;
    HybridTier *tier;
    uint32_t slot;

    if (!s->has_fast_tier) {
        return hybrid_locate_below(s, span);
    }
    tier = fastest_copy(s, span.block, &slot);
    if (tier) {
        return tier_source(tier, slot, span);
    }
    span.count = MIN(span.count, HYBRID_WINDOW_BLOCKS);
    source = hybrid_locate_below(s, span);
    for (uint64_t i = 1; i < source.run.count; i++) {
        if (fastest_copy(s, span.block + i, &slot)) {
            source.run.count = i;
        }
    }
    return source;
}

HybridSource hybrid_locate_original(HybridStack *s, HybridSpan span)
{
    HybridSource source = hybrid_locate_below(s, span);

    if (hybrid_tier_dirty(s->writer)) {
        HybridSlots *map = &s->writer->store.slots;

        span.count = source.run.count;
        if (hybrid_slots_dirty_run(map, &span)) {
            return tier_source(s->writer, hybrid_slots_find(map, span.block),
                               span);
        }
        source.run.count = span.count;
    }
    return source;
}

HybridSlotState hybrid_tier_copy_state(HybridTier *tier, uint64_t block)
{
    HybridStack *s = stack_of(tier);
    HybridSpan span = { block, 1 };

    if (hybrid_slots_find(&tier->store.slots, block)) {
        return HYBRID_SLOT_FREE;
    }
    if (s->writer && hybrid_slots_dirty_run(&s->writer->store.slots, &span)) {
        return HYBRID_SLOT_CLEAN;
    }
    switch (hybrid_locate_below(s, span).run.kind) {
    case HYBRID_RUN_ZERO:
        return HYBRID_SLOT_FREE;
    case HYBRID_RUN_ABSENT:
        if (hybrid_base_is_shared(s->base, block) &&
            !hybrid_set_has(&s->pins.manual, block)) {
            return HYBRID_SLOT_FREE;
        }
        return s->base_is_cacheable ? HYBRID_SLOT_BASE : HYBRID_SLOT_FREE;
    default:
        return HYBRID_SLOT_CLEAN;
    }
}

static bool is_in_base(HybridStack *s, uint64_t block)
{
    HybridSpan span = { block, 1 };

    return hybrid_locate_original(s, span).run.kind == HYBRID_RUN_ABSENT;
}

bool hybrid_is_left_to_base(uint64_t block, void *opaque)
{
    HybridStack *s = opaque;

    return hybrid_base_minds_heat(s->base, block) && is_in_base(s, block);
}

bool hybrid_is_wanted_by_base(HybridStack *s, uint64_t block)
{
    uint32_t slot;

    return hybrid_base_lacks_shared(s->base, block) && is_in_base(s, block) &&
           !fastest_copy(s, block, &slot);
}

/* One that is shorter than its base hides the rest. */
bool hybrid_control_lacks(BlockDriverState *bs, HybridSpan *span)
{
    HybridStack *s = stack_at(bs);
    uint64_t end = bs->total_sectors * BDRV_SECTOR_SIZE / HYBRID_BLOCK_SIZE;
    HybridSource source;

    QEMU_LOCK_GUARD(&s->lock);
    if (!is_loaded(s) || !maps_are_current(s) || span->block >= end) {
        return false;
    }
    span->count = MIN(span->count, end - span->block);
    source = hybrid_locate(s, *span);
    span->count = source.run.count;
    return source.run.kind == HYBRID_RUN_ABSENT;
}

bool hybrid_is_pinned(const HybridStack *s, uint64_t block)
{
    return hybrid_boot_pins(&s->pins.boot, block) ||
           hybrid_set_has(&s->pins.manual, block);
}

HybridSlotState hybrid_state_on_writer(HybridStack *s, uint64_t block)
{
    const HybridSlots *map = s->writer ? &s->writer->store.slots : NULL;

    return map ? map->slot[hybrid_slots_find(map, block)].state :
                 HYBRID_SLOT_FREE;
}

bool hybrid_can_bridge(HybridStack *s, HybridSpan gap)
{
    HybridRun run = hybrid_extents_lookup(&s->home.extents, gap.block - 1,
                                          gap.count + 2);
    HybridSpan bare = gap;

    if (gap.count > HYBRID_MAX_BRIDGE || run.kind != HYBRID_RUN_DATA ||
        run.count < gap.count + 2 ||
        hybrid_journal_find(&s->home.extents.journal, &bare,
                            HYBRID_LAYER_POINT) ||
        bare.count < gap.count) {
        return false;
    }
    for (uint64_t i = 0; i < gap.count; i++) {
        if (hybrid_state_on_writer(s, gap.block + i) != HYBRID_SLOT_CLEAN) {
            return false;
        }
    }
    return true;
}

bool hybrid_extents_have(HybridStack *s, HybridSpan span, unsigned kinds)
{
    while (span.count) {
        HybridRun run = hybrid_extents_lookup(&s->home.extents, span.block,
                                              span.count);

        if (kinds & BIT(run.kind)) {
            return true;
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return false;
}
