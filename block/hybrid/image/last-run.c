/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The counters of an image's last run
 *
 * Home keeps them, because describing an image must open no tier.
 */

#include "qemu/osdep.h"
#include "hybrid/codec.h"
#include "block/hybrid/image/private.h"

#define TOTALS      HYBRID_SECTION_ID(HYBRID_SECTION_LAST_RUN, 0)
#define CONTENTS    HYBRID_SECTION_ID(HYBRID_SECTION_LAST_RUN, 1)
#define HOME_USE    HYBRID_SECTION_ID(HYBRID_SECTION_LAST_RUN, 2)

/* Goes over a section's numbers, either to write them or to read them. */
typedef struct Walk {
    GByteArray *out;
    HybridReader in;
} Walk;

typedef void WalkFunc(Walk *walk, HybridStatus *status);

static void step(Walk *walk, uint64_t *number)
{
    uint64_t le = cpu_to_le64(*number);

    if (walk->out) {
        g_byte_array_append(walk->out, (uint8_t *)&le, sizeof(le));
    } else {
        *number = hybrid_get(&walk->in, sizeof(*number));
    }
}

static void walk_traffic(Walk *walk, HybridTraffic *traffic)
{
    step(walk, &traffic->reads);
    step(walk, &traffic->read_bytes);
    step(walk, &traffic->writes);
    step(walk, &traffic->written_bytes);
    step(walk, &traffic->syncs);
}

static HybridTierStatus *tier_or(HybridStatus *status, unsigned level,
                                 HybridTierStatus *none)
{
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        if (t->value->name == level) {
            return t->value;
        }
    }
    return none;
}

/* Whoever looks at a stopped image may not have opened its base. */
static void walk_shared(Walk *walk, HybridStatus *status)
{
    HybridSharedStatus none = { 0 }, *shared = status->shared ?: &none;

    walk_traffic(walk, qapi_HybridSharedStatus_base(shared));
    step(walk, &shared->hit_bytes);
    step(walk, &shared->rejected_blocks);
    if (none.hit_bytes || none.written_bytes) {
        none.folder = g_strdup("");
        status->shared = g_memdup2(&none, sizeof(none));
    }
}

static void walk_totals(Walk *walk, HybridStatus *status)
{
    HybridTierStatus none = { 0 };

    walk_traffic(walk, status->guest);
    walk_traffic(walk, qapi_HybridHomeStatus_base(status->home));
    walk_traffic(walk, status->base ? status->base :
                                      qapi_HybridTierStatus_base(&none));
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        HybridTierStatus *tier = tier_or(status, level, &none);

        walk_traffic(walk, qapi_HybridTierStatus_base(tier));
        step(walk, &tier->hit_bytes);
        step(walk, &tier->spared_bytes);
        step(walk, &tier->promoted_bytes);
        step(walk, &tier->written_back_bytes);
        step(walk, &tier->evicted_bytes);
        step(walk, &tier->healed_blocks);
        step(walk, &tier->damaged_blocks);
    }
    walk_shared(walk, status);
}

static void walk_contents(Walk *walk, HybridStatus *status)
{
    HybridTierStatus none = { 0 };

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        HybridTierStatus *tier = tier_or(status, level, &none);
        uint64_t working = tier != &none &&
                           tier->state != HYBRID_TIER_STATE_MISSING &&
                           tier->state != HYBRID_TIER_STATE_FAILED;

        step(walk, &working);
        tier->state = working ? HYBRID_TIER_STATE_ACTIVE :
                                HYBRID_TIER_STATE_MISSING;
        step(walk, &tier->used_bytes);
        step(walk, &tier->dirty_bytes);
        step(walk, &tier->base_bytes);
        step(walk, &tier->version_bytes);
        step(walk, &tier->pinned_bytes);
    }
}

static void walk_home_use(Walk *walk, HybridStatus *status)
{
    step(walk, &status->home->used_bytes);
}

static void save(HybridImage *s, uint32_t id, WalkFunc *func,
                 HybridStatus *status)
{
    Walk walk = { .out = g_byte_array_new() };

    func(&walk, status);
    QEMU_LOCK_GUARD(s->lock);
    hybrid_log_set_section(&s->home->log, id,
                           g_byte_array_free_to_bytes(walk.out));
}

/* Without the section, all numbers become 0. */
static bool restore(HybridImage *s, uint32_t id, WalkFunc *func,
                    HybridStatus *status)
{
    Walk walk = { 0 };
    GBytes *data;

    QEMU_LOCK_GUARD(s->lock);
    data = hybrid_store_is_loaded(s->home) ?
           hybrid_log_section(&s->home->log, id) : NULL;
    if (data) {
        walk.in.pos = g_bytes_get_data(data, &walk.in.left);
    }
    func(&walk, status);
    return data;
}

void hybrid_last_run_save(HybridImage *s)
{
    g_autoptr(HybridStatus) status = hybrid_control_query(s->bs);

    if (!status->tiers && !status->shared) {
        return;
    }
    /* Upkeep is not a run. */
    if (status->guest->reads || status->guest->writes) {
        save(s, TOTALS, walk_totals, status);
    }
    save(s, CONTENTS, walk_contents, status);
    save(s, HOME_USE, walk_home_use, status);
}

HybridStatus *hybrid_control_last_run(BlockDriverState *bs)
{
    HybridStatus *status = hybrid_control_query(bs);

    restore(bs->opaque, TOTALS, walk_totals, status);
    return status;
}

HybridStatus *coroutine_fn hybrid_co_status_at_close(HybridImage *s)
{
    g_autoptr(HybridStatus) status = hybrid_control_last_run(s->bs);

    if (!status->tiers || s->home->super.flags & HYBRID_STORE_OPEN ||
        !restore(s, CONTENTS, walk_contents, status)) {
        return NULL;
    }
    if (!restore(s, HOME_USE, walk_home_use, status)) {
        status->home->used_bytes =
            MAX(bdrv_co_get_allocated_file_size(s->bs->file->bs), 0);
    }
    status->home_complete = true;
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        g_clear_pointer(&t->value->reason, g_free);
        status->home_complete &= !(s->home->super.tiers[t->value->name].flags &
                                   HYBRID_LINK_NEEDED);
    }
    return g_steal_pointer(&status);
}
