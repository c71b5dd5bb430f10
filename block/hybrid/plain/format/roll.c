/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The parts of a pool's roll
 *
 * Other users write them, so every number is bounded as it is read: no sum
 * over a whole roll can overflow.
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/roll.h"

#define HASH_SIZE   8
#define VERSION     1       /* seeds the hashes */

#define MAX_BYTES   (1ull << 50)
#define MAX_TIME    (1ull << 50)
#define MAX_REAL    1e18
#define MAX_CLOCK   1e12

G_STATIC_ASSERT(HYBRID_TALLY_SIZE + HYBRID_MAX_MEMBERS * HYBRID_GRANT_SIZE <=
                HYBRID_ENTRIES_AT);

static uint8_t *begin(uint8_t *out, size_t size)
{
    memset(out, 0, size);
    return out + HASH_SIZE;
}

static void seal(uint8_t *out, size_t size, uint64_t seed)
{
    hybrid_put(&out, hybrid_hash(out + HASH_SIZE, size - HASH_SIZE, seed),
               HASH_SIZE);
}

static bool unseal(HybridReader *r, const uint8_t *data, size_t size,
                   uint64_t seed)
{
    *r = hybrid_reader(data, size);
    return hybrid_get(r, HASH_SIZE) ==
           hybrid_hash(data + HASH_SIZE, size - HASH_SIZE, seed);
}

static uint64_t get_up_to(HybridReader *r, uint64_t max)
{
    uint64_t value = hybrid_get(r, 8);

    return MIN(value, max);
}

static void put_real(uint8_t **pos, double value)
{
    uint64_t bits;

    memcpy(&bits, &value, sizeof(bits));
    hybrid_put(pos, bits, 8);
}

static double get_real(HybridReader *r, double max)
{
    uint64_t bits = hybrid_get(r, 8);
    double value;

    memcpy(&value, &bits, sizeof(value));
    return value >= 0 && value <= max ? value : 0;
}

void hybrid_entry_encode(const HybridEntry *entry, uint8_t *out)
{
    const HybridReport *report = &entry->report;
    const HybridCurve *curve = &report->reading.curve;
    uint8_t *pos = begin(out, HYBRID_ENTRY_SIZE);

    hybrid_put(&pos, entry->kind, 1);
    hybrid_put(&pos, entry->is_stopped, 1);
    hybrid_put(&pos, report->is_busy, 1);
    hybrid_put(&pos, entry->was_in_use, 1);
    hybrid_put_bytes(&pos, entry->name, HYBRID_NAME_SIZE);
    hybrid_put(&pos, entry->key, 8);
    hybrid_put(&pos, entry->written_ms, 8);
    hybrid_put(&pos, entry->busy_ms, 8);
    hybrid_put(&pos, entry->refused_ms, 8);
    hybrid_put(&pos, report->held, 8);
    hybrid_put(&pos, report->least, 8);
    hybrid_put(&pos, report->pinned, 8);
    hybrid_put(&pos, report->most, 8);
    hybrid_put(&pos, report->dirty, 8);
    hybrid_put(&pos, report->hit_bytes, 8);
    hybrid_put(&pos, report->missed_bytes, 8);
    hybrid_put(&pos, report->reading.reused_bytes, 8);
    put_real(&pos, curve->clock);
    put_real(&pos, curve->cost);
    put_real(&pos, curve->elapsed);
    for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
        put_real(&pos, curve->gain[step]);
    }
    assert(pos <= out + HYBRID_ENTRY_SIZE);
    seal(out, HYBRID_ENTRY_SIZE, VERSION);
}

/* It names something in the folder itself, and none of the pool's own files. */
static bool is_plain_name(const char *name)
{
    return memchr(name, 0, HYBRID_NAME_SIZE) && *name && !strchr(name, '/') &&
           strcmp(name, ".") != 0 && strcmp(name, "..") != 0 &&
           strcmp(name, HYBRID_ROLL_NAME) != 0;
}

