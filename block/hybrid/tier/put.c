/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Writing to a fast tier, out of place
 *
 * A block goes to a free slot, unless one of its versions holds the same bytes.
 * The map changes last, all at once, so a failure leaves no trace.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/tier/private.h"

typedef enum Action {
    SKIP,
    REUSE,
    WRITE,
} Action;

typedef struct WriteTask {
    AioTask task;
    HybridPut *put;
    unsigned first;
    unsigned count;
} WriteTask;

/* How many blocks from @first on have the same action and adjacent slots. */
static unsigned run_length(const HybridPut *put, unsigned first)
{
    unsigned end = first + 1;

    while (end < put->span.count && put->action[end] == put->action[first] &&
           put->slot[end] == put->slot[end - 1] + 1) {
        end++;
    }
    return end - first;
}

static HybridSlotState new_state(const HybridPut *put, unsigned i)
{
    return put->states ? put->states[i] : HYBRID_SLOT_DIRTY;
}

/* Returns whether any block may be there already. */
static bool choose_actions(HybridPut *put)
{
    const HybridSlots *map = &put->tier->store.slots;
    bool reuses = false;

    put->nr_writes = 0;
    for (unsigned i = 0; i < put->span.count; i++) {
        uint32_t slot = 0;

        do {
            slot = hybrid_slots_next_version(map, put->span.block + i, slot);
        } while (slot && map->slot[slot].checksum != put->checksum[i]);

        put->action[i] = new_state(put, i) == HYBRID_SLOT_FREE ? SKIP :
                         slot ? REUSE : WRITE;
        put->slot[i] = slot;
        put->nr_writes += put->action[i] == WRITE;
        reuses |= put->action[i] == REUSE;
    }
    return reuses;
}

/* Equal checksums do not prove equal data. */
static int coroutine_fn GRAPH_RDLOCK co_compare_reused(HybridPut *put)
{
    for (unsigned first = 0, count; first < put->span.count; first += count) {
        QEMU_AUTO_VFREE uint8_t *old = NULL;

        count = run_length(put, first);
        if (put->action[first] != REUSE) {
            continue;
        }
        old = qemu_blockalign((*put->tier->own->child)->bs,
                              hybrid_bytes(count));
        if (hybrid_tier_co_read_slots(put->tier, (HybridSpan) {
                put->slot[first], count
            }, old) < 0) {
            return -EIO;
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
bool hybrid_tier_place(HybridPut *put)
{
    HybridSpace *space = &put->tier->store.space;
    unsigned wanted = put->nr_writes, got = 0;
    uint32_t slot = 0;

    space->takes_data = true;
    if (hybrid_space_stocked_blocks(space) < wanted) {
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
    put->leaves_little_room = hybrid_tier_is_short_of_room(put->tier) ||
                              hybrid_space_is_low_on_stock(space);
    return true;
}

int coroutine_fn hybrid_tier_co_plan(HybridPut *put)
{
    QemuMutex *lock = put->tier->store.lock;
    int ret = 0;

    assert(put->span.count <= HYBRID_EXTENT_BLOCKS);
    for (unsigned i = 0; i < put->span.count; i++) {
        put->checksum[i] = hybrid_checksum(put->data + hybrid_bytes(i),
                                           HYBRID_BLOCK_SIZE);
    }
    qemu_mutex_lock(lock);
    if (choose_actions(put)) {
        qemu_mutex_unlock(lock);
        ret = co_compare_reused(put);
        qemu_mutex_lock(lock);
    }
    if (ret == 0 && !hybrid_tier_place(put)) {
        ret = -ENOSPC;
    }
    qemu_mutex_unlock(lock);
    return ret;
}

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK write_task_entry(AioTask *task)
{
    WriteTask *t = container_of(task, WriteTask, task);
    HybridPut *put = t->put;

    return hybrid_store_co_write_buf(&put->tier->store,
                                     hybrid_bytes(put->slot[t->first]),
                                     hybrid_bytes(t->count),
                                     put->data + hybrid_bytes(t->first),
                                     put->states ? BLKDBG_COR_WRITE :
                                                   BLKDBG_WRITE_AIO);
}

int coroutine_fn hybrid_tier_co_write(HybridPut *put)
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

static bool can_install(const HybridPut *put)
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
    return hybrid_tier_is_active(put->tier);
}

static void give_up_slot(HybridPut *put, unsigned i)
{
    if (put->action[i] == WRITE) {
        hybrid_space_free(&put->tier->store.space, hybrid_bytes(put->slot[i]),
                          HYBRID_BLOCK_SIZE);
    }
}

static void install_block(HybridPut *put, unsigned i, HybridSlotState state)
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
        tier->own->counts[HYBRID_COUNT_SPARED_BLOCKS]++;
        if (store->slots.slot[slot].state >= HYBRID_SLOT_CLEAN) {
            return;
        }
        hybrid_slots_set_state(&store->slots, slot, state);
    }
    if (enters) {
        hybrid_policy_entered(tier->own->policy, tier->level, slot);
    }
    tier->own->counts[HYBRID_COUNT_PROMOTED_BLOCKS] += put->states != NULL;
}

bool hybrid_tier_install(HybridPut *put, bool wanted)
{
    wanted = wanted && can_install(put);
    for (unsigned i = 0; i < put->span.count; i++) {
        if (wanted && put->action[i] != SKIP &&
            new_state(put, i) != HYBRID_SLOT_FREE) {
            install_block(put, i, new_state(put, i));
        } else {
            give_up_slot(put, i);
        }
    }
    return wanted;
}
