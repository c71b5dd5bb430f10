/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: a backing chain, as its files describe it
 */

#include "qemu/osdep.h"
#include "shared/chain.h"

#define QCOW_MAGIC "QFI\xfb"

/* Only a loop makes a chain this long. */
#define MAX_LAYERS 1000

void tool_layer_free(ToolLayer *layer)
{
    g_free(layer->name);
    g_free(layer->format);
    g_free(layer->backing);
    g_free(layer->backing_format);
    g_free(layer->super);
    g_free(layer->node);
    g_free(layer);
}

GPtrArray *tool_layers_new(void)
{
    return g_ptr_array_new_with_free_func((GDestroyNotify)tool_layer_free);
}

static ToolLayer *new_layer(const char *name, const char *format,
                            const char *backing, const char *backing_format)
{
    g_autofree char *for_qemu = tool_qemu_name(name);
    ToolLayer *layer = g_new(ToolLayer, 1);

    *layer = (ToolLayer) {
        .name = g_strdup(name),
        .format = g_strdup(format),
        .backing = bdrv_get_full_backing_filename_from_filename(for_qemu,
                                                                backing, NULL),
        .backing_format = *backing_format ? g_strdup(backing_format) : NULL,
    };
    return layer;
}

ToolLayer *tool_layer_from_super(const char *name, HybridSuper *super)
{
    ToolLayer *layer = new_layer(name, "hybrid", super->backing_file,
                                 super->backing_format);

    layer->is_hybrid = true;
    layer->super = super;
    layer->sealed = super->incompatible & HYBRID_FEATURE_SEALED;
    layer->has_epochs = super->compatible & HYBRID_FEATURE_EPOCHS;
    layer->has_journal = super->incompatible & HYBRID_FEATURE_JOURNAL;
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        layer->needs_tier |= super->tiers[level].present &&
                             super->tiers[level].flags & HYBRID_LINK_NEEDED;
    }
    return layer;
}

static ToolLayer *describe_hybrid(BlockDriverState *bs, const char *name,
                                  Error **errp)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    const char *problem = tool_read_node_super(bs, super);

    if (problem) {
        error_setg(errp, "Cannot use '%s': %s", name, problem);
        return NULL;
    }
    return tool_layer_from_super(name, g_steal_pointer(&super));
}

static ToolLayer *describe(BlockDriverState *bs, const char *name, Error **errp)
{
    ToolLayer *layer = hybrid_control(bs) ? describe_hybrid(bs, name, errp) :
                       new_layer(name, bs->drv->format_name, bs->backing_file,
                                 bs->backing_format);

    /* Only the node knows the folder of a name like json:{...}. */
    if (layer && *bs->backing_file && !layer->backing) {
        GRAPH_RDLOCK_GUARD_MAINLOOP();
        layer->backing = bdrv_get_full_backing_filename(bs, NULL);
    }
    return layer;
}

ToolStatus tool_layer_read(const char *name, const char *format,
                           ToolLayer **layer, Error **errp)
{
    QDict *options = qdict_new();
    BlockBackend *blk;
    ToolStatus status;

    qdict_put_bool(options, BDRV_OPT_FORCE_SHARE, true);
    status = tool_open(name, format, options, BDRV_O_NO_IO | BDRV_O_NO_BACKING,
                       &blk, errp);
    if (status != TOOL_OK) {
        return status;
    }
    *layer = describe(blk_bs(blk), name, errp);
    blk_unref(blk);
    return *layer ? TOOL_OK : TOOL_FAILED;
}

const char *tool_top_format(const char *name)
{
    char magic[sizeof(QCOW_MAGIC)] = "";
    int fd = qemu_open(name, O_RDONLY | O_NONBLOCK | O_NOCTTY, NULL);
    bool is_qcow = fd >= 0 && pread(fd, magic, sizeof(magic) - 1, 0) > 0 &&
                   !strcmp(magic, QCOW_MAGIC);

    if (fd >= 0) {
        qemu_close(fd);
    }
    return is_qcow ? "qcow2" : "hybrid";
}

static bool has_layer(const GPtrArray *layers, const char *name)
{
    for (unsigned i = 0; i < layers->len; i++) {
        if (tool_same_file(((ToolLayer *)layers->pdata[i])->name, name)) {
            return true;
        }
    }
    return layers->len == MAX_LAYERS;
}

static bool is_loop(const GPtrArray *layers, const char *next, Error **errp)
{
    if (!has_layer(layers, next)) {
        return false;
    }
    error_setg(errp, "The layers below '%s' form a loop",
               ((ToolLayer *)layers->pdata[0])->name);
    return true;
}

bool tool_chain_loops(const char *name, const char *format, Error **errp)
{
    g_autoptr(GPtrArray) layers = tool_layers_new();
    ToolLayer *layer;

    while (name && !tool_is_url(name) && g_strcmp0(format, "raw") != 0) {
        if (is_loop(layers, name, errp)) {
            return true;
        }
        if (tool_layer_read(name, format, &layer, NULL) != TOOL_OK) {
            break;
        }
        g_ptr_array_add(layers, layer);
        name = layer->backing;
        format = layer->backing_format;
    }
    return false;
}

ToolStatus tool_chain_read(const char *name, GPtrArray *layers, Error **errp)
{
    ERRP_GUARD();
    ToolLayer *layer = NULL;
    ToolStatus status = tool_layer_read(name, tool_top_format(name), &layer,
                                        errp);

    while (status == TOOL_OK) {
        const ToolLayer *above = layer;

        g_ptr_array_add(layers, layer);
        if (!above->backing) {
            break;
        }
        if (is_loop(layers, above->backing, errp)) {
            return TOOL_FAILED;
        }

        /* It has no header, and its server may take only one connection. */
        if (!g_strcmp0(above->backing_format, "raw")) {
            layer = new_layer(above->backing, "raw", "", "");
            continue;
        }
        status = tool_layer_read(above->backing, above->backing_format, &layer,
                                 errp);
        if (status != TOOL_OK) {
            error_prepend(errp, "Could not open the backing file of '%s': ",
                          above->name);
        }
    }
    return status;
}

bool tool_chain_has_hybrid(const GPtrArray *layers, Error **errp)
{
    const ToolLayer *top = layers->pdata[0];

    for (unsigned i = 0; i < layers->len; i++) {
        if (((ToolLayer *)layers->pdata[i])->is_hybrid) {
            return true;
        }
    }
    error_setg(errp, "'%s' is not in hybrid format, nor is any layer below it",
               top->name);
    return false;
}
