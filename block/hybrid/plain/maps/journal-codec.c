/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Home's journal: its records in the log, and taking it up after replay
 */

#include "hybrid/plain.h"
#include "journal-private.h"

#define POINT_SECTION   HYBRID_SECTION_ID(HYBRID_SECTION_POINT, 0)
#define MAX_EPOCH       ((1ull << 62) - 1)

HybridPoint hybrid_point_get(const HybridLog *log)
{
    GBytes *section = hybrid_log_section(log, POINT_SECTION);
    HybridReader r = { 0 };
    HybridPoint point;

    if (section) {
        r.pos = g_bytes_get_data(section, &r.left);
    }
    point.epoch = hybrid_get(&r, 8);
    point.time_ms = hybrid_get(&r, 8);
    return point.epoch <= MAX_EPOCH ? point : (HybridPoint) { 0 };
}

void hybrid_point_set(HybridLog *log, HybridPoint point)
{
    uint8_t section[16], *pos = section;

    hybrid_put(&pos, point.epoch, 8);
    hybrid_put(&pos, point.time_ms, 8);
    hybrid_log_set_section(log, POINT_SECTION,
                           point.epoch || point.time_ms ?
                           g_bytes_new(section, sizeof(section)) : NULL);
}

void hybrid_journal_measure_run(const HybridJournal *j, HybridSpan *extents)
{
    hybrid_rangemap_run(&j->entries, extents->block, &extents->count);
    hybrid_rangemap_run(&j->changed, extents->block, &extents->count);
}

static void encode_layer(HybridJournal *j, HybridSpan extents, unsigned layer,
                         const JournalRun *runs, unsigned nr_runs)
{
    uint8_t *pos = hybrid_log_record(j->log, HYBRID_RECORD_JOURNAL,
                                     JOURNAL_HEADER + nr_runs * JOURNAL_RUN);

    hybrid_put(&pos, extents.block, 4);
    hybrid_put(&pos, extents.count, 4);
    hybrid_put(&pos, layer, 1);
    hybrid_put(&pos, nr_runs ? runs->epoch : 0, 8);
    for (unsigned i = 0; i < nr_runs; i++) {
        hybrid_put(&pos, runs[i].first, 1);
        hybrid_put(&pos, runs[i].last, 1);
        hybrid_put(&pos, runs[i].place, 5);
    }
}

void hybrid_journal_encode(HybridJournal *j, HybridSpan extents)
{
    const JournalEntry *entry = entry_of(j, hybrid_rangemap_get(&j->entries,
                                                                extents.block));
    unsigned layer = 0;

    if (!entry && hybrid_rangemap_get(&j->changed, extents.block)) {
        encode_layer(j, extents, 0, NULL, 0);
    }
    for (unsigned first = 0, end = 1; entry && end <= entry->nr_runs; end++) {
        if (end == entry->nr_runs ||
            entry->runs[end].epoch != entry->runs[first].epoch) {
            encode_layer(j, extents, layer++, &entry->runs[first], end - first);
            first = end;
        }
    }
}

static bool is_sound(const JournalRun *run, uint64_t extents)
{
    if (run->last < run->first || !run->epoch || run->epoch > MAX_EPOCH) {
        return false;
    }
    if (hybrid_place_is_data(run->place)) {
        return extents == 1 &&
               hybrid_in_extent(run->place, run_blocks(run)) == run_blocks(run);
    }
    return run->place && run->place <= HYBRID_PLACE_RELEASED &&
           (extents == 1 || run_blocks(run) == HYBRID_EXTENT_BLOCKS);
}

/* Copies the runs of the layers that @layer is to lie on. */
static bool get_lower_layers(const HybridJournal *j, HybridSpan extents,
                             unsigned layer, JournalRun *runs,
                             unsigned *nr_runs)
{
    uint64_t count = extents.count;
    const JournalEntry *entry =
        entry_of(j, hybrid_rangemap_run(&j->entries, extents.block, &count));
    unsigned layers = 0;

    for (; entry && *nr_runs < entry->nr_runs; ++*nr_runs) {
        runs[*nr_runs] = entry->runs[*nr_runs];
        layers += !*nr_runs || runs[*nr_runs].epoch != runs[*nr_runs - 1].epoch;
    }
    return layers == layer && count == extents.count;
}

