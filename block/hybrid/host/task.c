/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Running the pieces of a request together
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "block/hybrid/host/host.h"

#define MAX_TASKS 8

void coroutine_fn hybrid_tasks_co_run(HybridTasks *tasks, AioTask *task,
                                      size_t size, bool last)
{
    if (last && !tasks->pool) {
        tasks->ret = task->func(task);
        return;
    }
    if (!tasks->pool) {
        tasks->pool = aio_task_pool_new(MAX_TASKS);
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
