/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Persistent dirty bitmaps, kept in home's log
 *
 * While the image is being written, the log holds only their headers, marked as
 * in use.  The bits go there when writing stops.  So after a crash a bitmap is
 * known to be inconsistent, and meanwhile it costs no I/O.
 */

#include "qemu/osdep.h"
#include "block/dirty-bitmap.h"
#include "hybrid/bitmap.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "block/hybrid/image/private.h"

QEMU_BUILD_BUG_ON(BDRV_BITMAP_MAX_NAME_SIZE >= HYBRID_BITMAP_NAME_SIZE);

static GBytes *section(HybridImage *s, unsigned number, unsigned part)
{
    return hybrid_log_section(&s->home->log,
                              HYBRID_BITMAP_SECTION(number, part));
}

static bool set_section(HybridImage *s, unsigned number, unsigned part,
                        GBytes *data)
{
    return hybrid_log_set_section(&s->home->log,
                                  HYBRID_BITMAP_SECTION(number, part), data);
}

static bool read_header(HybridImage *s, unsigned number,
                        HybridBitmapHeader *header)
{
    if (hybrid_bitmap_decode_header(header, section(s, number, 0))) {
        return false;
    }
    /* A writer that knows no bitmaps has been here, or data may be lost. */
    header->in_use |= !(s->home->super.autoclear & HYBRID_FEATURE_BITMAPS) ||
                      s->data_lost;
    return true;
}

static void drop_bits(HybridImage *s, unsigned number)
{
    for (unsigned piece = 0; piece < HYBRID_MAX_BITMAP_PIECES; piece++) {
        set_section(s, number, piece + 1, NULL);
    }
}

/* The number that @name has, or else a free one, or -1. */
static int number_for(HybridImage *s, const char *name)
{
    HybridBitmapHeader header;
    int unused = -1;

    for (int number = HYBRID_MAX_BITMAPS; number--;) {
        if (!read_header(s, number, &header)) {
            unused = number;
        } else if (!strcmp(header.name, name)) {
            return number;
        }
    }
    return unused;
}

static uint64_t size_of_bits(uint64_t disk_size, uint32_t granularity)
{
    return DIV_ROUND_UP(DIV_ROUND_UP(disk_size, granularity), 64) * 8;
}

/* The part of the disk that a piece covers, and its bits. */
typedef struct Piece {
    uint64_t offset;
    uint64_t bytes;
    uint64_t bits;
} Piece;

static bool get_piece(BdrvDirtyBitmap *bitmap, unsigned index, Piece *piece)
{
    uint32_t granularity = bdrv_dirty_bitmap_granularity(bitmap);
    uint64_t size = bdrv_dirty_bitmap_size(bitmap);
    uint64_t coverage = HYBRID_BITMAP_PIECE_BITS * granularity;

    piece->offset = index * coverage;
    piece->bytes = MIN(coverage, size - MIN(size, piece->offset));
    piece->bits = DIV_ROUND_UP(piece->bytes, granularity);
    return piece->bytes;
}

void hybrid_bitmaps_mark_in_use(HybridImage *s)
{
    HybridBitmapHeader header;

    for (unsigned number = 0; number < HYBRID_MAX_BITMAPS; number++) {
        if (section(s, number, 0)) {
            bool is_intact = read_header(s, number, &header);

            header.in_use = true;
            set_section(s, number, 0, is_intact ?
                        hybrid_bitmap_encode_header(&header) : NULL);
            drop_bits(s, number);
        }
    }
}

HybridBitmapInfoList *hybrid_bitmaps_describe(HybridImage *s)
{
    HybridBitmapInfoList *list = NULL;
    HybridBitmapHeader header;

    for (unsigned number = HYBRID_MAX_BITMAPS; number--;) {
        if (read_header(s, number, &header)) {
            HybridBitmapInfo info = {
                .name = g_strdup(header.name),
                .granularity = header.granularity,
                .recording = header.recording,
                .inconsistent = header.in_use,
            };

            QAPI_LIST_PREPEND(list, g_memdup2(&info, sizeof(info)));
        }
    }
    return list;
}

