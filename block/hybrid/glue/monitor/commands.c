/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * QMP commands for hybrid images
 */

#include "qemu/osdep.h"
#include "hybrid/control.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-hybrid.h"

static BlockDriverState *find_node(const char *node_name, Error **errp)
{
    BlockDriverState *bs = bdrv_lookup_bs(node_name, node_name, errp);

    if (bs && !hybrid_control(bs)) {
        error_setg(errp, "Node '%s' is not in hybrid format", node_name);
        return NULL;
    }
    if (bs) {
        hybrid_control(bs)->settle(bs);
    }
    return bs;
}

HybridStatus *qmp_query_hybrid(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    return bs ? hybrid_control(bs)->query(bs) : NULL;
}

HybridStatus *qmp_query_hybrid_last_run(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    return bs ? hybrid_control(bs)->last_run(bs) : NULL;
}

HybridMap *qmp_query_hybrid_map(const char *node_name,
                                bool has_offset, int64_t offset,
                                bool has_length, int64_t length,
                                bool has_cells, int64_t cells, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    return bs ? hybrid_control(bs)->map(bs, has_offset ? offset : 0,
                                        has_length ? length : INT64_MAX,
                                        has_cells ? cells : 1024, errp) : NULL;
}

void qmp_hybrid_boot_begin(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->boot_begin(bs, errp);
    }
}

void qmp_hybrid_boot_end(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->boot_end(bs);
    }
}

void qmp_hybrid_pin(const char *node_name, int64_t offset, int64_t length,
                    Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->pin(bs, offset, length, true, errp);
    }
}

void qmp_hybrid_unpin(const char *node_name, int64_t offset, int64_t length,
                      Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->pin(bs, offset, length, false, errp);
    }
}

void qmp_hybrid_promote(const char *node_name, int64_t offset, int64_t length,
                        bool has_tier, HybridTierName tier, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->promote(bs, offset, length, has_tier ? &tier : NULL,
                                    errp);
    }
}

void qmp_hybrid_demote(const char *node_name, int64_t offset, int64_t length,
                       Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->demote(bs, offset, length, errp);
    }
}

void qmp_hybrid_writeback(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->writeback(bs, errp);
    }
}

void qmp_hybrid_tier_add(const char *filename, BlockdevRef *node, bool has_size,
                         uint64_t size, bool has_floating, bool floating,
                         const char *node_name,
                         HybridTierName tier, bool has_force, bool force,
                         Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);
    g_autofree char *path = g_strdup(filename);
    HybridNewTier options = {
        .filename = path,
        .node = node,
        .has_size = has_size,
        .size = size,
        .has_floating = has_floating,
        .floating = floating,
    };

    if (bs) {
        hybrid_control(bs)->tier_add(bs, tier, &options, has_force && force,
                                     errp);
    }
}

void qmp_hybrid_tier_remove(const char *node_name, HybridTierName tier,
                            bool has_delete, bool delete, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->tier_remove(bs, tier, has_delete && delete, errp);
    }
}

void qmp_hybrid_tier_resize(const char *node_name, HybridTierName tier,
                            bool has_size, uint64_t size, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->tier_resize(bs, tier, has_size ? &size : NULL,
                                        errp);
    }
}

void qmp_hybrid_tier_move(const char *node_name, HybridTierName tier,
                          const char *filename, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->tier_move(bs, tier, filename, errp);
    }
}

void qmp_hybrid_set_write_mode(const char *node_name,
                               HybridWriteMode write_mode, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->set_write_mode(bs, write_mode, errp);
    }
}

void qmp_hybrid_compact(const char *node_name, Error **errp)
{
    BlockDriverState *bs = find_node(node_name, errp);

    if (bs) {
        hybrid_control(bs)->compact(bs, errp);
    }
}
