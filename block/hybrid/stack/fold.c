/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Folding the point's runs into the extents beneath them, in disk order
 *
 * Zeroes, and master blocks that hold a whole extent, are "ripe": they need no
 * copy.  The rest is copied, mostly from the clean slots that it has left on
 * the tier.  What a later epoch is about to replace is not worth a copy.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/epochs.h"

/* Looked at in one step */
#define STEP_ENTRIES    1024

/* Home commits after this many blocks, which frees their room. */
#define MAX_UNCOMMITTED 8192

/* A block without a run, that makes one request of those on its two sides */
#define BRIDGE          HYBRID_PLACE_ZERO

/* What is to be copied of one extent */
typedef struct Copy {
    HybridSpan extent;
    uint8_t *data;
    unsigned blocks;
    unsigned writes;
    uint64_t place[HYBRID_EXTENT_BLOCKS];   /* of each in the journal, or 0 */
} Copy;

int coroutine_fn hybrid_co_clear_extents(HybridStack *s, HybridSpan span,
                                         HybridRunKind kind, bool release)
{
    int ret = kind == HYBRID_RUN_ABSENT ? hybrid_archive_co_uncover(s, span) :
                                          0;

    if (ret == 0) {
        ret = hybrid_home_co_clear(&s->home, span, kind, release);
    }
    if (ret == 0 && kind == HYBRID_RUN_ZERO) {
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_archive_note_zeroes(s, span);
    }
    return ret;
}

/* The end of the blocks from @first on that have the same place. */
static unsigned same_until(const uint64_t *place, unsigned first)
{
    unsigned end = first + 1;

    while (end < HYBRID_EXTENT_BLOCKS && place[end] == place[first]) {
        end++;
    }
    return end;
}

static bool point_is_ripe(const HybridLayers *layers)
{
    const uint64_t *place = layers->place[HYBRID_LAYER_POINT];

    for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
        if (place[i] && !hybrid_place_is_data(place[i])) {
            return true;
        }
    }
    return hybrid_layers_master(layers);
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK
co_fold_empty_run(HybridStack *s, HybridSpan span, uint64_t place)
{
    int ret;

    qemu_mutex_unlock(&s->lock);
    ret = hybrid_co_clear_extents(s, span,
                                  place == HYBRID_PLACE_ABSENT ?
                                  HYBRID_RUN_ABSENT : HYBRID_RUN_ZERO,
                                  place != HYBRID_PLACE_ZERO);
    qemu_mutex_lock(&s->lock);
    if (ret == 0) {
        hybrid_journal_erase(journal_of(s), BIT(HYBRID_LAYER_POINT), span);
    }
    return ret;
}

/* Returns how many extents from @index on it has dealt with. */
static int64_t coroutine_fn GRAPH_RDLOCK
co_fold_ripe(HybridStack *s, uint64_t index)
{
    HybridJournal *journal = journal_of(s);
    uint64_t count = HYBRID_COMMIT_CHANGES;
    HybridSpan span = hybrid_extent_span(index);
    HybridLayers layers;
    const uint64_t *place = layers.place[HYBRID_LAYER_POINT];
    HybridLock lock;
    int ret = 0;

    hybrid_rangemap_run(&journal->entries, index, &count);
    hybrid_journal_expand(journal, index, &layers);
    if (!point_is_ripe(&layers)) {
        return count;
    }
    span.count *= count;
    hybrid_co_lock(s, &lock, span, HYBRID_LOCK_WRITE);
    hybrid_rangemap_run(&journal->entries, index, &count);
    hybrid_journal_expand(journal, index, &layers);
    if (hybrid_layers_master(&layers)) {
        hybrid_extents_adopt(&s->home.extents, index,
                             hybrid_layers_master(&layers));
    }

    /* Several extents have one entry only if its runs are whole. */
    for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS && ret == 0;
         i = same_until(place, i)) {
        if (place[i] && !hybrid_place_is_data(place[i])) {
            ret = co_fold_empty_run(s, (HybridSpan) {
                span.block + i, (same_until(place, i) - i) * count
            }, place[i]);
        }
    }
    hybrid_unlock(s, &lock);
    return ret < 0 ? ret : (int64_t)count;
}

