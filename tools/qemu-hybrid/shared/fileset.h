/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the files that make up a stopped image
 *
 * An image can name any path.  A file is in the set only if the driver has
 * accepted it as that tier, and its superblock, read here, still says so.
 */

#ifndef QEMU_HYBRID_FILESET_H
#define QEMU_HYBRID_FILESET_H

#include "shared/chain.h"

typedef struct ToolFile {
    char *path;             /* NULL if the image has no such file */
    char *why_not;          /* NULL if the file is in the set, and then: */
    int fd;
    struct stat st;
    HybridSuper super;
} ToolFile;

typedef struct ToolFileSet {
    BlockBackend *blk;      /* keeps writers away */
    ToolFile home;
    ToolFile tiers[HYBRID_LEVELS];
} ToolFileSet;

static inline bool tool_file_is_ours(const ToolFile *file)
{
    return file->path && !file->why_not;
}

/* With @salvage, a damaged log or a lost tier is no obstacle. */
ToolStatus tool_fileset_open(ToolFileSet **set, const char *name, int flags,
                             bool salvage, Error **errp);
void tool_fileset_close(ToolFileSet *set);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(ToolFileSet, tool_fileset_close)

/* Keeps readers away too.  Fails if there is one, as below a snapshot. */
ToolStatus tool_fileset_claim(ToolFileSet *set, const char *name, Error **errp);

/* The file that may go with the image.  Warns of one that has to stay. */
char *tool_tier_to_delete(const ToolFileSet *set, unsigned level,
                          ToolNeighbours *others);

/* Partly random, as guests in different folders may have the same name. */
char *tool_new_tier_name(const char *image, unsigned level);

#endif
