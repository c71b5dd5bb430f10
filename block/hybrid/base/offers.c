/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Filling and tending this user's shelf, on one worker thread at a time
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/host-utils.h"
#include "qemu/units.h"
#include "block/hybrid/base/private.h"

/* Beyond this, a boot waits for the SSD, and other offers lapse. */
#define MAX_PENDING     (16 * MiB)

#define MIN_NAP_NS      (SCALE_MS / 2)
#define MAX_NAP_NS      (50 * SCALE_MS)

/* A process that holds a claim for longer is taken to be stopped. */
#define PATIENCE_NS     (3 * NANOSECONDS_PER_SECOND)

/* After meeting a claim, a boot takes itself to be one of a storm. */
#define CROWDED_MS      3000

/* How a boot waits for the pool's other members to shrink */
#define ROOM_NAPS       40
#define ROOM_NAP_US     50000

/* Waiting that has been in vain is not tried again for this long. */
#define IMPATIENT_MS    30000

/* A large shelf is tidied at most once in this many seconds. */
#define TIDY_INTERVAL   3600
#define QUICKLY_TIDIED  (1 << 16)

/* Free slots are given back once they are this part of the file. */
#define HOLES_PART      16

bool coroutine_fn hybrid_co_be_patient(HybridSealed *s, HybridPatience *p)
{
    int64_t nap = MIN(MAX(p->waited_ns / 4, MIN_NAP_NS), MAX_NAP_NS);

    if (p->waited_ns >= PATIENCE_NS) {
        QEMU_LOCK_GUARD(&s->lock);
        s->claims_from_ms = hybrid_now_ms() + IMPATIENT_MS;
        return false;
    }
    if (qatomic_read(&s->bs->quiesce_counter)) {
        return false;
    }
    p->waited_ns += nap;
    qemu_co_sleep_ns(QEMU_CLOCK_REALTIME, nap);
    return true;
}

int hybrid_shared_claim(HybridSealed *s, const HybridView *view, HybridUse use,
                        uint64_t first, uint64_t last)
{
    int claim;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!view || !view->own || hybrid_now_ms() < s->claims_from_ms) {
            return -ENOENT;
        }
    }
    claim = use.kind >= HYBRID_USE_BOOT && hybrid_shared_may_take(s, use.kind) ?
            hybrid_claim(view->own->dir, &s->name, first, last) : -ENOENT;
    if (claim == -EAGAIN) {
        qatomic_set_i64(&s->crowded_until_ms, hybrid_now_ms() + CROWDED_MS);
    }
    return claim;
}

static bool begin_visit(HybridVisit *v, const HybridView *view)
{
    return view && view->own &&
           hybrid_visit_begin(v, hybrid_folder_open(view->folder, true),
                              view->own, hybrid_room_reach(view->folder));
}

static uint64_t wanted_by_boots(HybridShelf *shelf, const HybridOffer *offers,
                                unsigned count)
{
    HybridShelfPlaces places;
    uint64_t blocks = 0;

    hybrid_mappings_enter();
    for (const HybridOffer *o = offers; o < offers + count; o++) {
        if (o->use.kind >= HYBRID_USE_BOOT) {
            blocks += ctpop16(o->asked & ~hybrid_shelf_find(&shelf->index,
                                                            o->digest, o->asked,
                                                            &places));
        }
    }
    return blocks;
}

/* Or else a boot would push out what other boots need. */
static void await_room(HybridSealed *s, const HybridView *view, uint64_t wanted)
{
    HybridFolder *folder = view->folder;

    for (unsigned i = 0; hybrid_room_balance(s, folder, view->own, wanted,
                                             false); i++) {
        WITH_QEMU_LOCK_GUARD(&folder->lock) {
            if (i == ROOM_NAPS) {
                folder->patient_from_ms = hybrid_now_ms() + IMPATIENT_MS;
            }
            if (hybrid_now_ms() < folder->patient_from_ms) {
                return;
            }
        }
        g_usleep(ROOM_NAP_US);
    }
}

