/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Home's journal: lookups and changes
 */

#include "hybrid/plain.h"
#include "hybrid/notes.h"
#include "journal-private.h"

#define LAST_BLOCK (HYBRID_EXTENT_BLOCKS - 1)

void hybrid_journal_init(HybridJournal *j, HybridLog *log)
{
    *j = (HybridJournal) {
        .log = log,
        .open = 1,
        .table = g_ptr_array_new_with_free_func(g_free),
        .unused = g_array_new(false, false, sizeof(uint32_t)),
        .limit = HYBRID_MAX_MASTERS,
    };
}

void hybrid_journal_destroy(HybridJournal *j)
{
    hybrid_rangemap_clear(&j->entries);
    hybrid_rangemap_clear(&j->changed);
    hybrid_rangemap_clear(&j->ripe);
    hybrid_rangemap_clear(&j->holds);
    g_clear_pointer(&j->table, g_ptr_array_unref);
    g_clear_pointer(&j->unused, g_array_unref);
}

static HybridLayer layer_of(const HybridJournal *j, const JournalRun *run)
{
    return run->epoch <= j->point ? HYBRID_LAYER_POINT :
           run->epoch <= j->closing ? HYBRID_LAYER_CLOSING : HYBRID_LAYER_OPEN;
}

/* The place of the block that lies @blocks after one at @place. */
static uint64_t place_after(uint64_t place, unsigned blocks)
{
    return place + (hybrid_place_is_data(place) ? blocks : 0);
}

uint64_t hybrid_journal_find(const HybridJournal *j, HybridSpan *span,
                             HybridLayer lowest)
{
    unsigned first = span->block % HYBRID_EXTENT_BLOCKS;
    uint64_t extents = (first + span->count - 1) / HYBRID_EXTENT_BLOCKS + 1;
    const JournalEntry *entry =
        entry_of(j, hybrid_rangemap_run(&j->entries,
                                        span->block / HYBRID_EXTENT_BLOCKS,
                                        &extents));
    uint64_t end = extents * HYBRID_EXTENT_BLOCKS, place = HYBRID_PLACE_NONE;

    for (unsigned i = entry ? entry->nr_runs : 0; i-- && !place;) {
        const JournalRun *run = &entry->runs[i];

        if (layer_of(j, run) < lowest) {
            break;
        }
        if (run->first > first) {
            end = MIN(end, run->first);
        } else if (run->last >= first) {
            end = run->last == LAST_BLOCK ? end : MIN(end, run->last + 1u);
            place = place_after(run->place, first - run->first);
        }
    }
    span->count = MIN(span->count, end - first);
    return place;
}

void hybrid_journal_expand(const HybridJournal *j, uint64_t index,
                           HybridLayers *layers)
{
    const JournalEntry *entry = entry_of(j, hybrid_rangemap_get(&j->entries,
                                                                index));

    memset(layers, 0, sizeof(*layers));
    for (unsigned i = 0; entry && i < entry->nr_runs; i++) {
        const JournalRun *run = &entry->runs[i];
        uint64_t *place = &layers->place[layer_of(j, run)][run->first];

        for (unsigned block = 0; block < run_blocks(run); block++) {
            place[block] = place_after(run->place, block);
        }
    }
}

/* No run of data leaves its master block. */
static bool goes_on(uint64_t place, uint64_t next)
{
    return next == place_after(place, 1) &&
           (!hybrid_place_is_data(next) || next % HYBRID_EXTENT_BLOCKS);
}

static unsigned find_runs(const HybridJournal *j, const HybridLayers *layers,
                          JournalRun *runs)
{
    const uint64_t epochs[HYBRID_LAYERS] = { j->point, j->closing, j->open };
    unsigned nr_runs = 0;

    for (unsigned layer = 0; layer < HYBRID_LAYERS; layer++) {
        const uint64_t *place = layers->place[layer];

        for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
            if (!place[i]) {
                continue;
            }
            if (i && goes_on(place[i - 1], place[i])) {
                runs[nr_runs - 1].last = i;
            } else {
                runs[nr_runs++] = (JournalRun) {
                    epochs[layer], place[i], i, i
                };
            }
        }
    }
    return nr_runs;
}

