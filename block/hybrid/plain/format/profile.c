/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index of a boot profile
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/pieces.h"

void hybrid_profile_append(GByteArray *index, uint64_t id, uint32_t size)
{
    uint8_t entry[HYBRID_PROFILE_ENTRY_SIZE], *pos = entry;

    hybrid_put(&pos, id, 6);
    hybrid_put(&pos, size, 4);
    g_byte_array_append(index, entry, sizeof(entry));
}

const char *hybrid_profile_decode(HybridProfile *profile, GBytes *index,
                                  uint64_t offset)
{
    HybridReader r = { 0 };
    uint64_t batch_start = 0;
    size_t count;

    r.pos = g_bytes_get_data(index, &r.left);
    count = r.left / HYBRID_PROFILE_ENTRY_SIZE;
    *profile = (HybridProfile) { 0 };
    if (r.left % HYBRID_PROFILE_ENTRY_SIZE || count > HYBRID_PROFILE_PIECES) {
        return "the index of the boot profile has the wrong length";
    }
    profile->entries = g_new(HybridProfileEntry, count);
    profile->batches = g_new(uint32_t, count + 1);
    profile->by_id = g_hash_table_new(g_int64_hash, g_int64_equal);

    for (size_t i = 0; i < count; i++) {
        HybridProfileEntry *entry = &profile->entries[i];

        entry->id = hybrid_get(&r, 6);
        entry->size = hybrid_get(&r, 4);
        if (hybrid_piece_kind(entry->id) >= HYBRID_PIECE_INDEX ||
            !entry->size || entry->size > HYBRID_CHUNK_SIZE ||
            !g_hash_table_add(profile->by_id, entry)) {
            return "an entry of the boot profile is malformed";
        }
        if (!i || profile->bytes + entry->size - batch_start >
                  HYBRID_BATCH_SIZE) {
            profile->batches[profile->nr_batches++] = i;
            batch_start = profile->bytes;
        }
        entry->batch = profile->nr_batches - 1;
        entry->offset = profile->bytes;
        profile->bytes += entry->size;
    }
    profile->batches[profile->nr_batches] = count;

    if (profile->bytes > offset) {
        return "the boot profile starts before the file does";
    }
    for (size_t i = 0; i < count; i++) {
        profile->entries[i].offset += offset - profile->bytes;
    }
    return NULL;
}

void hybrid_profile_destroy(HybridProfile *profile)
{
    g_clear_pointer(&profile->by_id, g_hash_table_unref);
    g_free(profile->entries);
    g_free(profile->batches);
    *profile = (HybridProfile) { 0 };
}

const HybridProfileEntry *hybrid_profile_find(const HybridProfile *profile,
                                              uint64_t id)
{
    return profile->by_id ? g_hash_table_lookup(profile->by_id, &id) : NULL;
}
