/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The fast tier as a member of its folder's pool
 *
 * One job reports to the pool, and moves the tier's ceiling to what that
 * grants.  Another keeps the tier's file stocked, so that a full file system
 * shows before a write could fail for it, and only lowers the ceiling too.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/main-loop.h"
#include "qemu/units.h"
#include "block/hybrid/stack/private.h"
#include "trace.h"

/* What a tier has for the guest's flushes, however full the pool is */
#define LEAST_DATA      (4 * MiB)

/* A grant has to grow by this part, or it is not worth the moving back. */
#define GROWTH_PART     32

#define FULL_PAUSE_MS   1000
#define LULL_MS         1000

typedef struct Exchange {
    HybridMember *member;
    HybridReport report;
    HybridGrant grant;
    int64_t free_bytes;
} Exchange;

static HybridTier *fast_tier(HybridStack *s)
{
    return &s->tiers[HYBRID_LEVEL_FAST];
}

static void call_for_report(void *opaque)
{
    HybridStack *s = opaque;

    QEMU_LOCK_GUARD(&s->lock);
    s->room.exchange_is_due = true;
    hybrid_want(s, HYBRID_WANT_FAST);
}

void hybrid_room_init(HybridStack *s)
{
    s->room.timer = aio_timer_new(qemu_get_aio_context(), QEMU_CLOCK_REALTIME,
                                  SCALE_MS, call_for_report, s);
}

static void resign(HybridRoom *room)
{
    timer_del(room->timer);
    g_clear_pointer(&room->member, hybrid_member_free);
    g_clear_pointer(&room->gauge, hybrid_gauge_free);
    g_clear_pointer(&room->path, g_free);
}

void hybrid_room_forget(HybridStack *s)
{
    resign(&s->room);
    s->room = (HybridRoom) { .timer = s->room.timer };
}

void hybrid_room_note_read(HybridStack *s, HybridIo io, bool is_hit)
{
    *(is_hit ? &s->room.hit_bytes : &s->room.missed_bytes) += io.bytes;
    if (s->room.gauge) {
        hybrid_gauge_read(s->room.gauge, io.offset, io.bytes);
    }
}

void hybrid_room_note_write(HybridStack *s, HybridIo io)
{
    if (s->room.gauge) {
        hybrid_gauge_write(s->room.gauge, io.offset, io.bytes);
    }
}

uint64_t hybrid_room_for_pins(HybridTier *tier)
{
    const HybridStore *store = &tier->store;
    uint64_t size = tier->level == HYBRID_LEVEL_FAST ?
                    stack_of(tier)->room.for_pins : 0;

    return MAX(hybrid_tier_capacity(tier),
               (uint64_t)(hybrid_ceiling_at(store, size) - 1) *
               hybrid_log_master_frames(&store->log));
}

void hybrid_room_note_pins(HybridTier *tier)
{
    HybridStack *s = stack_of(tier);
    const HybridSlots *map = &tier->store.slots;
    uint32_t end = MIN(map->end, HYBRID_MAX_SECTION_SIZE * 8ull);
    g_autofree uint8_t *mask = NULL;
    size_t size = 0;

    if (!hybrid_tier_floats(tier)) {
        return;
    }
    mask = g_malloc0(end / 8 + 1);
    for (uint32_t i = 0; i < end; i++) {
        if (hybrid_slot_is_current(&map->slot[i]) &&
            hybrid_is_pinned(s, map->slot[i].block)) {
            mask[i / 8] |= 1 << i % 8;
            size = i / 8 + 1;
        }
    }
    hybrid_log_set_section(&tier->store.log, HYBRID_PINNED_SLOTS,
                           size ? g_bytes_new(mask, size) : NULL);
}

static uint64_t stocked_bytes(const HybridSpace *space)
{
    return hybrid_master_offset(space, space->used + space->in_stock);
}

static uint64_t size_for_pins(HybridStack *s)
{
    uint64_t blocks = s->pin_tier == fast_tier(s) ? hybrid_pins_wanted(s) : 0;

    return blocks ? hybrid_size_for(&fast_tier(s)->store, blocks) : 0;
}