static size_t encoded_size(const JournalEntry *entry)
{
    return MIN(entry->nr_runs, HYBRID_LAYERS) *
           (size_t)(HYBRID_RECORD_HEADER + JOURNAL_HEADER) +
           (size_t)entry->nr_runs * JOURNAL_RUN;
}

static void leave_entries(HybridJournal *j, HybridSpan extents)
{
    for (uint64_t done = 0, count; done < extents.count; done += count) {
        uint32_t value;
        JournalEntry *entry;

        count = extents.count - done;
        value = hybrid_rangemap_run(&j->entries, extents.block + done, &count);
        entry = entry_of(j, value);
        if (!entry) {
            continue;
        }
        entry->extents -= count;
        if (!entry->extents) {
            j->encoded_size -= encoded_size(entry);
            g_free(g_steal_pointer(&j->table->pdata[value - 1]));
            g_array_append_val(j->unused, value);
        }
    }
}

static uint32_t add_entry(HybridJournal *j, JournalEntry *entry)
{
    uint32_t value;

    j->encoded_size += encoded_size(entry);
    if (!j->unused->len) {
        g_ptr_array_add(j->table, entry);
        return j->table->len;
    }
    value = g_array_index(j->unused, uint32_t, j->unused->len - 1);
    g_array_set_size(j->unused, j->unused->len - 1);
    j->table->pdata[value - 1] = entry;
    return value;
}

void hybrid_journal_store(HybridJournal *j, HybridSpan extents,
                          const JournalRun *runs, unsigned nr_runs)
{
    uint32_t value = 0;

    leave_entries(j, extents);
    if (nr_runs) {
        JournalEntry *entry = g_malloc(sizeof(*entry) +
                                       nr_runs * sizeof(*runs));

        entry->extents = extents.count;
        entry->nr_runs = nr_runs;
        memcpy(entry->runs, runs, nr_runs * sizeof(*runs));
        value = add_entry(j, entry);
    }
    hybrid_rangemap_set(&j->entries, extents.block, extents.count, value);
    j->edits++;
}

void hybrid_journal_note_change(HybridJournal *j, HybridSpan extents)
{
    hybrid_notes_touch(j->log, extents.block, extents.count);
    if (extents.count > 1 || !hybrid_rangemap_get(&j->changed, extents.block)) {
        hybrid_rangemap_set(&j->changed, extents.block, extents.count, 1);
        j->log->changes++;
    }
}

static uint32_t whole_master(const uint64_t *place)
{
    for (unsigned i = 0; i < LAST_BLOCK; i++) {
        if (!hybrid_place_is_data(place[i]) ||
            !goes_on(place[i], place[i + 1])) {
            return 0;
        }
    }
    return place[0] / HYBRID_EXTENT_BLOCKS;
}

uint32_t hybrid_layers_master(const HybridLayers *layers)
{
    return whole_master(layers->place[HYBRID_LAYER_POINT]);
}

bool hybrid_layers_are_ripe(const HybridLayers *layers)
{
    uint64_t top[HYBRID_EXTENT_BLOCKS] = { 0 };

    for (unsigned layer = 0; layer < HYBRID_LAYERS; layer++) {
        for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
            uint64_t place = layers->place[layer][i];

            if (place && !hybrid_place_is_data(place)) {
                return true;
            }
            top[i] = place ? place : top[i];
        }
        if (whole_master(top)) {
            return true;
        }
    }
    return false;
}

static bool same_room(const JournalRun *a, const JournalRun *b)
{
    return a->place == b->place && run_blocks(a) == run_blocks(b);
}

