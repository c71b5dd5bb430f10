/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid seal
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/fileset.h"

/* Which tiers are the image's own shows only while its file is there. */
static ToolStatus replace(ToolFileSet *set, const char *path,
                          ToolNeighbours *others, const ToolArgs *args,
                          Error **errp)
{
    g_autoptr(GPtrArray) doomed = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(QDict) result = qdict_new();
    ToolStatus status;

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        g_ptr_array_add(doomed, tool_tier_to_delete(set, level, others));
    }
    status = tool_make_base(set->blk, path, &set->home.st, args, result, errp);
    for (unsigned level = 0; status == TOOL_OK && level < HYBRID_LEVELS;
         level++) {
        const char *tier = doomed->pdata[level];

        if (tier && tool_leads_to(tier, &set->tiers[level].st) &&
            unlink(tier) < 0) {
            warn_report("Could not delete the tier '%s', which is no longer "
                        "needed: %s", tier, strerror(errno));
        }
    }
    return status;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    ERRP_GUARD();
    const char *name = args->operands[0];
    g_autofree char *path = realpath(name, NULL);
    g_autoptr(ToolNeighbours) others = tool_neighbours_new();
    g_autoptr(ToolFileSet) set = NULL;
    g_autofree char *overlays = NULL;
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
    tool_search_around(others, name);
    status = tool_fileset_claim(set, name, errp);
    if (status != TOOL_OK) {
        return status;
    }
    overlays = tool_describe_overlays(others, name);
    if (overlays && !tool_option(args, "force")) {
        error_setg(errp, "%s", overlays);
        error_append_hint(errp, "Nothing can be committed to a sealed image.  "
                          "Seal the top layer instead,\nuse import, or give "
                          "--force.\n");
        return TOOL_FAILED;
    }
    return replace(set, path, others, args, errp);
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
        { "force", NULL, "even if a stopped image stands on it" },
        { /* end of list */ }
    },
    .run = run,
};
