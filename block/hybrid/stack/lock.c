/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Locks on ranges of the guest's disk
 *
 * Locks are granted in the order of asking.  A write lock comes before a home
 * lock, and the holder of a home lock waits for no other.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/readaround.h"
#include "block/hybrid/stack/stack.h"

static bool kinds_conflict(HybridLockKind a, HybridLockKind b)
{
    if (a == HYBRID_LOCK_HOME || b == HYBRID_LOCK_HOME) {
        return a == b;
    }
    return a != HYBRID_LOCK_WATCH && b != HYBRID_LOCK_WATCH &&
           (a == HYBRID_LOCK_WRITE || b == HYBRID_LOCK_WRITE);
}

/* Returns an earlier lock that @lock has to wait for, and spoils watches. */
static HybridLock *meet_earlier(BDRVHybridState *s, HybridLock *lock)
{
    HybridLock *other, *obstacle = NULL;

    /* The list leads through many coroutines' stacks, so a walk is dear. */
    if (lock->kind == HYBRID_LOCK_READ && !s->write_locks) {
        return NULL;
    }
    for (other = QTAILQ_FIRST(&s->locks); other != lock;
         other = QTAILQ_NEXT(other, next)) {
        if (hybrid_spans_overlap(lock->span, other->span)) {
            other->spoiled |= lock->kind == HYBRID_LOCK_WRITE;
            lock->spoiled |= other->kind == HYBRID_LOCK_WRITE;
            if (kinds_conflict(lock->kind, other->kind)) {
                obstacle = other;
            }
        }
    }
    return obstacle;
}

static void enqueue(BDRVHybridState *s, HybridLock *lock, HybridSpan span,
                    HybridLockKind kind)
{
    *lock = (HybridLock) { .span = span, .kind = kind };
    qemu_co_queue_init(&lock->waiters);
    QTAILQ_INSERT_TAIL(&s->locks, lock, next);
    s->write_locks += kind == HYBRID_LOCK_WRITE;
}

void coroutine_fn hybrid_co_lock(BDRVHybridState *s, HybridLock *lock,
                                 HybridSpan span, HybridLockKind kind)
{
    enqueue(s, lock, span, kind);
    for (HybridLock *obstacle = meet_earlier(s, lock); obstacle;
         obstacle = meet_earlier(s, lock)) {
        qemu_co_queue_wait(&obstacle->waiters, &s->lock);
    }
    lock->spoiled = false;
}

void hybrid_watch(BDRVHybridState *s, HybridLock *lock, HybridSpan span)
{
    enqueue(s, lock, span, HYBRID_LOCK_WATCH);
    meet_earlier(s, lock);
}

/* Only a coroutine holds a lock with waiters, so none of them runs in here. */
void hybrid_unlock(BDRVHybridState *s, HybridLock *lock)
{
    if (lock->kind == HYBRID_LOCK_WRITE) {
        hybrid_buffer_forget(s, lock->span);
        s->write_locks--;
    }
    QTAILQ_REMOVE(&s->locks, lock, next);
    qemu_co_enter_all(&lock->waiters, NULL);
}

void hybrid_spoil_watches(BDRVHybridState *s)
{
    HybridLock *lock;

    QTAILQ_FOREACH(lock, &s->locks, next) {
        lock->spoiled = true;
    }
    hybrid_buffer_empty(s);
}

bool hybrid_block_is_busy(BDRVHybridState *s, uint64_t block)
{
    HybridLock *lock;

    QTAILQ_FOREACH(lock, &s->locks, next) {
        if (block - lock->span.block < lock->span.count) {
            return true;
        }
    }
    return false;
}
