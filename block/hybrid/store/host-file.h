/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The host's file under a node
 *
 * A name may be relative, renamed, replaced or deleted while the file is open.
 * So all that is said here of an open file comes from its descriptor.
 */

#ifndef BLOCK_HYBRID_STORE_HOST_FILE_H
#define BLOCK_HYBRID_STORE_HOST_FILE_H

#include "block/block_int.h"

/* The node that @bs ends in. */
GRAPH_RDLOCK BlockDriverState *hybrid_protocol(BlockDriverState *bs);

/* False unless @bs ends in a local file or device; @bs may be NULL. */
bool GRAPH_RDLOCK hybrid_host_stat(BlockDriverState *bs, struct stat *st);
bool GRAPH_RDLOCK hybrid_is_file_at(BlockDriverState *bs, const char *path);
bool GRAPH_RDLOCK hybrid_is_deleted(BlockDriverState *bs);

/* The absolute path, without links, that leads to it now; or NULL. */
GRAPH_RDLOCK char *hybrid_host_path(BlockDriverState *bs);

/* Whether a store on @bs has to fit into the length that @bs has now. */
bool GRAPH_RDLOCK hybrid_has_fixed_length(BlockDriverState *bs);

/* Whether what was written to @bs, and not synced, outlives this process. */
bool GRAPH_RDLOCK hybrid_survives_kill(BlockDriverState *bs);

/* Gives the file of @bs the owner and mode of @model's, as far as it may. */
void GRAPH_RDLOCK hybrid_copy_access(BlockDriverState *bs,
                                     BlockDriverState *model);

/* Of files that are not open */

bool hybrid_same_file(const char *a, const char *b);

/* Where a file is, or would be made, as hybrid_host_path() will give it. */
char *hybrid_real_path(const char *path);

/* Makes the name of a new file durable, where the file system can. */
void hybrid_sync_folder_of(const char *path);

/*
 * Options that open @path as a plain file or device, whatever it looks like,
 * and that do without direct I/O or locks if its file system has none.
 */
QDict *hybrid_host_file_options(const char *path);

#endif
