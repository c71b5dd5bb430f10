/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Building commits and savepoints
 */

#include "hybrid/plain.h"
#include "hybrid/notes.h"

/* With more freed places than this, syncing first beats comparing them. */
#define MAX_RETIRED_COMPARED    1024

#define MIN_SAVEPOINT_PIECE     (1 << 14)

/* A commit takes no more of a savepoint, but may end with a whole section. */
#define FULL_COMMIT (HYBRID_MAX_COMMIT - 3 * HYBRID_MAX_SECTION_SIZE / 2)

/* Between two chances to cut lies no more than that either. */
#define CUT_AT      (FULL_COMMIT - 2 * HYBRID_EXTENT_SIZE)

typedef enum Progress {
    GOES_ON,
    BEGINS,
    ENDS,
} Progress;

void hybrid_log_init(HybridLog *log, const HybridSuper *super,
                     HybridSpace *space, const HybridTableOps *ops, void *table)
{
    *log = (HybridLog) {
        .space = space,
        .ops = ops,
        .table = table,
        .salt = super->salt,
        .masters = g_array_new(false, false, sizeof(uint32_t)),
        .start = super->log_start,
        .end = super->log_start,
        .ticket = 1,
    };
    g_array_append_val(log->masters, super->log_master);
    hybrid_sections_init(&log->sections);
}

static void free_commit(HybridCommit *commit)
{
    g_byte_array_unref(commit->frames);
    g_queue_clear_full(&commit->rest, (GDestroyNotify)g_byte_array_unref);
    g_array_unref(commit->retired);
    g_free(commit);
}

void hybrid_log_destroy(HybridLog *log)
{
    g_clear_pointer(&log->sealed, free_commit);
    g_clear_pointer(&log->masters, g_array_unref);
    g_clear_pointer(&log->carried, g_byte_array_unref);
    hybrid_notes_stop(log);
    hybrid_sections_destroy(&log->sections);
}

static void sync_instead_of_vouching(HybridLog *log)
{
    log->sync_first = true;
    log->vouches.count = 0;
}

bool hybrid_log_can_vouch(const HybridLog *log, uint64_t count)
{
    return !log->sync_first && log->vouches.count + count <= HYBRID_MAX_VOUCHES;
}

void hybrid_log_new_data(HybridLog *log, HybridSpan host,
                         const uint32_t *checksums)
{
    HybridVouches *v = &log->vouches;

    if (!checksums || !hybrid_log_can_vouch(log, host.count)) {
        sync_instead_of_vouching(log);
        return;
    }
    for (uint64_t i = 0; i < host.count; i++, v->count++) {
        v->host_block[v->count] = host.block + i;
        v->checksum[v->count] = checksums[i];
    }
}

static bool vouches_for(const HybridVouches *v, HybridSpan host)
{
    for (unsigned i = 0; i < v->count; i++) {
        if (v->host_block[i] - host.block < host.count) {
            return true;
        }
    }
    return false;
}

uint64_t hybrid_log_before_overwrite(HybridLog *log, HybridSpan host)
{
    if (vouches_for(&log->vouches, host)) {
        sync_instead_of_vouching(log);
    }
    if (vouches_for(&log->last_vouches, host) ||
        (log->sealed && vouches_for(&log->sealed->vouches, host))) {
        log->changes++;
        return log->ticket;
    }
    return 0;
}

void hybrid_log_confirm(HybridLog *log)
{
    if (log->last_vouches.count ||
        (log->sealed && log->sealed->vouches.count)) {
        log->changes++;
    }
}

/* What a commit frees may be reused while it is still the last one. */
static void drop_retired_vouches(HybridLog *log)
{
    GArray *retired = log->space->retired;
    HybridVouches *v = &log->vouches;

    if (v->count && retired->len > MAX_RETIRED_COMPARED) {
        sync_instead_of_vouching(log);
    }
    for (unsigned r = 0; r < retired->len && v->count; r++) {
        const HybridPlace *place = &g_array_index(retired, HybridPlace, r);
        HybridSpan freed = hybrid_span(place->offset, place->bytes);

        for (unsigned i = v->count; i--;) {
            if (v->host_block[i] - freed.block < freed.count) {
                v->count--;
                v->host_block[i] = v->host_block[v->count];
                v->checksum[i] = v->checksum[v->count];
            }
        }
    }
}

static uint8_t *last_frame(const HybridLog *log)
{
    GByteArray *frames = log->sealed->frames;

    return frames->data + frames->len - HYBRID_FRAME_SIZE;
}

static void end_records_at(HybridLog *log, size_t used)
{
    log->frame_used = used;
    if (used < HYBRID_FRAME_SIZE) {
        last_frame(log)[used] = 0;
    }
}

