/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid warm
 */

#include "qemu/osdep.h"
#include <grp.h>
#include <pwd.h>
#include "qemu/cutils.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/image.h"

typedef struct Warm {
    BlockDriverState *bs;
    HybridWarming state;
} Warm;

static int coroutine_fn co_warm(void *opaque, Error **errp)
{
    Warm *w = opaque;
    int ret;

    GRAPH_RDLOCK_GUARD();
    do {
        ret = tool_interrupted(errp) ? -EINTR :
              hybrid_control(w->bs)->co_warm(w->bs, &w->state, errp);
        if (ret == 0) {
            tool_progress("Warming", w->state.done, w->state.batches);
        }
    } while (ret == 0 && w->state.done < w->state.batches);
    return ret;
}

static void report(const Warm *w)
{
    g_autoptr(HybridStatus) status = hybrid_control(w->bs)->query(w->bs);
    g_autoptr(QDict) result = qdict_new();
    g_autofree char *total = size_to_str(w->state.bytes);
    g_autofree char *copied = size_to_str(status->shared->written_bytes);

    tool_say("%s holds the boot profile of %s; copied %s\n",
             status->shared->folder, total, copied);
    qdict_put_str(result, "folder", status->shared->folder);
    qdict_put_int(result, "profile-size", w->state.bytes);
    qdict_put_int(result, "copied-bytes", status->shared->written_bytes);
    qdict_put_int(result, "slow-reads", status->home->reads);
    tool_emit(result);
}

static ToolStatus warm(BlockDriverState *bs, Error **errp)
{
    ERRP_GUARD();
    g_autoptr(HybridStatus) status = hybrid_control(bs)->query(bs);
    Warm w = { bs };
    int ret;

    if (!status->shared) {
        error_setg(errp, "'%s' has no fast folder on this host", bs->filename);
        error_append_hint(errp, "Name one with --fast-dir.\n");
        return TOOL_FAILED;
    }
    ret = tool_run(co_warm, &w, errp);
    if (ret == -ENODATA) {
        error_append_hint(errp, "Boot a clone, and then run qemu-hybrid "
                          "profile.\n");
    }
    if (ret < 0) {
        return TOOL_FAILED;
    }
    report(&w);
    return TOOL_OK;
}

/* Root's copy of a user's private base would be of no use to that user. */
static void act_as_owner(const char *base, const char *fast_dir)
{
    g_autofree HybridSuper *super = g_new0(HybridSuper, 1);
    int fd = geteuid() ? -1 : open(base, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    gid_t gid = getegid();
    struct passwd *user;
    struct stat st;
    bool is_private = fd >= 0 && fstat(fd, &st) == 0 && st.st_uid != 0 &&
                      !(st.st_mode & S_IROTH) && !tool_read_super(fd, super);

    if (fd >= 0) {
        close(fd);
    }
    if (!is_private) {
        return;
    }
    user = getpwuid(st.st_uid);
    if ((user ? initgroups(user->pw_name, user->pw_gid) :
                setgroups(0, NULL)) == 0 &&
        setegid(user ? user->pw_gid : st.st_gid) == 0 &&
        seteuid(st.st_uid) == 0 && euidaccess(base, R_OK) == 0 &&
        euidaccess(fast_dir ?: super->fast_dir, W_OK | X_OK) == 0) {
        return;
    }
    if (seteuid(0) < 0 || setegid(gid) < 0) {
        abort();
    }
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(QDict) options = qdict_new();
    g_autofree char *fast_dir = NULL;
    BlockBackend *base;
    ToolStatus status;
    uint64_t size;

    if (!tool_size_option(args, "shared-size", &size, errp)) {
        return TOOL_USAGE;
    }
    if (tool_option(args, "shared-size")) {
        g_autofree char *number = g_strdup_printf("%" PRIu64, size);

        qdict_put_str(options, "shared-size", number);
    }
    if (tool_option(args, "fast-dir")) {
        fast_dir = tool_prepare_fast_dir(tool_option(args, "fast-dir"), errp);
        if (!fast_dir) {
            return TOOL_FAILED;
        }
        qdict_put_str(options, "fast-dir", fast_dir);
    }
    act_as_owner(args->operands[0], fast_dir);
    status = tool_open_base(args->operands[0], g_steal_pointer(&options), &base,
                            errp);
    if (status == TOOL_OK) {
        status = warm(blk_bs(base), errp);
        blk_unref(base);
    }
    return status;
}

const ToolCommand tool_warm_command = {
    .name = "warm",
    .summary = "fill this host's shared copy from a base's boot profile",
    .operands = "BASE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Copies the boot profile of BASE to the fast folder, with a few long\n"
        "reads.  The first guest to boot would do the same, while it waits.",
    .examples =
        "qemu-hybrid warm /hdd/base.hyb\n"
        "qemu-hybrid warm /nfs/base.hyb --fast-dir /ssd    # on a new host",
    .options = (const ToolOption[]) {
        { "fast-dir", "DIR", "the SSD's folder, in place of the base's" },
        { "shared-size", "SIZE", "a limit for this base's shared copy" },
        { /* end of list */ }
    },
    .run = run,
};
