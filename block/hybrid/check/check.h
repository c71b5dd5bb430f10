/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Checking, repairing and salvaging an image
 *
 * A repair never changes what the guest reads.  Whatever would is a salvage,
 * and happens only with salvage=on.  None of this needs the image's lock.
 */

#ifndef BLOCK_HYBRID_CHECK_H
#define BLOCK_HYBRID_CHECK_H

#include "block/hybrid/hybrid.h"

#define HYBRID_SALVAGE_COMMAND \
    "qemu-img check -r all --image-opts " \
    "driver=hybrid,salvage=on,file.filename=IMAGE"

/* check.c */

typedef struct HybridCheck {
    BDRVHybridState *s;
    BdrvCheckResult *result;
    bool repair;
    bool salvage;           /* also give up what cannot be repaired */
    bool wants_salvage;     /* something was found that only that can mend */
} HybridCheck;

/* Never fails: the check reports on an image that could not be loaded. */
void coroutine_fn GRAPH_RDLOCK hybrid_co_load_for_check(BDRVHybridState *s);

int coroutine_fn GRAPH_RDLOCK
hybrid_co_check(BlockDriverState *bs, BdrvCheckResult *result,
                BdrvCheckMode fix);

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

/* salvage.c */

/* Says what the image, loaded with salvage=on, has to do without. */
void hybrid_salvage_report(BDRVHybridState *s);

/* Gives each salvaged store a sound log; precedes any other write. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_finish_salvage(BDRVHybridState *s, Error **errp);

#endif
