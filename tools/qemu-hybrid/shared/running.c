/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: finding the process and the node that run an image
 *
 * A node's name for its file dates from when it was opened, and may by now lead
 * to another file, or to none.  What counts is what the process has open.
 */

#include "qemu/osdep.h"
#include "shared/chain.h"
#include "shared/running.h"

/* How long to wait for a monitor that is probably another image's */
#define STRANGER_SECONDS    5

char *tool_run_dir(void)
{
    const char *chosen = g_getenv("QEMU_HYBRID_RUN_DIR");

    return chosen && *chosen ? g_canonicalize_filename(chosen, NULL) :
           g_build_filename(geteuid() ? g_get_user_runtime_dir() : "/run",
                            "qemu-hybrid", NULL);
}

void tool_process_clear(ToolProcess *process)
{
    g_free(process->socket);
    g_free(process->node);
    qobject_unref(process->nodes);
    *process = (ToolProcess) { 0 };
}

typedef struct Quest {
    const char *image;
    ToolLayer *header;      /* NULL unless it is a readable local file */
    pid_t pid;
    GArray *open_files;     /* struct stat; NULL if the process hides them */
} Quest;

static GArray *list_open_files(pid_t pid)
{
    g_autofree char *folder = g_strdup_printf("/proc/%jd/fd", (intmax_t)pid);
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    g_autoptr(GArray) files = g_array_new(false, false, sizeof(struct stat));
    const char *name;

    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        struct stat st;

        if (stat(path, &st) == 0) {
            g_array_append_val(files, st);
        }
    }
    return files->len ? g_steal_pointer(&files) : NULL;
}

static bool has_open(const Quest *q, const char *path)
{
    struct stat st;
    bool exists = stat(path, &st) == 0;

    for (unsigned i = 0; exists && i < q->open_files->len; i++) {
        const struct stat *each = &g_array_index(q->open_files, struct stat, i);

        if (each->st_dev == st.st_dev && each->st_ino == st.st_ino) {
            return true;
        }
    }
    return false;
}

/* How sure it is that @node is the image; 0 if it is not. */
static unsigned evidence(const Quest *q, const QDict *node)
{
    const char *driver = tool_node_text(node, "drv");
    const char *file = tool_node_text(node, "file");
    const HybridSuper *super = q->header ? q->header->super : NULL;
    g_autofree char *name = tool_plain_name(file);
    g_autofree char *path = g_path_is_absolute(name) ? g_strdup(name) :
        g_strdup_printf("/proc/%jd/cwd/%s", (intmax_t)q->pid, name);
    bool named = tool_same_file(path, q->image);
    bool matches = super && tool_node_matches(node, super);

    if (strcmp(driver, q->header ? q->header->format : "hybrid") != 0) {
        return 0;
    }
    if (access(q->image, F_OK) < 0) {
        g_autofree char *gone = tool_absolute(q->image, NULL);

        return !strcmp(file, q->image) || !g_strcmp0(name, gone) ||
               !strcmp(tool_node_text(node, "node-name"), q->image);
    }
    if (!q->open_files) {
        return named;
    }
    if (!has_open(q, q->image)) {
        return 0;
    }

    /* A node whose own name has gone stale may be it, after a rename. */
    return 4 * matches + 2 * named +
           ((matches || !super) && !has_open(q, path));
}

/* Of two nodes on one file, the one that writes is meant. */
static const QDict *best_node(const Quest *q, const QList *nodes, Error **errp)
{
    const QDict *best = NULL;
    const QListEntry *entry;
    unsigned most = 0;
    bool is_tied = false;

    QLIST_FOREACH_ENTRY(nodes, entry) {
        const QDict *node = qobject_to(QDict, entry->value);
        unsigned score = node ? 2 * evidence(q, node) : 0;

        score += score && !qdict_get_try_bool(node, "ro", false) ==
                          tool_is_being_written(q->image);
        if (score > most) {
            best = node;
            most = score;
            is_tied = false;
        } else if (score && score == most) {
            is_tied |= strcmp(tool_node_text(node, "file"),
                              tool_node_text(best, "file")) != 0;
        }
    }
    if (is_tied) {
        error_setg(errp, "cannot tell which of its nodes is '%s'; give the "
                   "node's name in its place", q->image);
    } else if (!best) {
        error_setg(errp, "has no hybrid image '%s'", q->image);
    }
    return is_tied ? NULL : best;
}

bool tool_find_node(ToolProcess *found, const char *socket, const char *image,
                    unsigned seconds, Error **errp)
{
    ERRP_GUARD();
    g_autoptr(QDict) arguments = tool_nodes_arguments();
    g_autoptr(QList) nodes = NULL;
    Quest q = { image };
    QObject *reply = tool_qmp(socket, "query-named-block-nodes", arguments,
                              seconds, &q.pid, errp);
    const QDict *node;

    if (!reply) {
        return false;
    }
    nodes = qobject_to(QList, reply) ? qobject_to(QList, reply) : qlist_new();
    if (access(image, F_OK) == 0) {
        tool_layer_read(image, tool_top_format(image), &q.header, NULL);
        q.open_files = list_open_files(q.pid);
    }
    node = best_node(&q, nodes, errp);
    g_clear_pointer(&q.header, tool_layer_free);
    g_clear_pointer(&q.open_files, g_array_unref);
    if (!node) {
        error_prepend(errp, "The process behind '%s' ", socket);
        return false;
    }
    found->socket = g_strdup(socket);
    found->node = g_strdup(tool_node_text(node, "node-name"));
    found->nodes = g_steal_pointer(&nodes);
    return true;
}

bool tool_find_process(ToolProcess *found, const char *image)
{
    g_autofree char *folder = tool_run_dir();
    g_autofree char *stem = tool_stem(image);
    g_autofree char *likely = g_strdup_printf("%s/%s.qmp", folder, stem);
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    bool ok = tool_find_node(found, likely, image, TOOL_QMP_SECONDS, NULL);
    const char *name;

    while (!ok && dir && !tool_interrupted(NULL) &&
           (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(folder, name, NULL);

        ok = g_str_has_suffix(name, ".qmp") && strcmp(path, likely) != 0 &&
             tool_find_node(found, path, image, STRANGER_SECONDS, NULL);
    }
    return ok;
}
