/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: writing a sealed copy of a disk
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/option.h"
#include "shared/base.h"
#include "shared/draft.h"
#include "shared/image.h"

typedef struct NewBase {
    BlockBackend *source;
    uint64_t size;
    const char *compression;
    char *fast_dir;
    uint8_t parent_id[HYBRID_DIGEST_SIZE];
    uint8_t content_id[HYBRID_DIGEST_SIZE];
    ToolDraft draft;
    uint64_t needed;        /* room, roughly */
    int64_t profile_size;
} NewBase;

ToolStatus tool_open_base(const char *name, QDict *options, BlockBackend **blk,
                          Error **errp)
{
    g_autoptr(ImageInfoSpecificHybrid) info = NULL;
    ToolStatus status;

    if (!options) {
        options = qdict_new();
        qdict_put_str(options, "shared-copy", "off");
    }
    status = tool_open(name, "hybrid", options, BDRV_O_NO_BACKING, blk, errp);
    if (status != TOOL_OK) {
        return status;
    }
    info = tool_image_info(blk_bs(*blk));
    if (!info->sealed) {
        error_setg(errp, "'%s' is not a sealed base", name);
        blk_unref(*blk);
        return TOOL_FAILED;
    }
    if (!tool_sealed_is_whole(blk_bs(*blk), name, errp)) {
        blk_unref(*blk);
        return TOOL_DAMAGED;
    }
    return TOOL_OK;
}

static char *folder_of_fast_tier(BlockDriverState *bs,
                                 const ImageInfoSpecificHybrid *info)
{
    for (HybridTierInfoList *t = info->tiers; t; t = t->next) {
        if (t->value->name == HYBRID_TIER_NAME_FAST && t->value->file) {
            g_autofree char *path = tool_resolve(bs->filename, t->value->file);
            g_autofree char *folder = g_path_get_dirname(path);

            return tool_is_fast_dir(folder) ? g_steal_pointer(&folder) : NULL;
        }
    }
    return NULL;
}

static BlockDriverState *base_of(BlockDriverState *bs)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    return bdrv_cow_bs(bs);
}

static void set_parent(NewBase *base, const char *hex)
{
    for (size_t i = 0; hex && i < HYBRID_DIGEST_SIZE; i++) {
        base->parent_id[i] = g_ascii_xdigit_value(hex[2 * i]) << 4 |
                             g_ascii_xdigit_value(hex[2 * i + 1]);
    }
}

/* A hybrid chain passes on where it comes from, and its fast folder. */
static void inherit(NewBase *base, bool trusted)
{
    BlockDriverState *top = blk_bs(base->source);
    g_autofree char *of_tier = NULL;

    for (BlockDriverState *bs = top; bs; bs = base_of(bs)) {
        g_autoptr(ImageInfoSpecificHybrid) info = tool_image_info(bs);

        if (!info) {
            continue;
        }
        set_parent(base, bs == top ? info->parent_id : info->content_id);
        if (trusted && !base->fast_dir) {
            base->fast_dir = g_strdup(info->fast_dir);
        }
        if (trusted && !of_tier) {
            of_tier = folder_of_fast_tier(bs, info);
        }
    }
    if (!base->fast_dir) {
        base->fast_dir = g_steal_pointer(&of_tier);
    }
}

static bool write_contents(NewBase *base, HybridTreeBuilder *tree, Error **errp)
{
    BlockDriver *driver = bdrv_find_format("hybrid");
    const char *temporary = base->draft.temporary;
    BlockBackend *target = NULL;
    QemuOpts *opts;
    int ret;

    if (!driver) {
        error_setg(errp, "The module block-hybrid is not installed");
        return false;
    }
    opts = qemu_opts_create(driver->create_opts, NULL, 0, &error_abort);
    qemu_opt_set_number(opts, BLOCK_OPT_SIZE, base->size, &error_abort);
    qemu_opt_set(opts, BLOCK_OPT_COMPRESSION_TYPE, base->compression,
                 &error_abort);

    /* A sealed image must never have a journal. */
    qemu_opt_set_bool(opts, "epochs", false, &error_abort);
    ret = bdrv_create(driver, temporary, opts, errp);
    qemu_opts_del(opts);
    if (ret < 0 || tool_open(temporary, "hybrid", NULL,
                             BDRV_O_RDWR | BDRV_O_NO_FLUSH, &target, errp)) {
        return false;
    }
    ret = tool_check_room(base->source, target, base->draft.path,
                          &base->needed, errp) ?
          tool_copy_contents(base->source, target, tree, errp) : -ECANCELED;

    /* Unlike closing, this tells when the log could not be written. */
    if (ret == 0) {
        blk_set_perm(target, 0, BLK_PERM_ALL, &error_abort);
        ret = bdrv_reopen_set_read_only(blk_bs(target), true, errp);
    }
    blk_unref(target);
    return ret == 0;
}

