/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid pool: from a survey to guests and bases
 *
 * The roll names only files of the folder.  Whose they are is read from them,
 * and so only by users who may.
 */

#include "qemu/osdep.h"
#include "commands/pool.h"

/* More room pays if it saves this much of the disk's time, and of the reads' */
#define PAYING_SHARE        0.01
#define PAYING_READ_SHARE   0.1

static void clear_row(void *opaque)
{
    ToolPoolRow *row = opaque;

    g_free(row->file);
    g_free(row->image);
    g_free(row->super);
}

void tool_pool_clear(ToolPool *pool)
{
    g_free(pool->folder);
    g_clear_pointer(&pool->rows, g_array_unref);
    *pool = (ToolPool) { 0 };
}

static double doubling_saves(const HybridEntry *entry, uint64_t size)
{
    return entry->is_stopped ? 0 :
           hybrid_entry_saving(entry, entry->report.least + 2 * size) -
           hybrid_entry_saving(entry, entry->report.least + size);
}

static void ask_tier(const ToolPool *pool, ToolPoolRow *row)
{
    g_autofree char *path = g_build_filename(pool->folder, row->file, NULL);
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    int fd = !g_file_test(path, G_FILE_TEST_IS_REGULAR) ? -1 :
             open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

    if (fd < 0) {
        return;
    }
    if (!tool_read_super(fd, super) && super->role == HYBRID_ROLE_TIER) {
        row->image = *super->home_path ? g_strdup(super->home_path) : NULL;
        row->needs_tier = super->self.flags & HYBRID_LINK_NEEDED;
        row->super = g_steal_pointer(&super);
    }
    close(fd);

    /* An older version, or a tier of another level, takes no part. */
    if (row->presence == HYBRID_CRASHED && tool_is_being_written(path)) {
        row->presence = HYBRID_RUNNING;
    }
    row->needs_tier &= row->presence == HYBRID_CRASHED ||
                       row->presence == HYBRID_STOPPED;
}

static void add_holder(ToolPool *pool, const HybridSurvey *survey,
                       unsigned index)
{
    const HybridEntry *entry = &survey->entries[index];
    const HybridReport *report = &entry->report;
    ToolPoolRow row = {
        .kind = entry->kind == HYBRID_MEMBER_STORE ? TOOL_ROW_STORE :
                                                     TOOL_ROW_GUEST,
        .file = g_strdup(entry->name),
        .presence = survey->presence[index],
        .floats = entry->kind != HYBRID_MEMBER_FIXED,
        .keeps_room = entry->is_stopped &&
                      hybrid_entry_has_refused(entry, survey->tally.written_ms),
        .held = report->held,
        .granted = entry->kind == HYBRID_MEMBER_FIXED ?
                   report->most : survey->grants[index].size,
        .pinned = report->pinned,
        .dirty = report->dirty,
    };

    for (unsigned i = 0; i < survey->count; i++) {
        const HybridEntry *e = &survey->entries[i];

        if (!strcmp(e->name, entry->name)) {
            row.presence = MIN(row.presence, survey->presence[i]);
            row.hit_bytes += e->report.hit_bytes;
            row.missed_bytes += e->report.missed_bytes;
            row.more_saves += doubling_saves(
                e, report->held - MIN(report->least / 2, report->held));
        }
    }
    if (row.kind == TOOL_ROW_GUEST) {
        ask_tier(pool, &row);
    }
    pool->pins_lack_room |= row.floats && row.presence == HYBRID_RUNNING &&
                            MIN(report->pinned, report->most) > row.granted;
    g_array_append_val(pool->rows, row);
}

