/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading from a fast tier, with checksums
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qemu/iov.h"
#include "qemu/memalign.h"
#include "block/hybrid/tier/private.h"
#include "trace.h"

#define MAX_FAILURES 16

static uint32_t checksum_scattered(const struct iovec *iov, unsigned niov,
                                   size_t offset)
{
    QEMU_UNINITIALIZED uint8_t block[HYBRID_BLOCK_SIZE];

    iov_to_buf(iov, niov, offset, block, sizeof(block));
    return hybrid_checksum(block, sizeof(block));
}

static bool buffer_matches(HybridIo io, const uint32_t *checksums)
{
    const struct iovec *iov = io.qiov->iov, *end = iov + io.qiov->niov;
    size_t offset = io.qiov_offset;

    for (uint64_t i = 0; i < hybrid_blocks(io.bytes); i++) {
        uint32_t checksum;

        for (; offset >= iov->iov_len; iov++) {
            offset -= iov->iov_len;
        }
        checksum = iov->iov_len - offset >= HYBRID_BLOCK_SIZE ?
                   hybrid_checksum((uint8_t *)iov->iov_base + offset,
                                   HYBRID_BLOCK_SIZE) :
                   checksum_scattered(iov, end - iov, offset);
        if (checksum != checksums[i]) {
            return false;
        }
        offset += HYBRID_BLOCK_SIZE;
    }
    return true;
}

int hybrid_tier_bad_slot(HybridTier *tier, uint32_t index, uint64_t block,
                         uint32_t checksum, bool is_current)
{
    HybridSlots *map = &tier->store.slots;
    HybridSlot *slot = &map->slot[index];

    if (!hybrid_slot_is_current(slot) || slot->block != block ||
        slot->checksum != checksum) {
        return -EAGAIN;
    }
    trace_hybrid_bad_slot(tier, tier->level, block, slot->state);
    if (slot->state != HYBRID_SLOT_DIRTY) {
        /* Others may still be reading it, so it is not freed here. */
        hybrid_slots_set_state(map, index, HYBRID_SLOT_OLD);
        tier->own->counts[HYBRID_COUNT_HEALED_BLOCKS]++;
        return -EAGAIN;
    }
    if (!slot->damaged && is_current) {
        slot->damaged = true;
        tier->own->counts[HYBRID_COUNT_DAMAGED_BLOCKS]++;
        error_report("'%s' is damaged: the only copy of the block at offset "
                     "%" PRIu64 " of the disk fails its checksum",
                     hybrid_store_name(&tier->store), hybrid_bytes(block));
    }
    return -EIO;
}

/* Through a buffer of our own, which the guest cannot change. */
static int coroutine_fn GRAPH_RDLOCK
co_read_privately(HybridTier *tier, uint32_t slot, const uint32_t *checksums,
                  HybridIo io, bool is_current, int *io_error)
{
    HybridSpan span = hybrid_io_span(io);
    QEMU_AUTO_VFREE uint8_t *buf = qemu_blockalign((*tier->own->child)->bs,
                                                   hybrid_bytes(span.count));
    int ret = 0;

    *io_error = hybrid_store_co_read_buf(&tier->store, hybrid_bytes(slot),
                                         hybrid_bytes(span.count), buf,
                                         BLKDBG_READ_AIO);
    for (uint64_t i = 0; i < span.count && !*io_error && ret != -EIO; i++) {
        if (hybrid_checksum(buf + hybrid_bytes(i), HYBRID_BLOCK_SIZE) !=
            checksums[i]) {
            QEMU_LOCK_GUARD(tier->store.lock);
            ret = hybrid_tier_bad_slot(tier, slot + i, span.block + i,
                                       checksums[i], is_current);
        }
    }
    if (ret == 0 && !*io_error) {
        qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                            buf + io.offset % HYBRID_BLOCK_SIZE, io.bytes);
    }
    return ret;
}

int coroutine_fn hybrid_tier_co_read(HybridTier *tier, uint32_t slot,
                                     const uint32_t *checksums, HybridIo io,
                                     bool is_current)
{
    int ret = 0, io_error = 0;

    if (QEMU_IS_ALIGNED(io.offset | io.bytes, HYBRID_BLOCK_SIZE)) {
        io_error = hybrid_store_co_read(&tier->store, hybrid_io_at(io, slot),
                                        BLKDBG_READ_AIO);
        if (!io_error && buffer_matches(io, checksums)) {
            return 0;
        }
    }
    if (!io_error) {
        ret = co_read_privately(tier, slot, checksums, io, is_current,
                                &io_error);
    }
    if (!io_error) {
        return ret;
    }

    /* That drops its copies; whatever it still has is nowhere else. */
    hybrid_tier_fail(tier, io_error, "read");
    QEMU_LOCK_GUARD(tier->store.lock);
    return hybrid_slots_find(&tier->store.slots, hybrid_io_span(io).block) ?
           io_error : -EAGAIN;
}

int coroutine_fn
hybrid_tier_co_read_slots(HybridTier *tier, HybridSpan slots, uint8_t *data)
{
    int ret = hybrid_store_co_read_buf(&tier->store, hybrid_bytes(slots.block),
                                       hybrid_bytes(slots.count), data,
                                       BLKDBG_COW_READ);

    if (ret < 0) {
        hybrid_tier_fail(tier, ret, "read");
    }
    return ret;
}

void coroutine_fn
hybrid_tier_co_read_each(HybridTier *tier, HybridSpan slots, uint8_t *data,
                         int *errors, unsigned *failures)
{
    bool singly = *failures || hybrid_tier_co_read_slots(tier, slots, data) < 0;

    for (uint64_t i = 0; i < slots.count; i++) {
        HybridSpan slot = { slots.block + i, 1 };
        int ret = 0;

        if (singly) {
            ret = *failures >= MAX_FAILURES ? -EIO :
                  hybrid_tier_co_read_slots(tier, slot, data + hybrid_bytes(i));
        }
        errors[i] = ret;
        *failures += ret < 0;
    }
}
