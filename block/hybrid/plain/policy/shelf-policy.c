/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What belongs on a shelf
 *
 * Heat, candidates, cooling and the bar are a tier's, but all guests of a user
 * add to one account.  In place of pins, what a boot has used in the last week
 * is worth more than any heat, and the more the later that was.
 */

#include "hybrid/plain.h"
#include "hybrid/candidates.h"
#include "hybrid/policy.h"
#include "hybrid/shelf.h"

#define DAY             (24 * 3600)
#define BOOT_LIFE       (7 * DAY)

/* A hit renews a stamp only after this long, to spare the index's pages. */
#define STAMP_STEP      3600

/* A writer was killed if its slot has been busy for longer. */
#define BUSY_LIFE       60

#define WORTH_NOTHING   0
#define WORTH_COLD      1
#define WORTH_BOOT      (WORTH_COLD + HYBRID_MAX_HEAT + 1)
#define WORTH_ALL       UINT32_MAX

/* Draws for a sample of one base's blocks, and buckets cooled at once */
#define MAX_DRAWS       (64 * HYBRID_SAMPLE_SIZE)
#define MAX_COOLED      64

/* A clock that was wrong, or damage, must not keep a block for ever. */
bool hybrid_shelf_is_unused(uint32_t stamp, uint32_t now, uint64_t seconds)
{
    uint32_t used = stamp >> 1;

    return used > now ? !seconds || used - now > DAY : now - used >= seconds;
}

static bool is_protected(uint32_t stamp, uint32_t now)
{
    return stamp & 1 && !hybrid_shelf_is_unused(stamp, now, BOOT_LIFE);
}

uint32_t hybrid_shelf_worth(const HybridShelfIndex *index, uint32_t slot,
                            uint32_t now)
{
    HybridShelfEntry e = hybrid_shelf_entry(index, slot);

    if (e.slot.word == HYBRID_SHELF_BUSY &&
        !hybrid_shelf_is_unused(e.slot.stamp, now, BUSY_LIFE)) {
        return WORTH_ALL;
    }
    if (!hybrid_shelf_word_is_block(e.slot.word) ||
        hybrid_shelf_is_unused(e.slot.stamp, now, HYBRID_SHARED_LIFE_SECONDS)) {
        return WORTH_NOTHING;
    }
    return is_protected(e.slot.stamp, now) ? WORTH_BOOT + (e.slot.stamp >> 1) :
                                             WORTH_COLD + e.heat;
}

uint32_t hybrid_shelf_claim(HybridUse use)
{
    return use.kind == HYBRID_USE_BOOT ? WORTH_BOOT + use.since :
           use.kind == HYBRID_USE_GUEST ? WORTH_BOOT : WORTH_COLD + 1;
}

void hybrid_shelf_touch(HybridShelfIndex *index,
                        const HybridShelfPlaces *places, uint16_t mask,
                        HybridUse use)
{
    if (use.kind != HYBRID_USE_GUEST && use.kind != HYBRID_USE_BOOT) {
        return;
    }
    HYBRID_FOREACH_BLOCK(n, mask) {
        uint32_t slot = places->slot[n];
        uint32_t stamp = hybrid_peek(&index->slots[slot].stamp);
        unsigned heat = hybrid_peek(&index->heat[slot]);

        if (use.heat && heat < HYBRID_MAX_HEAT) {
            hybrid_poke(&index->heat[slot],
                        MIN(heat + use.heat, HYBRID_MAX_HEAT));
        }
        if (use.kind == HYBRID_USE_BOOT) {
            if (!(stamp & 1) || stamp >> 1 < use.since) {
                hybrid_shelf_restamp(index, slot, use.now << 1 | 1);
            }
        } else if (use.heat && !is_protected(stamp, use.now) &&
                   hybrid_shelf_is_unused(stamp, use.now, STAMP_STEP)) {
            hybrid_shelf_restamp(index, slot, use.now << 1);
        }
    }
}