static void add_base(ToolPool *pool, const HybridSurvey *survey,
                     const HybridSharedBase *base)
{
    ToolPoolRow row = {
        .kind = TOOL_ROW_BASE,
        .file = g_strdup(base->shelf),
        .image = *base->path ? g_strdup(base->path) : NULL,
        .presence = HYBRID_STOPPED,
        .floats = true,
        .held = base->held_bytes,
        .pinned = base->pinned_bytes,
        .hit_bytes = base->hit_bytes,
        .missed_bytes = base->missed_bytes,
    };

    for (unsigned i = 0; i < survey->count; i++) {
        const HybridEntry *e = &survey->entries[i];

        if (!strcmp(e->name, base->shelf) && e->key == base->key) {
            row.presence = MIN(row.presence, survey->presence[i]);
            row.more_saves += doubling_saves(e, base->held_bytes);
        }
    }
    g_array_append_val(pool->rows, row);
}

static void weigh_larger_budget(ToolPool *pool, const HybridSurvey *survey)
{
    g_autofree HybridGrant *grants = g_new(HybridGrant, survey->count);
    g_autofree HybridEntry *entries =
        g_memdup2(survey->entries, survey->count * sizeof(HybridEntry));
    HybridTally tally = survey->tally;
    double missing = 0;

    tally.budget *= 2;
    for (unsigned i = 0; i < survey->count; i++) {
        entries[i].report.most *= 2;
    }
    hybrid_share_out(&tally, entries, survey->count, grants);
    for (unsigned i = 0; i < survey->count; i++) {
        const HybridCurve *curve = &entries[i].report.reading.curve;
        uint64_t size = MAX(survey->grants[i].size, entries[i].report.held);
        double saving = hybrid_entry_saving(&entries[i], size);

        if (survey->presence[i] == HYBRID_RUNNING && curve->elapsed >= 1) {
            missing += MAX(curve->cost / curve->elapsed - saving, 0);
            pool->more_saves +=
                MAX(hybrid_entry_saving(&entries[i], grants[i].size) - saving,
                    0);
        }
    }
    pool->more_pays = pool->pins_lack_room ||
                      pool->more_saves >= MAX(PAYING_SHARE,
                                              PAYING_READ_SHARE * missing);
}

/* Guests by name; then each store, and its bases. */
static int in_order(const void *a, const void *b)
{
    const ToolPoolRow *x = a, *y = b;

    if (x->kind == TOOL_ROW_GUEST && y->kind == TOOL_ROW_GUEST) {
        return strcmp(x->image ?: x->file, y->image ?: y->file);
    }
    return (y->kind == TOOL_ROW_GUEST) - (x->kind == TOOL_ROW_GUEST) ?:
           strcmp(x->file, y->file) ?: (int)x->kind - (int)y->kind ?:
           g_strcmp0(x->image, y->image);
}

bool tool_pool_look(ToolPool *pool, const char *folder, bool shrink,
                    Error **errp)
{
    const HybridHostControl *host = hybrid_host_control();
    g_auto(HybridSurvey) survey = { 0 };
    g_autoptr(GPtrArray) bases = NULL;
    g_autofree unsigned *holders = NULL;

    tool_pool_clear(pool);
    if (!host->survey(folder, shrink, &survey, errp)) {
        return false;
    }
    *pool = (ToolPool) {
        .folder = g_strdup(folder),
        .budget = survey.tally.budget,
        .budget_by_hand = survey.budget_by_hand,
        .held = hybrid_roll_held(survey.entries, survey.count),
        .free_bytes = survey.free_bytes,
        .rows = g_array_new(false, false, sizeof(ToolPoolRow)),
    };
    g_array_set_clear_func(pool->rows, clear_row);
    holders = g_new(unsigned, survey.count);
    hybrid_roll_holders(survey.entries, survey.count, holders);
    for (unsigned i = 0; i < survey.count; i++) {
        if (survey.entries[i].kind && holders[i] == i) {
            add_holder(pool, &survey, i);
        }
    }
    bases = host->list_bases(folder);
    for (unsigned i = 0; i < bases->len; i++) {
        add_base(pool, &survey, bases->pdata[i]);
    }
    g_array_sort(pool->rows, in_order);
    weigh_larger_budget(pool, &survey);
    return true;
}
