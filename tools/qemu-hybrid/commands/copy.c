/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid copy
 *
 * The files are copied as they are, but for their superblocks, which get a new
 * image id and the new paths.  Home gets its name last, so a copy that was cut
 * short is no image at all.
 */

#include "qemu/osdep.h"
#include "crypto/random.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/units.h"
#include "qobject/qlist.h"
#include "commands/commands.h"
#include "shared/draft.h"
#include "shared/fileset.h"
#include "shared/image.h"

#define STEP (1 * MiB)

typedef struct NewFile {
    const ToolFile *source;
    ToolDraft draft;
    HybridSuper super;
} NewFile;

typedef struct Duplicate {
    ToolFileSet *from;
    const char *tier_dir;
    NewFile home;
    NewFile tiers[HYBRID_LEVELS];
    uint64_t done;
    uint64_t total;
} Duplicate;

static off_t length_of(const ToolFile *file)
{
    return lseek(file->fd, 0, SEEK_END);
}

static bool create_file(Duplicate *d, NewFile *file, const ToolFile *source,
                        const char *path, Error **errp)
{
    if (!tool_draft_create(&file->draft, path, &d->from->home.st, false,
                           errp)) {
        return false;
    }
    file->source = source;
    file->super = source->super;
    d->total += length_of(source);
    return true;
}

static bool set_path(char *field, const char *path, Error **errp)
{
    if (g_strlcpy(field, path, HYBRID_PATH_SIZE) >= HYBRID_PATH_SIZE) {
        error_setg(errp, "The path '%s' is longer than %d bytes", path,
                   HYBRID_PATH_SIZE - 1);
        return false;
    }
    return true;
}

/* @below is the copy of the layer below, or NULL if that is shared. */
static bool plan_home(Duplicate *d, const char *name, const Duplicate *below,
                      Error **errp)
{
    g_autofree char *path = tool_absolute(name, errp);
    HybridSuper *super = &d->home.super;
    g_autofree char *old_base = NULL;
    g_autofree char *new_base = NULL;

    if (!path || !create_file(d, &d->home, &d->from->home, path, errp) ||
        qcrypto_random_bytes(super->image_id, HYBRID_ID_SIZE, errp) < 0) {
        return false;
    }
    if (below) {
        g_autofree char *beside = g_path_get_basename(below->home.draft.path);

        new_base = g_strconcat(path_has_protocol(beside) ? "./" : "", beside,
                               NULL);
        return set_path(super->backing_file, new_base, errp);
    }
    if (!*super->backing_file || path_has_protocol(super->backing_file)) {
        return true;
    }
    old_base = tool_resolve(d->from->home.path, super->backing_file);
    new_base = tool_resolve(path, super->backing_file);
    return !strcmp(old_base, new_base) ||
           set_path(super->backing_file, old_base, errp);
}

/* What the copy records: beside the old tier, or relative as that was. */
static char *name_tier(const Duplicate *d, unsigned level, Error **errp)
{
    const ToolFile *source = &d->from->tiers[level];
    g_autofree char *name = tool_new_tier_name(d->home.draft.path, level);
    g_autofree char *path = NULL;

    /* Copies on volatile storage gain nothing from a move to a disk. */
    if (d->tier_dir && (level != HYBRID_LEVEL_RAM ||
                        !S_ISREG(source->st.st_mode))) {
        path = g_build_filename(d->tier_dir, name, NULL);
    } else if (!S_ISREG(source->st.st_mode)) {
        error_setg(errp, "The %s tier is a device", HybridTierName_str(level));
        error_append_hint(errp, "Give its copy a folder with --tier-dir.\n");
        return NULL;
    } else if (!strchr(d->home.super.tiers[level].path, '/')) {
        return g_steal_pointer(&name);
    } else {
        path = tool_resolve(source->path, name);
    }
    return tool_absolute(path, errp);
}

static bool plan_tier(Duplicate *d, unsigned level, Error **errp)
{
    const ToolFile *source = &d->from->tiers[level];
    HybridLink *link = &d->home.super.tiers[level];
    NewFile *file = &d->tiers[level];
    g_autofree char *name = NULL;
    g_autofree char *path = NULL;
    struct stat home;

    if (!tool_file_is_ours(source)) {
        if (link->present && link->flags & HYBRID_LINK_NEEDED) {
            error_setg(errp, "The %s tier cannot be copied",
                       HybridTierName_str(level));
            return false;
        }
        *link = (HybridLink) { 0 };
        return true;
    }
    name = name_tier(d, level, errp);
    path = name ? tool_resolve(d->home.draft.path, name) : NULL;
    if (!path || !create_file(d, file, source, path, errp)) {
        return false;
    }
    memcpy(file->super.image_id, d->home.super.image_id, HYBRID_ID_SIZE);
    file->super.home_inode = fstat(d->home.draft.fd, &home) ? 0 : home.st_ino;
    return set_path(link->path, name, errp) &&
           set_path(file->super.self.path, path, errp) &&
           set_path(file->super.home_path, d->home.draft.path, errp);
}

