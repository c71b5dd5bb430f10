/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An image with one fast tier, and no data
 */

#include "hybrid/plain.h"
#include "hybrid/buffer.h"
#include "model.h"

/* The hard disk of the benchmarks */
#define SEEK_SECONDS    0.008
#define SYNC_SECONDS    0.004
#define BYTES_PER_SECOND 150e6
#define JUST_AHEAD      (1 << 20)

/* Longer requests are cut up, as in the driver. */
#define WINDOW_BLOCKS   1024

#define MAX_SEARCHES    64

typedef struct Model {
    const Setup *setup;
    Result *result;
    uint64_t arm;           /* the block under it */
    bool home_unsynced;

    HybridSuper super;
    HybridSpace space;
    HybridLog log;
    HybridSlots map;
    void *rule;             /* NULL without a tier */
    uint64_t write_back_cursor;
    bool tier_unflushed;

    HybridAround *around;   /* NULL without a buffer */
    HybridFrames *frames;
} Model;

static void use_disk(Model *m, HybridSpan span)
{
    uint64_t skipped = hybrid_bytes(span.block - m->arm);

    m->result->slow_seconds +=
        (skipped <= JUST_AHEAD ? (double)skipped / BYTES_PER_SECOND :
                                 SEEK_SECONDS) +
        (double)hybrid_bytes(span.count) / BYTES_PER_SECOND;
    m->arm = span.block + span.count;
}

static void read_disk(Model *m, HybridSpan span)
{
    use_disk(m, span);
    m->result->slow_reads++;
    m->result->slow_read_bytes += hybrid_bytes(span.count);
}

static void write_disk(Model *m, HybridSpan span)
{
    use_disk(m, span);
    m->result->slow_writes++;
    m->home_unsynced = true;
}

static void sync_disk(Model *m)
{
    m->result->slow_seconds += m->home_unsynced ? SYNC_SECONDS : 0;
    m->home_unsynced = false;
}

static void commit_tier(Model *m)
{
    g_autoptr(GArray) freed = NULL;

    hybrid_log_seal(&m->log);
    if (!hybrid_log_place(&m->log)) {
        g_error("the log has outgrown its reserve");
    }
    m->result->tier_written_bytes += m->log.sealed->frames->len;
    if (m->log.savepoint == HYBRID_SAVEPOINT_DURABLE) {
        hybrid_log_describe(&m->log, &m->super);
        hybrid_log_trim(&m->log, &m->super);
        m->result->tier_written_bytes += hybrid_bytes(HYBRID_SUPER_REPLICAS);
    }
    freed = hybrid_log_finish(&m->log);
    for (unsigned i = 0; i < freed->len; i++) {
        HybridPlace place = g_array_index(freed, HybridPlace, i);

        hybrid_space_free(&m->space, place.offset, place.bytes);
    }
    m->tier_unflushed = false;
}

static uint32_t slot_of(const Model *m, uint64_t block)
{
    return m->rule ? hybrid_slots_find(&m->map, block) : 0;
}

static bool is_dirty(const Model *m, uint64_t block)
{
    return m->map.slot[slot_of(m, block)].state == HYBRID_SLOT_DIRTY;
}

static void write_back_extent(Model *m, uint64_t index)
{
    HybridSpan run = { 0 };
    uint64_t held_from = index * HYBRID_EXTENT_BLOCKS;

    for (uint64_t block = held_from; block / HYBRID_EXTENT_BLOCKS == index;
         block++) {
        uint64_t end = run.block + run.count;

        if (!slot_of(m, block)) {
            held_from = block + 1;
        } else if (is_dirty(m, block)) {
            hybrid_slots_set_state(&m->map, slot_of(m, block),
                                   HYBRID_SLOT_CLEAN);
            if (run.count &&
                (held_from > end || block - end > HYBRID_MAX_BRIDGE)) {
                write_disk(m, run);
                run.count = 0;
            }
            run.block = run.count ? run.block : block;
            run.count = block + 1 - run.block;
        }
    }
    write_disk(m, run);
}

static void write_back(Model *m, uint64_t dirty_left)
{
    while (m->map.count[HYBRID_SLOT_DIRTY] > dirty_left) {
        uint64_t index = hybrid_slots_next_extent(&m->map, m->write_back_cursor,
                                                  HYBRID_MAX_EXTENTS, true);

        if (index < HYBRID_MAX_EXTENTS) {
            write_back_extent(m, index);
        }
        m->write_back_cursor = index < HYBRID_MAX_EXTENTS ? index + 1 : 0;
    }
    sync_disk(m);
}

