/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The index of a shelf: its layout, and finding blocks in it
 *
 *     header | slots | table | candidates | heat
 *
 * The slots tell the truth, and the table only leads to them.  A block has two
 * buckets of a cache line each, next to those of its chunk's other blocks.
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/shelf.h"

#define MAGIC           0x31464c4853425948ull   /* "HYBSHLF1" */
#define HEADER_SIZE     (3 * HYBRID_BLOCK_SIZE)
#define WAYS            16
#define SLOTS_PER_BUCKET 12
#define PREFETCH        8
#define MIN_SLOTS       256

/* However little a shelf holds, it may know of three times this many blocks. */
#define YOUNG_REACH     (1 << 18)

#define SEGMENT_SIZE \
    (HYBRID_SHELF_SEGMENT * HYBRID_CANDIDATE_WAYS * sizeof(uint16_t))

G_STATIC_ASSERT(sizeof(HybridShelfHeader) <= HEADER_SIZE);

typedef struct Spot {
    uint32_t *bucket[2];
    uint32_t tag;
} Spot;

static uint64_t hash_of(const HybridShelfGeometry *geometry)
{
    return hybrid_hash(geometry, offsetof(HybridShelfGeometry, hash), 0);
}

HybridShelfGeometry hybrid_shelf_geometry(uint64_t salt, uint64_t slots,
                                          uint64_t reach)
{
    HybridShelfGeometry geometry = { MAGIC, salt };

    slots = CLAMP(slots, MIN_SLOTS, HYBRID_SHELF_MAX_SLOTS);
    geometry.nr_slots = (slots + MIN_SLOTS - 1) / MIN_SLOTS * MIN_SLOTS;
    reach = MAX(slots, MIN(reach, YOUNG_REACH));
    geometry.nr_segments =
        1u << (g_bit_storage(reach / HYBRID_SHELF_SEGMENT) - 1);
    geometry.hash = hash_of(&geometry);
    return geometry;
}

static uint32_t bucket_count(const HybridShelfGeometry *geometry)
{
    return geometry->nr_slots / SLOTS_PER_BUCKET + 1;
}

uint64_t hybrid_shelf_index_size(const HybridShelfGeometry *geometry)
{
    return HEADER_SIZE +
           (uint64_t)geometry->nr_slots * (sizeof(HybridShelfSlot) + 1) +
           (uint64_t)bucket_count(geometry) * WAYS * sizeof(uint32_t) +
           (uint64_t)geometry->nr_segments * SEGMENT_SIZE;
}

static void lay_out(HybridShelfIndex *index, void *memory,
                    const HybridShelfGeometry *geometry)
{
    index->geometry = *geometry;
    index->nr_buckets = bucket_count(geometry);
    index->slot_mask = (1u << g_bit_storage(geometry->nr_slots)) - 1;
    index->header = memory;
    index->slots = (void *)((uint8_t *)memory + HEADER_SIZE);
    index->table = (void *)(index->slots + geometry->nr_slots);
    index->candidates = index->table + (size_t)index->nr_buckets * WAYS;
    index->heat = (uint8_t *)index->candidates +
                  geometry->nr_segments * SEGMENT_SIZE;
}

const char *hybrid_shelf_check(const HybridShelfGeometry *g, uint64_t size)
{
    return g->magic != MAGIC || g->hash != hash_of(g) ||
           !g->nr_slots || g->nr_slots % MIN_SLOTS ||
           g->nr_slots > HYBRID_SHELF_MAX_SLOTS ||
           !g->nr_segments || g->nr_segments & (g->nr_segments - 1) ||
           g->nr_segments > HYBRID_SHELF_MAX_SLOTS / HYBRID_SHELF_SEGMENT ||
           size != hybrid_shelf_index_size(g) ? "the index is malformed" : NULL;
}

const char *hybrid_shelf_attach(HybridShelfIndex *index, void *memory,
                                uint64_t size)
{
    HybridShelfGeometry geometry = { 0 };
    const char *problem;

    if (size >= HEADER_SIZE) {
        geometry = *(const volatile HybridShelfGeometry *)memory;
    }
    problem = hybrid_shelf_check(&geometry, size);
    if (!problem) {
        lay_out(index, memory, &geometry);
    }
    return problem;
}

