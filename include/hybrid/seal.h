/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The hash tree of a sealed image, and its boot profile
 *
 *     content id = SHA-256 of the root
 *       root     the disk's size, and the number and digest of each page
 *         page   the digests of 2048 chunks; it is as large as a chunk
 *           chunk
 *
 * The digest of a chunk or page is the SHA-256 of the SHA-256s of its blocks.
 * One of all zeroes has a digest of all zeroes, and such pages are left out.
 * So the id depends only on what the guest reads, and holes cost nothing.
 */

#ifndef HYBRID_SEAL_H
#define HYBRID_SEAL_H

#include "hybrid/super.h"

#define HYBRID_PAGE_DIGESTS     (HYBRID_CHUNK_SIZE / HYBRID_DIGEST_SIZE)

/* A folder that holds a file of this name may be used as a fast folder. */
#define HYBRID_FAST_DIR_MARK    ".qemu-hybrid-fast"

/* digest.c */

typedef void HybridSha256(const void *data, size_t size, uint8_t *digest);

/* Portable, and slow for bulk. */
HybridSha256 hybrid_sha256;
void hybrid_chunk_digest(HybridSha256 *sha256, const uint8_t *chunk,
                         uint8_t *digest);
char *hybrid_digest_to_hex(const uint8_t *digest);

/* digest-lanes.c */

/* Gives the SHA-256 of each block of a chunk. */
typedef void HybridBlockHasher(const uint8_t *chunk, uint8_t *digests);

/* Those that this processor can run, fastest first, and then NULL. */
HybridBlockHasher *hybrid_lane_hasher(unsigned choice);

/* NULL if hashing one block at a time is as good. */
HybridBlockHasher *hybrid_best_hasher(void);

/* tree.c */

typedef struct HybridTreeBuilder {
    uint64_t size;
    GPtrArray *pages;
    GArray *numbers;        /* uint64_t, one for each page */
} HybridTreeBuilder;

void hybrid_tree_init(HybridTreeBuilder *tree, uint64_t size);
void hybrid_tree_destroy(HybridTreeBuilder *tree);

/* Chunks come in ascending order; those of all zeroes may be left out. */
void hybrid_tree_add(HybridTreeBuilder *tree, uint64_t chunk,
                     const uint8_t *digest);

/* Returns the root. */
GBytes *hybrid_tree_finish(HybridTreeBuilder *tree, uint8_t *content_id);

/* The pages follow the root in the file, in its order. */
static inline uint64_t hybrid_tree_page_offset(HybridArea root, uint64_t rank)
{
    return root.offset + hybrid_bytes(hybrid_blocks(root.bytes)) +
           rank * HYBRID_CHUNK_SIZE;
}

/* How many pages a root of @bytes names. */
uint64_t hybrid_root_pages(uint64_t bytes);

/* The largest root that a disk of @size can have. */
uint64_t hybrid_root_max_bytes(uint64_t size);
const char *hybrid_root_check(GBytes *root, uint64_t size);

/* The digest of page @number in a checked root, or NULL if it is left out. */
const uint8_t *hybrid_root_find(GBytes *root, uint64_t number, uint64_t *rank);

#endif