static int put_all(HybridSealed *s, HybridFolder *folder, HybridVisit *v,
                   const HybridOffer *offers, unsigned count)
{
    unsigned base = hybrid_shelf_base(&v->shelf->index, &s->name, true);
    HybridShelfQuota quota = hybrid_shared_quota(s, folder, base);
    int result = 0;

    for (const HybridOffer *o = offers; o < offers + count; o++) {
        uint64_t blocks = 0;
        int ret = hybrid_visit_put(v, o, base, quota, &blocks);

        stat64_add(&s->io.writes, blocks > 0);
        stat64_add(&s->io.written_bytes, hybrid_bytes(blocks));
        if (ret < 0) {
            hybrid_shared_refuse(s, o->use.kind, ret);
            result = ret;
        }
        if (ret < 0 && ret != -EDQUOT) {
            return ret;
        }
    }
    qatomic_set(&s->is_capped,
                hybrid_shelf_quota_is_met(&v->shelf->index, quota, 0));
    return result;
}

int hybrid_shared_put(HybridSealed *s, const HybridOffer *offers,
                      unsigned count)
{
    g_autoptr(HybridView) view = hybrid_view_renew(s, offers->use.kind,
                                                   HYBRID_VIEW_RECENT);
    uint64_t wanted = 0;
    HybridVisit visit;
    int ret;

    if (view && view->own && view->own->is_writable) {
        wanted = wanted_by_boots(view->own, offers, count);
        await_room(s, view, wanted);
    }
    if (!begin_visit(&visit, view)) {
        hybrid_shared_refuse(s, offers->use.kind, -EIO);
        return -EIO;
    }
    if (visit.shelf != view->own) {
        hybrid_room_balance(s, view->folder, visit.shelf, wanted, true);
    }
    ret = put_all(s, view->folder, &visit, offers, count);
    hybrid_visit_leave(&visit);
    return ret;
}

/* Once: what version 1 has left, and a copy that too many can read. */
static void clear_old_copies(HybridSealed *s, HybridFolder *folder)
{
    g_autoptr(DIR) list = qatomic_xchg(&folder->has_cleared, true) ? NULL :
                          opendir(folder->fast_dir);
    struct dirent *entry;
    unsigned failures = 0;

    while (list && (entry = readdir(list))) {
        if (hybrid_is_old_copy_name(entry->d_name)) {
            hybrid_clear_old_copy(dirfd(list), entry->d_name, false, &failures);
        } else if (g_str_has_prefix(entry->d_name, HYBRID_SHELF_PREFIX) &&
                   strcmp(entry->d_name, folder->name) != 0) {
            hybrid_sweep_exposed(dirfd(list), entry->d_name, &s->name);
        }
    }
}

static bool has_many_holes(const HybridShelfIndex *index)
{
    uint32_t end = hybrid_shelf_end(index);

    return end - MIN(end, hybrid_shelf_blocks(index)) > end / HOLES_PART;
}

/* Takes the writer's lock only if there is something to do. */
static void tend(HybridSealed *s, bool after_boot)
{
    g_autoptr(HybridView) view = hybrid_view_renew(s, HYBRID_USE_GUEST,
                                                   HYBRID_VIEW_RECENT);
    HybridShelfIndex *index;
    HybridVisit visit;
    unsigned base;
    bool is_untidy;

    if (!view || !view->own || !view->own->is_writable) {
        return;
    }
    clear_old_copies(s, view->folder);
    index = &view->own->index;
    if (hybrid_shelf_base(index, &s->name, false)) {
        hybrid_room_balance(s, view->folder, view->own, 0, after_boot);
    }
    is_untidy = (after_boot && hybrid_shelf_end(index) <= QUICKLY_TIDIED) ||
                hybrid_shelf_is_unused(hybrid_peek(&index->header->tidied) << 1,
                                       hybrid_shelf_now(), TIDY_INTERVAL);
    if ((!is_untidy && !has_many_holes(index) &&
         hybrid_shelf_end(index) <= hybrid_peek(&index->header->room) &&
         hybrid_shelf_base(index, &s->name, false)) ||
        !hybrid_shared_may_take(s, HYBRID_USE_GUEST)) {
        return;
    }
    if (!begin_visit(&visit, view)) {
        hybrid_shared_refuse(s, HYBRID_USE_GUEST, -EIO);
        return;
    }
    index = &visit.shelf->index;
    base = hybrid_shelf_base(index, &s->name, true);
    hybrid_room_balance(s, view->folder, visit.shelf, 0, false);
    if (is_untidy) {
        hybrid_visit_tidy(&visit, hybrid_shared_quota(s, view->folder, base));
    }
    if (hybrid_shelf_end(index) > hybrid_peek(&index->header->room)) {
        hybrid_visit_shrink(&visit, hybrid_peek(&index->header->room), true);
    } else if (has_many_holes(index)) {
        hybrid_visit_shrink(&visit, hybrid_shelf_blocks(index), false);
    }
    hybrid_visit_leave(&visit);
}