static HybridCandidates segment_at(const HybridShelfIndex *index,
                                   uint64_t number)
{
    HybridCandidates segment = { index->candidates, HYBRID_SHELF_SEGMENT,
                                 HYBRID_SHELF_SEGMENT };

    segment.bucket += (number & (index->geometry.nr_segments - 1)) *
                      HYBRID_SHELF_SEGMENT;
    return segment;
}

/* The low 20 bits of a key name a candidate, and the next its segment. */
static HybridCandidates segment_of(const HybridShelfIndex *index, uint64_t *key)
{
    HybridCandidates segment = segment_at(index, *key >> 20);

    *key &= (1 << 20) - 1;
    return segment;
}

static unsigned warm_candidate(HybridShelfIndex *index, uint64_t key,
                               unsigned heat)
{
    HybridCandidates segment = segment_of(index, &key);

    return hybrid_candidates_warm(&segment, key, heat);
}

static void note_miss(HybridShelfIndex *index)
{
    uint64_t misses = hybrid_bump(&index->header->misses, 1);
    uint64_t buckets = (uint64_t)index->geometry.nr_segments *
                       HYBRID_SHELF_SEGMENT;
    uint64_t end = hybrid_shelf_end(index);
    uint64_t room = hybrid_peek(&index->header->room);
    uint64_t lap = MAX(MAX(end, MIN(room, buckets)), buckets / MAX_COOLED);
    uint64_t hand = misses / HYBRID_COOLING_PERIOD % lap;

    if (misses % HYBRID_COOLING_PERIOD) {
        return;
    }
    if (hand < end) {
        hybrid_poke(&index->heat[hand],
                    hybrid_cooled(hybrid_peek(&index->heat[hand])));
    }
    for (uint64_t i = hand * buckets / lap; i < (hand + 1) * buckets / lap;
         i++) {
        HybridCandidates segment = segment_at(index, i / HYBRID_SHELF_SEGMENT);

        hybrid_candidates_cool(&segment, i % HYBRID_SHELF_SEGMENT);
    }
}

static bool is_of(const HybridShelfIndex *index, uint32_t slot, unsigned base)
{
    uint64_t word = hybrid_peek(&index->slots[slot].word);

    return !base || (hybrid_shelf_word_is_block(word) && (uint8_t)word == base);
}

static void take_sample(const HybridShelfIndex *index, HybridShelfSample *s,
                        uint32_t limit, unsigned base, uint32_t now)
{
    unsigned hottest = 0, taken = 0;

    *s = (HybridShelfSample) { s->random, HYBRID_SAMPLE_LIFE, base, WORTH_ALL };
    for (unsigned i = 0; limit && i < MAX_DRAWS && taken < HYBRID_SAMPLE_SIZE;
         i++) {
        uint32_t slot, worth;

        s->random = s->random * 6364136223846793005ull + 1;
        slot = (s->random >> 32) * limit >> 32;
        if (!is_of(index, slot, base)) {
            continue;
        }
        taken++;
        worth = hybrid_shelf_worth(index, slot, now);
        if (worth != WORTH_NOTHING) {
            unsigned heat = hybrid_peek(&index->heat[slot]);

            hottest = MAX(hottest, heat);
        }
        if (worth < s->least_worth) {
            s->least_worth = worth;
            s->least_slot = slot;
        }
    }
    s->bar = s->least_worth == WORTH_NOTHING ? 0 :
             s->least_worth >= WORTH_BOOT ? UINT32_MAX :
             hybrid_bar(s->least_worth - WORTH_COLD, hottest);
}

static void use_sample(const HybridShelfIndex *index, HybridShelfSample *s,
                       uint32_t limit, unsigned base, uint32_t now)
{
    if (!s->life || s->base != base || s->least_slot >= MAX(limit, 1)) {
        take_sample(index, s, limit, base, now);
    }
    s->life--;
}

bool hybrid_shelf_quota_is_met(const HybridShelfIndex *index,
                               HybridShelfQuota quota, unsigned more)
{
    return quota.base &&
           (uint64_t)hybrid_peek(&index->header->bases[quota.base].blocks) +
           more >= quota.blocks;
}

