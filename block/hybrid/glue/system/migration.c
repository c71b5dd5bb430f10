/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Holds back a live migration's switch-over until every home is complete
 *
 * The destination has only home.  Inactivation would complete it too, but with
 * the guest stopped.  Nothing is added to the migration stream.
 */

#include "qemu/osdep.h"
#include "hybrid/control.h"
#include "hybrid/qemu-compat.h"
#include "migration/misc.h"
#include "migration/register.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "system/system.h"

/* Dirty data goes at the pace of home, so no downtime limit can cover it. */
#define TOO_MUCH_FOR_THE_DOWNTIME (1ull << 60)

#define POLL_US 10000

/* Returns whether any node has data that home lacks. */
static bool hand_over_all(bool begin)
{
    bool waiting = false;

    for (BlockDriverState *bs = bdrv_next_all_states(NULL); bs;
         bs = bdrv_next_all_states(bs)) {
        if (hybrid_control(bs)) {
            waiting |= hybrid_control(bs)->hand_over(bs, begin);
        }
    }
    return waiting;
}

/* Runs in the migration's thread, after RAM has had its say. */
static uint64_t pending_bytes(bool idle)
{
    bool waiting;

    bql_lock();
    waiting = hand_over_all(true);
    bql_unlock();
    if (!waiting) {
        return 0;
    }
    if (idle) {
        /* With nothing to send, that thread would spin. */
        g_usleep(POLL_US);
    }
    return TOO_MUCH_FOR_THE_DOWNTIME;
}

HYBRID_PENDING_HANDLERS(handlers, pending_bytes);

static int on_migration(NotifierWithReturn *notifier, MigrationEvent *event,
                        Error **errp)
{
    hand_over_all(event->type == MIG_EVENT_SETUP);
    return 0;
}

static void watch_migration(Notifier *notifier, void *data)
{
    static NotifierWithReturn notifiers[MIG_MODE__MAX];

    register_savevm_live("hybrid", 0, 1, &handlers, NULL);
    for (MigMode mode = 0; mode < MIG_MODE__MAX; mode++) {
        migration_add_notifier_mode(&notifiers[mode], on_migration, mode);
    }
}

static void hybrid_migration_init(void)
{
    static Notifier machine_done = { .notify = watch_migration };

    qemu_add_machine_init_done_notifier(&machine_done);
}

block_init(hybrid_migration_init);
