/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Building the hash tree of a sealed image, and reading its root
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/seal.h"

#define ROOT_MAGIC      "HYBROOT1"
#define ROOT_MAGIC_SIZE 8
#define ROOT_HEADER     (ROOT_MAGIC_SIZE + 8)
#define ENTRY_SIZE      (8 + HYBRID_DIGEST_SIZE)
#define PAGE_COVERS     ((uint64_t)HYBRID_PAGE_DIGESTS * HYBRID_CHUNK_SIZE)

void hybrid_tree_init(HybridTreeBuilder *tree, uint64_t size)
{
    tree->size = size;
    tree->pages = g_ptr_array_new_with_free_func(g_free);
    tree->numbers = g_array_new(false, false, sizeof(uint64_t));
}

void hybrid_tree_destroy(HybridTreeBuilder *tree)
{
    g_ptr_array_unref(tree->pages);
    g_array_unref(tree->numbers);
}

void hybrid_tree_add(HybridTreeBuilder *tree, uint64_t chunk,
                     const uint8_t *digest)
{
    uint64_t number = chunk / HYBRID_PAGE_DIGESTS;
    unsigned count = tree->pages->len;
    uint8_t *page;

    if (!hybrid_digest_is_set(digest)) {
        return;
    }
    if (!count || g_array_index(tree->numbers, uint64_t, count - 1) != number) {
        g_ptr_array_add(tree->pages, g_malloc0(HYBRID_CHUNK_SIZE));
        g_array_append_val(tree->numbers, number);
    }
    page = tree->pages->pdata[tree->pages->len - 1];
    memcpy(page + chunk % HYBRID_PAGE_DIGESTS * HYBRID_DIGEST_SIZE, digest,
           HYBRID_DIGEST_SIZE);
}

GBytes *hybrid_tree_finish(HybridTreeBuilder *tree, uint8_t *content_id)
{
    size_t size = ROOT_HEADER + (size_t)tree->pages->len * ENTRY_SIZE;
    uint8_t *root = g_malloc(size), *pos = root;

    hybrid_put_bytes(&pos, ROOT_MAGIC, ROOT_MAGIC_SIZE);
    hybrid_put(&pos, tree->size, 8);
    for (unsigned i = 0; i < tree->pages->len; i++) {
        hybrid_put(&pos, g_array_index(tree->numbers, uint64_t, i), 8);
        hybrid_chunk_digest(hybrid_sha256, tree->pages->pdata[i], pos);
        pos += HYBRID_DIGEST_SIZE;
    }
    hybrid_sha256(root, size, content_id);
    return g_bytes_new_take(root, size);
}

static uint64_t page_count(uint64_t size)
{
    return (size + PAGE_COVERS - 1) / PAGE_COVERS;
}

uint64_t hybrid_root_pages(uint64_t bytes)
{
    return (bytes - MIN(bytes, ROOT_HEADER)) / ENTRY_SIZE;
}

uint64_t hybrid_root_max_bytes(uint64_t size)
{
    return ROOT_HEADER + page_count(size) * ENTRY_SIZE;
}

const char *hybrid_root_check(GBytes *root, uint64_t size)
{
    HybridReader r = { 0 };
    const uint8_t *magic;
    uint64_t next = 0;

    r.pos = g_bytes_get_data(root, &r.left);
    magic = hybrid_take(&r, ROOT_MAGIC_SIZE);
    if (!magic || memcmp(magic, ROOT_MAGIC, ROOT_MAGIC_SIZE) != 0) {
        return "the root of the hash tree is malformed";
    }
    if (hybrid_get(&r, 8) != size || r.overrun) {
        return "the disk's size is not the one that was sealed";
    }
    while (r.left) {
        uint64_t number = hybrid_get(&r, 8);

        if (!hybrid_take(&r, HYBRID_DIGEST_SIZE) || number < next ||
            number >= page_count(size)) {
            return "the root of the hash tree is malformed";
        }
        next = number + 1;
    }
    return NULL;
}

const uint8_t *hybrid_root_find(GBytes *root, uint64_t number, uint64_t *rank)
{
    size_t size;
    const uint8_t *data = g_bytes_get_data(root, &size);
    uint64_t low = 0, high = hybrid_root_pages(size);

    while (low < high) {
        uint64_t middle = (low + high) / 2;
        HybridReader r = hybrid_reader(data + ROOT_HEADER + middle * ENTRY_SIZE,
                                       ENTRY_SIZE);
        uint64_t found = hybrid_get(&r, 8);

        if (found == number) {
            *rank = middle;
            return r.pos;
        }
        if (found < number) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return NULL;
}
