/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Describes files, one record each:
 *
 *   path
 *   "mode uid gid size nlink inode rdev atime.s atime.ns mtime.s mtime.ns
 *    ctime.s ctime.ns"
 *   "flags project"
 *   file handle, which tells a file from a later one with its inode number
 *   target of a symbolic link
 *   "logical physical length flags ..." of each extent, or "?"
 *   "inode/name/..." of each entry of a folder
 *   name and value of each extended attribute
 */

#include "agent.h"
#include <dirent.h>
#include <inttypes.h>
#include <limits.h>

typedef struct Text {
    FILE *stream;
    char *data;
    size_t len;
} Text;

/* ntfs-3g has these, but does not list them */
static const char *const ntfs_xattrs[] = {
    "system.ntfs_attrib", "system.ntfs_acl", "system.ntfs_crtime",
    "system.ntfs_reparse_data", "system.ntfs_ea",
};

static void text_open(Text *text)
{
    text->stream = open_memstream(&text->data, &text->len);
    check(text->stream, "allocate", "memory");
}

static void text_reply(Text *text)
{
    check(!fclose(text->stream), "allocate", "memory");
    reply_bytes(text->data, text->len);
}

static bool unsupported(void)
{
    return errno == ENOTTY || errno == EOPNOTSUPP || errno == EINVAL ||
           errno == ENOSYS;
}

static void reply_flags(int fd, const char *path, uint64_t own_flags)
{
    struct fsxattr extra = { 0 };
    int flags = 0;

    if (fd >= 0) {
        check(!ioctl(fd, FS_IOC_GETFLAGS, &flags) || unsupported(),
              "read the flags of", path);
        check(!ioctl(fd, FS_IOC_FSGETXATTR, &extra) || unsupported(),
              "read the project of", path);
    }
    /* The last three cannot be copied: they are reported to be refused */
    flags &= USER_FLAGS | FS_ENCRYPT_FL | FS_VERITY_FL | FS_CASEFOLD_FL;
    reply_text("%" PRIu64 " %" PRIu32, flags | own_flags, extra.fsx_projid);
}

/* The caller frees it.  It is empty if the file system gives none. */
static struct file_handle *get_handle(int dir, const char *name)
{
    struct file_handle *handle = resize(NULL, sizeof(*handle) + MAX_HANDLE_SZ);
    int mount_id;

    handle->handle_bytes = MAX_HANDLE_SZ;
    if (name_to_handle_at(dir, name, handle, &mount_id, 0)) {
        *handle = (struct file_handle) { 0 };
    }
    return handle;
}

static uint64_t entry_number(int dir, const struct dirent *entry,
                             uint64_t subvolume, const char *path)
{
    uint64_t inode = entry->d_ino;

    /* The entry of a subvolume has that one's id, and not its root's inode */
    if (subvolume && entry->d_type == DT_DIR) {
        struct file_handle *handle = get_handle(dir, entry->d_name);

        subvolume = btrfs_subvolume(handle);
        if (subvolume) {
            memcpy(&inode, handle->f_handle, sizeof(inode));
        }
        free(handle);
    }
    return subvolume ? btrfs_number(subvolume, inode, path) : inode;
}

static void reply_target(const char *name, const char *path, mode_t mode)
{
    static char target[XATTR_MAX];
    ssize_t len = S_ISLNK(mode) ? readlink(name, target, sizeof(target)) : 0;

    check(len >= 0, "read the link", path);
    reply_bytes(target, len);
}

static void print_extent(const struct fiemap_extent *extent, void *opaque)
{
    fprintf(opaque, "%llu %llu %llu %u ", extent->fe_logical,
            extent->fe_physical, extent->fe_length, extent->fe_flags);
}

static void reply_extents(int fd)
{
    Text text;

    text_open(&text);
    if (fd >= 0 && !each_extent(fd, print_extent, text.stream)) {
        fputs("?", text.stream);
    }
    text_reply(&text);
    free(text.data);
}

/* Returns the text of the field, which the caller frees */
static char *reply_entries(int fd, const char *path, mode_t mode,
                           uint64_t subvolume)
{
    Text text;

    text_open(&text);
    if (S_ISDIR(mode)) {
        DIR *dir = fdopendir(dup(fd));
        struct dirent *entry;

        check(dir, "list", path);
        for (errno = 0; (entry = readdir(dir)); errno = 0) {
            if (strcmp(entry->d_name, ".") != 0 &&
                strcmp(entry->d_name, "..") != 0) {
                fprintf(text.stream, "%" PRIu64 "/%s/",
                        entry_number(fd, entry, subvolume, path),
                        entry->d_name);
            }
        }
        check(!errno, "list", path);
        closedir(dir);
    }
    text_reply(&text);
    return text.data;
}

