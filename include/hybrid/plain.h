/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Units and basics of the hybrid format
 *
 * The plain parts include this first.  They use C, glib and xxHash only: no
 * I/O, no coroutines, no locks and no clock.  A function that judges bytes
 * from a disk returns NULL, or a static string that says what is wrong.
 */

#ifndef HYBRID_PLAIN_H
#define HYBRID_PLAIN_H

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <glib.h>

#define HYBRID_BLOCK_BITS       12
#define HYBRID_BLOCK_SIZE       (1 << HYBRID_BLOCK_BITS)

/* A chunk is the unit of compression. */
#define HYBRID_CHUNK_BLOCKS     16
#define HYBRID_CHUNK_SIZE       (1 << 16)

/* An extent is the unit of the map at home. */
#define HYBRID_EXTENT_BLOCKS    256
#define HYBRID_EXTENT_SIZE      (1 << 20)
#define HYBRID_EXTENT_CHUNKS    (HYBRID_EXTENT_BLOCKS / HYBRID_CHUNK_BLOCKS)

#define HYBRID_MIN_MASTER_BITS  16
#define HYBRID_MAX_MASTER_BITS  20
#define HYBRID_MAX_MASTERS      ((1u << 30) - 2)

#define HYBRID_MAX_SIZE         (1ull << 49)
#define HYBRID_MAX_BLOCKS       (HYBRID_MAX_SIZE >> HYBRID_BLOCK_BITS)
#define HYBRID_MAX_EXTENTS      (HYBRID_MAX_BLOCKS / HYBRID_EXTENT_BLOCKS)

#define HYBRID_MIN_TIER_SIZE    (1ull << 22)
#define HYBRID_MAX_TIER_SIZE    (1ull << 42)

/* Where a tier stands: fastest first, and home lies just above the archive. */
enum {
    HYBRID_LEVEL_RAM,
    HYBRID_LEVEL_FAST,
    HYBRID_LEVEL_WARM,
    HYBRID_LEVEL_ARCHIVE,
    HYBRID_LEVELS,
    HYBRID_FAST_LEVELS = HYBRID_LEVEL_ARCHIVE,
};

typedef struct HybridSpan {
    uint64_t block;
    uint64_t count;
} HybridSpan;

static inline uint64_t hybrid_bytes(uint64_t blocks)
{
    return blocks << HYBRID_BLOCK_BITS;
}

static inline uint64_t hybrid_blocks(uint64_t bytes)
{
    return (bytes + HYBRID_BLOCK_SIZE - 1) >> HYBRID_BLOCK_BITS;
}

/* The blocks that a range of bytes touches. */
static inline HybridSpan hybrid_span(uint64_t offset, uint64_t bytes)
{
    uint64_t block = offset >> HYBRID_BLOCK_BITS;

    return (HybridSpan) { block, hybrid_blocks(offset + bytes) - block };
}

static inline bool hybrid_spans_overlap(HybridSpan a, HybridSpan b)
{
    return a.block < b.block + b.count && b.block < a.block + a.count;
}

/* How many of @count blocks from @block on lie in @block's extent. */
static inline unsigned hybrid_in_extent(uint64_t block, uint64_t count)
{
    return MIN(count, HYBRID_EXTENT_BLOCKS - block % HYBRID_EXTENT_BLOCKS);
}

uint64_t hybrid_hash(const void *data, size_t size, uint64_t seed);

/* The checksum of data: a block, or a compressed chunk. */
static inline uint32_t hybrid_checksum(const void *data, size_t size)
{
    return hybrid_hash(data, size, 0);
}

#endif
