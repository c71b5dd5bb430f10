/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writing to a fast tier, out of place
 *
 * A block goes to a free slot, unless one of its versions holds the same bytes.
 * The map changes last, all at once, so a failure leaves no trace.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/sealed/sealed.h"
#include "block/hybrid/stack/stack.h"

typedef enum Action {
    SKIP,
    REUSE,
    WRITE,
} Action;

typedef struct Put {
    HybridTier *tier;
    HybridSpan span;
    const uint8_t *data;
    const HybridLock *watch;
    unsigned nr_writes;
    uint8_t action[HYBRID_EXTENT_BLOCKS];
    uint32_t slot[HYBRID_EXTENT_BLOCKS];
    uint32_t checksum[HYBRID_EXTENT_BLOCKS];
} Put;

typedef struct WriteTask {
    AioTask task;
    Put *put;
    unsigned first;
    unsigned count;
} WriteTask;

/* How many blocks from @first on have the same action and adjacent slots. */
static unsigned run_length(const Put *put, unsigned first)
{
    unsigned end = first + 1;

    while (end < put->span.count && put->action[end] == put->action[first] &&
           put->slot[end] == put->slot[end - 1] + 1) {
        end++;
    }
    return end - first;
}

HybridSlotState hybrid_tier_copy_state(HybridTier *tier, uint64_t block)
{
    BDRVHybridState *s = tier->s;
    HybridSpan span = { block, 1 };

    if (hybrid_slots_find(&tier->store.slots, block)) {
        return HYBRID_SLOT_FREE;
    }
    if (s->writer && hybrid_slots_dirty_run(&s->writer->store.slots, &span)) {
        return HYBRID_SLOT_CLEAN;
    }
    switch (hybrid_locate_below(s, span).run.kind) {
    case HYBRID_RUN_ZERO:
        return HYBRID_SLOT_FREE;
    case HYBRID_RUN_ABSENT:
        if (s->base.sealed && hybrid_shared_covers(s->base.sealed, block) &&
            !hybrid_set_has(&s->pins.manual, block)) {
            return HYBRID_SLOT_FREE;
        }
        return s->base.cacheable ? HYBRID_SLOT_BASE : HYBRID_SLOT_FREE;
    default:
        return HYBRID_SLOT_CLEAN;
    }
}

static HybridSlotState new_state(const Put *put, unsigned i)
{
    return put->watch ? hybrid_tier_copy_state(put->tier, put->span.block + i) :
                        HYBRID_SLOT_DIRTY;
}

static void choose_actions(Put *put)
{
    const HybridSlots *map = &put->tier->store.slots;

    QEMU_LOCK_GUARD(&put->tier->s->lock);
    for (unsigned i = 0; i < put->span.count; i++) {
        uint32_t slot = 0;

        do {
            slot = hybrid_slots_next_version(map, put->span.block + i, slot);
        } while (slot && map->slot[slot].checksum != put->checksum[i]);

        put->action[i] = new_state(put, i) == HYBRID_SLOT_FREE ? SKIP :
                         slot ? REUSE : WRITE;
        put->slot[i] = slot;
        put->nr_writes += put->action[i] == WRITE;
    }
}

/* Equal checksums do not prove equal data. */
static int coroutine_fn GRAPH_RDLOCK co_compare_reused(Put *put)
{
    for (unsigned first = 0, count; first < put->span.count; first += count) {
        QEMU_AUTO_VFREE uint8_t *old = NULL;
        int ret;

        count = run_length(put, first);
        if (put->action[first] != REUSE) {
            continue;
        }
        old = qemu_blockalign(put->tier->child->bs, hybrid_bytes(count));
        ret = hybrid_store_co_read_buf(&put->tier->store,
                                       hybrid_bytes(put->slot[first]),
                                       hybrid_bytes(count), old,
                                       BLKDBG_COW_READ);
        if (ret < 0) {
            hybrid_tier_fail(put->tier, ret, "read");
            return ret;
        }
        for (unsigned i = 0; i < count; i++) {
            if (memcmp(old + hybrid_bytes(i),
                       put->data + hybrid_bytes(first + i),
                       HYBRID_BLOCK_SIZE) != 0) {
                put->action[first + i] = WRITE;
                put->nr_writes++;
            }
        }
    }
    return 0;
}

/* All of the slots, or none. */
static bool allocate_slots(Put *put)
{
    HybridSpace *space = &put->tier->store.space;
    unsigned wanted = put->nr_writes, got = 0;
    uint32_t slot = 0;

    QEMU_LOCK_GUARD(&put->tier->s->lock);
    if (hybrid_space_free_blocks(space) < wanted) {
        return false;
    }
    for (unsigned i = 0; wanted; i++) {
        if (put->action[i] == WRITE) {
            if (!got) {
                got = wanted;
                slot = hybrid_space_alloc_run(space, &got) >> HYBRID_BLOCK_BITS;
                assert(slot);
            }
            put->slot[i] = slot++;
            got--;
            wanted--;
        }
    }
    if (hybrid_tier_is_short_of_room(put->tier)) {
        hybrid_mover_wake(put->tier->s, HYBRID_LANE_FAST);
    }
    return true;
}

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK write_task_entry(AioTask *task)
{
    WriteTask *t = container_of(task, WriteTask, task);
    Put *put = t->put;

    return hybrid_store_co_write_buf(&put->tier->store,
                                     hybrid_bytes(put->slot[t->first]),
                                     hybrid_bytes(t->count),
                                     put->data + hybrid_bytes(t->first),
                                     put->watch ? BLKDBG_COR_WRITE :
                                                  BLKDBG_WRITE_AIO);
}

