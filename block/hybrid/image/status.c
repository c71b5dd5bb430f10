/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What an open image is doing
 */

#include "qemu/osdep.h"
#include "block/hybrid/image/private.h"

const char *hybrid_stuck_error(HybridImage *s)
{
    return hybrid_mover_error(s->mover) ?: s->switching.error ?:
           (s->is_thawed ? s->freezing.error : NULL) ?:
           hybrid_archive_error(s->stack);
}

HybridStatus *hybrid_control_query(BlockDriverState *bs)
{
    HybridImage *s = bs->opaque;
    HybridStatus *status = g_new0(HybridStatus, 1);

    QEMU_LOCK_GUARD(s->lock);
    status->pending_bytes = hybrid_mover_pending(s->mover) +
                            hybrid_bytes(s->is_thawed);
    status->mover_error = g_strdup(hybrid_stuck_error(s));
    status->write_mode = write_mode(&s->home->super);
    hybrid_stack_describe(s->stack, status);
    if (s->node.sealed) {
        hybrid_sealed_describe(s->node.sealed, status);
    }
    for (HybridTierStatusList *e = status->tiers; e; e = e->next) {
        if (qatomic_read(&s->files[e->value->name].is_deleted) &&
            !e->value->reason) {
            e->value->reason = g_strdup("Its file has been deleted; write "
                                        "back before the image is closed");
        }
    }
    return status;
}

HybridStatus *hybrid_control_look_and_query(BlockDriverState *bs)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    hybrid_note_deleted_tiers(bs->opaque);
    return hybrid_control_query(bs);
}

BlockStatsSpecific *hybrid_get_specific_stats(BlockDriverState *bs)
{
    g_autofree HybridStatus *status = hybrid_control_query(bs);
    BlockStatsSpecific *stats = g_new0(BlockStatsSpecific, 1);

    stats->driver = BLOCKDEV_DRIVER_HYBRID;
    *qapi_BlockStatsSpecificHybrid_base(&stats->u.hybrid) = *status;
    return stats;
}
