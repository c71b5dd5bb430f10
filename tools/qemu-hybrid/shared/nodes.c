/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: what a process says of its nodes
 *
 * It may be of another version, so no member is taken for granted.
 */

#include "qemu/osdep.h"
#include "shared/chain.h"
#include "shared/running.h"

QDict *tool_nodes_arguments(void)
{
    QDict *arguments = qdict_new();

    qdict_put_bool(arguments, "flat", true);
    return arguments;
}

const char *tool_node_text(const QDict *node, const char *key)
{
    const char *text = node ? qdict_get_try_str(node, key) : NULL;

    return text ? text : "";
}

static const QDict *member(const QDict *dict, const char *key)
{
    return dict ? qdict_get_qdict(dict, key) : NULL;
}

static const QDict *details_of(const QDict *node)
{
    return member(member(member(node, "image"), "format-specific"), "data");
}

static const QDict *tier_of(const QDict *node, unsigned level)
{
    const QDict *details = details_of(node);
    const QList *tiers = details ? qdict_get_qlist(details, "tiers") : NULL;

    for (const QListEntry *e = tiers ? qlist_first(tiers) : NULL; e;
         e = qlist_next(e)) {
        const QDict *tier = qobject_to(QDict, e->value);

        if (!strcmp(tool_node_text(tier, "name"), HybridTierName_str(level))) {
            return tier;
        }
    }
    return NULL;
}

bool tool_node_matches(const QDict *node, const HybridSuper *super)
{
    const QDict *image = member(node, "image");
    bool same = image && qdict_get_try_int(image, "virtual-size", -1) ==
                         (int64_t)super->size;

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        const HybridLink *link = &super->tiers[level];

        same &= !strcmp(tool_node_text(tier_of(node, level), "file"),
                        link->present ? link->path : "");
    }
    return same;
}

static bool is_hybrid(const QDict *node)
{
    return !strcmp(tool_node_text(node, "drv"), "hybrid");
}

static bool is_set(const QDict *dict, const char *key)
{
    return dict && qdict_get_try_bool(dict, key, false);
}

static ToolLayer *layer_of(const QDict *node)
{
    const QDict *details = details_of(node);
    ToolLayer *layer = g_new(ToolLayer, 1);

    *layer = (ToolLayer) {
        .name = tool_plain_name(tool_node_text(node, "file")),
        .format = g_strdup(tool_node_text(node, "drv")),
        .node = g_strdup(tool_node_text(node, "node-name")),
        .is_hybrid = is_hybrid(node),
        .sealed = is_set(details, "sealed"),
        .has_epochs = is_set(details, "epochs"),
        .has_journal = is_set(details, "journal"),
    };
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        layer->needs_tier |= is_set(tier_of(node, level), "needed");
    }
    return layer;
}

/* A layer's file and its filters go by its name too. */
static int likeness_to_a_layer(const QDict *node)
{
    BlockDriver *driver = bdrv_find_format(tool_node_text(node, "drv"));

    return is_hybrid(node) ? 3 : driver && driver->is_format ? 2 : 1;
}

static const QDict *node_below(const QList *nodes, const QDict *above,
                               GHashTable *seen)
{
    g_autofree char *wanted =
        tool_plain_name(tool_node_text(above, "backing_file"));
    const QDict *found = NULL;
    const QListEntry *entry;

    QLIST_FOREACH_ENTRY(nodes, entry) {
        const QDict *node = qobject_to(QDict, entry->value);
        g_autofree char *name = tool_plain_name(tool_node_text(node, "file"));

        if (*wanted && !strcmp(name, wanted) &&
            !g_hash_table_contains(seen, node) &&
            (!found ||
             likeness_to_a_layer(node) > likeness_to_a_layer(found))) {
            found = node;
        }
    }
    return found;
}

GPtrArray *tool_layers_of_nodes(const QList *nodes, const char *top)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(NULL, NULL);
    GPtrArray *layers = tool_layers_new();
    const QDict *node = NULL;
    const QListEntry *entry;

    QLIST_FOREACH_ENTRY(nodes, entry) {
        const QDict *each = qobject_to(QDict, entry->value);

        node = !strcmp(tool_node_text(each, "node-name"), top) ? each : node;
    }
    for (; node; node = node_below(nodes, node, seen)) {
        g_hash_table_add(seen, (void *)node);
        g_ptr_array_add(layers, layer_of(node));
    }
    return layers;
}