static int coroutine_fn GRAPH_RDLOCK co_write_slots(Put *put)
{
    WriteTask t = { .task.func = write_task_entry, .put = put };
    HybridTasks tasks = { 0 };
    unsigned left = put->nr_writes;
    int ret;

    for (; left && !tasks.ret; t.first += t.count) {
        t.count = run_length(put, t.first);
        if (put->action[t.first] == WRITE) {
            left -= t.count;
            hybrid_tasks_co_run(&tasks, &t.task, sizeof(t), !left);
        }
    }
    ret = hybrid_tasks_co_finish(&tasks);

    /* A full file system is no fault: the slots that exist still work. */
    if (ret < 0 && ret != -ENOSPC) {
        hybrid_tier_fail(put->tier, ret, "write");
    }
    return ret;
}

static bool can_install(const Put *put)
{
    const HybridSlot *slots = put->tier->store.slots.slot;

    for (unsigned i = 0; i < put->span.count; i++) {
        const HybridSlot *slot = &slots[put->slot[i]];

        if (put->action[i] == REUSE &&
            (slot->state == HYBRID_SLOT_FREE ||
             slot->block != put->span.block + i ||
             slot->checksum != put->checksum[i])) {
            return false;
        }
    }
    return hybrid_tier_is_active(put->tier) &&
           (put->watch ? !put->watch->spoiled : put->tier->s->writer_armed);
}

static void give_up_slot(Put *put, unsigned i)
{
    if (put->action[i] == WRITE) {
        hybrid_space_free(&put->tier->store.space, hybrid_bytes(put->slot[i]),
                          HYBRID_BLOCK_SIZE);
    }
}

static void install_block(Put *put, unsigned i, HybridSlotState state)
{
    HybridTier *tier = put->tier;
    HybridStore *store = &tier->store;
    bool enters = !hybrid_slots_find(&store->slots, put->span.block + i);
    uint32_t slot = put->slot[i];

    if (put->action[i] == WRITE) {
        hybrid_slots_insert(&store->slots, slot, put->span.block + i,
                            put->checksum[i], state);
        hybrid_log_new_data(&store->log, (HybridSpan) { slot, 1 },
                            &put->checksum[i]);
    } else {
        tier->spared_blocks++;
        if (store->slots.slot[slot].state >= HYBRID_SLOT_CLEAN) {
            return;
        }
        hybrid_slots_set_state(&store->slots, slot, state);
    }
    if (enters) {
        hybrid_policy_entered(tier->s->policy, tier->level, slot);
    }
    tier->promoted_blocks += put->watch != NULL;
}

static void install(Put *put)
{
    HybridTier *tier = put->tier;
    BDRVHybridState *s = tier->s;

    for (unsigned i = 0; i < put->span.count; i++) {
        HybridSlotState state = put->action[i] == SKIP ? HYBRID_SLOT_FREE :
                                new_state(put, i);

        if (state == HYBRID_SLOT_FREE) {
            give_up_slot(put, i);
            continue;
        }
        install_block(put, i, state);
        if (state == HYBRID_SLOT_CLEAN && tier == s->writer) {
            tier->store.home_ticket = MAX(tier->store.home_ticket,
                                          s->home.guest_ticket);
        }
    }
    if (!put->watch) {
        HYBRID_FOREACH_FAST(other, s) {
            if (other != tier) {
                hybrid_tier_supersede(other, put->span, HYBRID_SLOT_CLEAN);
            }
        }
        tier->store.guest_ticket = tier->store.log.ticket;
        hybrid_mover_note_dirty(s);
    }
}

int coroutine_fn hybrid_tier_co_put(HybridTier *tier, HybridSpan span,
                                    const uint8_t *data,
                                    const HybridLock *watch)
{
    QEMU_UNINITIALIZED Put put;
    int ret = watch ? 0 : hybrid_co_arm_writer(tier->s);

    assert(span.count <= HYBRID_EXTENT_BLOCKS);
    if (ret < 0) {
        return ret;
    }
    put.tier = tier;
    put.span = span;
    put.data = data;
    put.watch = watch;
    put.nr_writes = 0;
    for (unsigned i = 0; i < span.count; i++) {
        put.checksum[i] = hybrid_checksum(data + hybrid_bytes(i),
                                          HYBRID_BLOCK_SIZE);
    }
    choose_actions(&put);
    ret = co_compare_reused(&put);
    if (ret == 0 && !allocate_slots(&put)) {
        ret = watch ? hybrid_tier_co_clear_room(tier, put.nr_writes) :
                      hybrid_tier_co_make_room(tier, put.nr_writes);
        if (ret == 0 && !allocate_slots(&put)) {
            ret = -ENOSPC;
        }
    }
    if (ret < 0) {
        return ret;
    }
    ret = co_write_slots(&put);

    QEMU_LOCK_GUARD(&tier->s->lock);
    if (ret == 0 && can_install(&put)) {
        install(&put);
        return 0;
    }
    for (unsigned i = 0; i < span.count; i++) {
        give_up_slot(&put, i);
    }
    return ret < 0 ? ret : -EAGAIN;
}
