/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * XXH3, with vector code
 *
 * libxxhash's own dispatcher is avoided.  It picks AVX-512 and, as Debian
 * builds it, returns without VZEROUPPER.  After one call every later context
 * switch of that thread, and of those that it starts, is slower.
 */

#include "hybrid/plain.h"
#include "checksum-private.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

uint64_t hybrid_hash(const void *data, size_t size, uint64_t seed)
{
#ifdef HYBRID_HASH_AVX2
    if (__builtin_cpu_supports("avx2")) {
        return hybrid_hash_avx2(data, size, seed);
    }
#endif
    return XXH3_64bits_withSeed(data, size, seed);
}
