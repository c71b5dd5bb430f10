/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Running coroutines: the pieces of a request, and work for the main loop
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "block/hybrid/stack/stack.h"

void coroutine_fn hybrid_tasks_co_run(HybridTasks *tasks, AioTask *task,
                                      size_t size, bool last)
{
    if (last && !tasks->pool) {
        tasks->ret = task->func(task);
        return;
    }
    if (!tasks->pool) {
        tasks->pool = aio_task_pool_new(HYBRID_MAX_TASKS);
    }
    aio_task_pool_start_task(tasks->pool, g_memdup2(task, size));
    tasks->ret = aio_task_pool_status(tasks->pool);
}

int coroutine_fn hybrid_tasks_co_finish(HybridTasks *tasks)
{
    if (tasks->pool) {
        aio_task_pool_wait_all(tasks->pool);
        if (!tasks->ret) {
            tasks->ret = aio_task_pool_status(tasks->pool);
        }
        g_clear_pointer(&tasks->pool, aio_task_pool_free);
    }
    return tasks->ret;
}

typedef struct RunState {
    BDRVHybridState *s;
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

int hybrid_run(BDRVHybridState *s, HybridCoFunc *func, void *opaque,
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
