/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Changes to names and attributes */

#include "agent.h"

enum {
    ATTR_PATH, ATTR_UID, ATTR_GID, ATTR_MODE, ATTR_ATIME, ATTR_ATIME_NS,
    ATTR_MTIME, ATTR_MTIME_NS, ATTR_FLAGS, ATTR_PROJECT, ATTR_XATTRS,
};

static void set_flags(const char *path, int mask, int wanted)
{
    int fd = open_path(path, O_RDONLY), flags = 0;

    if (ioctl(fd, FS_IOC_GETFLAGS, &flags)) {
        check(!wanted, "set the flags of", path);
    } else if ((flags & mask) != wanted) {
        flags = (flags & ~mask) | wanted;
        check(!ioctl(fd, FS_IOC_SETFLAGS, &flags), "set the flags of", path);
    }
    close(fd);
}

static void set_project(const char *path, uint32_t project)
{
    int fd = open_path(path, O_RDONLY);
    struct fsxattr extra;

    if (ioctl(fd, FS_IOC_FSGETXATTR, &extra)) {
        check(!project, "set the project of", path);
    } else if (extra.fsx_projid != project) {
        extra.fsx_projid = project;
        check(!ioctl(fd, FS_IOC_FSSETXATTR, &extra),
              "set the project of", path);
    }
    close(fd);
}

/* unlock PATH: lifts the flags that stand in the way of changes */
void do_unlock(Args args)
{
    btrfs_set_read_only(args.v[0].data, false);
    set_flags(args.v[0].data,
              FS_IMMUTABLE_FL | FS_APPEND_FL | FS_PROJINHERIT_FL, 0);
}

/* remove PATH: a file or an empty folder */
void do_remove(Args args)
{
    const char *path = args.v[0].data;

    check(!remove(enter(path)), "remove", path);
}

/* Only an empty file can be told whether to copy on write */
static void make_file(const char *path, mode_t type, dev_t device, int flags)
{
    check(!mknod(enter(path), type | 0600, device), "create", path);
    if (S_ISREG(type)) {
        set_flags(path, FS_NOCOW_FL, flags & FS_NOCOW_FL);
    }
}

/* make PATH TYPE RDEV FLAGS: anything empty but a symbolic link */
void do_make(Args args)
{
    const char *path = args.v[0].data;
    mode_t type = number(&args.v[1]);
    uint64_t flags = number(&args.v[3]);

    if (flags & SUBVOLUME_FL) {
        btrfs_make_subvolume(path);
    } else if (S_ISDIR(type)) {
        check(!mkdir(enter(path), 0700), "create", path);
    } else {
        make_file(path, type, number(&args.v[2]), flags & USER_FLAGS);
    }
}

/* symlink PATH TARGET */
void do_symlink(Args args)
{
    const char *path = args.v[0].data;

    check(!symlink(args.v[1].data, enter(path)), "create", path);
}

static bool add_name(Args args, bool keep_old)
{
    const char *to = args.v[1].data, *old_name = enter(args.v[0].data);
    int dir = open(".", O_PATH | O_DIRECTORY);
    const char *name = enter(to);
    bool ok = dir >= 0 && !(keep_old ? linkat(dir, old_name, AT_FDCWD, name, 0)
                                     : renameat(dir, old_name, AT_FDCWD, name));

    check(ok || (errno == EXDEV && !keep_old), "create", to);
    close(dir);
    return ok;
}

/* link FROM TO */
void do_link(Args args)
{
    add_name(args, true);
}

