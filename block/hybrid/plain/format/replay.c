/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a log back
 */

#include "hybrid/plain.h"
#include "hybrid/bitmap.h"
#include "hybrid/replay.h"

#define NONE UINT64_MAX

/* A commit with more frames missing than this only leads through holes. */
#define MAX_MISSING_FRAMES (2 * HYBRID_MAX_COMMIT / HYBRID_FRAME_PAYLOAD)

/* Old writers did not keep to HYBRID_MAX_COMMIT, but could not pass this. */
#define MAX_RECORDS (G_MAXUINT - HYBRID_FRAME_SIZE)

typedef struct Frame {
    uint64_t commit;
    uint64_t session;
    uint32_t next_master;
    bool last;
    HybridReader records;
} Frame;

void hybrid_replay_init(HybridReplay *replay, HybridLog *log,
                        const HybridSuper *super, bool salvage)
{
    *replay = (HybridReplay) {
        .log = log,
        .known_durable = super->log_durable,
        .salvage = salvage,
        .frame = super->log_start,
        .first_bad = NONE,
        .at_end = !super->log_master,
        .commit = super->log_start,
        .records = g_byte_array_new(),
        .masters_before = 1,
    };
}

void hybrid_replay_destroy(HybridReplay *replay)
{
    g_clear_pointer(&replay->records, g_byte_array_unref);
    hybrid_rangemap_clear(&replay->eras);
}

bool hybrid_replay_wants(const HybridReplay *replay, HybridPlace *place)
{
    unsigned per_master = hybrid_log_master_frames(replay->log);

    if (replay->at_end) {
        return false;
    }
    place->offset = hybrid_log_frame_offset(replay->log, replay->frame);
    place->bytes = (per_master - replay->frame % per_master) *
                   HYBRID_FRAME_SIZE;
    return true;
}

static bool decode_frame(const HybridReplay *replay, const uint8_t *data,
                         Frame *frame)
{
    HybridReader r = hybrid_reader(data, HYBRID_FRAME_SIZE);

    if (!hybrid_log_is_frame(replay->log, data, replay->frame)) {
        return false;
    }
    hybrid_take(&r, 16);
    frame->commit = hybrid_get(&r, 8);
    frame->session = hybrid_get(&r, 8);
    frame->next_master = hybrid_get(&r, 4);
    frame->last = hybrid_get(&r, 4) & HYBRID_FRAME_LAST;
    frame->records = r;

    /* An attempt that an earlier crash cut short leaves frames behind. */
    if (frame->commit == replay->commit) {
        return !replay->commit_end &&
               (!replay->frames_seen || frame->session == replay->session);
    }
    return frame->commit > replay->commit && frame->commit <= replay->frame;
}

const char *hybrid_replay_note_damage(HybridReplay *replay, const char *problem)
{
    replay->damaged += problem != NULL;
    replay->damage = replay->damage ? replay->damage : problem;
    return replay->salvage ? NULL : problem;
}

static void note_era(HybridReplay *replay, unsigned type, HybridReader record)
{
    uint64_t first = hybrid_get(&record, 4);
    uint64_t count = type == HYBRID_RECORD_EXTENT_PARTS ? 1 :
                     type == HYBRID_RECORD_EXTENT_FULL ? record.left / 4 :
                     type == HYBRID_RECORD_SLOTS ?
                     record.left / HYBRID_SLOT_ENTRY_SIZE : 0;

    hybrid_rangemap_set(&replay->eras, first, count,
                        MIN(replay->damaged, HYBRID_RANGEMAP_MAX_VALUE));
}

