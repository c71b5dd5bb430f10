/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid import
 */

#include "qemu/osdep.h"
#include "qemu/bswap.h"
#include "qemu/error-report.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/image.h"

/* In the header of a VMDK: 0 sends QEMU to a descriptor of further files. */
#define VMDK_CAPACITY_AT 12

static bool refuse(const char *source, const char *what, const char *other,
                   Error **errp)
{
    ERRP_GUARD();
    g_autofree char *printable = tool_printable(other ? other : "");

    error_setg(errp, "'%s' is not trusted, and names %s%s%s%s", source, what,
               *printable ? ", '" : "", printable, *printable ? "'" : "");
    error_append_hint(errp, "Without --untrusted, what it names on this host "
                      "would be copied into the base.\n");
    return false;
}

/* QEMU opens the extents of a VMDK even if it is only to describe it. */
static ToolStatus screen_start(const char *name, const char **format,
                               Error **errp)
{
    uint8_t start[BLOCK_PROBE_BUF_SIZE] = { 0 };
    BlockBackend *blk;
    ToolStatus status = tool_open(name, "raw", NULL, 0, &blk, errp);
    int ret;

    if (status != TOOL_OK) {
        return status;
    }
    ret = blk_getlength(blk) ? blk_pread(blk, 0, sizeof(start), start, 0) : 0;
    blk_unref(blk);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read '%s'", name);
        return TOOL_FAILED;
    }
    if (!*format) {
        *format = bdrv_probe_all(start, sizeof(start), name)->format_name;
    }
    if (!strcmp(*format, "vmdk") && memcmp(start, "COWD", 4) != 0 &&
        (memcmp(start, "KDMV", 4) != 0 ||
         !ldq_le_p(start + VMDK_CAPACITY_AT))) {
        refuse(name, "other files, as a VMDK descriptor", NULL, errp);
        return TOOL_FAILED;
    }
    return TOOL_OK;
}

static bool names_no_file(BlockDriverState *bs, const char *name, Error **errp)
{
    g_autoptr(ImageInfoSpecific) info = NULL;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (*bs->backing_file) {
        return refuse(name, "a backing file", bs->backing_file, errp);
    }
    info = bdrv_get_specific_info(bs, NULL);
    if (info && info->type == IMAGE_INFO_SPECIFIC_KIND_QCOW2 &&
        info->u.qcow2.data->has_data_file_raw) {
        return refuse(name, "a data file", info->u.qcow2.data->data_file, errp);
    }
    if (info && info->type == IMAGE_INFO_SPECIFIC_KIND_HYBRID &&
        info->u.hybrid.data->tiers) {
        return refuse(name, "a tier", info->u.hybrid.data->tiers->value->file,
                      errp);
    }
    return true;
}

/* Whatever the source names is refused without being opened. */
static ToolStatus open_untrusted(const char *name, const char *format,
                                 BlockBackend **blk, Error **errp)
{
    ToolStatus status = screen_start(name, &format, errp);
    QDict *options;
    bool is_alone;

    if (status == TOOL_OK) {
        status = tool_open(name, format, NULL,
                           BDRV_O_NO_IO | BDRV_O_NO_BACKING, blk, errp);
    }
    if (status != TOOL_OK) {
        return status;
    }
    is_alone = names_no_file(blk_bs(*blk), name, errp);
    blk_unref(*blk);
    if (!is_alone) {
        return TOOL_FAILED;
    }

    /* By the content id of another base, it could ask for that one's data. */
    options = qdict_new();
    if (!strcmp(format, "hybrid")) {
        qdict_put_str(options, "shared-copy", "off");
    }
    return tool_open(name, format, options, BDRV_O_NO_SHARE | BDRV_O_NO_BACKING,
                     blk, errp);
}

