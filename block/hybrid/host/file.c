/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The host's file under a node
 */

#include "qemu/osdep.h"
#include <sys/statvfs.h>
#include "block/file-posix.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qobject/qdict.h"
#include "block/hybrid/host/host.h"

BlockDriverState *hybrid_protocol(BlockDriverState *bs)
{
    while (bdrv_primary_bs(bs)) {
        bs = bdrv_primary_bs(bs);
    }
    return bs;
}

static int GRAPH_RDLOCK host_fd(BlockDriverState *bs)
{
    return bs ? bdrv_file_posix_fd(hybrid_protocol(bs)) : -1;
}

bool hybrid_host_stat(BlockDriverState *bs, struct stat *st)
{
    int fd = host_fd(bs);

    return fd >= 0 && fstat(fd, st) == 0;
}

int64_t hybrid_host_free_bytes(BlockDriverState *bs)
{
    int fd = host_fd(bs);
    struct statvfs fs;

    return fd >= 0 && fstatvfs(fd, &fs) == 0 && fs.f_blocks ?
           (int64_t)(fs.f_bavail * fs.f_frsize) : -1;
}

uint64_t hybrid_host_total_bytes(BlockDriverState *bs)
{
    int fd = host_fd(bs);
    struct statvfs fs;

    return fd >= 0 && fstatvfs(fd, &fs) == 0 ? fs.f_blocks * fs.f_frsize : 0;
}

typedef struct Allocation {
    int fd;
    uint64_t offset;
    uint64_t bytes;
} Allocation;

static int allocate(void *opaque)
{
    Allocation *a = opaque;

    return RETRY_ON_EINTR(fallocate(a->fd, 0, a->offset, a->bytes)) < 0 &&
           (errno == ENOSPC || errno == EDQUOT || errno == EFBIG) ? -ENOSPC : 0;
}

/* The block layer has no request that allocates and leaves the data alone. */
int coroutine_fn hybrid_host_co_allocate(BlockDriverState *bs, uint64_t offset,
                                         uint64_t bytes)
{
    Allocation a = { host_fd(bs), offset, bytes };

    return a.fd < 0 ? 0 : thread_pool_submit_co(allocate, &a);
}

static bool path_leads_to(const char *path, const struct stat *file)
{
    struct stat st;

    if (!path || stat(path, &st) < 0) {
        return false;
    }
    return S_ISBLK(st.st_mode) ?
           S_ISBLK(file->st_mode) && st.st_rdev == file->st_rdev :
           st.st_dev == file->st_dev && st.st_ino == file->st_ino;
}

bool hybrid_is_file_at(BlockDriverState *bs, const char *path)
{
    struct stat st;

    return hybrid_host_stat(bs, &st) && path_leads_to(path, &st);
}

bool hybrid_same_file(const char *a, const char *b)
{
    struct stat st;

    return a && stat(a, &st) == 0 && path_leads_to(b, &st);
}

static char * GRAPH_RDLOCK kernel_name(BlockDriverState *bs)
{
    g_autofree char *link = g_strdup_printf("/proc/self/fd/%d", host_fd(bs));

    return g_file_read_link(link, NULL);
}

/* NFS and FUSE keep a deleted file under such a name until it is closed. */
static bool is_hiding_place(const char *path)
{
    const char *name = strrchr(path, '/');

    return name && (g_str_has_prefix(name, "/.nfs") ||
                    g_str_has_prefix(name, "/.fuse_hidden"));
}

/* That no path can be found proves nothing: this may be a sandbox. */
bool hybrid_is_deleted(BlockDriverState *bs)
{
    g_autofree char *name = NULL;
    struct stat st;

    if (!hybrid_host_stat(bs, &st) || !S_ISREG(st.st_mode)) {
        return false;
    }
    name = kernel_name(bs);
    if (!name) {
        return !st.st_nlink;
    }
    return is_hiding_place(name) ||
           (g_str_has_suffix(name, " (deleted)") && !path_leads_to(name, &st));
}

bool hybrid_is_still_named(BlockDriverState *bs, const char *path)
{
    g_autofree char *name = host_fd(bs) < 0 ? NULL : kernel_name(bs);

    return name && !g_strcmp0(name, path);
}

char *hybrid_host_path(BlockDriverState *bs)
{
    g_autofree char *path = NULL;

    if (host_fd(bs) < 0) {
        return NULL;
    }
    path = kernel_name(bs) ?: realpath(hybrid_protocol(bs)->filename, NULL);
    return hybrid_is_file_at(bs, path) && !is_hiding_place(path) ?
           g_steal_pointer(&path) : NULL;
}

char *hybrid_real_path(const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    g_autofree char *name = g_path_get_basename(path);
    g_autofree char *real_folder = realpath(folder, NULL);

    return realpath(path, NULL) ?:
           g_build_filename(real_folder ?: folder, name, NULL);
}

