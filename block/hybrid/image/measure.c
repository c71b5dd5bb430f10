/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * How much room home needs
 *
 * People size volumes by these figures, so they are bounds and not estimates.
 * The input's block status does not tell which of its data is zeroes and will
 * be skipped, so they hold for any pattern of holes.
 */

#include "qemu/osdep.h"
#include "block/dirty-bitmap.h"
#include "qapi/error.h"
#include "qapi/util.h"
#include "qemu/option.h"
#include "qemu/units.h"
#include "block/hybrid/image/private.h"

/* The largest record of an extent that has no small page or chunk */
#define EXTENT_RECORD       96

/* What the log sets aside for one with small pages, far from any other */
#define LONE_EXTENT_RECORD  1024

/* The log at its longest; see hybrid_log_update_reserve() */
#define SAVEPOINTS          6
#define SPARE_LOG_MASTERS   6

/* The journal's room on a device: a share of the disk, in master blocks */
#define JOURNAL_SHARE       16
#define MIN_JOURNAL         8
#define MAX_JOURNAL         4096

/* What the small pages of an extent can reach, written in ascending order */
#define MAX_SMALL_BLOCKS    192

bool hybrid_check_size(uint64_t size, Error **errp)
{
    if (size > HYBRID_MAX_SIZE || size % BDRV_SECTOR_SIZE) {
        error_setg(errp, "The image size must be a multiple of 512 bytes, and "
                   "at most %" PRIu64 " TiB", (uint64_t)HYBRID_MAX_SIZE / TiB);
        return false;
    }
    return true;
}

static uint64_t extents_of(uint64_t size)
{
    return DIV_ROUND_UP(size, HYBRID_EXTENT_SIZE);
}

/* The superblock and the log */
static uint64_t metadata_masters(uint64_t map_size)
{
    return 1 + SAVEPOINTS * map_size / HYBRID_EXTENT_SIZE + SPARE_LOG_MASTERS;
}

static uint64_t masters_when_full(uint64_t size)
{
    return extents_of(size) +
           metadata_masters(extents_of(size) * EXTENT_RECORD);
}

static uint64_t journal_masters(uint64_t size)
{
    return MIN(MAX(extents_of(size) / JOURNAL_SHARE, MIN_JOURNAL), MAX_JOURNAL);
}

void hybrid_fit_pages_to_device(HybridStore *home)
{
    HybridJournal *journal = &home->extents.journal;
    uint64_t full = masters_when_full(home->super.size);
    uint32_t limit = home->space.limit;

    home->extents.main_pages_only = limit < HYBRID_MAX_MASTERS && limit >= full;
    if (limit < HYBRID_MAX_MASTERS) {
        /* The log grows with the journal. */
        limit = limit >= full ? (limit - full) * 7 / 8 :
                MIN(limit / JOURNAL_SHARE, MAX_JOURNAL);
    }
    hybrid_journal_set_limit(journal, limit, journal->is_reserved);
}

typedef struct Tally {
    uint64_t extents;       /* that have data */
    uint64_t blocks;        /* in pages, for all but the last of them */

    uint64_t index;         /* of the last */
    uint64_t data;          /* its blocks of data */
    bool in_stream;         /* they go on from the extent before it */
    uint64_t end;           /* the block after them */
} Tally;

static void finish_extent(Tally *t)
{
    /* Pages that double as they follow a stream reach three times its size. */
    if (t->data) {
        t->extents++;
        t->blocks += t->data <= HYBRID_MAX_SMALL_PAGES && !t->in_stream ?
                     3 * t->data : HYBRID_EXTENT_BLOCKS + MAX_SMALL_BLOCKS;
    }
    t->data = 0;
}

static void count_data(Tally *t, HybridSpan span)
{
    while (span.count) {
        unsigned count = hybrid_in_extent(span.block, span.count);

        if (!t->data || span.block / HYBRID_EXTENT_BLOCKS != t->index) {
            bool in_stream = t->data && span.block == t->end;

            finish_extent(t);
            t->index = span.block / HYBRID_EXTENT_BLOCKS;
            t->in_stream = in_stream;
        }
        t->data += count;
        span.block += count;
        span.count -= count;
        t->end = span.block;
    }
}

static int64_t masters_for_data(BlockDriverState *bs, int64_t size,
                                Error **errp)
{
    Tally t = { 0 };
    int64_t bytes;

    for (int64_t offset = 0; offset < size; offset += bytes) {
        int ret = bdrv_block_status_above(bs, NULL, offset, size - offset,
                                          &bytes, NULL, NULL);

        if (ret < 0) {
            error_setg_errno(errp, -ret, "Unable to get block status");
            return ret;
        }
        if (!(ret & BDRV_BLOCK_ZERO)) {
            count_data(&t, hybrid_span(offset, bytes));
        }
    }
    finish_extent(&t);

    /* For each size of small page, one master block may be nearly empty. */
    return DIV_ROUND_UP(t.blocks, HYBRID_EXTENT_BLOCKS) +
           MIN(t.blocks, HYBRID_PAGE_ORDERS) +
           metadata_masters(t.extents * LONE_EXTENT_RECORD);
}

BlockMeasureInfo *hybrid_measure(QemuOpts *opts, BlockDriverState *in_bs,
                                 Error **errp)
{
    g_autofree char *mode_name = qemu_opt_get_del(opts, BLOCK_OPT_PREALLOC);
    g_autofree char *base = qemu_opt_get_del(opts, BLOCK_OPT_BACKING_FILE);
    int mode = qapi_enum_parse(&PreallocMode_lookup, mode_name,
                               mode_name ? -1 : PREALLOC_MODE_OFF, errp);
    uint64_t size = qemu_opt_get_size_del(opts, BLOCK_OPT_SIZE, 0);
    bool epochs = qemu_opt_get_bool_del(opts, "epochs", true);
    int64_t full, required = metadata_masters(0);
    BlockMeasureInfo *info;

    if (mode < 0) {
        return NULL;
    }
    if (in_bs) {
        int64_t length = bdrv_getlength(in_bs);

        if (length < 0) {
            error_setg_errno(errp, -length, "Unable to get image virtual_size");
            return NULL;
        }
        size = length;
    }
    size = size <= HYBRID_MAX_SIZE ? ROUND_UP(size, BDRV_SECTOR_SIZE) : size;
    if (!hybrid_check_size(size, errp)) {
        return NULL;
    }

    /* The input may have nothing in common with the base. */
    full = masters_when_full(size);
    if (mode != PREALLOC_MODE_OFF || (in_bs && base)) {
        required = full;
    } else if (in_bs) {
        required = masters_for_data(in_bs, size, errp);
    }
    if (required < 0) {
        return NULL;
    }

    if (epochs) {
        full += journal_masters(size);
        required += journal_masters(required * HYBRID_EXTENT_SIZE);
    }

    info = g_new0(BlockMeasureInfo, 1);
    info->fully_allocated = MAX(full * HYBRID_EXTENT_SIZE, HYBRID_MIN_DEVICE);
    info->required = MIN(MAX(required * HYBRID_EXTENT_SIZE, HYBRID_MIN_DEVICE),
                         info->fully_allocated);
    info->has_bitmaps = in_bs && bdrv_supports_persistent_dirty_bitmap(in_bs);
    if (info->has_bitmaps) {
        info->bitmaps = ROUND_UP(SAVEPOINTS * hybrid_bitmaps_measure(in_bs),
                                 HYBRID_EXTENT_SIZE);
    }
    return info;
}
