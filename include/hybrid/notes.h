/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Notes: the changes to a map that no commit has yet, where a kill spares them
 *
 * A note is a commit that is never synced.  It has the same records, and goes
 * to a pad, which is memory that outlives the process but not the host's page
 * cache.  The open commit has one pad, and the sealed one the other.  A pad is
 * void once the log has grown past the frame at which its commit starts.
 */

#ifndef HYBRID_NOTES_H
#define HYBRID_NOTES_H

#include "hybrid/log.h"

#define HYBRID_PAD_RECORDS  ((1 << 19) - 1024)

/* In the host's byte order.  A kill may come between any two stores to it. */
typedef struct HybridPad {
    uint64_t salt;
    uint64_t commit;
    uint64_t used;
    uint8_t records[HYBRID_PAD_RECORDS];
} HybridPad;

typedef struct HybridPads {
    HybridPad pad[2];
} HybridPads;

struct HybridNotes {
    HybridPads *pads;
    HybridPad *open;
    GArray *touched;        /* HybridSpan: entries that are not noted yet */
    uint64_t gap_ticket;    /* the last commit whose notes are incomplete */

    bool is_noting;         /* the table's records come here, not to a frame */
    size_t length;          /* of the pad with those; it may not hold them */
    uint8_t overflow[HYBRID_FRAME_PAYLOAD];
};

void hybrid_pads_clear(HybridPads *pads);

/*
 * Appends to @records what @log, which has just been replayed, lacks.  False if
 * the notes do not follow on from it.
 */
bool hybrid_pads_collect(const HybridPads *pads, const HybridLog *log,
                         GByteArray *records);

/* Every change to the map is durable. */
void hybrid_notes_start(HybridLog *log, HybridPads *pads);
void hybrid_notes_stop(HybridLog *log);

/* Notes all changes so far.  False if only a commit can keep them. */
bool hybrid_notes_take(HybridLog *log);

/* The open commit gets no further note. */
void hybrid_notes_give_up(HybridLog *log);

/* For tables and the log */

void hybrid_notes_add(HybridLog *log, HybridSpan entries);

static inline void hybrid_notes_touch(HybridLog *log, uint64_t first,
                                      uint64_t count)
{
    if (log->notes) {
        hybrid_notes_add(log, (HybridSpan) { first, count });
    }
}

uint8_t *hybrid_notes_room(HybridNotes *notes, size_t size);

/* Before and after sealing; the next commit will start at @frame. */
void hybrid_notes_close_pad(HybridLog *log);
void hybrid_notes_turn_pad(HybridLog *log, uint64_t frame);

#endif
