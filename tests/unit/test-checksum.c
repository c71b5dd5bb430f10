/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Our build of XXH3 against the library's
 */

#include "hybrid/plain.h"

#include <xxhash.h>
#ifdef __x86_64__
#include <cpuid.h>
#endif

static uint8_t data[2 * HYBRID_BLOCK_SIZE];

static void test_agrees(void)
{
    for (size_t i = 0; i < sizeof(data); i++) {
        data[i] = g_test_rand_int();
    }
    for (size_t size = 0; size <= HYBRID_BLOCK_SIZE + 64; size++) {
        const uint8_t *start = data + size % 61;
        uint64_t seed = size % 3 * 0x123456789abcdefull;

        g_assert_cmphex(hybrid_hash(start, size, seed), ==,
                        XXH3_64bits_withSeed(start, size, seed));
    }
}

#ifdef __x86_64__
/* The register state that the processor holds to be in use; 0 if it is mute */
static uint32_t state_in_use(void)
{
    enum { XSAVE_LEAF = 0xd, HAS_XINUSE = 1 << 2 };
    uint32_t a, b, c, d;

    if (!__builtin_cpu_supports("avx2") ||
        !__get_cpuid_count(XSAVE_LEAF, 1, &a, &b, &c, &d) ||
        !(a & HAS_XINUSE)) {
        return 0;
    }
    asm volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(1) : "memory");
    return a;
}

static void test_leaves_registers_clean(void)
{
    enum { UPPER_HALVES = 1 << 2 | 1 << 6 };
    unsigned dirty = 0;

    /* An interrupt in between may mark them as in use. */
    for (unsigned i = 0; i < 100; i++) {
        hybrid_checksum(data, HYBRID_BLOCK_SIZE);
        dirty += !!(state_in_use() & UPPER_HALVES);
    }
    g_assert_cmpuint(dirty, <, 50);
}
#endif

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/checksum/agrees", test_agrees);
#ifdef __x86_64__
    g_test_add_func("/checksum/leaves-registers-clean",
                    test_leaves_registers_clean);
#endif
    return g_test_run();
}