static bool write_at(NewFile *file, const void *data, size_t size, off_t offset)
{
    return lseek(file->draft.fd, offset, SEEK_SET) >= 0 &&
           qemu_write_full(file->draft.fd, data, size) == size;
}

/* Blocks of zeroes become holes. */
static bool write_sparse(NewFile *file, const uint8_t *data, size_t size,
                         off_t offset)
{
    size_t start = 0;

    for (size_t at = 0; at < size; at += HYBRID_BLOCK_SIZE) {
        size_t bytes = MIN(HYBRID_BLOCK_SIZE, size - at);

        if (buffer_is_zero(data + at, bytes)) {
            if (at > start &&
                !write_at(file, data + start, at - start, offset + start)) {
                return false;
            }
            start = at + bytes;
        }
    }
    return write_at(file, data + start, size - start, offset + start);
}

static bool write_superblocks(NewFile *file)
{
    g_autofree uint8_t *area = g_malloc0(HYBRID_SUPER_AREA);

    /* Both generations, so that no copy of the old identity is left. */
    for (unsigned i = 0; i < 2; i++) {
        file->super.generation++;
        for (unsigned replica = 0; replica < HYBRID_SUPER_REPLICAS; replica++) {
            hybrid_super_encode(&file->super, area + hybrid_super_offset(
                                    replica, file->super.generation));
        }
    }
    return write_at(file, area, HYBRID_SUPER_AREA, 0);
}

static bool copy_file(Duplicate *d, NewFile *file, Error **errp)
{
    g_autofree uint8_t *buf = g_malloc(STEP);
    const ToolFile *source = file->source;
    off_t length = length_of(source);

    /* Not every file system can grow a file by truncating it. */
    bool ok = write_at(file, "", 1, length - 1);

    for (off_t at = HYBRID_SUPER_AREA; ok && at < length;) {
        off_t data = lseek(source->fd, at, SEEK_DATA);
        ssize_t size;

        if (data < 0 && errno == ENXIO) {
            break;
        }
        at = MAX(at, data);
        size = pread(source->fd, buf, STEP, at);
        if (size <= 0) {
            error_setg_errno(errp, size ? errno : EIO, "Could not read '%s'",
                             source->path);
            return false;
        }
        if (tool_interrupted(errp)) {
            return false;
        }
        tool_progress("Copying", d->done + at, d->total);
        ok = write_sparse(file, buf, size, at);
        at += size;
    }
    d->done += length;
    if (!ok || !write_superblocks(file) || fsync(file->draft.fd) < 0) {
        error_setg_errno(errp, errno, "Could not write '%s'", file->draft.path);
        return false;
    }
    return true;
}

static bool plan(Duplicate *d, const char *name, const Duplicate *below,
                 Error **errp)
{
    bool ok = plan_home(d, name, below, errp);

    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = plan_tier(d, level, errp);
    }
    return ok;
}

static bool write_files(Duplicate *d, Error **errp)
{
    bool ok = true;

    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = !d->tiers[level].source || copy_file(d, &d->tiers[level], errp);
    }
    ok = ok && copy_file(d, &d->home, errp);
    if (ok) {
        tool_progress("Copying", d->total, d->total);
        tool_progress_end();
    }
    return ok;
}

static bool publish(Duplicate *d, Error **errp)
{
    bool ok = true;

    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = !d->tiers[level].source ||
             tool_draft_publish(&d->tiers[level].draft, errp);
    }
    return ok && tool_draft_publish(&d->home.draft, errp);
}

static void finish(Duplicate *d, bool keep)
{
    tool_draft_close(&d->home.draft, keep);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        tool_draft_close(&d->tiers[level].draft, keep);
    }
    g_clear_pointer(&d->from, tool_fileset_close);
}

static QDict *describe(const Duplicate *d)
{
    QDict *result = qdict_new();
    QDict *tiers = qdict_new();

    tool_say("Copied to %s\n", d->home.draft.path);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        const char *name = HybridTierName_str(level);
        const char *path = d->tiers[level].draft.path;

        if (path) {
            g_autofree char *printable = tool_printable(path);

            tool_say("  %s tier: %s\n", name, printable);
            qdict_put_str(tiers, name, path);
        } else if (d->from->tiers[level].path) {
            warn_report("The copy has no %s tier, as the image lacks its own",
                        name);
        }
    }
    qdict_put_str(result, "image", d->home.draft.path);
    qdict_put(result, "tiers", tiers);
    return result;
}

