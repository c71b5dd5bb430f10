/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A shelf's room, as the pool grants it
 *
 * What boots have used counts as pinned.  What else room is worth, the gauge
 * tells from the guest's reads.
 */

#include "qemu/osdep.h"
#include "qemu/bswap.h"
#include "qemu/units.h"
#include "block/hybrid/base/private.h"

/* A boot asks for so much more than it needs, as others are slow to shrink. */
#define BOOT_HEADROOM   (32 * MiB)

static void join(HybridSealed *s, HybridFolder *folder)
{
    if (!folder->member) {
        folder->member = hybrid_member_new(folder->fast_dir, folder->name,
                                           HYBRID_MEMBER_STORE,
                                           ldq_le_p(&s->name));
        folder->gauge = hybrid_gauge_new();
    }
}

uint64_t hybrid_room_reach(HybridFolder *folder)
{
    QEMU_LOCK_GUARD(&folder->lock);
    return MAX(MIN(folder->grant.horizon / 2, folder->limit) /
               HYBRID_BLOCK_SIZE, 1);
}

/* In their order, from the oldest on. */
static void feed_gauge(HybridSealed *s, HybridGauge *gauge)
{
    unsigned next = qatomic_read(&s->nr_recent);

    for (unsigned i = 0; i < HYBRID_RECENT_READS; i++) {
        uint64_t *place = &s->recent[(next + i) % HYBRID_RECENT_READS];
        HybridIo io = hybrid_recent_io(hybrid_peek(place));

        if (io.bytes) {
            hybrid_poke(place, 0);
            hybrid_gauge_read(gauge, io.offset, io.bytes);
        }
    }
}

static void count_reads(HybridSealed *s, HybridFolder *folder,
                        HybridShelfBase *base, HybridReport *report)
{
    report->hit_bytes = stat64_get(&s->hit_bytes);
    report->missed_bytes = stat64_get(&s->missed_bytes);
    report->is_busy = report->hit_bytes != folder->hit_bytes ||
                      report->missed_bytes != folder->missed_bytes;
    hybrid_bump(&base->hit_bytes, report->hit_bytes - folder->hit_bytes);
    hybrid_bump(&base->missed_bytes,
                report->missed_bytes - folder->missed_bytes);
    folder->hit_bytes = report->hit_bytes;
    folder->missed_bytes = report->missed_bytes;
}

bool hybrid_room_balance(HybridSealed *s, HybridFolder *folder,
                         HybridShelf *shelf, uint64_t wanted, bool at_once)
{
    HybridShelfIndex *index = &shelf->index;
    HybridReport report = { .most = UINT64_MAX };
    uint64_t end, needed = wanted;
    HybridShelfBase *base;

    QEMU_LOCK_GUARD(&folder->lock);
    hybrid_mappings_enter();
    join(s, folder);
    feed_gauge(s, folder->gauge);
    end = hybrid_shelf_end(index);
    if (!at_once &&
        hybrid_now_ms() < folder->exchanged_ms + HYBRID_EXCHANGE_MS &&
        (!wanted || end + wanted <= hybrid_peek(&index->header->room))) {
        return false;
    }
    base = &index->header->bases[hybrid_shelf_base(index, &s->name, false)];
    for (unsigned i = 0; i < HYBRID_SHELF_BASES; i++) {
        needed += hybrid_peek(&index->header->bases[i].boot_blocks);
    }
    report.least = hybrid_folder_overhead(shelf->dir);
    report.held = report.least + hybrid_bytes(end);
    needed = report.least + MIN(needed, end + wanted) * HYBRID_BLOCK_SIZE +
             wanted * (HYBRID_SHELF_SLOT_COST - HYBRID_BLOCK_SIZE);
    report.pinned = needed + (wanted ? BOOT_HEADROOM : 0);
    if (folder->limit < HYBRID_MAX_SIZE) {
        uint64_t own = hybrid_peek(&base->blocks);

        report.most = report.held - hybrid_bytes(MIN(own, end)) + folder->limit;
    }
    count_reads(s, folder, base, &report);
    hybrid_gauge_take(folder->gauge, &report.reading);

    folder->grant = hybrid_member_exchange(folder->member, &report);
    folder->exchanged_ms = hybrid_now_ms();
    hybrid_gauge_set_horizon(folder->gauge, folder->grant.horizon);
    hybrid_shelf_set_size(shelf, report.least, folder->grant.size);
    qatomic_set(&s->room, hybrid_peek(&index->header->room));
    return wanted && folder->grant.size < MIN(needed, folder->grant.for_pins);
}

void hybrid_room_leave(HybridSealed *s, HybridFolder *folder, HybridShelf *last)
{
    int dir = hybrid_folder_open(folder, false);
    g_autoptr(HybridShelf) shelf = hybrid_shelf_reopen(dir, true, last);

    if (shelf && shelf->is_writable) {
        hybrid_room_balance(s, folder, shelf, 0, true);
    }
    hybrid_close(dir);
    g_clear_pointer(&folder->member, hybrid_member_free);
}
