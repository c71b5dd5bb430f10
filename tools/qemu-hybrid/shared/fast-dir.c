/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: marking fast folders
 *
 * An image can name any folder, so files are made there only if a user of this
 * host has named it too.  The mark remembers that.
 */

#include "qemu/osdep.h"
#include "shared/base.h"

bool tool_is_fast_dir(const char *path)
{
    g_autofree char *mark = g_build_filename(path, HYBRID_FAST_DIR_MARK, NULL);

    return g_path_is_absolute(path) &&
           g_file_test(mark, G_FILE_TEST_IS_REGULAR);
}

char *tool_prepare_fast_dir(const char *path, Error **errp)
{
    g_autofree char *real = NULL;
    g_autofree char *mark = NULL;
    int fd;

    if (g_mkdir_with_parents(path, 0777) == 0) {
        real = realpath(path, NULL);
    }
    if (!real) {
        error_setg_errno(errp, errno, "Cannot use '%s' as a fast folder", path);
        return NULL;
    }
    if (strlen(real) >= HYBRID_PATH_SIZE) {
        error_setg(errp, "The path of the fast folder is longer than %d bytes",
                   HYBRID_PATH_SIZE - 1);
        return NULL;
    }
    if (!tool_is_fast_dir(real)) {
        mark = g_build_filename(real, HYBRID_FAST_DIR_MARK, NULL);
        fd = qemu_create(mark, O_WRONLY | O_NOFOLLOW | O_NONBLOCK, 0644, errp);
        if (fd < 0) {
            return NULL;
        }
        qemu_close(fd);
    }
    return g_steal_pointer(&real);
}
