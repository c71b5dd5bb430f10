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

typedef struct HybridPolicy HybridPolicy;

/* Whether a slot has to stay for now, whatever the policy thinks of it. */
typedef bool HybridKeepFunc(unsigned level, const HybridSlot *slot,
                            void *opaque);

HybridPolicy *hybrid_policy_new(void);
void hybrid_policy_free(HybridPolicy *policy);

/* @map is NULL when the tier goes away. */
void hybrid_policy_set_tier(HybridPolicy *policy, unsigned level,
                            HybridSlots *map);

/*
 * The guest reads @span, which lies in one extent.  Fills in the level that
 * each block should be copied to, and returns whether any should.
 */
bool hybrid_policy_read(HybridPolicy *policy, HybridSpan span, uint8_t *levels);

/* The guest writes @span, in one extent.  Is it worth room on @level? */
bool hybrid_policy_write(HybridPolicy *policy, HybridSpan span, unsigned level);

/* A slot has become the current one of its block. */
void hybrid_policy_entered(HybridPolicy *policy, unsigned level, uint32_t slot);

/* The next slot to give up, or 0 if a bounded search finds none. */
uint32_t hybrid_policy_victim(HybridPolicy *policy, unsigned level,
                              HybridKeepFunc *keep, void *opaque);

/* The heat of a tier's slots, to be kept over a restart; may be NULL. */
GBytes *hybrid_policy_save(const HybridPolicy *policy, unsigned level);
void hybrid_policy_restore(HybridPolicy *policy, unsigned level, GBytes *heat);

#endif
