/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Making an image, opening its stores, and starting and stopping to write
 *
 * Nothing here is called with the image's lock, unless a comment says so.
 */

#ifndef BLOCK_HYBRID_IMAGE_H
#define BLOCK_HYBRID_IMAGE_H

#include "block/hybrid/hybrid.h"

/* create.c */

extern QemuOptsList hybrid_create_opts;

int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create(BlockdevCreateOptions *options, Error **errp);
int coroutine_fn GRAPH_UNLOCKED
hybrid_co_create_opts(BlockDriver *drv, const char *filename, QemuOpts *opts,
                      Error **errp);

/* Records the base's name and format in @super. */
bool hybrid_set_backing(HybridSuper *super, const char *file,
                        const char *format, Error **errp);

/* identity.c */

/* Where a recorded path leads; @home_path is NULL unless home is local. */
char *hybrid_resolve_path(const char *home_path, const char *path,
                          Error **errp);

/* Reads the superblock at a plain path, without QEMU's help or any lock. */
int hybrid_peek_super(const char *path, HybridSuper *super, Error **errp);

/* Where @path, as @s records it, leads: from home's folder, if relative. */
GRAPH_RDLOCK char *hybrid_find_path(BDRVHybridState *s, const char *path,
                                    Error **errp);

/* Whether the path that home records leads to the file that is open. */
bool GRAPH_RDLOCK hybrid_tier_is_at_its_path(HybridTier *tier);

/* Records in a tier's superblock where it and its @home are. */
void GRAPH_RDLOCK hybrid_note_paths(HybridSuper *super, BlockDriverState *home,
                                    const char *home_path,
                                    const char *tier_path);

/* The same for an open tier.  Returns whether anything has changed. */
bool GRAPH_RDLOCK hybrid_tier_note_paths(HybridTier *tier);

/* Whether the tier with the superblock @super, at @path, is this image's. */
bool GRAPH_RDLOCK hybrid_tier_is_ours(HybridTier *tier,
                                      const HybridSuper *super,
                                      const char *path, Error **errp);

/* attach.c */

/* For messages: a child that is a filter has no file name until it is asked. */
void GRAPH_UNLOCKED hybrid_name_nodes(BlockDriverState *bs);

BdrvChild * GRAPH_UNLOCKED
hybrid_open_tier_child(HybridTier *tier, QDict *options, Error **errp);
int no_coroutine_fn GRAPH_UNLOCKED
hybrid_open_tiers(BDRVHybridState *s, QDict *options, Error **errp);

/* Loads the maps and pins of all stores; home's superblock has been read. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_load(BDRVHybridState *s, Error **errp);
void hybrid_unload(BDRVHybridState *s);

/* Makes an open tier empty and this image's, and loads it. */
int coroutine_fn GRAPH_RDLOCK
hybrid_tier_co_format(HybridTier *tier, Error **errp);

/* Called with the image's lock; the second follows a change to the tiers. */
void hybrid_tier_unload(HybridTier *tier);
void hybrid_assign_roles(BDRVHybridState *s);

/* session.c */

/* Does nothing if writing has started. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_start_writing(BDRVHybridState *s, Error **errp);

/* Leaves the files as a close does; with @complete, home needs no tier. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_stop_writing(BDRVHybridState *s, bool complete, Error **errp);

/* Stops without a write, and so leaves the files as a kill does. */
void coroutine_fn hybrid_co_abandon_writing(BDRVHybridState *s);

/* The tier that should take the writes; called with the image's lock. */
HybridTier *hybrid_wanted_writer(BDRVHybridState *s);

/*
 * Chooses the writer anew, and makes all links durable; the node is drained.
 * A failure may stop writing, which the next write starts again.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_renew_roles(BDRVHybridState *s, Error **errp);

/* Rule 5.  Disarming succeeds only while no block is dirty. */
int coroutine_fn GRAPH_RDLOCK hybrid_co_arm_writer(BDRVHybridState *s);
int coroutine_fn GRAPH_RDLOCK hybrid_co_disarm_writer(BDRVHybridState *s);

/* exclusive.c */

/* Fails if another writer shows.  Resign when writing has stopped. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_become_writer(BDRVHybridState *s, Error **errp);
void hybrid_resign_as_writer(BDRVHybridState *s);

#endif
