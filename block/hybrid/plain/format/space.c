/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The master-block allocator
 */

#include "hybrid/plain.h"
#include "hybrid/space.h"
#include "hybrid/super.h"

#define PACKED      HYBRID_PAGE_ORDERS
#define MAP_WORDS   ((1 << HYBRID_PAGE_ORDERS) / 64)

/* Bytes of stock for data */
#define MIN_STOCK   (2u << 20)
#define MAX_STOCK   (64u << 20)

typedef struct SharedMaster {
    GList link;             /* in with_room, if open and not full */
    uint32_t index;
    unsigned order;         /* or PACKED */
    uint32_t used;          /* pages, or bytes if packed */
    bool closed;
    uint64_t taken[MAP_WORDS];
} SharedMaster;

static unsigned whole_order(const HybridSpace *space)
{
    return space->master_bits - HYBRID_BLOCK_BITS;
}

static unsigned pages_per_master(const HybridSpace *space, unsigned order)
{
    return 1u << (whole_order(space) - order);
}

static uint32_t within_master(const HybridSpace *space, uint64_t offset)
{
    return offset & (hybrid_master_size(space) - 1);
}

static SharedMaster *find_shared(const HybridSpace *space, uint32_t index)
{
    return g_hash_table_lookup(space->shared, GUINT_TO_POINTER(index));
}

void hybrid_space_init(HybridSpace *space, unsigned master_bits,
                       uint64_t max_bytes)
{
    *space = (HybridSpace) {
        .master_bits = master_bits,
        .used = MAX(1, HYBRID_SUPER_AREA >> master_bits),
        .ceiling = HYBRID_MAX_MASTERS,
        .shared = g_hash_table_new_full(NULL, NULL, NULL, g_free),
        .retired = g_array_new(false, false, sizeof(HybridPlace)),
    };
    hybrid_space_set_limit(space, max_bytes);
    space->end = space->used;
    hybrid_rangemap_set(&space->taken, 0, space->used, 1);
}

void hybrid_space_destroy(HybridSpace *space)
{
    hybrid_rangemap_clear(&space->taken);
    hybrid_rangemap_clear(&space->closed);
    hybrid_rangemap_clear(&space->kept);
    hybrid_rangemap_clear(&space->stock);
    g_clear_pointer(&space->shared, g_hash_table_unref);
    g_clear_pointer(&space->retired, g_array_unref);
}

uint32_t hybrid_space_spare_masters(const HybridSpace *space)
{
    uint64_t needed = (uint64_t)space->used + space->reserve + space->headroom +
                      space->journal_room;

    return MIN(needed < space->limit ? space->limit - needed : 0,
               space->ceiling - (space->used - space->used_above));
}

static void set_stocked(HybridSpace *space, uint32_t index, bool stocked)
{
    int change = stocked - (int)hybrid_rangemap_get(&space->stock, index);

    if (change) {
        hybrid_rangemap_set(&space->stock, index, 1, stocked);
        hybrid_rangemap_set(&space->kept, index, 1, !stocked);
        space->in_stock += change;
        space->stock_above += index >= space->ceiling ? change : 0;
        space->end = MAX(space->end, index + 1);
    }
}

void hybrid_space_set_limit(HybridSpace *space, uint64_t max_bytes)
{
    space->limit = MIN(max_bytes >> space->master_bits, HYBRID_MAX_MASTERS);
    for (uint32_t i = space->limit; space->in_stock && i < space->end; i++) {
        set_stocked(space, i, false);
    }
}

/* Of the spare master blocks, those that data can have at once */
static uint32_t ready_masters(const HybridSpace *space)
{
    uint32_t spare = hybrid_space_spare_masters(space);

    return !space->is_stocked ? spare :
           MIN(spare, space->in_stock -
                      MIN(MAX(space->reserve, space->stock_above),
                          space->in_stock));
}

