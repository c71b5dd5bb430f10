/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Making a sound map of what a damaged log still says
 */

#include "hybrid/plain.h"
#include "hybrid/places.h"
#include "hybrid/salvage.h"

/* An extent or a slot, and how much damage came before its last record. */
typedef struct Entry {
    uint32_t index;
    uint32_t era;
} Entry;

static void add_entry(GArray *entries, const HybridReplay *replay,
                      uint32_t index)
{
    Entry entry = { index, hybrid_rangemap_get(&replay->eras, index) };

    g_array_append_val(entries, entry);
}

static int newest_first(const void *a, const void *b)
{
    uint32_t x = ((const Entry *)a)->era, y = ((const Entry *)b)->era;

    return (x < y) - (x > y);
}

/* The allocator only counts the bytes of chunks, so they are compared here. */
static const char *claim_extent(HybridExtents *map, uint64_t index,
                                uint64_t file_size, HybridRangeMap *packed)
{
    HybridExtentPlaces places;
    const char *problem = NULL;
    unsigned i;

    hybrid_extent_places(map, index, &places);
    for (i = places.nr_pages; i < places.count; i++) {
        HybridPlace chunk = places.place[i];

        if (hybrid_rangemap_count(packed, chunk.offset, chunk.bytes)) {
            problem = "compressed chunks overlap";
            break;
        }
        hybrid_rangemap_set(packed, chunk.offset, chunk.bytes, 1);
    }
    if (!problem) {
        problem = hybrid_extent_claim(map, index, file_size);
    }
    while (problem && i-- > places.nr_pages) {
        hybrid_rangemap_set(packed, places.place[i].offset,
                            places.place[i].bytes, 0);
    }
    return problem;
}

static void salvage_extents(HybridReplay *replay, uint64_t file_size,
                            HybridRangeMap *lost)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(Entry));
    HybridExtents *map = replay->log->table;
    HybridRangeMap packed = { 0 };

    for (uint64_t index = hybrid_extents_next_placed(map, 0);
         index < HYBRID_MAX_EXTENTS;
         index = hybrid_extents_next_placed(map, index + 1)) {
        add_entry(entries, replay, index);
    }
    g_array_sort(entries, newest_first);
    for (unsigned i = 0; i < entries->len; i++) {
        uint64_t index = g_array_index(entries, Entry, i).index;
        const char *problem = claim_extent(map, index, file_size, &packed);

        if (problem) {
            hybrid_replay_note_damage(replay, problem);
            hybrid_extents_abandon(map, index);
            hybrid_rangemap_set(lost, index * HYBRID_EXTENT_BLOCKS,
                                HYBRID_EXTENT_BLOCKS, 1);
        }
    }
    hybrid_rangemap_clear(&packed);
    hybrid_replay_note_damage(replay, hybrid_journal_claim(&map->journal,
                                                           file_size, lost));
}

/* No copy can be trusted: a lost record may have taken it back. */
static void keep_dirty_slots(HybridReplay *replay, HybridRangeMap *lost)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(Entry));
    HybridLog *log = replay->log;
    HybridSlots *map = log->table;
    HybridRangeMap kept = { 0 };

    for (uint32_t index = 0; index < map->end; index++) {
        if (map->slot[index].state == HYBRID_SLOT_DIRTY) {
            add_entry(entries, replay, index);
        } else if (map->slot[index].state != HYBRID_SLOT_FREE) {
            map->slot[index].state = HYBRID_SLOT_FREE;
        }
    }
    g_array_sort(entries, newest_first);
    for (unsigned i = 0; i < entries->len; i++) {
        uint32_t index = g_array_index(entries, Entry, i).index;
        HybridSlot *slot = &map->slot[index];
        uint32_t master = index / hybrid_log_master_frames(log);

        if (hybrid_rangemap_get(&kept, slot->block)) {
            slot->state = HYBRID_SLOT_FREE;
        } else if (master >= log->space->limit ||
                   hybrid_space_master_use(log->space, master)) {
            slot->state = HYBRID_SLOT_FREE;
            hybrid_rangemap_set(lost, slot->block, 1, 1);
        } else {
            hybrid_rangemap_set(&kept, slot->block, 1, 1);
        }
    }
    hybrid_rangemap_clear(&kept);
}

const char *hybrid_salvage_map(HybridReplay *replay, uint64_t file_size,
                               HybridRangeMap *lost)
{
    if (replay->log->ops != &hybrid_slots_ops) {
        salvage_extents(replay, file_size, lost);
        return NULL;
    }
    if (replay->damaged) {
        keep_dirty_slots(replay, lost);
    }
    return hybrid_slots_index(replay->log->table);
}

void hybrid_log_start_afresh(HybridLog *log, uint64_t salt)
{
    unsigned per_master = hybrid_log_master_frames(log);

    assert(!log->sealed);
    log->salt = salt;
    log->end = (log->start / per_master + log->masters->len) * per_master;
    log->last_vouches.count = 0;
    log->savepoint = HYBRID_SAVEPOINT_NONE;
    log->want_savepoint = true;
}
