/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What belongs on which fast tier
 *
 * The policy decides and never acts: it changes nothing in a tier's map but the
 * heat.  Pins are not its business.
 */

#ifndef HYBRID_POLICY_H
#define HYBRID_POLICY_H

#include "hybrid/slots.h"

/* In place of a level: leave the block where it is. */
#define HYBRID_STAY HYBRID_FAST_LEVELS

/* Write-back joins runs that at most this many clean blocks part. */
#define HYBRID_MAX_BRIDGE 16

/* What follows, up to the bar, holds for the shared copy of a base too. */
#define HYBRID_MAX_HEAT         255

/* All blocks cool once while this many times the tier's size misses. */
#define HYBRID_COOLING_PERIOD   2

/* The bar comes from a sample of the slots, taken anew after so many events. */
#define HYBRID_SAMPLE_SIZE      64
#define HYBRID_SAMPLE_LIFE      256

/* Slots looked at for one victim */
#define HYBRID_MAX_SEARCH       4096

/* The heat that a block must exceed to enter, once there is no room. */
unsigned hybrid_bar(unsigned coldest, unsigned hottest);

typedef struct HybridPolicy HybridPolicy;

/* Whether a slot has to stay for now, whatever the policy thinks of it. */
typedef bool HybridKeepFunc(unsigned level, const HybridSlot *slot,
                            void *opaque);

HybridPolicy *hybrid_policy_new(HybridKeepFunc *keep, void *opaque);
void hybrid_policy_free(HybridPolicy *policy);

/* @map is NULL when the tier goes away.  Call it again after a resize. */
void hybrid_policy_set_tier(HybridPolicy *policy, unsigned level,
                            HybridSlots *map);
void hybrid_policy_follow_reach(HybridPolicy *policy, unsigned level);

/* A small tier gets small master blocks, so that its log takes little of it. */
unsigned hybrid_tier_master_bits(uint64_t size);

/* The blocks of data that a tier can hold. */
uint64_t hybrid_policy_capacity(const HybridSlots *map);

/* Free slots below which eviction starts; it goes on to twice as many. */
uint64_t hybrid_policy_slack(const HybridSlots *map);

/*
 * The guest reads some bytes.  Fills in the level that each of their blocks
 * should be copied to, and returns whether any should.
 */
bool hybrid_policy_read(HybridPolicy *policy, uint64_t offset, uint64_t bytes,
                        uint8_t *levels);

/* The same in two steps, for an image whose base has a cache of its own. */
typedef struct HybridTouch {
    HybridSpan span;
    uint64_t from;          /* the first block that it warms */
    unsigned heat;          /* 0 for a scan */
} HybridTouch;

/* Whether a block that a tier lacks is that cache's business. */
typedef bool HybridElsewhereFunc(uint64_t block, void *opaque);

/* @other_room is that cache's, in blocks. */
HybridTouch hybrid_policy_touch(HybridPolicy *policy, uint64_t offset,
                                uint64_t bytes, uint64_t other_room);
bool hybrid_policy_warm(HybridPolicy *policy, HybridTouch touch,
                        HybridElsewhereFunc *elsewhere, uint8_t *levels);

typedef enum HybridWriteGain {
    HYBRID_GAIN_NONE,       /* the write goes home anyway */
    HYBRID_GAIN_LITTLE,     /* write-back is far behind */
    HYBRID_GAIN_SEEK,
} HybridWriteGain;

/* The guest writes some bytes.  Are they worth room on @level? */
bool hybrid_policy_write(HybridPolicy *policy, uint64_t offset, uint64_t bytes,
                         unsigned level, HybridWriteGain gain);
void hybrid_policy_flush(HybridPolicy *policy);

/* A block that the tier lacked has become current in @slot. */
void hybrid_policy_entered(HybridPolicy *policy, unsigned level, uint32_t slot);

/* The next slot to give up, or 0 if a bounded search finds none. */
uint32_t hybrid_policy_victim(HybridPolicy *policy, unsigned level);

/* The slower level that a victim should be copied to first. */
unsigned hybrid_policy_demotion(HybridPolicy *policy, unsigned level,
                                uint32_t slot);

/* A victim is about to be removed. */
void hybrid_policy_leaving(HybridPolicy *policy, unsigned level, uint32_t slot);

/* The user's word on @span: it is hot for @level, or cold for every tier. */
void hybrid_policy_favour(HybridPolicy *policy, unsigned level,
                          HybridSpan span);
void hybrid_policy_disfavour(HybridPolicy *policy, HybridSpan span);

/* What a tier knows of heat, to be kept over a restart; may be NULL. */
GBytes *hybrid_policy_save(const HybridPolicy *policy, unsigned level);
void hybrid_policy_restore(HybridPolicy *policy, unsigned level, GBytes *heat);

#endif
