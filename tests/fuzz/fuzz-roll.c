/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A pool's roll: whatever it says, the room can be shared out
 *
 * The input is a tally, and then entries: for each the flags, one letter of its
 * name, a byte that tells how much more follows, and that much.
 */

#include "hybrid/plain.h"
#include "hybrid/roll.h"
#include "fuzz.h"

#define MAX_ENTRIES 16
#define FLAGS       4

static void seal(uint8_t *part, size_t size)
{
    hybrid_put(&part, hybrid_hash(part + 8, size - 8, 1), 8);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static HybridEntry entries[MAX_ENTRIES];
    HybridReader r = hybrid_reader(data, size);
    HybridGrant grants[MAX_ENTRIES];
    uint8_t part[HYBRID_ENTRY_SIZE];
    unsigned count = 0;
    HybridTally tally;

    hybrid_get_bytes(&r, part + 8, HYBRID_TALLY_SIZE - 8);
    seal(part, HYBRID_TALLY_SIZE);
    g_assert_true(hybrid_tally_decode(&tally, part));
    while (r.left && count < MAX_ENTRIES) {
        size_t rest;

        memset(part, 0, sizeof(part));
        hybrid_get_bytes(&r, part + 8, FLAGS + 1);
        rest = 2 * hybrid_get(&r, 1);
        hybrid_get_bytes(&r, part + 8 + FLAGS + HYBRID_NAME_SIZE,
                         MIN(rest, r.left));
        seal(part, sizeof(part));
        hybrid_entry_decode(&entries[count++], part);
    }
    hybrid_tally_advance(&tally, entries, count, tally.budget,
                         tally.written_ms);
    hybrid_share_out(&tally, entries, count, grants);
    for (unsigned i = 0; i < count; i++) {
        g_assert_cmpuint(grants[i].size, <=, 1ull << 52);
        g_assert_cmpfloat(hybrid_entry_saving(&entries[i], grants[i].size), >=,
                          0);
    }
    return 0;
}