/* Into another subvolume or project; its attributes are set afterwards */
static void move_by_copying(Args args)
{
    static char target[XATTR_MAX];
    const char *from = args.v[0].data, *to = args.v[1].data;
    struct stat st;

    check(!lstat(enter(from), &st), "examine", from);
    if (S_ISLNK(st.st_mode)) {
        ssize_t len = readlink(enter(from), target, sizeof(target) - 1);

        check(len >= 0, "read the link", from);
        target[len] = '\0';
        check(!symlink(target, enter(to)), "create", to);
    } else if (S_ISREG(st.st_mode)) {
        int fd = open_path(from, O_RDONLY), flags = 0;

        ioctl(fd, FS_IOC_GETFLAGS, &flags);
        close(fd);
        make_file(to, S_IFREG, 0, flags);
        do_copy(args);
    } else {
        make_file(to, st.st_mode & S_IFMT, st.st_rdev, 0);
    }
    do_remove(args);
}

/* rename FROM TO: not a folder */
void do_rename(Args args)
{
    if (!add_name(args, false)) {
        move_by_copying(args);
    }
}

/* xattr PATH KEY VALUE */
void do_xattr(Args args)
{
    const char *path = args.v[0].data;

    check(!lsetxattr(enter(path), args.v[1].data, args.v[2].data,
                     args.v[2].len, 0), "set an attribute of", path);
}

static bool has_key(Args args, const char *key)
{
    for (uint32_t i = ATTR_XATTRS; i + 1 < args.count; i += 2) {
        if (!strcmp(args.v[i].data, key)) {
            return true;
        }
    }
    return false;
}

static void set_xattrs(const char *name, Args args)
{
    static char keys[XATTR_MAX];
    const char *path = args.v[ATTR_PATH].data;
    ssize_t len = llistxattr(name, NULL, 0);

    if (len > 0) {
        len = llistxattr(name, keys, sizeof(keys));
    }
    check(len >= 0 || errno == EOPNOTSUPP, "list the attributes of", path);
    for (ssize_t i = 0; i < len; i += strlen(keys + i) + 1) {
        if (!has_key(args, keys + i) &&
            strncmp(keys + i, "trusted.SGI_ACL_", 16) != 0) {
            check(!lremovexattr(name, keys + i),
                  "remove an attribute of", path);
        }
    }
    for (uint32_t i = ATTR_XATTRS; i + 1 < args.count; i += 2) {
        check(!lsetxattr(name, args.v[i].data, args.v[i + 1].data,
                         args.v[i + 1].len, 0), "set an attribute of", path);
    }
}

/*
 * attrs PATH UID GID MODE ATIME NS MTIME NS FLAGS PROJECT [KEY VALUE]...
 *
 * The order matters: a new owner clears capabilities and set-id bits, and
 * the immutable flag forbids all the rest.
 */
void do_attrs(Args args)
{
    const char *path = args.v[ATTR_PATH].data, *name = enter(path);
    uid_t uid = number(&args.v[ATTR_UID]);
    gid_t gid = number(&args.v[ATTR_GID]);
    mode_t mode = number(&args.v[ATTR_MODE]);
    uint64_t flags = number(&args.v[ATTR_FLAGS]);
    const struct timespec times[] = {
        { number(&args.v[ATTR_ATIME]), number(&args.v[ATTR_ATIME_NS]) },
        { number(&args.v[ATTR_MTIME]), number(&args.v[ATTR_MTIME_NS]) },
    };
    struct stat st;

    check(!lstat(name, &st), "examine", path);
    if (st.st_uid != uid || st.st_gid != gid) {
        check(!lchown(name, uid, gid), "set the owner of", path);
    }
    set_xattrs(name, args);
    check(!lstat(name, &st), "examine", path);
    if (!S_ISLNK(st.st_mode) && (st.st_mode & 07777) != mode) {
        check(!chmod(name, mode), "set the mode of", path);
    }
    check(!utimensat(AT_FDCWD, name, times, AT_SYMLINK_NOFOLLOW),
          "set the times of", path);
    if (S_ISREG(st.st_mode) || S_ISDIR(st.st_mode)) {
        set_project(path, number(&args.v[ATTR_PROJECT]));
        set_flags(path, USER_FLAGS, flags & USER_FLAGS);
    }
    if (flags & READ_ONLY_FL) {
        btrfs_set_read_only(path, true);
    }
}
