/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The contents of sections; the first byte of the input chooses the type
 */

#include "hybrid/plain.h"
#include "hybrid/boot.h"
#include "hybrid/policy.h"
#include "../unit/memstore.h"
#include "fuzz.h"

static void parse_pins(GBytes *section)
{
    HybridBoot boot = { .limits.pin_blocks = 1000 };
    g_autoptr(GBytes) encoded = NULL;
    HybridBlockSet again = { 0 };

    if (!hybrid_set_decode(&boot.pinned, section)) {
        encoded = hybrid_set_encode(&boot.pinned);
        g_assert_null(hybrid_set_decode(&again, encoded));
        g_assert_cmpuint(again.blocks, ==,
                         hybrid_rangemap_count(&boot.pinned.members, 0,
                                               HYBRID_MAX_BLOCKS));
        hybrid_set_remove(&again, (HybridSpan) { 100, 100000 });
        hybrid_boot_fit(&boot);
        g_assert_cmpuint(boot.pinned.blocks, <=, boot.limits.pin_blocks);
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

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static void (*const parsers[])(GBytes *section) = {
        parse_pins, parse_history, parse_heat,
    };

    if (size > 1) {
        g_autoptr(GBytes) section = g_bytes_new(data + 1, size - 1);

        parsers[data[0] % G_N_ELEMENTS(parsers)](section);
    }
    return 0;
}