void hybrid_shared_tidy(HybridSealed *s)
{
    tend(s, true);
}

static void let_go(HybridOffer *offers, unsigned count, const int *claims,
                   unsigned nr_claims)
{
    for (unsigned i = 0; i < count; i++) {
        g_bytes_unref(offers[i].data);
    }
    for (unsigned i = 0; i < nr_claims; i++) {
        hybrid_close(claims[i]);
    }
}

/* False once there is nothing left, and another worker may start. */
static bool work_once(HybridSealed *s)
{
    g_autofree HybridOffer *offers = NULL;
    g_autofree int *claims = NULL;
    gsize count, nr_claims;
    bool wants_round;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        offers = g_array_steal(s->offers, &count);
        claims = g_array_steal(s->claims, &nr_claims);
        wants_round = s->wants_round;
        s->wants_round = false;
        s->is_working = count || wants_round;
    }
    if (count && hybrid_shared_may_take(s, HYBRID_USE_GUEST)) {
        hybrid_shared_put(s, offers, count);
    }
    let_go(offers, count, claims, nr_claims);
    if (wants_round) {
        tend(s, false);
    }
    QEMU_LOCK_GUARD(&s->lock);
    s->pending_bytes -= count * HYBRID_CHUNK_SIZE;
    return count || wants_round;
}

static int work(void *opaque)
{
    while (work_once(opaque)) {
        /* More may have come meanwhile. */
    }
    return 0;
}

static void finish_work(void *opaque, int ret)
{
    HybridSealed *s = opaque;

    bdrv_dec_in_flight(s->bs);
}

/* With the lock. */
static void start_worker(HybridSealed *s)
{
    if (!s->is_working) {
        s->is_working = true;
        bdrv_inc_in_flight(s->bs);
        thread_pool_submit_aio(work, s, finish_work, s);
    }
}

static bool try_to_queue(HybridSealed *s, HybridOffer *offers, unsigned count,
                         int claim)
{
    QEMU_LOCK_GUARD(&s->lock);
    if (s->pending_bytes >= MAX_PENDING) {
        return false;
    }
    g_array_append_vals(s->offers, offers, count);
    g_array_append_val(s->claims, claim);
    s->pending_bytes += count * HYBRID_CHUNK_SIZE;
    start_worker(s);
    return true;
}

void coroutine_fn hybrid_shared_co_offer(HybridSealed *s, HybridOffer *offers,
                                         unsigned count, int claim)
{
    HybridPatience patience = { 0 };

    while (count && hybrid_shared_may_take(s, offers->use.kind)) {
        if (try_to_queue(s, offers, count, claim)) {
            return;
        }
        if (offers->use.kind == HYBRID_USE_GUEST ||
            !hybrid_co_be_patient(s, &patience)) {
            break;
        }
    }
    if (patience.waited_ns >= PATIENCE_NS) {
        hybrid_shared_refuse(s, offers->use.kind, -ETIMEDOUT);
    }
    let_go(offers, count, &claim, 1);
}

void hybrid_shared_note_read(HybridSealed *s, HybridIo io, HybridUse use)
{
    int64_t now = hybrid_now_ms();
    bool is_due = now >= qatomic_read_i64(&s->next_round_ms);

    /* What boots read has its room as pinned. */
    if (use.kind == HYBRID_USE_GUEST && use.heat) {
        unsigned number = qatomic_fetch_inc(&s->nr_recent);

        hybrid_poke(&s->recent[number % HYBRID_RECENT_READS],
                    hybrid_recent_read(io));
        is_due |= (number + 1) % (HYBRID_RECENT_READS / 2) == 0;
    }
    if (is_due) {
        QEMU_LOCK_GUARD(&s->lock);
        qatomic_set_i64(&s->next_round_ms, now + HYBRID_EXCHANGE_MS);
        s->wants_round = true;
        start_worker(s);
    }
}
