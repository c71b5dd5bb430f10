/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Whether a file is this image's tier
 *
 * A path in an image is untrusted.  It is only ever a plain path to a file or a
 * block device, of which nothing but the superblock is read until that shows
 * the image's secret id.  A copy of the image file knows that id too, so the
 * tier also remembers which file it belongs to.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/image/image.h"

/* QEMU takes such a name for a descriptor that someone has passed to it. */
#define FDSET "/dev/fdset/"

char *hybrid_resolve_path(const char *home_path, const char *path, Error **errp)
{
    g_autofree char *folder = NULL;
    g_autofree char *resolved = NULL;

    if (g_path_is_absolute(path)) {
        resolved = g_strdup(path);
    } else if (home_path && !g_str_has_prefix(home_path, FDSET)) {
        folder = g_path_get_dirname(home_path);
        resolved = g_build_filename(folder, path, NULL);
    } else {
        error_setg(errp, "'%s' is a relative path, but the image is in no "
                   "local folder", path);
        return NULL;
    }
    if (g_str_has_prefix(resolved, FDSET)) {
        error_setg(errp, "'%s' is not a plain path", resolved);
        return NULL;
    }
    return g_steal_pointer(&resolved);
}

/* Merely opening a pipe, a character device or a /proc file can do things. */
static int check_kind(const char *path, Error **errp)
{
    struct stat st;

    if (stat(path, &st) < 0 || S_ISBLK(st.st_mode)) {
        return 0;
    }
    if (!S_ISREG(st.st_mode)) {
        error_setg(errp, "'%s' is neither a file nor a block device", path);
        return -ENOTBLK;
    }
    if (st.st_size < HYBRID_SUPER_AREA) {
        error_setg(errp, "Cannot use '%s': it is too short to be in hybrid "
                   "format", path);
        return -EINVAL;
    }
    return 0;
}

int hybrid_peek_super(const char *path, HybridSuper *super, Error **errp)
{
    g_autofree uint8_t *area = NULL;
    const char *problem;
    unsigned replicas;
    int fd, ret = check_kind(path, errp);

    if (ret < 0) {
        return ret;
    }
    fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, errp);
    if (fd < 0) {
        return -errno;
    }
    area = g_malloc0(HYBRID_SUPER_AREA);
    ret = RETRY_ON_EINTR(read(fd, area, HYBRID_SUPER_AREA)) < 0 ? -errno : 0;
    qemu_close(fd);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read '%s'", path);
        return ret;
    }
    problem = hybrid_super_decode(super, area, &replicas);
    if (problem) {
        error_setg(errp, "Cannot use '%s': %s", path, problem);
        return -EINVAL;
    }
    return 0;
}

static void note_path(char *out, const char *path)
{
    g_autofree char *real = path ? realpath(path, NULL) : NULL;

    g_strlcpy(out, real && strlen(real) < HYBRID_PATH_SIZE ? real : "",
              HYBRID_PATH_SIZE);
}

void hybrid_note_paths(HybridSuper *super, const char *home_path,
                       const char *tier_path)
{
    struct stat st;

    note_path(super->home_path, home_path);
    note_path(super->self.path, tier_path);
    super->home_inode = home_path && stat(home_path, &st) == 0 ? st.st_ino : 0;
}

bool hybrid_same_file(const char *a, const char *b)
{
    struct stat x, y;

    if (!a || !b || stat(a, &x) < 0 || stat(b, &y) < 0) {
        return false;
    }
    return S_ISBLK(x.st_mode) ? S_ISBLK(y.st_mode) && x.st_rdev == y.st_rdev :
                                x.st_dev == y.st_dev && x.st_ino == y.st_ino;
}

/* The tier is where it was, and so is the file that it belonged to. */
static bool has_another_home(const HybridSuper *super, const char *tier_path,
                             const char *home_path)
{
    struct stat ours, theirs;

    if (!home_path || stat(home_path, &ours) < 0 ||
        stat(super->home_path, &theirs) < 0 ||
        hybrid_same_file(home_path, super->home_path) ||
        !hybrid_same_file(tier_path, super->self.path)) {
        return false;
    }
    /* Unless this is that file, renamed, and another has taken its name. */
    return ours.st_ino != super->home_inode ||
           theirs.st_ino == super->home_inode;
}

bool hybrid_tier_is_ours(HybridTier *tier, const HybridSuper *super,
                         const char *path, Error **errp)
{
    const HybridStore *home = &tier->s->home;

    if (super->role != HYBRID_ROLE_TIER || super->self.level != tier->level ||
        memcmp(super->image_id, home->super.image_id, HYBRID_ID_SIZE) != 0) {
        error_setg(errp, "'%s' is not the %s tier of this image", path,
                   HybridTierName_str(tier->level));
        return false;
    }
    tier->is_foreign =
        has_another_home(super, path,
                         hybrid_host_path(hybrid_store_child(home)->bs));
    if (tier->is_foreign) {
        error_setg(errp, "'%s' belongs to '%s', of which this image is a copy",
                   path, super->home_path);
    }
    return !tier->is_foreign;
}