static void GRAPH_RDLOCK prepare(HybridStack *s, Exchange *e)
{
    HybridTier *tier = fast_tier(s);
    HybridStore *store = &tier->store;
    BlockDriverState *bs = hybrid_store_child(store)->bs;
    HybridRoom *room = &s->room;
    struct stat st;
    bool is_local = hybrid_host_stat(bs, &st);

    e->free_bytes = hybrid_host_free_bytes(bs);

    QEMU_LOCK_GUARD(&s->lock);
    e->member = room->member;
    e->report = (HybridReport) {
        .held = is_local ? st.st_blocks * 512 : stocked_bytes(&store->space),
        .least = hybrid_size_for(store, hybrid_blocks(LEAST_DATA)),
        .pinned = size_for_pins(s),
        .most = store->super.self.capacity,
        .dirty = hybrid_bytes(hybrid_tier_dirty(tier)),
        .hit_bytes = room->hit_bytes,
        .missed_bytes = room->missed_bytes,
        .is_busy = s->demand.requests != room->requests_seen,
    };

    /* A boot must not have to wait for its room. */
    if (s->pins.boot.recording) {
        e->report.pinned += e->report.pinned / 4;
    }
    hybrid_gauge_take(room->gauge, &e->report.reading);
    room->requests_seen = s->demand.requests;
    room->exchange_is_due = false;
}

static int exchange(void *opaque)
{
    Exchange *e = opaque;

    e->grant = hybrid_member_exchange(e->member, &e->report);
    return 0;
}

static void set_size(HybridStack *s, uint64_t size)
{
    trace_hybrid_room(s, s->room.size, size);
    s->room.size = size;
    hybrid_fit_ceiling(fast_tier(s));
    hybrid_tier_reconsider(fast_tier(s));
    hybrid_pins_update(s);
    hybrid_want(s, HYBRID_WANT_SLOW | HYBRID_WANT_FAST);
}

static uint64_t choose_size(HybridStack *s, const Exchange *e)
{
    const HybridStore *store = &fast_tier(s)->store;
    uint64_t size = hybrid_tier_floats(fast_tier(s)) ? e->grant.size :
                                                       e->report.most;

    /* Manual pins were promised their room. */
    if (s->pins.manual.blocks) {
        size = MAX(size, hybrid_size_for(store, s->pins.manual.blocks +
                                                hybrid_blocks(LEAST_DATA)));
    }

    /* Once the file system has been full, it needs room to grow into. */
    if (e->free_bytes >= 0 && s->room.has_run_dry &&
        size > e->report.held + e->free_bytes) {
        size = MAX(e->report.held + e->free_bytes, s->room.size);
    }
    return MIN(size, e->report.most);
}

/* Returns whether the tier is going to shrink. */
static bool adopt(HybridStack *s, const Exchange *e)
{
    HybridRoom *room = &s->room;
    uint64_t size = choose_size(s, e);
    unsigned bits = fast_tier(s)->store.space.master_bits;
    bool shrinks = size >> bits < room->size >> bits;

    if (hybrid_tier_floats(fast_tier(s))) {
        room->for_pins = e->grant.for_pins;
    }
    hybrid_gauge_set_horizon(room->gauge, MIN(e->grant.horizon, disk_size(s)));
    if (shrinks || size > room->size + room->size / GROWTH_PART ||
        (size > room->size &&
         (size == e->report.most ||
          (room->size < e->report.pinned && size >= e->report.pinned)))) {
        set_size(s, size);
    }
    room->has_run_dry &= size < e->report.most;
    return shrinks && size < e->report.held;
}

/* A tier of fixed size has nothing to learn while its guest is idle. */
static void plan_next(HybridStack *s, const Exchange *e, bool shrinks)
{
    HybridRoom *room = &s->room;

    room->is_dozing = !e->report.is_busy && !shrinks &&
                      !(e->report.dirty && s->outlook->idle &&
                        e->report.dirty != room->report.dirty) &&
                      e->report.held == room->report.held;
    room->report = e->report;
    room->reported_ms = hybrid_now_ms();
    if (!room->is_dozing) {
        timer_mod(room->timer, room->reported_ms + HYBRID_EXCHANGE_MS);
    } else if (hybrid_tier_floats(fast_tier(s)) || room->has_run_dry) {
        timer_mod(room->timer, hybrid_next_idle_exchange_ms());
    }
}

