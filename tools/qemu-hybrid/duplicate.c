/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid copy
 *
 * The files are copied as they are, but for their superblocks, which get a new
 * image id and the new paths.  Home's is written last, so a copy that was cut
 * short is no image at all.
 */

#include "qemu/osdep.h"
#include "crypto/random.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/units.h"
#include "commands.h"
#include "fileset.h"
#include "image.h"

#define STEP (1 * MiB)

typedef struct NewFile {
    const ToolFile *source;
    char *path;             /* set once the file is ours to delete */
    int fd;
    HybridSuper super;
} NewFile;

typedef struct Duplicate {
    const ToolFileSet *from;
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
    file->fd = qemu_create(path, O_WRONLY | O_EXCL,
                           (source->st.st_mode & 0666) | 0600, errp);
    if (file->fd < 0) {
        return false;
    }
    file->path = g_strdup(path);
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

static bool plan_home(Duplicate *d, const char *name, Error **errp)
{
    g_autofree char *path = tool_absolute(name, errp);
    HybridSuper *super = &d->home.super;
    g_autofree char *old_base = NULL;
    g_autofree char *new_base = NULL;

    if (!path || !create_file(d, &d->home, &d->from->home, path, errp) ||
        qcrypto_random_bytes(super->image_id, HYBRID_ID_SIZE, errp) < 0) {
        return false;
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
    g_autofree char *name = tool_new_tier_name(d->home.path, level);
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
    path = name ? tool_resolve(d->home.path, name) : NULL;
    if (!path || !create_file(d, file, source, path, errp)) {
        return false;
    }
    memcpy(file->super.image_id, d->home.super.image_id, HYBRID_ID_SIZE);
    file->super.home_inode = fstat(d->home.fd, &home) == 0 ? home.st_ino : 0;
    return set_path(link->path, name, errp) &&
           set_path(file->super.self.path, path, errp) &&
           set_path(file->super.home_path, d->home.path, errp);
}

static bool write_at(NewFile *file, const void *data, size_t size, off_t offset)
{
    return lseek(file->fd, offset, SEEK_SET) >= 0 &&
           qemu_write_full(file->fd, data, size) == size;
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
    bool ok = ftruncate(file->fd, length) == 0;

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
    if (!ok || fsync(file->fd) < 0 || !write_superblocks(file) ||
        fsync(file->fd) < 0) {
        error_setg_errno(errp, errno, "Could not write '%s'", file->path);
        return false;
    }
    return tool_sync_folder_of(file->path, errp);
}

static bool duplicate(Duplicate *d, const char *name, Error **errp)
{
    bool ok = plan_home(d, name, errp);

    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = plan_tier(d, level, errp);
    }
    for (unsigned level = 0; ok && level < HYBRID_LEVELS; level++) {
        ok = !d->tiers[level].path || copy_file(d, &d->tiers[level], errp);
    }
    return ok && copy_file(d, &d->home, errp);
}

static void report(const Duplicate *d)
{
    g_autoptr(QDict) result = qdict_new();
    QDict *tiers = qdict_new();

    tool_progress("Copying", d->total, d->total);
    tool_say("Copied to %s\n", d->home.path);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        const char *name = HybridTierName_str(level);

        if (d->tiers[level].path) {
            g_autofree char *path = tool_printable(d->tiers[level].path);

            tool_say("  %s tier: %s\n", name, path);
            qdict_put_str(tiers, name, d->tiers[level].path);
        } else if (d->from->tiers[level].path) {
            warn_report("The copy has no %s tier, as the image lacks its own",
                        name);
        }
    }
    qdict_put_str(result, "image", d->home.path);
    qdict_put(result, "tiers", tiers);
    tool_emit(result);
}

static void finish_file(NewFile *file, bool keep)
{
    if (file->path) {
        qemu_close(file->fd);
        if (!keep) {
            unlink(file->path);
        }
        g_free(file->path);
    }
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    g_autofree Duplicate *d = g_new0(Duplicate, 1);
    g_autoptr(ToolFileSet) from = NULL;
    ToolStatus status = tool_fileset_open(&from, args->operands[0],
                                          BDRV_O_NO_BACKING, false, errp);
    bool ok;

    if (status != TOOL_OK) {
        return status;
    }
    d->from = from;
    d->tier_dir = tool_option(args, "tier-dir");
    ok = duplicate(d, args->operands[1], errp);
    if (ok) {
        report(d);
    }
    finish_file(&d->home, ok);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        finish_file(&d->tiers[level], ok);
    }
    return ok ? TOOL_OK : TOOL_FAILED;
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
        "Overwrites nothing, and leaves nothing behind after Ctrl-C.",
    .examples =
        "qemu-hybrid copy /hdd/vm1.hyb /hdd/vm1-trial.hyb\n"
        "qemu-hybrid copy /hdd/vm1.hyb /backup/vm1.hyb --tier-dir /backup",
    .options = (const ToolOption[]) {
        { "tier-dir", "DIR", "the folder for the new tiers, except ram" },
        { /* end of list */ }
    },
    .run = run,
};
