/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid import
 */

#include "qemu/osdep.h"
#include "base.h"
#include "commands.h"

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autofree char *path = tool_absolute(args->operands[1], errp);
    BlockBackend *source;
    ToolStatus status;
    struct stat st;

    if (!path) {
        return TOOL_FAILED;
    }
    if (lstat(path, &st) == 0) {
        error_setg(errp, "'%s' exists already", args->operands[1]);
        error_append_hint(errp, "Guests may depend on it. Choose another name, "
                          "or delete it first.\n");
        return TOOL_FAILED;
    }
    status = tool_open(args->operands[0], tool_option(args, "format"), NULL,
                       BDRV_O_NO_SHARE, &source, errp);
    if (status == TOOL_OK) {
        status = tool_make_base(source, path, false, args, errp);
        blk_unref(source);
    }
    return status;
}

const ToolCommand tool_import_command = {
    .name = "import",
    .summary = "convert an image of any format into a sealed base",
    .operands = "SOURCE BASE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "Writes what a guest would see in SOURCE to the new file BASE,\n"
        "compressed, and seals it.  BASE can never change, needs no other\n"
        "file, and is known by a hash of its contents.  SOURCE stays as it is.",
    .examples =
        "qemu-hybrid import debian.qcow2 /hdd/base.hyb --fast-dir /ssd\n"
        "qemu-hybrid import -f raw /dev/vg0/template /hdd/base.hyb",
    .options = (const ToolOption[]) {
        { "format", "FORMAT", "of SOURCE; give it if you do not trust SOURCE",
          'f' },
        { "fast-dir", "DIR", "on the SSD, for the shared copy and the tiers" },
        { "compression", "TYPE", "zstd (the default) or zlib" },
        { /* end of list */ }
    },
    .run = run,
};