static void add_frame(HybridLog *log)
{
    GByteArray *frames = log->sealed->frames;

    g_byte_array_set_size(frames, frames->len + HYBRID_FRAME_SIZE);

    /* With equal padding, a torn frame could complete an earlier torn one. */
    memset(last_frame(log), log->session % 255 + 1, HYBRID_FRAME_SIZE);
    end_records_at(log, HYBRID_FRAME_HEADER);
}

uint8_t *hybrid_log_record(HybridLog *log, unsigned type, size_t size)
{
    size_t whole = HYBRID_RECORD_HEADER + size;
    uint8_t *pos;

    assert(whole <= HYBRID_FRAME_PAYLOAD);
    if (log->notes && log->notes->is_noting) {
        pos = hybrid_notes_room(log->notes, whole);
    } else {
        if (log->frame_used + whole > HYBRID_FRAME_SIZE) {
            add_frame(log);
        }
        pos = last_frame(log) + log->frame_used;
        end_records_at(log, log->frame_used + whole);
    }
    hybrid_put(&pos, type, 1);
    hybrid_put(&pos, size, 2);
    return pos;
}

static void end_part(HybridCommit *commit)
{
    /* Promise 7: every reader takes a commit of this length. */
    assert(commit->frames->len <= HYBRID_MAX_COMMIT);
    g_queue_push_tail(&commit->rest, commit->frames);
}

void hybrid_log_may_cut(HybridLog *log)
{
    HybridCommit *commit = log->sealed;

    if (commit->frames->len >= CUT_AT) {
        end_part(commit);
        commit->frames = g_byte_array_new();
        commit->sync_first = true;
        add_frame(log);
    }
}

/* Where the part that is being sealed will start. */
static uint64_t part_start(const HybridLog *log)
{
    uint64_t frame = log->end;

    for (const GList *part = log->sealed->rest.head; part; part = part->next) {
        frame += ((GByteArray *)part->data)->len / HYBRID_FRAME_SIZE;
    }
    return frame;
}

static uint64_t part_end(const HybridLog *log)
{
    return part_start(log) + log->sealed->frames->len / HYBRID_FRAME_SIZE;
}

static void encode_carried(HybridLog *log)
{
    g_autoptr(GByteArray) records = g_steal_pointer(&log->carried);
    HybridReader r = hybrid_reader(records->data, records->len);

    while (r.left) {
        unsigned type = hybrid_get(&r, 1);
        size_t size = hybrid_get(&r, 2);

        hybrid_get_bytes(&r, hybrid_log_record(log, type, size), size);
    }
}

static void encode_vouches(HybridLog *log, const HybridVouches *v)
{
    uint8_t *pos = hybrid_log_record(log, HYBRID_RECORD_VOUCH,
                                     (size_t)v->count * HYBRID_VOUCH_SIZE);

    for (unsigned i = 0; i < v->count; i++) {
        hybrid_put(&pos, v->host_block[i], 5);
        hybrid_put(&pos, v->checksum[i], 4);
    }
}

static uint64_t savepoint_size(const HybridLog *log)
{
    return log->ops->encoded_size(log->table) + log->sections.bytes;
}

/*
 * A savepoint starts when the log is twice its size, so its cost is spread
 * over at least as many bytes of changes.
 */
static bool savepoint_is_due(const HybridLog *log)
{
    return log->want_savepoint ||
           (log->end - log->start) * HYBRID_FRAME_SIZE >
           2 * savepoint_size(log) + hybrid_master_size(log->space);
}

static void begin_savepoint(HybridLog *log, uint64_t commit)
{
    log->savepoint = HYBRID_SAVEPOINT_WRITING;
    log->savepoint_start = commit;
    log->savepoint_cursor = 0;
    log->savepoint_end = 0;
    log->want_savepoint = false;
    hybrid_sections_begin_savepoint(log);
}

static void encode_progress(HybridLog *log, Progress progress)
{
    uint8_t *pos = hybrid_log_record(log, HYBRID_RECORD_SAVEPOINT, 9);

    hybrid_put(&pos, progress, 1);
    hybrid_put(&pos, log->savepoint_cursor, 8);
}

/*
 * What a killed process wrote last may not be durable yet.  So a savepoint
 * counts as finished only once a later commit has ended it again.
 */
void hybrid_log_decode_progress(HybridLog *log, uint64_t commit,
                                HybridReader *r)
{
    unsigned progress = hybrid_get(r, 1);

    if (progress == BEGINS && commit > MAX(log->start, log->savepoint_start)) {
        begin_savepoint(log, commit);
    }
    log->savepoint_cursor = hybrid_get(r, 8);
    if (progress == ENDS && log->savepoint == HYBRID_SAVEPOINT_WRITING) {
        if (log->savepoint_end && log->savepoint_end < commit) {
            log->savepoint = HYBRID_SAVEPOINT_DURABLE;
        }
        log->savepoint_end = commit;
    }
}

