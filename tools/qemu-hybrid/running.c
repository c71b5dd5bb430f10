/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: finding the process and the node that run an image
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qobject/qjson.h"
#include "qobject/qlist.h"
#include "running.h"

/* The byte that file-posix locks while it may write */
#define WRITE_LOCK_BYTE     101

/* How long to wait for a monitor that is probably another image's */
#define STRANGER_SECONDS    5

char *tool_run_dir(void)
{
    const char *chosen = g_getenv("QEMU_HYBRID_RUN_DIR");

    return chosen && *chosen ? g_canonicalize_filename(chosen, NULL) :
           g_build_filename(geteuid() ? g_get_user_runtime_dir() : "/run",
                            "qemu-hybrid", NULL);
}

char *tool_stem(const char *image)
{
    char *stem = g_path_get_basename(image);

    if (g_str_has_suffix(stem, ".hyb")) {
        stem[strlen(stem) - strlen(".hyb")] = '\0';
    }
    return stem;
}

bool tool_same_file(const char *a, const char *b)
{
    struct stat x, y;

    return stat(a, &x) == 0 && stat(b, &y) == 0 &&
           x.st_dev == y.st_dev && x.st_ino == y.st_ino;
}

bool tool_is_being_written(const char *path)
{
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, NULL);
    bool locked = fd >= 0 &&
                  qemu_lock_fd_test(fd, WRITE_LOCK_BYTE, 1, true) == -EAGAIN;

    if (fd >= 0) {
        qemu_close(fd);
    }
    return locked;
}

/* QEMU gives a node's options where a plain name would not say it all. */
static char *innermost_name(const char *name)
{
    const char *json, *found = NULL;
    QObject *options = strstart(name, "json:", &json) ?
                       qobject_from_json(json, NULL) : NULL;
    char *result;

    for (QDict *node = qobject_to(QDict, options); node && !found;
         node = qdict_get_qdict(node, "file")) {
        found = qdict_get_try_str(node, "filename");
    }
    result = g_strdup(found ? found : name);
    qobject_unref(options);
    return result;
}

static bool has_file(const QDict *node, pid_t process, const char *image)
{
    const char *file = qdict_get_try_str(node, "file");
    g_autofree char *name = innermost_name(file ? file : "");
    g_autofree char *path = g_path_is_absolute(name) ? g_strdup(name) :
        g_strdup_printf("/proc/%jd/cwd/%s", (intmax_t)process, name);

    return path_has_protocol(image) ? !g_strcmp0(file, image) :
                                      tool_same_file(path, image);
}

char *tool_find_node(const char *socket, const char *image, unsigned seconds,
                     Error **errp)
{
    g_autoptr(QDict) flat = qdict_new();
    g_autoptr(QList) nodes = NULL;
    const char *found = NULL;
    const QListEntry *entry;
    QObject *reply;
    pid_t process;

    qdict_put_bool(flat, "flat", true);
    reply = tool_qmp(socket, "query-named-block-nodes", flat, seconds, &process,
                     errp);
    if (!reply) {
        return NULL;
    }
    nodes = qobject_to(QList, reply) ? qobject_to(QList, reply) : qlist_new();
    QLIST_FOREACH_ENTRY(nodes, entry) {
        const QDict *node = qobject_to(QDict, entry->value);
        const char *name = node ? qdict_get_try_str(node, "node-name") : NULL;

        if (name && !g_strcmp0(qdict_get_try_str(node, "drv"), "hybrid") &&
            (has_file(node, process, image) ||
             (!strcmp(name, image) && access(image, F_OK) < 0)) &&
            (!found || !qdict_get_try_bool(node, "ro", false))) {
            found = name;
        }
    }
    if (!found) {
        error_setg(errp, "The process behind '%s' has no hybrid image '%s'",
                   socket, image);
    }
    return g_strdup(found);
}

char *tool_find_socket(const char *image, char **node)
{
    g_autofree char *folder = tool_run_dir();
    g_autofree char *stem = tool_stem(image);
    g_autofree char *likely = g_strdup_printf("%s/%s.qmp", folder, stem);
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);

    *node = tool_find_node(likely, image, TOOL_QMP_SECONDS, NULL);
    if (*node) {
        return g_steal_pointer(&likely);
    }
    for (const char *name = dir ? g_dir_read_name(dir) : NULL;
         name && !tool_interrupted(NULL); name = g_dir_read_name(dir)) {
        g_autofree char *path = g_build_filename(folder, name, NULL);

        if (g_str_has_suffix(name, ".qmp") && strcmp(path, likely) != 0) {
            *node = tool_find_node(path, image, STRANGER_SECONDS, NULL);
        }
        if (*node) {
            return g_steal_pointer(&path);
        }
    }
    return NULL;
}
