/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Making a sound map of what a damaged log still says
 *
 * The records that are lost may have freed places, which later records then
 * gave to others.  So where two entries contradict each other, the one from
 * after the damage wins, and the other is given up.
 */

#ifndef HYBRID_SALVAGE_H
#define HYBRID_SALVAGE_H

#include "hybrid/replay.h"

/*
 * Follows a replay that was finished in salvage mode, and claims the map's
 * space.  Adds the guest's blocks that it gives up to @lost, and counts them
 * as damage of the replay.
 */
const char *hybrid_salvage_map(HybridReplay *replay, uint64_t file_size,
                               HybridRangeMap *lost);

/*
 * Makes the next commits write a savepoint that owes nothing to the old log,
 * and leaves that log untouched.  The superblock must take @salt when it first
 * names the savepoint, so that no old frame can ever count again.
 */
void hybrid_log_start_afresh(HybridLog *log, uint64_t salt);

#endif
