/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Appending the slots that are owed to the closing epoch to home's journal
 *
 * They are read as they lie on the tier, and written in one run, so it does
 * not matter how they are scattered over the disk.
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/epochs.h"

#define MAX_BATCH       1024

/* While the guest reads from the slow disk, and would wait behind it */
#define SHARED_BATCH    256

typedef struct Debt {
    uint64_t block;
    uint32_t slot;
    uint32_t checksum;
    uint8_t *data;
    int error;
} Debt;

typedef struct Batch {
    HybridTier *tier;
    uint8_t *in;            /* in the order of the slots */
    uint8_t *out;           /* and of the disk, for longer runs */
    unsigned read_errors;
    unsigned count;
    Debt debts[MAX_BATCH];
} Batch;

typedef struct ReadTask {
    AioTask task;
    Batch *batch;
    unsigned first;
    unsigned count;
} ReadTask;

static int by_block(const void *a, const void *b)
{
    uint64_t x = ((const Debt *)a)->block, y = ((const Debt *)b)->block;

    return (x > y) - (x < y);
}

static void pick(Batch *b)
{
    HybridStack *s = stack_of(b->tier);
    const HybridSlots *map = &b->tier->store.slots;
    uint64_t limit;
    uint32_t slot;

    QEMU_LOCK_GUARD(&s->lock);
    limit = MIN(hybrid_blocks(hybrid_pace_step_bytes(s)),
                hybrid_journal_free_blocks(journal_of(s)));
    limit = MIN(MAX(limit, 1), s->epochs.reads_seen == s->demand.slow.reads ?
                               MAX_BATCH : SHARED_BATCH);
    s->epochs.reads_seen = s->demand.slow.reads;
    slot = hybrid_slots_next_owed(map, s->epochs.debts.cursor);
    s->epochs.debts.cursor = slot;
    for (; slot && b->count < limit;
         slot = b->count < map->owed ? hybrid_slots_next_owed(map, slot + 1) :
                                       0) {
        b->debts[b->count++] = (Debt) {
            map->slot[slot].block, slot, map->slot[slot].checksum
        };
    }
}

/* Counts as GRAPH_RDLOCK: whoever starts the task holds it, and waits. */
static int coroutine_fn GRAPH_RDLOCK read_task_entry(AioTask *task)
{
    ReadTask *t = container_of(task, ReadTask, task);
    Batch *b = t->batch;
    HybridSpan slots = { b->debts[t->first].slot, t->count };
    QEMU_UNINITIALIZED int errors[HYBRID_EXTENT_BLOCKS];

    hybrid_tier_co_read_each(b->tier, slots, b->in + hybrid_bytes(t->first),
                             errors, &b->read_errors);
    for (unsigned i = t->first; i < t->first + t->count; i++) {
        Debt *debt = &b->debts[i];

        debt->error = errors[i - t->first];
        debt->data = b->in + hybrid_bytes(i);
        if (!debt->error &&
            hybrid_checksum(debt->data, HYBRID_BLOCK_SIZE) != debt->checksum) {
            debt->error = -EILSEQ;
        }
    }
    return 0;
}

static void coroutine_fn GRAPH_RDLOCK co_read_batch(Batch *b)
{
    ReadTask t = { .task.func = read_task_entry, .batch = b };
    HybridTasks tasks = { 0 };

    for (; t.first < b->count; t.first += t.count) {
        t.count = 1;
        while (t.first + t.count < b->count && t.count < HYBRID_EXTENT_BLOCKS &&
               b->debts[t.first + t.count].slot ==
               b->debts[t.first].slot + t.count) {
            t.count++;
        }
        hybrid_co_await_turn(stack_of(b->tier));
        hybrid_tasks_co_run(&tasks, &t.task, sizeof(t),
                            t.first + t.count == b->count);
    }
    hybrid_tasks_co_finish(&tasks);
}

/* A slot that has been removed meanwhile has spoiled the epoch already. */
static bool is_still_owed(const Batch *b, const Debt *debt)
{
    const HybridSlots *map = &b->tier->store.slots;

    return hybrid_slot_is_owed(map, &map->slot[debt->slot]);
}

/* The next epoch needs an unreadable slot too, unless it is overwritten. */
static void write_off(Batch *b, const Debt *debt)
{
    HybridDebts *debts = &stack_of(b->tier)->epochs.debts;
    HybridSlots *map = &b->tier->store.slots;

    debts->spoiled = true;
    if (map->slot[debt->slot].state == HYBRID_SLOT_DIRTY) {
        debts->error = debt->error == -EILSEQ ? -EIO : debt->error;
    }
    if (debt->error == -EILSEQ) {
        hybrid_tier_bad_slot(b->tier, debt->slot, debt->block, debt->checksum,
                             true);
    }
    hybrid_slots_pay(map, debt->slot);
}

