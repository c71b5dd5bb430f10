/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What belongs on which fast tier
 *
 * Each tier keeps its own account of heat, for its residents and for a few
 * times as many candidates.  Touches warm a block, the more the likelier they
 * are to cost a seek, and the tier's misses cool all blocks.  A block enters
 * the fastest tier whose bar it passes, and a hand goes round for the coldest.
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/policy.h"
#include "hybrid/streams.h"

/* The heat of one touch that is all by itself */
#define TOUCH           8

/* Versions are sought out until they are down to this part of the slots. */
#define STRAY_VERSIONS  256

/*
 * Writes that are worth a tier however cold they are, because their seek costs
 * many times their transfer: always, and as long as write-back keeps up.
 */
#define SMALL_WRITE     (32 << 10)
#define MEDIUM_WRITE    (128 << 10)

#define REMEMBERED_SCANS 32
#define MIN_TIER_MASTERS 256

typedef struct Tier {
    HybridSlots *map;
    HybridCandidates candidates;

    uint64_t misses;        /* that have not yet cooled anything */
    uint32_t cooling_hand;

    unsigned sample_life;
    unsigned coldest;       /* of the residents that could go */
    unsigned bar;

    uint32_t victim_hand;
    uint32_t version_hand;
} Tier;

typedef struct Scan {
    uint64_t start;
    uint64_t size;
    unsigned laps;
} Scan;

struct HybridPolicy {
    HybridKeepFunc *keep;
    void *opaque;
    Tier tiers[HYBRID_FAST_LEVELS];
    uint64_t random;

    HybridStreams reads;
    HybridStreams writes;
    Scan scans[REMEMBERED_SCANS];
    uint64_t unflushed;
    bool flushes_often;
};

#define FOREACH_TIER(tier, policy)                                          \
    for (Tier *tier = (policy)->tiers;                                      \
         tier < (policy)->tiers + HYBRID_FAST_LEVELS; tier++)               \
        if (tier->map)

HybridPolicy *hybrid_policy_new(HybridKeepFunc *keep, void *opaque)
{
    HybridPolicy *policy = g_new0(HybridPolicy, 1);

    policy->keep = keep;
    policy->opaque = opaque;
    return policy;
}

void hybrid_policy_free(HybridPolicy *policy)
{
    for (unsigned level = 0; policy && level < HYBRID_FAST_LEVELS; level++) {
        hybrid_candidates_destroy(&policy->tiers[level].candidates);
    }
    g_free(policy);
}

void hybrid_policy_set_tier(HybridPolicy *policy, unsigned level,
                            HybridSlots *map)
{
    Tier *tier = &policy->tiers[level];

    hybrid_candidates_destroy(&tier->candidates);
    *tier = (Tier) { .map = map };
    if (map) {
        hybrid_candidates_init(&tier->candidates, map->reach);
    }
}

void hybrid_policy_follow_reach(HybridPolicy *policy, unsigned level)
{
    Tier *tier = &policy->tiers[level];

    hybrid_candidates_resize(&tier->candidates, tier->map->reach);
}

unsigned hybrid_tier_master_bits(uint64_t size)
{
    return CLAMP(g_bit_storage(size / MIN_TIER_MASTERS) - 1,
                 HYBRID_MIN_MASTER_BITS, HYBRID_MAX_MASTER_BITS);
}

uint64_t hybrid_policy_capacity(const HybridSlots *map)
{
    const HybridSpace *space = map->log->space;
    uint64_t log = space->reserve + map->log->masters->len;
    uint64_t masters = MIN(space->limit - MIN(log, space->limit),
                           space->ceiling - space->log_below);
    uint64_t super = MAX(1, HYBRID_SUPER_AREA >> space->master_bits);

    return (masters - MIN(super, masters)) * hybrid_log_master_frames(map->log);
}

static uint64_t least_slack(const HybridSlots *map)
{
    return CLAMP(hybrid_policy_capacity(map) / 64, 32, 4096);
}

/*
 * The guest writes into the slack while a sync frees more.  Many versions show
 * that it writes fast, and they are cheap to lose.
 */
uint64_t hybrid_policy_slack(const HybridSlots *map)
{
    return least_slack(map) + MIN(map->count[HYBRID_SLOT_OLD] / 4, 16384);
}

/* The blocks that can enter without a resident having to go. */
static uint64_t room(const Tier *tier)
{
    const HybridSlots *map = tier->map;
    uint64_t capacity = hybrid_policy_capacity(map);
    uint64_t taken = map->count[HYBRID_SLOT_BASE] +
                     map->count[HYBRID_SLOT_CLEAN] +
                     map->count[HYBRID_SLOT_DIRTY] +
                     2 * least_slack(map);

    return capacity - MIN(taken, capacity);
}

