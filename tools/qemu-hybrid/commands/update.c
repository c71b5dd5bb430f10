/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid update and publish, which are a program of their own
 */

#include "qemu/osdep.h"
#include "commands/commands.h"

#define PROGRAM "qemu-hybrid-update"

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *folder = g_path_get_dirname(self ? self : "");
    g_autofree char *program = g_build_filename(folder, PROGRAM, NULL);
    g_autofree char **argv = g_new(char *, args->count + 2);

    if (!self) {
        error_setg(errp, "Could not find " PROGRAM ": /proc is not mounted");
        return TOOL_FAILED;
    }
    argv[0] = program;
    memcpy(argv + 1, args->operands, (args->count + 1) * sizeof(*argv));
    g_setenv("QEMU_HYBRID_BINDIR", folder, true);
    execv(program, argv);
    error_setg_errno(errp, errno, "Could not run '%s'", program);
    return TOOL_FAILED;
}

const ToolCommand tool_update_command = {
    .name = "update",
    .summary = "move guests to a new base, and keep their own changes",
    .external = true,
    .run = run,
};

const ToolCommand tool_publish_command = {
    .name = "publish",
    .summary = "have guests take a new base at their next start",
    .external = true,
    .run = run,
};