static bool take_master(HybridSpace *space, uint64_t index)
{
    if (index >= space->limit || hybrid_rangemap_get(&space->taken, index)) {
        return false;
    }
    hybrid_rangemap_set(&space->taken, index, 1, 1);
    space->used++;
    space->used_above += index >= space->ceiling;
    space->end = MAX(space->end, index + 1);
    set_stocked(space, index, false);
    hybrid_rangemap_set(&space->kept, index, 1, 0);
    return true;
}

uint32_t hybrid_space_first_free(const HybridSpace *space)
{
    uint64_t first_free = space->limit;

    if (space->in_stock) {
        return hybrid_rangemap_next(&space->stock, 0, space->limit);
    }
    hybrid_rangemap_run(&space->taken, 0, &first_free);
    return first_free;
}

/* The lowest free one, which keeps the file short; 0 if there is none. */
static uint32_t take_first_master(HybridSpace *space)
{
    uint32_t first_free = hybrid_space_first_free(space);

    return take_master(space, first_free) ? first_free : 0;
}

static uint32_t take_spare_master(HybridSpace *space)
{
    return ready_masters(space) ? take_first_master(space) : 0;
}

static void free_master(HybridSpace *space, uint32_t index)
{
    assert(hybrid_rangemap_get(&space->taken, index));
    hybrid_rangemap_set(&space->taken, index, 1, 0);
    if (g_hash_table_remove(space->shared, GUINT_TO_POINTER(index))) {
        hybrid_rangemap_set(&space->closed, index, 1, 0);
        hybrid_rangemap_set(&space->kept, index, 1, 1);
    }
    space->used--;
    space->used_above -= index >= space->ceiling;
    set_stocked(space, index, space->is_stocked);
}

static uint64_t use_whole(HybridSpace *space, uint32_t index)
{
    space->used_bytes += index ? hybrid_master_size(space) : 0;
    return hybrid_master_offset(space, index);
}

static SharedMaster *share_master(HybridSpace *space, uint32_t index,
                                  unsigned order)
{
    SharedMaster *m;

    if (!index) {
        return NULL;
    }
    m = g_new(SharedMaster, 1);
    *m = (SharedMaster) { .link.data = m, .index = index, .order = order };
    g_hash_table_insert(space->shared, GUINT_TO_POINTER(index), m);
    if (order != PACKED) {
        g_queue_push_tail_link(&space->with_room[order], &m->link);
        space->spare_pages[order] += pages_per_master(space, order);
    }
    return m;
}

/* The master block at @offset, if it serves @order or is free to. */
static SharedMaster *claim_shared(HybridSpace *space, uint64_t offset,
                                  unsigned order)
{
    uint64_t index = offset >> space->master_bits;
    SharedMaster *m = index < space->limit ? find_shared(space, index) : NULL;

    if (m) {
        return m->order == order ? m : NULL;
    }
    return take_master(space, index) ? share_master(space, index, order) : NULL;
}

static bool page_is_taken(const SharedMaster *m, unsigned page)
{
    return m->taken[page / 64] >> page % 64 & 1;
}

static unsigned first_free_page(const SharedMaster *m)
{
    unsigned word = 0;

    while (m->taken[word] == UINT64_MAX) {
        word++;
    }
    return word * 64 + __builtin_ctzll(~m->taken[word]);
}

/* Takes free pages from @first on, and returns how many there were. */
static unsigned take_pages(HybridSpace *space, SharedMaster *m, unsigned first,
                           unsigned count)
{
    unsigned pages = pages_per_master(space, m->order);
    unsigned page = first;

    for (; page < MIN(first + count, pages) && !page_is_taken(m, page);
         page++) {
        m->taken[page / 64] |= 1ull << page % 64;
    }
    count = page - first;
    m->used += count;
    space->spare_pages[m->order] -= count;
    space->used_bytes += hybrid_bytes(count << m->order);
    if (count && m->used == pages) {
        g_queue_unlink(&space->with_room[m->order], &m->link);
    }
    return count;
}

static uint64_t alloc_pages(HybridSpace *space, SharedMaster *m,
                            unsigned *count)
{
    unsigned page;

    if (!m) {
        return 0;
    }
    page = first_free_page(m);
    *count = take_pages(space, m, page, *count);
    return hybrid_master_offset(space, m->index) +
           hybrid_bytes(page << m->order);
}