static void GRAPH_RDLOCK list_files(BlockDriverState *bs, GPtrArray *files)
{
    BdrvChild *primary = bdrv_primary_child(bs), *child;

    if (QLIST_EMPTY(&bs->children) &&
        !g_ptr_array_find_with_equal_func(files, bs->filename, g_str_equal,
                                          NULL)) {
        g_ptr_array_add(files, bs->filename);
    }
    if (primary) {
        list_files(primary->bs, files);
    }
    QLIST_FOREACH(child, &bs->children, next) {
        if (child != primary) {
            list_files(child->bs, files);
        }
    }
}

/* With --untrusted there is one only if the source has changed just now. */
static bool name_other_files(BlockBackend *source, const ToolArgs *args,
                             QDict *result, Error **errp)
{
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    QList *others = qlist_new();

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    qdict_put(result, "other-files", others);
    list_files(blk_bs(source), files);
    for (unsigned i = 1; i < files->len; i++) {
        g_autofree char *printable = tool_printable(files->pdata[i]);

        if (tool_option(args, "untrusted")) {
            return refuse(args->operands[0], "another file", printable, errp);
        }
        warn_report("Also reading '%s', which the source names", printable);
        qlist_append_str(others, files->pdata[i]);
    }
    return true;
}

/* QEMU reads zeroes beyond the end of a file, and says nothing. */
static void warn_if_cut_short(BlockBackend *source)
{
    BlockDriverInfo info = { 0 };
    int64_t size = blk_getlength(source), bytes, map;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    bdrv_get_info(blk_bs(source), &info);
    for (int64_t at = 0; at < size && !tool_interrupted(NULL); at += bytes) {
        BlockDriverState *file = NULL;
        int status = bdrv_block_status_above(blk_bs(source), NULL, at,
                                             size - at, &bytes, &map, &file);

        if (status < 0) {
            return;
        }
        /* The last cluster of a sound file may be short. */
        if (status & BDRV_BLOCK_OFFSET_VALID && status & BDRV_BLOCK_DATA &&
            map + bytes > bdrv_getlength(file) +
                          MAX(info.cluster_size, HYBRID_CHUNK_SIZE)) {
            warn_report("'%s' seems to be cut short: data that it refers to "
                        "lies beyond its end, and becomes zeroes",
                        file->filename);
            return;
        }
    }
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autofree char *path = tool_absolute(args->operands[1], errp);
    g_autoptr(QDict) result = qdict_new();
    const char *name = args->operands[0];
    const char *format = tool_option(args, "format");
    BlockBackend *source;
    ToolStatus status;

    if (!path) {
        return TOOL_FAILED;
    }
    status = tool_option(args, "untrusted") ?
             open_untrusted(name, format, &source, errp) :
             tool_open(name, format, NULL, BDRV_O_NO_SHARE, &source, errp);
    if (status == TOOL_OK) {
        warn_if_cut_short(source);
        status = !name_other_files(source, args, result, errp) ? TOOL_FAILED :
                 tool_make_base(source, path, NULL, args, result, errp);
        blk_unref(source);
    }
    return status;
}

const ToolCommand tool_import_command = {
    .name = "import",
    .summary = "convert an image of any format into a sealed base",
    .operands = "SOURCE BASE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "Writes what a guest would see in SOURCE to the new file BASE,\n"
        "compressed, and seals it.  BASE can never change, needs no other\n"
        "file, and is known by a hash of its contents.  SOURCE stays as it is.\n"
        "Every other file that SOURCE leads to, such as a backing file, is\n"
        "read as well, and named.",
    .examples =
        "qemu-hybrid import debian.qcow2 /hdd/base.hyb --fast-dir /ssd\n"
        "qemu-hybrid import --untrusted -f qcow2 download.img /hdd/base.hyb\n"
        "qemu-hybrid import -f raw /dev/vg0/template /hdd/base.hyb",
    .options = (const ToolOption[]) {
        { "format", "FORMAT", "of SOURCE (default: what it looks like)", 'f' },
        { "untrusted", NULL, "refuse a SOURCE that names other files" },
        { "fast-dir", "DIR", "on the SSD, for the shared copy and the tiers" },
        { "compression", "TYPE", "zstd (the default) or zlib" },
        { /* end of list */ }
    },
    .run = run,
};
