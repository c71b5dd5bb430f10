/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A tier's own state
 */

#ifndef BLOCK_HYBRID_TIER_PRIVATE_H
#define BLOCK_HYBRID_TIER_PRIVATE_H

#include "block/hybrid/tier/tier.h"

typedef struct TierState {
    /* Constant */
    HybridPolicy *policy;   /* shared with the image's other tiers */
    HybridFailureFunc *on_failure;
    void *opaque;

    /* Guarded by the stores' mutex */
    char *reason;
    bool known_exposed;     /* the user knows that it is not encrypted */
    bool out_of_room;       /* nothing more can be evicted for now */
    unsigned failed_searches;
} TierState;

#endif
