/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How the journal holds its runs
 */

#ifndef BLOCK_HYBRID_PLAIN_JOURNAL_PRIVATE_H
#define BLOCK_HYBRID_PLAIN_JOURNAL_PRIVATE_H

#include "hybrid/journal.h"

#define JOURNAL_HEADER  17
#define JOURNAL_RUN     7

typedef struct JournalRun {
    uint64_t epoch;
    uint64_t place:40;
    uint64_t first:8;
    uint64_t last:8;
} JournalRun;

/* Extents share an entry only if each of its runs is whole, and has no data. */
typedef struct JournalEntry {
    uint64_t extents;
    unsigned nr_runs;
    JournalRun runs[];      /* by epoch, and then ascending */
} JournalEntry;

static inline unsigned run_blocks(const JournalRun *run)
{
    return run->last - run->first + 1;
}

static inline JournalEntry *entry_of(const HybridJournal *j, uint32_t value)
{
    return value ? g_ptr_array_index(j->table, value - 1) : NULL;
}

/* Copies the runs into some extents, and leaves all space alone. */
void hybrid_journal_store(HybridJournal *j, HybridSpan extents,
                          const JournalRun *runs, unsigned nr_runs);
void hybrid_journal_note_change(HybridJournal *j, HybridSpan extents);
bool hybrid_layers_are_ripe(const HybridLayers *layers);

void hybrid_journal_hold(HybridJournal *j, HybridSpan host);

/* Makes a master block that nothing holds the journal's. */
bool hybrid_journal_claim_master(HybridJournal *j, uint32_t master);

/* The caller's one hold on it is the last, and keeps it. */
void hybrid_journal_give_master(HybridJournal *j, uint32_t master);

/* For the extents' table */

/* Shortens @extents to those that hybrid_journal_encode() can take at once. */
void hybrid_journal_measure_run(const HybridJournal *j, HybridSpan *extents);
void hybrid_journal_encode(HybridJournal *j, HybridSpan extents);
const char *hybrid_journal_decode(HybridJournal *j, uint64_t index,
                                  HybridReader *r);

#endif