static void coroutine_fn GRAPH_RDLOCK co_exchange(HybridStack *s)
{
    Exchange e;

    prepare(s, &e);

    /* An idle guest is not held up, and a thread would have to be woken. */
    if (e.report.is_busy) {
        thread_pool_submit_co(exchange, &e);
    } else {
        exchange(&e);
    }
    QEMU_LOCK_GUARD(&s->lock);
    plan_next(s, &e, hybrid_tier_is_working(fast_tier(s)) && adopt(s, &e));
}

static GRAPH_RDLOCK char *find_place(HybridStack *s, const char *fast_dir)
{
    HybridStore *store = &fast_tier(s)->store;
    BlockDriverState *bs = hybrid_store_child(store)->bs;
    struct stat st;

    if (hybrid_has_fixed_length(bs)) {
        return NULL;
    }
    if (hybrid_host_stat(bs, &st)) {
        return hybrid_store_path(store);
    }
    return fast_dir ? g_build_filename(fast_dir, bs->node_name, NULL) : NULL;
}

/* Takes over @path.  One that floats outside any pool still needs a size. */
static void enlist(HybridStack *s, char *path)
{
    g_autofree char *folder = path ? g_path_get_dirname(path) : NULL;
    g_autofree char *name = path ? g_path_get_basename(path) : NULL;
    bool floats = hybrid_tier_floats(fast_tier(s));
    bool has_pool = folder && hybrid_is_fast_dir(folder);

    QEMU_LOCK_GUARD(&s->lock);
    resign(&s->room);
    s->room.path = path;
    s->room.for_pins = 0;
    if (has_pool || (folder && (floats || s->room.size))) {
        s->room.member = hybrid_member_new(folder, name,
                                           floats ? HYBRID_MEMBER_TIER :
                                                    HYBRID_MEMBER_FIXED, 0);
        s->room.gauge = hybrid_gauge_new();
    }
}

void coroutine_fn hybrid_co_join_pool(HybridStack *s, const char *fast_dir)
{
    HybridTier *tier = fast_tier(s);

    if (!hybrid_tier_is_working(tier)) {
        return;
    }
    enlist(s, find_place(s, fast_dir));
    if (!s->room.member) {
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_fit_ceiling(tier);
        return;
    }
    co_exchange(s);
    if (!tier->store.space.is_stocked) {
        hybrid_store_co_begin_stocking(&tier->store);
    }
    hybrid_co_restock(tier);
}

void coroutine_fn hybrid_co_leave_pool(HybridStack *s)
{
    Exchange e;

    if (!s->room.member) {
        return;
    }
    if (hybrid_tier_is_working(fast_tier(s))) {
        hybrid_store_co_give_back(&fast_tier(s)->store, true);
    }
    prepare(s, &e);
    exchange(&e);

    QEMU_LOCK_GUARD(&s->lock);
    resign(&s->room);
}

static int64_t coroutine_fn GRAPH_RDLOCK co_report(HybridStack *s)
{
    BlockDriverState *bs = hybrid_store_child(&fast_tier(s)->store)->bs;
    g_autofree char *path = hybrid_is_still_named(bs, s->room.path) ?
                            NULL : hybrid_host_path(bs);

    if (path && strcmp(path, s->room.path) != 0) {
        enlist(s, g_steal_pointer(&path));
    }
    co_exchange(s);
    return 0;
}

static uint64_t report_pending(HybridStack *s)
{
    return s->room.member && hybrid_tier_floats(fast_tier(s)) &&
           size_for_pins(s) > MAX(s->room.report.pinned, s->room.size);
}

