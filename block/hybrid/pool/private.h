/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A pool's roll, as an open file
 *
 * It is read and written, never mapped, so that cutting it short harms nobody.
 * A member locks the first byte of its entry for as long as it lives, and
 * whoever shrinks it locks the second.  No lock is ever waited for.
 */

#ifndef BLOCK_HYBRID_POOL_PRIVATE_H
#define BLOCK_HYBRID_POOL_PRIVATE_H

#include "block/hybrid/pool/pool.h"

typedef struct HybridRoll {
    int folder_fd;
    int fd;                 /* -1 if the roll is not open */
} HybridRoll;

static inline int64_t hybrid_wall_ms(void)
{
    return g_get_real_time() / 1000;
}

/* roll.c */

/* Fails only if the folder cannot be read.  A fast one gets a roll. */
bool hybrid_roll_open(HybridRoll *roll, const char *folder, Error **errp);
void hybrid_roll_close(HybridRoll *roll);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(HybridRoll, hybrid_roll_close)

#define HYBRID_ROLL_CLOSED ((HybridRoll) { -1, -1 })

/* Only a regular file with no other name is opened.  Sets errno. */
int hybrid_roll_open_beside(const HybridRoll *roll, const char *name,
                            int flags);
bool hybrid_roll_is_deleted(const HybridRoll *roll);

HybridEntry *hybrid_roll_entries(const HybridRoll *roll, unsigned *count);
bool hybrid_roll_get(const HybridRoll *roll, unsigned index,
                     HybridEntry *entry);

/* NULL clears it. */
bool hybrid_roll_put(const HybridRoll *roll, unsigned index,
                     const HybridEntry *entry);
void hybrid_roll_get_tally(const HybridRoll *roll, HybridTally *tally);
bool hybrid_roll_get_grant(const HybridRoll *roll, unsigned index,
                           const char *name, HybridGrant *grant);
void hybrid_roll_put_grants(const HybridRoll *roll, const HybridSurvey *survey);

typedef enum HybridRollLock {
    HYBRID_LOCK_MEMBER,
    HYBRID_LOCK_SHRINKER,
} HybridRollLock;

bool hybrid_roll_lock(const HybridRoll *roll, unsigned index,
                      HybridRollLock which);
void hybrid_roll_unlock(const HybridRoll *roll, unsigned index,
                        HybridRollLock which);

/* By any other opener of the roll. */
bool hybrid_roll_is_locked(const HybridRoll *roll, unsigned index,
                           HybridRollLock which);

/*
 * Finds a place for @entry and locks it; returns -1 if there is none.  What an
 * earlier member of that name has measured is left in @former.
 */
int hybrid_roll_claim(const HybridRoll *roll, const HybridEntry *entry,
                      HybridReading *former);

/* budget.c */

/* 0 if none is set, or if it cannot be read. */
uint64_t hybrid_budget_by_hand(const HybridRoll *roll);

/* -1 if the file system does not tell. */
int64_t hybrid_free_room(const HybridRoll *roll);
uint64_t hybrid_budget(const HybridRoll *roll, uint64_t held);

/* tally.c */

/* Compares entry @index, which is not this opener's, with its file. */
void hybrid_roll_audit(const HybridRoll *roll, unsigned index,
                       HybridEntry *entry);

/* Shares the room out among the entries of @survey, and tells the members. */
void hybrid_tally(const HybridRoll *roll, HybridSurvey *survey);

/* shrink.c */

/* Whether entry @index holds too much, and it is for others to see to that. */
bool hybrid_is_to_be_shrunk(const HybridSurvey *survey, unsigned index);
void hybrid_shrink(const char *folder, const HybridSurvey *survey,
                   unsigned index);

/* One at a time in a process, and in the background. */
void hybrid_shrink_some(const char *folder, const HybridSurvey *survey);

#endif
