/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Sharing a pool's budget out
 *
 * Room goes, as long as it lasts, to:
 *
 *   1. what cannot be taken, and the least that each running member needs;
 *   2. pins;
 *   3. some room to work in, for each busy member;
 *   4. whatever saves the most disk time for each byte;
 *   5. what members hold, and what busy ones are about to fill;
 *   6. running members, in case they need it.
 *
 * Where a round has too little for all, the smallest members come first.
 */

#include "hybrid/plain.h"
#include "hybrid/roll.h"

#define MIB (1ull << 20)

/* The part of the room within a pool's reach that it leaves free */
#define RESERVE_PART    16

/* A tally lasts this long, and so much longer for each member. */
#define TALLY_MS        100
#define MEMBER_MS       20

/* Gains halve while the members read this many budgets' worth again. */
#define HALF_LIFE       2.0

/* A member is busy for this long after a request; then its gains fade. */
#define BUSY_MS         5000
#define FADING_MS       30000.0

#define REFUSAL_MS      10000

/* Room that changes hands has to be filled anew. */
#define HOLDER_BONUS    1.5

#define EMPTY_TIER      (MIB / 4)
#define WORKING_ROOM    (64 * MIB)
#define WORKING_PART    8
#define GROWING_ROOM    (16 * MIB)
#define SPARE_ROOM      (1024 * MIB)

typedef struct Holder {
    const HybridEntry *entry;   /* NULL unless this index holds room */
    bool keeps;                 /* nothing makes it shrink */
    bool is_running;
    bool is_busy;
    uint64_t size;              /* so far */
    uint64_t useful;            /* of that, what has been found to pay */
    uint64_t wish;              /* in this round */
    uint64_t with_pins;
} Holder;

/* A stretch of a curve, over which each byte saves the same */
typedef struct Bid {
    Holder *holder;
    uint64_t bytes;
    double price;
} Bid;

typedef struct Sharing {
    const HybridTally *tally;
    const HybridEntry *entries;
    unsigned count;
    unsigned *holder_of;
    Holder *holders;
    uint64_t left;
} Sharing;

#define FOREACH_HOLDER(h, s)                                                \
    for (Holder *h = (s)->holders; h < (s)->holders + (s)->count; h++)      \
        if (h->entry)

static uint64_t excess(uint64_t a, uint64_t b)
{
    return a - MIN(a, b);
}

/* The wall clock may have been set back. */
static int64_t time_apart(int64_t a_ms, int64_t b_ms)
{
    return ABS(a_ms - b_ms);
}

uint64_t hybrid_default_budget(uint64_t held, uint64_t free)
{
    return held + free - (held + free) / RESERVE_PART;
}

void hybrid_roll_holders(const HybridEntry *entries, unsigned count,
                         unsigned *holders)
{
    g_autoptr(GHashTable) newest = g_hash_table_new(g_str_hash, g_str_equal);

    for (const HybridEntry *e = entries; e < entries + count; e++) {
        const HybridEntry *other = g_hash_table_lookup(newest, e->name);

        if (!other || e->written_ms > other->written_ms) {
            g_hash_table_insert(newest, (void *)e->name, (void *)e);
        }
    }
    for (unsigned i = 0; i < count; i++) {
        holders[i] = (const HybridEntry *)g_hash_table_lookup(
            newest, entries[i].name) - entries;
    }
}

uint64_t hybrid_roll_held(const HybridEntry *entries, unsigned count)
{
    g_autofree unsigned *holders = g_new(unsigned, count);
    uint64_t held = 0;

    hybrid_roll_holders(entries, count, holders);
    for (unsigned i = 0; i < count; i++) {
        held += holders[i] == i ? entries[i].report.held : 0;
    }
    return held;
}

bool hybrid_entry_is_silent(const HybridEntry *entry, int64_t now_ms)
{
    return entry->kind == HYBRID_MEMBER_TIER && !entry->is_stopped &&
           time_apart(now_ms, entry->written_ms) >
           (entry->report.is_busy ? BUSY_MS : HYBRID_IDLE_EXCHANGE_MS * 3 / 2);
}

bool hybrid_entry_has_refused(const HybridEntry *entry, int64_t now_ms)
{
    return entry->refused_ms &&
           time_apart(now_ms, entry->refused_ms) < REFUSAL_MS;
}

void hybrid_tally_advance(HybridTally *tally, const HybridEntry *entries,
                          unsigned count, uint64_t budget, int64_t now_ms)
{
    double newest = 0;
    uint64_t reused = 0;

    for (const HybridEntry *e = entries; e < entries + count; e++) {
        reused += e->report.reading.reused_bytes;
        newest = MAX(newest, e->report.reading.curve.clock);
    }
    *tally = (HybridTally) {
        .written_ms = now_ms,
        .members = count,
        .budget = budget,
        .reused_bytes = reused,
        .clock = !tally->written_ms ? newest : tally->clock +
                 MIN(excess(reused, tally->reused_bytes) /
                     (HALF_LIFE * MAX(budget, MIB)), 1),
    };
}

