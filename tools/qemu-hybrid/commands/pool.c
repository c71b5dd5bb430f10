/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid pool
 */

#include "qemu/osdep.h"
#include <grp.h>
#include <pwd.h>
#include "qemu/error-report.h"
#include "qemu/units.h"
#include "qobject/qjson.h"
#include "qobject/qlist.h"
#include "commands/commands.h"
#include "commands/pool.h"
#include "shared/base.h"
#include "shared/chain.h"

#define MIN_BUDGET  (16 * MiB)
#define MAX_GROUPS  256

typedef struct Owner {
    uid_t uid;
    gid_t groups[MAX_GROUPS];
    int count;
} Owner;

/* Whoever has made a file in the folder has the use of its group. */
static bool find_owner(Owner *owner, const char *folder, const char *tier,
                       Error **errp)
{
    struct stat file, around;
    struct passwd *user;

    if (lstat(tier, &file) < 0 || stat(folder, &around) < 0) {
        error_setg_errno(errp, errno, "Cannot look at its tier");
        return false;
    }
    user = getpwuid(file.st_uid);
    owner->uid = file.st_uid;
    owner->count = MAX_GROUPS - 1;
    if (!user || getgrouplist(user->pw_name, user->pw_gid, owner->groups,
                              &owner->count) < 0) {
        owner->groups[0] = file.st_gid;
        owner->count = 1;
    }
    if (around.st_mode & S_IWGRP && !(around.st_mode & S_IWOTH)) {
        owner->groups[owner->count++] = around.st_gid;
    }
    return true;
}

static bool become(const Owner *owner)
{
    return seteuid(0) == 0 && setgroups(owner->count, owner->groups) == 0 &&
           setegid(owner->groups[0]) == 0 && seteuid(owner->uid) == 0;
}

/* A guest of serve may come back, and must find its unflushed writes. */
static char *find_resume_file(const HybridSuper *tier)
{
    g_autofree char *folder = tool_run_dir();
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    const char *name;

    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(folder, name, NULL);

        if (g_str_has_suffix(name, ".resume") &&
            hybrid_host_control()->is_resume_file_for(path, tier)) {
            return g_steal_pointer(&path);
        }
    }
    return NULL;
}

/* The path comes from the tier, and counts once the image names that tier. */
static bool has_its_image(const HybridSuper *super, Error **errp)
{
    const char *image = super->home_path;
    g_autoptr(ToolLayer) layer = NULL;
    struct stat st;

    if (g_path_is_absolute(image) && !stat(image, &st) &&
        (S_ISREG(st.st_mode) || S_ISBLK(st.st_mode)) &&
        tool_layer_read(image, "hybrid", &layer, NULL) == TOOL_OK &&
        tool_names_tier(layer, super)) {
        return true;
    }
    error_setg(errp, "Its image is not where its tier last saw it, or cannot "
               "be read; run qemu-hybrid writeback on the image");
    return false;
}

static bool write_back(const HybridSuper *tier, const char *resume_file,
                       const ToolArgs *args, Error **errp)
{
    g_autoptr(QDict) options = qdict_new();
    g_autoptr(HybridStatus) status = NULL;
    g_auto(ToolImage) image = { 0 };

    if (resume_file) {
        qdict_put_str(options, "resume-file", resume_file);
    }
    if (has_its_image(tier, errp) &&
        tool_image_open(&image, tier->home_path, args, TOOL_CHANGE, options,
                        errp) == TOOL_OK &&
        tool_image_do(&image, TOOL_QMP(hybrid_writeback), NULL, errp)) {
        status = tool_image_wait(&image, "Writing back", NULL, NULL, errp);
    }
    return status;
}

/* An image names other files, so root opens it only with its owner's rights. */
static bool recover_one(const ToolPool *pool, const ToolPoolRow *row,
                        const ToolArgs *args, Error **errp)
{
    g_autofree char *path = g_build_filename(pool->folder, row->file, NULL);
    g_autofree char *resume_file = NULL;
    Owner owner, root = { .groups = { getegid() } };
    bool ok;

    if (!row->super) {
        error_setg(errp, "Its tier cannot be read");
        return false;
    }
    resume_file = find_resume_file(row->super);
    if (geteuid() || resume_file) {
        return write_back(row->super, resume_file, args, errp);
    }
    if (!find_owner(&owner, pool->folder, path, errp)) {
        return false;
    }
    root.count = 1 + MAX(getgroups(MAX_GROUPS - 1, root.groups + 1), 0);
    ok = !owner.uid || become(&owner);
    if (!ok) {
        error_setg_errno(errp, errno, "Cannot act as its owner");
    }
    ok = ok && write_back(row->super, NULL, args, errp);
    if (owner.uid && !become(&root)) {
        warn_report("Could not become root again: %s", strerror(errno));
    }
    return ok;
}

