/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid remove
 */

#include "qemu/osdep.h"
#include "qobject/qlist.h"
#include "qobject/qstring.h"
#include "commands.h"
#include "fileset.h"
#include "image.h"

typedef struct Removal {
    bool force;
    bool dry_run;
    QList *removed;
    QList *kept;
} Removal;

static bool delete_file(Removal *r, const char *path, Error **errp)
{
    g_autofree char *printable = tool_printable(path);

    if (!r->dry_run && unlink(path) < 0) {
        error_setg_errno(errp, errno, "Could not delete '%s'", printable);
        return false;
    }
    tool_say("%s %s\n", r->dry_run ? "Would remove" : "Removed", printable);
    qlist_append_str(r->removed, path);
    return true;
}

static bool delete_tier(Removal *r, const ToolFileSet *set, unsigned level,
                        Error **errp)
{
    const char *path = set->tiers[level].path;
    g_autofree char *doomed = tool_tier_to_delete(set, level);

    if (!doomed && path && access(path, F_OK) == 0) {
        qlist_append_str(r->kept, path);
    }
    return !doomed || delete_file(r, doomed, errp);
}

static ToolStatus claim(Removal *r, const char *name, ToolFileSet **set,
                        Error **errp)
{
    ERRP_GUARD();
    ToolStatus status;
    struct stat st;

    if (lstat(name, &st) == 0 && !S_ISREG(st.st_mode)) {
        error_setg(errp, "'%s' is %s", name, S_ISLNK(st.st_mode) ?
                   "a symbolic link; name the image itself" :
                   "not a regular file");
        return TOOL_FAILED;
    }
    status = tool_fileset_open(set, name, BDRV_O_NO_BACKING, r->force, errp);
    if (status == TOOL_FAILED && !r->force && access(name, R_OK) == 0) {
        error_append_hint(errp, "--force removes a damaged image, or one that "
                          "has lost a tier.\n");
    }
    if (status != TOOL_OK) {
        return status;
    }
    if ((*set)->home.super.incompatible & HYBRID_FEATURE_SEALED && !r->force) {
        error_setg(errp, "'%s' is a sealed base", name);
        error_append_hint(errp, "Its clones are useless without it.  If there "
                          "are none, give --force.\n");
        return TOOL_FAILED;
    }
    if (blk_set_perm((*set)->blk, BLK_PERM_CONSISTENT_READ, 0, NULL) < 0) {
        error_setg(errp, "'%s' is being read by another process", name);
        return TOOL_BUSY;
    }
    return TOOL_OK;
}

/* Home goes first: if that is refused, the image is still whole. */
static bool delete_set(Removal *r, const ToolFileSet *set, Error **errp)
{
    bool ok = delete_file(r, set->home.path, errp);

    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = delete_tier(r, set, level, errp);
    }
    return ok;
}

static ToolStatus remove_one(Removal *r, const char *name, Error **errp)
{
    g_autoptr(ToolFileSet) set = NULL;
    ToolStatus status = claim(r, name, &set, errp);

    if (status == TOOL_OK && !delete_set(r, set, errp)) {
        return TOOL_FAILED;
    }
    return status;
}

/* An update leaves these beside the image, for rolling back. */
static ToolStatus remove_history(Removal *r, const char *name, Error **errp)
{
    static const char *const images[] = { ".previous", ".undone" };
    g_autofree char *report = g_strconcat(name, ".update-report", NULL);
    ToolStatus status = TOOL_OK;

    for (unsigned i = 0; status == TOOL_OK && i < ARRAY_SIZE(images); i++) {
        g_autofree char *path = g_strconcat(name, images[i], NULL);

        if (access(path, F_OK) == 0) {
            status = remove_one(r, path, errp);
        }
    }
    if (status == TOOL_OK && access(report, F_OK) == 0 &&
        !delete_file(r, report, errp)) {
        status = TOOL_FAILED;
    }
    return status;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(QDict) result = qdict_new();
    Removal r = { tool_option(args, "force"), tool_option(args, "dry-run"),
                  qlist_new(), qlist_new() };
    ToolStatus status = TOOL_OK;

    qdict_put(result, "removed", r.removed);
    qdict_put(result, "kept", r.kept);
    for (char **name = args->operands; status == TOOL_OK && *name; name++) {
        status = tool_interrupted(errp) ? TOOL_FAILED :
                                          remove_one(&r, *name, errp);
        if (status == TOOL_OK) {
            status = remove_history(&r, *name, errp);
        }
    }
    if (status == TOOL_OK) {
        tool_emit(result);
    }
    return status;
}

const ToolCommand tool_remove_command = {
    .name = "remove",
    .summary = "delete stopped images together with their tiers",
    .operands = "IMAGE...",
    .min_operands = 1,
    .max_operands = INT_MAX,
    .description =
        "Deletes each IMAGE, the tier files that prove to be its own, and\n"
        "what updates have kept beside it for a rollback.  Its base, devices\n"
        "and all other files that it names stay.  Stops at the first IMAGE\n"
        "that cannot be removed.",
    .examples =
        "qemu-hybrid remove --dry-run /hdd/vm1.hyb\n"
        "qemu-hybrid remove /hdd/vm1.hyb /hdd/vm2.hyb",
    .options = (const ToolOption[]) {
        { "dry-run", NULL, "only list the files", 'n' },
        { "force", NULL, "even a sealed base, or a damaged image" },
        { /* end of list */ }
    },
    .run = run,
};
