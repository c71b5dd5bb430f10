/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Frames, records and both maps: a store that loads must survive being used,
 * and one that was salvaged must have one owner for every place
 *
 * The input is a byte of modes, two bytes of the superblock's log position, and
 * then frames.  Each is a byte of flags, the fields that those ask for, and
 * records up to a type of 0.  Numbers and checksums are filled in.
 */

#include "hybrid/plain.h"
#include "../unit/memstore.h"
#include "fuzz.h"

#define MAX_FRAMES      48
#define MAX_CLEARED     64

#define MODE_TIER       (1 << 0)
#define MODE_SALVAGE    (1 << 1)
#define MODE_SHORT_FILE (1 << 2)

#define NOT_LAST        (1 << 0)
#define BAD_CHECKSUM    (1 << 1)
#define OTHER_SESSION   (1 << 2)
#define OWN_COMMIT      (1 << 3)    /* one byte follows */
#define OWN_NEXT        (1 << 4)    /* four bytes follow */
#define RAW_RECORDS     (1 << 5)    /* a length byte follows, then as it is */

typedef struct Builder {
    MemStore *store;
    uint64_t frame;
    uint64_t commit;
    uint32_t master;
    uint32_t next_master;
} Builder;

static void build_records(HybridReader *r, uint8_t *pos, const uint8_t *end)
{
    for (unsigned type = hybrid_get(r, 1); type; type = hybrid_get(r, 1)) {
        size_t size = hybrid_get(r, 1);

        /* Vouches come in multiples, so that their limit can be reached. */
        size_t room = type == HYBRID_RECORD_VOUCH && size > 128 ? size * 9 :
                                                                  size;

        if (HYBRID_RECORD_HEADER + room > (size_t)(end - pos)) {
            break;
        }
        hybrid_put(&pos, type, 1);
        hybrid_put(&pos, room, 2);
        hybrid_get_bytes(r, pos, MIN(size, r->left));
        pos += room;
    }
}

static void build_frame(Builder *b, HybridReader *r, unsigned per_master)
{
    uint8_t frame[HYBRID_FRAME_SIZE] = { 0 };
    uint8_t *pos = frame + 8;
    unsigned flags = hybrid_get(r, 1);

    hybrid_put(&pos, b->frame, 8);
    hybrid_put(&pos, flags & OWN_COMMIT ? hybrid_get(r, 1) : b->commit, 8);
    hybrid_put(&pos, flags & OTHER_SESSION, 8);
    b->next_master = flags & OWN_NEXT ? hybrid_get(r, 4) : b->next_master;
    hybrid_put(&pos, b->next_master, 4);
    hybrid_put(&pos, flags & NOT_LAST ? 0 : HYBRID_FRAME_LAST, 4);
    if (flags & RAW_RECORDS) {
        hybrid_get_bytes(r, pos, hybrid_get(r, 1));
    } else {
        build_records(r, pos, frame + sizeof(frame));
    }
    pos = frame;
    hybrid_put(&pos, hybrid_hash(frame + 8, sizeof(frame) - 8,
                                 b->store->super.salt ^ (flags & BAD_CHECKSUM)),
               8);
    if (b->master > 1 || per_master == HYBRID_EXTENT_BLOCKS) {
        mem_store_write(b->store,
                        (uint64_t)b->master * per_master +
                        b->frame % per_master, 1, frame);
    }
    b->commit = flags & NOT_LAST ? b->commit : b->frame + 1;
    if (++b->frame % per_master == 0) {
        b->master = b->next_master;
        b->next_master = 0;
    }
}

static void build_store(MemStore *store, HybridReader *r)
{
    HybridSuper *super = &store->super;
    unsigned per_master = 1u << (super->master_bits - HYBRID_BLOCK_BITS);
    uint8_t copy[HYBRID_SUPER_SIZE];
    Builder b = { .store = store, .master = super->log_master };

    /* Near the end of a master block, which also keeps the run short. */
    super->log_start = per_master - 1 - hybrid_get(r, 1) % 16;
    super->log_durable = super->log_start + hybrid_get(r, 1) % MAX_FRAMES;
    super->generation = 2;
    mem_store_write(store, 0, hybrid_blocks(hybrid_super_encode(super, copy)),
                    copy);
    b.frame = super->log_start;
    b.commit = b.frame;
    for (unsigned i = 0; i < MAX_FRAMES && r->left; i++) {
        build_frame(&b, r, per_master);
    }
}