const char *hybrid_journal_decode(HybridJournal *j, uint64_t index,
                                  HybridReader *r)
{
    const char *problem = "the runs of the journal contradict each other";
    JournalRun runs[HYBRID_LAYERS * HYBRID_EXTENT_BLOCKS];
    HybridSpan extents = { index, hybrid_get(r, 4) };
    unsigned layer = hybrid_get(r, 1), lower = 0, nr_runs;
    uint64_t epoch = hybrid_get(r, 8);

    if (!extents.count || index + extents.count > HYBRID_MAX_EXTENTS ||
        layer >= HYBRID_LAYERS) {
        return "a record of the journal is out of range";
    }
    if (layer && (!get_lower_layers(j, extents, layer, runs, &lower) ||
                  epoch <= runs[lower - 1].epoch)) {
        return problem;
    }
    for (nr_runs = lower; r->left; nr_runs++) {
        JournalRun run = { .epoch = epoch };

        run.first = hybrid_get(r, 1);
        run.last = hybrid_get(r, 1);
        run.place = hybrid_get(r, 5);
        if (!is_sound(&run, extents.count) ||
            (nr_runs > lower && run.first <= runs[nr_runs - 1].last)) {
            return problem;
        }
        runs[nr_runs] = run;
    }
    if (r->overrun || (nr_runs == lower && epoch)) {
        return problem;
    }
    hybrid_journal_store(j, extents, runs, nr_runs);
    return NULL;
}

typedef struct Claim {
    uint64_t file_size;
    HybridRangeMap used;    /* by host block */
    JournalRun newest;
} Claim;

static const char *claim_run(HybridJournal *j, Claim *c, const JournalRun *run)
{
    HybridSpan host = { run->place, run_blocks(run) };
    uint64_t master = host.block / HYBRID_EXTENT_BLOCKS;

    if (hybrid_bytes(host.block + host.count) > c->file_size) {
        return "data lies beyond the end of the file";
    }
    if (hybrid_rangemap_count(&c->used, host.block, host.count) ||
        (!hybrid_rangemap_get(&j->holds, master) &&
         !hybrid_journal_claim_master(j, master))) {
        return "a run of the journal is misplaced, or its place is used twice";
    }
    hybrid_rangemap_set(&c->used, host.block, host.count, 1);
    hybrid_journal_hold(j, host);
    return NULL;
}

static const char *claim_entry(HybridJournal *j, Claim *c,
                               const JournalEntry *entry)
{
    const JournalRun *run = entry->runs, *end = run + entry->nr_runs;
    const char *problem = NULL;

    for (; run < end && !problem; run += !problem) {
        j->open = MAX(j->open, run->epoch);
        problem = hybrid_place_is_data(run->place) ? claim_run(j, c, run) :
                                                     NULL;
    }
    while (run-- > entry->runs) {
        if (!hybrid_place_is_data(run->place)) {
            continue;
        }
        if (problem) {
            hybrid_journal_let_go(j, (HybridSpan) { run->place,
                                                    run_blocks(run) });
        } else if (run->epoch >= c->newest.epoch) {
            c->newest = *run;
        }
    }
    return problem;
}

/* Otherwise each short run of a program would begin a master block. */
static void resume_appending(HybridJournal *j, const Claim *c)
{
    uint64_t start = c->newest.place - c->newest.place % HYBRID_EXTENT_BLOCKS;
    uint64_t end = start + HYBRID_EXTENT_BLOCKS;

    while (start && !hybrid_rangemap_get(&c->used, end - 1)) {
        end--;
    }
    if (end % HYBRID_EXTENT_BLOCKS) {
        j->cursor = end;
        hybrid_journal_hold(j, (HybridSpan) { end, 1 });
    }
}

const char *hybrid_journal_claim(HybridJournal *j, uint64_t file_size,
                                 HybridRangeMap *lost)
{
    Claim c = { .file_size = file_size };
    const char *first_problem = NULL;
    HybridSpan extents = { 0 };
    HybridLayers layers;

    j->point = hybrid_point_get(j->log).epoch;
    j->open = j->point + 1;
    while ((lost || !first_problem) &&
           hybrid_rangemap_next_span(&j->entries, &extents)) {
        uint32_t value = hybrid_rangemap_get(&j->entries, extents.block);
        const char *problem = claim_entry(j, &c, entry_of(j, value));

        first_problem = first_problem ? first_problem : problem;
        if (problem && lost) {
            hybrid_journal_store(j, extents, NULL, 0);
            hybrid_journal_note_change(j, extents);
            hybrid_rangemap_set(lost, extents.block * HYBRID_EXTENT_BLOCKS,
                                HYBRID_EXTENT_BLOCKS, 1);
        }
        hybrid_journal_expand(j, extents.block, &layers);
        hybrid_rangemap_set(&j->ripe, extents.block, extents.count,
                            hybrid_layers_are_ripe(&layers));
    }
    if (!first_problem) {
        resume_appending(j, &c);
    }
    hybrid_rangemap_clear(&c.used);
    return first_problem;
}
