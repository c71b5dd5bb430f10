/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store on a disk in memory, which can lose power
 */

#include "hybrid/plain.h"
#include "memstore.h"

#define SECTOR_SIZE 512

static GHashTable *new_blocks(void)
{
    return g_hash_table_new_full(NULL, NULL, NULL, g_free);
}

static uint8_t *find_block(GHashTable *blocks, uint64_t block)
{
    return g_hash_table_lookup(blocks, GSIZE_TO_POINTER(block));
}

void mem_store_read(MemStore *store, uint64_t block, uint64_t count, void *buf)
{
    for (uint64_t i = 0; i < count; i++) {
        const uint8_t *data = find_block(store->blocks, block + i);
        uint8_t *out = (uint8_t *)buf + hybrid_bytes(i);

        if (data) {
            memcpy(out, data, HYBRID_BLOCK_SIZE);
        } else {
            memset(out, 0, HYBRID_BLOCK_SIZE);
        }
    }
}

void mem_store_write(MemStore *store, uint64_t block, uint64_t count,
                     const void *buf)
{
    for (uint64_t i = 0; i < count; i++) {
        if (!find_block(store->synced, block + i)) {
            uint8_t *old = g_malloc(HYBRID_BLOCK_SIZE);

            mem_store_read(store, block + i, 1, old);
            g_hash_table_insert(store->synced, GSIZE_TO_POINTER(block + i),
                                old);
        }
        g_hash_table_insert(store->blocks, GSIZE_TO_POINTER(block + i),
                            g_memdup2((const uint8_t *)buf + hybrid_bytes(i),
                                      HYBRID_BLOCK_SIZE));
    }
}

static bool sync_disk(MemStore *store)
{
    if (!store->syncs_left) {
        return false;
    }
    store->syncs_left -= store->syncs_left > 0;
    g_hash_table_remove_all(store->synced);
    return true;
}

void mem_store_cut(MemStore *store, GRand *rand)
{
    unsigned percent_lost = g_rand_int_range(rand, 0, 4) * 15;
    GHashTableIter iter;
    void *block, *old;

    g_hash_table_iter_init(&iter, store->synced);
    while (g_hash_table_iter_next(&iter, &block, &old)) {
        uint8_t *data = g_hash_table_lookup(store->blocks, block);

        for (size_t at = 0; at < HYBRID_BLOCK_SIZE; at += SECTOR_SIZE) {
            if (g_rand_int(rand) % 100 < percent_lost) {
                memcpy(data + at, (uint8_t *)old + at, SECTOR_SIZE);
            }
        }
    }
    store->syncs_left = -1;
    sync_disk(store);
}

static void put_super(MemStore *store)
{
    uint8_t copy[HYBRID_SUPER_SIZE];
    size_t size = hybrid_super_encode(&store->super, copy);

    for (unsigned i = 0; i < HYBRID_SUPER_REPLICAS; i++) {
        mem_store_write(store,
                        hybrid_blocks(hybrid_super_offset(
                            i, store->super.generation)),
                        hybrid_blocks(size), copy);
    }
}

MemStore *mem_store_new(uint64_t capacity)
{
    MemStore *store = g_new0(MemStore, 1);
    HybridSuper *super = &store->super;

    store->blocks = new_blocks();
    store->synced = new_blocks();
    store->length = capacity ? capacity : HYBRID_MAX_SIZE;
    store->syncs_left = -1;
    super->salt = 1;
    super->role = capacity ? HYBRID_ROLE_TIER : HYBRID_ROLE_HOME;
    super->master_bits = capacity ? HYBRID_MIN_MASTER_BITS :
                                    HYBRID_MAX_MASTER_BITS;
    super->log_master = MAX(1, HYBRID_SUPER_AREA >> super->master_bits);
    super->self.present = capacity;
    super->self.capacity = capacity;
    put_super(store);
    sync_disk(store);
    return store;
}

static void unload(MemStore *store)
{
    if (store->loaded) {
        hybrid_slots_destroy(&store->slots);
        hybrid_extents_destroy(&store->extents);
        hybrid_log_destroy(&store->log);
        hybrid_space_destroy(&store->space);
        hybrid_rangemap_clear(&store->lost);
        store->loaded = false;
    }
}

void mem_store_free(MemStore *store)
{
    unload(store);
    g_hash_table_unref(store->blocks);
    g_hash_table_unref(store->synced);
    g_free(store);
}

static void start_empty(MemStore *store)
{
    const HybridSuper *super = &store->super;

    store->loaded = true;
    if (super->role == HYBRID_ROLE_TIER) {
        hybrid_space_init(&store->space, super->master_bits,
                          super->self.capacity);
        hybrid_log_init(&store->log, super, &store->space, &hybrid_slots_ops,
                        &store->slots);
        g_assert_true(hybrid_slots_init(&store->slots, &store->log,
                                        super->self.capacity));
    } else {
        hybrid_space_init(&store->space, super->master_bits, UINT64_MAX);
        hybrid_log_init(&store->log, super, &store->space, &hybrid_extents_ops,
                        &store->extents);
        hybrid_extents_init(&store->extents, &store->log);
        store->extents.journal.is_allowed = true;
    }
}