/* Most runs at both ends are as they were, and keep their holds. */
static void move_holds(HybridJournal *j, const JournalEntry *entry,
                       const JournalRun *new, const JournalRun *new_end)
{
    const JournalRun *old = entry ? entry->runs : new;
    const JournalRun *old_end = old + (entry ? entry->nr_runs : 0);

    while (old < old_end && new < new_end && same_room(old, new)) {
        old++;
        new++;
    }
    while (old < old_end && new < new_end &&
           same_room(old_end - 1, new_end - 1)) {
        old_end--;
        new_end--;
    }
    for (; new < new_end; new++) {
        if (hybrid_place_is_data(new->place)) {
            hybrid_journal_hold(j, (HybridSpan) { new->place,
                                                  run_blocks(new) });
        }
    }
    for (; old < old_end; old++) {
        if (hybrid_place_is_data(old->place)) {
            hybrid_journal_let_go(j, (HybridSpan) { old->place,
                                                    run_blocks(old) });
        }
    }
}

/* The extents have one entry. */
static void replace(HybridJournal *j, HybridSpan extents,
                    const HybridLayers *layers)
{
    const JournalEntry *old = entry_of(j, hybrid_rangemap_get(&j->entries,
                                                              extents.block));
    JournalRun runs[HYBRID_LAYERS * HYBRID_EXTENT_BLOCKS];
    unsigned nr_runs = find_runs(j, layers, runs);

    move_holds(j, old, runs, runs + nr_runs);
    hybrid_journal_store(j, extents, runs, nr_runs);
    hybrid_rangemap_set(&j->ripe, extents.block, extents.count,
                        hybrid_layers_are_ripe(layers));
    hybrid_journal_note_change(j, extents);
    hybrid_log_update_reserve(j->log);
}

/* Shortens @span to part of an extent, or to whole ones with one entry. */
static bool edit_some(HybridJournal *j, unsigned mask, HybridSpan *span,
                      uint64_t place)
{
    unsigned first = span->block % HYBRID_EXTENT_BLOCKS;
    unsigned count = hybrid_in_extent(span->block, span->count);
    bool whole = count == HYBRID_EXTENT_BLOCKS, changes = false;
    HybridSpan extents = { span->block / HYBRID_EXTENT_BLOCKS,
                           whole ? span->count / HYBRID_EXTENT_BLOCKS : 1 };
    bool has_entry = hybrid_rangemap_run(&j->entries, extents.block,
                                         &extents.count);
    HybridLayers layers;

    span->count = extents.count * count;
    if (!has_entry && !place) {
        return false;
    }
    hybrid_journal_expand(j, extents.block, &layers);
    for (unsigned layer = 0; layer < HYBRID_LAYERS; layer++) {
        for (unsigned i = 0; mask >> layer & 1 && i < count; i++) {
            changes |= layers.place[layer][first + i] != place_after(place, i);
            layers.place[layer][first + i] = place_after(place, i);
        }
    }
    if (changes) {
        replace(j, extents, &layers);
    }
    return changes;
}

static bool edit(HybridJournal *j, unsigned mask, HybridSpan span,
                 uint64_t place)
{
    bool changes = false;

    while (span.count) {
        HybridSpan part = span;

        changes |= edit_some(j, mask, &part, place);
        span.block += part.count;
        span.count -= part.count;
    }
    return changes;
}

void hybrid_journal_put(HybridJournal *j, HybridLayer layer, HybridSpan span,
                        uint64_t place)
{
    assert(place && (layer == HYBRID_LAYER_OPEN ||
                     (layer == HYBRID_LAYER_CLOSING && j->closing)));
    assert(!hybrid_place_is_data(place) ||
           hybrid_in_extent(span.block, span.count) == span.count);
    edit(j, 1u << layer, span, place);
}

bool hybrid_journal_erase(HybridJournal *j, unsigned layers, HybridSpan span)
{
    return !hybrid_journal_is_empty(j) &&
           edit(j, layers, span, HYBRID_PLACE_NONE);
}

void hybrid_journal_hand_over(HybridJournal *j, uint64_t index, uint32_t master)
{
    HybridSpan span = { index * HYBRID_EXTENT_BLOCKS, HYBRID_EXTENT_BLOCKS };

    hybrid_journal_hold(j, (HybridSpan) {
        (uint64_t)master * HYBRID_EXTENT_BLOCKS, 1
    });
    hybrid_journal_erase(j, 1u << HYBRID_LAYER_POINT, span);
    hybrid_journal_give_master(j, master);
}
