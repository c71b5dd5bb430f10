/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid seal
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "base.h"
#include "commands.h"
#include "fileset.h"

static void delete_tiers(const ToolFileSet *set)
{
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        g_autofree char *path = tool_tier_to_delete(set, level);

        if (path && unlink(path) < 0) {
            warn_report("Could not delete the tier '%s', which is no longer "
                        "needed: %s", path, strerror(errno));
        }
    }
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    const char *name = args->operands[0];
    g_autofree char *path = realpath(name, NULL);
    g_autoptr(ToolFileSet) set = NULL;
    ToolStatus status;

    if (!path) {
        error_setg_file_open(errp, errno, name);
        return TOOL_FAILED;
    }
    status = tool_fileset_open(&set, name, 0, false, errp);
    if (status != TOOL_OK) {
        return status;
    }
    if (set->home.super.incompatible & HYBRID_FEATURE_SEALED) {
        error_setg(errp, "'%s' is sealed already", name);
        return TOOL_FAILED;
    }
    if (!S_ISREG(set->home.st.st_mode)) {
        error_setg(errp, "'%s' is not a regular file", name);
        error_append_hint(errp, "qemu-hybrid import makes a sealed copy.\n");
        return TOOL_FAILED;
    }
    status = tool_make_base(set->blk, path, true, args, errp);
    if (status == TOOL_OK) {
        delete_tiers(set);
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
