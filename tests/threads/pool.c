/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * QEMU's thread pool hands work back with fences, which ThreadSanitizer cannot
 * see.  Without this it would take every buffer of every request for a race.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"

int coroutine_fn submit_visibly(ThreadPoolFunc *func, void *arg)
    asm("__wrap_thread_pool_submit_co");
int coroutine_fn really_submit(ThreadPoolFunc *func, void *arg)
    asm("__real_thread_pool_submit_co");

typedef struct Work {
    ThreadPoolFunc *func;
    void *arg;
    int result;
} Work;

static int run_work(void *opaque)
{
    Work *work = opaque;

    qatomic_store_release(&work->result, work->func(work->arg));
    return 0;
}

int coroutine_fn submit_visibly(ThreadPoolFunc *func, void *arg)
{
    Work work = { func, arg };

    really_submit(run_work, &work);
    return qatomic_load_acquire(&work.result);
}