static bool make_room(Model *m, uint64_t wanted)
{
    uint64_t slack = hybrid_policy_slack(&m->map);
    uint64_t in_sight = hybrid_space_free_blocks(&m->space);
    unsigned searches = 0;

    if (in_sight >= wanted && in_sight >= slack) {
        return true;
    }
    for (in_sight += m->space.retired->len;
         in_sight < wanted + 2 * slack && searches < MAX_SEARCHES;) {
        uint32_t slot = m->setup->rule->evict(m->rule);

        if (slot) {
            hybrid_slots_remove(&m->map, slot, false);
            in_sight++;
        }
        searches = slot ? 0 : searches + 1;
    }
    commit_tier(m);
    return hybrid_space_free_blocks(&m->space) >= wanted;
}

/* A trace has no contents, so previous versions are of no use. */
static bool put_block(Model *m, uint64_t block, HybridSlotState state)
{
    unsigned count = 1;
    uint32_t old, slot;

    if (!make_room(m, 1)) {
        return false;
    }
    old = slot_of(m, block);
    slot = hybrid_space_alloc_run(&m->space, &count) >> HYBRID_BLOCK_BITS;
    hybrid_slots_insert(&m->map, slot, block, 0, state);
    if (old) {
        hybrid_slots_remove(&m->map, old, false);
    }
    m->setup->rule->entered(m->rule, slot);
    m->result->tier_written_bytes += HYBRID_BLOCK_SIZE;
    if (m->log.changes >= HYBRID_COMMIT_CHANGES) {
        commit_tier(m);
    }
    return true;
}

static bool is_near(const Model *m, uint64_t block)
{
    return slot_of(m, block) ||
           (m->frames &&
            hybrid_frames_find(m->frames, block) != HYBRID_NO_FRAME);
}

/* Reads all that is lacking of @window at once, and keeps it. */
static void read_window(Model *m, HybridSpan window)
{
    while (is_near(m, window.block)) {
        window.block++;
        window.count--;
    }
    while (is_near(m, window.block + window.count - 1)) {
        window.count--;
    }
    read_disk(m, window);
    for (uint64_t i = 0; i < window.count; i++) {
        if (!is_near(m, window.block + i)) {
            hybrid_frames_insert(m->frames, window.block + i);
        }
    }
}

static void fetch(Model *m, uint64_t offset, uint64_t bytes)
{
    HybridSpan span = hybrid_span(offset, bytes), window = { 0 };
    uint64_t end = span.block + span.count;

    for (uint64_t block = span.block; block < end; block++) {
        uint64_t from = MAX(offset, hybrid_bytes(block));
        HybridSpan run = { block, 1 };

        if (slot_of(m, block)) {
            continue;
        }
        if (m->around && !window.count) {
            window = hybrid_around_plan(m->around, from, offset + bytes - from);
            span = hybrid_span(from, offset + bytes - from);
        }
        if (is_near(m, block)) {
            continue;
        }
        if (window.count > span.count) {
            read_window(m, window);
            return;
        }
        while (block + 1 < end && !slot_of(m, block + 1)) {
            run.count++;
            block++;
        }
        read_disk(m, run);
    }
}

static void guest_read(Model *m, uint64_t offset, uint64_t bytes)
{
    HybridSpan span = hybrid_span(offset, bytes);
    uint8_t levels[WINDOW_BLOCKS];
    bool admit = m->rule &&
                 m->setup->rule->read(m->rule, offset, bytes, levels);

    fetch(m, offset, bytes);
    for (uint64_t i = 0; admit && i < span.count; i++) {
        if (levels[i] != HYBRID_STAY) {
            put_block(m, span.block + i, HYBRID_SLOT_CLEAN);
        }
    }
}

static void write_around_tier(Model *m, HybridSpan span)
{
    bool had_copy = false;

    for (uint64_t i = 0; i < span.count; i++) {
        uint32_t slot = slot_of(m, span.block + i);

        if (slot) {
            had_copy |= m->map.slot[slot].state == HYBRID_SLOT_CLEAN;
            hybrid_slots_remove(&m->map, slot, false);
        }
    }
    if (had_copy && !m->setup->writethrough) {
        commit_tier(m);
    }
    write_disk(m, span);
}

