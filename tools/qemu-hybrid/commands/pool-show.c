/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid pool: as text, JSON and Prometheus's metrics
 */

#include "qemu/osdep.h"
#include "qobject/qlist.h"
#include "qobject/qnum.h"
#include "commands/pool.h"

#define ROW     "%-10s%10s%10s%10s%6s%11s  %s%s\n"
#define HOUR_S  3600

static const char *const presence_names[] = {
    [HYBRID_RUNNING] = "running",
    [HYBRID_STOPPED] = "stopped",
    [HYBRID_SUSPENDED] = "suspended",
    [HYBRID_CRASHED] = "crashed",
};

static const char *const kind_names[] = {
    [TOOL_ROW_GUEST] = "guest",
    [TOOL_ROW_STORE] = "store",
    [TOOL_ROW_BASE] = "base",
};

static char *printable_name(const ToolPoolRow *row)
{
    return tool_printable(row->image ?: row->file);
}

static void add_row(GString *out, const ToolPoolRow *row)
{
    uint64_t read = row->hit_bytes + row->missed_bytes;
    g_autofree char *name = printable_name(row);
    g_autofree char *hits = !read ? g_strdup("-") :
        g_strdup_printf("%d%%", (int)(100.0 * row->hit_bytes / read));
    g_autofree char *saves = row->presence != HYBRID_RUNNING ? g_strdup("-") :
        g_strdup_printf("%.0f s/h", row->more_saves * HOUR_S);
    g_autofree char *label = g_strconcat(
        row->kind == TOOL_ROW_BASE ? "  " : "", name, NULL);

    g_string_append_printf(
        out, ROW, presence_names[row->presence], SIZE_TEXT(row->held),
        row->kind == TOOL_ROW_BASE ? "-" : SIZE_TEXT(row->granted),
        row->kind == TOOL_ROW_GUEST ? SIZE_TEXT(row->dirty) : "-", hits, saves,
        label, row->floats ? "" : " (fixed size)");
}

static const char *why_it_keeps_room(const ToolPoolRow *row)
{
    if (row->presence == HYBRID_CRASHED) {
        return "has crashed, and keeps its room until pool --reclaim";
    }
    if (row->presence == HYBRID_SUSPENDED) {
        return "does not answer, and keeps its room until it does";
    }
    if (row->needs_tier) {
        return "has stopped with dirty data, and keeps its room until "
               "pool --reclaim";
    }
    return !row->keeps_room ? NULL :
           "keeps its room, as its files are open or are another user's";
}

static void add_verdict(GString *out, const ToolPool *pool)
{
    const char *what = pool->budget == pool->budget_by_hand ? "budget" : "SSD";

    g_string_append_printf(out, "A larger %s would %s: ", what,
                           pool->more_pays ? "pay" : "not pay");
    if (pool->pins_lack_room) {
        g_string_append(out, "not all pins have room, and ");
    }
    g_string_append_printf(out, "twice the room would save the slow disk "
                           "%.0f s an hour.\n", pool->more_saves * HOUR_S);
}

void tool_pool_text(GString *out, const ToolPool *pool)
{
    g_autofree char *folder = tool_printable(pool->folder);

    g_string_append_printf(out, "%s holds %s of a budget of %s, ", folder,
                           SIZE_TEXT(pool->held), SIZE_TEXT(pool->budget));
    if (pool->budget == pool->budget_by_hand) {
        g_string_append(out, "set by hand\n");
    } else if (pool->budget_by_hand) {
        g_string_append_printf(out, "as there is no room for the %s set by "
                               "hand\n", SIZE_TEXT(pool->budget_by_hand));
    } else {
        g_string_append(out, "which follows the free space\n");
    }
    if (!pool->rows->len) {
        return;
    }
    g_string_append_printf(out, "\n" ROW, "STATE", "ROOM", "GRANTED", "DIRTY",
                           "HITS", "2X SAVES", "NAME", "");
    TOOL_FOREACH_ROW(row, pool) {
        add_row(out, row);
    }
    g_string_append_c(out, '\n');
    TOOL_FOREACH_ROW(row, pool) {
        g_autofree char *name = printable_name(row);

        if (why_it_keeps_room(row)) {
            g_string_append_printf(out, "%s %s.\n", name,
                                   why_it_keeps_room(row));
        }
    }
    add_verdict(out, pool);
}

static void put_name(QDict *dict, const char *key, const char *name)
{
    g_autofree char *valid = name ? g_utf8_make_valid(name, -1) : NULL;

    if (valid) {
        qdict_put_str(dict, key, valid);
    }
}

static QDict *row_to_json(const ToolPoolRow *row)
{
    uint64_t read = row->hit_bytes + row->missed_bytes;
    QDict *dict = qdict_new();

    put_name(dict, "image", row->image);
    put_name(dict, "file", row->file);
    qdict_put_str(dict, "state", presence_names[row->presence]);
    qdict_put_int(dict, "held-bytes", row->held);
    qdict_put_int(dict, "pinned-bytes", row->pinned);
    qdict_put_int(dict, "dirty-bytes", row->dirty);
    qdict_put_int(dict, "hit-bytes", row->hit_bytes);
    qdict_put_int(dict, "missed-bytes", row->missed_bytes);
    if (read) {
        qdict_put(dict, "hit-rate",
                  qnum_from_double((double)row->hit_bytes / read));
    }
    qdict_put(dict, "doubling-saves", qnum_from_double(row->more_saves));
    if (row->kind != TOOL_ROW_BASE) {
        qdict_put_int(dict, "granted-bytes", row->granted);
        qdict_put_bool(dict, "floating", row->floats);
        qdict_put_bool(dict, "keeps-room", why_it_keeps_room(row));
    }
    return dict;
}