/* Memory is taken by touching it, so a few bits must not cost a whole piece. */
static void put_piece(BdrvDirtyBitmap *bitmap, const Piece *piece,
                      uint8_t *bits)
{
    uint64_t granularity = bdrv_dirty_bitmap_granularity(bitmap);
    uint64_t step = granularity * 8 * HYBRID_BLOCK_SIZE;

    for (uint64_t done = 0; done < piece->bytes; done += step) {
        uint64_t bytes = MIN(step, piece->bytes - done);

        if (!buffer_is_zero(bits, size_of_bits(bytes, granularity))) {
            bdrv_dirty_bitmap_deserialize_part(bitmap, bits,
                                               piece->offset + done, bytes,
                                               false);
        }
        bits += HYBRID_BLOCK_SIZE;
    }
}

static const char *load_bits(HybridImage *s, unsigned number,
                             BdrvDirtyBitmap *bitmap)
{
    g_autofree uint8_t *bits = g_malloc(HYBRID_BITMAP_PIECE_SIZE);
    const char *problem = NULL;
    Piece piece;

    for (unsigned i = 0; !problem && get_piece(bitmap, i, &piece); i++) {
        GBytes *data = section(s, number, i + 1);

        problem = data ? hybrid_bitmap_decode_piece(bits, piece.bits, data) :
                         NULL;
        if (data && !problem) {
            put_piece(bitmap, &piece, bits);
        }
    }
    if (bdrv_dirty_bitmap_size(bitmap)) {
        bdrv_dirty_bitmap_deserialize_finish(bitmap);
    }
    return problem;
}

static bool is_busy(BdrvDirtyBitmap *bitmap)
{
    return bdrv_dirty_bitmap_check(bitmap, BDRV_BITMAP_BUSY, NULL) < 0;
}

/* One of ours that was in use, and so missed what others have written. */
static void catch_up(HybridImage *s, unsigned number,
                     const HybridBitmapHeader *header, BdrvDirtyBitmap *bitmap)
{
    BdrvDirtyBitmap *stored = NULL;
    bool is_known = false;

    if (!header->in_use &&
        bdrv_dirty_bitmap_size(bitmap) == hybrid_disk_size(s)) {
        stored = bdrv_create_dirty_bitmap(s->bs, header->granularity, NULL,
                                          NULL);
    }
    if (stored) {
        WITH_QEMU_LOCK_GUARD(s->lock) {
            is_known = !load_bits(s, number, stored);
        }
        bdrv_dirty_bitmap_set_readonly(bitmap, false);
        bdrv_dirty_bitmap_merge_internal(bitmap, stored, NULL, true);
        bdrv_release_dirty_bitmap(stored);
    }
    if (!is_known) {
        bdrv_dirty_bitmap_set_inconsistent(bitmap);
    }
}

static bool load_bitmap(HybridImage *s, unsigned number,
                        const HybridBitmapHeader *header, Error **errp)
{
    BdrvDirtyBitmap *bitmap = bdrv_find_dirty_bitmap(s->bs, header->name);
    const char *problem = NULL;

    if (bitmap && s->has_bitmaps) {
        catch_up(s, number, header, bitmap);
        return true;
    }
    /* It came in the migration stream. */
    if (bitmap &&
        (header->in_use || bdrv_is_read_only(s->bs) || is_busy(bitmap))) {
        return true;
    }
    bitmap = bdrv_create_dirty_bitmap(s->bs, header->granularity, header->name,
                                      errp);
    if (!bitmap) {
        return false;
    }
    bdrv_dirty_bitmap_set_persistence(bitmap, true);
    if (!header->in_use) {
        QEMU_LOCK_GUARD(s->lock);
        problem = load_bits(s, number, bitmap);
    }
    if (problem) {
        warn_report("Bitmap '%s' of '%s' cannot be used: %s", header->name,
                    hybrid_store_name(s->home), problem);
    }
    if (header->in_use || problem) {
        bdrv_dirty_bitmap_set_inconsistent(bitmap);
    } else if (!header->recording) {
        bdrv_disable_dirty_bitmap(bitmap);
    }
    return true;
}

