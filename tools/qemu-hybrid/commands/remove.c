/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid remove
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qobject/qlist.h"
#include "qobject/qstring.h"
#include "commands/commands.h"
#include "shared/fileset.h"
#include "shared/image.h"

typedef struct Removal {
    bool force;
    bool dry_run;
    GPtrArray *names;       /* that are still to go */
    ToolNeighbours *others;
    QList *removed;
    QList *kept;
} Removal;

/* It is only advice, and goes with the last tier that it could be about. */
static void tidy_roll_beside(const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    g_autofree char *roll = g_build_filename(folder, HYBRID_ROLL_NAME, NULL);
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    const char *name;

    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *other = g_build_filename(folder, name, NULL);

        if (*name != '.' && !g_file_test(other, G_FILE_TEST_IS_DIR)) {
            return;
        }
    }
    unlink(roll);
}

static bool delete_file(Removal *r, const char *path, Error **errp)
{
    g_autofree char *printable = tool_printable(path);

    if (!r->dry_run && unlink(path) < 0) {
        error_setg_errno(errp, errno, "Could not delete '%s'", printable);
        return false;
    }
    if (!r->dry_run) {
        tidy_roll_beside(path);
    }
    tool_say("%s %s\n", r->dry_run ? "Would remove" : "Removed", printable);
    qlist_append_str(r->removed, path);
    return true;
}

static char *judge_tier(Removal *r, const ToolFileSet *set, unsigned level)
{
    const char *path = set->tiers[level].path;
    char *doomed = tool_tier_to_delete(set, level, r->others);

    if (!doomed && path && access(path, F_OK) == 0) {
        qlist_append_str(r->kept, path);
    }
    return doomed;
}

static ToolStatus check_overlays(Removal *r, const char *name, Error **errp)
{
    ERRP_GUARD();
    g_autofree char *overlays = tool_describe_overlays(r->others, name);

    if (overlays && !r->force) {
        error_setg(errp, "%s, and would be useless without it", overlays);
        error_append_hint(errp, "Remove the whole chain in one command, or "
                          "commit it first.  --force\nremoves the layer "
                          "anyway.\n");
        return TOOL_FAILED;
    }
    if (overlays) {
        warn_report("%s, and will no longer open", overlays);
    }
    return TOOL_OK;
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
    if (status != TOOL_OK && status != TOOL_BUSY && !r->force &&
        access(name, R_OK) == 0) {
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
    status = tool_fileset_claim(*set, name, errp);
    return status == TOOL_OK ? check_overlays(r, name, errp) : status;
}

/* Home goes first: if that is refused, the image is still whole. */
static bool delete_set(Removal *r, const ToolFileSet *set, Error **errp)
{
    g_autoptr(GPtrArray) doomed = g_ptr_array_new_with_free_func(g_free);
    bool ok = true;

    g_ptr_array_add(doomed, g_strdup(set->home.path));
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        g_ptr_array_add(doomed, judge_tier(r, set, level));
    }
    if (!tool_leads_to(set->home.path, &set->home.st)) {
        error_setg(errp, "'%s' was moved or replaced meanwhile",
                   set->home.path);
        return false;
    }
    tool_neighbours_forget(r->others, set->home.path);
    for (unsigned i = 0; ok && i < doomed->len; i++) {
        ok = !doomed->pdata[i] || delete_file(r, doomed->pdata[i], errp);
    }
    return ok;
}

static ToolStatus remove_one(Removal *r, const char *name, Error **errp)
{
    g_autofree char *report = g_strconcat(name, ".update-report", NULL);
    g_autoptr(ToolFileSet) set = NULL;
    ToolStatus status = claim(r, name, &set, errp);

    if (status == TOOL_OK &&
        (!delete_set(r, set, errp) ||
         (access(report, F_OK) == 0 && !delete_file(r, report, errp)))) {
        return TOOL_FAILED;
    }
    return status;
}

static void add_name(Removal *r, const char *name)
{
    if (!g_ptr_array_find_with_equal_func(r->names, name, g_str_equal, NULL)) {
        g_ptr_array_add(r->names, g_strdup(name));
        tool_search_around(r->others, name);
    }
}

/* An update leaves these beside the image, for rolling back. */
static void add_with_history(Removal *r, const char *name)
{
    static const char *const images[] = { ".previous", ".undone" };

    add_name(r, name);
    for (unsigned i = 0; i < ARRAY_SIZE(images); i++) {
        g_autofree char *path = g_strconcat(name, images[i], NULL);

        if (access(path, F_OK) == 0) {
            add_name(r, path);
        }
    }
}

/* The index of a name that stands on the name at @index, or else @index. */
static unsigned step_up(const Removal *r, unsigned index)
{
    for (unsigned i = 0; i < r->others->images->len; i++) {
        const ToolLayer *layer = r->others->images->pdata[i];

        if (!tool_stands_on(layer, r->names->pdata[index])) {
            continue;
        }
        for (unsigned above = 0; above < r->names->len; above++) {
            if (tool_same_file(layer->name, r->names->pdata[above])) {
                return above;
            }
        }
    }
    return index;
}

/* A chain goes from its top down, so that what a failure leaves is whole. */
static char *take_next(Removal *r)
{
    unsigned index = 0;

    for (unsigned steps = 0; steps < r->names->len; steps++) {
        unsigned above = step_up(r, index);

        if (above == index) {
            break;
        }
        index = above;
    }
    return g_ptr_array_steal_index(r->names, index);
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(QDict) result = qdict_new();
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(ToolNeighbours) others = tool_neighbours_new();
    Removal r = { tool_option(args, "force"), tool_option(args, "dry-run"),
                  names, others, qlist_new(), qlist_new() };
    ToolStatus status = TOOL_OK;

    qdict_put(result, "removed", r.removed);
    qdict_put(result, "kept", r.kept);
    for (char **name = args->operands; *name; name++) {
        add_with_history(&r, *name);
    }
    while (status == TOOL_OK && names->len) {
        g_autofree char *name = take_next(&r);

        status = tool_interrupted(errp) ? TOOL_FAILED :
                                          remove_one(&r, name, errp);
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
        "and all other files that it names stay.  A layer on which another\n"
        "image stands is refused, unless that one is named too.  Stops at the\n"
        "first IMAGE that cannot be removed.",
    .examples =
        "qemu-hybrid remove --dry-run /hdd/vm1.hyb\n"
        "qemu-hybrid remove /hdd/vm1.hyb /hdd/vm2.hyb",
    .options = (const ToolOption[]) {
        { "dry-run", NULL, "only list the files", 'n' },
        { "force", NULL, "even a base, a lower layer, or a damaged image" },
        { /* end of list */ }
    },
    .run = run,
};
