/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-img check: checksums, and copies against their originals
 */

#include "qemu/osdep.h"
#include "hybrid/places.h"
#include "qemu/memalign.h"
#include "hybrid/seal.h"
#include "block/hybrid/check/private.h"

/* Adjacent slots of one state, for adjacent blocks */
typedef struct SlotRun {
    HybridTier *tier;
    uint32_t first;
    HybridSlotState state;
    HybridSpan span;
    uint32_t checksums[HYBRID_EXTENT_BLOCKS];
} SlotRun;

static int coroutine_fn GRAPH_RDLOCK
co_put_home(HybridStack *stack, HybridSpan span, void *data)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, data,
                                            hybrid_bytes(span.count));

    return hybrid_home_co_write(hybrid_stack_home(stack), (HybridIo) {
        hybrid_bytes(span.block), qiov.size, &qiov
    }, (HybridHomeWrite) { .event = BLKDBG_WRITE_AIO, .tight = true });
}

static bool coroutine_fn GRAPH_RDLOCK
co_rewrite(HybridCheck *c, uint64_t block, void *data)
{
    int ret = hybrid_co_start_writing(c->image, NULL) ?:
              hybrid_co_change_home(c->stack, (HybridSpan) { block, 1 },
                                    co_put_home, data);

    if (ret < 0) {
        hybrid_check_failed(c, c->home, ret, "repair the disk",
                            hybrid_bytes(block));
    }
    return ret == 0;
}

/*
 * Reads the start of @span as if there were no copies, and shortens it to that.
 * -EILSEQ means damage that is found and listed elsewhere.
 */
static int coroutine_fn GRAPH_RDLOCK
co_read_original(HybridCheck *c, HybridSpan *span, uint8_t *buf,
                 HybridSource *source)
{
    g_autofree uint8_t *chunk = NULL;
    QEMUIOVector qiov;
    int ret;

    WITH_QEMU_LOCK_GUARD(c->lock) {
        *source = hybrid_locate_original(c->stack, *span);
        span->count = source->run.count;
    }
    qemu_iovec_init_buf(&qiov, buf, hybrid_bytes(span->count));
    if (source->run.kind == HYBRID_RUN_DATA) {
        return hybrid_store_co_read_buf(source->store,
                                        hybrid_bytes(source->run.host_block),
                                        qiov.size, buf, BLKDBG_READ_AIO);
    }
    if (source->run.kind == HYBRID_RUN_COMPRESSED) {
        chunk = g_malloc(HYBRID_CHUNK_SIZE);
        ret = hybrid_co_load_chunk(source->store, &source->run.chunk, chunk);
        if (ret == 0) {
            memcpy(buf, chunk + hybrid_bytes(span->block % HYBRID_CHUNK_BLOCKS),
                   qiov.size);
        }
        return ret;
    }
    if (source->run.kind == HYBRID_RUN_ABSENT && c->bs->backing) {
        return hybrid_base_co_read(hybrid_stack_base(c->stack), (HybridIo) {
            hybrid_bytes(span->block), qiov.size, &qiov
        }, NULL);
    }
    memset(buf, 0, qiov.size);
    return 0;
}

/* To a backup, a block that is given up has changed. */
static void note_loss(HybridCheck *c, uint64_t block)
{
    bdrv_set_dirty(c->bs, hybrid_bytes(block),
                   MIN(HYBRID_BLOCK_SIZE,
                       c->home->super.size - hybrid_bytes(block)));
}

static void drop_slot(const SlotRun *run, uint64_t i)
{
    HybridSlots *map = &run->tier->store.slots;

    QEMU_LOCK_GUARD(run->tier->store.lock);
    if (map->slot[run->first + i].state != HYBRID_SLOT_FREE) {
        hybrid_slots_remove(map, run->first + i, false);
    }
}

/*
 * A copy that has passed its checksum is what the guest reads, and home has no
 * checksums: so the copy is right.  The base, though, is not ours to mend.
 */
static void coroutine_fn GRAPH_RDLOCK
co_settle_difference(HybridCheck *c, const SlotRun *run, uint64_t i,
                     uint8_t *data, const HybridSource *original)
{
    uint64_t block = run->span.block + i;
    bool fixed = c->repair;

    if (fixed && run->state == HYBRID_SLOT_CLEAN) {
        fixed = co_rewrite(c, block, data);
    } else if (fixed) {
        drop_slot(run, i);
    }
    hybrid_check_report(c, &run->tier->store, fixed, "the copy of the block at "
                        "offset %" PRIu64 " of the disk differs from %s",
                        hybrid_bytes(block),
                        original->run.kind == HYBRID_RUN_ABSENT ? "the base" :
                        original->dirty ? "a newer one" : "what is below");
}

static bool is_sound(const SlotRun *run, const uint8_t *data, uint64_t i)
{
    return hybrid_checksum(data + hybrid_bytes(i), HYBRID_BLOCK_SIZE) ==
           run->checksums[i];
}