uint64_t hybrid_space_alloc_page(HybridSpace *space, unsigned order)
{
    unsigned count = 1;
    SharedMaster *m;

    assert(order <= whole_order(space));
    if (order == whole_order(space)) {
        return use_whole(space, take_spare_master(space));
    }
    m = g_queue_peek_head(&space->with_room[order]);
    if (!m) {
        m = share_master(space, take_spare_master(space), order);
    }
    return alloc_pages(space, m, &count);
}

uint64_t hybrid_space_alloc_run(HybridSpace *space, unsigned *count)
{
    SharedMaster *m = find_shared(space, space->run_master);

    if (!m || m->order || m->used == pages_per_master(space, 0) ||
        m->closed) {
        /* An empty master block gives longer runs than a used one. */
        m = share_master(space, take_spare_master(space), 0);
        if (!m) {
            m = g_queue_peek_head(&space->with_room[0]);
        }
        space->run_master = m ? m->index : 0;
    }
    return alloc_pages(space, m, count);
}

/* Where room is set aside for the log, it leaves the rest to the data. */
uint64_t hybrid_space_alloc_log(HybridSpace *space)
{
    uint32_t above = space->stock_above ?
        hybrid_rangemap_next(&space->stock, space->ceiling, space->limit) : 0;

    return use_whole(space, above && above < space->quota &&
                            take_master(space, above) ?
                            above : take_first_master(space));
}

bool hybrid_space_claim_page(HybridSpace *space, uint64_t offset,
                             unsigned order)
{
    unsigned page_bits = order + HYBRID_BLOCK_BITS;
    SharedMaster *m;

    if (order > whole_order(space) || offset % (1u << page_bits)) {
        return false;
    }
    if (order == whole_order(space)) {
        return take_master(space, offset >> page_bits) &&
               use_whole(space, offset >> page_bits);
    }
    m = claim_shared(space, offset, order);
    return m &&
           take_pages(space, m, within_master(space, offset) >> page_bits, 1);
}

bool hybrid_space_claim_run(HybridSpace *space, uint64_t offset,
                            unsigned count)
{
    SharedMaster *m = claim_shared(space, offset, 0);
    unsigned first = within_master(space, offset) >> HYBRID_BLOCK_BITS;

    return m && take_pages(space, m, first, count) == count;
}

/* A chunk may run over into the next master block. */
static uint32_t packed_head(const HybridSpace *space, uint64_t offset,
                            uint32_t bytes)
{
    return MIN(bytes, hybrid_master_size(space) - within_master(space, offset));
}

bool hybrid_space_claim_packed(HybridSpace *space, uint64_t offset,
                               uint32_t bytes)
{
    while (bytes) {
        SharedMaster *m = claim_shared(space, offset, PACKED);
        uint32_t head = packed_head(space, offset, bytes);

        if (!m || m->used + head > hybrid_master_size(space)) {
            return false;
        }
        m->used += head;
        space->used_bytes += head;
        offset += head;
        bytes -= head;
    }
    return true;
}

/* The master block that holds the byte before the cursor. */
static uint32_t packing_master(const HybridSpace *space)
{
    return (space->pack_cursor - 1) >> space->master_bits;
}

static bool can_pack_on(HybridSpace *space, uint32_t bytes)
{
    uint32_t next;

    if (!space->pack_cursor ||
        hybrid_space_is_closed(space, space->pack_cursor - 1)) {
        return false;
    }
    next = packing_master(space) + 1;
    return space->pack_cursor + bytes <= hybrid_master_offset(space, next) ||
           (hybrid_space_spare_masters(space) && next < space->ceiling &&
            take_master(space, next) && share_master(space, next, PACKED));
}