static void continue_savepoint(HybridLog *log)
{
    HybridCommit *commit = log->sealed;
    bool begins = log->savepoint == HYBRID_SAVEPOINT_NONE &&
                  savepoint_is_due(log);
    size_t own, until;

    if (!begins && log->savepoint != HYBRID_SAVEPOINT_WRITING) {
        return;
    }
    hybrid_log_may_cut(log);
    own = commit->frames->len;
    if (begins) {
        begin_savepoint(log, part_start(log));
        encode_progress(log, BEGINS);
    }

    /* Twice the commit's own size: the savepoint outruns the changes. */
    until = MAX(own + (log->hurry ? HYBRID_EXTENT_SIZE : MIN_SAVEPOINT_PIECE),
                MIN(3 * own, FULL_COMMIT));
    while (commit->frames->len < until && !commit->ends_savepoint) {
        commit->ends_savepoint =
            !log->ops->encode_next(log->table, &log->savepoint_cursor) &&
            !hybrid_sections_encode_next(log);
    }
    encode_progress(log, commit->ends_savepoint ? ENDS : GOES_ON);
}

bool hybrid_log_has_changes(const HybridLog *log)
{
    return log->changes || log->sealed;
}

/*
 * At its longest the log holds two savepoints' worth of history, the commit
 * that set off the next savepoint, that savepoint with half as much again in
 * changes, and the commit that carries the superblock.  Three master blocks
 * are partly filled or not yet begun.
 */
uint64_t hybrid_log_longest(const HybridLog *log, uint64_t map_size)
{
    uint64_t savepoint = map_size + log->sections.bytes;

    return (6 * savepoint >> log->space->master_bits) + 5;
}

void hybrid_log_update_reserve(HybridLog *log)
{
    HybridSpace *space = log->space;
    uint64_t longest = hybrid_log_longest(log,
                                          log->ops->encoded_size(log->table));
    uint64_t reserve = longest - MIN(longest, log->masters->len);

    if (space->is_stocked) {
        /* A map that has shrunk leaves a long log, and needs a savepoint. */
        if (log->masters->len >= longest) {
            reserve = (2 * savepoint_size(log) >> space->master_bits) + 2;
        }
        space->log_below = log->masters->len -
                           hybrid_log_masters_from(log, space->ceiling);
    }
    space->reserve = MIN(reserve, HYBRID_MAX_MASTERS);
}

void hybrid_log_seal(HybridLog *log)
{
    HybridCommit *commit = g_new(HybridCommit, 1);

    assert(!log->sealed);
    if (log->notes) {
        hybrid_notes_close_pad(log);
    }
    drop_retired_vouches(log);
    *commit = (HybridCommit) {
        .ticket = log->ticket++,
        .sync_first = log->sync_first,
        .frames = g_byte_array_new(),
        .vouches = log->vouches,
        .retired = log->space->retired,
    };
    log->sealed = commit;
    log->space->retired = g_array_new(false, false, sizeof(HybridPlace));
    hybrid_space_align_packing(log->space);

    if (log->changes) {
        add_frame(log);
        if (commit->vouches.count) {
            encode_vouches(log, &commit->vouches);
        }
        if (log->carried) {
            encode_carried(log);
        }
        log->ops->encode_changes(log->table);
        hybrid_sections_encode_changes(log);
        continue_savepoint(log);
    }
    while (log->skip_master && part_end(log) % hybrid_log_master_frames(log)) {
        add_frame(log);
    }
    if (log->notes) {
        hybrid_notes_turn_pad(log, part_end(log));
    }
    end_part(commit);
    commit->frames = g_queue_pop_head(&commit->rest);
    log->hurry = false;
    log->skip_master = false;
    log->changes = 0;
    log->sync_first = false;
    log->vouches.count = 0;
}

static uint64_t master_number(const HybridLog *log, uint64_t frame)
{
    unsigned per_master = hybrid_log_master_frames(log);

    return frame / per_master - log->start / per_master;
}

static uint32_t master_at(const HybridLog *log, uint64_t number)
{
    return number < log->masters->len ?
           g_array_index(log->masters, uint32_t, number) : 0;
}

static unsigned masters_from(const HybridLog *log, uint64_t number,
                             uint32_t first)
{
    unsigned count = 0;

    for (; number < log->masters->len; number++) {
        count += master_at(log, number) >= first;
    }
    return count;
}

