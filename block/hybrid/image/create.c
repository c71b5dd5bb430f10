/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Creating an image
 *
 * Everything is opened and checked before anything is overwritten, and home is
 * written last.
 */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-visit-block-core.h"
#include "qapi/qobject-input-visitor.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/option.h"
#include "qobject/qdict.h"
#include "system/block-backend.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/image/private.h"

#define TIER_FILE_OPT(tier, what)                                           \
    { .name = tier "_file", .type = QEMU_OPT_STRING,                        \
      .help = "File or device for " what }

#define TIER_SIZE_OPT(tier)                                                 \
    { .name = tier "_size", .type = QEMU_OPT_SIZE,                          \
      .help = "Most that " tier "_file may take, metadata included" }

QemuOptsList hybrid_create_opts = {
    .name = "hybrid-create-opts",
    .head = QTAILQ_HEAD_INITIALIZER(hybrid_create_opts.head),
    .desc = {
        {
            .name = BLOCK_OPT_SIZE,
            .type = QEMU_OPT_SIZE,
            .help = "Virtual disk size",
        }, {
            .name = BLOCK_OPT_BACKING_FILE,
            .type = QEMU_OPT_STRING,
            .help = "File name of a base image",
        }, {
            .name = BLOCK_OPT_BACKING_FMT,
            .type = QEMU_OPT_STRING,
            .help = "Image format of the base image",
        }, {
            .name = BLOCK_OPT_COMPRESSION_TYPE,
            .type = QEMU_OPT_STRING,
            .help = "Compression method (zstd, zlib)",
        }, {
            .name = "write_mode",
            .type = QEMU_OPT_STRING,
            .help = "Where writes go first (writeback, writethrough)",
        }, {
            .name = "epochs",
            .type = QEMU_OPT_BOOL,
            .help = "Keep a recent state of the disk in the image file alone",
        }, {
            .name = BLOCK_OPT_PREALLOC,
            .type = QEMU_OPT_STRING,
            .help = "Preallocation mode (off, metadata, falloc, full)",
        },
        TIER_FILE_OPT("fast", "the fast tier, on an SSD"),
        TIER_SIZE_OPT("fast"),
        TIER_FILE_OPT("ram", "a volatile tier above the fast one"),
        TIER_SIZE_OPT("ram"),
        TIER_FILE_OPT("warm", "a tier between the fast one and the image"),
        TIER_SIZE_OPT("warm"),
        TIER_FILE_OPT("archive", "a tier that takes unused data, compressed"),
        TIER_SIZE_OPT("archive"),
        { /* end of list */ }
    },
};

typedef struct Creation {
    const BlockdevCreateOptionsHybrid *options;
    char *home_path;        /* NULL unless it is local */
    HybridPredecessor old;
    HybridSuper super;
    HybridNewFile home;
    HybridNewFile tiers[HYBRID_LEVELS];
    bool inherits;          /* its fast tier, from the layer below */
} Creation;

bool hybrid_set_backing(HybridSuper *super, const char *file,
                        const char *format, Error **errp)
{
    file = file ? file : "";
    format = *file && format ? format : "";
    if (*file && !*format) {
        error_setg(errp, "The format of the backing file must be given");
        return false;
    }
    if (strlen(file) >= sizeof(super->backing_file) ||
        strlen(format) >= sizeof(super->backing_format)) {
        error_setg(errp, "The name of the backing file is longer than %zu "
                   "bytes", sizeof(super->backing_file) - 1);
        return false;
    }
    pstrcpy(super->backing_file, sizeof(super->backing_file), file);
    pstrcpy(super->backing_format, sizeof(super->backing_format), format);
    memset(super->base_id, 0, sizeof(super->base_id));
    return true;
}

/* A base that cannot be opened is the caller's business, as with -u. */
static BlockDriverState *coroutine_fn GRAPH_UNLOCKED
co_open_base(const HybridSuper *super, const char *image_name)
{
    g_autofree char *name = NULL;
    QDict *options;

    if (!strcmp(super->backing_format, "hybrid")) {
        name = bdrv_get_full_backing_filename_from_filename(
            image_name, super->backing_file, NULL);
    }
    if (!name) {
        return NULL;
    }
    options = qdict_new();
    qdict_put_str(options, "driver", "hybrid");

    /* At a snapshot it is still being written. */
    qdict_put_str(options, BDRV_OPT_FORCE_SHARE, "on");
    return bdrv_co_open(name, NULL, options, BDRV_O_NO_IO | BDRV_O_NO_BACKING,
                        NULL);
}