static unsigned level_of(const HybridPolicy *policy, const Tier *tier)
{
    return tier - policy->tiers;
}

static bool can_go(HybridPolicy *policy, Tier *tier, const HybridSlot *slot)
{
    return !policy->keep(level_of(policy, tier), slot, policy->opaque);
}

static const HybridSlot *random_slot(HybridPolicy *policy, const Tier *tier)
{
    policy->random = policy->random * 6364136223846793005ull + 1;
    return &tier->map->slot[(policy->random >> 32) * tier->map->end >> 32];
}

/*
 * The bar is the coldest resident as it was before it last cooled, and a tenth
 * of the way to the hottest.
 */
unsigned hybrid_bar(unsigned coldest, unsigned hottest)
{
    return coldest * 4 / 3 + MAX(TOUCH, (hottest - MIN(coldest, hottest)) / 10);
}

static void take_sample(HybridPolicy *policy, Tier *tier)
{
    unsigned coldest = HYBRID_MAX_HEAT, hottest = 0;

    for (unsigned i = 0; i < HYBRID_SAMPLE_SIZE; i++) {
        const HybridSlot *slot = random_slot(policy, tier);

        if (hybrid_slot_is_current(slot)) {
            hottest = MAX(hottest, slot->heat);
            if (slot->heat < coldest && can_go(policy, tier, slot)) {
                coldest = slot->heat;
            }
        }
    }
    tier->coldest = coldest;
    tier->bar = hybrid_bar(coldest, hottest);
    tier->sample_life = HYBRID_SAMPLE_LIFE;
}

static void use_sample(HybridPolicy *policy, Tier *tier)
{
    if (!tier->sample_life) {
        take_sample(policy, tier);
    }
    tier->sample_life--;
}

static void note_miss(Tier *tier)
{
    HybridSlots *map = tier->map;

    if (++tier->misses < HYBRID_COOLING_PERIOD) {
        return;
    }
    tier->misses = 0;
    if (++tier->cooling_hand >= MAX(map->reach, map->end)) {
        tier->cooling_hand = 0;
    }
    if (tier->cooling_hand < map->end) {
        HybridSlot *slot = &map->slot[tier->cooling_hand];

        slot->heat = hybrid_cooled(slot->heat);
    }
    hybrid_candidates_cool(&tier->candidates, tier->cooling_hand);
}

static void warm_slot(HybridSlot *slot, unsigned heat)
{
    slot->heat = MIN(slot->heat + heat, HYBRID_MAX_HEAT);
}

/* The blocks of a run share one seek. */
static unsigned touch_heat(HybridStream stream)
{
    uint64_t blocks = hybrid_blocks(hybrid_stream_size(stream));

    return TOUCH - MIN(g_bit_storage(blocks) - 1, TOUCH * 3 / 4);
}

/* No block is admitted on its first touch, however cold the tier. */
static bool reaches_bar(HybridPolicy *policy, Tier *tier, unsigned before,
                        unsigned added)
{
    if (!before || room(tier)) {
        return before;
    }
    use_sample(policy, tier);
    return before + added > tier->bar;
}

/* A scan that would fit a tier well stops being one when it keeps coming. */
static bool is_scan(HybridPolicy *policy, HybridStream stream, uint64_t bytes,
                    uint64_t largest)
{
    uint64_t size = hybrid_stream_size(stream);
    Scan *scan;

    if (size <= HYBRID_SCAN_SIZE) {
        return false;
    }
    scan = &policy->scans[(stream.start * 0x9e3779b97f4a7c15ull >> 32) %
                          REMEMBERED_SCANS];
    if (scan->start != stream.start) {
        *scan = (Scan) { stream.start };
    }
    scan->laps += size - bytes <= HYBRID_SCAN_SIZE;
    scan->size = MAX(scan->size, size);
    FOREACH_TIER(tier, policy) {
        largest = MAX(largest, hybrid_policy_capacity(tier->map));
    }
    return scan->laps < 3 || hybrid_blocks(scan->size) > largest / 2;
}

/* Whether the request starts in the block that the one before it ended in. */
static bool shares_block(HybridStream stream, uint64_t offset)
{
    return offset % HYBRID_BLOCK_SIZE && offset != stream.start;
}

static unsigned read_block(HybridPolicy *policy, uint64_t block, unsigned heat,
                           HybridElsewhereFunc *elsewhere)
{
    unsigned choice = HYBRID_STAY;
    bool served = false;

    FOREACH_TIER(tier, policy) {
        uint32_t slot = hybrid_slots_find(tier->map, block);
        unsigned before;

        if (slot) {
            warm_slot(&tier->map->slot[slot], heat);
            served = true;
            continue;
        }
        if (elsewhere && elsewhere(block, policy->opaque)) {
            continue;
        }
        before = hybrid_candidates_warm(&tier->candidates, block, heat);
        if (!served) {
            note_miss(tier);
            if (choice == HYBRID_STAY &&
                reaches_bar(policy, tier, before, heat)) {
                choice = level_of(policy, tier);
            }
        }
    }
    return choice;
}

