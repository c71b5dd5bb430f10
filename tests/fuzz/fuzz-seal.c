/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The root of a hash tree, the index of a profile, and a shared copy's ledger
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/pieces.h"
#include "fuzz.h"

static void parse_root(const uint8_t *data, size_t size)
{
    g_autoptr(GByteArray) bytes = g_byte_array_new();
    g_autoptr(GBytes) root = NULL;
    HybridReader r = hybrid_reader(data, size);
    uint64_t disk_size = hybrid_get(&r, 8), rank;

    g_byte_array_append(bytes, (const uint8_t *)"HYBROOT1", 8);
    g_byte_array_append(bytes, data, size);
    root = g_bytes_new(bytes->data, bytes->len);
    if (hybrid_root_check(root, MIN(disk_size, HYBRID_MAX_SIZE))) {
        return;
    }
    g_assert_cmpuint(bytes->len, <=, hybrid_root_max_bytes(disk_size));
    for (uint64_t i = 0; r.left; i++) {
        g_assert_nonnull(hybrid_root_find(root, hybrid_get(&r, 8), &rank));
        g_assert_cmpuint(rank, ==, i);
        hybrid_take(&r, HYBRID_DIGEST_SIZE);
    }
}

static void parse_profile(const uint8_t *data, size_t size)
{
    g_autoptr(GBytes) index = g_bytes_new(data, size);
    uint64_t offset = 2ull * HYBRID_BATCH_SIZE;
    HybridProfile profile;

    if (!hybrid_profile_decode(&profile, index, offset)) {
        for (unsigned i = 0; i < profile.batches[profile.nr_batches]; i++) {
            const HybridProfileEntry *entry = &profile.entries[i];
            const HybridProfileEntry *first =
                &profile.entries[profile.batches[entry->batch]];

            g_assert_true(hybrid_profile_find(&profile, entry->id) == entry);
            g_assert_cmpuint(entry->offset + entry->size, <=,
                             MIN(offset, first->offset + HYBRID_BATCH_SIZE));
        }
    }
    hybrid_profile_destroy(&profile);
}

static void parse_ledger(const uint8_t *data, size_t size)
{
    uint8_t bytes[HYBRID_LEDGER_HEADER] = "HYBLEDG1";
    HybridLedgerHeader header;
    HybridLedgerLayout layout;
    HybridBaseName name = { 0 };
    g_autofree char *text = g_strndup((const char *)data, size);

    hybrid_ledger_decode(&header, data, size);
    memcpy(bytes + 8, data, MIN(size, sizeof(bytes) - 8));
    hybrid_ledger_decode(&header, bytes, sizeof(bytes));
    hybrid_ledger_encode(&header, bytes);
    g_assert_null(hybrid_ledger_decode(&header, bytes, sizeof(bytes)));

    hybrid_base_name_parse(&name, text ? text : "");
    layout = hybrid_ledger_layout(&name, header.root_bytes);
    g_assert_cmpuint(layout.flags_at + layout.nr_pages, <=, layout.pages_at);
    g_assert_cmpuint(layout.pages_at, <=, layout.size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    parse_root(data, size);
    parse_profile(data, size);
    parse_ledger(data, size);
    return 0;
}
