/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Looking a whole pool over
 *
 * The roll is never synced, and knows nothing of tiers that only an older
 * version has used.  So here the files have the last word.
 */

#include "qemu/osdep.h"
#include "hybrid/super.h"
#include "qemu/cutils.h"
#include "block/hybrid/pool/private.h"

/* Fills in what the file tells, if it is a fast tier and can be read. */
static bool examine_tier(const HybridRoll *roll, HybridEntry *entry)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree uint8_t *area = g_malloc0(HYBRID_SUPER_AREA);
    int fd = hybrid_roll_open_beside(roll, entry->name, O_RDONLY);
    unsigned replicas;
    struct stat st;
    bool is_tier = fd >= 0 && fstat(fd, &st) == 0 &&
                   pread(fd, area, HYBRID_SUPER_AREA, 0) > 0 &&
                   !hybrid_super_decode(super, area, &replicas) &&
                   super->role == HYBRID_ROLE_TIER &&
                   super->self.level < HYBRID_FAST_LEVELS;

    if (fd >= 0) {
        close(fd);
    }
    if (is_tier) {
        entry->kind = super->self.floats ? HYBRID_MEMBER_TIER :
                                           HYBRID_MEMBER_FIXED;
        entry->is_stopped = !(super->flags & HYBRID_STORE_OPEN);
        entry->report.held = st.st_blocks * 512;
        entry->report.most = super->self.capacity;
    }
    return is_tier;
}

/* Without the right to write, it is only listed. */
static void enrol(const HybridRoll *roll, HybridSurvey *survey,
                  const HybridEntry *entry)
{
    HybridReading former;
    int claimed = hybrid_roll_claim(roll, entry, &former);
    unsigned index = claimed < 0 ? survey->count : claimed;

    if (claimed >= 0) {
        hybrid_roll_put(roll, index, entry);
        hybrid_roll_unlock(roll, index, HYBRID_LOCK_MEMBER);
    }
    if (index >= HYBRID_MAX_MEMBERS) {
        return;
    }
    survey->entries = g_renew(HybridEntry, survey->entries,
                              MAX(survey->count, index + 1));
    while (survey->count <= index) {
        survey->entries[survey->count++] = (HybridEntry) { HYBRID_MEMBER_NONE };
    }
    survey->entries[index] = *entry;
}

static void enrol_strangers(const HybridRoll *roll, const char *folder,
                            HybridSurvey *survey)
{
    g_autoptr(GHashTable) known = g_hash_table_new_full(g_str_hash, g_str_equal,
                                                        g_free, NULL);
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    const char *name;

    for (unsigned i = 0; i < survey->count; i++) {
        g_hash_table_add(known, g_strdup(survey->entries[i].name));
    }
    while (dir && (name = g_dir_read_name(dir))) {
        HybridEntry entry = { HYBRID_MEMBER_NONE };

        pstrcpy(entry.name, sizeof(entry.name), name);
        if (!g_hash_table_contains(known, name) && examine_tier(roll, &entry)) {
            enrol(roll, survey, &entry);
        }
    }
}

static HybridPresence check_presence(const HybridRoll *roll, unsigned index,
                                     HybridEntry *entry)
{
    HybridEntry before;

    if (hybrid_roll_is_locked(roll, index, HYBRID_LOCK_MEMBER)) {
        return hybrid_entry_is_silent(entry, hybrid_wall_ms()) ?
               HYBRID_SUSPENDED : HYBRID_RUNNING;
    }
    hybrid_roll_audit(roll, index, entry);
    before = *entry;
    if (entry->kind == HYBRID_MEMBER_STORE) {
        entry->is_stopped = true;
    } else if (entry->kind) {
        examine_tier(roll, entry);
    }
    if (entry->kind != before.kind || entry->is_stopped != before.is_stopped) {
        hybrid_roll_put(roll, index, entry);
    }
    return entry->is_stopped ? HYBRID_STOPPED : HYBRID_CRASHED;
}

static void look_over(const HybridRoll *roll, const char *folder, bool retry,
                      HybridSurvey *survey)
{
    hybrid_survey_clear(survey);
    survey->entries = hybrid_roll_entries(roll, &survey->count);
    enrol_strangers(roll, folder, survey);
    survey->presence = g_new(HybridPresence, survey->count);
    for (unsigned i = 0; i < survey->count; i++) {
        survey->presence[i] = check_presence(roll, i, &survey->entries[i]);
        if (retry) {
            survey->entries[i].refused_ms = 0;
        }
    }
    hybrid_tally(roll, survey);
    survey->budget_by_hand = hybrid_budget_by_hand(roll);
    survey->free_bytes = MAX(hybrid_free_room(roll), 0);
}

bool hybrid_pool_survey(const char *folder, bool shrink, HybridSurvey *survey,
                        Error **errp)
{
    g_auto(HybridRoll) roll = HYBRID_ROLL_CLOSED;

    if (!hybrid_roll_open(&roll, folder, errp)) {
        return false;
    }
    look_over(&roll, folder, shrink, survey);
    if (shrink) {
        for (unsigned i = 0; i < survey->count; i++) {
            if (hybrid_is_to_be_shrunk(survey, i)) {
                hybrid_shrink(folder, survey, i);
            }
        }
        look_over(&roll, folder, false, survey);
    }
    return true;
}
