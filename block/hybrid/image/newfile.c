/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The files that a new image or tier is written to
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/memalign.h"
#include "qemu/units.h"
#include "system/block-backend.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/image/private.h"

/* The bounds of a floating tier's capacity; its map takes address space. */
#define MIN_FLOATING (256 * MiB)
#define MAX_FLOATING (256 * GiB)

void hybrid_find_predecessor(HybridPredecessor *old, const char *home_path)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);

    old->path = NULL;
    if (home_path && hybrid_peek_super(home_path, super, NULL) == 0 &&
        super->role == HYBRID_ROLE_HOME) {
        old->path = home_path;
        memcpy(old->image_id, super->image_id, HYBRID_ID_SIZE);
    }
}

int coroutine_fn hybrid_new_file_co_attach(HybridNewFile *file,
                                           BlockDriverState *bs, Error **errp)
{
    if (!bs) {
        return -EIO;
    }
    file->blk = blk_co_new_with_bs(bs, BLK_PERM_CONSISTENT_READ |
                                   BLK_PERM_WRITE | BLK_PERM_RESIZE,
                                   BLK_PERM_CONSISTENT_READ |
                                   BLK_PERM_WRITE_UNCHANGED, errp);
    bdrv_co_unref(bs);
    if (!file->blk) {
        return -EPERM;
    }
    blk_set_allow_write_beyond_eof(file->blk, true);
    return 0;
}

static int coroutine_fn GRAPH_UNLOCKED
co_open_by_name(HybridNewFile *file, const char *home_path, const char *name,
                Error **errp)
{
    int fd;

    file->path = hybrid_resolve_path(home_path, name, errp);
    if (!file->path) {
        return -EINVAL;
    }
    if (!g_file_test(file->path, G_FILE_TEST_EXISTS)) {
        fd = qemu_create(file->path, O_WRONLY | O_EXCL, 0600, errp);
        if (fd < 0) {
            return -errno;
        }
        qemu_close(fd);
        hybrid_sync_folder_of(file->path);
        file->created = true;
    }
    if (hybrid_same_file(file->path, home_path)) {
        error_setg(errp, "'%s' cannot be both the image and its tier", name);
        return -EINVAL;
    }
    return hybrid_new_file_co_attach(
        file, bdrv_co_open(NULL, NULL, hybrid_host_file_options(file->path),
                           BDRV_O_RDWR | BDRV_O_RESIZE | BDRV_O_PROTOCOL |
                           BDRV_O_UNMAP, errp), errp);
}

void coroutine_fn hybrid_new_file_co_match(HybridNewFile *file,
                                           BlockDriverState *home)
{
    if (file->created) {
        GRAPH_RDLOCK_GUARD();
        hybrid_copy_access(blk_bs(file->blk), home);
    }
}

static bool coroutine_fn co_has_fixed_length(HybridNewFile *file)
{
    GRAPH_RDLOCK_GUARD();
    return hybrid_has_fixed_length(blk_bs(file->blk));
}

static bool coroutine_fn
co_is_former_tier(HybridNewFile *file, const HybridPredecessor *old,
                  const HybridSuper *super)
{
    BlockDriverState *bs = blk_bs(file->blk);
    g_autofree char *path = NULL;

    GRAPH_RDLOCK_GUARD();
    path = hybrid_host_path(bs);
    return old->tier &&
           hybrid_tier_is_ours(old->tier, super, path ?: bs->filename, NULL);
}

/* A raw disk may well start with zeroes. */
static bool coroutine_fn co_is_all_zeroes(BlockBackend *blk)
{
    g_autofree uint8_t *data = g_malloc(MiB);
    int64_t length = blk_co_getlength(blk), bytes;

    for (int64_t offset = 0; offset < length; offset += bytes) {
        int status = blk_co_block_status_above(blk, NULL, offset,
                                               length - offset, &bytes, NULL,
                                               NULL);

        if (status < 0) {
            return false;
        }
        if (!(status & BDRV_BLOCK_ZERO)) {
            bytes = MIN(bytes, MiB);
            if (blk_co_pread(blk, offset, bytes, data, 0) < 0 ||
                !buffer_is_zero(data, bytes)) {
                return false;
            }
        }
    }
    return length >= 0;
}