HybridShelfKey hybrid_shelf_key(const HybridShelfIndex *index,
                                const uint8_t *digest)
{
    uint64_t salt = index->geometry.salt;
    uint64_t hash = hybrid_hash(digest, HYBRID_DIGEST_SIZE, salt);

    return (HybridShelfKey) {
        .key = (hash >> 8 | 1ull << 55) & -(uint64_t)HYBRID_CHUNK_BLOCKS,
        .seed = hybrid_hash(digest, HYBRID_DIGEST_SIZE, ~salt),
    };
}

static Spot locate(const HybridShelfIndex *index, uint64_t key)
{
    uint64_t mixed = key / HYBRID_CHUNK_BLOCKS;
    Spot spot;

    for (unsigned i = 0; i < 2; i++) {
        uint32_t bucket;

        mixed = (mixed ^ mixed >> 29) * 0x9e3779b97f4a7c15ull;
        bucket = ((mixed >> 32) * index->nr_buckets >> 32) +
                 key % HYBRID_CHUNK_BLOCKS;
        bucket -= bucket >= index->nr_buckets ? index->nr_buckets : 0;
        spot.bucket[i] = index->table + (size_t)bucket * WAYS;
    }
    spot.tag = mixed & ~index->slot_mask;
    return spot;
}

/* 0 if there is no such slot. */
static uint64_t key_in(const HybridShelfIndex *index, uint32_t slot)
{
    return slot < index->geometry.nr_slots ?
           __atomic_load_n(&index->slots[slot].word, __ATOMIC_ACQUIRE) >> 8 : 0;
}

static uint32_t slot_in(const HybridShelfIndex *index, uint32_t entry)
{
    return (entry & index->slot_mask) - 1;
}

static uint32_t look_up(const HybridShelfIndex *index, uint64_t key)
{
    Spot spot = locate(index, key);

    for (unsigned i = 0; i < 2 * WAYS; i++) {
        uint32_t entry = hybrid_peek(&spot.bucket[i / WAYS][i % WAYS]);

        if ((entry & ~index->slot_mask) == spot.tag &&
            key_in(index, slot_in(index, entry)) == key) {
            return slot_in(index, entry);
        }
    }
    return HYBRID_SHELF_NO_SLOT;
}

uint16_t hybrid_shelf_find(const HybridShelfIndex *index, const uint8_t *digest,
                           uint16_t wanted, HybridShelfPlaces *places)
{
    uint32_t slot = HYBRID_SHELF_NO_SLOT;

    places->key = hybrid_shelf_key(index, digest);
    places->present = 0;
    HYBRID_FOREACH_BLOCK(n, wanted) {
        uint64_t key = places->key.key + n;

        /* Blocks that came together lie together. */
        slot = slot != HYBRID_SHELF_NO_SLOT && key_in(index, slot + 1) == key ?
               slot + 1 : look_up(index, key);
        if (slot != HYBRID_SHELF_NO_SLOT) {
            places->present |= 1 << n;
            places->slot[n] = slot;
            places->checksum[n] = hybrid_peek(&index->slots[slot].checksum);
        }
    }
    return places->present;
}

static bool is_stale(const HybridShelfIndex *index, const uint32_t *way)
{
    uint32_t entry = hybrid_peek(way);
    uint64_t key = key_in(index, slot_in(index, entry));
    Spot spot = locate(index, key);

    return !key || (entry & ~index->slot_mask) != spot.tag ||
           ((size_t)(way - spot.bucket[0]) >= WAYS &&
            (size_t)(way - spot.bucket[1]) >= WAYS);
}

/* Into the emptier bucket.  If both are full, some block is lost to sight. */
static void link_slot(HybridShelfIndex *index, uint64_t key, uint32_t slot)
{
    Spot spot = locate(index, key);
    uint32_t *empty[2] = { NULL }, *way;
    unsigned count[2] = { 0 };
    bool is_empty;

    for (unsigned i = 0; i < 2 * WAYS; i++) {
        way = &spot.bucket[i / WAYS][i % WAYS];
        is_empty = !hybrid_peek(way);
        empty[i / WAYS] = is_empty ? way : empty[i / WAYS];
        count[i / WAYS] += is_empty;
    }
    way = empty[count[1] > count[0]];
    for (unsigned i = 0; !way; i++) {
        way = &spot.bucket[i / WAYS][i % WAYS];
        way = i == 2 * WAYS - 1 || is_stale(index, way) ? way : NULL;
    }
    hybrid_poke(way, spot.tag | (slot + 1));
}

