/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's file: its node, its name and its traffic
 */

#include "qemu/osdep.h"
#include "block/hybrid/store/private.h"

BdrvChild *hybrid_store_child(const HybridStore *store)
{
    return child_of(store);
}

const char *hybrid_store_name(const HybridStore *store)
{
    return child_of(store)->bs->filename;
}

HybridCounters *hybrid_store_traffic(const HybridStore *store)
{
    return &store->own->io;
}

char *hybrid_store_path(HybridStore *store)
{
    BlockDriverState *bs = child_bs(child_of(store));
    char *path = NULL;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        path = g_strdup(store->own->path);
    }
    if (hybrid_is_still_named(bs, path)) {
        return path;
    }
    g_free(path);
    path = hybrid_host_path(bs);

    QEMU_LOCK_GUARD(store->lock);
    if (path) {
        g_free(store->own->path);
        store->own->path = path;
    }
    return g_strdup(store->own->path);
}
