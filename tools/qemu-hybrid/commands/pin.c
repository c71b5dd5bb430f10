/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid pin, unpin and boot
 */

#include "qemu/osdep.h"
#include "hybrid/plain.h"
#include "commands/commands.h"
#include "shared/image.h"

static bool disk_size(ToolImage *image, uint64_t *size, Error **errp)
{
    QDict *arguments = qdict_new();
    g_autoptr(QDict) map = NULL;

    qdict_put_int(arguments, "cells", 1);
    map = tool_image_ask(image, TOOL_QMP(query_hybrid_map), arguments, errp);
    *size = map ? qdict_get_try_int(map, "length", 0) : 0;
    return map;
}

static ToolStatus change_pins(const ToolArgs *args, bool pin, Error **errp)
{
    g_auto(ToolImage) image = { 0 };
    g_autoptr(HybridStatus) status = NULL;
    g_autoptr(QDict) result = qdict_new();
    bool all = tool_option(args, "all");
    uint64_t offset = 0, length = 0;
    ToolStatus opened;
    QDict *range;

    if (args->count != (all ? 1 : 3)) {
        error_setg(errp, "Give either OFFSET and LENGTH, or --all");
        return TOOL_USAGE;
    }
    if (!all && (!tool_parse_size(args->operands[1], &offset, errp) ||
                 !tool_parse_size(args->operands[2], &length, errp))) {
        return TOOL_USAGE;
    }
    opened = tool_image_open(&image, args->operands[0], args, TOOL_CHANGE, NULL,
                             errp);
    if (opened != TOOL_OK) {
        return opened;
    }
    if (all) {
        if (!disk_size(&image, &length, errp)) {
            return TOOL_FAILED;
        }
        /* The map rounds up to a block, and a range is rounded out again. */
        length -= MIN(length, HYBRID_BLOCK_SIZE - 1);
    }
    range = qdict_new();
    qdict_put_int(range, "offset", offset);
    qdict_put_int(range, "length", length);
    if (tool_image_do(&image, pin ? TOOL_QMP(hybrid_pin) :
                                    TOOL_QMP(hybrid_unpin), range, errp)) {
        status = pin ? tool_image_wait(&image, "Fetching", NULL, NULL, errp) :
                       tool_image_status(&image, errp);
    }
    if (!status) {
        return TOOL_FAILED;
    }
    tool_say("Manual pins now cover %s\n",
             SIZE_TEXT(status->manual_pinned_bytes));
    qdict_put_int(result, "manual-pinned-bytes", status->manual_pinned_bytes);
    tool_emit(result);
    return TOOL_OK;
}

static ToolStatus run_pin(const ToolArgs *args, Error **errp)
{
    return change_pins(args, true, errp);
}

static ToolStatus run_unpin(const ToolArgs *args, Error **errp)
{
    return change_pins(args, false, errp);
}

static ToolStatus run_boot(const ToolArgs *args, Error **errp)
{
    g_auto(ToolImage) image = { 0 };
    g_autoptr(HybridStatus) status = NULL;
    g_autoptr(QDict) json = NULL;
    bool begin = !strcmp(args->operands[0], "begin");
    ToolStatus opened;

    if (!begin && strcmp(args->operands[0], "end") != 0) {
        error_setg(errp, "'%s' is neither begin nor end", args->operands[0]);
        return TOOL_USAGE;
    }
    opened = tool_image_open(&image, args->operands[1], args,
                             TOOL_CHANGE_RUNNING, NULL, errp);
    if (opened != TOOL_OK) {
        return opened;
    }
    if (tool_image_do(&image, begin ? TOOL_QMP(hybrid_boot_begin) :
                                      TOOL_QMP(hybrid_boot_end), NULL, errp)) {
        status = tool_image_status(&image, errp);
    }
    if (!status) {
        return TOOL_FAILED;
    }
    tool_say("%s; the boot set has %s\n",
             begin ? "Recording a boot" : "The boot has ended",
             SIZE_TEXT(status->boot->pinned_bytes));
    json = tool_status_to_json(status);
    tool_emit(qdict_get_qdict(json, "boot"));
    return TOOL_OK;
}

const ToolCommand tool_pin_command = {
    .name = "pin",
    .summary = "keep a range of the disk on the fast tier",
    .operands = "IMAGE [OFFSET LENGTH]",
    .min_operands = 1,
    .max_operands = 3,
    .description =
        "Copies a range of the guest's disk to the fast tier, and keeps it\n"
        "there until it is unpinned.  Pins may fill three quarters of the\n"
        "tier, unless the image's option pin-share says otherwise.",
    .examples =
        "qemu-hybrid pin /hdd/vm1.hyb 1G 200M\n"
        "qemu-hybrid pin /hdd/vm1.hyb 0 64M --qmp /run/vm1.sock",
    .options = (const ToolOption[]) {
        { "all", NULL, "the whole disk" },
        TOOL_NO_WAIT_OPTION,
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run_pin,
};

const ToolCommand tool_unpin_command = {
    .name = "unpin",
    .summary = "remove manual pins",
    .operands = "IMAGE [OFFSET LENGTH]",
    .min_operands = 1,
    .max_operands = 3,
    .description =
        "Removes the manual pins of a range.  Its data stays on the fast tier\n"
        "until something hotter needs the room.  Boot pins are not affected.",
    .examples =
        "qemu-hybrid unpin /hdd/vm1.hyb 1G 200M\n"
        "qemu-hybrid unpin /hdd/vm1.hyb --all",
    .options = (const ToolOption[]) {
        { "all", NULL, "the whole disk" },
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run_unpin,
};

const ToolCommand tool_boot_command = {
    .name = "boot",
    .summary = "begin or end the recording of a running guest's boot",
    .operands = "begin|end IMAGE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "What the guest touches between begin and end is pinned to the fast\n"
        "tier for its next boot.  Recording begins by itself when a guest\n"
        "starts, and ends when the disk goes quiet; this command is for those\n"
        "who know better.  Ending a boot that has ended does nothing.",
    .examples =
        "qemu-hybrid boot begin /hdd/vm1.hyb && virsh reboot vm1\n"
        "qemu-hybrid boot end /hdd/vm1.hyb",
    .options = (const ToolOption[]) {
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run_boot,
};