uint64_t hybrid_space_alloc_packed(HybridSpace *space, uint32_t bytes)
{
    uint64_t offset = space->pack_cursor;
    bool claimed;

    assert(bytes && bytes <= hybrid_master_size(space));
    if (!can_pack_on(space, bytes)) {
        SharedMaster *m = share_master(space, take_spare_master(space), PACKED);

        if (!m) {
            return 0;
        }
        offset = hybrid_master_offset(space, m->index);
    }
    claimed = hybrid_space_claim_packed(space, offset, bytes);
    assert(claimed);
    space->pack_cursor = offset + bytes;
    return offset;
}

void hybrid_space_align_packing(HybridSpace *space)
{
    space->pack_cursor = hybrid_bytes(hybrid_blocks(space->pack_cursor));
}

static void free_packed(HybridSpace *space, uint64_t offset, uint32_t bytes)
{
    while (bytes) {
        SharedMaster *m = find_shared(space, offset >> space->master_bits);
        uint32_t head = packed_head(space, offset, bytes);

        assert(m && m->order == PACKED && m->used >= head);
        m->used -= head;
        if (!m->used) {
            if (space->pack_cursor && packing_master(space) == m->index) {
                space->pack_cursor = 0;
            }
            free_master(space, m->index);
        }
        offset += head;
        bytes -= head;
    }
}

static void set_closed(HybridSpace *space, SharedMaster *m, bool closed)
{
    unsigned room = m->order == PACKED ? 0 :
                    pages_per_master(space, m->order) - m->used;

    if (m->closed == closed) {
        return;
    }
    m->closed = closed;
    hybrid_rangemap_set(&space->closed, m->index, 1, closed);
    if (room && closed) {
        g_queue_unlink(&space->with_room[m->order], &m->link);
        space->spare_pages[m->order] -= room;
    } else if (room) {
        g_queue_push_tail_link(&space->with_room[m->order], &m->link);
        space->spare_pages[m->order] += room;
    }
}

static void free_pages(HybridSpace *space, SharedMaster *m, uint64_t offset,
                       uint32_t bytes)
{
    unsigned page_bits = m->order + HYBRID_BLOCK_BITS;
    unsigned pages = pages_per_master(space, m->order);
    unsigned first = within_master(space, offset) >> page_bits;
    unsigned count = bytes >> page_bits;

    if (m->used == pages && !m->closed) {
        g_queue_push_tail_link(&space->with_room[m->order], &m->link);
    }
    for (unsigned page = first; page < first + count; page++) {
        assert(page < pages && page_is_taken(m, page));
        m->taken[page / 64] &= ~(1ull << page % 64);
    }
    m->used -= count;
    space->spare_pages[m->order] += m->closed ? 0 : count;
    if (!m->used) {
        set_closed(space, m, true);
        free_master(space, m->index);
    }
}

void hybrid_space_free(HybridSpace *space, uint64_t offset, uint32_t bytes)
{
    SharedMaster *m = find_shared(space, offset >> space->master_bits);

    space->used_bytes -= bytes;
    if (!m) {
        assert(bytes == hybrid_master_size(space));
        free_master(space, offset >> space->master_bits);
    } else if (m->order == PACKED) {
        free_packed(space, offset, bytes);
    } else {
        free_pages(space, m, offset, bytes);
    }
}

void hybrid_space_retire(HybridSpace *space, uint64_t offset, uint32_t bytes,
                         bool punch)
{
    HybridPlace place = { offset, bytes, punch };
    GArray *retired = space->retired;

    if (retired->len && within_master(space, offset)) {
        HybridPlace *last = &g_array_index(retired, HybridPlace,
                                           retired->len - 1);

        if (last->offset + last->bytes == offset && last->punch == punch &&
            last->bytes <= hybrid_master_size(space)) {
            last->bytes += bytes;
            return;
        }
    }
    g_array_append_val(retired, place);
}

uint64_t hybrid_space_free_blocks(const HybridSpace *space)
{
    return space->spare_pages[0] +
           (uint64_t)hybrid_space_spare_masters(space) *
           pages_per_master(space, 0);
}

uint64_t hybrid_space_stocked_blocks(const HybridSpace *space)
{
    return space->spare_pages[0] +
           (uint64_t)ready_masters(space) * pages_per_master(space, 0);
}

