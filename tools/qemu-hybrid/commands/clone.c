/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid clone
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/option.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/fileset.h"

typedef struct Clone {
    char *path;
    char *backing;
    char *fast_dir;
    char *tier;
    uint64_t size;
    uint64_t tier_size;
    bool floats;
    bool epochs;
} Clone;

/* Beside its base, an overlay names it so that the two can move together. */
static char *name_backing(const char *base, const char *overlay, Error **errp)
{
    g_autofree char *path = NULL;
    g_autofree char *name = NULL;
    g_autofree char *beside = NULL;

    if (tool_is_url(base)) {
        return g_strdup(base);
    }
    path = tool_absolute(base, errp);
    if (!path) {
        return NULL;
    }
    name = g_path_get_basename(path);
    beside = tool_resolve(overlay, name);
    return !strcmp(beside, path) && !path_has_protocol(name) ?
           g_steal_pointer(&name) : g_steal_pointer(&path);
}

static bool choose_fast_dir(Clone *c, const ToolArgs *args,
                            const char *recorded, Error **errp)
{
    const char *given = tool_option(args, "fast-dir");

    if (given) {
        c->fast_dir = tool_prepare_fast_dir(given, errp);
        return c->fast_dir;
    }
    if (recorded && tool_is_fast_dir(recorded)) {
        c->fast_dir = g_strdup(recorded);
    } else if (tool_option(args, "fast-size")) {
        error_setg(errp, "The base has no fast folder on this host");
        error_append_hint(errp, "Name one with --fast-dir.\n");
        return false;
    } else if (recorded && !tool_option(args, "no-tier")) {
        g_autofree char *printable = g_strescape(recorded, NULL);

        warn_report("The clone gets no fast tier: the base names '%s', which "
                    "is not a fast folder on this host; give --fast-dir once "
                    "to make it one", printable);
    }
    return true;
}

static ToolStatus plan(Clone *c, const ToolArgs *args, Error **errp)
{
    ERRP_GUARD();
    g_autoptr(ImageInfoSpecificHybrid) info = NULL;
    const char *name = args->operands[0];
    BlockBackend *base;
    ToolStatus status = tool_open(name, NULL, NULL,
                                  BDRV_O_NO_IO | BDRV_O_NO_BACKING, &base,
                                  errp);
    const char *size = tool_option(args, "size");
    uint64_t base_size;
    bool is_cut;

    if (status != TOOL_OK) {
        return status;
    }
    info = tool_image_info(blk_bs(base));
    base_size = blk_getlength(base);
    is_cut = info && info->sealed &&
             !tool_sealed_is_whole(blk_bs(base), name, errp);
    blk_unref(base);
    if (is_cut) {
        return TOOL_DAMAGED;
    }
    if (!info || !info->sealed) {
        error_setg(errp, "'%s' is not a sealed base", name);
        error_append_hint(errp, "Make one with qemu-hybrid import%s.\n",
                          info ? " or seal" : "");
        return TOOL_FAILED;
    }
    c->size = base_size;
    if (size && !tool_parse_resize(size, &c->size, errp)) {
        error_prepend(errp, "--size: ");
        return TOOL_USAGE;
    }
    if (!tool_size_option(args, "fast-size", &c->tier_size, errp)) {
        return TOOL_USAGE;
    }
    if (c->size < base_size) {
        error_setg(errp, "--size must be at least the base's %" PRIu64 " bytes",
                   base_size);
        return TOOL_USAGE;
    }
    if (tool_option(args, "no-tier") && tool_option(args, "fast-size")) {
        error_setg(errp, "--no-tier and --fast-size contradict each other");
        return TOOL_USAGE;
    }
    c->epochs = !tool_option(args, "no-epochs");
    c->size = ROUND_UP(c->size, BDRV_SECTOR_SIZE);
    c->path = tool_absolute(args->operands[1], errp);
    c->backing = c->path ? name_backing(name, c->path, errp) : NULL;
    if (!c->backing || !choose_fast_dir(c, args, info->fast_dir, errp)) {
        return TOOL_FAILED;
    }
    if (c->fast_dir && !tool_option(args, "no-tier")) {
        g_autofree char *tier = tool_new_tier_name(c->path, HYBRID_LEVEL_FAST);

        c->tier = g_build_filename(c->fast_dir, tier, NULL);
        c->floats = !tool_option(args, "fast-size");
    }
    return TOOL_OK;
}

