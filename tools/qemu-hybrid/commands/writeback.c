/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid writeback
 *
 * A layer below the top is written only if it needs a tier or has a journal.
 */

#include "qemu/osdep.h"
#include "commands/commands.h"
#include "shared/chain.h"
#include "shared/image.h"

typedef struct Writeback {
    const ToolArgs *args;
    ToolImage top;          /* found, and not open here */
    bool complete;          /* all layers so far */
    QList *results;
} Writeback;

/* What is to be said of a layer afterwards; NULL if it has failed. */
static const char *outcome(const ToolImage *image, const HybridStatus *status,
                           bool is_frozen)
{
    bool guest_writes = image->running && !is_frozen;

    if (status->home_complete) {
        return guest_writes ? "Home is complete, until the guest writes again" :
                              "Home is complete";
    }
    if (image->running && image->no_wait) {
        return "Writing back has begun";
    }
    if (tool_find_tier(status, HYBRID_TIER_NAME_ARCHIVE) &&
        (guest_writes || !tool_dirty_bytes(status))) {
        return "Written back; the image still needs its archive";
    }
    return guest_writes ? "Written back; the guest has written more since" :
                          NULL;
}

static void note(Writeback *w, const ToolLayer *layer, bool complete,
                 const char *text, bool is_alone)
{
    g_autofree char *name = tool_printable(layer->name);
    QDict *result = qdict_new();

    tool_say("%s%s%s\n", is_alone ? "" : name, is_alone ? "" : ": ", text);
    qdict_put_str(result, "image", layer->name);
    qdict_put_bool(result, "home-complete", complete);
    qlist_append(w->results, result);
    w->complete &= complete;
}

/* Closing is the last step, and cannot report that it has failed. */
static ToolStatus close_and_confirm(ToolImage *image, Error **errp)
{
    g_autoptr(ToolLayer) after = NULL;
    ToolStatus status;

    tool_image_close(image);
    status = tool_layer_read(image->name, "hybrid", &after, errp);
    if (status == TOOL_OK && after->has_journal &&
        tool_use_of(image->name) != TOOL_WRITTEN) {
        error_setg(errp, "The journal of '%s' could not be emptied",
                   image->name);
        error_append_hint(errp, "Nothing is lost.  qemu-img check may tell "
                          "why.\n");
        return TOOL_FAILED;
    }
    return status;
}

static ToolStatus write_back(Writeback *w, const ToolLayer *layer, bool is_top,
                             bool is_alone, Error **errp)
{
    ERRP_GUARD();
    g_auto(ToolImage) own = { 0 };
    g_autoptr(HybridStatus) status = NULL;
    ToolImage *image = layer->node ? &w->top : &own;
    bool is_frozen = !is_top || w->top.frozen;
    bool is_due = layer->needs_tier || layer->has_journal ||
                  (!is_frozen && !layer->sealed);
    const char *text;

    /* The header tells, so no map is loaded. */
    if (!is_due && layer->super &&
        !layer->super->tiers[HYBRID_LEVEL_ARCHIVE].present) {
        note(w, layer, true, "Home is complete", is_alone);
        return TOOL_OK;
    }
    if (layer->node) {
        tool_image_select(image, layer->node);
    } else {
        ToolStatus opened = tool_image_open(image, layer->name, w->args,
                                            is_due ? TOOL_CHANGE_FROZEN :
                                                     TOOL_LOOK, NULL, errp);

        if (opened != TOOL_OK) {
            return opened;
        }
    }
    if (!is_due) {
        status = tool_image_status(image, errp);
    } else if (tool_image_do(image, TOOL_QMP(hybrid_writeback), NULL, errp)) {
        status = tool_image_wait(image, "Writing back", NULL, NULL, errp);
    }
    if (!status) {
        if (!is_alone) {
            error_prepend(errp, "'%s': ", layer->name);
        }
        return TOOL_FAILED;
    }
    text = outcome(image, status, is_frozen);
    if (!text) {
        error_setg(errp, "Some blocks of '%s' could not be written back",
                   layer->name);
        error_append_hint(errp, "qemu-hybrid salvage tells why.\n");
        return TOOL_DAMAGED;
    }
    if (is_due && own.blk) {
        ToolStatus closed = close_and_confirm(&own, errp);

        if (closed != TOOL_OK) {
            return closed;
        }
    }
    note(w, layer, status->home_complete, text, is_alone);
    return TOOL_OK;
}

/* A process knows its chain better than the files do. */
static ToolStatus find_layers(Writeback *w, GPtrArray **layers, Error **errp)
{
    const char *name = w->args->operands[0];
    ToolStatus status = tool_image_find(&w->top, name, w->args,
                                        TOOL_CHANGE_FROZEN, errp);

    if (status != TOOL_OK) {
        return status;
    }
    if (w->top.process.socket) {
        *layers = tool_image_layers(&w->top, errp);
        return *layers ? TOOL_OK : TOOL_FAILED;
    }
    *layers = tool_layers_new();
    status = tool_chain_read(name, *layers, errp);
    return status == TOOL_OK && !tool_chain_has_hybrid(*layers, errp) ?
           TOOL_FAILED : status;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(QDict) result = qdict_new();
    g_autoptr(QList) results = qlist_new();
    g_autoptr(GPtrArray) layers = NULL;
    Writeback w = { .args = args, .complete = true, .results = results };
    ToolStatus status = find_layers(&w, &layers, errp);
    bool is_alone = true;

    for (unsigned i = 1; status == TOOL_OK && i < layers->len; i++) {
        is_alone &= !tool_layer_can_change(layers->pdata[i]);
    }
    for (unsigned i = 0; status == TOOL_OK && i < layers->len; i++) {
        const ToolLayer *layer = layers->pdata[i];

        if (i ? tool_layer_can_change(layer) : layer->is_hybrid) {
            status = write_back(&w, layer, !i, is_alone, errp);
        }
    }
    tool_image_close(&w.top);
    if (status == TOOL_OK) {
        qdict_put_bool(result, "home-complete", w.complete);
        if (!is_alone) {
            qdict_put(result, "layers", qobject_ref(results));
        }
        tool_emit(result);
    }
    return status;
}

const ToolCommand tool_writeback_command = {
    .name = "writeback",
    .summary = "make the image file complete without its fast tiers",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Writes all that is newer than home back to it, in IMAGE and in each\n"
        "layer below it, and empties their journals.  Afterwards the image\n"
        "files of a stopped guest, and those below a snapshot, need no fast\n"
        "tier, even after a crash or without epochs, and open in versions that\n"
        "know no epochs.  After Ctrl-C, a running image goes on with the work.",
    .examples =
        "qemu-hybrid writeback /hdd/vm1.hyb && cp /hdd/vm1.hyb /backup/",
    .options = (const ToolOption[]) {
        TOOL_NO_WAIT_OPTION,
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run,
};
