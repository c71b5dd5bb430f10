/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Going on with what is left of an image, and saying what that costs
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/private.h"

#define MAX_LISTED_RANGES 32

static void list_lost_ranges(HybridImage *s, const HybridStore *store)
{
    const HybridRangeMap *lost = &hybrid_store_damage(store)->lost;
    uint64_t size = hybrid_disk_size(s), unlisted = 0;
    HybridSpan span = { 0 };

    for (unsigned i = 0; hybrid_rangemap_next_span(lost, &span) &&
                         hybrid_bytes(span.block) < size; i++) {
        uint64_t offset = hybrid_bytes(span.block);
        uint64_t bytes = MIN(hybrid_bytes(span.count), size - offset);

        if (i < MAX_LISTED_RANGES) {
            error_printf("Lost: %" PRIu64 " bytes at offset %" PRIu64 " of the "
                         "disk\n", bytes, offset);
        } else {
            unlisted += bytes;
        }
    }
    if (unlisted) {
        error_printf("Lost: %" PRIu64 " more bytes, further on\n", unlisted);
    }
}

static void report_store(HybridImage *s, const HybridStore *store)
{
    const HybridDamage *damage = hybrid_store_damage(store);

    if (!damage->problem) {
        return;
    }
    warn_report("Salvage gives up part of '%s': %s", hybrid_store_name(store),
                damage->problem);
    list_lost_ranges(s, store);
    if (damage->lost_records &&
        !(s->node.point_ms && hybrid_store_has_slots(store))) {
        error_printf("Some changes are lost with their records, so any part "
                     "of the disk that has not changed since may read as it "
                     "did before%s.\n", hybrid_store_has_slots(store) ?
                     ", or fail" : ", or as another part");
    }
}

static void report_point(uint64_t time_ms)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_local(
        MIN(time_ms / 1000, UINT32_MAX));
    g_autofree char *text = g_date_time_format(time, "%F %T %z");

    error_printf("The disk goes back to %s, as if the power had failed then.\n",
                 text);
}

void hybrid_salvage_report(HybridImage *s)
{
    if (!s->data_lost) {
        return;
    }
    report_store(s, s->home);
    for (HybridTier *tier = s->tiers; tier < s->tiers + HYBRID_LEVELS; tier++) {
        const HybridLink *link = hybrid_tier_link(tier);

        if (hybrid_tier_in_use(tier)) {
            report_store(s, &tier->store);
        } else if (link->present && link->flags & HYBRID_LINK_NEEDED) {
            warn_report("Salvage gives up the %s tier of '%s': %s",
                        HybridTierName_str(tier->level),
                        hybrid_store_name(s->home), hybrid_tier_reason(tier));
            if (tier->level == HYBRID_LEVEL_ARCHIVE) {
                error_printf("Whatever was moved there is lost, and reads as "
                             "the base does, or as zeroes.\n");
            } else if (!s->node.point_ms) {
                error_printf("Whatever was not yet written home from there is "
                             "lost, and reads as it did before.\n");
            }
        }
    }
    if (s->node.point_ms) {
        report_point(s->node.point_ms);
    }
    error_printf("After a salvage, check the file systems on the disk.\n");
}

/* Put back after home has dropped the later runs, it would make a mixture. */
static void disown_lost_writer(HybridImage *s)
{
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        HybridLink *link = hybrid_tier_link(&s->tiers[level]);

        if (link->flags & HYBRID_LINK_NEEDED &&
            !hybrid_tier_in_use(&s->tiers[level])) {
            hybrid_link_disown(link);
        }
    }
}

int coroutine_fn hybrid_co_finish_salvage(HybridImage *s, Error **errp)
{
    const HybridDamage *damage = hybrid_store_damage(s->home);
    int ret;

    if (!s->data_lost) {
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        /* The tiers' copies are void from the moment that home is sound. */
        s->home->super.flags |= HYBRID_STORE_OPEN;
        HYBRID_FOREACH_FAST(tier, s) {
            hybrid_tier_link(tier)->flags |= HYBRID_LINK_LOOSE;
        }
        if (s->node.point_ms) {
            disown_lost_writer(s);
        }
    }
    ret = damage->problem ? hybrid_store_co_replace_log(s->home, errp) :
                            hybrid_store_co_write_super(s->home);
    if (ret == 0 && s->node.point_ms) {
        ret = hybrid_store_co_commit_changes(s->home);
    }
    if (ret < 0 && !damage->problem) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(s->home));
    }
    HYBRID_FOREACH_TIER(tier, s) {
        ret = ret < 0 ? ret : hybrid_store_co_replace_log(&tier->store, errp);
    }
    return ret;
}
