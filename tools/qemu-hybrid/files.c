/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: opening images, and naming files
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "qemu/main-loop.h"
#include "tool.h"

ToolStatus tool_open(const char *name, const char *format, QDict *options,
                     int flags, BlockBackend **blk, Error **errp)
{
    Error *err = NULL;

    options = options ? options : qdict_new();
    if (format) {
        qdict_put_str(options, "driver", format);
    }
    *blk = blk_new_open(name, NULL, options, flags, &err);
    if (*blk) {
        return TOOL_OK;
    }

    /* QEMU has no error class for this. */
    if (g_regex_match_simple("Failed to get .*\" lock", error_get_pretty(err),
                             G_REGEX_RAW, 0)) {
        error_setg(errp, "'%s' is in use by another process", name);
        error_append_hint(errp, "Stop the guest that runs on it first.\n");
        error_free(err);
        return TOOL_BUSY;
    }
    if (!strstr(error_get_pretty(err), name)) {
        error_prepend(&err, "Could not open '%s': ", name);
    }
    error_propagate(errp, err);
    return TOOL_FAILED;
}

ImageInfoSpecificHybrid *tool_image_info(BlockDriverState *bs)
{
    g_autoptr(ImageInfoSpecific) info = NULL;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (bs && hybrid_control(bs)) {
        info = bdrv_get_specific_info(bs, NULL);
    }
    return info ? g_steal_pointer(&info->u.hybrid.data) : NULL;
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

bool tool_sync_folder_of(const char *path, Error **errp)
{
    g_autofree char *folder = g_path_get_dirname(path);
    int fd = qemu_open(folder, O_RDONLY | O_DIRECTORY, errp);
    bool ok = fd >= 0;

    if (ok && fsync(fd) < 0 && errno != EINVAL) {
        error_setg_errno(errp, errno, "Could not sync '%s'", folder);
        ok = false;
    }
    if (fd >= 0) {
        qemu_close(fd);
    }
    return ok;
}

typedef struct Run {
    ToolCoFunc *func;
    void *opaque;
    Error **errp;
    int ret;
    bool done;
} Run;

static void coroutine_fn run_entry(void *opaque)
{
    Run *run = opaque;

    run->ret = run->func(run->opaque, run->errp);
    run->done = true;
    aio_wait_kick();
}

int tool_run(ToolCoFunc *func, void *opaque, Error **errp)
{
    Run run = { .func = func, .opaque = opaque, .errp = errp };

    qemu_coroutine_enter(qemu_coroutine_create(run_entry, &run));
    AIO_WAIT_WHILE_UNLOCKED(NULL, !run.done);
    return run.ret;
}