/* Records the base's id, and returns the tier that a layer on it should get. */
static HybridNewTier *coroutine_fn GRAPH_UNLOCKED
co_ask_base(Creation *c, const char *image_name)
{
    BlockDriverState *base = co_open_base(&c->super, image_name);
    HybridNewTier *tier = NULL;

    if (!base) {
        return NULL;
    }
    if (hybrid_content_id(base)) {
        memcpy(c->super.base_id, hybrid_content_id(base), HYBRID_DIGEST_SIZE);
    }
    WITH_GRAPH_RDLOCK_GUARD() {
        tier = hybrid_inherited_tier(c->home_path, base->opaque);
    }
    hybrid_co_complete_crashed(base->opaque);
    bdrv_co_unref(base);
    return tier;
}

static bool describe_home(Creation *c, Error **errp)
{
    const BlockdevCreateOptionsHybrid *options = c->options;
    uint64_t image_id[] = { hybrid_random(), hybrid_random() };

    if (!hybrid_check_size(options->size, errp)) {
        return false;
    }
    hybrid_super_init(&c->super, (uint8_t *)image_id, NULL);
    c->super.size = options->size;
    c->super.codec = options->compression_type == HYBRID_COMPRESSION_TYPE_ZLIB ?
                     HYBRID_CODEC_ZLIB : HYBRID_CODEC_ZSTD;
    if (options->write_mode == HYBRID_WRITE_MODE_WRITETHROUGH) {
        c->super.flags |= HYBRID_STORE_WRITETHROUGH;
    }
    if (!options->has_epochs || options->epochs) {
        c->super.compatible |= HYBRID_FEATURE_EPOCHS;
    }
    return hybrid_set_backing(&c->super, options->backing_file,
                              options->has_backing_fmt ?
                              BlockdevDriver_str(options->backing_fmt) : NULL,
                              errp);
}

static int coroutine_fn GRAPH_UNLOCKED
co_open_tier(Creation *c, unsigned level, const HybridNewTier *options,
             Error **errp)
{
    return hybrid_new_tier_co_open(&c->tiers[level], &c->super.tiers[level],
                                   level, options, c->home_path, c->super.size,
                                   &c->old, errp);
}

/* A snapshot must not fail for a tier that nobody has asked for. */
static void coroutine_fn GRAPH_UNLOCKED
co_give_up_inherited_tier(Creation *c, Error *why)
{
    warn_reportf_err(why, "The new layer gets no fast tier: ");
    hybrid_new_file_co_close(&c->tiers[HYBRID_LEVEL_FAST], false);
    c->super.tiers[HYBRID_LEVEL_FAST] = (HybridLink) { 0 };
}

static bool says_no_tier(const HybridNewTier *tier)
{
    return tier->filename && !*tier->filename && !tier->node &&
           !tier->has_size && !tier->floating;
}

static int coroutine_fn GRAPH_UNLOCKED
co_prepare(Creation *c, const char *image_name, Error **errp)
{
    const HybridNewTier *tiers[HYBRID_LEVELS] = {
        c->options->ram, c->options->fast, c->options->warm,
        c->options->archive,
    };
    g_autoptr(HybridNewTier) inherited = NULL;
    g_autoptr(HybridNewTier) usual = NULL;
    Error *err = NULL;
    int ret = 0;

    if (!describe_home(c, errp) ||
        (!c->options->fast &&
         !hybrid_default_tier(c->home_path, &usual, errp))) {
        return -EINVAL;
    }
    tiers[HYBRID_LEVEL_FAST] = c->options->fast ?: usual;
    inherited = co_ask_base(c, image_name);
    hybrid_find_predecessor(&c->old, c->home_path);
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        if (tiers[level] && !says_no_tier(tiers[level])) {
            ret = co_open_tier(c, level, tiers[level], errp);
        }
    }
    c->inherits = ret == 0 && inherited && !tiers[HYBRID_LEVEL_FAST];
    if (c->inherits &&
        co_open_tier(c, HYBRID_LEVEL_FAST, inherited, &err) < 0) {
        co_give_up_inherited_tier(c, err);
    }
    return ret;
}

static int coroutine_fn GRAPH_UNLOCKED co_write(Creation *c, Error **errp)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    BlockDriverState *home = blk_bs(c->home.blk);
    int ret = 0;

    WITH_GRAPH_RDLOCK_GUARD() {
        if (hybrid_has_fixed_length(home) &&
            bdrv_co_getlength(home) < HYBRID_MIN_DEVICE) {
            error_setg(errp, "'%s' cannot grow, and is smaller than 8 MiB",
                       home->filename);
            return -ENOSPC;
        }
    }
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        bool optional = level == HYBRID_LEVEL_FAST && c->inherits;
        HybridNewFile *file = &c->tiers[level];
        Error *err = NULL;

        if (file->blk) {
            hybrid_super_init(super, c->super.image_id, &c->super.tiers[level]);
            super->codec = c->super.codec;
            WITH_GRAPH_RDLOCK_GUARD() {
                g_autofree char *path = hybrid_host_path(blk_bs(file->blk));

                hybrid_note_paths(super, home, c->home_path, path);
                hybrid_warn_if_exposed(home, blk_bs(file->blk));
            }
            hybrid_new_file_co_match(file, home);
            ret = hybrid_new_file_co_format(file, super,
                                            optional ? &err : errp);
        }
        if (err) {
            co_give_up_inherited_tier(c, err);
            ret = 0;
        }
    }
    if (ret == 0) {
        ret = hybrid_new_file_co_format(&c->home, &c->super, errp);
    }
    return ret < 0 ? ret :
           hybrid_co_preallocate_new(c->home.blk, c->options->preallocation,
                                     errp);
}

