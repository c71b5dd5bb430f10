/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: new files, which get their name only when they are whole
 *
 * A draft is locked by the process that writes it.  One that is not locked was
 * left by a process that was killed, and anybody may delete it.
 */

#ifndef QEMU_HYBRID_DRAFT_H
#define QEMU_HYBRID_DRAFT_H

#include "shared/tool.h"

/* It starts zeroed. */
typedef struct ToolDraft {
    char *path;             /* NULL until the draft is made */
    char *temporary;        /* NULL once it has its name */
    int fd;
    const struct stat *like;
    bool replaces;
} ToolDraft;

/*
 * The file gets the owner and mode of @like, unless that is NULL.  With
 * @replaces it is to take the place of that file; otherwise @path must be free.
 */
bool tool_draft_create(ToolDraft *draft, const char *path,
                       const struct stat *like, bool replaces, Error **errp);

/* Gives the draft, which the caller has synced, its name. */
bool tool_draft_publish(ToolDraft *draft, Error **errp);

/* Without @keep the file goes again, unless it has replaced another. */
void tool_draft_close(ToolDraft *draft, bool keep);

bool tool_is_draft_name(const char *name);

/* Deletes the abandoned drafts in @folder.  Returns the room that they took. */
uint64_t tool_clear_drafts(const char *folder, bool dry_run);

#endif
