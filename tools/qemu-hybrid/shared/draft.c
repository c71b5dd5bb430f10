/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: new files, which get their name only when they are whole
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "shared/draft.h"

#define DRAFT_NAME      "qemu-hybrid-XXXXXX.part"
#define DRAFT_PATTERN   "qemu-hybrid-??????.part"

/* Beyond all data, as SMB keeps others from reading what is locked */
#define DRAFT_LOCK_BYTE (INT64_MAX / 2)

bool tool_is_draft_name(const char *name)
{
    return g_pattern_match_simple(DRAFT_PATTERN, name);
}

uint64_t tool_clear_drafts(const char *folder, bool dry_run)
{
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    uint64_t bytes = 0;
    const char *name;

    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        struct stat st;
        int fd = tool_is_draft_name(name) &&
                 lstat(path, &st) == 0 && S_ISREG(st.st_mode) ?
                 open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC) :
                 -1;

        if (fd < 0) {
            continue;
        }
        if (qemu_lock_fd(fd, DRAFT_LOCK_BYTE, 1, false) == 0 &&
            (dry_run || unlink(path) == 0)) {
            bytes += st.st_blocks * 512ull;
        }
        close(fd);
    }
    return bytes;
}

static void set_exists_error(const char *path, Error **errp)
{
    ERRP_GUARD();

    error_setg(errp, "'%s' exists already", path);
    error_append_hint(errp, "Guests may depend on it. Choose another name, or "
                      "delete it first.\n");
}

/* -EAGAIN if another process has cleared the file before it was locked. */
static int make_locked_file(ToolDraft *draft, const char *path, Error **errp)
{
    g_autofree char *name = tool_resolve(path, DRAFT_NAME);
    int fd = g_mkstemp_full(name, O_RDWR | O_CLOEXEC,
                            draft->like ? 0600 : 0644);
    int ret;

    if (fd < 0) {
        error_setg_errno(errp, errno, "Could not create '%s'", path);
        return -EIO;
    }
    ret = qemu_lock_fd(fd, DRAFT_LOCK_BYTE, 1, true);
    if (ret == 0 && access(name, F_OK) == 0) {
        draft->fd = fd;
        draft->temporary = g_steal_pointer(&name);
        return 0;
    }
    close(fd);
    unlink(name);
    if (ret == 0 || ret == -EAGAIN) {
        return -EAGAIN;
    }
    error_setg_errno(errp, -ret, "Could not create '%s': its file system lacks "
                     "file locks", path);
    return ret;
}

bool tool_draft_create(ToolDraft *draft, const char *path,
                       const struct stat *like, bool replaces, Error **errp)
{
    g_autofree char *folder = g_path_get_dirname(path);
    struct stat st;
    int ret;

    if (!replaces && lstat(path, &st) == 0) {
        set_exists_error(path, errp);
        return false;
    }
    if (!replaces && errno != ENOENT) {
        error_setg_errno(errp, errno, "Could not create '%s'", path);
        return false;
    }
    *draft = (ToolDraft) { .like = like, .replaces = replaces };
    tool_clear_drafts(folder, false);
    do {
        ret = make_locked_file(draft, path, errp);
    } while (ret == -EAGAIN && !tool_interrupted(errp));
    draft->path = ret == 0 ? g_strdup(path) : NULL;
    return ret == 0;
}

/* Only root can give a file away, and some file systems have no owners. */
static void take_access(const ToolDraft *draft)
{
    const struct stat *like = draft->like;
    mode_t mode = draft->replaces ? like->st_mode & 0777 :
                                    (like->st_mode & 0666) | 0600;
    struct stat st = { 0 };
    bool ok = true;

    if (fchown(draft->fd, like->st_uid, like->st_gid) < 0 &&
        fchown(draft->fd, -1, like->st_gid) < 0) {
        /* Our own group is to gain nothing over all the others. */
        fstat(draft->fd, &st);
        mode &= st.st_gid == like->st_gid ? 0777 : 0707 | (mode & 07) << 3;
    }
    if (fchmod(draft->fd, mode) < 0) {
        ok = fstat(draft->fd, &st) == 0 && (st.st_mode & 0777) == mode;
    }
    if (!geteuid() && fstat(draft->fd, &st) == 0) {
        ok &= st.st_uid == like->st_uid && st.st_gid == like->st_gid;
    }
    if (!ok) {
        warn_report("The file system does not let '%s' have the owner and mode "
                    "of the image", draft->path);
    }
}

/* NFS has no flags for renaming, and exFAT has no hard links either. */
static int rename_to_free_name(const char *from, const char *to)
{
    int fd, ret;

    if (renameat2(AT_FDCWD, from, AT_FDCWD, to, RENAME_NOREPLACE) == 0) {
        return 0;
    }
    if (errno != EEXIST && link(from, to) == 0) {
        unlink(from);
        return 0;
    }
    fd = open(to, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0) {
        return -errno;
    }
    close(fd);
    ret = rename(from, to) < 0 ? -errno : 0;
    if (ret < 0) {
        unlink(to);
    }
    return ret;
}

bool tool_draft_publish(ToolDraft *draft, Error **errp)
{
    int ret;

    if (draft->like) {
        take_access(draft);
    }
    if (!draft->replaces) {
        ret = rename_to_free_name(draft->temporary, draft->path);
    } else if (tool_leads_to(draft->path, draft->like)) {
        ret = rename(draft->temporary, draft->path) < 0 ? -errno : 0;
    } else {
        error_setg(errp, "'%s' was moved or replaced meanwhile", draft->path);
        return false;
    }
    if (ret == -EEXIST) {
        set_exists_error(draft->path, errp);
        return false;
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not create '%s'", draft->path);
        return false;
    }
    g_clear_pointer(&draft->temporary, g_free);
    return tool_sync_folder_of(draft->path, errp);
}

void tool_draft_close(ToolDraft *draft, bool keep)
{
    if (!draft->path) {
        return;
    }
    close(draft->fd);
    if (draft->temporary) {
        unlink(draft->temporary);
    } else if (!keep && !draft->replaces) {
        unlink(draft->path);
    }
    g_clear_pointer(&draft->temporary, g_free);
    g_clear_pointer(&draft->path, g_free);
}
