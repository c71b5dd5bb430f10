/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The variants of hybrid_hash(), which all give the same values
 */

#ifndef BLOCK_HYBRID_PLAIN_CHECKSUM_PRIVATE_H
#define BLOCK_HYBRID_PLAIN_CHECKSUM_PRIVATE_H

#ifdef __x86_64__
#define HYBRID_HASH_AVX2
uint64_t hybrid_hash_avx2(const void *data, size_t size, uint64_t seed);
#endif

#endif
