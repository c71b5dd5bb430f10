/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Tells hybrid nodes when their guest starts, resets, stops and goes on
 */

#include "qemu/osdep.h"
#include "hybrid/control.h"
#include "qemu/module.h"
#include "system/block-backend.h"
#include "system/reset.h"
#include "system/runstate.h"
#include "system/system.h"

/* The hybrid node that a device writes to, through any filters. */
static GRAPH_RDLOCK BlockDriverState *guest_disk(BlockBackend *blk)
{
    BlockDriverState *bs = blk_get_attached_dev(blk) ? blk_bs(blk) : NULL;

    while (bs && !hybrid_control(bs)) {
        bs = bdrv_filter_bs(bs);
    }
    return bs;
}

static void on_reset(void *opaque)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    /* Loading a guest's state resets the machine too, but nothing boots. */
    if (runstate_check(RUN_STATE_INMIGRATE) ||
        runstate_check(RUN_STATE_RESTORE_VM)) {
        return;
    }
    for (BlockBackend *blk = blk_all_next(NULL); blk; blk = blk_all_next(blk)) {
        BlockDriverState *bs = guest_disk(blk);

        if (bs) {
            hybrid_control(bs)->guest_reset(bs);
        }
    }
}

static void on_run_state(void *opaque, bool running, RunState state)
{
    for (BlockDriverState *bs = bdrv_next_all_states(NULL); bs;
         bs = bdrv_next_all_states(bs)) {
        if (hybrid_control(bs)) {
            hybrid_control(bs)->guest_running(bs, running);
        }
    }
}

static void watch_guest(Notifier *notifier, void *data)
{
    qemu_register_reset(on_reset, NULL);
    qemu_add_vm_change_state_handler(on_run_state, NULL);
}

static void hybrid_guest_init(void)
{
    static Notifier machine_done = { .notify = watch_guest };

    qemu_add_machine_init_done_notifier(&machine_done);
}

block_init(hybrid_guest_init);