static void write_to_tier(Model *m, HybridSpan span)
{
    uint64_t limit = hybrid_policy_capacity(&m->map) * m->setup->dirty_share /
                     100;

    if (m->setup->writethrough) {
        write_around_tier(m, span);
    }
    for (; span.count && put_block(m, span.block, m->setup->writethrough ?
                                   HYBRID_SLOT_CLEAN : HYBRID_SLOT_DIRTY);
         span.block++, span.count--) {
        if (m->map.count[HYBRID_SLOT_DIRTY] > limit) {
            write_back(m, limit * 3 / 4);
        }
    }
    if (!m->setup->writethrough && span.count) {
        write_around_tier(m, span);
    }
    m->tier_unflushed |= !m->setup->writethrough;
}

static void guest_write(Model *m, uint64_t offset, uint64_t bytes)
{
    HybridSpan span = hybrid_span(offset, bytes);
    HybridWriteGain gain = m->setup->writethrough ? HYBRID_GAIN_NONE :
                                                    HYBRID_GAIN_SEEK;
    bool head = offset % HYBRID_BLOCK_SIZE;

    if (m->rule && m->setup->rule->write(m->rule, offset, bytes, gain)) {
        if (head) {
            fetch(m, hybrid_bytes(span.block), HYBRID_BLOCK_SIZE);
        }
        if ((offset + bytes) % HYBRID_BLOCK_SIZE && (span.count > 1 || !head)) {
            fetch(m, hybrid_bytes(span.block + span.count - 1),
                  HYBRID_BLOCK_SIZE);
        }
        write_to_tier(m, span);
    } else {
        write_around_tier(m, span);
    }
    if (m->frames) {
        hybrid_frames_forget(m->frames, span);
    }
}

static void guest_flush(Model *m)
{
    if (m->rule && m->setup->rule->flush) {
        m->setup->rule->flush(m->rule);
    }
    sync_disk(m);
    if (m->tier_unflushed) {
        commit_tier(m);
    }
}

static void play(Model *m, const Request *request)
{
    uint64_t end = request->offset + request->bytes;

    if (request->op == OP_FLUSH) {
        guest_flush(m);
    }
    for (uint64_t offset = request->offset, next; offset < end; offset = next) {
        next = MIN(end, hybrid_bytes((offset >> HYBRID_BLOCK_BITS) +
                                     WINDOW_BLOCKS));
        (request->op == OP_READ ? guest_read : guest_write)(m, offset,
                                                            next - offset);
    }
}

static bool make_tier(Model *m)
{
    uint64_t size = m->setup->tier_size;
    uint32_t frames = m->setup->buffer_size >> HYBRID_BLOCK_BITS;

    m->super.master_bits = hybrid_tier_master_bits(size);
    hybrid_space_init(&m->space, m->super.master_bits, size);
    m->super.log_master = hybrid_space_alloc_log(&m->space) >>
                          m->super.master_bits;
    hybrid_log_init(&m->log, &m->super, &m->space, &hybrid_slots_ops, &m->map);
    if (!hybrid_slots_init(&m->map, &m->log, size)) {
        return false;
    }
    hybrid_log_update_reserve(&m->log);
    m->rule = m->setup->rule->create(&m->map);
    if (frames) {
        m->around = hybrid_around_new(frames);
        m->frames = hybrid_frames_new(frames);
    }
    return true;
}

static void destroy_tier(Model *m)
{
    g_clear_pointer(&m->rule, m->setup->rule->destroy);
    hybrid_around_free(m->around);
    hybrid_frames_free(m->frames);
    hybrid_slots_destroy(&m->map);
    hybrid_log_destroy(&m->log);
    hybrid_space_destroy(&m->space);
}

bool model_run(const Setup *setup, const Trace *trace, Result *result)
{
    g_autofree Model *m = g_new0(Model, 1);
    bool ok;

    *result = (Result) { 0 };
    m->setup = setup;
    m->result = result;
    ok = !setup->tier_size || make_tier(m);
    for (unsigned i = 0; ok && i < trace->requests->len; i++) {
        play(m, &g_array_index(trace->requests, Request, i));
    }
    write_back(m, 0);
    if (setup->tier_size) {
        destroy_tier(m);
    }
    return ok;
}
