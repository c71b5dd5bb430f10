/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: putting a boot profile into a sealed file
 */

#include "qemu/osdep.h"
#include "hybrid/pieces.h"
#include "hybrid/rangemap.h"
#include "shared/base.h"

typedef struct NewProfile {
    BlockDriverState *guest;
    BlockDriverState *base;
    ToolSealedFile file;
    GArray *spans;
    HybridRangeMap added;   /* by the ids of pieces */
    GByteArray *index;
    uint64_t end;
} NewProfile;

static int coroutine_fn co_get_boot_set(void *opaque, Error **errp)
{
    NewProfile *p = opaque;

    GRAPH_RDLOCK_GUARD();
    hybrid_control(p->guest)->co_boot_set(p->guest, p->spans);
    return 0;
}

static bool is_full(const NewProfile *p)
{
    return p->index->len == HYBRID_PROFILE_PIECES * HYBRID_PROFILE_ENTRY_SIZE;
}

static bool coroutine_fn GRAPH_RDLOCK
co_add_piece(NewProfile *p, uint64_t id, Error **errp)
{
    g_autoptr(GBytes) stored = NULL;
    const void *data;
    size_t size;
    int ret;

    if (hybrid_rangemap_get(&p->added, id) || is_full(p)) {
        return true;
    }
    hybrid_rangemap_set(&p->added, id, 1, true);
    ret = hybrid_control(p->base)->co_stored_piece(p->base, id, &stored);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read '%s'", p->file.path);
        return false;
    }

    /* The root of a disk with over 200 GiB of data is fetched by itself. */
    if (!stored || g_bytes_get_size(stored) > HYBRID_CHUNK_SIZE) {
        return true;
    }
    data = g_bytes_get_data(stored, &size);
    hybrid_profile_append(p->index, id, size);
    p->end += size;
    return tool_sealed_write(&p->file, p->end - size, data, size, errp);
}

static bool coroutine_fn GRAPH_RDLOCK
co_add_span(NewProfile *p, HybridSpan span, Error **errp)
{
    uint64_t end = MIN(span.block + span.count,
                       hybrid_blocks(p->file.super->size));

    for (uint64_t chunk = span.block / HYBRID_CHUNK_BLOCKS;
         chunk * HYBRID_CHUNK_BLOCKS < end && !is_full(p); chunk++) {
        if (tool_interrupted(errp) ||
            !co_add_piece(p, HYBRID_PIECE_ID(HYBRID_PIECE_ROOT, 0), errp) ||
            !co_add_piece(p, HYBRID_PIECE_ID(HYBRID_PIECE_PAGE,
                                             chunk / HYBRID_PAGE_DIGESTS),
                          errp) ||
            !co_add_piece(p, chunk, errp)) {
            return false;
        }
    }
    return true;
}

static int coroutine_fn co_write_pieces(void *opaque, Error **errp)
{
    NewProfile *p = opaque;

    GRAPH_RDLOCK_GUARD();
    for (unsigned i = 0; i < p->spans->len; i++) {
        tool_progress("Boot profile", i, p->spans->len);
        if (!co_add_span(p, g_array_index(p->spans, HybridSpan, i), errp)) {
            return -EIO;
        }
    }
    tool_progress("Boot profile", 1, 1);
    return 0;
}

static int64_t write_profile(NewProfile *p, Error **errp)
{
    HybridSuper *super = p->file.super;
    uint64_t start = tool_sealed_end(&p->file);

    p->end = start;
    if (tool_run(co_write_pieces, p, errp) < 0 ||
        !tool_sealed_write(&p->file, p->end, p->index->data, p->index->len,
                           errp)) {
        /* Nothing names the new bytes yet. */
        return ftruncate(p->file.fd, start) < 0 ? -errno : -EIO;
    }
    if (!p->index->len) {
        return 0;
    }
    super->profile = (HybridArea) { p->end, p->index->len };
    hybrid_sha256(p->index->data, p->index->len, super->profile_digest);
    return tool_sealed_commit(&p->file, errp) ? p->end - start : -EIO;
}

int64_t tool_add_profile(const char *path, BlockDriverState *guest,
                         Error **errp)
{
    g_autoptr(GArray) spans = g_array_new(false, false, sizeof(HybridSpan));
    g_autoptr(GByteArray) index = g_byte_array_new();
    NewProfile p = { .guest = guest, .spans = spans, .index = index };
    BlockBackend *base;
    int64_t ret = -EIO;

    if (hybrid_control(guest)) {
        tool_run(co_get_boot_set, &p, NULL);
    }
    if (!spans->len) {
        return 0;
    }
    if (!tool_sealed_open(&p.file, path, errp)) {
        return -EIO;
    }
    if (tool_open_base(path, NULL, &base, errp) == TOOL_OK) {
        p.base = blk_bs(base);
        ret = write_profile(&p, errp);
        blk_unref(base);
    }
    hybrid_rangemap_clear(&p.added);
    tool_sealed_close(&p.file);
    return ret;
}
