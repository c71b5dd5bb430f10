/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index of a shelf, which another user may change between any two steps
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/shelf.h"
#include "fuzz.h"

#define NOW 100000000

static void use(HybridShelfIndex *index, HybridShelfSample *sample,
                uint64_t value)
{
    HybridUse use = { value % HYBRID_USE_KINDS, NOW, NOW, value >> 2 & 7 };
    HybridShelfQuota quota = { value >> 5 & 3, 50 };
    uint8_t digest[HYBRID_DIGEST_SIZE] = { value >> 8 & 15 };
    HybridShelfPlaces places;
    uint16_t present = hybrid_shelf_find(index, digest, HYBRID_WHOLE_CHUNK,
                                         &places);

    hybrid_shelf_touch(index, &places, present, use);
    HYBRID_FOREACH_BLOCK(n, present) {
        g_assert_cmpuint(places.slot[n], <, index->geometry.nr_slots);
        if (value >> 16 & 1) {
            hybrid_shelf_reject(index, &places, n);
        }
    }
    hybrid_shelf_miss(index, sample, quota, places.key, ~present, use);
    HYBRID_FOREACH_BLOCK(n, (uint16_t)~present) {
        uint32_t end = hybrid_shelf_end(index);
        uint32_t slot = hybrid_shelf_evict(index, sample, end, quota.base,
                                           hybrid_shelf_claim(use), NOW);
        HybridShelfEntry entry = hybrid_shelf_newcomer(index, places.key, n,
                                                       true, use);

        if (slot != HYBRID_SHELF_NO_SLOT) {
            g_assert_cmpuint(slot, <, end);
            entry.slot.word = hybrid_shelf_word(places.key, n, quota.base);
            hybrid_shelf_install(index, slot, entry);
        }
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    HybridShelfGeometry geometry = hybrid_shelf_geometry(1, 0, 0);
    HybridShelfGeometry larger = hybrid_shelf_geometry(1, 2048, 0);
    uint64_t bytes = hybrid_shelf_index_size(&geometry);
    g_autofree uint8_t *memory = g_malloc0(bytes);
    g_autofree uint8_t *more = g_malloc0(hybrid_shelf_index_size(&larger));
    HybridReader r = hybrid_reader(data, MIN(size, 320));
    HybridShelfSample sample = { 0 };
    HybridShelfIndex index, other;

    hybrid_shelf_format(&index, memory, &geometry, NULL);
    index.header->end = index.header->room = 200;
    while (r.left) {
        uint8_t *pos = memory + hybrid_get(&r, 2) % (bytes - 8);
        uint64_t value = hybrid_get(&r, 8);

        hybrid_put(&pos, value, 8);
        use(&index, &sample, value);
    }
    if (!hybrid_shelf_attach(&other, memory, bytes)) {
        g_assert_cmpuint(other.geometry.nr_slots, ==, geometry.nr_slots);
    }
    hybrid_shelf_relink(&index, 0, HYBRID_SHELF_MAX_SLOTS);
    hybrid_shelf_expire(&index, NOW);
    hybrid_shelf_format(&other, more, &larger, &index);
    g_assert_cmpuint(hybrid_shelf_blocks(&other), <=, geometry.nr_slots);
    return 0;
}
