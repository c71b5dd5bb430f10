/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: how much room a sealed copy will take
 */

#include "qemu/osdep.h"
#include <sys/statvfs.h>
#include "qemu/memalign.h"
#include "qemu/units.h"
#include "shared/base.h"
#include "shared/image.h"

/* With this many, the estimate is off by far less than a tenth of the data. */
#define SAMPLES     1024
#define MARGIN(data) ((data) / 10)

/* The superblocks, the log and the tree */
#define METADATA(data) (1 * MiB + (data) / 512)

typedef struct Survey {
    BlockBackend *source;
    BlockDriverState *packer;
    uint64_t data;          /* the bytes not known to be zeroes, so far */
    uint64_t stride;        /* between two samples of those; 0: take none */
    uint64_t samples;
    uint64_t packed;        /* the bytes that the samples take */
} Survey;

uint64_t tool_free_room(const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);
    struct statvfs fs;

    /* Some file systems give no size at all. */
    return statvfs(folder, &fs) < 0 || !fs.f_blocks ? UINT64_MAX :
           (uint64_t)(geteuid() ? fs.f_bavail : fs.f_bfree) * fs.f_frsize;
}

static void coroutine_fn co_sample(Survey *s, uint64_t offset, uint64_t end)
{
    QEMU_AUTO_VFREE uint8_t *data = blk_blockalign(s->source,
                                                   2 * HYBRID_CHUNK_SIZE);
    HybridPackedChunk chunk = {
        .data = memset(data, 0, HYBRID_CHUNK_SIZE),
        .packed = data + HYBRID_CHUNK_SIZE,
    };

    /* An error is the business of the copying. */
    blk_co_pread(s->source, offset, MIN(end - offset, HYBRID_CHUNK_SIZE), data,
                 0);
    hybrid_control(s->packer)->co_pack(s->packer, &chunk);
    s->samples++;
    if (hybrid_digest_is_set(chunk.digest)) {
        s->packed += chunk.packed_size < 0 ? HYBRID_CHUNK_SIZE :
                                             chunk.packed_size;
    }
}

static int coroutine_fn co_survey(void *opaque, Error **errp)
{
    Survey *s = opaque;
    int64_t size = blk_co_getlength(s->source), bytes;

    s->data = 0;
    for (int64_t offset = 0; offset < size; offset += bytes) {
        int ret = blk_co_block_status_above(s->source, NULL, offset,
                                            size - offset, &bytes, NULL, NULL);

        if (tool_interrupted(errp)) {
            return -EINTR;
        }
        if (ret < 0 || !bytes) {
            bytes = size - offset;
        } else if (ret & BDRV_BLOCK_ZERO) {
            continue;
        }
        while (s->stride && s->samples * s->stride < s->data + bytes) {
            /* A fixed place in each stride might meet a pattern of the disk. */
            uint64_t at = s->samples * s->stride - s->data +
                          g_random_double() * s->stride;

            co_sample(s, offset + ROUND_DOWN(at % bytes, BDRV_SECTOR_SIZE),
                      size);
        }
        s->data += bytes;
    }
    return 0;
}

bool tool_check_room(BlockBackend *source, BlockBackend *target,
                     const char *path, uint64_t *needed, Error **errp)
{
    uint64_t room = tool_free_room(path);
    Survey s = { source, blk_bs(target) };

    if (tool_run(co_survey, &s, errp) < 0) {
        return false;
    }
    *needed = s.data + METADATA(s.data);
    if (*needed <= room || !s.data) {
        return true;
    }
    s.stride = MAX(s.data / SAMPLES, HYBRID_CHUNK_SIZE);
    if (tool_run(co_survey, &s, errp) < 0) {
        return false;
    }
    *needed = (double)s.packed / MAX(s.samples, 1) / HYBRID_CHUNK_SIZE * s.data;
    *needed += METADATA(*needed);
    if (*needed - MIN(*needed, MARGIN(s.data)) > room) {
        error_setg(errp, "No space for '%s': it needs about %s, and its folder "
                   "has %s free", path, SIZE_TEXT(*needed), SIZE_TEXT(room));
        return false;
    }
    return true;
}
