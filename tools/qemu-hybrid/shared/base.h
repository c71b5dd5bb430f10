/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: making sealed bases, and their fast folders
 */

#ifndef QEMU_HYBRID_BASE_H
#define QEMU_HYBRID_BASE_H

#include "hybrid/seal.h"
#include "shared/tool.h"

/* pack.c */

/* Hashes @source into @tree; and copies it to @target, unless that is NULL. */
int tool_copy_contents(BlockBackend *source, BlockBackend *target,
                       HybridTreeBuilder *tree, Error **errp);

/* room.c */

/* Fails if a sealed copy of @source is sure not to fit where @target is. */
bool tool_check_room(BlockBackend *source, BlockBackend *target,
                     const char *path, uint64_t *needed, Error **errp);

/* The bytes that can still be written beside @path; UINT64_MAX if unknown. */
uint64_t tool_free_room(const char *path);

/* trailer.c: a sealed file is changed only here, and never through QEMU */

typedef struct ToolSealedFile {
    const char *path;
    int fd;
    HybridSuper *super;
} ToolSealedFile;

bool tool_sealed_open(ToolSealedFile *file, const char *path, Error **errp);
void tool_sealed_close(ToolSealedFile *file);

/* Fails if the sealed image @bs lacks the end of its file. */
bool tool_sealed_is_whole(BlockDriverState *bs, const char *name, Error **errp);

/* Where a further area can start: beyond all that any reader may be using. */
uint64_t tool_sealed_end(const ToolSealedFile *file);
bool tool_sealed_write(ToolSealedFile *file, uint64_t offset, const void *data,
                       size_t size, Error **errp);

/* Makes what was written durable, and then @file->super. */
bool tool_sealed_commit(ToolSealedFile *file, Error **errp);

/* boot-profile.c */

/* Returns the profile's size, or 0 if @guest has no boot set. */
int64_t tool_add_profile(const char *path, BlockDriverState *guest,
                         Error **errp);

/* make-base.c */

/* Opens a sealed image; without @options, past its shared copy. */
ToolStatus tool_open_base(const char *name, QDict *options, BlockBackend **blk,
                          Error **errp);

/*
 * The sealed copy takes the place of the file @replaced, unless that is NULL.
 * @args may have the options fast-dir, compression and untrusted.  What is
 * known of the base is added to @result, which is then printed.
 */
ToolStatus tool_make_base(BlockBackend *source, const char *path,
                          const struct stat *replaced, const ToolArgs *args,
                          QDict *result, Error **errp);

/* fast-dir.c */

/* Makes and marks a folder that the user has named.  Returns its real path. */
char *tool_prepare_fast_dir(const char *path, Error **errp);
bool tool_is_fast_dir(const char *path);

#endif
