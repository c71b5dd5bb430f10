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
#include "qemu/option.h"
#include "qobject/qdict.h"
#include "system/block-backend.h"
#include "block/hybrid/defaults.h"
#include "block/hybrid/image/exposure.h"
#include "block/hybrid/image/image.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/image/resize.h"
#include "block/hybrid/stack/stack.h"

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
    const char *home_path;
    HybridPredecessor old;
    HybridSuper super;
    HybridNewFile home;
    HybridNewFile tiers[HYBRID_LEVELS];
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
static void coroutine_fn GRAPH_UNLOCKED
co_record_base_id(HybridSuper *super, const char *image_name)
{
    g_autofree char *name = NULL;
    BlockDriverState *base = NULL;

    if (!strcmp(super->backing_format, "hybrid")) {
        name = bdrv_get_full_backing_filename_from_filename(
            image_name, super->backing_file, NULL);
    }
    if (name) {
        QDict *options = qdict_new();

        qdict_put_str(options, "driver", "hybrid");
        base = bdrv_co_open(name, NULL, options,
                            BDRV_O_NO_IO | BDRV_O_NO_BACKING, NULL);
    }
    if (base) {
        if (hybrid_content_id(base)) {
            memcpy(super->base_id, hybrid_content_id(base), HYBRID_DIGEST_SIZE);
        }
        bdrv_co_unref(base);
    }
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
    return hybrid_set_backing(&c->super, options->backing_file,
                              options->has_backing_fmt ?
                              BlockdevDriver_str(options->backing_fmt) : NULL,
                              errp);
}

static int coroutine_fn GRAPH_UNLOCKED co_prepare(Creation *c, Error **errp)
{
    const HybridNewTier *tiers[HYBRID_LEVELS] = {
        c->options->ram, c->options->fast, c->options->warm,
        c->options->archive,
    };
    g_autoptr(HybridNewTier) usual = NULL;
    int ret = describe_home(c, errp) ? 0 : -EINVAL;

    if (ret == 0 && !tiers[HYBRID_LEVEL_FAST]) {
        ret = hybrid_default_tier(c->home_path, &usual, errp) ? 0 : -EINVAL;
        tiers[HYBRID_LEVEL_FAST] = usual;
    }
    hybrid_find_predecessor(&c->old, c->home_path);
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        if (tiers[level]) {
            ret = hybrid_new_tier_co_open(&c->tiers[level],
                                          &c->super.tiers[level], level,
                                          tiers[level], c->home_path, &c->old,
                                          errp);
        }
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
    co_record_base_id(&c->super, c->home_path ? c->home_path : home->filename);
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        HybridNewFile *file = &c->tiers[level];

        if (file->blk) {
            hybrid_super_init(super, c->super.image_id, &c->super.tiers[level]);
            super->codec = c->super.codec;
            WITH_GRAPH_RDLOCK_GUARD() {
                hybrid_note_paths(super, c->home_path,
                                  hybrid_host_path(blk_bs(file->blk)));
                hybrid_warn_if_exposed(home, blk_bs(file->blk));
            }
            ret = hybrid_new_file_co_format(file, super, errp);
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
        ret = co_prepare(c, errp);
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
static const char *local_path(const char *filename)
{
    const char *path = filename;

    return !path_has_protocol(filename) || strstart(filename, "file:", &path) ||
           strstart(filename, "host_device:", &path) ? path : NULL;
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

    ret = co_prepare(c, errp);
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
