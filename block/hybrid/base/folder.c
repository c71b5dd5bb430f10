/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Who may read a shelf, and opening files where others can write
 */

#include "qemu/osdep.h"
#include <sys/xattr.h>
#include "block/hybrid/base/folder.h"

#define OPEN_FLAGS  (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

#define FOR_OWNER   0700
#define FOR_GROUP   0750
#define FOR_ALL     0755

static bool may_give_to(gid_t gid)
{
    return geteuid() == 0 || getegid() == gid || group_member(gid);
}

/* An ACL may deny what the mode seems to grant. */
static void narrow(HybridAudience *audience, const char *path)
{
    struct stat st = { 0 };
    bool is_plain = stat(path, &st) == 0 &&
                    getxattr(path, "system.posix_acl_access", NULL, 0) <= 0;
    mode_t granted = st.st_mode & (S_ISDIR(st.st_mode) ? 0011 : 0044);

    if (!is_plain || !(granted & S_IRWXG)) {
        audience->mode = FOR_OWNER;
    } else if (granted & S_IRWXO || audience->mode == FOR_OWNER) {
        return;
    } else if (may_give_to(st.st_gid) &&
               (audience->mode == FOR_ALL || audience->gid == st.st_gid)) {
        *audience = (HybridAudience) { FOR_GROUP, st.st_gid };
    } else {
        audience->mode = FOR_OWNER;
    }
}

HybridAudience hybrid_audience_of(const char *path)
{
    HybridAudience audience = { path && *path == '/' ? FOR_ALL : FOR_OWNER };
    g_autofree char *step = g_strdup(path);

    while (audience.mode != FOR_OWNER && *step) {
        narrow(&audience, step);
        *strrchr(step, '/') = '\0';
    }
    return audience;
}

bool hybrid_shelf_exposes(int dir, const char *path)
{
    HybridAudience now = hybrid_audience_of(path);
    struct stat st;

    return now.mode != FOR_ALL && access(path, F_OK) == 0 &&
           fstat(dir, &st) == 0 &&
           (st.st_mode & 0777) != FOR_OWNER && !(st.st_mode & S_IWOTH) &&
           (now.mode != (st.st_mode & 0777) || now.gid != st.st_gid);
}

char *hybrid_shelf_name(HybridAudience audience)
{
    unsigned uid = geteuid();

    return audience.mode == FOR_GROUP ?
           g_strdup_printf(HYBRID_SHELF_PREFIX "%u-g%u", uid, audience.gid) :
           g_strdup_printf(HYBRID_SHELF_PREFIX "%u%s", uid,
                           audience.mode == FOR_ALL ? "-all" : "");
}

int hybrid_open_folder(int parent, const char *name)
{
    int dir = openat(parent, name, O_RDONLY | O_DIRECTORY | OPEN_FLAGS);

    return dir < 0 ? -errno : dir;
}

DIR *hybrid_list_folder(int dir)
{
    int fd = hybrid_open_folder(dir, ".");
    DIR *list = fd < 0 ? NULL : fdopendir(fd);

    if (!list) {
        hybrid_close(fd);
    }
    return list;
}

static bool is_for(const struct stat *st, HybridAudience audience)
{
    return (st->st_mode & 0777) == audience.mode &&
           (audience.mode != FOR_GROUP || st->st_gid == audience.gid);
}

/* Whoever could read or write its files may still have them open. */
static void set_audience(int dir, const struct stat *before,
                         HybridAudience audience)
{
    g_autoptr(DIR) list = NULL;
    struct dirent *entry;
    struct stat after;

    if ((audience.mode == FOR_GROUP && fchown(dir, -1, audience.gid) < 0) ||
        fchmod(dir, audience.mode) < 0) {
        fchmod(dir, FOR_OWNER);
    }
    /* Some file systems have one mode for all. */
    if (before->st_mode & 0077 && fstat(dir, &after) == 0 &&
        (after.st_mode != before->st_mode || after.st_gid != before->st_gid)) {
        list = hybrid_list_folder(dir);
    }
    while (list && (entry = readdir(list))) {
        unlinkat(dir, entry->d_name, 0);
    }
}