bool hybrid_entry_decode(HybridEntry *entry, const uint8_t *data)
{
    HybridReport *report = &entry->report;
    HybridCurve *curve = &report->reading.curve;
    HybridReader r;
    bool is_whole = unseal(&r, data, HYBRID_ENTRY_SIZE, VERSION);

    entry->kind = hybrid_get(&r, 1);
    entry->is_stopped = hybrid_get(&r, 1);
    report->is_busy = hybrid_get(&r, 1);
    entry->was_in_use = hybrid_get(&r, 1);
    hybrid_get_bytes(&r, entry->name, HYBRID_NAME_SIZE);
    if (!is_whole || !entry->kind || entry->kind >= HYBRID_MEMBER_KINDS ||
        !is_plain_name(entry->name)) {
        *entry = (HybridEntry) { HYBRID_MEMBER_NONE };
        return false;
    }
    entry->key = hybrid_get(&r, 8);
    entry->written_ms = get_up_to(&r, MAX_TIME);
    entry->busy_ms = get_up_to(&r, MAX_TIME);
    entry->refused_ms = get_up_to(&r, MAX_TIME);
    report->held = get_up_to(&r, MAX_BYTES);
    report->least = get_up_to(&r, MAX_BYTES);
    report->pinned = get_up_to(&r, MAX_BYTES);
    report->most = get_up_to(&r, MAX_BYTES);
    report->dirty = get_up_to(&r, MAX_BYTES);
    report->hit_bytes = get_up_to(&r, INT64_MAX / HYBRID_MAX_MEMBERS);
    report->missed_bytes = get_up_to(&r, INT64_MAX / HYBRID_MAX_MEMBERS);
    report->reading.reused_bytes = hybrid_get(&r, 8);
    curve->clock = get_real(&r, MAX_CLOCK);
    curve->cost = get_real(&r, MAX_REAL);
    curve->elapsed = get_real(&r, MAX_REAL);
    for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
        curve->gain[step] = get_real(&r, MAX_REAL);
    }
    return true;
}

static uint64_t seed_for(const char *name)
{
    return hybrid_hash(name, strlen(name), VERSION);
}

void hybrid_grant_encode(const HybridGrant *grant, const char *name,
                         uint8_t *out)
{
    uint8_t *pos = begin(out, HYBRID_GRANT_SIZE);

    hybrid_put(&pos, grant->size, 8);
    hybrid_put(&pos, grant->for_pins, 8);
    hybrid_put(&pos, grant->horizon, 8);
    seal(out, HYBRID_GRANT_SIZE, seed_for(name));
}

bool hybrid_grant_decode(HybridGrant *grant, const char *name,
                         const uint8_t *data)
{
    HybridReader r;

    if (!unseal(&r, data, HYBRID_GRANT_SIZE, seed_for(name))) {
        return false;
    }
    grant->size = get_up_to(&r, MAX_BYTES);
    grant->for_pins = get_up_to(&r, MAX_BYTES);
    grant->horizon = get_up_to(&r, MAX_BYTES);
    return true;
}

void hybrid_tally_encode(const HybridTally *tally, uint8_t *out)
{
    uint8_t *pos = begin(out, HYBRID_TALLY_SIZE);

    hybrid_put(&pos, tally->written_ms, 8);
    hybrid_put(&pos, tally->members, 8);
    hybrid_put(&pos, tally->budget, 8);
    hybrid_put(&pos, tally->reused_bytes, 8);
    put_real(&pos, tally->clock);
    seal(out, HYBRID_TALLY_SIZE, VERSION);
}

bool hybrid_tally_decode(HybridTally *tally, const uint8_t *data)
{
    HybridReader r;

    if (!unseal(&r, data, HYBRID_TALLY_SIZE, VERSION)) {
        *tally = (HybridTally) { 0 };
        return false;
    }
    tally->written_ms = get_up_to(&r, MAX_TIME);
    tally->members = get_up_to(&r, HYBRID_MAX_MEMBERS);
    tally->budget = get_up_to(&r, MAX_BYTES);
    tally->reused_bytes = hybrid_get(&r, 8);
    tally->clock = get_real(&r, MAX_CLOCK);
    return true;
}
