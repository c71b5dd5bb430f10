/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store on a disk in memory, which can lose power
 */

#ifndef TESTS_UNIT_MEMSTORE_H
#define TESTS_UNIT_MEMSTORE_H

#include "hybrid/notes.h"
#include "hybrid/places.h"
#include "hybrid/salvage.h"

typedef struct MemStore {
    GHashTable *blocks;     /* as they read now; missing ones are zero */
    GHashTable *synced;     /* as they were, of those written since a sync */
    uint64_t length;
    int syncs_left;         /* until the power fails; negative: it does not */
    HybridPads *pads;       /* if set, loading applies their notes */

    bool loaded;
    HybridSuper super;
    HybridSpace space;
    HybridLog log;
    HybridExtents extents;
    HybridSlots slots;
    const char *damage;     /* that salvaging has met */
    HybridRangeMap lost;
} MemStore;

/* A fast tier of @capacity, or home if that is 0.  It is not loaded yet. */
MemStore *mem_store_new(uint64_t capacity);
void mem_store_free(MemStore *store);

void mem_store_read(MemStore *store, uint64_t block, uint64_t count, void *buf);
void mem_store_write(MemStore *store, uint64_t block, uint64_t count,
                     const void *buf);

/* Unloads first.  Returns what is wrong, or NULL. */
const char *mem_store_load(MemStore *store, bool salvage);

/* These return false once the power has failed, or if there is no room. */
bool mem_store_write_super(MemStore *store);
bool mem_store_commit(MemStore *store);
bool mem_store_replace_log(MemStore *store);

/* Each unsynced sector is kept or lost, and the power is back. */
void mem_store_cut(MemStore *store, GRand *rand);

/* Asserts that the allocator agrees with the map. */
void mem_store_audit(MemStore *store);

#endif