bool hybrid_has_fixed_length(BlockDriverState *bs)
{
    static const char *const fixed[] = {
        "host_device", "nbd", "iscsi", "iser", "nvme", "luks", "raw",
        "virtio-blk-vhost-user", "virtio-blk-vhost-vdpa", "virtio-blk-vfio-pci",
        "nvme-io_uring", "io_uring", NULL,
    };
    BlockDriverState *below = bdrv_primary_bs(bs);
    const char *name = bs->drv->format_name;

    if (!strcmp(name, "raw") && !qdict_haskey(bs->options, "size")) {
        return hybrid_has_fixed_length(below);
    }
    if (g_strv_contains(fixed, name)) {
        return true;
    }
    /* Formats do not grow when they are written past their end. */
    return below && (bs->drv->is_format || hybrid_has_fixed_length(below));
}

bool hybrid_survives_kill(BlockDriverState *bs)
{
    static const char *const plain[] = { "raw", "luks", NULL };
    static const char *const caching[] = { "rbd", "gluster", NULL };

    for (; bs; bs = bdrv_primary_bs(bs)) {
        const char *name = bs->drv->format_name;

        if (bs->drv->is_format ? !g_strv_contains(plain, name) :
                                 g_strv_contains(caching, name)) {
            return false;
        }
    }
    return true;
}

void hybrid_copy_access(BlockDriverState *bs, BlockDriverState *model)
{
    int fd = host_fd(bs);
    struct stat st;

    if (fd < 0) {
        return;
    }
    if (!hybrid_host_stat(model, &st)) {
        st.st_mode = S_IRUSR | S_IWUSR;
    } else if (fchown(fd, st.st_uid, st.st_gid) < 0 &&
               fchown(fd, -1, st.st_gid) < 0) {
        /* Another group must get no more than everybody has. */
        st.st_mode &= ~S_IRWXG | (st.st_mode & S_IRWXO) << 3;
    }
    fchmod(fd, (st.st_mode & 0666) | S_IRUSR | S_IWUSR);
}

void hybrid_sync_folder_of(const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    int fd = qemu_open(folder, O_RDONLY | O_DIRECTORY, NULL);

    if (fd >= 0) {
        fsync(fd);
        qemu_close(fd);
    }
}

static bool lacks_direct_io(const char *path)
{
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_DIRECT, NULL);

    if (fd < 0) {
        return errno == EINVAL;
    }
    qemu_close(fd);
    return false;
}

static bool lacks_locks(const char *path)
{
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK, NULL);
    int ret = fd < 0 ? 0 : qemu_lock_fd(fd, 0, 1, false);

    if (fd >= 0) {
        qemu_close(fd);
    }
    return ret == -ENOLCK || ret == -ENOTSUP || ret == -ENOSYS;
}

/* Home's locks guard its tiers, and no other host's cache sees those. */
QDict *hybrid_host_file_options(const char *path)
{
    QDict *options = qdict_new();
    struct stat st = { 0 };
    bool is_device = stat(path, &st) == 0 && S_ISBLK(st.st_mode);

    qdict_put_str(options, "driver", is_device ? "host_device" : "file");
    qdict_put_str(options, "filename", path);
    if (S_ISREG(st.st_mode) && lacks_direct_io(path)) {
        qdict_put_str(options, BDRV_OPT_CACHE_DIRECT, "off");
        qdict_put_str(options, "aio", "threads");
    }
    if (S_ISREG(st.st_mode) && lacks_locks(path)) {
        qdict_put_str(options, "locking", "off");
    }
    return options;
}

/* QEMU takes such a name for a descriptor that someone has passed to it. */
#define FDSET "/dev/fdset/"

char *hybrid_resolve_path(const char *home_path, const char *path, Error **errp)
{
    g_autofree char *folder = NULL;
    g_autofree char *resolved = NULL;

    if (g_path_is_absolute(path)) {
        resolved = g_strdup(path);
    } else if (home_path) {
        folder = g_path_get_dirname(home_path);
        resolved = g_build_filename(folder, path, NULL);
    } else {
        error_setg(errp, "'%s' is a relative path, but the image is in no "
                   "local folder", path);
        return NULL;
    }
    if (g_str_has_prefix(resolved, FDSET)) {
        error_setg(errp, "'%s' is not a plain path", resolved);
        return NULL;
    }
    return g_steal_pointer(&resolved);
}

/* A lease is granted only on a file that nobody else has open. */
int hybrid_is_open_anywhere(const char *path)
{
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, NULL), ret = 0;

    if (fd < 0) {
        return -errno;
    }
    /* Whoever opens it meanwhile sends a signal; this one is ignored. */
    if (fcntl(fd, F_SETSIG, SIGURG) < 0 || fcntl(fd, F_SETLEASE, F_WRLCK) < 0) {
        ret = errno == EAGAIN ? 1 : -errno;
    }
    qemu_close(fd);
    return ret;
}
