/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writing dirty blocks back in place, where no recovery point is kept
 *
 * No guest request waits for this.  A slot is marked as being cleaned when it
 * is picked, and whatever changes its block takes the mark off.  Slots that
 * still have it once home has committed become clean.
 *
 * A few clean blocks between two dirty ones are written along with them, which
 * changes nothing at home and makes one request of two.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"
#include "trace.h"

/* Looked at in one step */
#define STEP_EXTENTS    1024

/* Home commits after this many blocks, or a sixteenth of the tier. */
#define MAX_UNCOMMITTED 8192

/* Writes that are made without asking whether the guest wants the disk */
#define MAX_RUNS        8

/* What is to be written of one extent. */
typedef struct Picked {
    HybridTier *tier;
    uint64_t *cursor;       /* the next block to be looked at */
    uint64_t end;
    uint64_t first_block;
    unsigned count;
    unsigned dirty_beyond;  /* in this extent, and left for later */
    uint32_t slot[HYBRID_EXTENT_BLOCKS];    /* 0: not picked */
    uint32_t checksum[HYBRID_EXTENT_BLOCKS];
    uint8_t *data;
    unsigned writes;
    int read_error;         /* of blocks that were left out for it */
} Picked;

static void pick(Picked *p, uint64_t block, uint32_t index)
{
    HybridSlot *slot = &p->tier->store.slots.slot[index];

    slot->cleaning = true;
    p->slot[block - p->first_block] = index;
    p->checksum[block - p->first_block] = slot->checksum;
    p->count++;
}

/* Picks the blocks of @gap if that joins the dirty ones on its two sides. */
static bool bridge(Picked *p, HybridSpan gap)
{
    const HybridSlots *map = &p->tier->store.slots;

    if (!hybrid_can_bridge(stack_of(p->tier), gap)) {
        return false;
    }
    for (uint64_t block = gap.block; block < gap.block + gap.count; block++) {
        pick(p, block, hybrid_slots_find(map, block));
    }
    return true;
}

/* Picks dirty blocks from the cursor to @end, in at most @max_runs runs. */
static void pick_runs(Picked *p, uint64_t end, unsigned max_runs)
{
    const HybridSlots *map = &p->tier->store.slots;
    uint64_t run_end = 0;
    unsigned runs = 0;

    for (uint64_t block = *p->cursor; block < end; block++) {
        uint32_t index = hybrid_slots_find(map, block);
        const HybridSlot *slot = &map->slot[index];

        if (slot->state != HYBRID_SLOT_DIRTY || slot->cleaning) {
            continue;
        }
        if (slot->damaged) {
            stack_of(p->tier)->pass_met_damage = true;
            continue;
        }
        if (runs <= max_runs) {
            runs += !runs ||
                    (block > run_end &&
                     !bridge(p, (HybridSpan) { run_end, block - run_end }));
        }
        if (runs > max_runs) {
            p->dirty_beyond++;
        } else {
            pick(p, block, index);
            run_end = block + 1;
        }
    }
    *p->cursor = p->dirty_beyond ? run_end : end;
}

/* Picks from the next extent that the tier has; false at the end of a pass. */
static bool pick_next(Picked *p)
{
    HybridStack *s = stack_of(p->tier);
    HybridSlots *map = &p->tier->store.slots;
    uint64_t index, end;

    QEMU_LOCK_GUARD(&s->lock);
    index = hybrid_slots_next_extent(map, *p->cursor / HYBRID_EXTENT_BLOCKS,
                                     HYBRID_MAX_EXTENTS, false);
    p->count = 0;
    p->dirty_beyond = 0;
    p->first_block = index * HYBRID_EXTENT_BLOCKS;
    *p->cursor = MAX(*p->cursor, p->first_block);
    if (*p->cursor >= p->end || !hybrid_tier_dirty(p->tier)) {
        *p->cursor = p->end;
        return false;
    }
    end = MIN(p->end, p->first_block + HYBRID_EXTENT_BLOCKS);
    if (hybrid_slots_dirty_in_extent(map, index)) {
        memset(p->slot, 0, sizeof(p->slot));
        pick_runs(p, end, s->outlook->pace.brief ? 1 : MAX_RUNS);
    } else {
        *p->cursor = end;
    }
    return *p->cursor < p->end;
}