/* Only reading the log, while no request and no mover can change it. */
bool hybrid_bitmaps_load(HybridImage *s, Error **errp)
{
    HybridBitmapHeader header;
    uint64_t total = 0;

    for (unsigned number = 0; number < HYBRID_MAX_BITMAPS; number++) {
        uint64_t size;

        if (!section(s, number, 0)) {
            continue;
        }
        size = read_header(s, number, &header) ?
               size_of_bits(hybrid_disk_size(s), header.granularity) :
               UINT64_MAX;
        if (size > HYBRID_MAX_BITMAP_BYTES - total) {
            warn_report("'%s' has a bitmap that is damaged or too large; it is "
                        "left out", hybrid_store_name(s->home));
            continue;
        }
        total += size;
        if (!load_bitmap(s, number, &header, errp)) {
            hybrid_bitmaps_release(s->bs);
            return false;
        }
    }
    hybrid_bitmaps_follow_read_only(s->bs);
    return true;
}

/* A commit counts whole or not at all, and the header is in the last one. */
static int coroutine_fn GRAPH_RDLOCK
co_store_bitmap(HybridImage *s, BdrvDirtyBitmap *bitmap)
{
    g_autofree uint8_t *bits = g_malloc0(HYBRID_BITMAP_PIECE_SIZE);
    HybridBitmapHeader header = {
        .recording = bdrv_dirty_bitmap_enabled(bitmap),
        .granularity = bdrv_dirty_bitmap_granularity(bitmap),
    };
    Piece piece;
    int number, ret = 0;

    g_strlcpy(header.name, bdrv_dirty_bitmap_name(bitmap), sizeof(header.name));
    QEMU_LOCK_GUARD(s->lock);
    number = number_for(s, header.name);
    if (number < 0 || get_piece(bitmap, HYBRID_MAX_BITMAP_PIECES, &piece)) {
        return -EFBIG;
    }
    drop_bits(s, number);
    for (unsigned i = 0; ret == 0 && get_piece(bitmap, i, &piece); i++) {
        qemu_mutex_unlock(s->lock);
        ret = i ? hybrid_store_co_commit_changes(s->home) : 0;
        bdrv_dirty_bitmap_serialize_part(bitmap, bits, piece.offset,
                                         piece.bytes);
        qemu_mutex_lock(s->lock);
        if (ret == 0 &&
            !set_section(s, number, i + 1,
                         hybrid_bitmap_encode_piece(bits, piece.bits))) {
            ret = -EFBIG;
        }
    }
    if (ret == 0 &&
        !set_section(s, number, 0, hybrid_bitmap_encode_header(&header))) {
        ret = -EFBIG;
    }
    s->home->super.autoclear |= HYBRID_FEATURE_BITMAPS;
    return ret;
}

int coroutine_fn hybrid_bitmaps_co_store(HybridImage *s, Error **errp)
{
    BdrvDirtyBitmap *bitmap;

    /* Nobody has asked us about those that came in a migration's stream. */
    if (!hybrid_bitmaps_fit(s->bs, hybrid_disk_size(s), errp)) {
        return -EFBIG;
    }
    FOR_EACH_DIRTY_BITMAP(s->bs, bitmap) {
        int ret;

        /* While it has a successor, the latest writes are recorded there. */
        if (!bdrv_dirty_bitmap_get_persistence(bitmap) ||
            bdrv_dirty_bitmap_inconsistent(bitmap) ||
            bdrv_dirty_bitmap_has_successor(bitmap)) {
            continue;
        }
        ret = co_store_bitmap(s, bitmap);
        if (ret == 0) {
            ret = hybrid_store_co_commit_changes(s->home);
        }
        if (ret < 0) {
            error_setg_errno(errp, -ret, "Could not store bitmap '%s' in '%s'",
                             bdrv_dirty_bitmap_name(bitmap),
                             hybrid_store_name(s->home));
            return ret;
        }
    }
    return 0;
}