static const char *replay_log(MemStore *store, HybridReplay *replay,
                              uint8_t *buf)
{
    const HybridVouches *doubts;
    bool data_is_there = true;
    HybridPlace place;

    while (hybrid_replay_wants(replay, &place)) {
        const char *problem;

        mem_store_read(store, hybrid_blocks(place.offset),
                       hybrid_blocks(place.bytes), buf);
        problem = hybrid_replay_feed(replay, buf);
        if (problem) {
            return problem;
        }
    }
    doubts = hybrid_replay_doubts(replay);
    for (unsigned i = 0; i < doubts->count; i++) {
        mem_store_read(store, doubts->host_block[i], 1, buf);
        data_is_there &= hybrid_checksum(buf, HYBRID_BLOCK_SIZE) ==
                         doubts->checksum[i];
    }
    return hybrid_replay_finish(replay, data_is_there);
}

const char *mem_store_load(MemStore *store, bool salvage)
{
    static uint8_t buf[1 << HYBRID_MAX_MASTER_BITS];
    HybridReplay replay;
    const char *problem;
    unsigned replicas;
    uint64_t index = 0;

    unload(store);
    mem_store_read(store, 0, hybrid_blocks(HYBRID_SUPER_AREA), buf);
    problem = hybrid_super_decode(&store->super, buf, &replicas);
    if (problem) {
        return problem;
    }
    start_empty(store);
    hybrid_replay_init(&replay, &store->log, &store->super, salvage);
    problem = replay_log(store, &replay, buf);
    if (!problem && store->pads) {
        g_autoptr(GByteArray) notes = g_byte_array_new();

        g_assert_true(hybrid_pads_collect(store->pads, &store->log, notes));
        problem = hybrid_replay_notes(&replay, notes);
    }
    if (!problem && salvage) {
        problem = hybrid_salvage_map(&replay, store->length, &store->lost);
    } else if (!problem && store->super.role == HYBRID_ROLE_TIER) {
        problem = hybrid_slots_index(&store->slots);
    } else if (!problem) {
        problem = hybrid_extents_claim(&store->extents, &index, store->length);
    }
    store->damage = replay.damage;
    store->log.changes += replay.has_leftovers;
    hybrid_log_update_reserve(&store->log);
    hybrid_replay_destroy(&replay);
    return problem;
}

bool mem_store_write_super(MemStore *store)
{
    store->super.generation++;
    store->super.log_durable = store->log.end;
    hybrid_log_describe(&store->log, &store->super);
    put_super(store);
    if (!sync_disk(store)) {
        return false;
    }
    store->log.session = store->super.generation;
    hybrid_log_trim(&store->log, &store->super);
    return true;
}

static bool write_sealed(MemStore *store)
{
    g_autoptr(GArray) freed = NULL;
    HybridLog *log = &store->log;
    GByteArray *frames = log->sealed->frames;

    if (!hybrid_log_place(log) ||
        (log->sealed->sync_first && !sync_disk(store))) {
        return false;
    }
    for (uint64_t i = 0; i < hybrid_blocks(frames->len); i++) {
        mem_store_write(store,
                        hybrid_blocks(hybrid_log_frame_offset(log,
                                                              log->end + i)),
                        1, frames->data + hybrid_bytes(i));
    }
    if (log->savepoint == HYBRID_SAVEPOINT_DURABLE ?
        !mem_store_write_super(store) : !sync_disk(store)) {
        return false;
    }
    freed = hybrid_log_finish(log);
    for (unsigned i = 0; i < freed->len; i++) {
        HybridPlace place = g_array_index(freed, HybridPlace, i);

        hybrid_space_free(&store->space, place.offset, place.bytes);
    }
    return true;
}

bool mem_store_commit(MemStore *store)
{
    hybrid_log_seal(&store->log);
    while (store->log.sealed) {
        if (!write_sealed(store)) {
            return false;
        }
    }
    return true;
}

bool mem_store_replace_log(MemStore *store)
{
    hybrid_log_start_afresh(&store->log, store->super.salt + 1);
    while (store->log.savepoint != HYBRID_SAVEPOINT_DURABLE) {
        store->log.changes++;
        if (!mem_store_commit(store)) {
            return false;
        }
    }
    store->super.salt = store->log.salt;
    return mem_store_write_super(store);
}

void mem_store_audit(MemStore *store)
{
    HybridAudit audit = hybrid_audit(&store->log);

    g_assert_cmpuint(audit.shared, ==, 0);
    g_assert_cmpuint(audit.unprotected, ==, 0);
    g_assert_cmpuint(audit.leaked, ==, 0);
}