static void unpick(Picked *p, unsigned i)
{
    p->tier->store.slots.slot[p->slot[i]].cleaning = false;
    p->slot[i] = 0;
}

static void verify(Picked *p, unsigned i, int error)
{
    if (error) {
        QEMU_LOCK_GUARD(p->tier->store.lock);
        unpick(p, i);
        p->read_error = error;
    } else if (hybrid_checksum(p->data + hybrid_bytes(i), HYBRID_BLOCK_SIZE) !=
               p->checksum[i]) {
        QEMU_LOCK_GUARD(p->tier->store.lock);

        /* Without the mark, the slot may have been reused meanwhile. */
        if (p->tier->store.slots.slot[p->slot[i]].cleaning) {
            hybrid_tier_bad_slot(p->tier, p->slot[i], p->first_block + i,
                                 p->checksum[i], true);
        }
        unpick(p, i);
    }
}

static void coroutine_fn GRAPH_RDLOCK co_read_picked(Picked *p)
{
    QEMU_UNINITIALIZED int errors[HYBRID_EXTENT_BLOCKS];
    unsigned failures = 0;

    for (unsigned first = 0, end; first < HYBRID_EXTENT_BLOCKS; first = end) {
        end = first + 1;
        if (!p->slot[first]) {
            continue;
        }
        while (end < HYBRID_EXTENT_BLOCKS &&
               p->slot[end] == p->slot[end - 1] + 1) {
            end++;
        }
        hybrid_co_await_turn(stack_of(p->tier));
        hybrid_tier_co_read_each(p->tier,
                                 (HybridSpan) { p->slot[first], end - first },
                                 p->data + hybrid_bytes(first), errors + first,
                                 &failures);
        for (unsigned i = first; i < end; i++) {
            verify(p, i, errors[i]);
        }
    }
}

/* The caller holds the home lock. */
static int coroutine_fn GRAPH_RDLOCK co_write_picked(Picked *p)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, p->data, HYBRID_EXTENT_SIZE);
    HybridHomeWrite how = {
        .expected = p->count + p->dirty_beyond,
        .event = BLKDBG_COW_WRITE,
    };
    int ret = 0;

    for (unsigned first = 0, end; first < HYBRID_EXTENT_BLOCKS && ret == 0;
         first = end + 1) {
        for (end = first; end < HYBRID_EXTENT_BLOCKS && p->slot[end];) {
            end++;
        }
        if (end > first) {
            how.expected -= end - first;
            p->writes++;
            ret = hybrid_home_co_write(&stack_of(p->tier)->home, (HybridIo) {
                hybrid_bytes(p->first_block + first), hybrid_bytes(end - first),
                &qiov, hybrid_bytes(first)
            }, how);
        }
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK co_write_back_picked(Picked *p)
{
    HybridStack *s = stack_of(p->tier);
    HybridSpan extent = { p->first_block, HYBRID_EXTENT_BLOCKS };
    HybridLock lock;
    int ret;

    co_read_picked(p);
    hybrid_co_await_turn(s);
    ret = hybrid_co_barrier(s, extent);

    QEMU_LOCK_GUARD(&s->lock);
    if (ret == 0) {
        hybrid_co_lock(s, &lock, extent, HYBRID_LOCK_HOME);
        for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
            if (!p->tier->store.slots.slot[p->slot[i]].cleaning) {
                p->slot[i] = 0;
            }
        }
        qemu_mutex_unlock(&s->lock);
        ret = co_write_picked(p);
        qemu_mutex_lock(&s->lock);
        hybrid_unlock(s, &lock);
    }
    for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
        if (p->slot[i] && ret == 0 &&
            p->tier->store.slots.slot[p->slot[i]].state == HYBRID_SLOT_DIRTY) {
            g_array_append_val(s->cleaning, p->slot[i]);
        } else if (p->slot[i]) {
            unpick(p, i);
        }
    }
    return ret < 0 ? ret : p->read_error;
}