static void use_extents(HybridExtents *map)
{
    uint64_t index = hybrid_extents_next_placed(map, 0);

    for (unsigned i = 0; i < MAX_CLEARED && index < HYBRID_MAX_EXTENTS; i++) {
        uint64_t block = index * HYBRID_EXTENT_BLOCKS;
        HybridSpan span = { block + i * 37 % 200, 1 + i * 11 % 50 };

        hybrid_extents_clear(map, span, HYBRID_RUN_ZERO, true);
        if (hybrid_extents_place(map, &span, 0)) {
            hybrid_extents_settle(map, span, true);
        }
        if (i % 2) {
            hybrid_extents_clear(map,
                                 (HybridSpan) { block, HYBRID_EXTENT_BLOCKS },
                                 HYBRID_RUN_ABSENT, true);
        }
        index = hybrid_extents_next_placed(map, index + 1);
    }
}

static void use_journal(HybridExtents *map)
{
    HybridJournal *journal = &map->journal;
    HybridSpan extents = { 0 };
    HybridLayers layers;

    journal->closing = journal->open++;
    for (unsigned i = 0; i < MAX_CLEARED &&
         hybrid_rangemap_next_span(&journal->entries, &extents); i++) {
        uint64_t block = extents.block * HYBRID_EXTENT_BLOCKS;
        HybridSpan span = { block + i * 37 % 200, 1 + i * 11 % 50 };
        uint64_t host = hybrid_journal_place(journal, &span);

        if (host) {
            hybrid_journal_put(journal, HYBRID_LAYER_OPEN, span, host);
            hybrid_journal_let_go(journal, (HybridSpan) { host, span.count });
        }
        hybrid_journal_expand(journal, extents.block, &layers);
        if (hybrid_layers_master(&layers)) {
            hybrid_extents_adopt(map, extents.block,
                                 hybrid_layers_master(&layers));
        }
        hybrid_journal_erase(journal, i % (HYBRID_ALL_LAYERS + 1),
                             (HybridSpan) { block + 9, 300 });
    }
}

static void use_slots(HybridSlots *map)
{
    for (uint32_t i = 0, end = map->end; i < end; i++) {
        unsigned count = 1;
        uint64_t offset;

        if (map->slot[i].state == HYBRID_SLOT_FREE) {
            continue;
        }
        offset = i % 2 ? hybrid_space_alloc_run(map->log->space, &count) : 0;
        if (offset) {
            hybrid_slots_insert(map, hybrid_blocks(offset), map->slot[i].block,
                                0, HYBRID_SLOT_DIRTY);
        } else if (i % 4) {
            hybrid_slots_set_state(map, i, HYBRID_SLOT_CLEAN);
        } else {
            hybrid_slots_remove(map, i, false);
        }
    }
}

static void use_store(MemStore *store, unsigned mode)
{
    HybridAudit audit = hybrid_audit(&store->log);

    g_assert_cmpuint(audit.unprotected, ==, 0);
    if (mode & MODE_SALVAGE) {
        mem_store_audit(store);
    }
    if (mode & MODE_TIER) {
        use_slots(&store->slots);
    } else {
        use_journal(&store->extents);
        use_extents(&store->extents);
    }
    if (!(mode & MODE_SALVAGE)) {
        mem_store_commit(store);
        return;
    }
    if (mem_store_replace_log(store)) {
        store->length = 2 * HYBRID_MAX_SIZE;
        g_assert_null(mem_store_load(store, false));
        mem_store_audit(store);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    HybridReader r = hybrid_reader(data, size);
    unsigned mode = hybrid_get(&r, 1);
    MemStore *store = mem_store_new(mode & MODE_TIER ? HYBRID_MIN_TIER_SIZE :
                                                       0);

    if (mode & MODE_SHORT_FILE) {
        store->length = 7 * HYBRID_EXTENT_SIZE / 2;
    }
    build_store(store, &r);
    if (!mem_store_load(store, mode & MODE_SALVAGE)) {
        use_store(store, mode);
    }
    mem_store_free(store);
    return 0;
}
