/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A tier's own state
 */

#ifndef BLOCK_HYBRID_TIER_PRIVATE_H
#define BLOCK_HYBRID_TIER_PRIVATE_H

#include "block/hybrid/tier/tier.h"

typedef struct TierState {
    /* Constant */
    BdrvChild **child;
    HybridPolicy *policy;   /* shared with the image's other tiers */
    HybridFailureFunc *on_failure;
    void *opaque;

    /* Guarded by the stores' mutex */
    HybridTierState state;
    uint64_t counts[HYBRID_COUNTS];
    char *reason;
    bool known_exposed;     /* the user knows that it is not encrypted */
    bool out_of_room;       /* nothing more can be evicted for now */
    unsigned failed_searches;
} TierState;

/* Takes the tier out of use if that fails. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_read_slots(HybridTier *tier, HybridSpan slots, uint8_t *data);

#endif
