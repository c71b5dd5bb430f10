/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the guest may read after a cut
 *
 * A sector holds the last change that a completed flush covered, or any change
 * begun after that one.  The workload never has two in flight for one sector.
 */

#include "qemu/osdep.h"
#include "qemu/bswap.h"
#include "powercut.h"

/* Most of the program's time would go into comparing single words. */
typedef uint64_t Pair __attribute__((vector_size(16), aligned(8), may_alias));

#define PAIRS (SECTOR / sizeof(Pair))

/* A sector is an arithmetic series.  Those of odd values do not compress. */
static Pair first_pair(uint64_t sector, uint32_t value, uint64_t *step)
{
    uint64_t word = value == VALUE_ZERO ? 0 : sector << 32 | value;

    *step = value % 2 ? word * 0x9e3779b97f4a7c15ull : 0;
    return (Pair) { word, word ^ *step >> 1 };
}

void fill_sectors(uint8_t *data, uint64_t offset, uint64_t bytes,
                  uint32_t value)
{
    for (uint64_t done = 0; done < bytes; done += SECTOR) {
        uint64_t step;
        Pair pair = first_pair((offset + done) / SECTOR, value, &step);

        for (unsigned i = 0; i < PAIRS; i++, pair += step) {
            ((Pair *)(data + done))[i] = pair;
        }
    }
}

uint32_t sector_value(const uint8_t *data, uint64_t sector)
{
    uint64_t first = ldq_he_p(data), step;
    Pair pair = first_pair(sector, first, &step), wrong = { 0 };

#pragma GCC unroll 32
    for (unsigned i = 0; i < PAIRS; i++, pair += step) {
        wrong |= ((const Pair *)data)[i] ^ pair;
    }
    if (wrong[0] || wrong[1]) {
        fail("sector %" PRIu64 " holds what was never written there; it starts "
             "with 0x%" PRIx64, sector, first);
    }
    return first;
}

static void make_flushed(Model *model, const Event *change)
{
    for (uint64_t sector = change->offset / SECTOR;
         sector < (change->offset + change->bytes) / SECTOR; sector++) {
        model->flushed.value[sector] = change->value;
        model->flushed_tick[sector] = change->begun;
    }
    if (change->disk_size) {
        model->flushed.size = change->disk_size;
    }
}

void model_copy(Model *to, const Model *from)
{
    *to = *from;
    to->unflushed = g_ptr_array_copy(from->unflushed, NULL, NULL);
}

void model_follow(Model *model, Event *event)
{
    GPtrArray *unflushed = model->unflushed;
    unsigned kept = 0;

    switch (event->type) {
    case GUEST_CHANGE:
        g_ptr_array_add(unflushed, event);
        break;
    case GUEST_FLUSH:
        for (unsigned i = 0; i < unflushed->len; i++) {
            Event *change = unflushed->pdata[i];

            if (change->ended < event->begun) {
                make_flushed(model, change);
            } else {
                unflushed->pdata[kept++] = change;
            }
        }
        g_ptr_array_set_size(unflushed, kept);
        break;
    default:
        assert(event->type == GUEST_SAW);
        model->flushed = *(Disk *)event->data;
        g_ptr_array_set_size(unflushed, 0);
    }
}

static bool is_unflushed_value(const Model *model, uint64_t sector,
                               uint32_t value)
{
    for (unsigned i = 0; i < model->unflushed->len; i++) {
        const Event *change = model->unflushed->pdata[i];

        if (change->value == value && !change->disk_size &&
            sector * SECTOR - change->offset < change->bytes &&
            change->begun > model->flushed_tick[sector]) {
            return true;
        }
    }
    return false;
}

void model_check(const Model *model, const Disk *disk)
{
    bool known_size = disk->size == model->flushed.size;

    for (unsigned i = 0; i < model->unflushed->len; i++) {
        known_size |= ((Event *)model->unflushed->pdata[i])->disk_size ==
                      disk->size;
    }
    if (!known_size) {
        fail("the disk has %" PRIu64 " bytes, not %" PRIu64, disk->size,
             model->flushed.size);
    }
    for (uint64_t sector = 0; sector < disk->size / SECTOR; sector++) {
        if (disk->value[sector] != model->flushed.value[sector] &&
            !is_unflushed_value(model, sector, disk->value[sector])) {
            fail("sector %" PRIu64 " (block %" PRIu64 ") holds value %u, but "
                 "%u was flushed", sector, sector * SECTOR / HYBRID_BLOCK_SIZE,
                 disk->value[sector], model->flushed.value[sector]);
        }
    }
}