static bool create(const Clone *c, Error **errp)
{
    BlockDriver *driver = bdrv_find_format("hybrid");
    int fd = qemu_create(c->path, O_WRONLY | O_EXCL, 0644, errp);
    QemuOpts *opts;
    int ret;

    if (fd < 0) {
        return false;
    }
    qemu_close(fd);
    opts = qemu_opts_create(driver->create_opts, NULL, 0, &error_abort);
    qemu_opt_set_number(opts, BLOCK_OPT_SIZE, c->size, &error_abort);
    qemu_opt_set(opts, BLOCK_OPT_BACKING_FILE, c->backing, &error_abort);
    qemu_opt_set(opts, BLOCK_OPT_BACKING_FMT, "hybrid", &error_abort);
    qemu_opt_set_bool(opts, "epochs", c->epochs, &error_abort);
    if (c->tier) {
        qemu_opt_set(opts, "fast_file", c->tier, &error_abort);
    }
    if (c->tier && !c->floats) {
        qemu_opt_set_number(opts, "fast_size", c->tier_size, &error_abort);
    }
    ret = bdrv_create(driver, c->path, opts, errp);
    qemu_opts_del(opts);
    if (ret < 0) {
        unlink(c->path);
    }
    return ret == 0;
}

/* The driver has chosen the most that a floating tier may take. */
static uint64_t recorded_tier_size(const Clone *c)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    int fd = c->floats ? qemu_open(c->path, O_RDONLY, NULL) : -1;
    bool is_read = fd >= 0 && !tool_read_super(fd, super);

    if (fd >= 0) {
        qemu_close(fd);
    }
    return is_read ? super->tiers[HYBRID_LEVEL_FAST].capacity : c->tier_size;
}

static void report(const Clone *c)
{
    g_autoptr(QDict) result = qdict_new();
    uint64_t size = recorded_tier_size(c);
    g_autofree char *tier_size = size_to_str(size);

    qdict_put_str(result, "image", c->path);
    qdict_put_str(result, "backing-file", c->backing);
    qdict_put_int(result, "virtual-size", c->size);
    qdict_put_bool(result, "epochs", c->epochs);
    tool_say("Cloned %s\n", c->path);
    if (c->tier) {
        qdict_put_str(result, "fast-file", c->tier);
        qdict_put_int(result, "fast-size", size);
        qdict_put_bool(result, "floating", c->floats);
        tool_say("  fast tier: %s, of up to %s\n", c->tier, tier_size);
    }
    tool_emit(result);
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    Clone clone = { 0 };
    ToolStatus status = plan(&clone, args, errp);

    if (status == TOOL_OK && !create(&clone, errp)) {
        status = TOOL_FAILED;
    }
    if (status == TOOL_OK) {
        report(&clone);
    }
    g_free(clone.path);
    g_free(clone.backing);
    g_free(clone.fast_dir);
    g_free(clone.tier);
    return status;
}

const ToolCommand tool_clone_command = {
    .name = "clone",
    .summary = "make a new guest's image on a sealed base",
    .operands = "BASE IMAGE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "Makes the overlay IMAGE, with a fast tier in the base's fast folder.\n"
        "IMAGE records the base's content id, and opens on no other base.",
    .examples =
        "qemu-hybrid clone /hdd/base.hyb /hdd/vm1.hyb\n"
        "qemu-hybrid clone /nfs/base.hyb vm2.hyb --fast-dir /ssd --size 40G",
    .options = (const ToolOption[]) {
        { "fast-dir", "DIR", "the SSD's folder, in place of the base's" },
        { "fast-size", "SIZE", "of the tier (default: the pool sizes it)" },
        { "no-tier", NULL, "make no tier, as for an IMAGE that is on an SSD" },
        { "no-epochs", NULL, "keep no recovery point in IMAGE" },
        { "size", "SIZE", "of the guest's disk; +SIZE adds to the base's" },
        { /* end of list */ }
    },
    .run = run,
};
