/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A check's own state
 */

#ifndef BLOCK_HYBRID_CHECK_PRIVATE_H
#define BLOCK_HYBRID_CHECK_PRIVATE_H

#include "block/hybrid/check/check.h"
#include "block/hybrid/image/image.h"

typedef struct HybridCheck {
    BlockDriverState *bs;
    HybridImage *image;
    HybridSealed *sealed;
    HybridStack *stack;
    HybridStore *home;
    HybridTier *tiers;
    QemuMutex *lock;
    const char *refusal;    /* why the image could not be loaded, or NULL */

    BdrvCheckResult *result;
    bool repair;
    bool salvage;           /* also give up what cannot be repaired */
    bool wants_salvage;     /* something was found that only that can mend */
} HybridCheck;

/* Lists and counts one corruption. */
void G_GNUC_PRINTF(4, 5)
hybrid_check_report(HybridCheck *c, const HybridStore *store, bool fixed,
                    const char *format, ...);

/* Lists and counts what has kept a part from being checked or repaired. */
void hybrid_check_failed(HybridCheck *c, const HybridStore *store, int error,
                         const char *action, uint64_t offset);

/* check-data.c */

void coroutine_fn GRAPH_RDLOCK
hybrid_check_co_slots(HybridCheck *c, HybridTier *tier);
void coroutine_fn GRAPH_RDLOCK
hybrid_check_co_chunks(HybridCheck *c, HybridStore *store);

/* Verifies a sealed image's own file against its hash tree. */
void coroutine_fn GRAPH_RDLOCK hybrid_check_co_seal(HybridCheck *c);

#endif
