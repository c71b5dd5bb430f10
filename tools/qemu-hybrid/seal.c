/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid seal
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "base.h"
#include "commands.h"

/* A tier is active only if it has proved to be this image's. */
static void delete_tiers(BlockDriverState *bs)
{
    g_autoptr(HybridStatus) status = hybrid_control(bs)->query(bs);

    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        g_autofree char *path = NULL;

        if (t->value->file && t->value->state != HYBRID_TIER_STATE_MISSING) {
            path = tool_resolve(bs->filename, t->value->file);
        }
        if (path && g_file_test(path, G_FILE_TEST_IS_REGULAR) &&
            unlink(path) < 0) {
            warn_report("Could not delete the tier '%s', which is no longer "
                        "needed: %s", path, strerror(errno));
        }
    }
}

static ToolStatus seal(BlockBackend *image, const char *path,
                       const ToolArgs *args, Error **errp)
{
    g_autoptr(ImageInfoSpecificHybrid) info = tool_image_info(blk_bs(image));
    ToolStatus status;
    struct stat st;

    if (info->sealed) {
        error_setg(errp, "'%s' is sealed already", args->operands[0]);
        return TOOL_FAILED;
    }
    if (stat(path, &st) < 0 || !S_ISREG(st.st_mode)) {
        error_setg(errp, "'%s' is not a regular file", args->operands[0]);
        error_append_hint(errp, "qemu-hybrid import makes a sealed copy.\n");
        return TOOL_FAILED;
    }
    status = tool_make_base(image, path, true, args, errp);

    /* Under another name, the old image lives on and needs its tiers. */
    if (status == TOOL_OK && st.st_nlink == 1) {
        delete_tiers(blk_bs(image));
    }
    return status;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autofree char *path = realpath(args->operands[0], NULL);
    g_autofree char *name = NULL;
    BlockBackend *image;
    ToolStatus status;

    if (!path) {
        error_setg_file_open(errp, errno, args->operands[0]);
        return TOOL_FAILED;
    }
    name = g_canonicalize_filename(args->operands[0], NULL);
    status = tool_open(name, "hybrid", NULL, BDRV_O_NO_SHARE, &image, errp);
    if (status == TOOL_OK) {
        status = seal(image, path, args, errp);
        blk_unref(image);
    }
    return status;
}

const ToolCommand tool_seal_command = {
    .name = "seal",
    .summary = "turn a stopped guest's image into a sealed base",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Replaces IMAGE, in one step, by a sealed and compressed copy of all\n"
        "that its guest sees, and deletes its tiers.  The result no longer\n"
        "needs the old base, which it records as its parent.  The folder must\n"
        "have room for the copy.  To keep IMAGE, use import instead.",
    .examples =
        "qemu-hybrid clone /hdd/base.hyb /hdd/base-v2.hyb\n"
        "# boot /hdd/base-v2.hyb, patch it, shut it down, and then:\n"
        "qemu-hybrid seal /hdd/base-v2.hyb",
    .options = (const ToolOption[]) {
        { "fast-dir", "DIR", "the SSD's folder, in place of the old base's" },
        { "compression", "TYPE", "zstd (the default) or zlib" },
        { /* end of list */ }
    },
    .run = run,
};
