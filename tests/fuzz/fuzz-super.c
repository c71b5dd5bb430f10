/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The superblock: whatever decodes must encode to something that decodes alike
 *
 * The input is up to four copies: for each a byte of flags, a length of two
 * bytes, and what follows the checksum.
 */

#include "hybrid/plain.h"
#include "hybrid/super.h"
#include "fuzz.h"

#define BODY_AT         16
#define NO_MAGIC        (1 << 0)
#define BAD_CHECKSUM    (1 << 1)
#define OWN_LENGTH      (1 << 2)    /* and version */

static void build_copy(HybridReader *r, uint8_t *copy)
{
    unsigned flags = hybrid_get(r, 1);
    size_t size = hybrid_get(r, 2) % (HYBRID_SUPER_SIZE - BODY_AT + 1);
    uint8_t *pos = copy + BODY_AT;

    size = MIN(size, r->left);
    hybrid_get_bytes(r, pos, size);
    if (!(flags & OWN_LENGTH)) {
        hybrid_put(&pos, HYBRID_VERSION, 4);
        hybrid_put(&pos, BODY_AT + size, 4);
    }
    if (!(flags & NO_MAGIC)) {
        pos = copy;
        hybrid_put_bytes(&pos, HYBRID_MAGIC, HYBRID_MAGIC_SIZE);
        hybrid_put(&pos, hybrid_hash(copy + BODY_AT, size,
                                     flags & BAD_CHECKSUM), 8);
    }
}

static void check_round_trip(const HybridSuper *super, uint8_t *area)
{
    static uint8_t second[HYBRID_SUPER_SIZE];
    static HybridSuper again;
    uint8_t *first = area + hybrid_super_offset(0, super->generation);
    unsigned replicas;

    memset(area, 0, HYBRID_SUPER_AREA);
    hybrid_super_encode(super, first);
    g_assert_null(hybrid_super_decode(&again, area, &replicas));
    g_assert_cmpint(hybrid_super_judge(super, first), ==, HYBRID_COPY_INTACT);
    hybrid_super_encode(&again, second);
    g_assert_true(!memcmp(first, second, sizeof(second)));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static uint8_t area[HYBRID_SUPER_AREA];
    static HybridSuper super;
    HybridReader r = hybrid_reader(data, size);
    g_autofree char *unknown = NULL;
    unsigned replicas;

    memset(area, 0, sizeof(area));
    for (unsigned i = 0; i < 2 * HYBRID_SUPER_REPLICAS && r.left; i++) {
        build_copy(&r, area + hybrid_super_offset(i / 2, i % 2));
    }
    if (hybrid_super_decode(&super, area, &replicas)) {
        return 0;
    }
    hybrid_super_judge(&super, area);
    unknown = hybrid_super_unknown_features(&super);
    if (!unknown) {
        check_round_trip(&super, area);
    }
    return 0;
}