static int coroutine_fn GRAPH_UNLOCKED co_finish(Creation *c, int ret)
{
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        hybrid_new_file_co_close(&c->tiers[level], ret == 0);
    }
    hybrid_new_file_co_close(&c->home, ret == 0);
    g_free(c->home_path);
    return ret;
}

int coroutine_fn hybrid_co_create(BlockdevCreateOptions *options, Error **errp)
{
    g_autofree Creation *c = g_new0(Creation, 1);
    int ret;

    assert(options->driver == BLOCKDEV_DRIVER_HYBRID);
    c->options = &options->u.hybrid;
    ret = hybrid_new_file_co_attach(
        &c->home, bdrv_co_open_blockdev_ref(c->options->file, errp), errp);
    if (ret == 0) {
        WITH_GRAPH_RDLOCK_GUARD() {
            c->home_path = hybrid_host_path(blk_bs(c->home.blk));
        }
        ret = co_prepare(c, c->home_path ?: blk_bs(c->home.blk)->filename,
                         errp);
    }
    return co_finish(c, ret < 0 ? ret : co_write(c, errp));
}

static BlockdevCreateOptions *convert_options(QemuOpts *opts, Error **errp)
{
    static const QDictRenames renames[] = {
        { BLOCK_OPT_BACKING_FILE,       "backing-file" },
        { BLOCK_OPT_BACKING_FMT,        "backing-fmt" },
        { BLOCK_OPT_COMPRESSION_TYPE,   "compression-type" },
        { "write_mode",                 "write-mode" },
        { "ram_file",                   "ram.filename" },
        { "ram_size",                   "ram.size" },
        { "fast_file",                  "fast.filename" },
        { "fast_size",                  "fast.size" },
        { "warm_file",                  "warm.filename" },
        { "warm_size",                  "warm.size" },
        { "archive_file",               "archive.filename" },
        { "archive_size",               "archive.size" },
        { NULL, NULL },
    };
    g_autoptr(QDict) qdict =
        qemu_opts_to_qdict_filtered(opts, NULL, &hybrid_create_opts, true);
    BlockdevCreateOptions *options = NULL;
    Visitor *v;

    if (!qdict_rename_keys(qdict, renames, errp)) {
        return NULL;
    }
    qdict_put_str(qdict, "driver", "hybrid");

    /* Never used: the file is made once the options have proved good. */
    qdict_put_str(qdict, "file", "");
    v = qobject_input_visitor_new_flat_confused(qdict, errp);
    if (v) {
        visit_type_BlockdevCreateOptions(v, NULL, &options, errp);
        visit_free(v);
    }
    if (options && options->u.hybrid.size <= HYBRID_MAX_SIZE) {
        options->u.hybrid.size = ROUND_UP(options->u.hybrid.size,
                                          BDRV_SECTOR_SIZE);
    }
    return options;
}

/* The local path in a name that the user has typed, or NULL. */
static char *local_path(const char *filename)
{
    const char *path = filename;

    return !path_has_protocol(filename) || strstart(filename, "file:", &path) ||
           strstart(filename, "host_device:", &path) ?
           hybrid_real_path(path) : NULL;
}

int coroutine_fn hybrid_co_create_opts(BlockDriver *drv, const char *filename,
                                       QemuOpts *opts, Error **errp)
{
    g_autoptr(BlockdevCreateOptions) options = convert_options(opts, errp);
    g_autofree Creation *c = g_new0(Creation, 1);
    int ret;

    if (!options) {
        return -EINVAL;
    }
    c->options = &options->u.hybrid;
    c->home_path = local_path(filename);
    c->home.path = g_strdup(c->home_path);
    c->home.created = c->home_path &&
                      !g_file_test(c->home_path, G_FILE_TEST_EXISTS);

    ret = co_prepare(c, filename, errp);
    if (ret == 0) {
        ret = hybrid_co_create_file(filename, opts, errp);
    }
    if (ret == 0) {
        ret = hybrid_new_file_co_attach(
            &c->home, bdrv_co_open(filename, NULL, NULL, BDRV_O_RDWR |
                                   BDRV_O_RESIZE | BDRV_O_PROTOCOL, errp),
            errp);
    }
    return co_finish(c, ret < 0 ? ret : co_write(c, errp));
}
