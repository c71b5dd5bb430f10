/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Taking room from members that no process looks after
 */

#include "qemu/osdep.h"
#include "qemu/thread.h"
#include "block/hybrid/pool/private.h"

/*
 * It is cut by this part more, so that it need not be cut again soon.  A store
 * is often just over its grant, and would lose much hot data each time.
 */
#define MARGIN_PART         8
#define STORE_MARGIN_PART   128

/* Constant once the driver is loaded */
static HybridShrinkFunc *shrinkers[HYBRID_MEMBER_KINDS];

static bool is_shrinking;   /* atomic */

typedef struct Shrinking {
    char *folder;
    unsigned index;
    HybridEntry entry;
    uint64_t grant;
} Shrinking;

void hybrid_pool_set_shrinker(HybridMemberKind kind, HybridShrinkFunc *func)
{
    shrinkers[kind] = func;
}

bool hybrid_is_to_be_shrunk(const HybridSurvey *survey, unsigned index)
{
    const HybridEntry *entry = &survey->entries[index];

    if (!shrinkers[entry->kind] ||
        (!entry->is_stopped && entry->kind != HYBRID_MEMBER_STORE) ||
        entry->report.held <= survey->grants[index].size) {
        return false;
    }
    for (unsigned i = 0; i < survey->count; i++) {
        if (survey->entries[i].written_ms > entry->written_ms &&
            !strcmp(survey->entries[i].name, entry->name)) {
            return false;
        }
    }
    return true;
}

static void shrink(const Shrinking *s)
{
    g_auto(HybridRoll) roll = HYBRID_ROLL_CLOSED;
    uint64_t margin = s->grant / (s->entry.kind == HYBRID_MEMBER_STORE ?
                                  STORE_MARGIN_PART : MARGIN_PART);
    uint64_t size = MAX(s->grant - margin,
                        MIN(s->grant, s->entry.report.pinned));
    HybridEntry now;
    int64_t held;

    if (!hybrid_roll_open(&roll, s->folder, NULL) ||
        !hybrid_roll_lock(&roll, s->index, HYBRID_LOCK_SHRINKER)) {
        return;
    }
    held = shrinkers[s->entry.kind](s->folder, s->entry.name, size);
    if (!hybrid_roll_get(&roll, s->index, &now) ||
        now.written_ms != s->entry.written_ms) {
        return;
    }
    if (held >= 0) {
        now.report.held = held;
    }
    now.refused_ms = held < 0 || held > s->grant ? hybrid_wall_ms() : 0;
    now.was_in_use = held == -EBUSY;
    hybrid_roll_put(&roll, s->index, &now);
}

static Shrinking *plan(const char *folder, const HybridSurvey *survey,
                       unsigned index)
{
    Shrinking s = {
        g_strdup(folder), index, survey->entries[index],
        survey->grants[index].size
    };

    return g_memdup2(&s, sizeof(s));
}

static void carry_out(void *shrinking, void *opaque)
{
    Shrinking *s = shrinking;

    shrink(s);
    g_free(s->folder);
    g_free(s);
}

void hybrid_shrink(const char *folder, const HybridSurvey *survey,
                   unsigned index)
{
    carry_out(plan(folder, survey, index), NULL);
}

static void *shrinker_entry(void *opaque)
{
    g_autoptr(GSList) list = opaque;

    g_slist_foreach(list, carry_out, NULL);
    qatomic_set(&is_shrinking, false);
    return NULL;
}

/* Nobody waits for the thread: to be cut off is to it like a kill. */
void hybrid_shrink_some(const char *folder, const HybridSurvey *survey)
{
    GSList *list = NULL;
    QemuThread thread;

    if (qatomic_xchg(&is_shrinking, true)) {
        return;
    }
    for (unsigned i = 0; i < survey->count; i++) {
        if (hybrid_is_to_be_shrunk(survey, i)) {
            list = g_slist_prepend(list, plan(folder, survey, i));
        }
    }
    if (list) {
        qemu_thread_create(&thread, "hybrid-shrink", shrinker_entry, list,
                           QEMU_THREAD_DETACHED);
    } else {
        qatomic_set(&is_shrinking, false);
    }
}