static bool write_seal(NewBase *base, HybridTreeBuilder *tree, Error **errp)
{
    g_autoptr(GBytes) root = hybrid_tree_finish(tree, base->content_id);
    ToolSealedFile file;
    HybridSuper *super;
    bool ok;

    if (!tool_sealed_open(&file, base->draft.temporary, errp)) {
        return false;
    }
    super = file.super;
    super->incompatible |= HYBRID_FEATURE_SEALED;
    super->tree = (HybridArea) { tool_sealed_end(&file),
                                 g_bytes_get_size(root) };
    memcpy(super->content_id, base->content_id, HYBRID_DIGEST_SIZE);
    memcpy(super->parent_id, base->parent_id, HYBRID_DIGEST_SIZE);
    pstrcpy(super->fast_dir, sizeof(super->fast_dir),
            base->fast_dir ? base->fast_dir : "");

    ok = tool_sealed_write(&file, super->tree.offset,
                           g_bytes_get_data(root, NULL), super->tree.bytes,
                           errp);
    for (unsigned i = 0; ok && i < tree->pages->len; i++) {
        ok = tool_sealed_write(&file, hybrid_tree_page_offset(super->tree, i),
                               tree->pages->pdata[i], HYBRID_CHUNK_SIZE, errp);
    }
    ok = ok && tool_sealed_commit(&file, errp);
    tool_sealed_close(&file);
    return ok;
}

static void report(const NewBase *base, const char *path, QDict *result)
{
    g_autofree char *id = hybrid_digest_to_hex(base->content_id);
    g_autofree char *parent = hybrid_digest_to_hex(base->parent_id);
    g_autofree char *size = size_to_str(base->size);
    g_autofree char *used = NULL;
    struct stat st = { 0 };

    stat(path, &st);
    used = size_to_str(st.st_blocks * 512ull);
    qdict_put_str(result, "image", path);
    qdict_put_str(result, "content-id", id);
    qdict_put_int(result, "virtual-size", base->size);
    qdict_put_int(result, "actual-size", st.st_blocks * 512ull);
    tool_say("Sealed %s: a disk of %s in %s\n  content id:  %s\n", path, size,
             used, id);
    if (hybrid_digest_is_set(base->parent_id)) {
        qdict_put_str(result, "parent-id", parent);
        tool_say("  parent id:   %s\n", parent);
    }
    if (base->profile_size) {
        g_autofree char *profile = size_to_str(base->profile_size);

        qdict_put_int(result, "profile-size", base->profile_size);
        tool_say("  profile:     %s\n", profile);
    }
    if (base->fast_dir) {
        qdict_put_str(result, "fast-dir", base->fast_dir);
        tool_say("  fast folder: %s\n", base->fast_dir);
    }
    tool_emit(result);
}

static bool is_out_of_room(const Error *err)
{
    const char *text = error_get_pretty(err);

    return g_str_has_suffix(text, strerror(ENOSPC)) ||
           g_str_has_suffix(text, strerror(EDQUOT)) ||
           g_str_has_suffix(text, strerror(EFBIG));
}

static bool write_base(NewBase *base, const char *path,
                       const struct stat *replaced, Error **errp)
{
    ERRP_GUARD();
    HybridTreeBuilder tree;
    bool ok;

    if (!tool_draft_create(&base->draft, path, replaced, replaced, errp)) {
        return false;
    }
    hybrid_tree_init(&tree, base->size);
    ok = write_contents(base, &tree, errp) && write_seal(base, &tree, errp);
    if (ok) {
        base->profile_size = tool_add_profile(base->draft.temporary,
                                              blk_bs(base->source), errp);
    }
    ok = ok && base->profile_size >= 0 && !tool_interrupted(errp) &&
         tool_draft_publish(&base->draft, errp);
    hybrid_tree_destroy(&tree);
    tool_draft_close(&base->draft, ok);
    if (!ok && base->needed && is_out_of_room(*errp)) {
        error_prepend(errp, "'%s' may need as much as %s: ", path,
                      SIZE_TEXT(base->needed));
    }
    return ok;
}

ToolStatus tool_make_base(BlockBackend *source, const char *path,
                          const struct stat *replaced, const ToolArgs *args,
                          QDict *result, Error **errp)
{
    const char *fast_dir = tool_option(args, "fast-dir");
    const char *compression = tool_option(args, "compression");
    int64_t size = blk_getlength(source);
    NewBase base = {
        .source = source,
        .size = size,
        .compression = compression ? compression : "zstd",
    };
    bool ok;

    if (qapi_enum_parse(&HybridCompressionType_lookup, base.compression, -1,
                        NULL) < 0) {
        error_setg(errp, "--compression must be zstd or zlib");
        return TOOL_USAGE;
    }
    if (size < 0) {
        error_setg_errno(errp, -size, "Could not get the size of '%s'",
                         blk_bs(source)->filename);
        return TOOL_FAILED;
    }
    if (fast_dir) {
        base.fast_dir = tool_prepare_fast_dir(fast_dir, errp);
        if (!base.fast_dir) {
            return TOOL_FAILED;
        }
    }
    inherit(&base, !tool_option(args, "untrusted"));
    ok = write_base(&base, path, replaced, errp);
    if (ok) {
        report(&base, path, result);
    }
    g_free(base.fast_dir);
    return ok ? TOOL_OK : TOOL_FAILED;
}