bool hybrid_tally_is_old(const HybridTally *tally, bool is_busy, int64_t now_ms)
{
    return time_apart(now_ms, tally->written_ms) >=
           MAX(TALLY_MS + MEMBER_MS * (int64_t)tally->members,
               is_busy ? 0 : HYBRID_IDLE_EXCHANGE_MS / 2);
}

static void find_holders(Sharing *s)
{
    int64_t now_ms = s->tally->written_ms;

    hybrid_roll_holders(s->entries, s->count, s->holder_of);
    for (unsigned i = 0; i < s->count; i++) {
        const HybridEntry *e = &s->entries[i];
        Holder *h = &s->holders[s->holder_of[i]];

        if (!e->kind) {
            continue;
        }
        h->is_running |= !e->is_stopped;
        h->is_busy |= !e->is_stopped &&
                      time_apart(now_ms, e->busy_ms) < BUSY_MS;
        if (s->holder_of[i] == i) {
            h->entry = e;
            h->keeps = e->kind == HYBRID_MEMBER_FIXED ||
                       hybrid_entry_is_silent(e, now_ms) ||
                       hybrid_entry_has_refused(e, now_ms);
        }
    }
}

static uint64_t held_by(const Holder *h)
{
    return h->entry->report.held;
}

/* What is stopped does not grow. */
static uint64_t most_for(const Holder *h)
{
    return h->is_running ? h->entry->report.most : held_by(h);
}

static uint64_t about_to_hold(const Holder *h)
{
    return held_by(h) + (h->is_busy ? MAX(held_by(h) / 2, GROWING_ROOM) : 0);
}

static void give(Sharing *s, Holder *h, uint64_t size)
{
    s->left = excess(s->left, excess(size, h->size));
    h->size = MAX(h->size, size);
}

static void give_necessities(Sharing *s)
{
    FOREACH_HOLDER(h, s) {
        const HybridReport *report = &h->entry->report;

        give(s, h, h->is_running ? report->least :
             MIN(report->held, h->entry->kind == HYBRID_MEMBER_STORE ?
                               report->least : EMPTY_TIER));
        if (h->keeps) {
            give(s, h, report->held);
        }
        if (h->entry->kind == HYBRID_MEMBER_FIXED) {
            give(s, h, MIN(about_to_hold(h), report->most));
        }
    }
}

static uint64_t needed_for_level(const Sharing *s, uint64_t level)
{
    uint64_t bytes = 0;

    FOREACH_HOLDER(h, s) {
        bytes += excess(MIN(h->wish, level), h->size);
    }
    return bytes;
}

/* Raises all towards their wishes, up to the highest level that fits. */
static void grant_wishes(Sharing *s)
{
    uint64_t level = 0;

    FOREACH_HOLDER(h, s) {
        h->wish = h->keeps ? 0 : MIN(h->wish, most_for(h));
    }
    for (uint64_t bit = 1ull << 50; bit >= HYBRID_BLOCK_SIZE; bit /= 2) {
        level += needed_for_level(s, level + bit) <= s->left ? bit : 0;
    }
    FOREACH_HOLDER(h, s) {
        give(s, h, MIN(h->wish, level));
    }
}

static void give_pins(Sharing *s)
{
    FOREACH_HOLDER(h, s) {
        h->wish = h->entry->report.pinned;
    }
    grant_wishes(s);
    FOREACH_HOLDER(h, s) {
        h->with_pins = h->size + s->left;
    }
}

static void give_working_room(Sharing *s)
{
    unsigned busy = 0;

    FOREACH_HOLDER(h, s) {
        busy += h->is_busy;
    }
    FOREACH_HOLDER(h, s) {
        h->wish = !h->is_busy || h->entry->kind != HYBRID_MEMBER_TIER ? 0 :
                  MIN(WORKING_ROOM, s->tally->budget / WORKING_PART / busy);
    }
    grant_wishes(s);
}

