/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: adding to the end of a sealed file
 *
 * Guests may be reading it.  They lose nothing, because areas are only ever
 * added, and the superblock that names them is written last.
 */

#include "qemu/osdep.h"
#include "shared/base.h"

/* QEMU's own locks are on bytes 100 to 300. */
#define WRITER_LOCK_BYTE 400

bool tool_sealed_open(ToolSealedFile *file, const char *path, Error **errp)
{
    const char *problem;
    struct stat st;

    *file = (ToolSealedFile) { path, qemu_open(path, O_RDWR, errp) };
    if (file->fd < 0) {
        return false;
    }
    file->super = g_new(HybridSuper, 1);
    if (fstat(file->fd, &st) < 0 || !S_ISREG(st.st_mode)) {
        problem = "it is not a regular file";
    } else if (qemu_lock_fd(file->fd, WRITER_LOCK_BYTE, 1, true) == -EAGAIN) {
        problem = "another process is changing it";
    } else {
        problem = tool_read_super(file->fd, file->super);
    }
    if (problem) {
        error_setg(errp, "Cannot change '%s': %s", path, problem);
        tool_sealed_close(file);
    }
    return !problem;
}

void tool_sealed_close(ToolSealedFile *file)
{
    g_clear_pointer(&file->super, g_free);
    qemu_close(file->fd);
}

/* The tree and the profile come last, and a root grows with each page. */
static uint64_t least_length(const HybridSuper *super)
{
    uint64_t header = hybrid_root_max_bytes(0);
    uint64_t pages = (MAX(super->tree.bytes, header) - header) /
                     (hybrid_root_max_bytes(1) - header);

    return MAX(pages ? hybrid_tree_page_offset(super->tree, pages) :
                       super->tree.offset + super->tree.bytes,
               super->profile.offset + super->profile.bytes);
}

bool tool_sealed_is_whole(BlockDriverState *bs, const char *name, Error **errp)
{
    ERRP_GUARD();
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    const char *problem = tool_read_node_super(bs, super);
    int64_t length;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    length = bdrv_getlength(bs->file->bs);
    if (problem || length < 0) {
        error_setg(errp, "Could not read '%s': %s", name,
                   problem ? problem : strerror(-length));
        return false;
    }
    if ((uint64_t)length < least_length(super)) {
        error_setg(errp, "'%s' is damaged: it is truncated, to %" PRId64
                   " of %" PRIu64 " bytes", name, length, least_length(super));
        error_append_hint(errp, "Copy or import it again.\n");
        return false;
    }
    return true;
}

uint64_t tool_sealed_end(const ToolSealedFile *file)
{
    return ROUND_UP((uint64_t)lseek(file->fd, 0, SEEK_END),
                    1ull << file->super->master_bits);
}

bool tool_sealed_write(ToolSealedFile *file, uint64_t offset, const void *data,
                       size_t size, Error **errp)
{
    if (lseek(file->fd, offset, SEEK_SET) < 0 ||
        qemu_write_full(file->fd, data, size) != size) {
        error_setg_errno(errp, errno, "Could not write '%s'", file->path);
        return false;
    }
    return true;
}

static bool sync_file(ToolSealedFile *file, Error **errp)
{
    if (fsync(file->fd) < 0) {
        error_setg_errno(errp, errno, "Could not write '%s'", file->path);
        return false;
    }
    return true;
}

/* Both generations, so that no copy from before the seal is left. */
bool tool_sealed_commit(ToolSealedFile *file, Error **errp)
{
    g_autofree uint8_t *copy = g_malloc(HYBRID_SUPER_SIZE);
    HybridSuper *super = file->super;
    bool ok = sync_file(file, errp);

    for (unsigned round = 0; ok && round < 2; round++) {
        size_t size;

        super->generation++;
        size = hybrid_super_encode(super, copy);
        for (unsigned i = 0; ok && i < HYBRID_SUPER_REPLICAS; i++) {
            ok = tool_sealed_write(file,
                                   hybrid_super_offset(i, super->generation),
                                   copy, size, errp);
        }
        ok = ok && sync_file(file, errp);
    }
    return ok;
}