/* The point's place for each block that still reads as it does there. */
static void find_unchanged(HybridStack *s, HybridSpan extent, uint64_t *place)
{
    HybridLayers layers;

    hybrid_journal_expand(journal_of(s), extent.block / HYBRID_EXTENT_BLOCKS,
                          &layers);
    for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
        place[i] = layers.place[HYBRID_LAYER_POINT][i];
        if (!hybrid_place_is_data(place[i]) ||
            layers.place[HYBRID_LAYER_CLOSING][i] ||
            layers.place[HYBRID_LAYER_OPEN][i] ||
            hybrid_state_on_writer(s, extent.block + i) == HYBRID_SLOT_DIRTY) {
            place[i] = 0;
        }
    }
}

static void plan_copy(HybridStack *s, Copy *c)
{
    find_unchanged(s, c->extent, c->place);
    for (unsigned i = 0, end; i < HYBRID_EXTENT_BLOCKS; i = end) {
        end = same_until(c->place, i);
        if (!c->place[i] && i && end < HYBRID_EXTENT_BLOCKS &&
            hybrid_can_bridge(s, (HybridSpan) { c->extent.block + i,
                                                end - i })) {
            while (i < end) {
                c->place[i++] = BRIDGE;
            }
        }
    }
}

/* The guest has written somewhere in the extent, and perhaps in place. */
static void leave_out_changed(HybridStack *s, Copy *c)
{
    uint64_t place[HYBRID_EXTENT_BLOCKS];

    find_unchanged(s, c->extent, place);
    for (unsigned i = 0; i < HYBRID_EXTENT_BLOCKS; i++) {
        c->place[i] = c->place[i] == place[i] ? place[i] : 0;
    }
}

/* Moves @run on to the next blocks to be copied, counted within the extent. */
static bool next_run(const Copy *c, HybridSpan *run)
{
    run->block += run->count;
    run->count = 0;
    while (run->block < HYBRID_EXTENT_BLOCKS && !c->place[run->block]) {
        run->block++;
    }
    while (run->block + run->count < HYBRID_EXTENT_BLOCKS &&
           c->place[run->block + run->count]) {
        run->count++;
    }
    return run->count;
}

static HybridSpan on_disk(const Copy *c, HybridSpan run)
{
    return (HybridSpan) { c->extent.block + run.block, run.count };
}

static int coroutine_fn GRAPH_RDLOCK co_read_copy(HybridStack *s, Copy *c)
{
    HybridSpan run = { 0 };
    int ret = 0;

    while (ret == 0 && next_run(c, &run)) {
        hybrid_co_await_turn(s);
        ret = hybrid_co_read_blocks(s, on_disk(c, run),
                                    c->data + hybrid_bytes(run.block),
                                    HYBRID_FOR_MOVER);
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK co_write_copy(HybridStack *s, Copy *c)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, c->data, HYBRID_EXTENT_SIZE);
    HybridHomeWrite how = { HYBRID_BENEATH, .event = BLKDBG_COW_WRITE };
    HybridSpan run = { 0 };
    int ret = 0;

    while (next_run(c, &run)) {
        how.expected += run.count;
    }
    c->blocks = how.expected;
    run = (HybridSpan) { 0 };
    while (ret == 0 && next_run(c, &run)) {
        how.expected -= run.count;
        c->writes++;
        ret = hybrid_home_co_write(&s->home, (HybridIo) {
            hybrid_bytes(c->extent.block + run.block), hybrid_bytes(run.count),
            &qiov, hybrid_bytes(run.block)
        }, how);
    }
    return ret;
}