static HybridDue report_is_due(HybridStack *s)
{
    return s->room.member && (s->room.exchange_is_due || report_pending(s)) ?
           HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

/* While the mover's clock runs, looking at the roll takes no wake-up. */
static void wake_with_guest(HybridStack *s, HybridMood mood)
{
    HybridRoom *room = &s->room;

    room->exchange_is_due |= room->is_dozing &&
                             (s->demand.requests != room->requests_seen ||
                              hybrid_now_ms() - room->reported_ms >= LULL_MS);

    /* That is when it writes back, which the roll should soon show. */
    if (room->member && room->is_dozing && mood & HYBRID_MOOD_FELL_IDLE) {
        room->exchange_is_due = true;
        room->report.dirty = 0;
    }
}

static const HybridJob reporting = {
    .name = "report to pool",
    .lane = HYBRID_LANE_FAST,
    .rank = HYBRID_RANK_WATCH,
    .due = report_is_due,
    .co_step = co_report,
    .pending = report_pending,
    .tick = wake_with_guest,
};
hybrid_job_init(reporting);

static bool should_restock(HybridTier *tier)
{
    return hybrid_tier_is_working(tier) &&
           hybrid_space_is_low_on_stock(&tier->store.space) &&
           hybrid_now_ms() >= stack_of(tier)->room.stock_not_before_ms;
}

void coroutine_fn hybrid_co_restock(HybridTier *tier)
{
    HybridStack *s = stack_of(tier);
    HybridRoom *room = &s->room;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (!should_restock(tier)) {
            return;
        }
    }
    if (hybrid_store_co_restock(&tier->store) == 0) {
        return;
    }
    QEMU_LOCK_GUARD(&s->lock);
    room->stock_not_before_ms = hybrid_now_ms() + FULL_PAUSE_MS;
    room->has_run_dry = true;
    room->exchange_is_due = true;
    if (hybrid_tier_is_working(tier)) {
        set_size(s, MIN(room->size, stocked_bytes(&tier->store.space)));
    }
}

static bool has_shrunk(const HybridStore *store)
{
    return store->slots.end > (uint64_t)store->space.ceiling *
                              hybrid_log_master_frames(&store->log) &&
           !hybrid_has_data_above_ceiling(store);
}

/* After a shrinking, a savepoint makes it as short as the map is. */
static bool log_is_too_long(const HybridStore *store)
{
    const HybridLog *log = &store->log;

    return log->masters->len >
           2 * hybrid_log_longest(log, log->ops->encoded_size(log->table));
}

static int64_t coroutine_fn GRAPH_RDLOCK co_keep_stock(HybridStack *s)
{
    HybridTier *tier = fast_tier(s);
    HybridStore *store = &tier->store;
    bool hurries;
    int ret = 0;

    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (has_shrunk(store)) {
            hybrid_slots_trim(&store->slots);
            hybrid_fit_ceiling(tier);
        }
        hurries = log_is_too_long(store);
        if (hurries) {
            hybrid_log_hurry(&store->log, HYBRID_MAX_MASTERS);
        }
    }
    hybrid_co_restock(tier);
    if (hurries) {
        ret = hybrid_co_reclaim(s, tier->level);
    }
    hybrid_store_co_give_back(store, false);

    QEMU_LOCK_GUARD(&s->lock);
    if (s->room.is_dozing) {
        timer_mod_anticipate(s->room.timer,
                             hybrid_now_ms() + HYBRID_EXCHANGE_MS);
    }
    return ret;
}

static uint64_t stock_pending(HybridStack *s)
{
    HybridTier *tier = fast_tier(s);
    const HybridStore *store = &tier->store;

    return s->room.member && hybrid_tier_is_active(tier) &&
           (should_restock(tier) || has_shrunk(store) ||
            hybrid_space_is_overstocked(&store->space) ||
            (log_is_too_long(store) && !s->outlook->failing.delay_ms));
}

static HybridDue stock_is_due(HybridStack *s)
{
    return stock_pending(s) ? HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static const HybridJob stocking = {
    .name = "keep stock",
    .lane = HYBRID_LANE_FAST,
    .rank = HYBRID_RANK_SAVE,
    .due = stock_is_due,
    .co_step = co_keep_stock,
    .pending = stock_pending,
};
hybrid_job_init(stocking);
