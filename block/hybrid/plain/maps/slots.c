/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The map of a fast tier
 */

#include <sys/mman.h>
#include <unistd.h>
#include "hybrid/plain.h"
#include "hybrid/notes.h"
#include "hybrid/slots.h"

/* Neighbouring blocks get neighbouring buckets, which share a cache line. */
#define BUCKET_GROUP    16

/* A smaller map would lose too much to its last huge page. */
#define HUGE_PAGE       (2 << 20)
#define MIN_HUGE_SLOTS  (1 << 20)

#define HELD_ONE        1u
#define DIRTY_ONE       (1u << 16)

#define ENTRY_SIZE      HYBRID_SLOT_ENTRY_SIZE
#define MAX_RECORD_RUN  48

/* Changed slots between two chances to cut a commit, on average */
#define GROUP_SLOTS     (1 << 20)

/* Those in one page of memory */
#define PAGE_SLOTS      256

/* How many slots ahead of a walk the processor is asked to fetch */
#define AHEAD           16

bool hybrid_slots_init(HybridSlots *map, HybridLog *log, uint64_t capacity)
{
    *map = (HybridSlots) {
        .log = log,
        .nr_slots = capacity >> HYBRID_BLOCK_BITS,
        .reach = capacity >> HYBRID_BLOCK_BITS,
        .hash_seed = (uint64_t)g_random_int() << 32,
        .changed = g_array_new(false, false, sizeof(uint32_t)),
    };
    map->slot = g_try_new0(HybridSlot, map->nr_slots);
    map->buckets = g_try_new0(uint32_t, map->nr_slots + BUCKET_GROUP);
    map->replayed = g_try_malloc0(map->nr_slots / PAGE_SLOTS / 8 + 1);
    return map->slot && map->buckets && map->replayed;
}

void hybrid_slots_destroy(HybridSlots *map)
{
    g_clear_pointer(&map->slot, g_free);
    g_clear_pointer(&map->buckets, g_free);
    g_clear_pointer(&map->replayed, g_free);
    hybrid_rangemap_clear(&map->held);
    hybrid_rangemap_clear(&map->dirtied);
    hybrid_rangemap_clear(&map->owing);
    g_clear_pointer(&map->changed, g_array_unref);
}

static void ask_for_huge_pages(void *array, size_t size)
{
#ifdef MADV_HUGEPAGE
    size_t head = -(uintptr_t)array % HUGE_PAGE;

    madvise((char *)array + head, (size - head) & -HUGE_PAGE, MADV_HUGEPAGE);
#endif
}

/*
 * Huge pages halve the time to open a large tier.  They wait until the map has
 * been well used, or a few scattered slots could make all of it resident.
 */
static void note_use(HybridSlots *map)
{
    if (++map->uses == map->reach / 16 && map->reach >= MIN_HUGE_SLOTS) {
        ask_for_huge_pages(map->slot, map->reach * sizeof(*map->slot));
        ask_for_huge_pages(map->buckets, map->reach * sizeof(*map->buckets));
    }
}

static inline uint32_t scatter(const HybridSlots *map, uint64_t key,
                               uint32_t range)
{
    uint64_t hash = (key + map->hash_seed) * 0x9e3779b97f4a7c15ull;

    hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93ull >> 32;
    return hash * range >> 32;
}

static uint32_t *bucket_of(const HybridSlots *map, uint64_t block)
{
    return &map->buckets[scatter(map, block / BUCKET_GROUP, map->reach) +
                         (size_t)(block % BUCKET_GROUP)];
}

uint32_t hybrid_slots_next_version(const HybridSlots *map, uint64_t block,
                                   uint32_t after)
{
    uint32_t slot = after ? map->slot[after].next : *bucket_of(map, block);

    while (slot && map->slot[slot].block != block) {
        slot = map->slot[slot].next;
    }
    return slot;
}

uint32_t hybrid_slots_find(const HybridSlots *map, uint64_t block)
{
    uint32_t slot = 0;

    do {
        slot = hybrid_slots_next_version(map, block, slot);
    } while (slot && !hybrid_slot_is_current(&map->slot[slot]));
    return slot;
}