int hybrid_open_own_folder(const char *path, HybridAudience audience, bool make)
{
    int dir = hybrid_open_folder(AT_FDCWD, path);
    struct stat st;

    if (dir == -ENOENT && make) {
        mkdir(path, FOR_OWNER);
        dir = hybrid_open_folder(AT_FDCWD, path);
    }
    if (dir >= 0 && (fstat(dir, &st) < 0 || st.st_uid != geteuid())) {
        close(dir);
        return -EPERM;
    }
    if (dir >= 0 && make && !is_for(&st, audience)) {
        set_audience(dir, &st, audience);
    }
    return dir;
}

/* Who can read the lock file could hold its locks. */
static int make_file(int dir, const char *name, const struct stat *folder)
{
    int fd = openat(dir, name, O_RDWR | O_CREAT | O_EXCL | OPEN_FLAGS, 0600);

    if (fd < 0) {
        return -errno;
    }
    if ((fchown(fd, folder->st_uid, folder->st_gid) == 0 ||
         folder->st_mode & S_IROTH) && strcmp(name, HYBRID_LOCK_NAME) != 0) {
        fchmod(fd, folder->st_mode & 0644);
    }
    return fd;
}

/* A file with another name or owner, or a device, is somebody else's. */
static bool belongs(const struct stat *st, const struct stat *folder)
{
    return S_ISREG(st->st_mode) && st->st_nlink <= 1 &&
           st->st_uid == folder->st_uid;
}

int hybrid_open_file(int dir, const char *name, int flags, struct stat *st)
{
    struct stat folder;
    int fd = -EEXIST;

    if (fstat(dir, &folder) < 0) {
        return -errno;
    }
    if (fstatat(dir, name, st, AT_SYMLINK_NOFOLLOW) < 0) {
        fd = flags & O_CREAT ? make_file(dir, name, &folder) : -errno;
    } else if (!belongs(st, &folder)) {
        fd = flags & O_CREAT && unlinkat(dir, name, 0) == 0 ?
             make_file(dir, name, &folder) : -EILSEQ;
    }
    if (fd == -EEXIST) {
        fd = openat(dir, name, (flags & ~O_CREAT) | OPEN_FLAGS);
        fd = fd < 0 ? -errno : fd;
    }
    if (fd >= 0 && (fstat(fd, st) < 0 || !belongs(st, &folder))) {
        close(fd);
        return -EILSEQ;
    }
    return fd;
}

uint64_t hybrid_folder_overhead(int dir)
{
    static const char *const left_out[] = {
        "..", HYBRID_DATA_NAME, HYBRID_NEW_INDEX_NAME, NULL,
    };
    g_autoptr(DIR) list = hybrid_list_folder(dir);
    struct dirent *entry;
    uint64_t bytes = 0;
    struct stat st;

    while (list && (entry = readdir(list))) {
        if (!g_strv_contains(left_out, entry->d_name) &&
            fstatat(dir, entry->d_name, &st, AT_SYMLINK_NOFOLLOW) == 0) {
            bytes += st.st_blocks * 512ull;
        }
    }
    return bytes;
}

uint64_t hybrid_clear_old_copy(int parent, const char *name, bool dry_run,
                               unsigned *failures)
{
    int dir = hybrid_open_folder(parent, name);
    g_autoptr(DIR) list = hybrid_list_folder(dir);
    struct dirent *entry;
    uint64_t freed = 0;
    struct stat st;

    *failures += dir == -EACCES;
    while (list && (entry = readdir(list))) {
        if (!hybrid_is_old_piece_name(entry->d_name) ||
            fstatat(dir, entry->d_name, &st, AT_SYMLINK_NOFOLLOW) < 0 ||
            S_ISDIR(st.st_mode)) {
            continue;
        }
        if (dry_run || unlinkat(dir, entry->d_name, 0) == 0) {
            freed += st.st_blocks * 512ull;
        } else {
            *failures += errno != ENOENT;
        }
    }
    if (dir >= 0 && !dry_run) {
        unlinkat(parent, name, AT_REMOVEDIR);
    }
    hybrid_close(dir);
    return freed;
}
