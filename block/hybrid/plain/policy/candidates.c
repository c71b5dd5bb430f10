/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The heat of blocks that a tier does not hold
 *
 * An entry is a tag above a heat, or 0.  A bucket is in order of last touch.
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/codec.h"

#define WAYS        HYBRID_CANDIDATE_WAYS
#define MAX_HEAT    HYBRID_CANDIDATE_MAX_HEAT
#define HEAT_BITS   6
#define SAVED_SIZE  6

/* Blocks that stay together, in a few cache lines */
#define GROUP       64

typedef struct Spot {
    uint32_t bucket;
    uint16_t tag;
    unsigned way;           /* WAYS if the block is not there */
} Spot;

void hybrid_candidates_init(HybridCandidates *table, uint32_t nr_buckets)
{
    nr_buckets -= nr_buckets % GROUP;
    *table = (HybridCandidates) {
        .bucket = g_try_malloc0_n(nr_buckets, sizeof(*table->bucket)),
    };
    table->nr_buckets = table->bucket ? nr_buckets : 0;
}

void hybrid_candidates_destroy(HybridCandidates *table)
{
    g_free(table->bucket);
    *table = (HybridCandidates) { 0 };
}

static unsigned heat_of(uint16_t entry)
{
    return entry & MAX_HEAT;
}

/* A number below @limit that looks unrelated to @value. */
static uint64_t scatter(uint64_t value, uint32_t limit)
{
    value *= 0x9e3779b97f4a7c15ull;
    return ((value ^ value >> 32) * 0xd6e8feb86659fd93ull >> 32) * limit >> 32;
}

/*
 * The disk is wound round the table, each lap from another bucket on, and the
 * lap is the tag.  Each group is shuffled, or strides would share buckets.
 */
static Spot locate(const HybridCandidates *table, uint64_t block)
{
    uint32_t size = table->nr_buckets;
    uint64_t lap, bucket;
    Spot spot = { 0 };

    if (!size) {
        return (Spot) { .way = WAYS };
    }
    lap = block / size;
    bucket = (block % size ^ scatter(block / GROUP, GROUP)) +
             scatter(lap, size);
    spot.bucket = bucket < size ? bucket : bucket - size;
    spot.tag = lap << HEAT_BITS;
    for (; spot.way < WAYS; spot.way++) {
        uint16_t entry = table->bucket[spot.bucket][spot.way];

        if (entry && entry - heat_of(entry) == spot.tag) {
            break;
        }
    }
    return spot;
}

static unsigned heat_at(const HybridCandidates *table, Spot spot)
{
    return spot.way < WAYS ? heat_of(table->bucket[spot.bucket][spot.way]) : 0;
}

unsigned hybrid_candidates_heat(const HybridCandidates *table, uint64_t block)
{
    return heat_at(table, locate(table, block));
}

/* Of equals the newest, or a loop of more blocks than ways would lose all. */
static unsigned coldest_way(const uint16_t *bucket)
{
    unsigned coldest = 0;

    for (unsigned way = 1; way < WAYS; way++) {
        if (heat_of(bucket[way]) < heat_of(bucket[coldest])) {
            coldest = way;
        }
    }
    return coldest;
}

static void put_first(HybridCandidates *table, Spot spot, uint16_t entry)
{
    uint16_t *bucket = table->bucket[spot.bucket];

    for (unsigned way = spot.way < WAYS ? spot.way : coldest_way(bucket); way;
         way--) {
        bucket[way] = bucket[way - 1];
    }
    bucket[0] = entry;
    table->end = MAX(table->end, spot.bucket + 1);
}

unsigned hybrid_candidates_warm(HybridCandidates *table, uint64_t block,
                                unsigned heat)
{
    Spot spot = locate(table, block);
    unsigned before = heat_at(table, spot);

    if (heat && table->nr_buckets) {
        put_first(table, spot, spot.tag | MIN(before + heat, MAX_HEAT));
    }
    return before;
}

/* The reverse of locate(), as far as the tag tells. */
static uint64_t block_at(const HybridCandidates *table, uint32_t bucket,
                         uint16_t entry)
{
    uint64_t size = table->nr_buckets, lap = entry >> HEAT_BITS;
    uint64_t block = lap * size + (bucket + size - scatter(lap, size)) % size;

    return block ^ scatter(block / GROUP, GROUP);
}

void hybrid_candidates_resize(HybridCandidates *table, uint32_t nr_buckets)
{
    HybridCandidates old = *table;

    if (nr_buckets - nr_buckets % GROUP == old.nr_buckets) {
        return;
    }
    hybrid_candidates_init(table, nr_buckets);
    for (uint32_t bucket = 0; bucket < old.end; bucket++) {
        for (unsigned way = WAYS; way--;) {
            uint16_t entry = old.bucket[bucket][way];

            if (entry) {
                hybrid_candidates_warm(table, block_at(&old, bucket, entry),
                                       heat_of(entry));
            }
        }
    }
    hybrid_candidates_destroy(&old);
}

unsigned hybrid_candidates_take(HybridCandidates *table, uint64_t block)
{
    Spot spot = locate(table, block);
    unsigned heat = heat_at(table, spot);

    if (heat) {
        table->bucket[spot.bucket][spot.way] = 0;
    }
    return heat;
}

void hybrid_candidates_cool(HybridCandidates *table, uint32_t bucket)
{
    for (unsigned way = 0; way < WAYS && bucket < table->end; way++) {
        uint16_t *entry = &table->bucket[bucket][way];
        unsigned heat = heat_of(*entry);

        if (heat) {
            *entry = hybrid_cooled(heat) ? *entry - heat + hybrid_cooled(heat) :
                                           0;
        }
    }
}

void hybrid_candidates_save(const HybridCandidates *table, GByteArray *out,
                            size_t limit)
{
    size_t quota[MAX_HEAT + 1] = { 0 }, room = limit / SAVED_SIZE;

    for (uint32_t i = 0; i < table->end; i++) {
        for (unsigned way = 0; way < WAYS; way++) {
            quota[heat_of(table->bucket[i][way])]++;
        }
    }
    quota[0] = 0;
    for (unsigned heat = MAX_HEAT; heat; heat--) {
        quota[heat] = MIN(quota[heat], room);
        room -= quota[heat];
    }
    for (uint32_t i = 0; i < table->end; i++) {
        for (unsigned way = WAYS; way--;) {
            uint16_t entry = table->bucket[i][way];
            uint8_t saved[SAVED_SIZE], *pos = saved;

            if (quota[heat_of(entry)]) {
                quota[heat_of(entry)]--;
                hybrid_put(&pos, i, 4);
                hybrid_put(&pos, entry, 2);
                g_byte_array_append(out, saved, sizeof(saved));
            }
        }
    }
}

void hybrid_candidates_restore(HybridCandidates *table, const uint8_t *data,
                               size_t size)
{
    HybridReader r = { data, size };

    while (r.left >= SAVED_SIZE) {
        Spot spot = { .bucket = hybrid_get(&r, 4), .way = WAYS };
        uint16_t entry = hybrid_get(&r, 2);

        if (spot.bucket < table->nr_buckets && heat_of(entry)) {
            put_first(table, spot, entry);
        }
    }
}
