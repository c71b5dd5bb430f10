/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the names of files
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qobject/qjson.h"
#include "shared/tool.h"

bool tool_is_url(const char *name)
{
    struct stat st;

    return path_has_protocol(name) && lstat(name, &st) < 0 &&
           (g_str_has_prefix(name, "json:") || strstr(name, "://") ||
            bdrv_find_protocol(name, true, NULL));
}

char *tool_qemu_name(const char *name)
{
    return path_has_protocol(name) && !tool_is_url(name) ?
           g_strconcat("./", name, NULL) : g_strdup(name);
}

char *tool_plain_name(const char *name)
{
    const char *json, *found = NULL;
    QObject *options = strstart(name, "json:", &json) ?
                       qobject_from_json(json, NULL) : NULL;
    char *result;

    for (QDict *node = qobject_to(QDict, options); node && !found;
         node = qdict_get_qdict(node, "file")) {
        found = qdict_get_try_str(node, "filename");
        found = found ? found : qdict_get_try_str(node, "file.filename");
    }
    if (!found && !strstart(name, "file:", &found)) {
        found = name;
    }
    result = g_strdup(found);
    qobject_unref(options);
    return result;
}

char *tool_resolve(const char *image, const char *path)
{
    g_autofree char *folder = g_path_get_dirname(image);

    return g_path_is_absolute(path) ? g_strdup(path) :
                                      g_build_filename(folder, path, NULL);
}

char *tool_absolute(const char *path, Error **errp)
{
    g_autofree char *folder = g_path_get_dirname(path);
    g_autofree char *name = g_path_get_basename(path);
    g_autofree char *real = realpath(folder, NULL);

    if (!real) {
        error_setg_errno(errp, errno, "Cannot use the folder '%s'", folder);
        return NULL;
    }
    if (!*path || g_str_has_suffix(path, "/")) {
        error_setg(errp, "'%s' is not the name of a file", path);
        return NULL;
    }
    return g_build_filename(real, name, NULL);
}

bool tool_leads_to(const char *path, const struct stat *st)
{
    struct stat found;

    return stat(path, &found) == 0 && found.st_dev == st->st_dev &&
           found.st_ino == st->st_ino;
}

bool tool_same_file(const char *a, const char *b)
{
    struct stat st;

    return stat(a, &st) == 0 && tool_leads_to(b, &st);
}

char *tool_stem(const char *image)
{
    char *stem = g_path_get_basename(image);

    if (g_str_has_suffix(stem, ".hyb")) {
        stem[strlen(stem) - strlen(".hyb")] = '\0';
    }
    return stem;
}