/* A device is seldom blank, but one that is in use says so at its start. */
static const char *signature_in(const uint8_t *area)
{
    static const struct {
        unsigned offset;
        const char *magic;
        const char *name;
    } signatures[] = {
        { 0, "LUKS\xba\xbe", "a LUKS volume" },
        { 0, "QFI\xfb", "a qcow2 image" },
        { 0, "XFSB", "an XFS file system" },
        { 510, "\x55\xaa", "a partition table or boot sector" },
        { 512, "LABELONE", "an LVM volume" },
        { 1080, "\x53\xef", "an ext file system" },
        { 4086, "SWAPSPACE2", "swap space" },
        { 65600, "_BHRfS_M", "a Btrfs file system" },
    };

    for (unsigned i = 0; i < ARRAY_SIZE(signatures); i++) {
        if (!memcmp(area + signatures[i].offset, signatures[i].magic,
                    strlen(signatures[i].magic))) {
            return signatures[i].name;
        }
    }
    return NULL;
}

static int coroutine_fn GRAPH_UNLOCKED
co_check_expendable(HybridNewFile *file, const HybridPredecessor *old,
                    Error **errp)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree uint8_t *area = g_malloc(HYBRID_SUPER_AREA);
    const char *name = blk_bs(file->blk)->filename;
    unsigned replicas;
    int ret = blk_co_pread(file->blk, 0, HYBRID_SUPER_AREA, area, 0);

    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read '%s'", name);
        return ret;
    }
    if (hybrid_super_decode(super, area, &replicas)) {
        if (old->tier && !old->force && co_has_fixed_length(file) &&
            signature_in(area)) {
            error_setg(errp, "'%s' holds %s; use force to overwrite it", name,
                       signature_in(area));
            return -EEXIST;
        }
        if (co_has_fixed_length(file) ? !replicas :
            buffer_is_zero(area, HYBRID_SUPER_AREA) &&
            (old->force || co_is_all_zeroes(file->blk))) {
            return 0;
        }
        error_setg(errp, "'%s' holds data, and is not a tier", name);
    } else if (super->role != HYBRID_ROLE_TIER) {
        error_setg(errp, "'%s' is an image, not a tier", name);
    } else if (old->path &&
               hybrid_is_home_of(super, old->path, old->image_id)) {
        return 0;
    } else if (co_is_former_tier(file, old, super)) {
        if (old->force || !(super->self.flags & HYBRID_LINK_NEEDED)) {
            return 0;
        }
        error_setg(errp, "'%s' may hold data from another state of this image; "
                   "use force to overwrite it", name);
    } else {
        error_setg(errp, "'%s' is a tier of another image, last seen at '%s'",
                   name, super->home_path);
    }
    error_append_hint(errp, "Choose another file, or delete this one if it is "
                      "no longer needed.\n");
    return -EEXIST;
}

static uint64_t max_tier_size(unsigned level, uint64_t device_size)
{
    return MIN(device_size, level == HYBRID_LEVEL_ARCHIVE ?
                            2 * HYBRID_MAX_SIZE : HYBRID_MAX_TIER_SIZE);
}

bool hybrid_check_tier_size(unsigned level, uint64_t size, uint64_t device_size,
                            Error **errp)
{
    uint64_t max = max_tier_size(level, device_size);
    uint64_t min = level == HYBRID_LEVEL_ARCHIVE ? 16 * MiB :
                                                   HYBRID_MIN_TIER_SIZE;

    if (size < min || size > max) {
        g_autofree char *low = size_to_str(min);
        g_autofree char *high = size_to_str(max);

        error_setg(errp, "The size of the %s tier must be at least %s, and "
                   "%s %s", HybridTierName_str(level), low,
                   max == device_size ? "its device has" : "at most", high);
        return false;
    }
    return true;
}

bool hybrid_may_float(BlockDriverState *bs, unsigned level, Error **errp)
{
    g_autofree char *path = hybrid_host_path(bs);
    g_autofree char *folder = path ? g_path_get_dirname(path) : NULL;

    if (level != HYBRID_LEVEL_FAST || hybrid_has_fixed_length(bs) || !folder ||
        !hybrid_is_fast_dir(folder)) {
        error_setg(errp, "The %s tier needs a size", HybridTierName_str(level));
        error_append_hint(errp, "Only a fast tier that is a file in a fast "
                          "folder gets its size from the pool.\n");
        return false;
    }
    return true;
}

