/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The superblock
 */

#include "hybrid/plain.h"
#include "hybrid/super.h"

static uint8_t area[HYBRID_SUPER_AREA];
static HybridSuper written, found;

static void put(unsigned replica)
{
    hybrid_super_encode(&written,
                        area + hybrid_super_offset(replica,
                                                   written.generation));
}

static const char *decode(unsigned expected_replicas)
{
    unsigned replicas;
    const char *problem = hybrid_super_decode(&found, area, &replicas);

    g_assert_cmpuint(replicas, ==, expected_replicas);
    return problem;
}

/* Generations 4 and 5, with names of the greatest length. */
static void set_up(void)
{
    memset(area, 0, sizeof(area));
    memset(&written, 0, sizeof(written));
    written.master_bits = HYBRID_MAX_MASTER_BITS;
    written.salt = 0x0123456789abcdef;
    written.size = HYBRID_MAX_SIZE;
    written.log_master = 3;
    written.log_start = 700;
    written.log_durable = 900;
    memset(written.image_id, 'i', sizeof(written.image_id));
    memset(written.base_id, 'b', sizeof(written.base_id));
    memset(written.backing_file, 'f', sizeof(written.backing_file) - 1);
    g_strlcpy(written.backing_format, "raw", sizeof(written.backing_format));
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        HybridLink *link = &written.tiers[level];

        link->present = true;
        link->level = level;
        link->capacity = HYBRID_MIN_TIER_SIZE << level;
        link->token = 100 + level;
        memset(link->path, 'p', sizeof(link->path) - 1);
    }
    for (unsigned i = 0; i < 2 * HYBRID_SUPER_REPLICAS; i++) {
        written.generation = 4 + i / 2;
        put(i % 2);
    }
}

static void assert_found_is_written(void)
{
    g_assert_cmpmem(&found, sizeof(found), &written, sizeof(written));
}

static void test_round_trip(void)
{
    set_up();
    g_assert_null(decode(2));
    assert_found_is_written();
}

static void test_flipped_bits(void)
{
    uint8_t *copy = area + hybrid_super_offset(0, 5);

    set_up();
    for (unsigned byte = 0; byte < 5000; byte += byte < 200 ? 1 : 13) {
        copy[byte] ^= 1 << byte % 8;
        g_assert_null(decode(1));
        assert_found_is_written();
        g_assert_cmpint(hybrid_super_judge(&written, copy), !=,
                        HYBRID_COPY_INTACT);
        copy[byte] ^= 1 << byte % 8;
    }
}

static void test_torn_update(void)
{
    uint8_t next[HYBRID_SUPER_SIZE];

    set_up();
    written.generation++;
    written.tiers[HYBRID_LEVEL_ARCHIVE].token++;
    hybrid_super_encode(&written, next);
    for (unsigned replica = 0; replica < HYBRID_SUPER_REPLICAS; replica++) {
        uint8_t *copy = area + hybrid_super_offset(replica, 6);

        memcpy(copy, next, 512);
        g_assert_cmpint(hybrid_super_judge(&written, copy), ==,
                        HYBRID_COPY_TORN);
    }
    g_assert_null(decode(2));
    g_assert_cmpuint(found.generation, ==, 5);
}

static void test_destroyed(void)
{
    set_up();
    memset(area, 0, HYBRID_SUPER_AREA / 2);
    g_assert_null(decode(1));
    assert_found_is_written();
    g_assert_cmpint(hybrid_super_judge(&written, area), ==,
                    HYBRID_COPY_DESTROYED);

    area[hybrid_super_offset(1, 4) + 200] ^= 1;
    area[hybrid_super_offset(1, 5) + 200] ^= 1;
    g_assert_cmpstr(decode(0), ==, "every copy of the superblock is damaged");
    memset(area, 0, sizeof(area));
    g_assert_cmpstr(decode(0), ==, "it is not in hybrid format");
}

#define ASSERT_REFUSED(member, value) do {                                  \
        set_up();                                                           \
        written.member = value;                                             \
        put(0);                                                             \
        g_assert_nonnull(decode(2));                                        \
    } while (0)

static void test_limits(void)
{
    ASSERT_REFUSED(size, HYBRID_MAX_SIZE + 512);
    ASSERT_REFUSED(size, 511);
    ASSERT_REFUSED(master_bits, HYBRID_MAX_MASTER_BITS - 1);
    ASSERT_REFUSED(master_bits, HYBRID_MAX_MASTER_BITS + 1);
    ASSERT_REFUSED(role, HYBRID_ROLE_TIER);
    ASSERT_REFUSED(codec, 200);
    ASSERT_REFUSED(log_start, 901);
    ASSERT_REFUSED(log_durable, 1ull << 62);
    ASSERT_REFUSED(backing_format[0], '\0');
    ASSERT_REFUSED(tiers[0].level, 1);
    ASSERT_REFUSED(tiers[0].level, HYBRID_LEVELS);
    ASSERT_REFUSED(tiers[0].capacity, HYBRID_MIN_TIER_SIZE - 1);
    ASSERT_REFUSED(tiers[0].capacity, HYBRID_MAX_TIER_SIZE + 1);
}

static void test_features(void)
{
    static const char fields[] = "\x0a\0\x06\0\x28" "time\n" "\xe7\3\2\0hi";
    g_autofree char *names = NULL;

    set_up();
    written.compatible = 1ull << 50;
    written.extra_size = sizeof(fields) - 1;
    memcpy(written.extra, fields, written.extra_size);
    put(0);
    g_assert_null(decode(2));
    assert_found_is_written();
    g_assert_null(hybrid_super_unknown_features(&found));

    written.incompatible = 3ull << 40;
    put(0);
    g_assert_null(decode(2));
    names = hybrid_super_unknown_features(&found);
    g_assert_cmpstr(names, ==, "bit 40 (time\\n), bit 41");
}

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/super/round-trip", test_round_trip);
    g_test_add_func("/super/flipped-bits", test_flipped_bits);
    g_test_add_func("/super/torn-update", test_torn_update);
    g_test_add_func("/super/destroyed", test_destroyed);
    g_test_add_func("/super/limits", test_limits);
    g_test_add_func("/super/features", test_features);
    return g_test_run();
}
