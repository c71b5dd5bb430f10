/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The list of jobs, and what their steps share
 */

#include "qemu/osdep.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "block/hybrid/stack/private.h"

#define MIN_BACKOFF_MS  100
#define MAX_BACKOFF_MS  60000

/* Constant once the driver is loaded */
static GSList *jobs;

static int by_rank(const void *a, const void *b)
{
    return ((const HybridJob *)a)->rank - ((const HybridJob *)b)->rank;
}

void hybrid_job_register(const HybridJob *job)
{
    jobs = g_slist_insert_sorted(jobs, (void *)job, by_rank);
}

const GSList *hybrid_jobs(void)
{
    return jobs;
}

void *hybrid_job_state(HybridStack *s, const HybridJob *job)
{
    void *state = g_hash_table_lookup(s->job_states, job);

    if (!state) {
        state = g_malloc0(job->state_size);
        g_hash_table_insert(s->job_states, (void *)job, state);
    }
    return state;
}

const HybridDemand *hybrid_stack_meet_mover(HybridStack *s,
                                            HybridWantFunc *want, void *mover,
                                            const HybridOutlook *outlook)
{
    s->want = want;
    s->mover = mover;
    s->outlook = outlook;
    return &s->demand;
}

bool hybrid_may_move(HybridStack *s)
{
    return s->demand.mode == HYBRID_MODE_MOVING && !s->outlook->drained &&
           !(s->bs->open_flags & BDRV_O_INACTIVE);
}

void hybrid_want(HybridStack *s, unsigned wants)
{
    if (wants & HYBRID_WANT_FAST) {
        memset(s->just_tended, 0, sizeof(s->just_tended));
    }
    s->want(s->mover, wants);
}

bool hybrid_job_after(HybridStack *s, int64_t not_before_ms)
{
    if (not_before_ms && hybrid_now_ms() < not_before_ms) {
        s->wake_at_ms = MIN_NON_ZERO(s->wake_at_ms, not_before_ms);
        return false;
    }
    return true;
}

int64_t hybrid_take_wake_time(HybridStack *s)
{
    int64_t wake_at_ms = s->wake_at_ms;

    s->wake_at_ms = 0;
    return wake_at_ms;
}

void hybrid_backoff_lengthen(HybridBackoff *backoff)
{
    backoff->delay_ms = MIN(MAX(2 * backoff->delay_ms, MIN_BACKOFF_MS),
                            MAX_BACKOFF_MS);
    backoff->not_before_ms = hybrid_now_ms() + backoff->delay_ms;
}

void hybrid_backoff_note(HybridStack *s, HybridBackoff *backoff, char *error)
{
    if (error && !backoff->error) {
        warn_report("%s; it will be tried again", error);
        qapi_event_send_hybrid_mover_error(s->bs->node_name, error);
    }
    g_free(backoff->error);
    backoff->error = error;
    if (error) {
        hybrid_backoff_lengthen(backoff);
    } else {
        *backoff = (HybridBackoff) { 0 };
    }
}

uint8_t *coroutine_fn hybrid_job_scratch(HybridStack *s)
{
    qemu_co_mutex_assert_locked(&s->write_back_lock);
    if (!s->scratch) {
        s->scratch = qemu_blockalign(s->bs,
                                     HYBRID_EXTENT_SIZE + HYBRID_CHUNK_SIZE);
    }
    return s->scratch;
}

int coroutine_fn hybrid_co_reclaim(HybridStack *s, unsigned index)
{
    int ret = index == HYBRID_HOME ?
              hybrid_store_co_commit_changes(&s->home) :
              hybrid_tier_co_commit_changes(&s->tiers[index]);

    if (ret == 0) {
        hybrid_store_co_punch(hybrid_store_at(s, index));
    }
    return ret;
}