static const char *apply_commit(HybridReplay *replay)
{
    HybridReader r = hybrid_reader(replay->records->data, replay->records->len);
    HybridLog *log = replay->log;
    const char *problem = NULL;

    while (r.left && !problem) {
        unsigned type = hybrid_get(&r, 1);
        HybridReader record = hybrid_get_part(&r, hybrid_get(&r, 2));

        if (replay->damaged) {
            note_era(replay, type, record);
        }
        if (type == HYBRID_RECORD_SAVEPOINT) {
            hybrid_log_decode_progress(log, replay->commit, &record);
        } else if (type == HYBRID_RECORD_SECTION) {
            problem = hybrid_sections_decode(log, &record);
        } else {
            problem = log->ops->decode(log->table, type, &record);
        }
        if (!problem && (record.overrun || record.left)) {
            problem = "a record of the log has the wrong length";
        }
        problem = hybrid_replay_note_damage(replay, problem);
    }
    g_byte_array_set_size(replay->records, 0);
    replay->masters_before = log->masters->len;
    return problem;
}

static const char *keep_vouches(HybridVouches *v, HybridReader *r)
{
    if (r->left % HYBRID_VOUCH_SIZE ||
        v->count + r->left / HYBRID_VOUCH_SIZE > HYBRID_MAX_VOUCHES) {
        return "a commit vouches for too much";
    }
    for (; r->left; v->count++) {
        v->host_block[v->count] = hybrid_get(r, 5);
        v->checksum[v->count] = hybrid_get(r, 4);
    }
    return NULL;
}

static bool belongs_to_outline(unsigned type, HybridReader record)
{
    uint32_t id = hybrid_get(&record, 4);

    return type == HYBRID_RECORD_SECTION && !hybrid_bitmap_is_piece(id);
}

/* The records of a frame end with its last byte, or at type 0. */
static const char *keep_records(HybridReplay *replay, HybridReader *r)
{
    const char *problem = NULL;

    while (r->left && *r->pos && !problem) {
        const uint8_t *start = r->pos;
        unsigned type = hybrid_get(r, 1);
        HybridReader record = hybrid_get_part(r, hybrid_get(r, 2));

        if (r->overrun) {
            problem = "a record of the log overruns its frame";
        } else if (type == HYBRID_RECORD_VOUCH) {
            problem = keep_vouches(&replay->vouches, &record);
        } else if (replay->records->len > MAX_RECORDS) {
            problem = "a commit is too long";
        } else if (!replay->outline || belongs_to_outline(type, record)) {
            g_byte_array_append(replay->records, start, r->pos - start);
        }
    }
    return hybrid_replay_note_damage(replay, problem);
}

static bool commit_is_whole(const HybridReplay *replay)
{
    return replay->commit_end && replay->first_bad >= replay->commit_end;
}

/* Everything before @next has been proved durable. */
static const char *begin_commit(HybridReplay *replay, uint64_t next)
{
    bool intact = commit_is_whole(replay) && replay->commit_end == next;

    /* Applied first, so that it counts as older than the damage behind it. */
    const char *problem = intact || replay->salvage ? apply_commit(replay) :
                                                      NULL;

    if (!intact) {
        problem = hybrid_replay_note_damage(replay, "the log is damaged "
                                            "before its end");
    }
    replay->commit = next;
    replay->commit_end = 0;
    replay->frames_seen = 0;
    replay->vouches.count = 0;
    replay->first_bad = next < replay->frame ? next : NONE;
    return problem;
}

static const char *take_frame(HybridReplay *replay, Frame *frame)
{
    const char *problem = NULL;

    if (frame->commit > replay->commit) {
        problem = begin_commit(replay, frame->commit);
    }
    if (!problem && replay->frame - replay->commit >
                    replay->frames_seen + MAX_MISSING_FRAMES) {
        problem = hybrid_replay_note_damage(replay, "a commit is too long");
    }
    replay->session = frame->session;
    replay->frames_seen++;
    if (frame->last) {
        replay->commit_end = replay->frame + 1;
    }
    return problem ? problem : keep_records(replay, &frame->records);
}

/*
 * The first frame of a commit may lack only sectors that the next attempt's
 * would supply, should that be torn too.
 */
