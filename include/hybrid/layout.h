/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Giving an extent a better layout in its store
 *
 * Plan it, copy what the plan lists, and finish.  Until then the map names the
 * old places, and no other write can be placed in the new ones.
 */

#ifndef HYBRID_LAYOUT_H
#define HYBRID_LAYOUT_H

#include "hybrid/extents.h"

typedef enum HybridThrift {
    HYBRID_THRIFT_NONE,     /* pages stay as large as they are */
    HYBRID_THRIFT_SOME,     /* they shrink if that saves three quarters */
    HYBRID_THRIFT_ALL,      /* or an eighth; empty ones go as well */
} HybridThrift;

/* Whatever the rules, nothing stays in a closed master block if it can move. */
typedef struct HybridLayoutRules {
    HybridThrift thrift;
    bool may_grow;          /* a dense extent gets a main page */
    uint32_t main_below;    /* a main page from this master block on moves */
} HybridLayoutRules;

typedef struct HybridCopy {
    uint64_t from;
    uint64_t to;
    uint32_t bytes;
} HybridCopy;

typedef struct HybridLayout {
    uint64_t index;
    HybridParts *before;
    HybridParts *after;
    GArray *copies;         /* HybridCopy; at most an extent's size each */
} HybridLayout;

/* False if the extent is as it should be, or there is no room to improve it. */
bool hybrid_layout_plan(HybridLayout *layout, HybridExtents *map,
                        uint64_t index, HybridLayoutRules rules);

/* @adopt only if nothing has changed the extent or its data since the plan. */
void hybrid_layout_finish(HybridLayout *layout, HybridExtents *map, bool adopt);

#endif
