/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * xxHash's XXH3, compiled for AVX2 whatever the rest is compiled for
 */

#include "hybrid/plain.h"
#include "checksum-private.h"

#ifdef HYBRID_HASH_AVX2

#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), \
                             apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define XXH_INLINE_ALL
#define XXH_VECTOR XXH_AVX2
#include <xxhash.h>

uint64_t hybrid_hash_avx2(const void *data, size_t size, uint64_t seed)
{
    uint64_t hash = XXH3_64bits_withSeed(data, size, seed);

    /* GCC leaves this out when the target is set in the source. */
    _mm256_zeroupper();
    return hash;
}

#ifdef __clang__
#pragma clang attribute pop
#endif

#endif
