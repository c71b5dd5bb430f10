/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store that salvaging has found damaged, until it has a new log
 */

#include "qemu/osdep.h"
#include "hybrid/salvage.h"
#include "qapi/error.h"
#include "block/hybrid/store/private.h"

const HybridDamage *hybrid_store_damage(const HybridStore *store)
{
    return &store->own->damage;
}

void hybrid_store_note_lost_records(HybridStore *store, const char *problem)
{
    store->own->damage.problem = problem;
    store->own->damage.lost_records = true;
}

static bool needs_more_commits(HybridStore *store)
{
    QEMU_LOCK_GUARD(store->lock);
    if (store->log.savepoint == HYBRID_SAVEPOINT_DURABLE) {
        store->super.salt = store->log.salt;
        return false;
    }
    store->log.changes++;
    return true;
}

/* Until the superblock is written, the file can be salvaged as before. */
int coroutine_fn hybrid_store_co_replace_log(HybridStore *store, Error **errp)
{
    int ret = 0;

    if (!store->own->damage.problem) {
        return 0;
    }
    WITH_QEMU_LOCK_GUARD(store->lock) {
        /* A failed attempt is taken up where it stopped. */
        if (!store->log.sealed && store->log.salt == store->super.salt &&
            store->log.savepoint == HYBRID_SAVEPOINT_NONE) {
            hybrid_log_start_afresh(&store->log, hybrid_random());
        }
    }
    while (ret == 0 && needs_more_commits(store)) {
        ret = hybrid_store_co_commit(store, store->log.ticket -
                                            !!store->log.sealed);
    }
    if (ret == 0) {
        ret = hybrid_store_co_write_super(store);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write a new log for '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    store->own->damage.problem = NULL;
    return 0;
}