HybridTouch hybrid_policy_touch(HybridPolicy *policy, uint64_t offset,
                                uint64_t bytes, uint64_t other_room)
{
    HybridStream stream = hybrid_streams_follow(&policy->reads, offset, bytes);
    HybridSpan span = hybrid_span(offset, bytes);

    return (HybridTouch) {
        span, span.block + shares_block(stream, offset),
        is_scan(policy, stream, bytes, other_room) ? 0 : touch_heat(stream),
    };
}

bool hybrid_policy_warm(HybridPolicy *policy, HybridTouch touch,
                        HybridElsewhereFunc *elsewhere, uint8_t *levels)
{
    HybridSpan span = touch.span;
    bool any = false;

    memset(levels, HYBRID_STAY, span.count);
    for (uint64_t i = touch.from - span.block; touch.heat && i < span.count;
         i++) {
        levels[i] = read_block(policy, span.block + i, touch.heat, elsewhere);
        any |= levels[i] != HYBRID_STAY;
    }
    return any;
}

bool hybrid_policy_read(HybridPolicy *policy, uint64_t offset, uint64_t bytes,
                        uint8_t *levels)
{
    return hybrid_policy_warm(policy,
                              hybrid_policy_touch(policy, offset, bytes, 0),
                              NULL, levels);
}

static uint64_t count_residents(const Tier *tier, HybridSpan span)
{
    uint64_t residents = 0;

    for (uint64_t i = 0; i < span.count; i++) {
        residents += hybrid_slots_find(tier->map, span.block + i) != 0;
    }
    return residents;
}

/* Returns how many blocks of @span are on the tier, or deserve to be. */
static uint64_t write_blocks(HybridPolicy *policy, Tier *tier, HybridSpan span,
                             unsigned heat)
{
    uint64_t worthy = 0;

    for (uint64_t block = span.block; block < span.block + span.count;
         block++) {
        uint32_t slot = hybrid_slots_find(tier->map, block);
        unsigned before;

        if (slot) {
            warm_slot(&tier->map->slot[slot], heat);
            worthy++;
            continue;
        }
        before = hybrid_candidates_warm(&tier->candidates, block, heat);
        note_miss(tier);
        worthy += reaches_bar(policy, tier, before, heat);
    }
    return worthy;
}

bool hybrid_policy_write(HybridPolicy *policy, uint64_t offset, uint64_t bytes,
                         unsigned level, HybridWriteGain gain)
{
    HybridStream stream = hybrid_streams_follow(&policy->writes, offset, bytes);
    HybridSpan span = hybrid_span(offset, bytes);
    Tier *tier = &policy->tiers[level];
    uint64_t worthy;

    /* A journal is sequential too, but each of its writes is waited for. */
    policy->unflushed += bytes;
    if (hybrid_stream_size(stream) > HYBRID_SCAN_SIZE &&
        !(policy->flushes_often && policy->unflushed <= SMALL_WRITE)) {
        return 2 * count_residents(tier, span) > span.count;
    }
    worthy = write_blocks(policy, tier, span, touch_heat(stream));
    return 2 * worthy > span.count ||
           (gain >= HYBRID_GAIN_LITTLE && bytes <= SMALL_WRITE) ||
           (gain == HYBRID_GAIN_SEEK &&
            (bytes <= MEDIUM_WRITE || span.count - worthy <= room(tier)));
}

void hybrid_policy_flush(HybridPolicy *policy)
{
    if (policy->unflushed) {
        policy->flushes_often = policy->unflushed <= SMALL_WRITE;
        policy->unflushed = 0;
    }
}

void hybrid_policy_entered(HybridPolicy *policy, unsigned level, uint32_t slot)
{
    Tier *tier = &policy->tiers[level];
    HybridSlot *entered = &tier->map->slot[slot];

    warm_slot(entered, hybrid_candidates_take(&tier->candidates,
                                              entered->block));
}

static const HybridSlot *advance(const Tier *tier, uint32_t *hand)
{
    if (++*hand >= tier->map->end) {
        *hand = 0;
    }
    return &tier->map->slot[*hand];
}

static uint32_t find_version(HybridPolicy *policy, Tier *tier)
{
    for (unsigned i = 0; i < MIN(HYBRID_MAX_SEARCH, tier->map->end); i++) {
        const HybridSlot *slot = advance(tier, &tier->version_hand);

        if (slot->state == HYBRID_SLOT_OLD && can_go(policy, tier, slot)) {
            return tier->version_hand;
        }
    }
    return 0;
}

