/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Preloaded, this makes every file system lack what $LACKS names
 */

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

static int lacks(const char *feature, int error)
{
    const char *list = getenv("LACKS");

    if (list && strstr(list, feature)) {
        errno = error;
        return 1;
    }
    return 0;
}

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

int link(const char *from, const char *to)
{
    return lacks("hard-links", EPERM) ? -1 : REAL(link)(from, to);
}

int renameat2(int a, const char *from, int b, const char *to, unsigned flags)
{
    return flags && lacks("rename-flags", EINVAL) ? -1 :
           REAL(renameat2)(a, from, b, to, flags);
}

int fchmod(int fd, mode_t mode)
{
    return lacks("modes", ENOTSUP) ? -1 : REAL(fchmod)(fd, mode);
}

int fchown(int fd, uid_t user, gid_t group)
{
    return lacks("owners", ENOSYS) ? -1 : REAL(fchown)(fd, user, group);
}

int fallocate64(int fd, int mode, off64_t offset, off64_t length)
{
    return lacks("fallocate", ENOTSUP) ? -1 :
           REAL(fallocate64)(fd, mode, offset, length);
}

off64_t lseek64(int fd, off64_t offset, int whence)
{
    return whence >= SEEK_DATA && lacks("holes", EINVAL) ? -1 :
           REAL(lseek64)(fd, offset, whence);
}

int statvfs64(const char *path, struct statvfs64 *fs)
{
    memset(fs, 0, sizeof(*fs));
    return lacks("size", 0) ? 0 : REAL(statvfs64)(path, fs);
}

int fsync(int fd)
{
    struct stat st;

    return fstat(fd, &st) == 0 && S_ISDIR(st.st_mode) &&
           lacks("folder-sync", ENOTSUP) ? -1 : REAL(fsync)(fd);
}

int fcntl64(int fd, int command, ...)
{
    struct stat st;
    va_list args;
    void *argument;

    va_start(args, command);
    argument = va_arg(args, void *);
    va_end(args);
    return (command == F_OFD_SETLK || command == F_OFD_GETLK) &&
           fstat(fd, &st) == 0 && S_ISREG(st.st_mode) &&
           lacks("locks", ENOLCK) ? -1 : REAL(fcntl64)(fd, command, argument);
}

/* "writing" stands for tiers on a file system that has gone read-only. */
int open64(const char *path, int flags, ...)
{
    va_list args;
    mode_t mode;

    va_start(args, flags);
    mode = va_arg(args, mode_t);
    va_end(args);
    return strstr(path, ".fast") &&
           (lacks("access", EACCES) ||
            ((flags & O_ACCMODE) != O_RDONLY && lacks("writing", EROFS))) ? -1 :
           REAL(open64)(path, flags, mode);
}