uint64_t hybrid_slots_next_extent(const HybridSlots *map, uint64_t index,
                                  uint64_t end, bool dirty)
{
    if (dirty && !map->count[HYBRID_SLOT_DIRTY]) {
        return end;
    }
    index = hybrid_rangemap_next(&map->held, index, end);
    while (dirty && index < end && !hybrid_slots_dirty_in_extent(map, index)) {
        index = hybrid_rangemap_next(&map->held, index + 1, end);
    }
    return index;
}

unsigned hybrid_slots_dirty_in_extent(const HybridSlots *map, uint64_t index)
{
    return hybrid_rangemap_get(&map->held, index) / DIRTY_ONE;
}

static bool is_dirty(const HybridSlots *map, uint64_t block)
{
    return map->slot[hybrid_slots_find(map, block)].state == HYBRID_SLOT_DIRTY;
}

static uint64_t extent_after(HybridSpan span)
{
    return (span.block + span.count - 1) / HYBRID_EXTENT_BLOCKS + 1;
}

bool hybrid_slots_dirty_run(const HybridSlots *map, HybridSpan *span)
{
    uint64_t index = span->block / HYBRID_EXTENT_BLOCKS;
    uint64_t next = hybrid_slots_next_extent(map, index, extent_after(*span),
                                             true);
    unsigned limit = hybrid_in_extent(span->block, span->count);
    bool dirty;

    if (next > index) {
        span->count = MIN(span->count,
                          next * HYBRID_EXTENT_BLOCKS - span->block);
        return false;
    }
    dirty = is_dirty(map, span->block);
    span->count = 1;
    while (span->count < limit &&
           is_dirty(map, span->block + span->count) == dirty) {
        span->count++;
    }
    return dirty;
}

static uint32_t weight(HybridSlotState state)
{
    return (state != HYBRID_SLOT_FREE ? HELD_ONE : 0) +
           (state == HYBRID_SLOT_DIRTY ? DIRTY_ONE : 0);
}

static void add_to_extent(HybridSlots *map, uint64_t index, uint32_t delta)
{
    if (delta) {
        hybrid_rangemap_set(&map->held, index, 1,
                            hybrid_rangemap_get(&map->held, index) + delta);
    }
}

static void note_dirty(HybridSlots *map, uint32_t index)
{
    map->slot[index].parity = map->parity;
    if (map->last_dirtied != index / PAGE_SLOTS + 1) {
        map->last_dirtied = index / PAGE_SLOTS + 1;
        hybrid_rangemap_set(&map->dirtied, index / PAGE_SLOTS, 1, 1);
    }
}

void hybrid_slots_end_epoch(HybridSlots *map)
{
    assert(!map->owed);
    hybrid_rangemap_clear(&map->owing);
    map->owing = map->dirtied;
    map->dirtied = (HybridRangeMap) { 0 };
    map->last_dirtied = 0;
    map->parity = !map->parity;
    map->owed = map->count[HYBRID_SLOT_DIRTY];
    map->debt_lost = false;
}

uint32_t hybrid_slots_next_owed(const HybridSlots *map, uint32_t slot)
{
    for (uint64_t index = slot; map->owed && index < map->end; index++) {
        if (!(index % PAGE_SLOTS)) {
            index = PAGE_SLOTS * hybrid_rangemap_next(&map->owing,
                                                      index / PAGE_SLOTS,
                                                      map->end);
        }
        if (index < map->end && hybrid_slot_is_owed(map, &map->slot[index])) {
            return index;
        }
    }
    return 0;
}

void hybrid_slots_pay(HybridSlots *map, uint32_t slot)
{
    map->owed--;
    map->slot[slot].kept = false;
    if (map->slot[slot].state == HYBRID_SLOT_DIRTY) {
        note_dirty(map, slot);
    }
}

