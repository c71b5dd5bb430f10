/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-img check: superblocks, logs, maps and allocation
 *
 * Nothing that a power cut can leave behind is an error.  The files are written
 * only if there is something to repair.
 */

#include "qemu/osdep.h"
#include "hybrid/places.h"
#include "qapi/error.h"
#include "qemu/memalign.h"
#include "block/hybrid/check/private.h"

/* Formatting a tier is not atomic, and two more generations cover it up. */
#define SETTLED_GENERATION 3

void hybrid_check_report(HybridCheck *c, const HybridStore *store, bool fixed,
                         const char *format, ...)
{
    va_list args;

    fprintf(stderr, "%s '%s': ", fixed ? "Repairing" : "ERROR",
            hybrid_store_name(store));
    va_start(args, format);
    vfprintf(stderr, format, args);
    va_end(args);
    fprintf(stderr, "\n");
    c->result->corruptions += !fixed;
    c->result->corruptions_fixed += fixed;
}

void hybrid_check_failed(HybridCheck *c, const HybridStore *store, int error,
                         const char *action, uint64_t offset)
{
    fprintf(stderr, "ERROR '%s': could not %s at offset %" PRIu64 ": %s\n",
            hybrid_store_name(store), action, offset, strerror(-error));
    c->result->check_errors++;
}

/* Starting and stopping to write renews all four copies. */
static void coroutine_fn GRAPH_RDLOCK
co_check_super(HybridCheck *c, HybridStore *store)
{
    QEMU_AUTO_VFREE uint8_t *area =
        qemu_blockalign(hybrid_store_child(store)->bs, HYBRID_SUPER_AREA);
    bool settled = !store->home ||
                   store->super.generation >= SETTLED_GENERATION;
    int ret = hybrid_store_co_read_buf(store, 0, HYBRID_SUPER_AREA, area,
                                       BLKDBG_REFTABLE_LOAD);

    if (ret < 0) {
        hybrid_check_failed(c, store, ret, "read the superblock", 0);
        return;
    }
    for (unsigned i = 0; i < 2 * HYBRID_SUPER_REPLICAS; i++) {
        uint64_t offset = hybrid_super_offset(i / 2, i % 2);
        HybridCopyState state = hybrid_super_judge(&store->super,
                                                   area + offset);

        if (state == HYBRID_COPY_INTACT) {
            continue;
        }
        if (c->repair || (state == HYBRID_COPY_DESTROYED && settled)) {
            hybrid_check_report(c, store, c->repair, "the copy of the "
                                "superblock at offset %" PRIu64 " is damaged",
                                offset);
        } else {
            fprintf(stderr, "Note: the copy of the superblock at offset %"
                    PRIu64 " of '%s' is unusable, as after an interrupted "
                    "update; writing to the image renews it\n", offset,
                    hybrid_store_name(store));
        }
    }
}

static void check_allocation(HybridCheck *c, HybridStore *store)
{
    HybridAudit audit;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        audit = hybrid_audit(&store->log);
    }
    if (audit.shared) {
        hybrid_check_report(c, store, false, "%" PRIu64 " bytes of the file "
                            "have two owners, the first at offset %" PRIu64,
                            audit.shared, audit.first_shared);
        c->wants_salvage = true;
    }
    if (audit.unprotected) {
        hybrid_check_report(c, store, false, "%" PRIu64 " bytes that the map "
                            "uses count as free", audit.unprotected);
    }
    if (audit.leaked) {
        fprintf(stderr, "Leaked: %" PRIu64 " bytes of '%s'\n", audit.leaked,
                hybrid_store_name(store));
        c->result->leaks += DIV_ROUND_UP(audit.leaked, HYBRID_CHUNK_SIZE);
    }
    if (!store->home) {
        c->result->image_end_offset = audit.end;
    }
}

static void coroutine_fn GRAPH_RDLOCK
co_check_store(HybridCheck *c, HybridStore *store)
{
    const char *problem = hybrid_store_damage(store)->problem;

    co_check_super(c, store);
    check_allocation(c, store);
    if (problem) {
        hybrid_check_report(c, store, c->salvage, "%s", problem);
        c->wants_salvage = true;
    }
}

/* Opening has already warned of a tier that is merely absent or stale. */
static void check_missing_tier(HybridCheck *c, HybridTier *tier)
{
    const char *name = HybridTierName_str(tier->level);

    if (hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED) {
        hybrid_check_report(c, c->home, c->salvage, "its %s tier may hold "
                            "data that is nowhere else%s: %s", name,
                            c->salvage ? "" : ", so put it back if you can",
                            hybrid_tier_reason(tier));
        c->wants_salvage = true;
    } else if (hybrid_tier_is_damaged(tier)) {
        hybrid_check_report(c, c->home, c->repair, "its %s tier, which "
                            "holds only copies, has to start afresh: %s", name,
                            hybrid_tier_reason(tier));
    }
}

