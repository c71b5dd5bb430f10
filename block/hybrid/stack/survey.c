/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where the parts of the disk are, in sums that a picture can be drawn from
 *
 * The lock is held for short steps only, so the guest does not wait, and the
 * sums may be a little off for blocks that move meanwhile.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/stack/private.h"

#define MAX_CELLS       16384
#define SLOTS_PER_STEP  1024

/* The levels are places too. */
enum {
    PLACE_HOME = HYBRID_LEVELS,
    PLACE_BASE,
    PLACE_NOWHERE,
    PLACES,
};

typedef struct Cell {
    uint64_t blocks[PLACES];
    uint64_t dirty;
    uint64_t heat;
} Cell;

typedef struct Survey {
    HybridStack *s;
    HybridSpan span;
    uint64_t cell_blocks;
    Cell *cells;
} Survey;

/* Only a hybrid base can say without I/O that it has nothing there. */
static bool GRAPH_RDLOCK base_has_data(HybridStack *s, HybridSpan *span)
{
    BlockDriverState *bs = bdrv_cow_bs(s->bs);
    HybridStack *base;
    uint64_t end;
    HybridRun run;

    if (!bs) {
        return *s->home.super.backing_file;
    }
    end = hybrid_blocks(bs->total_sectors * BDRV_SECTOR_SIZE);
    if (span->block >= end) {
        return false;
    }
    span->count = MIN(span->count, end - span->block);
    if (!hybrid_control(bs)) {
        return true;
    }
    base = stack_at(bs);
    QEMU_LOCK_GUARD(&base->lock);
    if (!is_loaded(base) || hybrid_tier_dirty(base->writer)) {
        return true;
    }
    run = hybrid_locate_below(base, *span).run;
    span->count = run.count;
    return run.kind == HYBRID_RUN_ABSENT ? *base->home.super.backing_file :
                                           run.kind != HYBRID_RUN_ZERO;
}

/* Shortens @span to blocks that have one place below the fast tiers. */
static unsigned GRAPH_RDLOCK place_below(HybridStack *s, HybridSpan *span)
{
    HybridSource source = hybrid_locate_below(s, *span);

    span->count = source.run.count;
    if (source.run.kind == HYBRID_RUN_ABSENT) {
        return base_has_data(s, span) ? PLACE_BASE : PLACE_NOWHERE;
    }
    if (source.run.kind == HYBRID_RUN_ZERO) {
        return PLACE_NOWHERE;
    }
    return source.store == &s->home ? PLACE_HOME : HYBRID_LEVEL_ARCHIVE;
}

static HybridSpan cell_span(const Survey *survey, uint64_t index)
{
    uint64_t start = index * survey->cell_blocks;

    return (HybridSpan) {
        survey->span.block + start,
        MIN(survey->cell_blocks, survey->span.count - start),
    };
}

static void GRAPH_RDLOCK count_below(Survey *survey, uint64_t index)
{
    for (HybridSpan rest = cell_span(survey, index); rest.count;) {
        HybridSpan run = rest;
        unsigned place;

        QEMU_LOCK_GUARD(&survey->s->lock);
        if (!is_loaded(survey->s)) {
            return;
        }
        place = place_below(survey->s, &run);
        survey->cells[index].blocks[place] += run.count;
        rest.block += run.count;
        rest.count -= run.count;
    }
}

/* A block counts for the fastest tier that has it, in place of where it was. */
static void GRAPH_RDLOCK
count_slot(Survey *survey, const HybridTier *tier, const HybridSlot *slot)
{
    HybridSpan span = { slot->block, 1 };
    uint64_t *below;
    Cell *cell;

    if (!hybrid_slot_is_current(slot) ||
        !hybrid_spans_overlap(span, survey->span)) {
        return;
    }
    cell = &survey->cells[(span.block - survey->span.block) /
                          survey->cell_blocks];
    cell->dirty += slot->state == HYBRID_SLOT_DIRTY;
    if (hybrid_locate(survey->s, span).tier == tier) {
        below = &cell->blocks[place_below(survey->s, &span)];
        *below -= *below > 0;
        cell->blocks[tier->level]++;
        cell->heat += slot->heat;
    }
}

