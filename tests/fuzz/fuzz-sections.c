/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The contents of sections; the first byte of the input chooses the type
 */

#include "hybrid/plain.h"
#include "hybrid/bitmap.h"
#include "hybrid/boot.h"
#include "hybrid/lastuse.h"
#include "hybrid/policy.h"
#include "../unit/memstore.h"
#include "fuzz.h"

static void parse_pins(GBytes *section)
{
    HybridBoot boot = { .limits.pin_blocks = 1000 };
    g_autoptr(GBytes) encoded = NULL;
    HybridBlockSet again = { 0 };

    if (!hybrid_boot_decode_set(&boot, section)) {
        uint64_t blocks = hybrid_rangemap_count(&boot.last.pinned.members, 0,
                                                HYBRID_MAX_BLOCKS);

        hybrid_boot_fit(&boot, false);
        g_assert_cmpuint(boot.last.pinned.blocks, <=, boot.limits.pin_blocks);
        encoded = hybrid_boot_encode_set(&boot);
        g_assert_null(hybrid_set_decode(&again, encoded));
        g_assert_cmpuint(again.blocks, ==, blocks);
        hybrid_set_remove(&again, (HybridSpan) { 100, 100000 });
    }
    hybrid_set_clear(&again);
    hybrid_boot_destroy(&boot);
}

static void parse_history(GBytes *section)
{
    HybridBoot boot = { .limits = { .max_blocks = 100, .pin_blocks = 100 } };

    hybrid_boot_decode_history(&boot, section);
    hybrid_boot_begin(&boot);
    hybrid_boot_record(&boot, (HybridSpan) { 0, 10 }, false);
    hybrid_boot_end(&boot, HYBRID_BOOT_BY_COMMAND);
    g_bytes_unref(hybrid_boot_encode_history(&boot));
    hybrid_boot_destroy(&boot);
}

static bool keep_none(unsigned level, const HybridSlot *slot, void *opaque)
{
    return false;
}

/* Whatever the heat says, the policy must name only slots that are in use. */
static void parse_heat(GBytes *section)
{
    static MemStore *store;
    HybridPolicy *policy = hybrid_policy_new(keep_none, NULL);

    if (!store) {
        store = mem_store_new(HYBRID_MIN_TIER_SIZE);
        g_assert_null(mem_store_load(store, false));
        for (uint64_t block = 0; block < 64; block++) {
            unsigned count = 1;

            hybrid_slots_insert(&store->slots,
                                hybrid_blocks(hybrid_space_alloc_run(
                                    &store->space, &count)),
                                block, 0, HYBRID_SLOT_CLEAN);
        }
    }
    for (uint32_t i = 0; i < store->slots.end; i++) {
        store->slots.slot[i].heat = 0;
    }
    hybrid_policy_set_tier(policy, HYBRID_LEVEL_FAST, &store->slots);
    hybrid_policy_restore(policy, HYBRID_LEVEL_FAST, section);
    for (unsigned i = 0; i < 8; i++) {
        uint32_t slot = hybrid_policy_victim(policy, HYBRID_LEVEL_FAST);

        g_assert_true(!slot ||
                      store->slots.slot[slot].state != HYBRID_SLOT_FREE);
    }
    g_bytes_unref(hybrid_policy_save(policy, HYBRID_LEVEL_FAST));
    hybrid_policy_free(policy);
}

static void parse_bitmap_header(GBytes *section)
{
    g_autoptr(GBytes) encoded = NULL;
    HybridBitmapHeader header, again;

    if (!hybrid_bitmap_decode_header(&header, section)) {
        encoded = hybrid_bitmap_encode_header(&header);
        g_assert_null(hybrid_bitmap_decode_header(&again, encoded));
        g_assert_cmpstr(again.name, ==, header.name);
        g_assert_cmpuint(again.granularity, ==, header.granularity);
    }
}

static void parse_bitmap_piece(GBytes *section)
{
    enum { BITS = 5000, BYTES = (BITS + 63) / 64 * 8 };
    g_autofree uint8_t *bits = g_malloc(BYTES);
    g_autofree uint8_t *again = g_malloc0(BYTES);
    g_autoptr(GBytes) encoded = NULL;

    if (!hybrid_bitmap_decode_piece(bits, BITS, section)) {
        encoded = hybrid_bitmap_encode_piece(bits, BITS);
        g_assert_true(!encoded ||
                      !hybrid_bitmap_decode_piece(again, BITS, encoded));
        g_assert_cmpmem(again, BYTES, bits, BYTES);
    }
}

static void parse_last_use(GBytes *section)
{
    MemStore *store = mem_store_new(0);
    HybridRangeMap map = { 0 };

    hybrid_space_init(&store->space, HYBRID_MAX_MASTER_BITS, UINT64_MAX);
    hybrid_log_init(&store->log, &store->super, &store->space,
                    &hybrid_extents_ops, &store->extents);
    store->loaded = true;
    hybrid_log_set_section(&store->log,
                           HYBRID_SECTION_ID(HYBRID_SECTION_LAST_USE, 0),
                           g_bytes_ref(section));
    hybrid_last_use_load(&map, &store->log, 200000000);
    hybrid_last_use_save(&map, &store->log, 5000);
    hybrid_rangemap_clear(&map);
    mem_store_free(store);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static void (*const parsers[])(GBytes *section) = {
        parse_pins, parse_history, parse_heat, parse_bitmap_header,
        parse_bitmap_piece, parse_last_use,
    };

    if (size > 1) {
        g_autoptr(GBytes) section = g_bytes_new(data + 1, size - 1);

        parsers[data[0] % G_N_ELEMENTS(parsers)](section);
    }
    return 0;
}
