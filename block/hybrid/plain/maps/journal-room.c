/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Home's journal: where its data goes
 *
 * Most of it is appended.  A stream gets a master block for each extent, which
 * the extent can then take over, so that its data is written only once.
 */

#include "hybrid/plain.h"
#include "journal-private.h"

/* With this much in the journal, the next extent is taken to be a stream's. */
#define STREAM_BLOCKS (HYBRID_EXTENT_BLOCKS / 2)

static uint64_t first_block(uint32_t master)
{
    return (uint64_t)master * HYBRID_EXTENT_BLOCKS;
}

static uint32_t spare_masters(const HybridJournal *j)
{
    return j->limit - MIN(j->limit, j->masters);
}

static void count_masters(HybridJournal *j, int delta)
{
    j->masters += delta;
    j->log->space->journal_room = j->is_reserved ? spare_masters(j) : 0;
}

void hybrid_journal_set_limit(HybridJournal *j, uint32_t limit, bool reserved)
{
    j->limit = limit;
    j->is_reserved = reserved;
    count_masters(j, 0);
}

uint64_t hybrid_journal_free_blocks(const HybridJournal *j)
{
    return first_block(spare_masters(j)) + -j->cursor % HYBRID_EXTENT_BLOCKS;
}

void hybrid_journal_hold(HybridJournal *j, HybridSpan host)
{
    uint64_t master = host.block / HYBRID_EXTENT_BLOCKS;

    hybrid_rangemap_set(&j->holds, master, 1,
                        hybrid_rangemap_get(&j->holds, master) + host.count);
}

void hybrid_journal_let_go(HybridJournal *j, HybridSpan host)
{
    uint64_t master = host.block / HYBRID_EXTENT_BLOCKS;
    uint32_t holds = hybrid_rangemap_get(&j->holds, master);

    assert(holds >= host.count);
    hybrid_rangemap_set(&j->holds, master, 1, holds - host.count);
    if (holds == host.count) {
        hybrid_space_retire(j->log->space, master * HYBRID_EXTENT_SIZE,
                            HYBRID_EXTENT_SIZE, true);
        j->log->changes++;
        count_masters(j, -1);
    }
}

bool hybrid_journal_claim_master(HybridJournal *j, uint32_t master)
{
    bool claimed = hybrid_space_claim_page(j->log->space,
                                           hybrid_bytes(first_block(master)),
                                           HYBRID_PAGE_ORDERS);

    count_masters(j, claimed);
    return claimed;
}

void hybrid_journal_give_master(HybridJournal *j, uint32_t master)
{
    assert(hybrid_rangemap_get(&j->holds, master) == 1);
    hybrid_rangemap_set(&j->holds, master, 1, 0);
    count_masters(j, -1);
}

/* It is held once, for whoever fills it. */
static uint32_t open_master(HybridJournal *j)
{
    uint32_t master;

    if (!spare_masters(j)) {
        return 0;
    }
    hybrid_log_update_reserve(j->log);
    j->log->space->journal_room = 0;
    master = hybrid_space_alloc_page(j->log->space, HYBRID_PAGE_ORDERS) /
             HYBRID_EXTENT_SIZE;
    count_masters(j, master != 0);
    if (master) {
        hybrid_journal_hold(j, (HybridSpan) { first_block(master), 1 });
    }
    return master;
}

static void close_cursor(HybridJournal *j, uint64_t host_block)
{
    j->cursor = 0;
    hybrid_journal_let_go(j, (HybridSpan) { host_block, 1 });
}

uint64_t hybrid_journal_append(HybridJournal *j, uint64_t *count)
{
    uint64_t host_block = j->cursor ? j->cursor : first_block(open_master(j));

    if (!host_block) {
        return 0;
    }
    *count = hybrid_in_extent(host_block, *count);
    hybrid_journal_hold(j, (HybridSpan) { host_block, *count });
    j->cursor = host_block + *count;
    if (!(j->cursor % HYBRID_EXTENT_BLOCKS)) {
        close_cursor(j, host_block);
    }
    return host_block;
}