static void keep_free_masters(HybridSpace *space, uint32_t end)
{
    for (uint64_t index = 0, count; index < end; index += count) {
        count = end - index;
        if (!hybrid_rangemap_run(&space->taken, index, &count) &&
            !hybrid_rangemap_run(&space->stock, index, &count)) {
            hybrid_rangemap_set(&space->kept, index, count, 1);
        }
    }
}

void hybrid_space_begin_stocking(HybridSpace *space, uint32_t length)
{
    space->is_stocked = true;
    space->end = MAX(space->end, MIN(length, space->limit));
    keep_free_masters(space, space->end);
}

/* For data: a part of what is in use, so that a file grows in few steps. */
static uint32_t usual_stock(const HybridSpace *space)
{
    uint32_t ahead = CLAMP(space->used / 8, MIN_STOCK >> space->master_bits,
                           MAX_STOCK >> space->master_bits);

    return MIN(ahead, hybrid_space_spare_masters(space));
}

/* A file with many gaps fills those first. */
static uint32_t wanted_stock(const HybridSpace *space)
{
    uint64_t gaps = space->spare_pages[0] / pages_per_master(space, 0);

    return gaps > MAX(space->used / 4, usual_stock(space)) ?
           0 : usual_stock(space);
}

bool hybrid_space_is_low_on_stock(const HybridSpace *space)
{
    return space->is_stocked && space->takes_data &&
           (space->in_stock < MIN(space->reserve, space->limit - space->used) ||
            2 * ready_masters(space) < wanted_stock(space));
}

static uint32_t most_stock(const HybridSpace *space)
{
    return space->reserve + MIN(2 * usual_stock(space),
                                hybrid_space_spare_masters(space));
}

bool hybrid_space_is_overstocked(const HybridSpace *space)
{
    return space->in_stock > most_stock(space);
}

bool hybrid_space_next_to_stock(const HybridSpace *space, HybridSpan *masters)
{
    uint32_t for_data = wanted_stock(space);
    uint32_t all = space->reserve + for_data;
    uint32_t below = space->in_stock - space->stock_above;
    uint32_t lacking = MAX(all - MIN(all, space->in_stock),
                           for_data - MIN(for_data, below));

    for (uint64_t index = 0, count; lacking && index < space->limit;
         index += count) {
        count = space->limit - index;
        if (!hybrid_rangemap_run(&space->taken, index, &count) &&
            !hybrid_rangemap_run(&space->stock, index, &count)) {
            *masters = (HybridSpan) { index, MIN(count, lacking) };
            return true;
        }
    }
    return false;
}

void hybrid_space_add_stock(HybridSpace *space, HybridSpan masters)
{
    for (uint64_t i = masters.block; i < masters.block + masters.count; i++) {
        if (i < space->limit && !hybrid_rangemap_get(&space->taken, i)) {
            set_stocked(space, i, true);
        }
    }
}

void hybrid_space_drop_stock(HybridSpace *space, bool all)
{
    uint32_t keep = all ? space->reserve : most_stock(space);
    uint64_t index = 0;

    for (uint32_t seen = 0; space->in_stock > keep; seen++, index++) {
        index = hybrid_rangemap_next(&space->stock, index, HYBRID_MAX_MASTERS);
        set_stocked(space, index, seen < keep);
    }
}

uint32_t hybrid_space_master_use(const HybridSpace *space, uint32_t master)
{
    const SharedMaster *m = find_shared(space, master);

    if (!m) {
        return hybrid_rangemap_get(&space->taken, master) << space->master_bits;
    }
    return m->order == PACKED ? m->used : hybrid_bytes(m->used << m->order);
}

void hybrid_space_free_master(HybridSpace *space, uint32_t master)
{
    hybrid_space_free(space, hybrid_master_offset(space, master),
                      hybrid_master_size(space));
    hybrid_rangemap_set(&space->kept, master, 1, !space->is_stocked);
}

static int emptiest_first(const void *a, const void *b)
{
    const SharedMaster *x = *(SharedMaster *const *)a;
    const SharedMaster *y = *(SharedMaster *const *)b;

    return x->used != y->used ? (x->used > y->used ? 1 : -1) :
                                (x->index < y->index) - (x->index > y->index);
}

