/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How far the recovery point lags, and how long the journal is
 */

#include "qemu/osdep.h"
#include "qemu/units.h"
#include "block/hybrid/stack/epochs.h"

#define FOLD_MAP_SIZE (4 * MiB)

uint64_t hybrid_size_bound(HybridStack *s)
{
    return s->tuning.recovery_size ?:
           s->writer ? 2 * hybrid_tier_size(s->writer) : UINT64_MAX;
}

static uint64_t age_ms(HybridStack *s)
{
    int64_t since_ms = hybrid_keeps_point(s) ? hybrid_unsaved_since(s) : 0;

    return since_ms ? hybrid_now_ms() - since_ms : 0;
}

bool hybrid_is_beyond_bounds(HybridStack *s, uint64_t more_bytes)
{
    return hybrid_keeps_point(s) && hybrid_unsaved_since(s) &&
           (hybrid_unsaved_bytes(s) + more_bytes > hybrid_size_bound(s) ||
            age_ms(s) > s->tuning.recovery_age_ms);
}

bool hybrid_point_is_late(HybridStack *s)
{
    return s->epochs.in_use && s->writer &&
           (!hybrid_valid_point(s).time_ms || hybrid_is_beyond_bounds(s, 0));
}

/* The blocks that the journal is yet to take */
uint64_t hybrid_debt_blocks(HybridStack *s)
{
    return s->writer ? MAX(hybrid_tier_dirty(s->writer),
                           s->writer->store.slots.owed) : 0;
}

/* The guest goes on writing while an epoch closes. */
bool hybrid_epoch_is_large(HybridStack *s)
{
    const HybridJournal *journal = journal_of(s);
    uint64_t debts = hybrid_bytes(hybrid_debt_blocks(s));

    return hybrid_unsaved_bytes(s) + 2 * debts >=
           hybrid_size_bound(s) / 4 * 3 ||
           (journal->limit < HYBRID_MAX_MASTERS &&
            MAX(hybrid_unsaved_bytes(s), debts) >=
            (uint64_t)journal->limit * HYBRID_EXTENT_SIZE / 4);
}

static uint64_t fold_masters(HybridStack *s)
{
    uint64_t share = s->writer ? hybrid_dirty_limit(s) : 0;

    return MIN(MAX(share / HYBRID_EXTENT_BLOCKS, HYBRID_MIN_FOLD_MASTERS),
               journal_of(s)->limit / HYBRID_OVERRUN_FACTOR);
}

/* Scattered blocks take more memory than room. */
bool hybrid_journal_exceeds(HybridStack *s, unsigned factor)
{
    return journal_of(s)->masters > factor * fold_masters(s) ||
           journal_of(s)->encoded_size > factor * FOLD_MAP_SIZE;
}

bool hybrid_can_copy(HybridStack *s)
{
    return !hybrid_journal_is_empty(journal_of(s)) &&
           (s->epochs.copying.is_under_way || s->epochs.may_copy);
}

/* Without a needed tier every run counts, but the next write may need one. */
static uint64_t bytes_at_stake(HybridStack *s)
{
    if (is_writing(s)) {
        return hybrid_unsaved_bytes(s);
    }
    return !hybrid_needs_fast_tier(&s->home) ? 0 :
           hybrid_bytes(hybrid_tier_dirty(s->writer) +
                        hybrid_blocks_beyond_point(s));
}

HybridRecoveryPoint *hybrid_describe_point(HybridStack *s)
{
    HybridRecoveryPoint *point;

    if (is_writing(s) ? !s->epochs.in_use || !s->writer :
                        !is_loaded(s) || !hybrid_has_epochs(&s->home)) {
        return NULL;
    }
    point = g_new(HybridRecoveryPoint, 1);
    *point = (HybridRecoveryPoint) {
        .time_ms = hybrid_valid_point(s).time_ms,
        .age_ms = is_writing(s) ? age_ms(s) : 0,
        .bytes = s->epochs.suspended ?
                 hybrid_bytes(hybrid_tier_dirty(s->writer)) : bytes_at_stake(s),
        .late = is_writing(s) && hybrid_point_is_late(s),
        .journal_bytes = hybrid_bytes(hybrid_journal_blocks(s)),
    };
    point->has_time_ms = point->time_ms;
    return point;
}
