/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The upkeep of the stores: which of its steps comes next
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "block/hybrid/mover/mover.h"
#include "block/hybrid/mover/upkeep.h"

#define MIN_BACKOFF_MS  100
#define MAX_BACKOFF_MS  60000

void hybrid_upkeep_init(BDRVHybridState *s)
{
    s->upkeep = g_new0(HybridUpkeep, 1);
    hybrid_switch_init(s);
}

void hybrid_upkeep_destroy(BDRVHybridState *s)
{
    timer_free(s->upkeep->switch_timer);
    g_free(s->upkeep->switching.error);
    g_clear_pointer(&s->upkeep, g_free);
}

void hybrid_upkeep_forget(BDRVHybridState *s, const HybridTier *tier)
{
    s->upkeep->passes[tier ? tier->level : HYBRID_HOME] = (HybridPass) { 0 };
    if (tier) {
        s->upkeep->changes[tier->level] = (HybridChange) { 0 };
    }
    if (tier == hybrid_archive(s)) {
        hybrid_archive_unload(s);
    }
}

bool hybrid_upkeep_after(BDRVHybridState *s, int64_t not_before_ms)
{
    if (not_before_ms &&
        qemu_clock_get_ms(QEMU_CLOCK_REALTIME) < not_before_ms) {
        timer_mod_anticipate(s->mover.timer, not_before_ms);
        return false;
    }
    return true;
}

void hybrid_backoff_note(BDRVHybridState *s, HybridBackoff *backoff,
                         char *error)
{
    if (error && !backoff->error) {
        warn_report("%s; it will be tried again", error);
        qapi_event_send_hybrid_mover_error(s->bs->node_name, error);
    }
    g_free(backoff->error);
    backoff->error = error;
    backoff->delay_ms = error ? MIN(MAX(2 * backoff->delay_ms, MIN_BACKOFF_MS),
                                    MAX_BACKOFF_MS) : 0;
    backoff->not_before_ms = error ? qemu_clock_get_ms(QEMU_CLOCK_REALTIME) +
                                     backoff->delay_ms : 0;
}

const char *hybrid_upkeep_error(BDRVHybridState *s)
{
    const HybridUpkeep *u = s->upkeep;

    return u->switching.error ?: u->archive.recalling.error ?:
           u->archive.writing.error;
}

void hybrid_upkeep_update(BDRVHybridState *s)
{
    hybrid_compact_set_headroom(s, &s->home);
    if (hybrid_tier_in_use(hybrid_archive(s))) {
        hybrid_compact_set_headroom(s, &hybrid_archive(s)->store);
    }
    hybrid_switch_poll(s);
}

/* What the user or the guest is waiting for: it does not give way. */
static HybridStep *awaited_step(BDRVHybridState *s)
{
    HybridStep *step = hybrid_recall_step(s);

    HYBRID_FOREACH_TIER(tier, s) {
        step = step ?: hybrid_shrink_step(tier);
    }
    return step ?: hybrid_compact_step(s, HYBRID_PASS_SHRINK);
}

HybridStep *hybrid_upkeep_first_step(BDRVHybridState *s)
{
    HybridStep *step;

    hybrid_upkeep_update(s);
    step = hybrid_compact_step(s, HYBRID_PASS_URGENT);

    /* Write-back may never run out of work, so the two take turns. */
    if (!step && !s->upkeep->had_turn) {
        step = awaited_step(s);
    }
    s->upkeep->had_turn = step;
    return step;
}

HybridStep *hybrid_upkeep_last_step(BDRVHybridState *s)
{
    HybridStep *step = awaited_step(s) ?: hybrid_archive_settle_step(s);

    if (step) {
        return step;
    }
    step = hybrid_expire_step(s) ?: hybrid_compact_step(s, HYBRID_PASS_IDLE);
    return step && hybrid_pace_allows(s, HYBRID_WORK_SPARE) ? step : NULL;
}

uint64_t hybrid_upkeep_pending(BDRVHybridState *s)
{
    return hybrid_switch_is_awaited(s) + hybrid_compact_pending(s) +
           hybrid_archive_pending(s);
}

void hybrid_upkeep_describe(BDRVHybridState *s, HybridStatus *status)
{
    const HybridArchiving *a = &s->upkeep->archive;

    if (!status->mover_error) {
        status->mover_error = g_strdup(hybrid_upkeep_error(s));
    }
    for (HybridTierStatusList *e = status->tiers; e; e = e->next) {
        HybridTierStatus *tier = e->value;

        /* A tier that shrinks in place goes on working, as an active one. */
        if (s->upkeep->changes[tier->name].kind == HYBRID_CHANGE_SHRINK &&
            tier->state == HYBRID_TIER_STATE_ACTIVE) {
            tier->state = HYBRID_TIER_STATE_REMOVING;
        }
        if (tier->name == HYBRID_TIER_NAME_ARCHIVE && !tier->reason) {
            tier->reason = g_strdup(a->recalling.error ?: a->writing.error);
        }
    }
}