static void coroutine_fn GRAPH_RDLOCK
co_compare_copies(HybridCheck *c, const SlotRun *run, uint8_t *data,
                  uint8_t *below)
{
    uint64_t size = c->home->super.size;

    for (uint64_t done = 0; done < run->span.count;) {
        HybridSpan span = { run->span.block + done, run->span.count - done };
        HybridSource original;
        int ret = co_read_original(c, &span, below, &original);

        if (ret < 0 && ret != -EILSEQ) {
            hybrid_check_failed(c, &run->tier->store, ret, "read what is below "
                                "its copy of the disk",
                                hybrid_bytes(span.block));
        }
        for (uint64_t i = 0; i < span.count; i++, done++) {
            uint8_t *copy = data + hybrid_bytes(done);

            if (ret == 0 &&
                memcmp(copy, below + hybrid_bytes(i),
                       MIN(HYBRID_BLOCK_SIZE,
                           size - hybrid_bytes(span.block + i))) != 0 &&
                is_sound(run, data, done)) {
                co_settle_difference(c, run, done, copy, &original);
            }
        }
    }
}

static void verify_slots(HybridCheck *c, const SlotRun *run,
                         const uint8_t *data)
{
    bool dirty = run->state == HYBRID_SLOT_DIRTY;
    bool drop = dirty ? c->salvage : c->repair;

    for (uint64_t i = 0; i < run->span.count; i++) {
        if (is_sound(run, data, i)) {
            continue;
        }
        hybrid_check_report(c, &run->tier->store, drop, "%s of the block at "
                            "offset %" PRIu64 " of the disk fails its "
                            "checksum%s", dirty ? "the only copy" : "a copy",
                            hybrid_bytes(run->span.block + i),
                            dirty && drop ? "; it is lost, and reads as it did "
                            "before" : "");
        c->wants_salvage |= dirty;
        if (dirty && drop) {
            note_loss(c, run->span.block + i);
        }
        if (drop) {
            drop_slot(run, i);
        }
    }
}

static bool next_slot_run(SlotRun *run)
{
    const HybridSlots *map = &run->tier->store.slots;
    const HybridSlot *slot;

    QEMU_LOCK_GUARD(run->tier->store.lock);
    run->first += run->span.count;
    while (run->first < map->end &&
           !hybrid_slot_is_current(&map->slot[run->first])) {
        run->first++;
    }
    if (run->first >= map->end) {
        return false;
    }
    slot = &map->slot[run->first];
    run->state = slot->state;
    run->span = (HybridSpan) { slot->block, 0 };
    for (; run->span.count < MIN(HYBRID_EXTENT_BLOCKS, map->end - run->first) &&
           slot->state == run->state &&
           slot->block == run->span.block + run->span.count; slot++) {
        run->checksums[run->span.count++] = slot->checksum;
    }
    return true;
}

void coroutine_fn hybrid_check_co_slots(HybridCheck *c, HybridTier *tier)
{
    QEMU_AUTO_VFREE uint8_t *data = qemu_blockalign(c->bs,
                                                    2 * HYBRID_EXTENT_SIZE);
    SlotRun run = { .tier = tier };

    while (next_slot_run(&run)) {
        int ret = hybrid_store_co_read_buf(&tier->store,
                                           hybrid_bytes(run.first),
                                           hybrid_bytes(run.span.count), data,
                                           BLKDBG_READ_AIO);

        if (ret < 0) {
            hybrid_check_failed(c, &tier->store, ret, "read",
                                hybrid_bytes(run.first));
            continue;
        }
        verify_slots(c, &run, data);
        if (run.state != HYBRID_SLOT_DIRTY) {
            co_compare_copies(c, &run, data, data + HYBRID_EXTENT_SIZE);
        }
    }
}

/* What the guest gets for a block of a damaged chunk in @store */
typedef enum Fate {
    FATE_UNUSED,
    FATE_ON_TIER,
    FATE_LOST,
} Fate;

static Fate fate_of(HybridCheck *c, const HybridStore *store,
                    uint64_t block)
{
    HybridSpan span = { block, 1 };
    HybridSource source;

    QEMU_LOCK_GUARD(c->lock);
    if (block >= hybrid_blocks(c->home->super.size) ||
        hybrid_locate_below(c->stack, span).store != store) {
        return FATE_UNUSED;
    }
    source = hybrid_locate(c->stack, span);
    return source.tier ? FATE_ON_TIER : FATE_LOST;
}

static bool coroutine_fn GRAPH_RDLOCK
co_replace_block(HybridCheck *c, uint64_t block, Fate fate, uint8_t *buf)
{
    HybridSpan span = { block, 1 };
    int ret;

    if (fate == FATE_LOST) {
        note_loss(c, block);
        ret = hybrid_co_start_writing(c->image, NULL) ?:
              hybrid_co_clear(c->stack, span, HYBRID_RUN_ZERO, true);
    } else {
        QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, buf, HYBRID_BLOCK_SIZE);

        ret = hybrid_co_read(c->stack, (HybridIo) { hybrid_bytes(block),
                                                    qiov.size, &qiov });
    }
    if (ret < 0) {
        hybrid_check_failed(c, c->home, ret, "repair the disk",
                            hybrid_bytes(block));
        return false;
    }
    return fate == FATE_LOST || co_rewrite(c, block, buf);
}