static void unlink_slot(HybridShelfIndex *index, uint64_t key, uint32_t slot)
{
    Spot spot = locate(index, key);

    for (unsigned i = 0; i < 2 * WAYS; i++) {
        uint32_t *way = &spot.bucket[i / WAYS][i % WAYS];

        if (hybrid_peek(way) == (spot.tag | (slot + 1))) {
            hybrid_poke(way, 0);
        }
    }
}

/* An account that a kill has left too low stops at 0. */
static void adjust(uint32_t *count, int change)
{
    if (change > 0 || (change < 0 && hybrid_peek(count))) {
        hybrid_bump(count, change);
    }
}

static void book(HybridShelfIndex *index, HybridShelfSlot slot, int change)
{
    HybridShelfBase *base = &index->header->bases[(uint8_t)slot.word];

    adjust(&base->blocks, change);
    adjust(&base->boot_blocks, slot.stamp & 1 ? change : 0);
}

HybridShelfEntry hybrid_shelf_entry(const HybridShelfIndex *index,
                                    uint32_t slot)
{
    const HybridShelfSlot *s = &index->slots[slot];

    return (HybridShelfEntry) {
        { hybrid_peek(&s->word), hybrid_peek(&s->checksum),
          hybrid_peek(&s->stamp) },
        hybrid_peek(&index->heat[slot]),
    };
}

bool hybrid_shelf_reject(HybridShelfIndex *index,
                         const HybridShelfPlaces *places, unsigned n)
{
    HybridShelfSlot seen = hybrid_shelf_entry(index, places->slot[n]).slot;

    if (seen.word >> 8 != places->key.key + n ||
        seen.checksum != places->checksum[n] ||
        !__atomic_compare_exchange_n(&index->slots[places->slot[n]].word,
                                     &seen.word, 0, false, __ATOMIC_SEQ_CST,
                                     __ATOMIC_SEQ_CST)) {
        return false;
    }
    book(index, seen, -1);
    return true;
}

static HybridShelfEntry vacate(HybridShelfIndex *index, uint32_t slot,
                               uint64_t word)
{
    HybridShelfEntry old = hybrid_shelf_entry(index, slot);

    old.slot.word = __atomic_exchange_n(&index->slots[slot].word, word,
                                        __ATOMIC_SEQ_CST);
    if (hybrid_shelf_word_is_block(old.slot.word)) {
        unlink_slot(index, old.slot.word >> 8, slot);
        book(index, old.slot, -1);
    }
    return old;
}

void hybrid_shelf_remove(HybridShelfIndex *index, uint32_t slot)
{
    vacate(index, slot, 0);
}

HybridShelfEntry hybrid_shelf_reserve(HybridShelfIndex *index, uint32_t slot,
                                      uint32_t now)
{
    HybridShelfEntry old = vacate(index, slot, HYBRID_SHELF_BUSY);

    hybrid_poke(&index->slots[slot].stamp, now << 1);
    return old;
}

void hybrid_shelf_install(HybridShelfIndex *index, uint32_t slot,
                          HybridShelfEntry entry)
{
    HybridShelfSlot *s = &index->slots[slot];

    hybrid_poke(&s->checksum, entry.slot.checksum);
    hybrid_poke(&s->stamp, entry.slot.stamp);
    hybrid_poke(&index->heat[slot], entry.heat);
    __atomic_store_n(&s->word, entry.slot.word, __ATOMIC_RELEASE);
    link_slot(index, entry.slot.word >> 8, slot);
    book(index, entry.slot, 1);
}

void hybrid_shelf_restamp(HybridShelfIndex *index, uint32_t slot,
                          uint32_t stamp)
{
    HybridShelfSlot *s = &index->slots[slot];
    uint32_t old = __atomic_exchange_n(&s->stamp, stamp, __ATOMIC_RELAXED);
    uint64_t word = hybrid_peek(&s->word);

    if (hybrid_shelf_word_is_block(word)) {
        adjust(&index->header->bases[(uint8_t)word].boot_blocks,
               (int)(stamp & 1) - (int)(old & 1));
    }
}

void hybrid_shelf_rebook(HybridShelfIndex *index, uint32_t slot, unsigned base)
{
    HybridShelfSlot old = hybrid_shelf_entry(index, slot).slot, new = old;

    new.word = old.word >> 8 << 8 | base;
    if (hybrid_shelf_word_is_block(old.word) &&
        __atomic_compare_exchange_n(&index->slots[slot].word, &old.word,
                                    new.word, false, __ATOMIC_SEQ_CST,
                                    __ATOMIC_SEQ_CST)) {
        book(index, old, -1);
        book(index, new, 1);
    }
}