static void change_state(HybridSlots *map, uint32_t index,
                         HybridSlotState state)
{
    HybridSlot *slot = &map->slot[index];
    uint64_t extent = (uint64_t)slot->block / HYBRID_EXTENT_BLOCKS;

    if (slot->state == HYBRID_SLOT_CLEAN) {
        map->barrier[extent % HYBRID_BARRIERS] = map->log->ticket;
    } else if (slot->state == HYBRID_SLOT_DIRTY && state == HYBRID_SLOT_CLEAN) {
        map->cleaned_ticket = map->log->ticket;
    }
    add_to_extent(map, extent, weight(state) - weight(slot->state));
    map->count[slot->state] -= slot->state != HYBRID_SLOT_FREE;
    map->count[state] += state != HYBRID_SLOT_FREE;
    slot->kept = hybrid_slot_is_owed(map, slot);
    slot->state = state;
    slot->cleaning = false;
    slot->damaged = false;
    if (state == HYBRID_SLOT_DIRTY) {
        note_dirty(map, index);
    } else if (state == HYBRID_SLOT_FREE && slot->kept) {
        hybrid_slots_pay(map, index);
        map->debt_lost = true;
    }

    hybrid_notes_touch(map->log, index, 1);
    if (!slot->listed) {
        slot->listed = true;
        g_array_append_val(map->changed, index);
        map->log->changes++;
    }
}

static void link_slot(HybridSlots *map, uint32_t slot)
{
    uint32_t *bucket = bucket_of(map, map->slot[slot].block);

    map->slot[slot].next = *bucket;
    *bucket = slot;
}

static void unlink_slot(HybridSlots *map, uint32_t slot)
{
    uint32_t *link = bucket_of(map, map->slot[slot].block);

    while (*link != slot) {
        link = &map->slot[*link].next;
    }
    *link = map->slot[slot].next;
}

void hybrid_slots_remove(HybridSlots *map, uint32_t slot, bool punch)
{
    assert(map->slot[slot].state != HYBRID_SLOT_FREE);
    unlink_slot(map, slot);
    change_state(map, slot, HYBRID_SLOT_FREE);
    hybrid_space_retire(map->log->space, hybrid_bytes(slot), HYBRID_BLOCK_SIZE,
                        punch);
}

/* Puts @slot, which is in no chain, ahead of its block's other versions. */
static void make_current(HybridSlots *map, uint32_t slot, HybridSlotState state)
{
    uint64_t block = map->slot[slot].block;
    uint32_t other = hybrid_slots_next_version(map, block, 0);
    uint32_t current = hybrid_slots_find(map, block);
    uint32_t oldest = 0;
    unsigned versions = 0;

    if (other) {
        map->slot[slot].heat = map->slot[current ? current : other].heat;
    }
    if (current) {
        change_state(map, current, HYBRID_SLOT_OLD);
    }
    for (; other; other = hybrid_slots_next_version(map, block, other)) {
        oldest = map->slot[other].kept ? oldest : other;
        versions++;
    }
    if (versions > HYBRID_MAX_VERSIONS) {
        hybrid_slots_remove(map, oldest, false);
    }
    link_slot(map, slot);
    change_state(map, slot, state);
}

void hybrid_slots_insert(HybridSlots *map, uint32_t slot, uint64_t block,
                         uint32_t checksum, HybridSlotState state)
{
    assert(slot < map->nr_slots && map->slot[slot].state == HYBRID_SLOT_FREE);
    map->slot[slot] = (HybridSlot) { .block = block, .checksum = checksum };
    map->end = MAX(map->end, slot + 1);
    note_use(map);
    make_current(map, slot, state);
}

void hybrid_slots_set_state(HybridSlots *map, uint32_t slot,
                            HybridSlotState state)
{
    HybridSlotState old = map->slot[slot].state;

    assert(old != HYBRID_SLOT_FREE && state != HYBRID_SLOT_FREE);
    if (old == state) {
        return;
    }
    if (old == HYBRID_SLOT_OLD) {
        unlink_slot(map, slot);
        make_current(map, slot, state);
    } else {
        change_state(map, slot, state);
    }
}

void hybrid_slots_move(HybridSlots *map, uint32_t from, uint32_t to)
{
    HybridSlot old = map->slot[from];

    hybrid_slots_remove(map, from, true);
    hybrid_slots_insert(map, to, old.block, old.checksum, old.state);
    map->slot[to].heat = old.heat;
    map->slot[to].damaged = old.damaged;
}