/* QEMU counts in clusters, which for this format are chunks. */
static void count_clusters(HybridCheck *c)
{
    BlockFragInfo *info = &c->result->bfi;
    uint64_t end = hybrid_blocks(c->home->super.size);
    uint64_t counted = 0, next_host_block = 0;

    QEMU_LOCK_GUARD(c->lock);
    info->total_clusters = DIV_ROUND_UP(end, HYBRID_CHUNK_BLOCKS);
    for (HybridSpan span = { 0 }; span.block < end; span.block += span.count) {
        HybridSource source;
        uint64_t fresh;
        HybridRun run;

        span.count = end - span.block;
        source = hybrid_locate_original(c->stack, span);
        run = source.run;
        run.host_block = source.dirty ? 0 : run.host_block;
        span.count = run.count;
        if (run.kind != HYBRID_RUN_DATA && run.kind != HYBRID_RUN_COMPRESSED) {
            continue;
        }
        counted = MAX(counted, span.block / HYBRID_CHUNK_BLOCKS);
        fresh = DIV_ROUND_UP(span.block + span.count, HYBRID_CHUNK_BLOCKS) -
                counted;
        counted += fresh;
        info->allocated_clusters += fresh;
        if (run.kind == HYBRID_RUN_COMPRESSED) {
            info->compressed_clusters += fresh;
        } else if (run.host_block) {
            info->fragmented_clusters += fresh && next_host_block &&
                                         run.host_block != next_host_block;
            next_host_block = run.host_block + span.count;
        }
    }
}

static int coroutine_fn GRAPH_RDLOCK co_check_loaded(HybridCheck *c)
{
    HybridTier *archive = &c->tiers[HYBRID_LEVEL_ARCHIVE];
    Error *err = NULL;
    int ret = 0;

    co_check_store(c, c->home);
    for (HybridTier *tier = c->tiers; tier < c->tiers + HYBRID_LEVELS; tier++) {
        if (hybrid_tier_in_use(tier)) {
            co_check_store(c, &tier->store);
        } else if (hybrid_tier_link(tier)->present) {
            check_missing_tier(c, tier);
        }
    }
    WITH_QEMU_LOCK_GUARD(c->lock) {
        hybrid_check_base(c->stack);
    }

    /* The copies come first: a sound one can stand in for a damaged chunk. */
    HYBRID_FOREACH_FAST(tier, c) {
        hybrid_check_co_slots(c, tier);
    }
    if (c->sealed) {
        hybrid_check_co_seal(c);
    } else {
        hybrid_check_co_chunks(c, c->home);
    }
    if (hybrid_tier_in_use(archive)) {
        hybrid_check_co_chunks(c, &archive->store);
    }
    count_clusters(c);

    if (c->result->corruptions_fixed) {
        ret = hybrid_co_start_writing(c->image, &err);
    }
    if (ret == 0) {
        ret = hybrid_co_stop_writing(c->image, false, &err);
    }
    if (ret < 0) {
        error_report_err(err);
        c->result->corruptions += c->result->corruptions_fixed;
        c->result->corruptions_fixed = 0;
    }
    return ret;
}

/* Looks at the image as a salvage would leave it, and writes nothing. */
static int coroutine_fn GRAPH_RDLOCK co_check_refused(HybridCheck *c)
{
    Error *err = NULL;
    int ret;

    c->repair = false;
    c->salvage = false;
    ret = hybrid_co_load_as_salvage(c->image, &err);
    if (ret == 0) {
        ret = co_check_loaded(c);
        hybrid_salvage_report(c->image);
        if (!c->result->corruptions) {
            fprintf(stderr, "ERROR %s\n", c->refusal);
            c->result->corruptions++;
            c->wants_salvage = true;
        }
    } else {
        fprintf(stderr, "ERROR %s\n", error_get_pretty(err));
        error_free(err);
        c->result->corruptions += ret == -EILSEQ;
        c->result->check_errors += ret != -EILSEQ;
        ret = 0;
    }
    hybrid_unload(c->image);
    return ret;
}

int coroutine_fn hybrid_co_check(BlockDriverState *bs, BdrvCheckResult *result,
                                 BdrvCheckMode fix)
{
    const HybridNode *node = hybrid_node(bs);
    HybridCheck c = {
        .bs = bs,
        .image = bs->opaque,
        .sealed = node->sealed,
        .stack = node->stack,
        .home = hybrid_stack_home(node->stack),
        .tiers = hybrid_stack_tiers(node->stack),
        .lock = hybrid_stack_home(node->stack)->lock,
        .result = result,
        .repair = fix & BDRV_FIX_ERRORS,
    };
    int ret;

    if (!hybrid_begin_check(c.image, &c.salvage, &c.refusal)) {
        return -EBUSY;
    }
    c.salvage &= c.repair;
    ret = c.refusal ? co_check_refused(&c) : co_check_loaded(&c);
    if (c.sealed && result->corruptions) {
        fprintf(stderr, "A sealed image cannot be repaired; put a sound copy "
                "of it in its place.\n");
    } else if (c.wants_salvage && !c.salvage && !result->corruptions_fixed) {
        fprintf(stderr, "Some of this cannot be repaired.  To give up the "
                "data concerned and keep the rest, copy the image's files, "
                "then run\n    " HYBRID_SALVAGE_COMMAND "\n");
    }
    return ret;
}
