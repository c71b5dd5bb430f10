/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid gc
 *
 * Anything in a shared copy can be fetched again, so it deletes that, and what
 * killed commands have left.  A tier may hold the only copy of a guest's
 * writes, though its image seems gone.
 */

#include "qemu/osdep.h"
#include <dirent.h>
#include "hybrid/pieces.h"
#include "qemu/cutils.h"
#include "qobject/qlist.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/chain.h"
#include "shared/draft.h"
#include "shared/image.h"

#define OPEN_FLAGS (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

typedef struct Sweep {
    HybridSweep shared;
    QList *orphans;
    ToolNeighbours *around;
    uint64_t cleared;       /* of drafts */
} Sweep;

/* Only a regular file with no other name is opened. */
static int open_plain_file(int dir, const char *name, int flags)
{
    struct stat st;
    int fd = -1;

    if (fstatat(dir, name, &st, AT_SYMLINK_NOFOLLOW) == 0 &&
        S_ISREG(st.st_mode)) {
        fd = openat(dir, name, flags | OPEN_FLAGS);
    }
    if (fd >= 0 && (fstat(fd, &st) < 0 || st.st_nlink > 1)) {
        close(fd);
        return -1;
    }
    return fd;
}

static bool read_super(int fd, HybridSuper *super)
{
    bool ok = fd >= 0 && !tool_read_super(fd, super);

    if (fd >= 0) {
        close(fd);
    }
    return ok;
}

/* Whether it is certain what, if anything, is at a path that a file records. */
static bool can_tell(const char *path)
{
    return *path && (access(path, F_OK) < 0 ? errno == ENOENT :
                     g_file_test(path, G_FILE_TEST_IS_REGULAR) &&
                     access(path, R_OK) == 0);
}

/* Whether the base @name has been deleted or replaced. */
static bool is_gone(void *opaque, const char *path, const HybridBaseName *name)
{
    ToolNeighbours *around = opaque;
    g_autofree char *folder = g_path_get_dirname(path);

    if (!can_tell(path)) {
        return false;
    }
    tool_search_folder(around, folder);
    for (unsigned i = 0; i < around->images->len; i++) {
        const ToolLayer *image = around->images->pdata[i];
        HybridBaseName its;

        if (image->sealed) {
            its = hybrid_base_name(image->super);
            if (!memcmp(&its, name, sizeof(its))) {
                return false;
            }
        }
    }
    return true;
}

static bool is_interrupted(void)
{
    return tool_interrupted(NULL);
}

static bool has_image(const Sweep *sweep, const HybridSuper *tier)
{
    for (unsigned i = 0; i < sweep->around->images->len; i++) {
        if (tool_names_tier(sweep->around->images->pdata[i], tier)) {
            return true;
        }
    }
    return false;
}

static void note_if_orphan(Sweep *sweep, int dir, const char *folder,
                           const char *name)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree char *path = g_build_filename(folder, name, NULL);
    g_autofree char *home = NULL;
    QDict *orphan;

    if (!read_super(open_plain_file(dir, name, O_RDONLY), super) ||
        super->role != HYBRID_ROLE_TIER || !can_tell(super->home_path) ||
        tool_use_of(path) != TOOL_UNUSED || has_image(sweep, super)) {
        return;
    }
    tool_search_moved(sweep->around, super->home_path, super->home_inode);
    if (has_image(sweep, super)) {
        return;
    }
    orphan = qdict_new();
    qdict_put_str(orphan, "file", path);
    qdict_put_str(orphan, "image", super->home_path);
    qdict_put_bool(orphan, "needed", super->self.flags & HYBRID_LINK_NEEDED);
    qlist_append(sweep->orphans, orphan);
    home = g_strescape(super->home_path, NULL);
    tool_say("Kept the tier %s: delete it if %s was deleted, and not moved%s\n",
             path, home, super->self.flags & HYBRID_LINK_NEEDED ?
             "; it holds data that the image lacks" : "");
}

static bool sweep_folder(Sweep *sweep, const char *folder, Error **errp)
{
    DIR *dir = opendir(folder);
    struct dirent *entry;

    if (!dir) {
        error_setg_errno(errp, errno, "Cannot read the folder '%s'", folder);
        return false;
    }
    hybrid_host_control()->sweep(folder, &sweep->shared);
    while ((entry = readdir(dir))) {
        if (!tool_is_draft_name(entry->d_name)) {
            note_if_orphan(sweep, dirfd(dir), folder, entry->d_name);
        }
    }
    closedir(dir);
    return !tool_interrupted(errp);
}

