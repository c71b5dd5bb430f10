/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the layers below an image, and the images around it
 */

#ifndef QEMU_HYBRID_CHAIN_H
#define QEMU_HYBRID_CHAIN_H

#include "shared/tool.h"

/* An image of any format */
typedef struct ToolLayer {
    char *name;
    char *format;
    bool is_hybrid;
    bool sealed;
    bool needs_tier;        /* a fast one, which may hold what home lacks */
    bool has_epochs;
    bool has_journal;       /* which version 1 cannot read */

    /* If it was read from its file: */
    char *backing;          /* resolved; NULL if there is none */
    char *backing_format;
    HybridSuper *super;     /* if it is hybrid */

    /* If a process has listed it: */
    char *node;
} ToolLayer;

/* Whether it can have tiers, and so anything to write back or to lose. */
static inline bool tool_layer_can_change(const ToolLayer *layer)
{
    return layer->is_hybrid && !layer->sealed;
}

/* chain.c: only headers are read, and no lock is taken */

void tool_layer_free(ToolLayer *layer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ToolLayer, tool_layer_free)

/* An empty array of ToolLayers */
GPtrArray *tool_layers_new(void);

/* Takes over @super. */
ToolLayer *tool_layer_from_super(const char *name, HybridSuper *super);
ToolStatus tool_layer_read(const char *name, const char *format,
                           ToolLayer **layer, Error **errp);

/* "hybrid", or "qcow2", as which managers make snapshots of any image. */
const char *tool_top_format(const char *name);

/* Appends @name and all below it to @layers, or as many as can be read. */
ToolStatus tool_chain_read(const char *name, GPtrArray *layers, Error **errp);

/* QEMU would open such a chain for ever.  No URL is followed. */
bool tool_chain_loops(const char *name, const char *format, Error **errp);

/* Fails unless one of @layers is hybrid. */
bool tool_chain_has_hybrid(const GPtrArray *layers, Error **errp);

/*
 * neighbours.c
 *
 * No file knows what stands on it, or where it has been moved.  So the folders
 * in which such images are likely are searched.  A tier in one of them leads on
 * to the folder of its own image.
 */

typedef struct ToolNeighbours {
    GHashTable *folders;
    GPtrArray *images;      /* ToolLayer */
} ToolNeighbours;

ToolNeighbours *tool_neighbours_new(void);
void tool_neighbours_free(ToolNeighbours *around);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ToolNeighbours, tool_neighbours_free)

void tool_search_folder(ToolNeighbours *around, const char *folder);

/* Searches the folders of a hybrid image, of its tiers, and its fast folder. */
void tool_search_around(ToolNeighbours *around, const char *image);

/* Searches the folder that a file has been moved to, if that is not far. */
void tool_search_moved(ToolNeighbours *around, const char *old_path,
                       uint64_t inode);

/* Drops what is about to be deleted. */
void tool_neighbours_forget(ToolNeighbours *around, const char *image);

bool tool_stands_on(const ToolLayer *layer, const char *image);

/* Says which images stand on @image, as part of a sentence; NULL if none do. */
char *tool_describe_overlays(const ToolNeighbours *around, const char *image);

/* Whether @layer has the image id of @tier, and a tier of that level. */
bool tool_names_tier(const ToolLayer *layer, const HybridSuper *tier);

#endif