void hybrid_shelf_relink(HybridShelfIndex *index, uint32_t first,
                         uint32_t count)
{
    uint32_t end = hybrid_shelf_end(index);

    for (uint32_t i = first; i < end && i - first < count; i++) {
        uint64_t word = hybrid_peek(&index->slots[i].word);
        uint32_t found = hybrid_shelf_word_is_block(word) ?
                         look_up(index, word >> 8) : i;

        if (found == HYBRID_SHELF_NO_SLOT) {
            link_slot(index, word >> 8, i);
        } else if (found != i) {
            hybrid_shelf_remove(index, i);
        }
    }
}

void hybrid_shelf_recount(HybridShelfIndex *index)
{
    uint32_t blocks[HYBRID_SHELF_BASES] = { 0 };
    uint32_t boot_blocks[HYBRID_SHELF_BASES] = { 0 };
    uint32_t end = hybrid_shelf_end(index);

    for (uint32_t i = 0; i < index->geometry.nr_slots; i++) {
        uint64_t word = hybrid_peek(&index->slots[i].word);

        if (i < end && hybrid_shelf_word_is_block(word)) {
            blocks[(uint8_t)word]++;
            boot_blocks[(uint8_t)word] +=
                hybrid_peek(&index->slots[i].stamp) & 1;
        } else if (word) {
            hybrid_shelf_remove(index, i);
        }
    }
    for (unsigned i = 0; i < HYBRID_SHELF_BASES; i++) {
        hybrid_poke(&index->header->bases[i].blocks, blocks[i]);
        hybrid_poke(&index->header->bases[i].boot_blocks, boot_blocks[i]);
    }
}

static void fill_table(HybridShelfIndex *index, uint32_t end)
{
    for (uint32_t i = 0; i < end; i++) {
        Spot soon = locate(index, key_in(index, i + PREFETCH));

        __builtin_prefetch(soon.bucket[0]);
        __builtin_prefetch(soon.bucket[1]);
        if (hybrid_shelf_word_is_block(index->slots[i].word)) {
            link_slot(index, key_in(index, i), i);
        }
    }
}

void hybrid_shelf_format(HybridShelfIndex *index, void *memory,
                         const HybridShelfGeometry *geometry,
                         const HybridShelfIndex *old)
{
    lay_out(index, memory, geometry);
    if (old) {
        uint32_t end = MIN(hybrid_shelf_end(old), geometry->nr_slots);

        *index->header = *old->header;
        index->header->end = end;
        index->header->superseded = false;
        memcpy(index->slots, old->slots, end * sizeof(HybridShelfSlot));
        memcpy(index->heat, old->heat, end);

        /* The low bits of a key choose its segment, so halves are alike. */
        for (uint32_t i = 0; i < geometry->nr_segments; i++) {
            memcpy((uint8_t *)index->candidates + i * SEGMENT_SIZE,
                   (uint8_t *)old->candidates +
                   i % old->geometry.nr_segments * SEGMENT_SIZE, SEGMENT_SIZE);
        }
        fill_table(index, end);
        hybrid_shelf_recount(index);
    }
    index->header->geometry = *geometry;
}

uint32_t hybrid_shelf_blocks(const HybridShelfIndex *index)
{
    uint64_t blocks = 0;
    uint32_t end = hybrid_shelf_end(index);

    for (unsigned i = 0; i < HYBRID_SHELF_BASES; i++) {
        blocks += hybrid_peek(&index->header->bases[i].blocks);
    }
    return MIN(blocks, end);
}

unsigned hybrid_shelf_base(HybridShelfIndex *index, const HybridBaseName *name,
                           bool add)
{
    static const HybridBaseName none;
    HybridShelfBase *bases = index->header->bases;
    bool unnamed = false;
    unsigned empty = 0;

    for (unsigned i = 1; i < HYBRID_SHELF_BASES; i++) {
        if (!memcmp(&bases[i].name, name, sizeof(*name))) {
            return i;
        }
        if (add && !unnamed && !hybrid_peek(&bases[i].blocks)) {
            empty = i;
            unnamed = !memcmp(&bases[i].name, &none, sizeof(none));
        }
    }
    if (empty) {
        bases[empty] = (HybridShelfBase) { *name };
    }
    return empty;
}