int coroutine_fn hybrid_co_mark_clean(HybridTier *tier)
{
    HybridStack *s = stack_of(tier);
    HybridSlots *map = &tier->store.slots;
    GArray *cleaning = s->cleaning;
    int ret = cleaning->len ? hybrid_store_co_commit_all(&s->home) : 0;

    trace_hybrid_written_back(s, cleaning->len, ret);
    for (unsigned i = 0; i < cleaning->len; i++) {
        uint32_t slot = g_array_index(cleaning, uint32_t, i);

        QEMU_LOCK_GUARD(&s->lock);
        if (ret < 0 || !map->slot[slot].cleaning) {
            map->slot[slot].cleaning = false;
            continue;
        }
        hybrid_slots_set_state(map, slot, HYBRID_SLOT_CLEAN);
        if (hybrid_tier_has_failed(tier)) {
            hybrid_slots_remove(map, slot, false);
        }
        hybrid_tier_count(tier, HYBRID_COUNT_WRITTEN_BACK_BLOCKS, 1);
        hybrid_tier_reconsider(tier);
    }
    g_array_set_size(cleaning, 0);
    return ret;
}

static bool step_is_over(Picked *p, uint64_t blocks)
{
    QEMU_LOCK_GUARD(p->tier->store.lock);
    return hybrid_pace_step_is_over(stack_of(p->tier), p->writes,
                                    hybrid_bytes(blocks));
}

static int64_t coroutine_fn GRAPH_RDLOCK co_step(Picked *p)
{
    HybridStack *s = stack_of(p->tier);
    uint64_t blocks = 0, batch;
    bool in_pass = true;
    int ret = 0;

    for (unsigned i = 0; i < STEP_EXTENTS && in_pass && ret == 0 &&
                         !step_is_over(p, blocks); i++) {
        in_pass = pick_next(p);
        if (p->count) {
            ret = co_write_back_picked(p);
            blocks += p->count;
            s->pass_found_work |= ret == 0;
        }
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        /* After an error, only a step that commits may end the pauses. */
        batch = s->outlook->failing.error ? 0 : MIN(MAX_UNCOMMITTED,
                                         hybrid_tier_capacity(p->tier) / 16);
    }
    if (ret < 0 || !in_pass || s->cleaning->len >= batch) {
        int commit_ret = hybrid_co_mark_clean(p->tier);

        ret = ret < 0 ? ret : commit_ret;
    }
    if (!in_pass && p->cursor == &s->write_back_cursor) {
        s->write_back_cursor = 0;
        if (ret == 0 && s->pass_met_damage && !s->pass_found_work) {
            ret = -EIO;
        }
        s->pass_met_damage = false;
        s->pass_found_work = false;
    }
    return ret < 0 ? ret : hybrid_bytes(blocks);
}

int64_t coroutine_fn
hybrid_co_write_back_range(HybridStack *s, uint64_t *block, uint64_t end)
{
    Picked p = { .cursor = block, .end = end };

    QEMU_LOCK_GUARD(&s->write_back_lock);
    p.data = hybrid_job_scratch(s);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (hybrid_keeps_point(s)) {
            return 0;
        }
        p.tier = s->writer;
    }
    if (!p.tier) {
        *block = end;
    }
    return p.tier ? co_step(&p) : 0;
}

void hybrid_write_back_forget(HybridStack *s)
{
    GArray *cleaning = s->cleaning;

    for (unsigned i = 0; s->writer && i < cleaning->len; i++) {
        s->writer->store.slots.slot[g_array_index(cleaning, uint32_t, i)]
            .cleaning = false;
    }
    g_array_set_size(cleaning, 0);
}