/* With twice the disk, all of it can be pinned, or be dirty. */
uint64_t hybrid_floating_capacity(BlockDriverState *bs, uint64_t disk_size)
{
    uint64_t size = CLAMP(2 * disk_size, MIN_FLOATING, MAX_FLOATING);

    size = MIN_NON_ZERO(size, hybrid_host_total_bytes(bs));
    return MAX(ROUND_DOWN(size, MiB), HYBRID_MIN_TIER_SIZE);
}

static bool coroutine_fn GRAPH_UNLOCKED
co_choose_capacity(HybridNewFile *file, HybridLink *link,
                   const HybridNewTier *options, uint64_t disk_size,
                   Error **errp)
{
    bool fixed = co_has_fixed_length(file);
    int64_t length = fixed ? blk_co_getlength(file->blk) : 0;
    uint64_t device_size = fixed ? (uint64_t)MAX(length, 0) : UINT64_MAX;

    GRAPH_RDLOCK_GUARD();
    link->floats = options->floating;
    if (link->floats && link->level != HYBRID_LEVEL_FAST) {
        error_setg(errp, "Only the fast tier can float");
        return false;
    }
    if (!options->has_size && !fixed && link->level != HYBRID_LEVEL_ARCHIVE) {
        if (options->has_floating && !options->floating) {
            error_setg(errp, "A tier that does not float needs a size");
            return false;
        }
        link->floats = true;
        link->capacity = hybrid_floating_capacity(blk_bs(file->blk), disk_size);
        return hybrid_may_float(blk_bs(file->blk), link->level, errp);
    }
    link->capacity = options->has_size ? options->size :
                     max_tier_size(link->level, device_size);
    return hybrid_check_tier_size(link->level, link->capacity, device_size,
                                  errp);
}

int coroutine_fn
hybrid_new_tier_co_open(HybridNewFile *file, HybridLink *link, unsigned level,
                        const HybridNewTier *options, const char *home_path,
                        uint64_t disk_size, const HybridPredecessor *old,
                        Error **errp)
{
    const char *name = options->filename ? options->filename : "";
    int ret;

    *link = (HybridLink) {
        .present = true,
        .level = level,
        .token = hybrid_random(),
    };
    link->next_token = link->token;
    if (!*name && !options->node) {
        error_setg(errp, "The %s tier needs a file", HybridTierName_str(level));
        return -EINVAL;
    }
    if (g_strlcpy(link->path, name, sizeof(link->path)) >= sizeof(link->path)) {
        error_setg(errp, "The path of the %s tier is longer than %zu bytes",
                   HybridTierName_str(level), sizeof(link->path) - 1);
        return -EINVAL;
    }
    ret = options->node ?
          hybrid_new_file_co_attach(file, bdrv_co_open_blockdev_ref(
                                        options->node, errp), errp) :
          co_open_by_name(file, home_path, name, errp);
    if (ret == 0 && !co_choose_capacity(file, link, options, disk_size, errp)) {
        ret = -EINVAL;
    }
    return ret < 0 ? ret : co_check_expendable(file, old, errp);
}

int coroutine_fn hybrid_new_file_co_format(HybridNewFile *file,
                                           const HybridSuper *super,
                                           Error **errp)
{
    QEMU_AUTO_VFREE uint8_t *area = blk_blockalign(file->blk,
                                                   HYBRID_SUPER_AREA);
    int ret;

    /* The new salt voids any old log, so this only saves space. */
    if (!co_has_fixed_length(file)) {
        blk_co_truncate(file->blk, 0, false, PREALLOC_MODE_OFF, 0, NULL);
    }
    hybrid_super_format(super, area);
    ret = blk_co_pwrite(file->blk, 0, HYBRID_SUPER_AREA, area, 0);
    if (ret == 0) {
        ret = blk_co_flush(file->blk);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write '%s'",
                         blk_bs(file->blk)->filename);
    }
    return ret;
}

void coroutine_fn hybrid_new_file_co_close(HybridNewFile *file, bool keep)
{
    if (file->blk) {
        blk_co_unref(file->blk);
    }
    if (file->created && !keep) {
        unlink(file->path);
    }
    g_free(file->path);
    *file = (HybridNewFile) { 0 };
}