static void close_sparse_pages(HybridSpace *space, unsigned order,
                               unsigned eighths)
{
    unsigned pages = pages_per_master(space, order);
    uint64_t can_go = space->spare_pages[order] / pages;
    g_autoptr(GPtrArray) sparse = g_ptr_array_new();

    for (GList *link = space->with_room[order].head; can_go && link;
         link = link->next) {
        if (((SharedMaster *)link->data)->used * 8 <= pages * eighths) {
            g_ptr_array_add(sparse, link->data);
        }
    }
    g_ptr_array_sort(sparse, emptiest_first);
    for (unsigned i = 0; i < MIN(can_go, sparse->len); i++) {
        set_closed(space, sparse->pdata[i], true);
    }
}

/* Chunks move to new master blocks, as gaps between them are never filled. */
static void close_sparse_packed(HybridSpace *space, unsigned eighths)
{
    uint64_t size = hybrid_master_size(space), waste = 0;
    g_autoptr(GPtrArray) sparse = g_ptr_array_new();
    GHashTableIter iter;
    void *value;

    g_hash_table_iter_init(&iter, space->shared);
    while (g_hash_table_iter_next(&iter, NULL, &value)) {
        SharedMaster *m = value;

        if (m->order == PACKED && m->used * 8ull <= size * eighths) {
            g_ptr_array_add(sparse, m);
            waste += size - m->used;
        }
    }
    for (unsigned i = 0; waste >= size + size / 4 && i < sparse->len; i++) {
        set_closed(space, sparse->pdata[i], true);
    }
}

void hybrid_space_close_sparse(HybridSpace *space, unsigned eighths)
{
    if (!eighths) {
        return;
    }
    for (unsigned order = 0; order < whole_order(space); order++) {
        close_sparse_pages(space, order, eighths);
    }
    close_sparse_packed(space, eighths);
}

void hybrid_space_close_from(HybridSpace *space, uint32_t first)
{
    for (uint32_t index = first; index < space->end; index++) {
        SharedMaster *m = find_shared(space, index);

        if (m) {
            set_closed(space, m, true);
        }
    }
}

void hybrid_space_reopen(HybridSpace *space)
{
    for (uint32_t index = hybrid_space_next_closed(space, 0);
         index < space->ceiling;
         index = hybrid_space_next_closed(space, index)) {
        set_closed(space, find_shared(space, index), false);
    }
}

void hybrid_space_set_ceiling(HybridSpace *space, uint32_t ceiling)
{
    space->ceiling = ceiling;
    space->used_above = hybrid_rangemap_count(&space->taken, ceiling,
                                              HYBRID_MAX_MASTERS - ceiling);
    space->stock_above = hybrid_rangemap_count(&space->stock, ceiling,
                                               HYBRID_MAX_MASTERS - ceiling);
    hybrid_space_reopen(space);
    hybrid_space_close_from(space, ceiling);
}

bool hybrid_space_trim(HybridSpace *space)
{
    uint32_t before = space->end;

    while (!hybrid_rangemap_get(&space->taken, space->end - 1) &&
           !hybrid_rangemap_get(&space->stock, space->end - 1)) {
        space->end--;
    }
    return space->end < before;
}

bool hybrid_space_next_to_give_back(HybridSpace *space, HybridSpan *masters,
                                    bool all)
{
    if (all && !space->is_stocked) {
        uint64_t first = masters->block + masters->count;
        uint64_t count = HYBRID_MAX_MASTERS - first;

        if (count && hybrid_rangemap_run(&space->taken, first, &count)) {
            first += count;
            count = HYBRID_MAX_MASTERS - first;
            hybrid_rangemap_run(&space->taken, first, &count);
        }
        *masters = (HybridSpan) { first, count };
    } else if (!hybrid_rangemap_next_span(&space->kept, masters)) {
        return false;
    }
    hybrid_rangemap_set(&space->kept, masters->block, masters->count, 0);
    return masters->count;
}