static void close_lane(HybridJournal *j, HybridJournalLane *lane)
{
    if (lane->master) {
        hybrid_journal_let_go(j, (HybridSpan) { first_block(lane->master), 1 });
        lane->master = 0;
    }
}

void hybrid_journal_close_masters(HybridJournal *j)
{
    if (j->cursor) {
        close_cursor(j, j->cursor);
    }
    for (unsigned i = 0; i < HYBRID_JOURNAL_LANES; i++) {
        close_lane(j, &j->lanes[i]);
    }
}

static bool has_stream(const HybridJournal *j, uint64_t index)
{
    HybridSpan tail = { index * HYBRID_EXTENT_BLOCKS + STREAM_BLOCKS };

    for (unsigned i = 0; i < HYBRID_JOURNAL_LANES; i++) {
        if (j->lanes[i].extent == index &&
            j->lanes[i].blocks >= STREAM_BLOCKS) {
            return true;
        }
    }
    for (; tail.block % HYBRID_EXTENT_BLOCKS; tail.block += tail.count) {
        tail.count = hybrid_in_extent(tail.block, HYBRID_EXTENT_BLOCKS);
        if (!hybrid_place_is_data(hybrid_journal_find(j, &tail,
                                                      HYBRID_LAYER_CLOSING))) {
            return false;
        }
    }
    return true;
}

/* Requests of a stream may overtake each other. */
static bool deserves_lane(const HybridJournal *j, HybridSpan span)
{
    uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;

    return span.count == HYBRID_EXTENT_BLOCKS ||
           (j->masters < j->limit / 2 && index &&
            span.block % HYBRID_EXTENT_BLOCKS < STREAM_BLOCKS &&
            has_stream(j, index - 1));
}

static bool lane_takes(const HybridJournalLane *lane, HybridSpan span)
{
    for (uint64_t i = 0; i < span.count; i++) {
        unsigned bit = (span.block + i) % HYBRID_EXTENT_BLOCKS;

        if (lane->used[bit / 64] >> bit % 64 & 1) {
            return false;
        }
    }
    return true;
}

/* Of those that are open, the one that has waited longest gives way. */
static HybridJournalLane *open_lane(HybridJournal *j, uint64_t index)
{
    HybridJournalLane *lane = &j->lanes[j->next_lane++ % HYBRID_JOURNAL_LANES];

    close_lane(j, lane);
    *lane = (HybridJournalLane) { .extent = index, .master = open_master(j) };
    return lane->master ? lane : NULL;
}

static HybridJournalLane *find_lane(HybridJournal *j, HybridSpan span)
{
    uint64_t index = span.block / HYBRID_EXTENT_BLOCKS;

    for (unsigned i = 0; i < HYBRID_JOURNAL_LANES; i++) {
        HybridJournalLane *lane = &j->lanes[i];

        if (!lane->master || lane->extent != index) {
            continue;
        }
        if (lane_takes(lane, span)) {
            return lane;
        }
        if (span.count < HYBRID_EXTENT_BLOCKS) {
            return NULL;
        }
        close_lane(j, lane);
    }
    return deserves_lane(j, span) ? open_lane(j, index) : NULL;
}

uint64_t hybrid_journal_place(HybridJournal *j, HybridSpan *span)
{
    unsigned first = span->block % HYBRID_EXTENT_BLOCKS;
    HybridJournalLane *lane;
    uint64_t host_block;

    span->count = hybrid_in_extent(span->block, span->count);
    lane = find_lane(j, *span);
    if (!lane) {
        return hybrid_journal_append(j, &span->count);
    }
    for (unsigned bit = first; bit < first + span->count; bit++) {
        lane->used[bit / 64] |= 1ull << bit % 64;
    }
    host_block = first_block(lane->master) + first;
    hybrid_journal_hold(j, (HybridSpan) { host_block, span->count });
    lane->blocks += span->count;
    if (lane->blocks == HYBRID_EXTENT_BLOCKS) {
        close_lane(j, lane);
    }
    return host_block;
}
