/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A modelled hard disk, as a FUSE view of a folder
 *
 * One arm serves all files in the order of asking.  It takes 8 ms to position,
 * unless the request lies just ahead; then 150 MB/s; and 4 ms for a sync.
 * Requests really wait that long, so the folder itself should be on tmpfs.
 * With --no-wait the time is only counted.
 *
 * The file ".stats" holds the totals as JSON.  Opening with O_DIRECT bypasses
 * the host's page cache, as on a real disk.
 */

#define FUSE_USE_VERSION 31

#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <glib.h>
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define POSITION_US     8000
#define SYNC_US         4000
#define BYTES_PER_US    150
#define JUST_AHEAD      (1 << 20)

#define STATS_PATH      "/.stats"
#define STATS_HANDLE    UINT64_MAX

typedef enum Operation {
    READ,
    WRITE,
    SYNC,
    OPERATIONS,
} Operation;

static int folder;
static bool no_wait;

static struct {
    GMutex lock;
    ino_t file;
    off_t position;
    int64_t free_at;
    int64_t busy_us;
    uint64_t requests[OPERATIONS];
    uint64_t bytes[OPERATIONS];
} arm;

static int64_t move_arm(ino_t file, off_t offset, size_t size)
{
    off_t gap = offset - arm.position;
    bool just_ahead = file == arm.file && gap >= 0 && gap <= JUST_AHEAD;

    arm.file = file;
    arm.position = offset + size;
    return (just_ahead ? gap / BYTES_PER_US : POSITION_US) +
           size / BYTES_PER_US;
}

static void wait_for_arm(int fd, Operation op, off_t offset, size_t size)
{
    struct stat st = { 0 };
    int64_t cost, done, now;

    fstat(fd, &st);
    g_mutex_lock(&arm.lock);
    now = g_get_monotonic_time();
    cost = op == SYNC ? SYNC_US : move_arm(st.st_ino, offset, size);
    done = MAX(now, arm.free_at) + cost;
    arm.free_at = done;
    arm.busy_us += cost;
    arm.requests[op]++;
    arm.bytes[op] += size;
    g_mutex_unlock(&arm.lock);
    if (!no_wait) {
        g_usleep(done - now);
    }
}

static int read_stats(char *buf, size_t size, off_t offset)
{
    char text[256];
    off_t length;

    g_mutex_lock(&arm.lock);
    length = snprintf(text, sizeof(text),
                      "{\"reads\": %" PRIu64 ", \"read-bytes\": %" PRIu64
                      ", \"writes\": %" PRIu64 ", \"written-bytes\": %" PRIu64
                      ", \"syncs\": %" PRIu64 ", \"busy-us\": %" PRId64 "}\n",
                      arm.requests[READ], arm.bytes[READ], arm.requests[WRITE],
                      arm.bytes[WRITE], arm.requests[SYNC], arm.busy_us);
    g_mutex_unlock(&arm.lock);
    offset = MIN(offset, length);
    size = MIN(size, (size_t)(length - offset));
    memcpy(buf, text + offset, size);
    return size;
}

static const char *inside(const char *path)
{
    return path[1] ? path + 1 : ".";
}

static int result(int ret)
{
    return ret < 0 ? -errno : ret;
}

static int do_getattr(const char *path, struct stat *st,
                      struct fuse_file_info *fi)
{
    if (!strcmp(path, STATS_PATH)) {
        *st = (struct stat) { .st_mode = S_IFREG | 0444, .st_nlink = 1 };
        return 0;
    }
    return result(fstatat(folder, inside(path), st, 0));
}

static int do_create(const char *path, mode_t mode, struct fuse_file_info *fi)
{
    int fd;

    if (!strcmp(path, STATS_PATH)) {
        fi->direct_io = true;
        fi->fh = STATS_HANDLE;
        return 0;
    }
    fd = openat(folder, inside(path), fi->flags & ~O_DIRECT, mode);
    fi->fh = fd;
    fi->keep_cache = true;
    return fd < 0 ? -errno : 0;
}

static int do_open(const char *path, struct fuse_file_info *fi)
{
    return do_create(path, 0, fi);
}

static int do_release(const char *path, struct fuse_file_info *fi)
{
    return fi->fh == STATS_HANDLE ? 0 : result(close(fi->fh));
}

static int do_read(const char *path, char *buf, size_t size, off_t offset,
                   struct fuse_file_info *fi)
{
    int ret;

    if (fi->fh == STATS_HANDLE) {
        return read_stats(buf, size, offset);
    }
    ret = result(pread(fi->fh, buf, size, offset));
    if (ret > 0) {
        wait_for_arm(fi->fh, READ, offset, ret);
    }
    return ret;
}

static int do_write(const char *path, const char *buf, size_t size,
                    off_t offset, struct fuse_file_info *fi)
{
    wait_for_arm(fi->fh, WRITE, offset, size);
    return result(pwrite(fi->fh, buf, size, offset));
}

static int do_fsync(const char *path, int datasync, struct fuse_file_info *fi)
{
    wait_for_arm(fi->fh, SYNC, 0, 0);
    return 0;
}

static int do_truncate(const char *path, off_t size, struct fuse_file_info *fi)
{
    int fd = openat(folder, inside(path), O_WRONLY);
    int ret = result(fd < 0 ? fd : ftruncate(fd, size));

    if (fd >= 0) {
        close(fd);
    }
    return ret;
}

static int do_fallocate(const char *path, int mode, off_t offset, off_t size,
                        struct fuse_file_info *fi)
{
    return result(fallocate(fi->fh, mode, offset, size));
}

static off_t do_lseek(const char *path, off_t offset, int whence,
                      struct fuse_file_info *fi)
{
    offset = lseek(fi->fh, offset, whence);
    return offset < 0 ? -errno : offset;
}

static int do_unlink(const char *path)
{
    return result(unlinkat(folder, inside(path), 0));
}

static int do_rename(const char *from, const char *to, unsigned flags)
{
    return result(renameat2(folder, inside(from), folder, inside(to), flags));
}

static void *do_init(struct fuse_conn_info *conn, struct fuse_config *config)
{
    /* Files may be made in the folder itself, at no modelled cost. */
    config->use_ino = true;
    config->entry_timeout = 0;
    config->attr_timeout = 0;
    conn->max_background = 256;
    conn->congestion_threshold = 256;
    return NULL;
}

static const struct fuse_operations operations = {
    .init       = do_init,
    .getattr    = do_getattr,
    .create     = do_create,
    .open       = do_open,
    .release    = do_release,
    .read       = do_read,
    .write      = do_write,
    .fsync      = do_fsync,
    .truncate   = do_truncate,
    .fallocate  = do_fallocate,
    .lseek      = do_lseek,
    .unlink     = do_unlink,
    .rename     = do_rename,
};

int main(int argc, char **argv)
{
    /* Without a number of threads, libfuse 3.14 warns of its own default. */
    char foreground[] = "-f", threads[] = "-omax_threads=10";
    char *args[] = { argv[0], foreground, threads, NULL, NULL };

    no_wait = argc == 4 && !strcmp(argv[3], "--no-wait");
    argc -= no_wait;
    if (argc != 3) {
        fprintf(stderr, "Usage: %s FOLDER MOUNT-POINT [--no-wait]\n", argv[0]);
        return 2;
    }
    folder = open(argv[1], O_RDONLY | O_DIRECTORY);
    if (folder < 0) {
        perror(argv[1]);
        return 1;
    }
    args[3] = argv[2];
    return fuse_main(4, args, &operations, NULL);
}