void hybrid_slots_trim(HybridSlots *map)
{
    uintptr_t page = getpagesize();
    uintptr_t to = (uintptr_t)&map->slot[map->end] & -page;
    char *from;
    bool listed = false;

    while (map->end && map->slot[map->end - 1].state == HYBRID_SLOT_FREE) {
        listed |= map->slot[--map->end].listed;
    }
    from = (char *)&map->slot[map->end];
    from += -(uintptr_t)from % page;

    /* They read as zeroes then, which is as free. */
    if (!listed && (uintptr_t)from < to) {
        madvise(from, to - (uintptr_t)from, MADV_DONTNEED);
    }
}

/* Pages that no record has named are passed over, or a few could cost much. */
void hybrid_slots_end_replay(HybridSlots *map)
{
    while (map->end) {
        uint32_t page = (map->end - 1) / PAGE_SLOTS;

        if (!(map->replayed[page / 8] >> page % 8 & 1)) {
            map->end = page * PAGE_SLOTS;
        } else if (map->slot[map->end - 1].state == HYBRID_SLOT_FREE) {
            map->end--;
        } else {
            break;
        }
    }
}

/* Each slot goes last in its chain, so versions keep their order. */
static void rehash(HybridSlots *map, uint32_t *buckets, uint32_t reach)
{
    g_autofree uint32_t *old = map->buckets;
    uint64_t count = hybrid_rangemap_is_empty(&map->held) ?
                     0 : (uint64_t)map->reach + BUCKET_GROUP;

    map->buckets = buckets;
    map->reach = reach;
    map->uses = 0;
    for (uint64_t i = 0; i < count; i++) {
        for (uint32_t slot = old[i], next; slot; slot = next) {
            uint32_t *link = bucket_of(map, map->slot[slot].block);

            while (*link) {
                link = &map->slot[*link].next;
            }
            *link = slot;
            next = map->slot[slot].next;
            map->slot[slot].next = 0;
        }
    }
}

void hybrid_slots_set_reach(HybridSlots *map, uint32_t slots)
{
    uint32_t reach = CLAMP(slots, hybrid_blocks(HYBRID_MIN_TIER_SIZE),
                           map->nr_slots);
    uint32_t *buckets = g_try_new0(uint32_t, reach + BUCKET_GROUP);

    if (buckets) {
        rehash(map, buckets, reach);
    }
}

bool hybrid_slots_resize(HybridSlots *map, uint64_t capacity)
{
    HybridSlots new;
    bool ok = hybrid_slots_init(&new, map->log, capacity);

    if (ok) {
        g_autofree HybridSlot *old = map->slot;

        assert(map->end <= new.nr_slots);
        map->slot = g_steal_pointer(&new.slot);
        map->nr_slots = new.nr_slots;
        memcpy(map->slot, old, map->end * sizeof(*old));
        rehash(map, g_steal_pointer(&new.buckets), new.reach);
    }
    hybrid_slots_destroy(&new);
    return ok;
}

void hybrid_slots_foreach(HybridSlots *map, HybridSpan span,
                          HybridSlotFunc *func, void *opaque)
{
    uint64_t end = span.block + span.count, block = span.block;

    while (block < end) {
        uint64_t index = hybrid_rangemap_next(&map->held,
                                              block / HYBRID_EXTENT_BLOCKS,
                                              extent_after(span));

        block = MAX(block, index * HYBRID_EXTENT_BLOCKS);
        for (; block < MIN(end, (index + 1) * HYBRID_EXTENT_BLOCKS); block++) {
            uint32_t slot = hybrid_slots_next_version(map, block, 0);

            while (slot) {
                uint32_t next = hybrid_slots_next_version(map, block, slot);

                func(map, slot, opaque);
                slot = next;
            }
        }
    }
}

uint64_t hybrid_slots_barrier(const HybridSlots *map, HybridSpan span)
{
    uint64_t first = span.block / HYBRID_EXTENT_BLOCKS;
    uint64_t end = MIN(extent_after(span), first + HYBRID_BARRIERS);
    uint64_t ticket = 0;

    for (uint64_t index = first; index < end; index++) {
        ticket = MAX(ticket, map->barrier[index % HYBRID_BARRIERS]);
    }
    return ticket;
}

