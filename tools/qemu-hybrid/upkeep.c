/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid writeback and compact
 */

#include "qemu/osdep.h"
#include "commands.h"
#include "image.h"

static ToolStatus run_writeback(const ToolArgs *args, Error **errp)
{
    g_auto(ToolImage) image = { 0 };
    g_autoptr(HybridStatus) status = NULL;
    g_autoptr(QDict) result = qdict_new();
    ToolStatus opened = tool_image_open(&image, args->operands[0], args,
                                        TOOL_CHANGE, NULL, errp);

    if (opened != TOOL_OK) {
        return opened;
    }
    if (tool_image_do(&image, TOOL_QMP(hybrid_writeback), NULL, errp)) {
        status = tool_image_wait(&image, "Writing back", NULL, NULL, errp);
    }
    if (!status) {
        return TOOL_FAILED;
    }
    if (status->home_complete) {
        tool_say("Home is complete%s\n",
                 image.running ? ", until the guest writes again" : "");
    } else if (image.running && image.no_wait) {
        tool_say("Writing back has begun\n");
    } else if (tool_find_tier(status, HYBRID_TIER_NAME_ARCHIVE)) {
        tool_say("Written back; the image still needs its archive\n");
    } else if (image.running) {
        tool_say("Written back; the guest has written more since\n");
    } else {
        error_setg(errp, "Some blocks could not be written back");
        error_append_hint(errp, "qemu-hybrid salvage tells why.\n");
        return TOOL_DAMAGED;
    }
    qdict_put_bool(result, "home-complete", status->home_complete);
    tool_emit(result);
    return TOOL_OK;
}

/* What the file takes on its file system, or -1 if that cannot be seen. */
static int64_t allocated_bytes(const char *path)
{
    struct stat st;

    return stat(path, &st) == 0 && S_ISREG(st.st_mode) ?
           (int64_t)st.st_blocks * 512 : -1;
}

static ToolStatus run_compact(const ToolArgs *args, Error **errp)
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

static const ToolOption options[] = {
    TOOL_NO_WAIT_OPTION,
    TOOL_QMP_OPTION,
    { /* end of list */ }
};

const ToolCommand tool_writeback_command = {
    .name = "writeback",
    .summary = "make the image file complete without its fast tiers",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Writes all that is newer than home back to it.  Afterwards the image\n"
        "file of a stopped guest can be backed up or moved without its fast\n"
        "tiers.  After Ctrl-C, a running image goes on with the work.",
    .examples =
        "qemu-hybrid writeback /hdd/vm1.hyb && cp /hdd/vm1.hyb /backup/",
    .options = options,
    .run = run_writeback,
};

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
    .options = options,
    .run = run_compact,
};