bool hybrid_bitmaps_release(BlockDriverState *bs)
{
    BdrvDirtyBitmap *bitmap, *next;
    bool all = true;

    for (bitmap = bdrv_dirty_bitmap_first(bs); bitmap; bitmap = next) {
        next = bdrv_dirty_bitmap_next(bitmap);
        if (!bdrv_dirty_bitmap_get_persistence(bitmap)) {
            continue;
        }
        if (is_busy(bitmap)) {
            all = false;
        } else {
            bdrv_release_dirty_bitmap(bitmap);
        }
    }
    return all;
}

void hybrid_bitmaps_follow_read_only(BlockDriverState *bs)
{
    BdrvDirtyBitmap *bitmap;

    FOR_EACH_DIRTY_BITMAP(bs, bitmap) {
        if (bdrv_dirty_bitmap_get_persistence(bitmap)) {
            bdrv_dirty_bitmap_set_readonly(bitmap, bdrv_is_read_only(bs));
        }
    }
}

typedef struct Usage {
    unsigned count;
    uint64_t bytes;
} Usage;

static Usage usage_at(BlockDriverState *bs, uint64_t disk_size)
{
    BdrvDirtyBitmap *bitmap;
    Usage usage = { 0 };

    FOR_EACH_DIRTY_BITMAP(bs, bitmap) {
        if (bdrv_dirty_bitmap_get_persistence(bitmap)) {
            usage.count++;
            usage.bytes += size_of_bits(disk_size,
                                        bdrv_dirty_bitmap_granularity(bitmap));
        }
    }
    return usage;
}

static bool is_within_limits(Usage usage, Error **errp)
{
    if (usage.count > HYBRID_MAX_BITMAPS) {
        error_setg(errp, "An image can have at most %d persistent bitmaps",
                   HYBRID_MAX_BITMAPS);
        return false;
    }
    if (usage.bytes > HYBRID_MAX_BITMAP_BYTES) {
        error_setg(errp, "The persistent bitmaps would take more than 1 GiB; "
                   "remove some, or use a larger granularity");
        return false;
    }
    return true;
}

bool hybrid_bitmaps_fit(BlockDriverState *bs, uint64_t size, Error **errp)
{
    return is_within_limits(usage_at(bs, size), errp);
}

uint64_t hybrid_bitmaps_measure(BlockDriverState *bs)
{
    Usage usage = usage_at(bs, bs->total_sectors * BDRV_SECTOR_SIZE);

    return usage.bytes + usage.bytes / 32 +
           (uint64_t)usage.count * 2 * HYBRID_BITMAP_NAME_SIZE;
}

bool hybrid_supports_bitmaps(BlockDriverState *bs)
{
    return true;
}

bool coroutine_fn hybrid_co_can_store_bitmap(BlockDriverState *bs,
                                             const char *name,
                                             uint32_t granularity, Error **errp)
{
    HybridImage *s = bs->opaque;
    Usage usage = usage_at(bs, hybrid_disk_size(s));

    if (bdrv_find_dirty_bitmap(bs, name)) {
        error_setg(errp, "Bitmap already exists: %s", name);
        return false;
    }
    usage.count++;
    usage.bytes += size_of_bits(hybrid_disk_size(s), granularity);
    if (!is_within_limits(usage, errp)) {
        return false;
    }
    QEMU_LOCK_GUARD(s->lock);
    return hybrid_require_writing(s->stack, errp);
}

int coroutine_fn hybrid_co_remove_bitmap(BlockDriverState *bs, const char *name,
                                         Error **errp)
{
    HybridImage *s = bs->opaque;
    int ret = hybrid_co_start_writing(s, errp);

    if (ret < 0) {
        return ret;
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        int number = number_for(s, name);

        if (number >= 0) {
            set_section(s, number, 0, NULL);
        }
    }
    ret = hybrid_store_co_commit_changes(s->home);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not remove bitmap '%s' from '%s'",
                         name, hybrid_store_name(s->home));
    }
    return ret;
}