/* That of a full tier, unless the log's room is really set aside. */
static uint64_t encoded_size(const void *table)
{
    const HybridSlots *map = table;

    return hybrid_slots_encoded_size(map->log->space->is_stocked ?
                                     map->end : map->nr_slots);
}

/* Unless the base's stamp goes with them, its copies pass for old versions. */
static uint64_t encode_some(HybridSlots *map, uint64_t first, uint64_t limit,
                            bool with_stamp)
{
    uint64_t count = MIN(limit, MAX_RECORD_RUN);
    uint8_t *pos = hybrid_log_record(map->log, HYBRID_RECORD_SLOTS,
                                     4 + count * ENTRY_SIZE);

    hybrid_put(&pos, first, 4);
    for (const HybridSlot *s = &map->slot[first]; s < &map->slot[first + count];
         s++) {
        bool in_use = s->state != HYBRID_SLOT_FREE;

        hybrid_put(&pos, s->state == HYBRID_SLOT_BASE && !with_stamp ?
                         HYBRID_SLOT_OLD : s->state, 1);
        hybrid_put(&pos, in_use ? s->block : 0, 5);
        hybrid_put(&pos, in_use ? s->checksum : 0, 4);
    }
    return count;
}

static int compare_indexes(const void *a, const void *b)
{
    uint32_t x = *(const uint32_t *)a, y = *(const uint32_t *)b;

    return (x > y) - (x < y);
}

static void encode_list(HybridSlots *map, const GArray *changed,
                        bool with_stamp)
{
    const uint32_t *index = (const uint32_t *)changed->data;

    for (unsigned first = 0, i = 0; i < changed->len; i++) {
        if (i + AHEAD < changed->len) {
            __builtin_prefetch(&map->slot[index[i + AHEAD]]);
        }
        map->slot[index[i]].listed = false;
        if (i + 1 == changed->len || index[i + 1] != index[i] + 1 ||
            i + 1 - first == MAX_RECORD_RUN) {
            first += encode_some(map, index[first], i + 1 - first, with_stamp);
        }
    }
}

/*
 * All slots of a block fall into one group.  A freed slot still has its block,
 * and gets no other before this commit is durable.
 */
static void encode_in_groups(HybridSlots *map, const GArray *changed)
{
    unsigned count = changed->len / GROUP_SLOTS + 1;
    g_autofree GArray **groups = g_new(GArray *, count);

    for (unsigned i = 0; i < count; i++) {
        groups[i] = g_array_new(false, false, sizeof(uint32_t));
    }
    for (unsigned i = 0; i < changed->len; i++) {
        uint32_t index = g_array_index(changed, uint32_t, i);
        uint64_t block = map->slot[index].block;

        g_array_append_val(groups[scatter(map, block / HYBRID_EXTENT_BLOCKS,
                                          count)], index);
    }
    for (unsigned i = 0; i < count; i++) {
        hybrid_log_may_cut(map->log);
        encode_list(map, groups[i], false);
        g_array_unref(groups[i]);
    }
}

static void encode_changes(void *table)
{
    HybridSlots *map = table;
    g_autoptr(GArray) changed = map->changed;

    map->changed = g_array_new(false, false, sizeof(uint32_t));
    g_array_sort(changed, compare_indexes);
    if (changed->len <= GROUP_SLOTS) {
        encode_list(map, changed, true);
    } else {
        encode_in_groups(map, changed);
    }
}

static void encode_note(void *table, HybridSpan span)
{
    for (uint64_t done = 0; done < span.count;) {
        done += encode_some(table, span.block + done, span.count - done, false);
    }
}

static bool encode_next(void *table, uint64_t *cursor)
{
    HybridSlots *map = table;

    while (*cursor < map->end && map->slot[*cursor].state == HYBRID_SLOT_FREE) {
        ++*cursor;
    }
    if (*cursor >= map->end) {
        return false;
    }
    *cursor += encode_some(map, *cursor, map->end - *cursor, true);
    return true;
}

