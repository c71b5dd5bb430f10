/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Defaults: from the environment, and from the layer below
 *
 * They reach images that are opened or made by programs that pass no options of
 * ours, and layers of a backing chain.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "block/hybrid/image/private.h"

static QemuOptsList fast_opts = {
    .name = "hybrid-default-tier",
    .head = QTAILQ_HEAD_INITIALIZER(fast_opts.head),
    .desc = {
        { "dir", QEMU_OPT_STRING },
        { "size", QEMU_OPT_SIZE },
        { /* end of list */ }
    },
};

static bool parse_variable(QemuOpts *opts, const char *name, Error **errp)
{
    ERRP_GUARD();
    const char *text = getenv(name);

    if (text && !qemu_opts_do_parse(opts, text, NULL, errp)) {
        error_prepend(errp, "%s: ", name);
        return false;
    }
    return true;
}

bool hybrid_default_options(QemuOpts *opts, Error **errp)
{
    return parse_variable(opts, "QEMU_HYBRID_OPTIONS", errp);
}

/* An image that is made anew in place of another takes over its tier. */
static char *choose_path(const char *folder, const char *home_path)
{
    g_autofree HybridSuper *old = g_new(HybridSuper, 1);
    g_autofree HybridSuper *tier = g_new(HybridSuper, 1);
    g_autofree char *base = g_path_get_basename(home_path ? home_path : "disk");
    g_autofree char *name = g_strdup_printf("%.200s-%08x.fast", base,
                                            (uint32_t)hybrid_random());

    if (home_path && hybrid_peek_super(home_path, old, NULL) == 0) {
        const char *path = old->tiers[HYBRID_LEVEL_FAST].path;
        g_autofree char *old_folder = g_path_get_dirname(path);

        if (g_path_is_absolute(path) && hybrid_same_file(old_folder, folder) &&
            hybrid_peek_super(path, tier, NULL) == 0 &&
            hybrid_is_home_of(tier, home_path, old->image_id)) {
            return g_strdup(path);
        }
    }
    return g_build_filename(folder, name, NULL);
}

static HybridNewTier *new_tier(const char *folder, const char *home_path,
                               uint64_t size)
{
    HybridNewTier tier = {
        .filename = choose_path(folder, home_path),
        .has_size = size > 0,
        .size = size,
    };

    return g_memdup2(&tier, sizeof(tier));
}

/* Promise 5: the path counts once it has proved to lead to that tier. */
HybridNewTier *hybrid_inherited_tier(const char *home_path,
                                     HybridImage *below)
{
    HybridTier *tier = &below->tiers[HYBRID_LEVEL_FAST];
    const HybridLink *link = hybrid_tier_link(tier);
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree char *path = link->present && *link->path ?
                            hybrid_find_path(below, link->path, NULL) : NULL;
    g_autofree char *real = path ? realpath(path, NULL) : NULL;
    g_autofree char *folder = real ? g_path_get_dirname(real) : NULL;

    if (!folder || !hybrid_is_fast_dir(folder) ||
        hybrid_peek_super(real, super, NULL) < 0 ||
        !hybrid_tier_is_ours(tier, super, real, NULL)) {
        return NULL;
    }
    /* A floating one gets its capacity from the disk, which may be larger. */
    return new_tier(folder, home_path,
                    super->self.floats ? 0 : super->self.capacity);
}

bool hybrid_default_tier(const char *home_path, HybridNewTier **tier,
                         Error **errp)
{
    QemuOpts *opts = qemu_opts_create(&fast_opts, NULL, 0, &error_abort);
    bool ok = parse_variable(opts, "QEMU_HYBRID_FAST", errp);
    const char *folder = qemu_opt_get(opts, "dir");
    uint64_t size = qemu_opt_get_size(opts, "size", 0);

    *tier = NULL;
    if (ok && folder && g_path_is_absolute(folder) && size) {
        *tier = new_tier(folder, home_path, size);
    } else if (ok && (folder || qemu_opt_get(opts, "size"))) {
        error_setg(errp, "QEMU_HYBRID_FAST needs an absolute dir and a size, "
                   "as in dir=/ssd,size=2G");
        ok = false;
    }
    qemu_opts_del(opts);
    return ok;
}