static void GRAPH_RDLOCK count_tier(Survey *survey, const HybridTier *tier)
{
    const HybridSlots *map = &tier->store.slots;

    for (uint64_t first = 0;; first += SLOTS_PER_STEP) {
        QEMU_LOCK_GUARD(&survey->s->lock);
        if (!hybrid_tier_in_use(tier) || first >= map->end) {
            return;
        }
        for (uint64_t i = first; i < MIN(first + SLOTS_PER_STEP, map->end);
             i++) {
            count_slot(survey, tier, &map->slot[i]);
        }
    }
}

static uint64_t bytes_in_set(const HybridBlockSet *set, HybridSpan span)
{
    return hybrid_bytes(hybrid_rangemap_count(&set->members, span.block,
                                              span.count));
}

static HybridMapCell *describe_cell(const Survey *survey, uint64_t index)
{
    const Cell *cell = &survey->cells[index];
    const HybridPins *pins = &survey->s->pins;
    HybridSpan span = cell_span(survey, index);
    HybridMapCell *out = g_new(HybridMapCell, 1);
    uint64_t resident = 0;

    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        resident += cell->blocks[level];
    }
    QEMU_LOCK_GUARD(&survey->s->lock);
    *out = (HybridMapCell) {
        .ram = hybrid_bytes(cell->blocks[HYBRID_LEVEL_RAM]),
        .fast = hybrid_bytes(cell->blocks[HYBRID_LEVEL_FAST]),
        .warm = hybrid_bytes(cell->blocks[HYBRID_LEVEL_WARM]),
        .home = hybrid_bytes(cell->blocks[PLACE_HOME]),
        .archive = hybrid_bytes(cell->blocks[HYBRID_LEVEL_ARCHIVE]),
        .base = hybrid_bytes(cell->blocks[PLACE_BASE]),
        .dirty = hybrid_bytes(cell->dirty),
        .boot_pinned = bytes_in_set(&pins->boot.last.pinned, span),
        .manual_pinned = bytes_in_set(&pins->manual, span),
        .heat = resident ? DIV_ROUND_UP(cell->heat, resident) : 0,
    };
    return out;
}

static bool check_request(HybridStack *s, int64_t offset, int64_t *length,
                          int64_t cells, Error **errp)
{
    int64_t size;

    QEMU_LOCK_GUARD(&s->lock);
    size = disk_size(s);
    if (!is_loaded(s)) {
        error_setg(errp, "The maps of node '%s' are not loaded",
                   s->bs->node_name);
        return false;
    }
    if (cells < 1 || cells > MAX_CELLS) {
        error_setg(errp, "The number of cells must be from 1 to %d", MAX_CELLS);
        return false;
    }
    if (offset < 0 || offset > size || *length < 0) {
        error_setg(errp, "The range must start within the disk's %" PRId64
                   " bytes", size);
        return false;
    }
    *length = MIN(*length, size - offset);
    return true;
}

HybridMap *hybrid_control_map(BlockDriverState *bs, int64_t offset,
                              int64_t length, int64_t cells, Error **errp)
{
    Survey survey = { .s = stack_at(bs) };
    HybridMap *map;
    uint64_t count;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (!check_request(survey.s, offset, &length, cells, errp)) {
        return NULL;
    }
    survey.span = hybrid_span(offset, length);
    survey.cell_blocks = pow2ceil(DIV_ROUND_UP(survey.span.count, cells));
    assert(survey.cell_blocks);
    count = DIV_ROUND_UP(survey.span.count, survey.cell_blocks);
    survey.cells = g_new0(Cell, count);
    for (uint64_t i = 0; i < count; i++) {
        count_below(&survey, i);
    }
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        count_tier(&survey, &survey.s->tiers[level]);
    }

    map = g_new0(HybridMap, 1);
    map->offset = hybrid_bytes(survey.span.block);
    map->length = hybrid_bytes(survey.span.count);
    map->cell_size = hybrid_bytes(survey.cell_blocks);
    while (count--) {
        QAPI_LIST_PREPEND(map->cells, describe_cell(&survey, count));
    }
    g_free(survey.cells);
    return map;
}
