/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the guest may read after the tier is lost: the disk at some instant
 *
 * The changes are played again, and each sector is followed for whether it
 * could read as it does now.  A change in flight may be there in part, unless
 * it is a plain write that goes on to succeed.
 */

#include "qemu/osdep.h"
#include "powercut.h"

/* What the modelled disks may add to the age, unless the bound is strict */
#define GRACE_MS 5000

typedef struct Replay {
    const Disk *found;
    bool matches[MAX_SECTORS];
    unsigned mismatches;
    bool size_matches;
    GPtrArray *in_flight;
} Replay;

static void set_match(Replay *r, uint64_t sector, bool matches)
{
    if (sector < r->found->size / SECTOR) {
        r->mismatches += r->matches[sector] - matches;
        r->matches[sector] = matches;
    }
}

static void start_from(Replay *r, const Disk *disk)
{
    for (unsigned sector = 0; sector < MAX_SECTORS; sector++) {
        set_match(r, sector, disk->value[sector] == r->found->value[sector]);
    }
    r->size_matches = disk->size == r->found->size;
    g_ptr_array_set_size(r->in_flight, 0);
}

static bool is_all_there(const Replay *r, const Event *change)
{
    uint64_t end = MIN(change->offset + change->bytes, r->found->size);

    for (uint64_t at = change->offset; at < end; at += SECTOR) {
        if (r->found->value[at / SECTOR] != change->value) {
            return false;
        }
    }
    return true;
}

static void apply(Replay *r, const Event *change, bool has_ended)
{
    if (!has_ended && change->is_plain_write && change->ended != NEVER &&
        !is_all_there(r, change)) {
        return;
    }
    for (uint64_t sector = change->offset / SECTOR;
         sector < (change->offset + change->bytes) / SECTOR; sector++) {
        set_match(r, sector, r->found->value[sector] == change->value ||
                             (!has_ended && r->matches[sector]));
    }
    if (change->disk_size) {
        r->size_matches = change->disk_size == r->found->size ||
                          (!has_ended && r->size_matches);
    }
}

static void end_changes_before(Replay *r, uint64_t tick)
{
    for (unsigned i = 0; i < r->in_flight->len;) {
        const Event *change = r->in_flight->pdata[i];

        if (change->ended < tick) {
            apply(r, g_ptr_array_steal_index(r->in_flight, i), true);
        } else {
            i++;
        }
    }
}

/* The last event after whose beginning the disk could read like that. */
static unsigned latest_instant(const GPtrArray *past, const Disk *found)
{
    g_autofree Replay *r = g_new0(Replay, 1);
    g_autoptr(GPtrArray) in_flight = g_ptr_array_new();
    int latest = -1;

    r->found = found;
    r->mismatches = found->size / SECTOR;
    r->in_flight = in_flight;
    for (unsigned i = 0; i < past->len; i++) {
        Event *event = past->pdata[i];

        if (event->type == GUEST_SAW) {
            start_from(r, event->data);
        } else {
            end_changes_before(r, event->begun);
            apply(r, event, false);
            g_ptr_array_add(in_flight, event);
        }
        latest = !r->mismatches && r->size_matches ? (int)i : latest;
    }
    if (latest < 0) {
        fail("without the tier, the disk is one that has never existed");
    }
    return latest;
}

/* The plain writes that were acknowledged in this session, and are lost */
typedef struct Loss {
    const Event *first;
    const Event *last;
    uint64_t bytes;
} Loss;

static Loss count_loss(const GPtrArray *past, unsigned from, const Event *cut)
{
    Loss loss = { 0 };

    for (unsigned i = from; i < past->len; i++) {
        const Event *event = past->pdata[i];

        if (event->type == GUEST_SAW) {
            loss = (Loss) { 0 };
        } else if (event->is_plain_write && event->ended < cut->recorded) {
            loss.first = loss.first ?: event;
            loss.last = event;
            loss.bytes += event->bytes;
        }
    }
    return loss;
}

void past_check(const GPtrArray *past, const Disk *found, int64_t point_ms,
                const Event *cut, const Bound *bound)
{
    Loss loss = count_loss(past, latest_instant(past, found) + 1, cut);

    if (!loss.first) {
        return;
    }
    if (loss.first->ended_ms < point_ms) {
        fail("the disk is said to be of %" PRId64 " ms, but lacks a write from "
             "%" PRId64 " ms", point_ms, loss.first->ended_ms);
    }
    if (bound && bound->is_strict && loss.first != loss.last &&
        (loss.bytes > bound->bytes ||
         loss.last->time_ms - loss.first->ended_ms > bound->age_ms)) {
        fail("%" PRIu64 " bytes and %" PRId64 " ms are lost, beyond a strict "
             "bound", loss.bytes, loss.last->time_ms - loss.first->ended_ms);
    }
    if (bound && cut->time_ms - loss.first->ended_ms > bound->age_ms +
                                                       GRACE_MS) {
        fail("a write is lost %" PRId64 " ms after it was made",
             cut->time_ms - loss.first->ended_ms);
    }
}
