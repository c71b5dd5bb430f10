/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A pool's budget
 *
 * One that is given by hand has a file of its own, with the bytes in decimal:
 * unlike the roll, it cannot be worked out again.
 */

#include "qemu/osdep.h"
#include <sys/statvfs.h>
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/units.h"
#include "block/hybrid/host/host.h"
#include "block/hybrid/pool/private.h"

/* For a file system that does not tell its size */
#define BLIND_BUDGET (8 * GiB)

uint64_t hybrid_budget_by_hand(const HybridRoll *roll)
{
    int fd = hybrid_roll_open_beside(roll, HYBRID_BUDGET_NAME, O_RDONLY);
    char text[32] = "";
    uint64_t size;

    if (fd < 0) {
        return 0;
    }
    if (read(fd, text, sizeof(text) - 1) < 0 ||
        parse_uint_full(g_strchomp(text), 10, &size) < 0) {
        size = 0;
    }
    close(fd);
    return MIN(size, PiB);
}

int64_t hybrid_free_room(const HybridRoll *roll)
{
    struct statvfs fs;

    return fstatvfs(roll->folder_fd, &fs) == 0 && fs.f_blocks ?
           MIN((uint64_t)fs.f_bavail * fs.f_frsize, PiB) : -1;
}

uint64_t hybrid_budget(const HybridRoll *roll, uint64_t held)
{
    uint64_t by_hand = hybrid_budget_by_hand(roll);
    int64_t free = hybrid_free_room(roll);

    return free < 0 ? by_hand ?: BLIND_BUDGET :
           MIN_NON_ZERO(by_hand, MAX(hybrid_default_budget(held, free), 1));
}

bool hybrid_pool_set_budget(const char *folder, uint64_t size, Error **errp)
{
    g_autofree char *path = g_build_filename(folder, HYBRID_BUDGET_NAME, NULL);
    g_autofree char *draft = g_strconcat(path, "-XXXXXX", NULL);
    g_autofree char *text = g_strdup_printf("%" PRIu64 "\n", size);
    int fd = size ? g_mkstemp_full(draft, O_WRONLY | O_CLOEXEC, 0644) : -1;
    bool ok = !size && (unlink(path) == 0 || errno == ENOENT);

    if (fd >= 0) {
        /* Whatever the umask, all members have to read it. */
        fchmod(fd, 0644);
        ok = qemu_write_full(fd, text, strlen(text)) == strlen(text) &&
             fsync(fd) == 0 && rename(draft, path) == 0;
    }
    if (!ok) {
        error_setg_errno(errp, errno, "Could not set the budget in '%s'", path);
    }
    if (fd >= 0) {
        close(fd);
        unlink(draft);
    }
    hybrid_sync_folder_of(path);
    return ok;
}