/* Leaves those in the batch that have been read, ready to be written. */
static void arrange(Batch *b)
{
    unsigned kept = 0;

    qsort(b->debts, b->count, sizeof(Debt), by_block);
    for (unsigned i = 0; i < b->count; i++) {
        if (b->debts[i].error) {
            QEMU_LOCK_GUARD(b->tier->store.lock);
            if (is_still_owed(b, &b->debts[i])) {
                write_off(b, &b->debts[i]);
            }
            continue;
        }
        memcpy(b->out + hybrid_bytes(kept), b->debts[i].data,
               HYBRID_BLOCK_SIZE);
        b->debts[kept++] = b->debts[i];
    }
    b->count = kept;
}

/* It becomes clean only if home will read the same, and go on doing so. */
static void pay(Batch *b, const Debt *debt)
{
    HybridStack *s = stack_of(b->tier);
    HybridSlots *map = &b->tier->store.slots;
    HybridSlot *slot = &map->slot[debt->slot];
    HybridSpan span = { debt->block, 1 };

    if (!slot->kept && !hybrid_block_is_changing(s, debt->block) &&
        !hybrid_journal_find(journal_of(s), &span, HYBRID_LAYER_OPEN)) {
        slot->cleaning = true;
        g_array_append_val(s->cleaning, debt->slot);
    }
    hybrid_slots_pay(map, debt->slot);
}

/* Enters one run from @debts on, and returns its length. */
static unsigned enter_run(Batch *b, const Debt *debts, HybridSpan host)
{
    HybridStack *s = stack_of(b->tier);
    unsigned limit = hybrid_in_extent(debts->block, host.count);
    HybridSpan span = { debts->block, 0 };

    QEMU_LOCK_GUARD(&s->lock);
    while (span.count < limit &&
           debts[span.count].block == span.block + span.count &&
           is_still_owed(b, &debts[span.count])) {
        pay(b, &debts[span.count++]);
    }
    if (span.count) {
        hybrid_journal_put(journal_of(s), HYBRID_LAYER_CLOSING, span,
                           host.block);
        hybrid_log_new_data(&s->home.log, host, NULL);
    }
    return MAX(span.count, 1);
}

static int coroutine_fn GRAPH_RDLOCK co_write_batch(Batch *b)
{
    g_autoptr(GArray) hosts = g_array_new(false, false, sizeof(HybridSpan));
    HybridStack *s = stack_of(b->tier);
    const Debt *debt = b->debts;
    int ret = hybrid_co_arm_journal(s) ?:
              hybrid_home_co_append(&s->home, b->out, b->count, hosts);

    for (unsigned i = 0; i < hosts->len; i++) {
        HybridSpan host = g_array_index(hosts, HybridSpan, i);

        for (HybridSpan rest = host; rest.count && ret == 0;) {
            unsigned count = enter_run(b, debt, rest);

            debt += count;
            rest.block += count;
            rest.count -= count;
        }
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_journal_let_go(journal_of(s), host);
    }
    return ret;
}

int64_t coroutine_fn hybrid_co_append_owed(HybridTier *writer)
{
    HybridStack *s = stack_of(writer);
    HybridDebts *debts = &s->epochs.debts;
    g_autofree Batch *b = g_new0(Batch, 1);
    int ret = 0;

    if (!debts->past_barrier) {
        ret = hybrid_co_barrier(s, (HybridSpan) { 0, HYBRID_MAX_BLOCKS });
        debts->past_barrier = ret == 0;
    }
    if (ret < 0) {
        return ret;
    }
    b->tier = writer;
    pick(b);

    /* Mapping it anew for each batch would cost a tenth of the disk's time. */
    if (!s->append_buffer || s->append_blocks < b->count) {
        qemu_vfree(s->append_buffer);
        s->append_blocks = MAX(b->count, 1);
        s->append_buffer = qemu_blockalign(s->bs,
                                           hybrid_bytes(2 * s->append_blocks));
    }
    b->in = s->append_buffer;
    b->out = b->in + hybrid_bytes(b->count);
    co_read_batch(b);
    arrange(b);
    ret = b->count ? co_write_batch(b) : 0;

    QEMU_LOCK_GUARD(&s->lock);
    if (ret < 0 || !writer->store.slots.owed) {
        g_clear_pointer(&s->append_buffer, qemu_vfree);
    }
    return ret < 0 ? ret : hybrid_bytes(b->count);
}
