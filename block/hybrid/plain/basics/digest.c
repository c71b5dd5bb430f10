/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The digests of a sealed image's chunks
 */

#include "hybrid/plain.h"
#include "hybrid/seal.h"

void hybrid_sha256(const void *data, size_t size, uint8_t *digest)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA256);
    size_t digest_size = HYBRID_DIGEST_SIZE;

    g_checksum_update(sum, data, size);
    g_checksum_get_digest(sum, digest, &digest_size);
}

void hybrid_chunk_digest(HybridSha256 *sha256, const uint8_t *chunk,
                         uint8_t *digest)
{
    uint8_t blocks[HYBRID_CHUNK_BLOCKS][HYBRID_DIGEST_SIZE];
    HybridBlockHasher *all_at_once = hybrid_best_hasher();

    if (!chunk[0] && !memcmp(chunk, chunk + 1, HYBRID_CHUNK_SIZE - 1)) {
        memset(digest, 0, HYBRID_DIGEST_SIZE);
        return;
    }
    if (all_at_once) {
        all_at_once(chunk, (uint8_t *)blocks);
    }
    for (unsigned i = 0; !all_at_once && i < HYBRID_CHUNK_BLOCKS; i++) {
        sha256(chunk + hybrid_bytes(i), HYBRID_BLOCK_SIZE, blocks[i]);
    }
    sha256(blocks, sizeof(blocks), digest);
}

char *hybrid_digest_to_hex(const uint8_t *digest)
{
    GString *hex = g_string_new(NULL);

    for (unsigned i = 0; i < HYBRID_DIGEST_SIZE; i++) {
        g_string_append_printf(hex, "%02x", digest[i]);
    }
    return g_string_free(hex, false);
}