static const char *decode(void *table, unsigned type, HybridReader *r)
{
    HybridSlots *map = table;

    if (type != HYBRID_RECORD_SLOTS) {
        return "the log has a record of an unknown type";
    }
    for (uint64_t index = hybrid_get(r, 4); r->left; index++) {
        unsigned state = hybrid_get(r, 1);
        uint64_t block = hybrid_get(r, 5);
        uint32_t checksum = hybrid_get(r, 4);

        if (index >= map->nr_slots || state >= HYBRID_SLOT_STATES ||
            block >= HYBRID_MAX_BLOCKS || r->overrun) {
            return "a slot is out of range";
        }
        map->slot[index] = (HybridSlot) {
            .block = block,
            .state = state,
            .checksum = checksum,
        };
        map->replayed[index / PAGE_SLOTS / 8] |= 1 << index / PAGE_SLOTS % 8;
        map->end = MAX(map->end, index + 1);
        note_use(map);
    }
    return NULL;
}

const HybridTableOps hybrid_slots_ops = {
    .decode = decode,
    .encode_changes = encode_changes,
    .encode_note = encode_note,
    .encode_next = encode_next,
    .encoded_size = encoded_size,
};

static const char *claim_slots(HybridSlots *map)
{
    unsigned per_master = hybrid_log_master_frames(map->log);

    for (uint32_t first = 0; first < map->end; first++) {
        uint32_t end = first;

        while (end < map->end && end / per_master == first / per_master &&
               map->slot[end].state != HYBRID_SLOT_FREE) {
            end++;
        }
        if (end > first) {
            if (!hybrid_space_claim_run(map->log->space, hybrid_bytes(first),
                                        end - first)) {
                return "a slot lies in the log or the superblock";
            }
            first = end - 1;
        }
    }
    return NULL;
}

static bool conflicts_with_versions(const HybridSlots *map,
                                    const HybridSlot *slot)
{
    uint32_t other = hybrid_slots_next_version(map, slot->block, 0);

    for (unsigned versions = 1; other; versions++) {
        if (versions > HYBRID_MAX_VERSIONS ||
            (hybrid_slot_is_current(slot) &&
             hybrid_slot_is_current(&map->slot[other]))) {
            return true;
        }
        other = hybrid_slots_next_version(map, slot->block, other);
    }
    return false;
}

/*
 * Slots are in no order, and a flat array takes that much better than a tree.
 * It is sized by the tier, so extents beyond it go to the tree one by one.
 */
static void count_by_extent(HybridSlots *map)
{
    uint32_t size = map->end / 2;
    g_autofree uint32_t *flat = g_try_new0(uint32_t, size);

    for (const HybridSlot *s = map->slot; s < map->slot + map->end; s++) {
        uint64_t extent = (uint64_t)s->block / HYBRID_EXTENT_BLOCKS;

        if (flat && extent < size) {
            flat[extent] += weight(s->state);
        } else {
            add_to_extent(map, extent, weight(s->state));
        }
    }
    for (uint32_t extent = 0; flat && extent < size; extent++) {
        add_to_extent(map, extent, flat[extent]);
    }
}

const char *hybrid_slots_index(HybridSlots *map)
{
    for (uint32_t index = 0; index < map->end; index++) {
        const HybridSlot *slot = &map->slot[index];

        /* First the bucket, and once that has come, the slot that it names. */
        if (index + 2 * AHEAD < map->end) {
            __builtin_prefetch(bucket_of(map, slot[2ul * AHEAD].block));
            __builtin_prefetch(&map->slot[*bucket_of(map, slot[AHEAD].block)]);
        }
        if (slot->state == HYBRID_SLOT_FREE) {
            continue;
        }
        if (conflicts_with_versions(map, slot)) {
            return "a block has too many slots";
        }
        link_slot(map, index);
        map->count[slot->state]++;
        if (slot->state == HYBRID_SLOT_DIRTY) {
            note_dirty(map, index);
        }
    }
    count_by_extent(map);
    return claim_slots(map);
}
