/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Taking a pool's tally
 *
 * No lock guards it.  Two that are taken at once say much the same, and one
 * that a suspended process writes late is old, and is taken again.
 */

#include "qemu/osdep.h"
#include "block/hybrid/pool/private.h"

void hybrid_roll_audit(const HybridRoll *roll, unsigned index,
                       HybridEntry *entry)
{
    struct stat st;
    bool is_gone;

    if (!entry->kind) {
        return;
    }
    if (fstatat(roll->folder_fd, entry->name, &st, AT_SYMLINK_NOFOLLOW) < 0) {
        is_gone = errno == ENOENT;
        if (!is_gone) {
            return;
        }
    } else if (S_ISREG(st.st_mode) &&
               st.st_blocks * 512 != entry->report.held) {
        is_gone = false;
    } else {
        return;
    }

    /* A member that lives speaks for itself. */
    if (hybrid_roll_is_locked(roll, index, HYBRID_LOCK_MEMBER)) {
        return;
    }
    if (is_gone) {
        *entry = (HybridEntry) { HYBRID_MEMBER_NONE };
    } else {
        entry->report.held = st.st_blocks * 512;
    }
    hybrid_roll_put(roll, index, is_gone ? NULL : entry);
}

void hybrid_tally(const HybridRoll *roll, HybridSurvey *survey)
{
    uint64_t held = hybrid_roll_held(survey->entries, survey->count);

    hybrid_roll_get_tally(roll, &survey->tally);
    hybrid_tally_advance(&survey->tally, survey->entries, survey->count,
                         hybrid_budget(roll, held), hybrid_wall_ms());
    survey->grants = g_renew(HybridGrant, survey->grants, survey->count);
    hybrid_share_out(&survey->tally, survey->entries, survey->count,
                     survey->grants);
    hybrid_roll_put_grants(roll, survey);
}
