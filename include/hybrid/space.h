/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The master-block allocator
 *
 * A file is cut into master blocks of equal size.  Each one is free, or serves
 * pages of one size, or holds compressed chunks packed end to end.  It is free
 * again, for any use, as soon as it is empty.
 *
 * Nothing of this is stored: at open, the log and the map claim what they use.
 *
 * A *stocked* file takes master blocks only from its stock: free ones that the
 * host has set room aside for, so that no write finds its file system full.
 *
 * Offsets are in bytes.  The superblocks are at 0, so 0 means "no room".
 */

#ifndef HYBRID_SPACE_H
#define HYBRID_SPACE_H

#include "hybrid/rangemap.h"

#define HYBRID_PAGE_ORDERS  (HYBRID_MAX_MASTER_BITS - HYBRID_BLOCK_BITS)

/* A page, a run of adjacent pages in one master block, or a packed chunk. */
typedef struct HybridPlace {
    uint64_t offset;
    uint32_t bytes;
    bool punch;             /* once retired: give it back to the host */
} HybridPlace;

typedef struct HybridSpace {
    unsigned master_bits;
    uint32_t limit;         /* master blocks that the file may have */
    uint32_t reserve;       /* free master blocks that only the log may take */
    uint32_t journal_room;  /* and those that only the journal may */
    uint32_t used;
    uint32_t end;           /* none from here on is in use */
    uint64_t used_bytes;
    HybridRangeMap taken;   /* 1 for each master block in use */

    /* Master blocks that hold more than one thing, by index. */
    GHashTable *shared;
    GQueue with_room[HYBRID_PAGE_ORDERS];
    uint64_t spare_pages[HYBRID_PAGE_ORDERS];
    uint32_t run_master;    /* where hybrid_space_alloc_run() goes on */
    uint64_t pack_cursor;   /* where the next chunk goes, or 0 */

    /* For compaction */
    uint32_t headroom;      /* free master blocks that only it may take */
    uint32_t ceiling;       /* only the log takes master blocks from here on */
    uint32_t used_above;
    HybridRangeMap closed;  /* 1 for shared ones that take nothing new */
    HybridRangeMap kept;    /* 1 for free ones that the host may still store */
    uint32_t log_below;     /* of the ceiling, if the file is stocked */

    bool is_stocked;
    bool takes_data;        /* until then, it needs no stock */
    uint32_t quota;         /* the size of which the ceiling is the data's */
    HybridRangeMap stock;
    uint32_t in_stock;
    uint32_t stock_above;

    /* HybridPlace: no longer used, but the map on disk may still name it. */
    GArray *retired;
} HybridSpace;

void hybrid_space_init(HybridSpace *space, unsigned master_bits,
                       uint64_t max_bytes);
void hybrid_space_destroy(HybridSpace *space);
void hybrid_space_set_limit(HybridSpace *space, uint64_t max_bytes);

static inline uint32_t hybrid_master_size(const HybridSpace *space)
{
    return 1u << space->master_bits;
}

static inline uint64_t hybrid_master_offset(const HybridSpace *space,
                                            uint32_t master)
{
    return (uint64_t)master << space->master_bits;
}

/* A page of 2^@order blocks, at most a master block. */
uint64_t hybrid_space_alloc_page(HybridSpace *space, unsigned order);

/* Up to *@count adjacent one-block pages.  Successive runs ascend. */
uint64_t hybrid_space_alloc_run(HybridSpace *space, unsigned *count);

uint64_t hybrid_space_alloc_packed(HybridSpace *space, uint32_t bytes);

/* A master block, from the reserve if need be. */
uint64_t hybrid_space_alloc_log(HybridSpace *space);

/* Later chunks will not share a block with earlier ones. */
void hybrid_space_align_packing(HybridSpace *space);

/* These fail if the place is misaligned, beyond the limit, or taken. */
bool hybrid_space_claim_page(HybridSpace *space, uint64_t offset,
                             unsigned order);
bool hybrid_space_claim_run(HybridSpace *space, uint64_t offset,
                            unsigned count);
bool hybrid_space_claim_packed(HybridSpace *space, uint64_t offset,
                               uint32_t bytes);

/* Only for what no durable record names; anything else is retired first. */
void hybrid_space_free(HybridSpace *space, uint64_t offset, uint32_t bytes);
void hybrid_space_retire(HybridSpace *space, uint64_t offset, uint32_t bytes,
                         bool punch);

/* One-block pages that can be had now. */
uint64_t hybrid_space_free_blocks(const HybridSpace *space);

/* The same, without those that would have to be stocked first. */
uint64_t hybrid_space_stocked_blocks(const HybridSpace *space);

/* From now on; the host may be storing any free master block below @length. */
void hybrid_space_begin_stocking(HybridSpace *space, uint32_t length);
bool hybrid_space_is_low_on_stock(const HybridSpace *space);
bool hybrid_space_is_overstocked(const HybridSpace *space);

/* The next master blocks to stock; false if there are enough. */
bool hybrid_space_next_to_stock(const HybridSpace *space, HybridSpan *masters);

/* Some may have been taken meanwhile. */
void hybrid_space_add_stock(HybridSpace *space, HybridSpan masters);

/* Leaves the surplus to be given back; with @all, what the log can spare. */
void hybrid_space_drop_stock(HybridSpace *space, bool all);

/* Bytes in use in a master block. */
uint32_t hybrid_space_master_use(const HybridSpace *space, uint32_t master);

/* Master blocks that data can have now, and the first free one or the limit */
uint32_t hybrid_space_spare_masters(const HybridSpace *space);
uint32_t hybrid_space_first_free(const HybridSpace *space);

/* Frees a master block that has not been given back to the host. */
void hybrid_space_free_master(HybridSpace *space, uint32_t master);

/*
 * Closes shared master blocks that are at most @eighths full, as far as moving
 * their contents to the others would leave fewer in use.
 */
void hybrid_space_close_sparse(HybridSpace *space, unsigned eighths);
void hybrid_space_close_from(HybridSpace *space, uint32_t first);

/* Those above the ceiling stay closed. */
void hybrid_space_reopen(HybridSpace *space);
void hybrid_space_set_ceiling(HybridSpace *space, uint32_t ceiling);

static inline bool hybrid_space_is_closed(const HybridSpace *space,
                                          uint64_t offset)
{
    return hybrid_rangemap_get(&space->closed, offset >> space->master_bits);
}

/* The first closed master block from @first on, or HYBRID_MAX_MASTERS. */
static inline uint32_t hybrid_space_next_closed(const HybridSpace *space,
                                                uint32_t first)
{
    return hybrid_rangemap_next(&space->closed, first, HYBRID_MAX_MASTERS);
}

/* Lowers @end as far as it goes, and returns whether it has changed. */
bool hybrid_space_trim(HybridSpace *space);

/*
 * Moves @masters on to the next free ones that the host may still store, or
 * with @all to the next free ones, and takes them as given back.
 */
bool hybrid_space_next_to_give_back(HybridSpace *space, HybridSpan *masters,
                                    bool all);

#endif
