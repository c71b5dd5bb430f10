/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a log back
 *
 * Feed it the master blocks that it asks for, verify the data that the last
 * commit vouches for, and finish.
 *
 * Every frame names the start of its commit, which proves that all frames
 * before that were durable.  A bad frame with such proof after it, or before
 * the superblock's mark, is damage.  Any other is where the power failed.
 */

#ifndef HYBRID_REPLAY_H
#define HYBRID_REPLAY_H

#include "hybrid/log.h"

typedef struct HybridReplay {
    HybridLog *log;
    uint64_t known_durable;
    bool salvage;           /* count damage and go on */
    bool outline;           /* leave out the map, and the bits of bitmaps */
    uint64_t damaged;       /* frames and records skipped */
    const char *damage;     /* the first of it */

    /* By extent or slot: @damaged, as it was at its last record. */
    HybridRangeMap eras;

    uint64_t frame;         /* the next to be fed */
    uint64_t first_bad;     /* since @commit; UINT64_MAX if none */
    uint64_t torn_end;      /* after the last torn frame that starts a commit */
    bool at_end;

    /* The newest commit seen, which is not applied yet. */
    uint64_t commit;
    uint64_t commit_end;    /* 0 until its last frame is seen */
    uint64_t session;
    uint64_t frames_seen;
    GByteArray *records;
    HybridVouches vouches;
    unsigned masters_before;    /* length of the chain without it */

    /* Set by finishing: there are frames after the end of the log. */
    bool has_leftovers;
} HybridReplay;

void hybrid_replay_init(HybridReplay *replay, HybridLog *log,
                        const HybridSuper *super, bool salvage);
void hybrid_replay_destroy(HybridReplay *replay);

/* Counts @problem, if any, and returns it unless salvaging. */
const char *hybrid_replay_note_damage(HybridReplay *replay,
                                      const char *problem);

/* What to feed next; false at the end of the log. */
bool hybrid_replay_wants(const HybridReplay *replay, HybridPlace *place);
const char *hybrid_replay_feed(HybridReplay *replay, const uint8_t *data);

/* The data that decides whether the last commit counts; often none. */
const HybridVouches *hybrid_replay_doubts(HybridReplay *replay);

/* Applies the last commit if it counts, and claims the log's own space. */
const char *hybrid_replay_finish(HybridReplay *replay, bool data_is_there);

/* After that: applies records that the next commit is to repeat. */
const char *hybrid_replay_notes(HybridReplay *replay, const GByteArray *notes);

#endif
