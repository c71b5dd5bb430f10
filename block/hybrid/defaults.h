/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Defaults: from the environment, and from the layer below
 */

#ifndef BLOCK_HYBRID_DEFAULTS_H
#define BLOCK_HYBRID_DEFAULTS_H

#include "block/hybrid/hybrid.h"

/* Puts what QEMU_HYBRID_OPTIONS says into @opts, for the user's to override. */
bool hybrid_default_options(QemuOpts *opts, Error **errp);

/*
 * Sets *@tier to the fast tier that QEMU_HYBRID_FAST asks for, or to NULL.
 * @home_path is NULL unless the new image is a local file.
 */
bool hybrid_default_tier(const char *home_path, HybridNewTier **tier,
                         Error **errp);

/* The same if @below has a fast tier in a marked folder. */
GRAPH_RDLOCK HybridNewTier *
hybrid_inherited_tier(const char *home_path, BDRVHybridState *below);

#endif
