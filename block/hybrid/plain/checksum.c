/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * XXH3, with the best vector code that the processor has
 */

#include "hybrid/plain.h"

#include <xxhash.h>
#if defined(__x86_64__) && __has_include("xxh_x86dispatch.h")
#include <xxh_x86dispatch.h>
#endif

uint64_t hybrid_hash(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}