QDict *tool_pool_json(const ToolPool *pool)
{
    QList *lists[] = { qlist_new(), qlist_new(), qlist_new() };
    QDict *dict = qdict_new();

    TOOL_FOREACH_ROW(row, pool) {
        qlist_append(lists[row->kind], row_to_json(row));
    }
    put_name(dict, "folder", pool->folder);
    qdict_put_int(dict, "budget", pool->budget);
    if (pool->budget_by_hand) {
        qdict_put_int(dict, "size", pool->budget_by_hand);
    }
    qdict_put_int(dict, "held-bytes", pool->held);
    qdict_put_int(dict, "free-bytes", pool->free_bytes);
    qdict_put(dict, "doubling-saves", qnum_from_double(pool->more_saves));
    qdict_put_bool(dict, "larger-pays", pool->more_pays);
    qdict_put(dict, "guests", lists[TOOL_ROW_GUEST]);
    qdict_put(dict, "stores", lists[TOOL_ROW_STORE]);
    qdict_put(dict, "bases", lists[TOOL_ROW_BASE]);
    return dict;
}

static void begin_family(GString *out, const char *name, const char *help)
{
    g_string_append_printf(out, "# HELP qemu_hybrid_pool_%s %s\n"
                           "# TYPE qemu_hybrid_pool_%s %s\n", name, help, name,
                           g_str_has_suffix(name, "_total") ? "counter" :
                                                              "gauge");
}

static void put_of_pool(GString *out, const char *labels, const char *name,
                        double value, const char *help)
{
    begin_family(out, name, help);
    g_string_append_printf(out, "qemu_hybrid_pool_%s{%s} %.16g\n", name, labels,
                           value);
}

static char *label_row(const char *of_pool, const ToolPoolRow *row)
{
    g_autofree char *file = tool_escape_label(row->file);
    g_autofree char *image = tool_escape_label(row->image ?: "");

    return g_strdup_printf("%s,kind=\"%s\",file=\"%s\",image=\"%s\"", of_pool,
                           kind_names[row->kind], file, image);
}

#define ROW_METRICS(X)                                                      \
    X("member_held_bytes", row->held, "The room that it takes.")            \
    X("member_granted_bytes", row->granted, "The room that it may take.")   \
    X("member_pinned_bytes", row->pinned, "The room that its pins need.")   \
    X("member_dirty_bytes", row->dirty, "Data that home lacks.")            \
    X("member_hit_bytes_total", row->hit_bytes, "Reads that it has served.") \
    X("member_missed_bytes_total", row->missed_bytes,                       \
      "Reads that it could have served with more room, or earlier.")        \
    X("member_doubling_saves_ratio", row->more_saves,                       \
      "The share of the slow disk's time that twice its room would save.")  \
    X("member_running", row->presence == HYBRID_RUNNING,                    \
      "1 while a process uses it.")                                         \
    X("member_suspended", row->presence == HYBRID_SUSPENDED,                \
      "1 while its process does not answer.")                               \
    X("member_crashed", row->presence == HYBRID_CRASHED,                    \
      "1 from a crash until it is opened or reclaimed.")

#define AS_FAMILY(name, value, help) { name, help },
#define AS_VALUE(name, value, help) (value),

static void put_rows(GString *out, const ToolPool *pool, const char *of_pool)
{
    static const char *const families[][2] = { ROW_METRICS(AS_FAMILY) };

    for (unsigned i = 0; pool->rows->len && i < ARRAY_SIZE(families); i++) {
        g_autoptr(GHashTable) seen =
            g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);

        begin_family(out, families[i][0], families[i][1]);
        TOOL_FOREACH_ROW(row, pool) {
            const double values[] = { ROW_METRICS(AS_VALUE) };
            char *labels = label_row(of_pool, row);

            /* One series twice would void the whole file. */
            if (g_hash_table_add(seen, labels)) {
                g_string_append_printf(out, "qemu_hybrid_pool_%s{%s} %.16g\n",
                                       families[i][0], labels, values[i]);
            }
        }
    }
}

void tool_pool_metrics(GString *out, const ToolPool *pool)
{
    g_autofree char *folder = tool_escape_label(pool->folder);
    g_autofree char *labels = g_strdup_printf("folder=\"%s\"", folder);

    put_of_pool(out, labels, "budget_bytes", pool->budget,
                "The most that it may hold.");
    put_of_pool(out, labels, "held_bytes", pool->held, "What it holds.");
    put_of_pool(out, labels, "free_bytes", pool->free_bytes,
                "What its file system has free.");
    put_of_pool(out, labels, "doubling_saves_ratio", pool->more_saves,
                "The share of the slow disk's time that twice the budget would "
                "save.");
    put_of_pool(out, labels, "larger_pays", pool->more_pays,
                "1 if a larger SSD would pay.");
    put_rows(out, pool, labels);
}