static void report(const Duplicate *copies, unsigned count,
                   const GPtrArray *layers)
{
    g_autoptr(QDict) result = describe(&copies[0]);
    QList *copied = qlist_new(), *shared = qlist_new();

    for (unsigned i = 1; i < count; i++) {
        qlist_append(copied, describe(&copies[i]));
    }
    for (unsigned i = count; i < layers->len; i++) {
        const ToolLayer *layer = layers->pdata[i];
        g_autofree char *printable = tool_printable(layer->name);

        qlist_append_str(shared, layer->name);
        if (tool_layer_can_change(layer)) {
            warn_report("The copy shares the layer '%s' with the original: "
                        "commit nothing to it%s", printable,
                        i == count ? ", or copy with --chain" : "");
        } else {
            tool_say("  stands on: %s\n", printable);
        }
    }
    qdict_put(result, "copied-layers", copied);
    qdict_put(result, "shared-layers", shared);
    tool_emit(result);
}

/* new.hyb stands on new.1.hyb, that on new.2.hyb, and so on. */
static char *name_layer(const char *top, unsigned depth)
{
    const char *suffix = g_str_has_suffix(top, ".hyb") ? ".hyb" : "";

    return !depth ? g_strdup(top) :
           g_strdup_printf("%.*s.%u%s", (int)(strlen(top) - strlen(suffix)),
                           top, depth, suffix);
}

static ToolStatus duplicate(Duplicate *copies, unsigned count,
                            const GPtrArray *layers, const ToolArgs *args,
                            Error **errp)
{
    bool ok = true;

    for (unsigned i = 0; i < count; i++) {
        const char *name = i ? ((ToolLayer *)layers->pdata[i])->name :
                               args->operands[0];
        ToolStatus status = tool_fileset_open(&copies[i].from, name,
                                              BDRV_O_NO_BACKING, false, errp);

        if (status != TOOL_OK) {
            return status;
        }
        copies[i].tier_dir = tool_option(args, "tier-dir");
    }
    for (unsigned i = count; ok && i--;) {
        g_autofree char *name = name_layer(args->operands[1], i);

        ok = plan(&copies[i], name, i + 1 < count ? &copies[i + 1] : NULL,
                  errp);
    }
    for (unsigned i = count; ok && i--;) {
        ok = write_files(&copies[i], errp);
    }
    for (unsigned i = count; ok && i--;) {
        ok = publish(&copies[i], errp);
    }
    return ok ? TOOL_OK : TOOL_FAILED;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autoptr(GPtrArray) layers = tool_layers_new();
    g_autofree Duplicate *copies = NULL;
    bool with_chain = tool_option(args, "chain");
    unsigned count = 1;
    Error *broken = NULL;
    ToolStatus status = tool_chain_read(args->operands[0], layers, &broken);

    if (broken && (with_chain || !layers->len)) {
        error_propagate(errp, broken);
        return status;
    }
    if (broken) {
        warn_report_err(broken);
    }
    while (with_chain && count < layers->len &&
           tool_layer_can_change(layers->pdata[count])) {
        count++;
    }
    copies = g_new0(Duplicate, count);
    status = duplicate(copies, count, layers, args, errp);
    if (status == TOOL_OK) {
        report(copies, count, layers);
    }
    for (unsigned i = 0; i < count; i++) {
        finish(&copies[i], status == TOOL_OK);
    }
    return status;
}

const ToolCommand tool_copy_command = {
    .name = "copy",
    .summary = "copy a stopped image together with its tiers",
    .operands = "IMAGE NEW-IMAGE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "Makes an image of its own that has the same data, base, pins and\n"
        "warm tiers.  Each new tier goes into the folder of the old one, or\n"
        "beside NEW-IMAGE if the image names the old one without a folder.\n"
        "Overwrites nothing, and leaves nothing behind after Ctrl-C.\n"
        "\n"
        "The copy of a snapshot shares the layers below it with IMAGE.  With\n"
        "--chain, those that are hybrid and not sealed are copied too, so that\n"
        "NEW.hyb stands on NEW.1.hyb, that on NEW.2.hyb, and so on.",
    .examples =
        "qemu-hybrid copy /hdd/vm1.hyb /hdd/vm1-trial.hyb\n"
        "qemu-hybrid copy /hdd/vm1.hyb /backup/vm1.hyb --tier-dir /backup",
    .options = (const ToolOption[]) {
        { "tier-dir", "DIR", "the folder for the new tiers, except ram" },
        { "chain", NULL, "copy the layers below as well, down to the base" },
        { /* end of list */ }
    },
    .run = run,
};
