/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The pool: one budget for all that takes room in a fast folder
 *
 * A *member* is a tier, or one process's use of a store of base data.  It
 * reports what it holds and what room is worth to it, and is granted a size.
 * There is no daemon: members meet in the folder's *roll*; see hybrid/roll.h.
 *
 * The roll is only advice.  If it is damaged, forged or out of reach, sizes are
 * bad, and nothing else.  These functions do file I/O but wait for no other
 * process.  Any thread may call them, one at a time for each member.
 */

#ifndef BLOCK_HYBRID_POOL_POOL_H
#define BLOCK_HYBRID_POOL_POOL_H

#include "hybrid/roll.h"

typedef struct HybridMember HybridMember;

/* Whether a user of this host has named @path as a fast folder. */
bool hybrid_is_fast_dir(const char *path);

/*
 * @name is the file or folder in @folder that holds the room.  All users of a
 * store give the same name, and as @key a hash of the base that they read.
 * Does no I/O, and never fails.
 */
HybridMember *hybrid_member_new(const char *folder, const char *name,
                                HybridMemberKind kind, uint64_t key);

/*
 * Publishes @report, and returns what the member may hold now; for a store,
 * both are of the whole store.  Takes a few system calls.
 */
HybridGrant hybrid_member_exchange(HybridMember *member,
                                   const HybridReport *report);

/* While a member is in use, it should exchange this often. */
#define HYBRID_EXCHANGE_MS 200

/* When an idle one should next, by the real-time clock of QEMU's timers. */
int64_t hybrid_next_idle_exchange_ms(void);

/*
 * In place of exchanging, for one that stays stopped but has its file open:
 * whether somebody has failed to shrink it since the last call.
 */
bool hybrid_member_is_asked_for(HybridMember *member);

/* Its last report stays in the roll, and others may now take its room. */
void hybrid_member_free(HybridMember *member);

/*
 * Shrinks @name to @size bytes, in a thread of its own, for a member of another
 * process or of none.  Returns what it holds then, or a negative errno.
 */
typedef int64_t HybridShrinkFunc(const char *folder, const char *name,
                                 uint64_t size);

/* From a constructor.  It is used on stopped tiers, and on any store. */
void hybrid_pool_set_shrinker(HybridMemberKind kind, HybridShrinkFunc *func);

/* For the administrator.  With a @size of 0, it follows the free room. */
bool hybrid_pool_set_budget(const char *folder, uint64_t size, Error **errp);

/*
 * Brings the roll into line with the folder, if it may, and describes it.
 * With @shrink, first takes from stopped members what they are not granted.
 */
bool hybrid_pool_survey(const char *folder, bool shrink, HybridSurvey *survey,
                        Error **errp);

#endif
