/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The chunks that were used last
 */

#include "qemu/osdep.h"
#include "qemu/lockable.h"
#include "block/hybrid/codec/codec.h"

typedef struct Entry {
    HybridCached chunk;
    uint64_t last_use;
} Entry;

struct HybridCache {
    unsigned size;

    /* Guards what follows; nothing else is taken while it is held. */
    QemuMutex lock;
    uint64_t clock;
    Entry entries[];
};

HybridCache *hybrid_cache_new(unsigned size)
{
    HybridCache *cache = g_malloc0(sizeof(*cache) + size * sizeof(Entry));

    cache->size = size;
    qemu_mutex_init(&cache->lock);
    return cache;
}

void hybrid_cache_free(HybridCache *cache)
{
    hybrid_cache_empty(cache);
    qemu_mutex_destroy(&cache->lock);
    g_free(cache);
}

/* The entry of @id, or else the one that has been unused for longest. */
static Entry *find_entry(HybridCache *cache, uint64_t id)
{
    Entry *oldest = cache->entries;

    for (Entry *e = cache->entries; e < cache->entries + cache->size; e++) {
        if (e->chunk.data && e->chunk.id == id) {
            return e;
        }
        oldest = e->last_use < oldest->last_use ? e : oldest;
    }
    return oldest;
}

HybridCached *hybrid_cache_enter(HybridCache *cache, uint64_t id)
{
    Entry *e;

    qemu_mutex_lock(&cache->lock);
    e = find_entry(cache, id);
    if (!e->chunk.data || e->chunk.id != id) {
        hybrid_cache_leave(cache);
        return NULL;
    }
    e->last_use = ++cache->clock;
    return &e->chunk;
}

void hybrid_cache_leave(HybridCache *cache)
{
    qemu_mutex_unlock(&cache->lock);
}

static void replace(HybridCache *cache, Entry *e, HybridCached chunk)
{
    g_bytes_unref(e->chunk.data);
    *e = (Entry) { chunk, chunk.data ? ++cache->clock : 0 };
}

void hybrid_cache_put(HybridCache *cache, HybridCached chunk)
{
    Entry *e;

    QEMU_LOCK_GUARD(&cache->lock);
    e = find_entry(cache, chunk.id);
    if (chunk.data || e->chunk.id == chunk.id) {
        replace(cache, e, chunk);
    }
}

void hybrid_cache_empty(HybridCache *cache)
{
    QEMU_LOCK_GUARD(&cache->lock);
    for (unsigned i = 0; i < cache->size; i++) {
        replace(cache, &cache->entries[i], (HybridCached) { 0 });
    }
}
