/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: opening images, and naming files
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "qemu/main-loop.h"
#include "shared/chain.h"

/* The bytes that file-posix locks while it may write, or lets nobody do so */
#define WRITE_LOCK_BYTE     101
#define NO_WRITE_LOCK_BYTE  201

/* QEMU has no error classes for what the exit codes tell apart. */
static bool says(const Error *err, const char *pattern)
{
    return g_regex_match_simple(pattern, error_get_pretty(err), G_REGEX_RAW, 0);
}

/* Opening one would wait for a writer. */
static bool is_pipe(const char *name, Error **errp)
{
    struct stat st;

    if (stat(name, &st) == 0 && S_ISFIFO(st.st_mode)) {
        error_setg(errp, "'%s' is a pipe, not an image", name);
        return true;
    }
    return false;
}

ToolStatus tool_open(const char *name, const char *format, QDict *options,
                     int flags, BlockBackend **blk, Error **errp)
{
    ERRP_GUARD();
    g_autofree char *for_qemu = tool_qemu_name(name);

    if (is_pipe(name, errp) || (!(flags & BDRV_O_NO_BACKING) &&
                                tool_chain_loops(name, format, errp))) {
        qobject_unref(options);
        *blk = NULL;
        return TOOL_FAILED;
    }
    options = options ? options : qdict_new();
    if (format) {
        qdict_put_str(options, "driver", format);
    }
    *blk = blk_new_open(for_qemu, NULL, options, flags, errp);
    if (*blk) {
        return TOOL_OK;
    }
    if (says(*errp, "Failed to get .*\" lock$|has another writer$")) {
        bool is_below = says(*errp, "^Could not open backing file");

        error_free(g_steal_pointer(errp));
        error_setg(errp, "%s'%s' is in use by another process",
                   is_below ? "A layer below " : "", name);
        error_append_hint(errp, "Stop the guest that runs on it first.\n");
        return TOOL_BUSY;
    }
    if (says(*errp, "Failed to (lock byte \\d+|get .*\" lock): ")) {
        error_append_hint(errp, "Its file system lacks file locks.\n");
    }
    if (!strstr(error_get_pretty(*errp), name)) {
        error_prepend(errp, "Could not open '%s': ", name);
    }
    return says(*errp, "' is damaged: |superblock is damaged$") ? TOOL_DAMAGED :
                                                                  TOOL_FAILED;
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

const char *tool_read_super(int fd, HybridSuper *super)
{
    g_autofree uint8_t *area = g_malloc0(HYBRID_SUPER_AREA);
    unsigned replicas;

    return pread(fd, area, HYBRID_SUPER_AREA, 0) < 0 ? g_strerror(errno) :
           hybrid_super_decode(super, area, &replicas);
}

const char *tool_read_node_super(BlockDriverState *bs, HybridSuper *super)
{
    g_autofree uint8_t *area = g_malloc0(HYBRID_SUPER_AREA);
    unsigned replicas;
    int ret;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    ret = bdrv_pread(bs->file, 0, HYBRID_SUPER_AREA, area, 0);
    return ret < 0 ? g_strerror(-ret) :
                     hybrid_super_decode(super, area, &replicas);
}

ToolUse tool_use_of(const char *path)
{
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, NULL);
    ToolUse use = TOOL_UNUSED;

    if (fd < 0) {
        return use;
    }
    if (qemu_lock_fd_test(fd, WRITE_LOCK_BYTE, 1, true) == -EAGAIN) {
        use = TOOL_WRITTEN;
    } else if (qemu_lock_fd_test(fd, NO_WRITE_LOCK_BYTE, 1, true) == -EAGAIN) {
        use = TOOL_READ;
    }
    qemu_close(fd);
    return use;
}

/* A folder that cannot be synced at all is as durable as it will ever be. */
bool tool_sync_folder_of(const char *path, Error **errp)
{
    g_autofree char *folder = g_path_get_dirname(path);
    int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool ok = (fd >= 0 && fsync(fd) == 0) || errno == EINVAL ||
              errno == ENOTSUP || errno == ENOSYS || errno == EBADF ||
              errno == EACCES || errno == EPERM;

    if (!ok) {
        error_setg_errno(errp, errno, "Could not sync '%s'", folder);
    }
    if (fd >= 0) {
        close(fd);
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