static void coroutine_fn GRAPH_RDLOCK
co_mend_chunk(HybridCheck *c, HybridStore *store, uint64_t block,
              uint16_t blocks, uint8_t *buf)
{
    bool lost = false, used = false, fixed = c->repair;

    for (unsigned i = 0; i < HYBRID_CHUNK_BLOCKS; i++) {
        Fate fate = blocks >> i & 1 ? fate_of(c, store, block + i) :
                                      FATE_UNUSED;

        used |= fate != FATE_UNUSED;
        lost |= fate == FATE_LOST;
        if (fate == FATE_LOST ? c->salvage :
                                fate == FATE_ON_TIER && c->repair) {
            fixed &= co_replace_block(c, block + i, fate, buf);
        }
    }
    fixed &= !lost || c->salvage;
    c->wants_salvage |= lost;
    if (used) {
        hybrid_check_report(c, store, fixed, "the compressed data at offset %"
                            PRIu64 " of the disk is damaged%s",
                            hybrid_bytes(block),
                            !lost ? "; a tier still has it" :
                            fixed ? "; it is lost, and reads as zeroes" : "");
    }
}

static bool get_chunk(HybridStore *store, uint64_t index, unsigned number,
                      HybridChunk *chunk)
{
    const HybridParts *parts;

    QEMU_LOCK_GUARD(store->lock);
    parts = hybrid_extents_parts(&store->extents, index);
    if (!parts || !parts->chunks) {
        return false;
    }
    *chunk = parts->chunks[number];
    return true;
}

static uint64_t next_extent(HybridStore *store, uint64_t index)
{
    QEMU_LOCK_GUARD(store->lock);
    return hybrid_extents_next_placed(&store->extents, index);
}

void coroutine_fn hybrid_check_co_chunks(HybridCheck *c, HybridStore *store)
{
    QEMU_AUTO_VFREE uint8_t *buf = qemu_blockalign(c->bs, HYBRID_CHUNK_SIZE);
    HybridChunk chunk;

    for (uint64_t index = next_extent(store, 0); index < HYBRID_MAX_EXTENTS;
         index = next_extent(store, index + 1)) {
        for (uint64_t i = 0; i < HYBRID_EXTENT_CHUNKS &&
                             get_chunk(store, index, i, &chunk); i++) {
            int ret = chunk.blocks ? hybrid_co_load_chunk(store, &chunk, buf) :
                                     0;

            if (ret == -EILSEQ) {
                co_mend_chunk(c, store, index * HYBRID_EXTENT_BLOCKS +
                              i * HYBRID_CHUNK_BLOCKS, chunk.blocks, buf);
            } else if (ret < 0) {
                hybrid_check_failed(c, store, ret, "read", chunk.offset);
            }
        }
    }
}

static bool coroutine_fn GRAPH_RDLOCK
co_matches_seal(HybridCheck *c, uint64_t offset, uint64_t bytes, void *buf)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, buf, bytes);

    return hybrid_sealed_co_read(c->sealed,
                                 (HybridIo) { offset, bytes, &qiov }) == 0;
}

static void coroutine_fn GRAPH_RDLOCK
co_check_sealed_range(HybridCheck *c, uint64_t offset, uint64_t end, void *buf)
{
    for (; offset < end; offset += HYBRID_EXTENT_SIZE) {
        uint64_t stop = MIN(end, offset + HYBRID_EXTENT_SIZE);

        if (co_matches_seal(c, offset, stop - offset, buf)) {
            continue;
        }
        for (uint64_t at = offset; at < stop; at += HYBRID_CHUNK_SIZE) {
            if (!co_matches_seal(c, at, MIN(stop - at, HYBRID_CHUNK_SIZE),
                                 buf)) {
                hybrid_check_report(c, c->home, false, "the data at offset "
                                    "%" PRIu64 " of the disk is not what was "
                                    "sealed", at);
            }
        }
    }
}

void coroutine_fn hybrid_check_co_seal(HybridCheck *c)
{
    const uint64_t page_covers = hybrid_bytes((uint64_t)HYBRID_PAGE_DIGESTS *
                                              HYBRID_CHUNK_BLOCKS);
    QEMU_AUTO_VFREE void *buf = qemu_blockalign(c->bs, HYBRID_EXTENT_SIZE);
    uint64_t size = c->home->super.size;

    hybrid_sealed_leave_shared(c->sealed);
    for (uint64_t at = 0; at < size; at += page_covers) {
        int ret = hybrid_sealed_co_probe(c->sealed, at);

        if (ret < 0) {
            hybrid_check_report(c, c->home, false, "the hash tree is damaged "
                                "from offset %" PRIu64 " of the disk on", at);
        } else if (ret) {
            co_check_sealed_range(c, at, MIN(size, at + page_covers), buf);
        }
        if (ret == -EILSEQ) {
            break;
        }
    }
}
