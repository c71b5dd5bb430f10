/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-img amend: the commands for a running image, each waited for
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"
#include "qemu/option.h"
#include "block/hybrid/image/private.h"

#define FILE_OPT(tier) { tier "_file", QEMU_OPT_STRING, \
    "File or device for the " tier " tier; empty removes it" }
#define SIZE_OPT(tier) { tier "_size", QEMU_OPT_SIZE, \
    "Most that " tier "_file may take, metadata included" }

QemuOptsList hybrid_amend_opts = {
    .name = "hybrid-amend-opts",
    .head = QTAILQ_HEAD_INITIALIZER(hybrid_amend_opts.head),
    .desc = {
        {
            .name = BLOCK_OPT_COMPRESSION_TYPE,
            .type = QEMU_OPT_STRING,
            .help = "Compression method (zstd, zlib), while nothing is "
                    "compressed",
        }, {
            .name = "write_mode",
            .type = QEMU_OPT_STRING,
            .help = "Where writes go first (writeback, writethrough)",
        }, {
            .name = "epochs",
            .type = QEMU_OPT_BOOL,
            .help = "Keep a recent state of the disk in the image file alone",
        }, {
            .name = "delete_removed",
            .type = QEMU_OPT_BOOL,
            .help = "Delete the files of tiers that are removed or replaced",
        },
        FILE_OPT("fast"), SIZE_OPT("fast"),
        FILE_OPT("ram"), SIZE_OPT("ram"),
        FILE_OPT("warm"), SIZE_OPT("warm"),
        FILE_OPT("archive"), SIZE_OPT("archive"),
        { /* end of list */ }
    },
};

typedef struct Amendment {
    HybridImage *s;
    QemuOpts *opts;
    bool force;
    BlockDriverAmendStatusCB *status_cb;
    void *cb_opaque;
} Amendment;

static bool GRAPH_UNLOCKED await_switch(Amendment *a, Error **errp)
{
    HybridImage *s = a->s;
    uint64_t total = 1;

    for (;;) {
        uint64_t left;

        WITH_QEMU_LOCK_GUARD(s->lock) {
            const char *problem = hybrid_stuck_error(s);

            if (hybrid_is_writing(s) && !hybrid_changes_are_awaited(s->stack) &&
                !hybrid_is_emptying_journal(s->stack)) {
                return true;
            }
            if (problem || !hybrid_is_writing(s)) {
                error_setg(errp, "Could not complete the change: %s",
                           problem ?: "the image cannot be written");
                return false;
            }
            left = hybrid_mover_pending(s->mover);
        }
        total = MAX(total, left);
        a->status_cb(s->bs, total - left, total, a->cb_opaque);
        main_loop_wait(false);
    }
}

static bool is_open_at(HybridTier *tier, const char *filename)
{
    g_autofree char *path = NULL;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    path = hybrid_find_path(image_of(tier), filename, NULL);
    return hybrid_is_file_at(child_of(tier)->bs, path);
}

static bool GRAPH_UNLOCKED
remove_tier(Amendment *a, unsigned level, Error **errp)
{
    bool delete_file = qemu_opt_get_bool(a->opts, "delete_removed", false);

    return hybrid_control_tier_remove(a->s->bs, level, delete_file, errp) &&
           await_switch(a, errp);
}

/* The new file is tried first: a slip of the pen must not cost the old tier. */
static bool GRAPH_UNLOCKED
replace_tier(Amendment *a, HybridTier *tier, HybridNewTier *options,
             Error **errp)
{
    uint64_t capacity = hybrid_tier_link(tier)->capacity;

    if (!options->has_size && capacity <= HYBRID_MAX_SIZE) {
        options->has_size = true;
        options->size = capacity;
        options->floating = hybrid_tier_link(tier)->floats;
    }
    return hybrid_tier_try_file(tier, options, a->force, errp) &&
           remove_tier(a, tier->level, errp) &&
           hybrid_control_tier_add(a->s->bs, tier->level, options, a->force,
                                   errp);
}

