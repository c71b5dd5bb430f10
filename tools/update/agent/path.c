/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Paths are walked one name at a time.  So a guest's symbolic link cannot
 * lead into another mounted disk, and PATH_MAX is no limit.
 */

#include "agent.h"

/* The working directory, if it is known */
static char *current;

static void forget_directory(void)
{
    free(current);
    current = NULL;
}

static bool descend(const char *name)
{
    int fd = open(name, O_PATH | O_DIRECTORY | O_NOFOLLOW);
    bool ok = fd >= 0 && !fchdir(fd);

    if (fd >= 0) {
        close(fd);
    }
    return ok;
}

/*
 * Changes to the folder that holds the absolute @path, and returns the last
 * name in @path, or NULL with errno set.
 */
const char *try_enter(const char *path)
{
    const char *slash = strrchr(path, '/');
    char *names, *state;
    bool ok;

    if (!slash) {
        errno = EINVAL;
        return NULL;
    }
    if (current && strlen(current) == (size_t)(slash - path) &&
        !memcmp(current, path, slash - path)) {
        return slash + 1;
    }

    forget_directory();
    names = strndup(path, slash - path);
    ok = names && descend("/");
    for (char *name = ok ? strtok_r(names, "/", &state) : NULL; ok && name;
         name = strtok_r(NULL, "/", &state)) {
        ok = descend(name);
    }
    free(names);
    if (!ok) {
        return NULL;
    }
    current = strndup(path, slash - path);
    return slash + 1;
}

const char *enter(const char *path)
{
    const char *name = try_enter(path);

    check(name, "reach", path);
    return name;
}

int open_path(const char *path, int flags)
{
    int fd = open(enter(path), flags | O_NOFOLLOW | O_NONBLOCK);

    check(fd >= 0, "open", path);
    return fd;
}
