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

HybridBoard *hybrid_board(HybridStack *s)
{
    return &s->board;
}

void hybrid_want(HybridStack *s, unsigned wants)
{
    if (wants & HYBRID_WANT_FAST) {
        memset(s->just_tended, 0, sizeof(s->just_tended));
    }
    s->board.want(s->board.mover, wants);
}

bool hybrid_job_after(HybridStack *s, int64_t not_before_ms)
{
    if (not_before_ms && hybrid_now_ms() < not_before_ms) {
        s->board.wake_at_ms = MIN_NON_ZERO(s->board.wake_at_ms, not_before_ms);
        return false;
    }
    return true;
}

void hybrid_backoff_note(HybridStack *s, HybridBackoff *backoff,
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
    backoff->not_before_ms = error ? hybrid_now_ms() +
                                     backoff->delay_ms : 0;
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
