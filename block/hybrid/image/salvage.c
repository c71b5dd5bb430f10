/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Going on with what is left of an image, and saying what that costs
 */

#include "qemu/osdep.h"
#include "hybrid/salvage.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/private.h"

#define MAX_LISTED_RANGES 32

static void list_lost_ranges(HybridImage *s, const HybridStore *store)
{
    uint64_t size = hybrid_disk_size(s), unlisted = 0;
    HybridSpan span = { 0 };

    for (unsigned i = 0; hybrid_rangemap_next_span(&store->lost, &span) &&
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
    if (!store->damage) {
        return;
    }
    warn_report("Salvage gives up part of '%s': %s", hybrid_store_name(store),
                store->damage);
    list_lost_ranges(s, store);
    if (store->lost_records) {
        error_printf("Some changes are lost with their records, so any part "
                     "of the disk that has not changed since may read as it "
                     "did before%s.\n", hybrid_store_has_slots(store) ?
                     ", or fail" : ", or as another part");
    }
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
            error_printf(tier->level == HYBRID_LEVEL_ARCHIVE ?
                         "Whatever was moved there is lost, and reads as the "
                         "base does, or as zeroes.\n" :
                         "Whatever was not yet written home from there is "
                         "lost, and reads as it did before.\n");
        }
    }
    error_printf("After a salvage, check the file systems on the disk.\n");
}

static bool needs_more_commits(HybridStore *store)
{
    QEMU_LOCK_GUARD(store->lock);
    if (store->log.savepoint == HYBRID_SAVEPOINT_DURABLE) {
        store->super.salt = store->log.salt;
        return false;
    }
    store->log.changes++;
    return true;
}

/* Until the superblock is written, the file can be salvaged as before. */
static int coroutine_fn GRAPH_RDLOCK
co_replace_log(HybridStore *store, Error **errp)
{
    int ret = 0;

    if (!store->damage) {
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(store->lock) {
        /* A failed attempt is taken up where it stopped. */
        if (!store->log.sealed && store->log.salt == store->super.salt &&
            store->log.savepoint == HYBRID_SAVEPOINT_NONE) {
            hybrid_log_start_afresh(&store->log, hybrid_random());
        }
    }
    while (ret == 0 && needs_more_commits(store)) {
        ret = hybrid_store_co_commit(store, store->log.ticket -
                                            !!store->log.sealed);
    }
    if (ret == 0) {
        ret = hybrid_store_co_write_super(store);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write a new log for '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    store->damage = NULL;
    return 0;
}

int coroutine_fn hybrid_co_finish_salvage(HybridImage *s, Error **errp)
{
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
    }
    ret = s->home->damage ? co_replace_log(s->home, errp) :
                           hybrid_store_co_write_super(s->home);
    if (ret < 0 && !s->home->damage) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(s->home));
    }
    HYBRID_FOREACH_TIER(tier, s) {
        ret = ret < 0 ? ret : co_replace_log(&tier->store, errp);
    }
    return ret;
}