unsigned hybrid_log_masters_from(const HybridLog *log, uint32_t first)
{
    return masters_from(log, 0, first);
}

/* The log leaves a master block only by filling it, and then goes low. */
void hybrid_log_hurry(HybridLog *log, uint32_t below)
{
    uint32_t first_free = hybrid_space_first_free(log->space);

    log->skip_master = masters_from(log, master_number(log, log->end), below) &&
                       first_free < MIN(below, log->space->limit);
    log->want_savepoint |= !log->skip_master &&
                           log->savepoint == HYBRID_SAVEPOINT_NONE;
    log->hurry = true;
    log->changes++;
}

uint64_t hybrid_log_frame_offset(const HybridLog *log, uint64_t frame)
{
    uint32_t master = master_at(log, master_number(log, frame));

    assert(master);
    return hybrid_master_offset(log->space, master) +
           frame % hybrid_log_master_frames(log) * HYBRID_FRAME_SIZE;
}

static void stamp_frame(const HybridLog *log, uint8_t *data, uint64_t frame,
                        bool last)
{
    uint8_t *pos = data + 8;

    hybrid_put(&pos, frame, 8);
    hybrid_put(&pos, log->end, 8);
    hybrid_put(&pos, log->session, 8);
    hybrid_put(&pos, master_at(log, master_number(log, frame) + 1), 4);
    hybrid_put(&pos, last ? HYBRID_FRAME_LAST : 0, 4);
    hybrid_put(&data, hybrid_hash(data + 8, HYBRID_FRAME_SIZE - 8, log->salt),
               8);
}

bool hybrid_log_is_frame(const HybridLog *log, const uint8_t *data,
                         uint64_t frame)
{
    HybridReader r = hybrid_reader(data, HYBRID_FRAME_SIZE);
    uint64_t checksum = hybrid_get(&r, 8);

    return hybrid_get(&r, 8) == frame &&
           hybrid_hash(data + 8, HYBRID_FRAME_SIZE - 8, log->salt) == checksum;
}

bool hybrid_log_place(HybridLog *log)
{
    GByteArray *frames = log->sealed->frames;
    uint64_t count = frames->len / HYBRID_FRAME_SIZE;

    /* Half of the frames in a master block name the next one. */
    uint64_t ahead = log->end + count + hybrid_log_master_frames(log) / 2;

    while (count && master_number(log, ahead) >= log->masters->len) {
        uint32_t master = hybrid_space_alloc_log(log->space) >>
                          log->space->master_bits;

        if (!master) {
            return false;
        }
        g_array_append_val(log->masters, master);
    }
    hybrid_log_update_reserve(log);
    for (uint64_t i = 0; i < count; i++) {
        stamp_frame(log, frames->data + i * HYBRID_FRAME_SIZE, log->end + i,
                    i == count - 1);
    }
    return true;
}

GArray *hybrid_log_finish(HybridLog *log)
{
    HybridCommit *commit = log->sealed;
    GArray *freed;

    if (commit->frames->len) {
        log->end += commit->frames->len / HYBRID_FRAME_SIZE;
        log->last_vouches = commit->vouches;
    }
    if (commit->rest.length) {
        g_byte_array_unref(commit->frames);
        commit->frames = g_queue_pop_head(&commit->rest);
        commit->sync_first = false;
        return g_array_new(false, false, sizeof(HybridPlace));
    }
    freed = g_array_ref(commit->retired);
    if (commit->ends_savepoint) {
        log->savepoint = HYBRID_SAVEPOINT_DURABLE;
    }
    log->durable_ticket = commit->ticket;
    g_clear_pointer(&log->sealed, free_commit);
    return freed;
}

void hybrid_log_describe(const HybridLog *log, HybridSuper *super)
{
    super->log_start = log->savepoint == HYBRID_SAVEPOINT_DURABLE ?
                       log->savepoint_start : log->start;
    super->log_durable = MAX(super->log_durable, super->log_start);
    super->log_master = master_at(log, master_number(log, super->log_start));
}

void hybrid_log_trim(HybridLog *log, const HybridSuper *super)
{
    uint64_t stale = master_number(log, super->log_start);

    if (log->savepoint != HYBRID_SAVEPOINT_DURABLE ||
        super->log_start != log->savepoint_start) {
        return;
    }
    for (uint64_t i = 0; i < stale; i++) {
        hybrid_space_free_master(log->space, master_at(log, i));
    }
    g_array_remove_range(log->masters, 0, stale);
    log->start = super->log_start;
    log->savepoint = HYBRID_SAVEPOINT_NONE;
    log->savepoints++;
    hybrid_log_update_reserve(log);
}