/* The entries of one store and one base are about the same blocks. */
static GHashTable *sum_curves(const Sharing *s)
{
    GHashTable *sums = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
                                             g_free);

    for (unsigned i = 0; i < s->count; i++) {
        const HybridEntry *e = &s->entries[i];
        HybridCurve curve = e->report.reading.curve;
        int64_t quiet_ms = time_apart(s->tally->written_ms, e->busy_ms);
        double weight = 1 / (1 + MAX(quiet_ms - BUSY_MS, 0) / FADING_MS);
        g_autofree char *id = NULL;
        double *sum;

        if (!e->kind || s->holders[s->holder_of[i]].keeps) {
            continue;
        }
        id = g_strdup_printf("%u %" G_GUINT64_FORMAT, s->holder_of[i], e->key);
        sum = g_hash_table_lookup(sums, id);
        if (!sum) {
            sum = g_new0(double, HYBRID_CURVE_STEPS);
            g_hash_table_insert(sums, g_steal_pointer(&id), sum);
        }
        hybrid_curve_age(&curve, s->tally->clock);
        for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
            sum[step] += curve.gain[step] * weight;
        }
    }
    return sums;
}

/* Its prices fall: a step that pays only with later ones is joined to them. */
static void add_bids(GArray *bids, Holder *h, const double *gains)
{
    unsigned first = bids->len;
    uint64_t from = 0;

    for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
        uint64_t to = hybrid_curve_size(step);
        Bid bid = { h, to - from, gains[step] / (to - from) };

        if (h->entry->report.least + from < held_by(h)) {
            bid.price *= HOLDER_BONUS;
        }
        while (bids->len > first &&
               g_array_index(bids, Bid, bids->len - 1).price <= bid.price) {
            Bid last = g_array_index(bids, Bid, bids->len - 1);

            bid.price = (bid.price * bid.bytes + last.price * last.bytes) /
                        (bid.bytes + last.bytes);
            bid.bytes += last.bytes;
            g_array_set_size(bids, bids->len - 1);
        }
        g_array_append_val(bids, bid);
        from = to;
    }
}

static int highest_first(const void *a, const void *b)
{
    const Bid *x = a, *y = b;

    return x->price != y->price ? (x->price < y->price ? 1 : -1) :
           (x->holder > y->holder) - (x->holder < y->holder);
}

static void give_what_pays(Sharing *s)
{
    g_autoptr(GArray) bids = g_array_new(false, false, sizeof(Bid));
    g_autoptr(GHashTable) sums = sum_curves(s);
    GHashTableIter iter;
    void *id, *gains;

    g_hash_table_iter_init(&iter, sums);
    while (g_hash_table_iter_next(&iter, &id, &gains)) {
        add_bids(bids, &s->holders[g_ascii_strtoull(id, NULL, 10)], gains);
    }
    g_array_sort(bids, highest_first);
    for (unsigned i = 0; i < bids->len && s->left; i++) {
        const Bid *bid = &g_array_index(bids, Bid, i);
        Holder *h = bid->holder;

        if (bid->price > 0) {
            h->useful += bid->bytes;
            give(s, h, MIN(MIN(h->entry->report.least + h->useful, most_for(h)),
                           h->size + s->left));
        }
    }
}

static void give_the_rest(Sharing *s)
{
    FOREACH_HOLDER(h, s) {
        h->wish = about_to_hold(h);
    }
    grant_wishes(s);
    FOREACH_HOLDER(h, s) {
        h->wish = MAX(2 * held_by(h), SPARE_ROOM);
    }
    grant_wishes(s);
}

/* Members grow only into room that is free: others may be slow to shrink. */
static void hold_growth_back(Sharing *s)
{
    uint64_t free = s->tally->budget, growth = 0;

    FOREACH_HOLDER(h, s) {
        free = excess(free, held_by(h));
        growth += excess(h->size, held_by(h));
    }
    FOREACH_HOLDER(h, s) {
        if (growth > free && h->size > held_by(h)) {
            h->size = MAX(held_by(h) + (uint64_t)((double)free / growth *
                                                  (h->size - held_by(h))),
                          MIN(h->size, h->entry->report.least));
        }
    }
}

void hybrid_share_out(const HybridTally *tally, const HybridEntry *entries,
                      unsigned count, HybridGrant *grants)
{
    g_autofree unsigned *holder_of = g_new(unsigned, count);
    g_autofree Holder *holders = g_new0(Holder, count);
    Sharing s = { tally, entries, count, holder_of, holders, tally->budget };

    find_holders(&s);
    give_necessities(&s);
    give_pins(&s);
    give_working_room(&s);
    give_what_pays(&s);
    give_the_rest(&s);
    hold_growth_back(&s);
    for (unsigned i = 0; i < count; i++) {
        const Holder *h = &holders[holder_of[i]];

        grants[i] = (HybridGrant) {
            .size = h->size,
            .for_pins = MAX(h->size, h->with_pins),
            .horizon = 2 * MIN(tally->budget, entries[i].report.most),
        };
    }
}

double hybrid_entry_saving(const HybridEntry *entry, uint64_t size)
{
    const HybridCurve *curve = &entry->report.reading.curve;

    return curve->elapsed < 1 ? 0 :
           hybrid_curve_saving(curve, excess(size, entry->report.least)) /
           curve->elapsed;
}
