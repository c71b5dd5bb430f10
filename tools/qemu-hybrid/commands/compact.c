/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid compact
 */

#include "qemu/osdep.h"
#include "commands/commands.h"
#include "shared/image.h"

/* What the file takes on its file system, or -1 if that cannot be seen. */
static int64_t allocated_bytes(const char *path)
{
    struct stat st;

    return stat(path, &st) == 0 && S_ISREG(st.st_mode) ?
           (int64_t)st.st_blocks * 512 : -1;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    const char *name = args->operands[0];
    int64_t before = allocated_bytes(name), after;
    g_auto(ToolImage) image = { 0 };
    g_autoptr(HybridStatus) status = NULL;
    g_autoptr(QDict) result = qdict_new();
    ToolStatus opened = tool_image_open(&image, name, args, TOOL_CHANGE, NULL,
                                        errp);

    if (opened != TOOL_OK) {
        return opened;
    }
    if (tool_image_do(&image, TOOL_QMP(hybrid_compact), NULL, errp)) {
        status = tool_image_wait(&image, "Compacting", NULL, NULL, errp);
    }
    if (!status) {
        return TOOL_FAILED;
    }
    tool_image_close(&image);
    after = allocated_bytes(name);
    if (image.running && image.no_wait) {
        tool_say("Compaction has begun\n");
    } else if (before >= 0 && after >= 0) {
        tool_say("Compacted; home took %s, and takes %s\n", SIZE_TEXT(before),
                 SIZE_TEXT(after));
        qdict_put_int(result, "actual-size-before", before);
        qdict_put_int(result, "actual-size", after);
    } else {
        tool_say("Compacted\n");
    }
    qdict_put_int(result, "used-bytes", status->home->used_bytes);
    tool_emit(result);
    return TOOL_OK;
}

const ToolCommand tool_compact_command = {
    .name = "compact",
    .summary = "give unused space back to the host",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Packs the image's files, and gives the space that is freed back to\n"
        "the host.  Run fstrim in the guest first.  After Ctrl-C, a running\n"
        "image goes on with the work.",
    .examples = "qemu-hybrid compact /hdd/vm1.hyb",
    .options = (const ToolOption[]) {
        TOOL_NO_WAIT_OPTION,
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run,
};
