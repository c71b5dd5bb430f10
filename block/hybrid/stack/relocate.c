/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moving data within its store
 *
 * The data is copied while the guest carries on.  The map changes last, under a
 * write lock that is held for no I/O, and the old place is free once that
 * change is durable.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

static int64_t coroutine_fn GRAPH_RDLOCK
co_copy(HybridStack *s, HybridStore *store, const GArray *copies)
{
    uint8_t *buf = hybrid_job_scratch(s);
    const HybridCopy *copy = (const HybridCopy *)copies->data;
    size_t read = 0, written = 0;
    int ret = 0;

    /* All reads first, so that a hard disk does not seek back and forth. */
    for (unsigned i = 0, first = 0; i < copies->len && ret == 0; i++) {
        ret = hybrid_store_co_read_buf(store, copy[i].from, copy[i].bytes,
                                       buf + (read - written), BLKDBG_COW_READ);
        read += copy[i].bytes;
        if (i + 1 < copies->len &&
            read - written + copy[i + 1].bytes <= HYBRID_EXTENT_SIZE) {
            continue;
        }
        for (const uint8_t *data = buf; first <= i && ret == 0;) {
            uint64_t to = copy[first].to;
            size_t bytes = 0;

            for (; first <= i && copy[first].to == to + bytes; first++) {
                bytes += copy[first].bytes;
            }
            ret = hybrid_store_co_write_buf(store, to, bytes, data,
                                            BLKDBG_COW_WRITE);
            data += bytes;
        }
        written = read;
    }
    return ret < 0 ? ret : (int64_t)written;
}

int64_t coroutine_fn
hybrid_co_relocate_extent(HybridStack *s, HybridStore *store,
                          uint64_t index, HybridLayoutRules rules)
{
    HybridLayout layout;
    HybridLock watch;
    int64_t ret = 0;
    bool adopt;

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_watch(s, &watch, hybrid_extent_span(index));
    if (!watch.spoiled &&
        hybrid_layout_plan(&layout, &store->extents, index, rules)) {
        qemu_mutex_unlock(&s->lock);
        ret = co_copy(s, store, layout.copies);
        qemu_mutex_lock(&s->lock);

        adopt = ret >= 0 && hybrid_co_upgrade_watch(s, &watch);
        if (adopt && layout.after->chunks) {
            /* It knows chunks by their place, and may know the new ones. */
            hybrid_cache_empty(hybrid_store_chunk_cache(store));
        }
        hybrid_layout_finish(&layout, &store->extents, adopt);
        ret = adopt ? MAX(ret, 1) : MIN(ret, 0);
    }
    hybrid_unlock(s, &watch);
    return ret;
}

/* With no room for it, a slot above the ceiling is given up if it can be. */
static void give_up(HybridTier *tier, uint32_t index)
{
    HybridSlots *map = &tier->store.slots;
    const HybridSlot *slot = &map->slot[index];

    if (slot->state == HYBRID_SLOT_DIRTY || slot->kept) {
        /* A change that was asked for is worth sending writes home for. */
        hybrid_change(tier)->needs_write_back =
            hybrid_change(tier)->kind == HYBRID_CHANGE_SHRINK;
    } else if (!hybrid_block_is_busy(stack_of(tier), slot->block)) {
        hybrid_tier_count(tier, HYBRID_COUNT_EVICTED_BLOCKS,
                          hybrid_slot_is_current(slot));
        stack_of(tier)->pins.fetch_again = true;
        hybrid_slots_remove(map, index, true);
    }
}

static GArray *plan_slot_copies(HybridTier *tier, uint32_t master)
{
    HybridStore *store = &tier->store;
    GArray *copies = g_array_new(false, false, sizeof(HybridCopy));
    unsigned per_master = hybrid_log_master_frames(&store->log);
    uint32_t first = master * per_master;

    for (uint32_t i = first; i < MIN(first + per_master, store->slots.end);
         i++) {
        const HybridSlot *slot = &store->slots.slot[i];
        HybridCopy copy = { hybrid_bytes(i), 0, HYBRID_BLOCK_SIZE };

        /* Moving it would cost its epoch the point; it is paid soon. */
        if (hybrid_slot_is_current(slot) &&
            !hybrid_slot_is_owed(&store->slots, slot)) {
            copy.to = hybrid_space_alloc_page(&store->space, 0);
        }
        if (copy.to) {
            g_array_append_val(copies, copy);
        } else if (slot->state == HYBRID_SLOT_OLD ||
                   (slot->state != HYBRID_SLOT_FREE &&
                    master >= store->space.ceiling)) {
            give_up(tier, i);
        }
    }
    return copies;
}

/* With the stores' mutex; @seen is the slot as it was before the copy. */
static bool coroutine_fn
co_switch_slot(HybridTier *tier, HybridCopy copy, HybridSlot seen)
{
    HybridSlots *map = &tier->store.slots;
    uint32_t from = copy.from >> HYBRID_BLOCK_BITS;
    HybridLock lock;
    bool same;

    hybrid_co_lock(stack_of(tier), &lock, (HybridSpan) { seen.block, 1 },
                   HYBRID_LOCK_WRITE);
    same = hybrid_tier_is_active(tier) &&
           hybrid_slot_is_current(&map->slot[from]) &&
           !hybrid_slot_is_owed(map, &map->slot[from]) &&
           map->slot[from].block == seen.block &&
           map->slot[from].checksum == seen.checksum;
    if (same) {
        hybrid_slots_move(map, from, copy.to >> HYBRID_BLOCK_BITS);
        hybrid_log_new_data(&tier->store.log, (HybridSpan) { 0 }, NULL);
    }
    hybrid_unlock(stack_of(tier), &lock);
    return same;
}

/* A damaged block keeps its checksum, and so is found out at its new place. */
int64_t coroutine_fn hybrid_co_relocate_slots(HybridTier *tier, uint32_t master)
{
    HybridStack *s = stack_of(tier);
    g_autoptr(GArray) copies = NULL;
    g_autofree HybridSlot *seen = NULL;
    const HybridCopy *copy;
    int64_t ret, moved = 0;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        copies = plan_slot_copies(tier, master);
        copy = (const HybridCopy *)copies->data;
        seen = g_new(HybridSlot, copies->len);
        for (unsigned i = 0; i < copies->len; i++) {
            seen[i] = tier->store.slots.slot[copy[i].from >> HYBRID_BLOCK_BITS];
        }
    }
    ret = co_copy(s, &tier->store, copies);
    if (ret < 0 && ret != -ENOSPC) {
        hybrid_tier_fail(tier, ret, "compact");
    }
    for (unsigned i = 0; i < copies->len; i++) {
        QEMU_LOCK_GUARD(&s->lock);
        if (ret >= 0 && co_switch_slot(tier, copy[i], seen[i])) {
            moved += HYBRID_BLOCK_SIZE;
            continue;
        }
        hybrid_space_free(&tier->store.space, copy[i].to, HYBRID_BLOCK_SIZE);
        if (ret == -ENOSPC && master >= tier->store.space.ceiling &&
            hybrid_slot_is_current(
                &tier->store.slots.slot[copy[i].from >> HYBRID_BLOCK_BITS])) {
            give_up(tier, copy[i].from >> HYBRID_BLOCK_BITS);
        }
    }
    return moved;
}
