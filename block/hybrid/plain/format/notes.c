/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Notes: the changes to a map that no commit has yet
 */

#include "hybrid/plain.h"
#include "hybrid/notes.h"

/* No pad could hold more. */
#define MAX_TOUCHED (HYBRID_PAD_RECORDS / 8)

/* What was stored before is there for whoever sees this. */
static void set_used(HybridPad *pad, uint64_t used)
{
    __atomic_store_n(&pad->used, used, __ATOMIC_RELEASE);
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
}

void hybrid_pads_clear(HybridPads *pads)
{
    for (unsigned i = 0; i < G_N_ELEMENTS(pads->pad); i++) {
        set_used(&pads->pad[i], 0);
        pads->pad[i].commit = 0;
    }
}

bool hybrid_pads_collect(const HybridPads *pads, const HybridLog *log,
                         GByteArray *records)
{
    unsigned older = pads->pad[1].commit < pads->pad[0].commit;

    for (unsigned i = 0; i < G_N_ELEMENTS(pads->pad); i++) {
        const HybridPad *pad = &pads->pad[i ^ older];

        if (pad->salt != log->salt || pad->commit < log->end) {
            continue;
        }
        if (pad->used > HYBRID_PAD_RECORDS || (!i && pad->commit > log->end)) {
            return false;
        }
        g_byte_array_append(records, pad->records, pad->used);
    }
    return true;
}

static void open_pad(HybridLog *log, HybridPad *pad, uint64_t frame)
{
    set_used(pad, 0);
    pad->salt = log->salt;
    pad->commit = frame;
    log->notes->open = pad;
}

void hybrid_notes_start(HybridLog *log, HybridPads *pads)
{
    assert(!log->notes && !log->sealed);
    log->notes = g_new0(HybridNotes, 1);
    log->notes->pads = pads;
    log->notes->touched = g_array_new(false, false, sizeof(HybridSpan));
    for (unsigned i = 0; i < G_N_ELEMENTS(pads->pad); i++) {
        open_pad(log, &pads->pad[i], log->end);
    }
    if (log->changes) {
        hybrid_notes_give_up(log);
    }
}

void hybrid_notes_stop(HybridLog *log)
{
    if (log->notes) {
        g_array_unref(log->notes->touched);
        g_clear_pointer(&log->notes, g_free);
    }
}

void hybrid_notes_give_up(HybridLog *log)
{
    log->notes->gap_ticket = log->ticket;
    g_array_set_size(log->notes->touched, 0);
}

void hybrid_notes_add(HybridLog *log, HybridSpan entries)
{
    GArray *touched = log->notes->touched;
    HybridSpan *last = touched->len ? &g_array_index(touched, HybridSpan,
                                                     touched->len - 1) : NULL;

    if (log->notes->gap_ticket == log->ticket) {
        return;
    }
    if (last && last->block + last->count == entries.block &&
        last->count < HYBRID_EXTENT_BLOCKS) {
        last->count += entries.count;
    } else if (touched->len < MAX_TOUCHED) {
        g_array_append_val(touched, entries);
    } else {
        hybrid_notes_give_up(log);
    }
}

uint8_t *hybrid_notes_room(HybridNotes *notes, size_t size)
{
    notes->length += size;
    return notes->length > HYBRID_PAD_RECORDS ? notes->overflow :
           notes->open->records + notes->length - size;
}

bool hybrid_notes_take(HybridLog *log)
{
    HybridNotes *notes = log->notes;

    if (!notes || notes->gap_ticket > log->durable_ticket) {
        return false;
    }
    notes->is_noting = true;
    notes->length = notes->open->used;
    for (unsigned i = 0;
         i < notes->touched->len && notes->length <= HYBRID_PAD_RECORDS; i++) {
        log->ops->encode_note(log->table,
                              g_array_index(notes->touched, HybridSpan, i));
    }
    notes->is_noting = false;
    if (notes->length > HYBRID_PAD_RECORDS) {
        hybrid_notes_give_up(log);
        return false;
    }
    g_array_set_size(notes->touched, 0);
    set_used(notes->open, notes->length);
    return true;
}

/*
 * The first part of a commit that is cut voids the pad, so it has to repeat it.
 * With fewer changes, of at most 6 KiB each, none is cut within its map.
 */
void hybrid_notes_close_pad(HybridLog *log)
{
    const HybridPad *pad = log->notes->open;

    if (!hybrid_notes_take(log) && log->changes > HYBRID_COMMIT_CHANGES / 4) {
        assert(!log->carried);
        log->carried = g_byte_array_append(g_byte_array_new(), pad->records,
                                           pad->used);
    }
}

void hybrid_notes_turn_pad(HybridLog *log, uint64_t frame)
{
    HybridPad *pads = log->notes->pads->pad;

    open_pad(log, &pads[log->notes->open == &pads[0]], frame);
}