/* An operand may be a base, and then stands for its fast folder. */
static char *folder_of(const char *operand, Error **errp)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);

    if (!g_file_test(operand, G_FILE_TEST_IS_REGULAR)) {
        return g_strdup(operand);
    }
    if (!read_super(open(operand, O_RDONLY | O_CLOEXEC), super) ||
        !tool_is_fast_dir(super->fast_dir)) {
        error_setg(errp, "'%s' is neither a folder, nor a base with a fast "
                   "folder on this host", operand);
        return NULL;
    }
    return g_strdup(super->fast_dir);
}

static void clear_drafts(void *folder, void *value, void *opaque)
{
    Sweep *sweep = opaque;

    sweep->cleared += tool_clear_drafts(folder, sweep->shared.dry_run);
}

static void report(const Sweep *sweep)
{
    g_autoptr(QDict) result = qdict_new();
    g_autofree char *freed = size_to_str(sweep->shared.freed);
    g_autofree char *kept = size_to_str(sweep->shared.kept);

    tool_say("%s %s of shared copies, and %s %s\n",
             sweep->shared.dry_run ? "Would free" : "Freed", freed,
             sweep->shared.dry_run ? "keep" : "kept", kept);
    if (sweep->cleared) {
        tool_say("%s %s that killed commands had left\n",
                 sweep->shared.dry_run ? "Would clear" : "Cleared",
                 SIZE_TEXT(sweep->cleared));
    }
    qdict_put_int(result, "cleared-bytes", sweep->cleared);
    qdict_put_int(result, "freed-bytes", sweep->shared.freed);
    qdict_put_int(result, "kept-bytes", sweep->shared.kept);
    qdict_put(result, "orphaned-tiers", qobject_ref(sweep->orphans));
    tool_emit(result);
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(QList) orphans = qlist_new();
    g_autoptr(ToolNeighbours) around = tool_neighbours_new();
    const char *unused_for = tool_option(args, "unused-for");
    Sweep sweep = {
        .shared = { tool_option(args, "dry-run"), HYBRID_SHARED_LIFE_SECONDS,
                    is_gone, is_interrupted, around },
        .orphans = orphans,
        .around = around,
    };

    if (unused_for &&
        !tool_parse_duration(unused_for, &sweep.shared.life_seconds, errp)) {
        return TOOL_USAGE;
    }
    if (!hybrid_host_control()) {
        error_setg(errp, "The module block-hybrid is not installed");
        return TOOL_FAILED;
    }
    for (char **operand = args->operands; *operand; operand++) {
        tool_search_around(around, *operand);
        tool_search_folder(around, *operand);
    }
    for (char **operand = args->operands; *operand; operand++) {
        g_autofree char *folder = folder_of(*operand, errp);

        if (!folder || !sweep_folder(&sweep, folder, errp)) {
            return TOOL_FAILED;
        }
    }
    g_hash_table_foreach(around->folders, clear_drafts, &sweep);
    if (sweep.shared.failures) {
        error_setg(errp, "%u files could not be changed",
                   sweep.shared.failures);
        error_append_hint(errp, "Run gc as the user that runs the guests.\n");
        return TOOL_FAILED;
    }
    report(&sweep);
    return TOOL_OK;
}

const ToolCommand tool_gc_command = {
    .name = "gc",
    .summary = "free what shared copies no longer need",
    .operands = "FAST-DIR|BASE...",
    .min_operands = 1,
    .max_operands = INT_MAX,
    .description =
        "Deletes the shared copies of bases that are gone, and the parts of\n"
        "the others that are unused.  Guests may be running.  Also clears\n"
        "what a killed import, seal or copy has left.  Tiers are never deleted,\n"
        "but those that are unused, and whose image is not found, are listed.",
    .examples =
        "qemu-hybrid gc /ssd\n"
        "qemu-hybrid gc /ssd --unused-for 10d --dry-run",
    .options = (const ToolOption[]) {
        { "unused-for", "TIME", "the age that is too old (default: 30d)" },
        { "dry-run", NULL, "only tell what would be freed", 'n' },
        { /* end of list */ }
    },
    .run = run,
};
