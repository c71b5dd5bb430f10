/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * XXH3, with the best vector code that the processor has
 */

#include "hybrid/plain.h"

#include <xxhash.h>

uint64_t hybrid_hash(const void *data, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, size, seed);
}
