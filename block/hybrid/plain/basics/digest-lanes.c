/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * SHA-256 (FIPS 180-4) of a chunk's 16 blocks at once, one in each vector lane
 *
 * Libraries hash one message at a time, which is quick only on processors with
 * SHA instructions.  Most Intel servers from before 2021 lack those, and
 * AVX-512 is faster even where they exist.
 */

#include "hybrid/plain.h"
#include "hybrid/seal.h"

#ifdef __x86_64__
#include <cpuid.h>

#define LANES           HYBRID_CHUNK_BLOCKS
#define ROUND_BYTES     64
#define ROTATE(x, n)    ((x) >> (n) | (x) << (32 - (n)))
#define INLINE          inline __attribute__((always_inline))

typedef uint32_t Lanes __attribute__((vector_size(LANES * sizeof(uint32_t))));

static const uint32_t initial[8] = {
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c,
    0x1f83d9ab, 0x5be0cd19,
};

static const uint32_t constants[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1,
    0x923f82a4, 0xab1c5ed5, 0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3,
    0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174, 0xe49b69c1, 0xefbe4786,
    0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147,
    0x06ca6351, 0x14292967, 0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13,
    0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85, 0xa2bfe8a1, 0xa81a664b,
    0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a,
    0x5b9cca4f, 0x682e6ff3, 0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208,
    0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

static INLINE void compress(Lanes *state, Lanes *w)
{
    Lanes a = state[0], b = state[1], c = state[2], d = state[3];
    Lanes e = state[4], f = state[5], g = state[6], h = state[7];

#pragma GCC unroll 64
    for (unsigned t = 0; t < 64; t++) {
        Lanes x = w[(t + 1) % 16], y = w[(t + 14) % 16], sum;

        if (t >= 16) {
            w[t % 16] += (ROTATE(x, 7) ^ ROTATE(x, 18) ^ x >> 3) +
                         (ROTATE(y, 17) ^ ROTATE(y, 19) ^ y >> 10) +
                         w[(t + 9) % 16];
        }
        sum = h + (ROTATE(e, 6) ^ ROTATE(e, 11) ^ ROTATE(e, 25)) +
              (g ^ (e & (f ^ g))) + constants[t] + w[t % 16];
        h = g;
        g = f;
        f = e;
        e = d + sum;
        sum += (ROTATE(a, 2) ^ ROTATE(a, 13) ^ ROTATE(a, 22)) +
               ((a & b) | (c & (a | b)));
        d = c;
        c = b;
        b = a;
        a = sum;
    }
    state[0] += a;
    state[1] += b;
    state[2] += c;
    state[3] += d;
    state[4] += e;
    state[5] += f;
    state[6] += g;
    state[7] += h;
}

static INLINE void hash_lanes(const uint8_t *chunk, uint8_t *digests)
{
    uint32_t words[16][LANES];
    Lanes state[8], w[16];

    for (unsigned i = 0; i < 8; i++) {
        state[i] = (Lanes) { 0 } + initial[i];
    }
    for (size_t at = 0; at < HYBRID_BLOCK_SIZE; at += ROUND_BYTES) {
        for (unsigned lane = 0; lane < LANES; lane++) {
#pragma GCC unroll 16
            for (size_t i = 0; i < 16; i++) {
                uint32_t word;

                memcpy(&word, chunk + hybrid_bytes(lane) + at + 4 * i, 4);
                words[i][lane] = GUINT32_FROM_BE(word);
            }
        }
        memcpy(w, words, sizeof(w));
        compress(state, w);
    }

    /* The padding: a one, zeroes, and the length in bits */
    memset(w, 0, sizeof(w));
    w[0] += 1u << 31;
    w[15] += HYBRID_BLOCK_SIZE * 8;
    compress(state, w);

    for (size_t lane = 0; lane < LANES; lane++) {
        for (size_t i = 0; i < 8; i++) {
            uint32_t word = GUINT32_TO_BE(state[i][lane]);

            memcpy(digests + lane * HYBRID_DIGEST_SIZE + 4 * i, &word, 4);
        }
    }
}

static __attribute__((target("avx512f")))
void hash_avx512(const uint8_t *chunk, uint8_t *digests)
{
    hash_lanes(chunk, digests);
}

static __attribute__((target("avx2")))
void hash_avx2(const uint8_t *chunk, uint8_t *digests)
{
    hash_lanes(chunk, digests);
}

static bool has_sha_instructions(void)
{
    static gsize answer;
    unsigned a, b = 0, c, d;

    /* In a virtual machine, asking costs an exit. */
    if (g_once_init_enter(&answer)) {
        __get_cpuid_count(7, 0, &a, &b, &c, &d);
        g_once_init_leave(&answer, 1 + !!(b & bit_SHA));
    }
    return answer > 1;
}

HybridBlockHasher *hybrid_lane_hasher(unsigned choice)
{
    HybridBlockHasher *all[3] = { NULL };
    unsigned count = 0;

    if (__builtin_cpu_supports("avx512f")) {
        all[count++] = hash_avx512;
    }
    if (__builtin_cpu_supports("avx2")) {
        all[count++] = hash_avx2;
    }
    return all[MIN(choice, count)];
}

HybridBlockHasher *hybrid_best_hasher(void)
{
    return has_sha_instructions() && !__builtin_cpu_supports("avx512f") ?
           NULL : hybrid_lane_hasher(0);
}

#else

HybridBlockHasher *hybrid_lane_hasher(unsigned choice)
{
    return NULL;
}

HybridBlockHasher *hybrid_best_hasher(void)
{
    return NULL;
}

#endif