/* Only the short lock at the end holds up the guest's requests to the tier. */
static int coroutine_fn GRAPH_RDLOCK co_fold_by_copy(HybridStack *s, Copy *c)
{
    HybridSpan run = { 0 };
    HybridLock watch, lock;
    int ret;

    plan_copy(s, c);
    if (!next_run(c, &run)) {
        return 0;
    }
    hybrid_watch(s, &watch, c->extent);
    qemu_mutex_unlock(&s->lock);
    ret = co_read_copy(s, c);
    qemu_mutex_lock(&s->lock);
    if (ret < 0) {
        hybrid_unlock(s, &watch);
        return ret;
    }

    hybrid_co_lock(s, &lock, c->extent, HYBRID_LOCK_HOME);
    if (watch.spoiled) {
        leave_out_changed(s, c);
    }
    hybrid_unlock(s, &watch);
    qemu_mutex_unlock(&s->lock);
    ret = co_write_copy(s, c);
    qemu_mutex_lock(&s->lock);
    hybrid_unlock(s, &lock);
    if (ret < 0) {
        return ret;
    }

    hybrid_co_lock(s, &lock, c->extent, HYBRID_LOCK_WRITE);
    hybrid_log_new_data(&s->home.log, c->extent, NULL);
    for (run = (HybridSpan) { 0 }; next_run(c, &run);) {
        hybrid_journal_erase(journal_of(s), BIT(HYBRID_LAYER_POINT),
                             on_disk(c, run));
    }
    hybrid_unlock(s, &lock);
    return 0;
}

/* Called with the stores' mutex, which it drops meanwhile. */
static int coroutine_fn GRAPH_RDLOCK
co_fold_next(HybridStack *s, HybridFold *fold, Copy *c)
{
    HybridJournal *journal = journal_of(s);
    uint64_t index = hybrid_rangemap_next(fold->copies ? &journal->entries :
                                                         &journal->ripe,
                                          fold->cursor, HYBRID_MAX_EXTENTS);
    int64_t count = 1;

    fold->is_under_way = index < HYBRID_MAX_EXTENTS;
    if (!fold->is_under_way) {
        return 0;
    }
    if (hybrid_rangemap_get(&journal->ripe, index)) {
        count = co_fold_ripe(s, index);
    }
    fold->cursor = index + MAX(count, 1);
    c->extent = hybrid_extent_span(index);
    return fold->copies && count == 1 ? co_fold_by_copy(s, c) : MIN(count, 0);
}

int64_t coroutine_fn hybrid_co_fold_step(HybridStack *s, HybridFold *fold)
{
    uint64_t blocks = 0;
    Copy c = { 0 };
    bool commit;
    int ret = 0;

    QEMU_LOCK_GUARD(&s->write_back_lock);
    c.data = fold->copies ? hybrid_job_scratch(s) : NULL;
    for (unsigned i = 0; i < STEP_ENTRIES && ret == 0; i++) {
        QEMU_LOCK_GUARD(&s->lock);
        if (!fold->is_under_way ||
            hybrid_pace_step_is_over(s, c.writes, hybrid_bytes(blocks))) {
            break;
        }
        c.blocks = 0;
        ret = co_fold_next(s, fold, &c);
        blocks += c.blocks;
    }
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        fold->uncommitted += blocks;
        commit = fold->copies &&
                 (!fold->is_under_way || fold->uncommitted >= MAX_UNCOMMITTED);
        fold->uncommitted = commit ? 0 : fold->uncommitted;
        if (hybrid_journal_is_empty(journal_of(s))) {
            hybrid_journal_close_masters(journal_of(s));
        }
    }
    if (ret == 0 && commit) {
        ret = hybrid_store_co_reclaim(&s->home);
    }
    return ret < 0 ? ret : hybrid_bytes(blocks);
}

int coroutine_fn hybrid_co_fold_all(HybridStack *s, bool copies)
{
    HybridFold fold = { .is_under_way = true, .copies = copies };
    int64_t ret = 0;

    while (ret >= 0 && fold.is_under_way) {
        ret = hybrid_co_fold_step(s, &fold);
    }
    return MIN(ret, 0);
}

int64_t coroutine_fn hybrid_co_copy_step(HybridStack *s)
{
    HybridEpochs *e = &s->epochs;
    int64_t ret;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!e->copying.is_under_way) {
            e->copying = (HybridFold) { .is_under_way = true, .copies = true };
            e->may_copy = false;
        }
    }
    ret = hybrid_co_fold_step(s, &e->copying);

    QEMU_LOCK_GUARD(&s->lock);
    e->may_copy |= ret < 0;
    return ret;
}

int64_t coroutine_fn hybrid_co_ripe_step(HybridStack *s)
{
    return hybrid_co_fold_step(s, &s->epochs.ripe);
}
