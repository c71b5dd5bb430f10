/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Locks on ranges of the guest's disk
 *
 * Locks are granted in the order of asking.  A write lock comes before a home
 * lock, and the holder of a home lock waits for no other.
 *
 * Their list leads through many coroutines' stacks, so a walk is dear.  A count
 * of the locks on each block, folded into a small table, spares most walks.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"
#include "block/hybrid/stack/readaround.h"

static bool kinds_conflict(HybridLockKind a, HybridLockKind b)
{
    if (a == HYBRID_LOCK_HOME || b == HYBRID_LOCK_HOME) {
        return a == b;
    }
    return a != HYBRID_LOCK_WATCH && b != HYBRID_LOCK_WATCH &&
           (a == HYBRID_LOCK_WRITE || b == HYBRID_LOCK_WRITE);
}

/* Returns an earlier lock that @lock has to wait for, and spoils watches. */
static HybridLock *meet_earlier(HybridStack *s, HybridLock *lock)
{
    HybridLock *other, *obstacle = NULL;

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

/* Returns whether any of those counts was above 0. */
static bool add_to_counts(HybridStack *s, HybridSpan span, int delta)
{
    uint32_t before = 0;

    for (unsigned i = 0; i < MIN(span.count, HYBRID_LOCK_COUNTS); i++) {
        uint32_t *count = &s->lock_counts[(span.block + i) %
                                          HYBRID_LOCK_COUNTS];

        before |= *count;
        *count += delta;
    }
    return before;
}

/* Returns what meet_earlier() does. */
static HybridLock *enqueue(HybridStack *s, HybridLock *lock,
                           HybridSpan span, HybridLockKind kind)
{
    *lock = (HybridLock) { .span = span, .kind = kind };
    qemu_co_queue_init(&lock->waiters);
    QTAILQ_INSERT_TAIL(&s->locks, lock, next);
    return add_to_counts(s, span, 1) ? meet_earlier(s, lock) : NULL;
}

void coroutine_fn hybrid_co_lock(HybridStack *s, HybridLock *lock,
                                 HybridSpan span, HybridLockKind kind)
{
    for (HybridLock *obstacle = enqueue(s, lock, span, kind); obstacle;
         obstacle = meet_earlier(s, lock)) {
        qemu_co_queue_wait(&obstacle->waiters, &s->lock);
    }
    lock->spoiled = false;
}

void hybrid_watch(HybridStack *s, HybridLock *lock, HybridSpan span)
{
    enqueue(s, lock, span, HYBRID_LOCK_WATCH);
}

/* Only a coroutine holds a lock with waiters, so none of them runs in here. */
void hybrid_unlock(HybridStack *s, HybridLock *lock)
{
    if (lock->kind == HYBRID_LOCK_WRITE) {
        hybrid_buffer_forget(s, lock->span);
    }
    add_to_counts(s, lock->span, -1);
    QTAILQ_REMOVE(&s->locks, lock, next);
    qemu_co_enter_all(&lock->waiters, NULL);
}

void hybrid_spoil_watches(HybridStack *s)
{
    HybridLock *lock;

    QTAILQ_FOREACH(lock, &s->locks, next) {
        lock->spoiled = true;
    }
    hybrid_buffer_empty(s);
}

static bool is_locked(HybridStack *s, uint64_t block, unsigned kinds)
{
    HybridLock *lock;

    if (!s->lock_counts[block % HYBRID_LOCK_COUNTS]) {
        return false;
    }
    QTAILQ_FOREACH(lock, &s->locks, next) {
        if (block - lock->span.block < lock->span.count &&
            kinds & BIT(lock->kind)) {
            return true;
        }
    }
    return false;
}

bool hybrid_block_is_busy(HybridStack *s, uint64_t block)
{
    return is_locked(s, block, UINT_MAX);
}

bool hybrid_block_is_changing(HybridStack *s, uint64_t block)
{
    return is_locked(s, block, BIT(HYBRID_LOCK_WRITE));
}

bool coroutine_fn hybrid_co_upgrade_watch(HybridStack *s, HybridLock *watch)
{
    if (watch->spoiled) {
        return false;
    }
    /* No writer has come, and those that come now queue behind this lock. */
    hybrid_unlock(s, watch);
    hybrid_co_lock(s, watch, watch->span, HYBRID_LOCK_WRITE);
    return true;
}

void coroutine_fn hybrid_stack_co_lock(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_co_lock(s, &s->everything, (HybridSpan) { 0, HYBRID_MAX_BLOCKS },
                   HYBRID_LOCK_WRITE);
}

void hybrid_stack_unlock(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    hybrid_unlock(s, &s->everything);
}
