/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Notices between the processes that use one disk of the host
 *
 * A notice is a read lock on a folder that stands for the disk.  Each line has
 * a range of offsets, and the lock's length is the time until which it counts.
 * So any user can post one, there is no file to damage, it goes with its
 * process, and it runs out if that is suspended.
 */

#include "qemu/osdep.h"
#include <linux/magic.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include "block/hybrid/host/host.h"

#define TIME_BITS   48

/* Partitions and device maps, one on another */
#define MAX_DEPTH   8

static char *only_entry(const char *folder)
{
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    g_autofree char *name = dir ? g_strdup(g_dir_read_name(dir)) : NULL;

    return name && !g_dir_read_name(dir) ?
           g_build_filename(folder, name, NULL) : NULL;
}

/* In sysfs, of the whole disk or array that @device is a part of; or NULL. */
static char *folder_of_device(dev_t device)
{
    g_autofree char *link = g_strdup_printf("/sys/dev/block/%u:%u",
                                            major(device), minor(device));
    char *folder = realpath(link, NULL);

    for (unsigned depth = 0; folder && depth < MAX_DEPTH; depth++) {
        g_autofree char *number = g_build_filename(folder, "partition", NULL);
        g_autofree char *parts = g_build_filename(folder, "slaves", NULL);
        g_autofree char *below = access(number, F_OK) == 0 ?
                                 g_path_get_dirname(folder) : only_entry(parts);

        if (!below) {
            break;
        }
        free(folder);
        folder = realpath(below, NULL);
    }
    return folder;
}

/* The top of the file system that has @path; or NULL. */
static char *top_folder(const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    struct stat here, above;
    struct statfs fs;

    /* Ceph would take locks on its folders to the server. */
    if (stat(folder, &here) < 0 || statfs(folder, &fs) < 0 ||
        fs.f_type == CEPH_SUPER_MAGIC) {
        return NULL;
    }
    while (strcmp(folder, "/") != 0) {
        g_autofree char *parent = g_path_get_dirname(folder);

        if (stat(parent, &above) < 0 || above.st_dev != here.st_dev) {
            break;
        }
        g_free(folder);
        folder = g_steal_pointer(&parent);
    }
    return g_steal_pointer(&folder);
}

char *hybrid_disk_folder(BlockDriverState *bs)
{
    g_autofree char *path = NULL;
    struct stat st;
    char *folder;

    if (!hybrid_host_stat(bs, &st)) {
        return NULL;
    }
    folder = folder_of_device(S_ISBLK(st.st_mode) ? st.st_rdev : st.st_dev);
    path = folder || !S_ISREG(st.st_mode) ? NULL : hybrid_host_path(bs);
    return path ? top_folder(path) : folder;
}

static int64_t start_of(unsigned line)
{
    return (int64_t)line << TIME_BITS;
}

int hybrid_disk_open(const char *folder)
{
    int fd = qemu_open(folder, O_RDONLY | O_DIRECTORY, NULL);

    /* A security module may refuse locks, and would log each attempt. */
    if (fd >= 0 && qemu_lock_fd(fd, 0, 1, false) < 0) {
        qemu_close(fd);
        return -1;
    }
    return fd;
}

void hybrid_disk_post(int fd, unsigned line, int64_t until_ms)
{
    qemu_lock_fd(fd, start_of(line), MAX(until_ms, 1), false);
}

void hybrid_disk_withdraw(int fd, unsigned line)
{
    qemu_unlock_fd(fd, start_of(line), BIT_ULL(TIME_BITS));
}

bool hybrid_disk_has_notice(int fd, unsigned line, int64_t at_ms)
{
    return qemu_lock_fd_test(fd, start_of(line) + MAX(at_ms, 1), 1, true) ==
           -EAGAIN;
}