static void note_torn_frame(HybridReplay *replay, const uint8_t *data)
{
    HybridReader r = hybrid_reader(data, HYBRID_FRAME_HEADER);
    uint64_t hash = hybrid_get(&r, 8);

    if (hash && hybrid_get(&r, 8) == replay->frame &&
        hybrid_get(&r, 8) == replay->frame) {
        replay->torn_end = replay->frame + 1;
    }
}

const char *hybrid_replay_feed(HybridReplay *replay, const uint8_t *data)
{
    GArray *masters = replay->log->masters;
    unsigned per_master = hybrid_log_master_frames(replay->log);

    replay->at_end = true;
    do {
        Frame frame;

        if (decode_frame(replay, data, &frame)) {
            const char *problem = take_frame(replay, &frame);

            if (problem) {
                return problem;
            }
            if (frame.next_master && replay->at_end) {
                g_array_append_val(masters, frame.next_master);
                replay->at_end = false;
            }
        } else {
            replay->first_bad = MIN(replay->first_bad, replay->frame);
            note_torn_frame(replay, data);
        }
        data += HYBRID_FRAME_SIZE;
    } while (++replay->frame % per_master);
    return NULL;
}

const HybridVouches *hybrid_replay_doubts(HybridReplay *replay)
{
    if (!commit_is_whole(replay) ||
        replay->commit_end <= replay->known_durable) {
        replay->vouches.count = 0;
    }
    return &replay->vouches;
}

const char *hybrid_replay_notes(HybridReplay *replay, const GByteArray *notes)
{
    HybridLog *log = replay->log;
    HybridReader r = hybrid_reader(notes->data, notes->len);

    while (r.left) {
        unsigned type = hybrid_get(&r, 1);
        HybridReader record = hybrid_get_part(&r, hybrid_get(&r, 2));

        if (r.overrun ||
            record.left > HYBRID_FRAME_PAYLOAD - HYBRID_RECORD_HEADER ||
            log->ops->decode(log->table, type, &record) || record.overrun ||
            record.left) {
            return "a note in the resume file is malformed";
        }
    }
    log->carried = g_byte_array_append(g_byte_array_new(), notes->data,
                                       notes->len);
    log->sync_first = true;
    log->changes++;
    return NULL;
}

static const char *claim_log(HybridReplay *replay)
{
    const char *problem = "the log lies outside the file, or runs in a circle";
    HybridLog *log = replay->log;

    for (unsigned i = 0; i < log->masters->len; i++) {
        uint32_t master = g_array_index(log->masters, uint32_t, i);

        if (!hybrid_space_claim_page(log->space,
                                     hybrid_master_offset(log->space, master),
                                     log->space->master_bits -
                                     HYBRID_BLOCK_BITS)) {
            g_array_set_size(log->masters, i);
            return i ? hybrid_replay_note_damage(replay, problem) : problem;
        }
    }
    return NULL;
}

const char *hybrid_replay_finish(HybridReplay *replay, bool data_is_there)
{
    HybridLog *log = replay->log;
    const char *problem = NULL;

    if (commit_is_whole(replay) && data_is_there) {
        problem = apply_commit(replay);
        log->end = replay->commit_end;
        log->last_vouches = replay->vouches;
    } else {
        g_array_set_size(log->masters, replay->masters_before);
        log->end = replay->commit;
        replay->has_leftovers = replay->frames_seen;
    }
    replay->has_leftovers |= replay->torn_end > log->end;
    if (!problem && log->end < replay->known_durable) {
        problem = hybrid_replay_note_damage(replay,
                                            "the end of the log is missing");
    }
    if (problem) {
        return problem;
    }

    if (log->end / hybrid_log_master_frames(log) -
        log->start / hybrid_log_master_frames(log) >= log->masters->len) {
        problem = hybrid_replay_note_damage(replay, "the log does not say "
                                            "where it goes on");
    }
    problem = problem ? problem : claim_log(replay);
    if (replay->damaged) {
        log->savepoint = HYBRID_SAVEPOINT_NONE;
    }
    return problem;
}
