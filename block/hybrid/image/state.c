/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A node's state, and the moves that it can make
 */

#include "qemu/osdep.h"
#include "qemu/main-loop.h"
#include "block/hybrid/image/private.h"
#include "trace.h"

static const bool moves[HYBRID_LIFE_STATES][HYBRID_LIFE_STATES] = {
                            /* U, F, R, Y, W, S */
    [HYBRID_LIFE_UNLOADED]  = { 1, 1, 1, 0, 0, 0 },
    [HYBRID_LIFE_FOLLOWING] = { 1, 0, 0, 0, 0, 0 },
    [HYBRID_LIFE_READING]   = { 1, 1, 0, 1, 0, 0 },
    [HYBRID_LIFE_READY]     = { 0, 0, 0, 0, 1, 1 },
    [HYBRID_LIFE_WRITING]   = { 0, 0, 0, 0, 0, 1 },
    [HYBRID_LIFE_STOPPING]  = { 0, 0, 1, 1, 0, 0 },
};

static const HybridMode modes[HYBRID_LIFE_STATES] = {
    [HYBRID_LIFE_UNLOADED]  = HYBRID_MODE_CLOSED,
    [HYBRID_LIFE_FOLLOWING] = HYBRID_MODE_FOLLOWING,
    [HYBRID_LIFE_READING]   = HYBRID_MODE_READING,
    [HYBRID_LIFE_READY]     = HYBRID_MODE_WRITING,
    [HYBRID_LIFE_WRITING]   = HYBRID_MODE_MOVING,
    [HYBRID_LIFE_STOPPING]  = HYBRID_MODE_WRITING,
};

void hybrid_life_move(HybridImage *s, HybridLife to)
{
    trace_hybrid_life(s, s->life, to);
    assert(moves[s->life][to]);
    hybrid_stack_set_mode(s->stack, modes[to]);
    if (s->node.sealed) {
        hybrid_sealed_set_loaded(s->node.sealed, to != HYBRID_LIFE_UNLOADED);
    }
    qatomic_store_release(&s->life, to);
}

void hybrid_life_go(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    if (s->life == HYBRID_LIFE_READY && bdrv_is_writable(s->bs)) {
        hybrid_life_move(s, HYBRID_LIFE_WRITING);
        hybrid_mover_start(s->mover);
    }
}

void hybrid_life_settle_later(HybridImage *s)
{
    timer_mod(s->settle_timer, 0);
}

typedef struct RunState {
    HybridImage *s;
    HybridCoFunc *func;
    void *opaque;
    Error **errp;
    int ret;
    bool done;
} RunState;

static void coroutine_fn run_entry(void *opaque)
{
    RunState *run = opaque;

    WITH_GRAPH_RDLOCK_GUARD() {
        run->ret = run->func(run->s, run->opaque, run->errp);
    }
    run->done = true;
    aio_wait_kick();
}

int hybrid_run(HybridImage *s, HybridCoFunc *func, void *opaque,
               Error **errp)
{
    RunState run = { .s = s, .func = func, .opaque = opaque, .errp = errp };

    GLOBAL_STATE_CODE();
    assert(!qemu_in_coroutine());
    aio_co_enter(qemu_get_aio_context(),
                 qemu_coroutine_create(run_entry, &run));
    AIO_WAIT_WHILE_UNLOCKED(NULL, !run.done);
    return run.ret;
}