uint16_t hybrid_shelf_miss(HybridShelfIndex *index, HybridShelfSample *sample,
                           HybridShelfQuota quota, HybridShelfKey key,
                           uint16_t mask, HybridUse use)
{
    bool at_quota = hybrid_shelf_quota_is_met(index, quota, 0);
    uint32_t end = hybrid_shelf_end(index);
    bool is_full = at_quota || end >= hybrid_peek(&index->header->room);
    uint16_t entering = 0;

    HYBRID_FOREACH_BLOCK(n, use.heat ? mask : 0) {
        unsigned before = warm_candidate(index, key.key + n, use.heat);

        note_miss(index);
        if (before && is_full) {
            use_sample(index, sample, end, at_quota ? quota.base : 0, use.now);
        }
        if (before && (!is_full || before + use.heat > sample->bar)) {
            entering |= 1 << n;
        }
    }
    return entering;
}

HybridShelfEntry hybrid_shelf_newcomer(HybridShelfIndex *index,
                                       HybridShelfKey key, unsigned n,
                                       bool asked, HybridUse use)
{
    uint64_t candidate = key.key + n;
    HybridCandidates segment = segment_of(index, &candidate);
    HybridShelfEntry entry = {
        .slot.stamp = use.now << 1,
        .heat = hybrid_candidates_take(&segment, candidate),
    };

    /* What a boot has not asked for yet gives way to what it does ask for. */
    if (asked && use.kind == HYBRID_USE_AHEAD) {
        entry.slot.stamp = (MAX(use.since, 1) - 1) << 1 | 1;
    } else if (asked && use.kind == HYBRID_USE_BOOT) {
        entry.slot.stamp |= 1;
    }
    return entry;
}

/* The hand goes on from the last victim, so that runs stay together. */
static uint32_t find_victim(HybridShelfIndex *index, HybridShelfSample *sample,
                            uint32_t limit, uint32_t now)
{
    uint32_t hand = hybrid_peek(&index->header->hand);

    for (unsigned i = 0; i < MIN(HYBRID_MAX_SEARCH, limit); i++) {
        hand = hand < limit - 1 ? hand + 1 : 0;
        if (is_of(index, hand, sample->base) &&
            hybrid_shelf_worth(index, hand, now) <= sample->least_worth) {
            return hand;
        }
    }
    take_sample(index, sample, limit, sample->base, now);
    return sample->least_slot;
}

uint32_t hybrid_shelf_evict(HybridShelfIndex *index, HybridShelfSample *sample,
                            uint32_t limit, unsigned base, uint32_t claim,
                            uint32_t now)
{
    HybridShelfEntry old;
    uint32_t slot;

    use_sample(index, sample, limit, base, now);
    if (sample->least_worth >= claim) {
        return HYBRID_SHELF_NO_SLOT;
    }
    slot = find_victim(index, sample, limit, now);
    if (sample->least_worth >= claim) {
        return HYBRID_SHELF_NO_SLOT;
    }
    hybrid_poke(&index->header->hand, slot);
    old = hybrid_shelf_reserve(index, slot, now);
    if (hybrid_shelf_word_is_block(old.slot.word)) {
        warm_candidate(index, old.slot.word >> 8, old.heat);
    }
    return slot;
}

void hybrid_shelf_expire(HybridShelfIndex *index, uint32_t now)
{
    for (uint32_t i = 0, end = hybrid_shelf_end(index); i < end; i++) {
        HybridShelfSlot slot = hybrid_shelf_entry(index, i).slot;

        if (!slot.word) {
            continue;
        }
        if (hybrid_shelf_worth(index, i, now) == WORTH_NOTHING) {
            hybrid_shelf_remove(index, i);
        } else if (slot.stamp & 1 && !is_protected(slot.stamp, now)) {
            hybrid_shelf_restamp(index, i, slot.stamp - 1);
        }
    }
}
