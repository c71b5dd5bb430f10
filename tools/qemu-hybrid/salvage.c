/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid salvage
 */

#include "qemu/osdep.h"
#include "commands.h"

/* The driver says on stderr what it finds and what it gives up. */
static ToolStatus check(const char *name, bool salvage, BdrvCheckResult *result,
                        Error **errp)
{
    QDict *options = qdict_new();
    BlockBackend *blk;
    ToolStatus status;
    int ret;

    qdict_put_bool(options, "salvage", salvage);
    status = tool_open(name, "hybrid", options,
                       BDRV_O_CHECK | (salvage ? BDRV_O_RDWR : 0), &blk, errp);
    if (status != TOOL_OK) {
        return status;
    }
    ret = bdrv_check(blk_bs(blk), result,
                     salvage ? BDRV_FIX_ERRORS | BDRV_FIX_LEAKS : 0);
    blk_unref(blk);
    if (ret < 0 || result->check_errors) {
        error_setg_errno(errp, ret < 0 ? -ret : EIO, "Could not check '%s'",
                         name);
        return TOOL_FAILED;
    }
    return TOOL_OK;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    const char *name = args->operands[0];
    bool salvage = tool_option(args, "give-up-data");
    g_autoptr(QDict) result = qdict_new();
    BdrvCheckResult first, last;
    ToolStatus status = check(name, salvage, &first, errp);

    last = first;
    if (status == TOOL_OK && salvage) {
        status = check(name, false, &last, errp);
    }
    if (status != TOOL_OK) {
        return status;
    }
    if (last.corruptions && salvage) {
        tool_say("The image is still damaged\n");
    } else if (last.corruptions) {
        tool_say("The image is damaged, and nothing was changed.  If what is "
                 "missing cannot be\nput back, keep a copy of its files, and "
                 "run this again with --give-up-data.\n");
    } else {
        tool_say("The image is sound%s\n", salvage ? " now" : "");
    }
    qdict_put_bool(result, "sound", !last.corruptions);
    qdict_put_int(result, "corruptions", last.corruptions);
    qdict_put_int(result, "corruptions-fixed", first.corruptions_fixed);
    tool_emit(result);
    return last.corruptions ? TOOL_DAMAGED : TOOL_OK;
}

const ToolCommand tool_salvage_command = {
    .name = "salvage",
    .summary = "go on with what is left of a damaged image",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Checks a stopped image, and says what a salvage would cost: after\n"
        "the loss of a tier that held data, or damage to a file.  Only with\n"
        "--give-up-data does it change anything, and that cannot be undone.\n"
        "If a tier's file has merely moved, use qemu-hybrid tier move.",
    .examples =
        "qemu-hybrid salvage /hdd/vm1.hyb\n"
        "qemu-hybrid salvage /hdd/vm1.hyb --give-up-data",
    .options = (const ToolOption[]) {
        { "give-up-data", NULL, "accept the loss, and make the image sound" },
        { /* end of list */ }
    },
    .run = run,
};
