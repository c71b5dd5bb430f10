/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid salvage
 *
 * The chain is taken from its bottom up, as a layer opens only on sound ones.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "commands/commands.h"
#include "shared/chain.h"
#include "shared/image.h"

typedef struct Salvage {
    bool give_up;
    int corruptions;        /* in the layers so far */
    int fixed;
    uint64_t point_ms;      /* not 0: the last check went back to this time */
    QList *results;
} Salvage;

static ToolStatus open_layer(const ToolLayer *layer, bool salvage, int flags,
                             BlockBackend **blk, Error **errp)
{
    QDict *options = qdict_new();

    qdict_put_bool(options, "salvage", salvage);
    return tool_open(layer->name, "hybrid", options, flags, blk, errp);
}

/* The driver says on stderr what it finds and what it gives up. */
static ToolStatus check(Salvage *s, const ToolLayer *layer, bool salvage,
                        BdrvCheckResult *result, Error **errp)
{
    BlockBackend *blk;
    ToolStatus status =
        open_layer(layer, salvage, BDRV_O_CHECK | (salvage ? BDRV_O_RDWR : 0) |
                   (s->corruptions ? BDRV_O_NO_BACKING : 0), &blk, errp);
    int ret;

    if (status != TOOL_OK) {
        return status;
    }
    ret = bdrv_check(blk_bs(blk), result,
                     salvage ? BDRV_FIX_ERRORS | BDRV_FIX_LEAKS : 0);
    s->point_ms = hybrid_node(blk_bs(blk))->point_ms;
    blk_unref(blk);
    if (ret == 0 && !result->check_errors) {
        return TOOL_OK;
    }

    /* A check has no cause to give, as for a tier that cannot be opened. */
    status = open_layer(layer, true, BDRV_O_NO_BACKING, &blk, errp);
    if (status != TOOL_OK) {
        return status;
    }
    blk_unref(blk);
    error_setg_errno(errp, ret < 0 ? -ret : EIO, "Could not check '%s'",
                     layer->name);
    return TOOL_FAILED;
}

/*
 * Without the tier that it has just given up, the driver would say that the
 * image has all of its data.  So it is heard only if something is still wrong.
 */
static ToolStatus check_again(Salvage *s, const ToolLayer *layer,
                              BdrvCheckResult *result, Error **errp)
{
    int null = qemu_open("/dev/null", O_WRONLY, NULL);
    int saved = null < 0 ? -1 : qemu_dup(STDERR_FILENO);
    bool is_sound = false;

    if (saved >= 0) {
        dup2(null, STDERR_FILENO);
        is_sound = check(s, layer, false, result, NULL) == TOOL_OK &&
                   !result->corruptions && !result->leaks;
        dup2(saved, STDERR_FILENO);
        close(saved);
    }
    if (null >= 0) {
        qemu_close(null);
    }
    return is_sound ? TOOL_OK : check(s, layer, false, result, errp);
}

static void warn_of_overlays(const ToolLayer *layer)
{
    g_autoptr(ToolNeighbours) others = tool_neighbours_new();
    g_autofree char *overlays = NULL;

    tool_search_around(others, layer->name);
    overlays = tool_describe_overlays(others, layer->name);
    if (overlays) {
        warn_report("%s: what is given up there is lost above it too",
                    overlays);
    }
}

static void report_point(const char *name, uint64_t time_ms, bool is_done,
                         QDict *result)
{
    g_autofree char *time = tool_time_text(time_ms);
    QDict *point = qdict_new();

    tool_say(is_done ? "%s has gone back to %s; all later writes are lost\n" :
                       "A salvage takes %s back to %s, and loses all later "
                       "writes\n", name, time);
    qdict_put_int(point, "time-ms", time_ms);
    qdict_put(result, "recovery-point", point);
}

static ToolStatus salvage_layer(Salvage *s, const ToolLayer *layer, bool is_top,
                                Error **errp)
{
    g_autofree char *name = tool_printable(layer->name);
    BdrvCheckResult found = { 0 }, mended = { 0 };
    ToolStatus status = check(s, layer, false, &found, errp);
    uint64_t point_ms = s->point_ms;
    QDict *result;

    if (status == TOOL_OK && s->give_up && !s->corruptions && !layer->sealed &&
        (found.corruptions || (is_top && found.leaks))) {
        warn_of_overlays(layer);
        status = check(s, layer, true, &mended, errp);
        if (status == TOOL_OK) {
            status = check_again(s, layer, &found, errp);
        }
    }
    if (status != TOOL_OK) {
        return status;
    }
    if (!is_top) {
        tool_say("The layer %s is %s\n", name, found.corruptions ? "damaged" :
                 mended.corruptions_fixed ? "sound now" : "sound");
    }
    s->corruptions += found.corruptions;
    s->fixed += mended.corruptions_fixed;
    result = qdict_new();
    qdict_put_str(result, "image", layer->name);
    qdict_put_bool(result, "sound", !found.corruptions);
    if (point_ms) {
        report_point(name, point_ms, mended.corruptions_fixed, result);
    }
    if (!is_top && (found.corruptions || mended.corruptions_fixed)) {
        tool_say("The layers above it keep their later writes, so the disk "
                 "mixes old and new\n");
    }
    qlist_append(s->results, result);
    return TOOL_OK;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(GPtrArray) layers = tool_layers_new();
    g_autoptr(QDict) result = qdict_new();
    Salvage s = { tool_option(args, "give-up-data"), .results = qlist_new() };
    ToolStatus status = tool_chain_read(args->operands[0], layers, errp);

    qdict_put(result, "layers", s.results);
    if (status == TOOL_OK && !tool_chain_has_hybrid(layers, errp)) {
        status = TOOL_FAILED;
    }
    for (unsigned i = layers->len; status == TOOL_OK && i--;) {
        const ToolLayer *layer = layers->pdata[i];

        if (tool_interrupted(errp)) {
            status = TOOL_FAILED;
        } else if (i ? tool_layer_can_change(layer) : layer->is_hybrid) {
            status = salvage_layer(&s, layer, !i, errp);
        } else {
            g_autofree char *name = tool_printable(layer->name);

            tool_say("The layer %s is left to %s\n", name,
                     layer->sealed ? "qemu-hybrid verify" : "qemu-img check");
        }
    }
    if (status != TOOL_OK) {
        return status;
    }
    if (s.corruptions && s.give_up) {
        tool_say("The image is still damaged\n");
    } else if (s.corruptions) {
        tool_say("The image is damaged, and nothing was changed.  If what is "
                 "missing cannot be\nput back, keep a copy of its files, and "
                 "run this again with --give-up-data.\n");
    } else {
        tool_say("The image is sound%s\n", s.give_up ? " now" : "");
    }
    qdict_put_bool(result, "sound", !s.corruptions);
    qdict_put_int(result, "corruptions", s.corruptions);
    qdict_put_int(result, "corruptions-fixed", s.fixed);
    tool_emit(result);
    return s.corruptions ? TOOL_DAMAGED : TOOL_OK;
}

const ToolCommand tool_salvage_command = {
    .name = "salvage",
    .summary = "go on with what is left of a damaged image",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Checks a stopped image and the hybrid layers below it, down to the\n"
        "base, and says what a salvage would cost: after the loss of a tier\n"
        "that held data, or damage to a file.  Only with --give-up-data does\n"
        "it change the layers that are damaged, and that cannot be undone.\n"
        "With epochs, a disk that has lost its fast tier goes back to its\n"
        "recovery point, whose time is shown; without, it mixes old and new.\n"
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