/* Returns how many it could not recover. */
static unsigned recover(const ToolPool *pool, const ToolArgs *args,
                        QList *recovered)
{
    unsigned failures = 0;

    TOOL_FOREACH_ROW(row, pool) {
        g_autofree char *name = tool_printable(row->image ?: row->file);
        Error *err = NULL;

        if ((row->presence != HYBRID_CRASHED && !row->needs_tier) ||
            tool_interrupted(NULL)) {
            continue;
        }
        if (recover_one(pool, row, args, &err)) {
            qlist_append_str(recovered, name);
        } else {
            error_reportf_err(err, "Could not recover '%s': ", name);
            failures++;
        }
    }
    return failures;
}

static bool show(const ToolPool *pool, const ToolArgs *args, QList *recovered,
                 Error **errp)
{
    const char *file = tool_option(args, "output");
    g_autoptr(QDict) json = tool_pool_json(pool);
    g_autoptr(GString) text = g_string_new(NULL);

    if (tool_option(args, "reclaim")) {
        qdict_put(json, "recovered", qobject_ref(recovered));
    }
    if (tool_wants_json()) {
        g_autoptr(GString) pretty = qobject_to_json_pretty(QOBJECT(json), true);

        g_string_append_printf(text, "%s\n", pretty->str);
    } else if (tool_option(args, "prometheus")) {
        tool_pool_metrics(text, pool);
    } else {
        if (qlist_size(recovered)) {
            g_string_append_printf(text, "Recovered %zu of its guests\n",
                                   qlist_size(recovered));
        }
        tool_pool_text(text, pool);
    }
    if (file) {
        return tool_write_file(file, text, errp);
    }
    tool_say("%s", text->str);
    tool_emit(json);
    return true;
}

static bool read_budget(const ToolArgs *args, uint64_t *size, Error **errp)
{
    const char *text = tool_option(args, "size");

    if (!text || !strcmp(text, "auto")) {
        return true;
    }
    if (!tool_size_option(args, "size", size, errp)) {
        return false;
    }
    if (*size < MIN_BUDGET || *size > PiB) {
        error_setg(errp, "--size takes from 16 MiB to 1 PiB, or auto");
        return false;
    }
    return true;
}

static char *find_folder(const char *name, bool may_mark, Error **errp)
{
    g_autofree char *real = realpath(name, NULL);

    if (may_mark && (!real || !tool_is_fast_dir(real))) {
        return tool_prepare_fast_dir(name, errp);
    }
    if (!real) {
        error_setg_errno(errp, errno, "Cannot find '%s'", name);
    } else if (!tool_is_fast_dir(real)) {
        error_setg(errp, "'%s' is not a fast folder", name);
        error_append_hint(errp, "--size makes it one, as does --fast-dir of "
                          "import or clone.\n");
    } else {
        return g_steal_pointer(&real);
    }
    return NULL;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    bool sets = tool_option(args, "size");
    bool reclaims = tool_option(args, "reclaim");
    g_autoptr(QList) recovered = qlist_new();
    g_auto(ToolPool) pool = { 0 };
    g_autofree char *folder = NULL;
    unsigned failures = 0;
    uint64_t size = 0;

    if (tool_option(args, "prometheus") && tool_wants_json()) {
        error_setg(errp, "--prometheus and --json contradict each other");
        return TOOL_USAGE;
    }
    if (!read_budget(args, &size, errp)) {
        return TOOL_USAGE;
    }
    if (!hybrid_host_control()) {
        error_setg(errp, "The hybrid driver is not installed");
        return TOOL_FAILED;
    }
    folder = find_folder(args->operands[0], sets, errp);
    if (!folder ||
        (sets && !hybrid_host_control()->set_budget(folder, size, errp))) {
        return TOOL_FAILED;
    }
    if (reclaims) {
        if (!tool_pool_look(&pool, folder, false, errp)) {
            return TOOL_FAILED;
        }
        failures = recover(&pool, args, recovered);
    }
    if (tool_interrupted(errp) ||
        !tool_pool_look(&pool, folder, sets || reclaims, errp) ||
        !show(&pool, args, recovered, errp)) {
        return TOOL_FAILED;
    }
    return failures ? TOOL_FAILED : TOOL_OK;
}

const ToolCommand tool_pool_command = {
    .name = "pool",
    .summary = "show who has the room in a fast folder, or set its budget",
    .operands = "FAST-DIR",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "All tiers and shared copies in a fast folder have one budget, and\n"
        "room goes to where it saves the slow disk the most time.  Shows each\n"
        "guest's and base's room, dirty data and hit rate, the time that\n"
        "twice its room would save, and whether a larger SSD would pay.\n"
        "\n"
        "A guest that has crashed keeps its room.  --reclaim writes its data\n"
        "back.  Both options then take from stopped guests what the budget or\n"
        "other guests call for; running ones follow by themselves.",
    .examples =
        "qemu-hybrid pool /ssd\n"
        "qemu-hybrid pool /ssd --size 200G\n"
        "qemu-hybrid pool /ssd --prometheus -o pool.prom",
    .options = (const ToolOption[]) {
        { "size", "SIZE", "the budget, or auto to follow the free space" },
        { "reclaim", NULL, "recover crashed guests, to free their room" },
        { "prometheus", NULL, "print metrics for the node exporter" },
        { "output", "FILE", "replace this file in one step", 'o' },
        { /* end of list */ }
    },
    .run = run,
};
