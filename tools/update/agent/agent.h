/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The update agent runs inside the libguestfs appliance, and does a whole
 * batch of file operations per round trip.  It decides nothing.
 *
 * Requests and replies are records: a count of fields, then each field as a
 * length and that many bytes.  Counts and lengths are 32 bits, little endian;
 * numbers are decimal text.  The first failure ends the agent with a message.
 *
 * It is linked statically, because the appliance need not have the host's
 * libraries.  No path is ever resolved through a symbolic link.
 */
#ifndef UPDATE_AGENT_H
#define UPDATE_AGENT_H

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <linux/fiemap.h>
#include <linux/fs.h>

#define BLOCK 4096
#define CHUNK (256 * BLOCK)
#define XATTR_MAX 65536

/* The chattr flags that say what a user wants, and not how a file is stored */
#define USER_FLAGS (FS_SYNC_FL | FS_IMMUTABLE_FL | FS_APPEND_FL | \
                    FS_NODUMP_FL | FS_NOATIME_FL | FS_DIRSYNC_FL | \
                    FS_TOPDIR_FL | FS_PROJINHERIT_FL | FS_JOURNAL_DATA_FL | \
                    FS_NOCOW_FL | FS_COMPR_FL | FS_NOCOMP_FL)
/* Flags of our own */
#define SUBVOLUME_FL (1ULL << 34)
#define READ_ONLY_FL (1ULL << 35)

typedef struct Field {
    char *data;                 /* NUL-terminated, but may hold NULs too */
    uint32_t len;
} Field;

typedef struct Args {
    Field *v;
    uint32_t count;
} Args;

typedef void ExtentFn(const struct fiemap_extent *extent, void *opaque);

/* wire.c */
void check(bool ok, const char *action, const char *path);
void *resize(void *memory, size_t size);
bool request_read(Args *request);
void request_free(Args *request);
int64_t number(const Field *field);
void reply_bytes(const void *data, size_t len);
void reply_text(const char *format, ...) __attribute__((format(printf, 1, 2)));
void reply_end(void);

/* path.c */
const char *try_enter(const char *path);
const char *enter(const char *path);
int open_path(const char *path, int flags);

/* data.c */
bool each_extent(int fd, ExtentFn *fn, void *opaque);
void do_hash(Args args);
void do_read(Args args);
void do_write(Args args);
void do_copy(Args args);
void do_hash_range(Args args);
void do_copy_range(Args args);

/* scan.c */
void do_stat(Args args);
void do_walk(Args args);

/* edit.c */
void do_unlock(Args args);
void do_remove(Args args);
void do_make(Args args);
void do_symlink(Args args);
void do_link(Args args);
void do_rename(Args args);
void do_xattr(Args args);
void do_attrs(Args args);

/* btrfs.c */
uint64_t btrfs_number(uint64_t subvolume, uint64_t inode, const char *path);
uint64_t btrfs_subvolume(const struct file_handle *handle);
uint64_t btrfs_flags(int fd, uint64_t inode, const char *path);
void btrfs_make_subvolume(const char *path);
void btrfs_set_read_only(const char *path, bool read_only);
void do_touched(Args args);

/* quota.c */
void do_quotas(Args args);
void do_set_grace(Args args);
void do_set_quota(Args args);

#endif