static bool reply_xattr(const char *name, const char *path, const char *key)
{
    static char value[XATTR_MAX];
    ssize_t len = lgetxattr(name, key, NULL, 0);

    if (len > 0 && len < XATTR_MAX) {
        len = lgetxattr(name, key, value, len);
    }
    if (len >= XATTR_MAX || (len < 0 && errno == E2BIG)) {
        reply_text("too-large.%s", key);
        reply_bytes(NULL, 0);
        return true;
    }
    if (len < 0) {
        check(errno == ENODATA || unsupported() || errno == EPERM,
              "read an attribute of", path);
        return false;
    }
    reply_bytes(key, strlen(key));
    reply_bytes(value, len);
    return true;
}

static void reply_xattrs(const char *name, const char *path)
{
    static char keys[XATTR_MAX];
    ssize_t len = llistxattr(name, NULL, 0);

    if (len > 0) {
        len = llistxattr(name, keys, sizeof(keys));
    }
    check(len >= 0 || unsupported(), "list the attributes of", path);
    for (ssize_t i = 0; i < len; i += strlen(keys + i) + 1) {
        /* XFS shows ACLs a second time under these names */
        if (strncmp(keys + i, "trusted.SGI_ACL_", 16) != 0) {
            check(reply_xattr(name, path, keys + i),
                  "read an attribute of", path);
        }
    }
    if (reply_xattr(name, path, ntfs_xattrs[0])) {
        for (size_t i = 1; i < sizeof(ntfs_xattrs) / sizeof(char *); i++) {
            reply_xattr(name, path, ntfs_xattrs[i]);
        }
    }
}

/* Returns the entries of @path as reply_entries() does, or NULL if absent */
static char *describe(const char *path)
{
    const char *name = try_enter(path);
    struct file_handle *handle;
    uint64_t subvolume, own_flags = 0;
    struct stat st;
    char *entries;
    int fd = -1;

    if (!name || lstat(name, &st)) {
        check(errno == ENOENT || errno == ENOTDIR, "examine", path);
        return NULL;
    }
    if (S_ISREG(st.st_mode) || S_ISDIR(st.st_mode)) {
        fd = open_path(path, O_RDONLY);
    }
    handle = get_handle(AT_FDCWD, name);
    subvolume = btrfs_subvolume(handle);
    if (subvolume) {
        own_flags = btrfs_flags(fd, st.st_ino, path);
        st.st_ino = btrfs_number(subvolume, st.st_ino, path);
    }
    reply_bytes(path, strlen(path));
    reply_text("%u %u %u %jd %ju %ju %ju %jd %ld %jd %ld %jd %ld",
               st.st_mode, st.st_uid, st.st_gid, (intmax_t)st.st_size,
               (uintmax_t)st.st_nlink, (uintmax_t)st.st_ino,
               (uintmax_t)st.st_rdev,
               (intmax_t)st.st_atim.tv_sec, st.st_atim.tv_nsec,
               (intmax_t)st.st_mtim.tv_sec, st.st_mtim.tv_nsec,
               (intmax_t)st.st_ctim.tv_sec, st.st_ctim.tv_nsec);
    reply_flags(fd, path, own_flags);
    reply_bytes(handle->f_handle, handle->handle_bytes);
    free(handle);
    reply_target(name, path, st.st_mode);
    reply_extents(fd);
    entries = reply_entries(fd, path, st.st_mode, subvolume);
    reply_xattrs(name, path);
    reply_end();
    if (fd >= 0) {
        close(fd);
    }
    return entries;
}

/* stat PATH: one record, or none if there is no such file */
void do_stat(Args args)
{
    free(describe(args.v[0].data));
}

static void walk(const char *path)
{
    char *entries = describe(path), *rest = entries;

    check(entries, "examine", path);
    while (strsep(&rest, "/") && rest) {
        char *child;

        check(asprintf(&child, "%s/%s", path, strsep(&rest, "/")) >= 0,
              "allocate", "memory");
        walk(child);
        free(child);
    }
    free(entries);
}

/* walk PATH: a record for PATH and for everything under it */
void do_walk(Args args)
{
    walk(args.v[0].data);
}