uint32_t hybrid_policy_victim(HybridPolicy *policy, unsigned level)
{
    Tier *tier = &policy->tiers[level];
    const HybridSlots *map = tier->map;

    if (map->count[HYBRID_SLOT_OLD] > map->end / STRAY_VERSIONS) {
        uint32_t slot = find_version(policy, tier);

        if (slot) {
            return slot;
        }
    }
    use_sample(policy, tier);
    for (unsigned i = 0; i < MIN(HYBRID_MAX_SEARCH, map->end); i++) {
        const HybridSlot *slot = advance(tier, &tier->victim_hand);

        if (slot->state != HYBRID_SLOT_FREE &&
            (slot->state == HYBRID_SLOT_OLD || slot->heat <= tier->coldest) &&
            can_go(policy, tier, slot)) {
            return tier->victim_hand;
        }
    }
    tier->sample_life = 0;
    return 0;
}

unsigned hybrid_policy_demotion(HybridPolicy *policy, unsigned level,
                                uint32_t slot)
{
    const HybridSlot *victim = &policy->tiers[level].map->slot[slot];

    FOREACH_TIER(tier, policy) {
        unsigned heat;

        if (level_of(policy, tier) <= level) {
            continue;
        }
        if (!hybrid_slot_is_current(victim) ||
            hybrid_slots_find(tier->map, victim->block)) {
            break;
        }
        heat = hybrid_candidates_heat(&tier->candidates, victim->block);
        if (reaches_bar(policy, tier, heat, 0)) {
            return level_of(policy, tier);
        }
    }
    return HYBRID_STAY;
}

void hybrid_policy_leaving(HybridPolicy *policy, unsigned level, uint32_t slot)
{
    Tier *tier = &policy->tiers[level];
    const HybridSlot *victim = &tier->map->slot[slot];

    if (hybrid_slot_is_current(victim)) {
        hybrid_candidates_warm(&tier->candidates, victim->block, victim->heat);
    }
}

static void set_heat(HybridSlots *map, uint32_t slot, void *opaque)
{
    map->slot[slot].heat = GPOINTER_TO_UINT(opaque);
}

void hybrid_policy_favour(HybridPolicy *policy, unsigned level, HybridSpan span)
{
    hybrid_slots_foreach(policy->tiers[level].map, span, set_heat,
                         GUINT_TO_POINTER(HYBRID_MAX_HEAT));
}

void hybrid_policy_disfavour(HybridPolicy *policy, HybridSpan span)
{
    FOREACH_TIER(tier, policy) {
        hybrid_slots_foreach(tier->map, span, set_heat, NULL);
        for (uint64_t i = 0; i < span.count; i++) {
            hybrid_candidates_take(&tier->candidates, span.block + i);
        }
        tier->coldest = 0;
        tier->sample_life = HYBRID_SAMPLE_LIFE;
    }
}

/* The number of buckets and of slots, a byte a slot, and then candidates. */
GBytes *hybrid_policy_save(const HybridPolicy *policy, unsigned level)
{
    const Tier *tier = &policy->tiers[level];
    const size_t header = 8, limit = HYBRID_MAX_SECTION_SIZE - header;
    size_t slots = MIN(tier->map->end, limit);
    GByteArray *out = g_byte_array_new();
    uint8_t *pos;

    g_byte_array_set_size(out, header + slots);
    pos = out->data;
    hybrid_put(&pos, tier->candidates.nr_buckets, 4);
    hybrid_put(&pos, slots, 4);
    for (size_t i = 0; i < slots; i++) {
        pos[i] = tier->map->slot[i].heat;
    }
    hybrid_candidates_save(&tier->candidates, out,
                           MIN(tier->map->reach, limit - slots));
    return g_byte_array_free_to_bytes(out);
}

void hybrid_policy_restore(HybridPolicy *policy, unsigned level, GBytes *heat)
{
    Tier *tier = &policy->tiers[level];
    HybridReader r = { 0 };
    uint32_t nr_buckets, slots;

    r.pos = heat ? g_bytes_get_data(heat, &r.left) : NULL;
    nr_buckets = hybrid_get(&r, 4);
    slots = hybrid_get(&r, 4);
    slots = MIN(slots, r.left);

    /* A slot filled since the last close had earned its place, too. */
    for (uint32_t i = 0; i < tier->map->end; i++) {
        tier->map->slot[i].heat = i < slots ? r.pos[i] : 2 * TOUCH;
    }
    if (r.left && nr_buckets <= tier->map->nr_slots) {
        hybrid_candidates_resize(&tier->candidates, nr_buckets);
        hybrid_candidates_restore(&tier->candidates, r.pos + slots,
                                  r.left - slots);
        hybrid_policy_follow_reach(policy, level);
    }
}