static bool GRAPH_UNLOCKED
amend_tier(Amendment *a, unsigned level, Error **errp)
{
    const char *name = HybridTierName_str(level);
    g_autofree char *file_key = g_strconcat(name, "_file", NULL);
    g_autofree char *size_key = g_strconcat(name, "_size", NULL);
    g_autofree char *file = g_strdup(qemu_opt_get(a->opts, file_key));
    BlockDriverState *bs = a->s->bs;
    HybridTier *tier = &a->s->tiers[level];
    HybridNewTier options = {
        .filename = file,
        .has_size = qemu_opt_get(a->opts, size_key),
        .size = qemu_opt_get_size(a->opts, size_key, 0),
    };

    if (file && !*file) {
        return remove_tier(a, level, errp);
    }
    if (file && !hybrid_tier_is_active(tier)) {
        return hybrid_control_tier_add(bs, level, &options, a->force, errp);
    }
    if (file && !is_open_at(tier, file)) {
        return replace_tier(a, tier, &options, errp);
    }
    return (!file || hybrid_control_tier_move(bs, level, file, errp)) &&
           (!options.has_size ||
            hybrid_control_tier_resize(bs, level, &options.size, errp));
}

static int coroutine_fn GRAPH_RDLOCK
co_amend_codec(HybridImage *s, void *opaque, Error **errp)
{
    bool zlib = *(int *)opaque == HYBRID_COMPRESSION_TYPE_ZLIB;

    return hybrid_co_set_codec(s->stack, zlib ? HYBRID_CODEC_ZLIB :
                                                HYBRID_CODEC_ZSTD, errp);
}

static void toggle_epochs(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    s->home->super.compatible ^= HYBRID_FEATURE_EPOCHS;
}

static int coroutine_fn GRAPH_RDLOCK
co_toggle_epochs(HybridImage *s, void *opaque, Error **errp)
{
    int ret;

    toggle_epochs(s);
    ret = hybrid_co_renew_roles(s, errp);
    if (ret < 0) {
        toggle_epochs(s);
    }
    return ret;
}

/* Either way, home ends up complete and without a journal. */
static bool GRAPH_UNLOCKED amend_epochs(Amendment *a, Error **errp)
{
    HybridImage *s = a->s;
    bool has_epochs = hybrid_has_epochs(s->home);
    int ret;

    if (qemu_opt_get_bool(a->opts, "epochs", has_epochs) == has_epochs) {
        return true;
    }
    if (!hybrid_control_writeback(s->bs, errp) || !await_switch(a, errp)) {
        return false;
    }
    bdrv_drained_begin(s->bs);
    ret = hybrid_run(s, co_toggle_epochs, NULL, errp);
    bdrv_drained_end(s->bs);
    return ret == 0;
}

/* Leaves -1 in *@value if the option is not given. */
static bool parse_choice(Amendment *a, const char *key,
                         const QEnumLookup *choices, int *value, Error **errp)
{
    const char *text = qemu_opt_get(a->opts, key);

    *value = qapi_enum_parse(choices, text, -1, NULL);
    if (text && *value < 0) {
        error_setg(errp, "%s must be %s or %s", key, choices->array[0],
                   choices->array[1]);
        return false;
    }
    return true;
}

static bool GRAPH_UNLOCKED amend(Amendment *a, Error **errp)
{
    HybridImage *s = a->s;
    int codec, mode;
    bool ok = parse_choice(a, BLOCK_OPT_COMPRESSION_TYPE,
                           &HybridCompressionType_lookup, &codec, errp) &&
              parse_choice(a, "write_mode", &HybridWriteMode_lookup, &mode,
                           errp) &&
              (codec < 0 || hybrid_run(s, co_amend_codec, &codec, errp) == 0) &&
              (mode < 0 ||
               hybrid_control_set_write_mode(s->bs, mode, errp)) &&
              amend_epochs(a, errp);

    for (unsigned level = 0; level < HYBRID_LEVELS && ok; level++) {
        ok = amend_tier(a, level, errp) && await_switch(a, errp);
    }
    return ok;
}

/* The caller's lock would forbid attaching and detaching tiers. */
int TSA_NO_TSA
hybrid_amend_options(BlockDriverState *bs, QemuOpts *opts,
                     BlockDriverAmendStatusCB *status_cb, void *cb_opaque,
                     bool force, Error **errp)
{
    Amendment a = { bs->opaque, opts, force, status_cb, cb_opaque };
    bool ok;

    bdrv_graph_rdunlock_main_loop();
    hybrid_life_settle(a.s);
    ok = amend(&a, errp);
    bdrv_graph_rdlock_main_loop();
    return ok ? 0 : -EINVAL;
}
