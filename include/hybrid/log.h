/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The log of a store, and its savepoints
 *
 * The log is a chain of master blocks, filled with frames of one block each.  A
 * commit is a run of frames; it counts whole or not at all, and the next one is
 * written only when it is durable.  Every record gives the full present state
 * of what it names, so replay needs no history:
 *
 *     start                                                    end
 *       | savepoint + changes | changes | next savepoint + changes |
 *                                       ^ the start, once this is whole
 *
 * A savepoint is the whole map said again, a piece in each commit.  The log
 * says how far it has come, and the next writer goes on from there.  Otherwise
 * a series of short runs would finish none, and the log would grow for ever.
 *
 * Data that a commit makes visible must be durable no later than the commit.
 * Either the commit vouches for it with checksums, which recovery verifies for
 * the last commit alone, or the data is synced first.
 *
 * Changes that are too many for one commit go out as several, cut only where
 * each block of the disk is wholly old or wholly new.
 */

#ifndef HYBRID_LOG_H
#define HYBRID_LOG_H

#include "hybrid/codec.h"
#include "hybrid/space.h"
#include "hybrid/super.h"

#define HYBRID_FRAME_SIZE       HYBRID_BLOCK_SIZE
#define HYBRID_FRAME_HEADER     40
#define HYBRID_FRAME_PAYLOAD    (HYBRID_FRAME_SIZE - HYBRID_FRAME_HEADER)
#define HYBRID_FRAME_LAST       (1 << 0)
#define HYBRID_RECORD_HEADER    3

#define HYBRID_MAX_COMMIT       (1 << 26)
#define HYBRID_MAX_VOUCHES      256
#define HYBRID_VOUCH_SIZE       9
#define HYBRID_SLOT_ENTRY_SIZE  10
#define HYBRID_MAX_SECTIONS     4096
#define HYBRID_MAX_SECTION_SIZE (1 << 24)

/* A store should commit once this many entries of its map have changed. */
#define HYBRID_COMMIT_CHANGES   16384

enum {
    HYBRID_RECORD_VOUCH = 1,
    HYBRID_RECORD_SECTION,
    HYBRID_RECORD_EXTENT_FILL,
    HYBRID_RECORD_EXTENT_FULL,
    HYBRID_RECORD_EXTENT_PARTS,
    HYBRID_RECORD_SLOTS,
    HYBRID_RECORD_SAVEPOINT,
    HYBRID_RECORD_JOURNAL,
};

/* A section is a blob.  Its id has a type on top, and an index below. */
#define HYBRID_SECTION_ID(type, index)  ((uint32_t)(type) << 24 | (index))
enum {
    HYBRID_SECTION_MANUAL_PINS = 1,
    HYBRID_SECTION_BOOT_SET,
    HYBRID_SECTION_BASE_STAMP,
    HYBRID_SECTION_HEAT,
    HYBRID_SECTION_BITMAP,
    HYBRID_SECTION_BOOT_HISTORY,
    HYBRID_SECTION_LAST_USE,
    HYBRID_SECTION_POINT,
    HYBRID_SECTION_HOME_MARK = 16,
    HYBRID_SECTION_LAST_RUN = 24,
};

/* On a fast tier, the policy's state; at home, the popular set. */
#define HYBRID_HEAT HYBRID_SECTION_ID(HYBRID_SECTION_HEAT, 0)

/* On a floating tier, a mask of the slots that were pinned as it closed. */
#define HYBRID_PINNED_SLOTS HYBRID_SECTION_ID(HYBRID_SECTION_HEAT, 1)

typedef struct HybridLog HybridLog;
typedef struct HybridNotes HybridNotes;

/* The map that a log keeps. */
typedef struct HybridTableOps {
    const char *(*decode)(void *table, unsigned type, HybridReader *r);

    /* Writes what changed since the last call, and says where it may be cut. */
    void (*encode_changes)(void *table);

    /* Writes some entries, as a note does; see notes.h. */
    void (*encode_note)(void *table, HybridSpan entries);

    /* Writes a few entries from *@cursor on.  Returns false at the end. */
    bool (*encode_next)(void *table, uint64_t *cursor);

    /* At least the size of a savepoint; takes constant time. */
    uint64_t (*encoded_size)(const void *table);
} HybridTableOps;

typedef struct HybridVouches {
    unsigned count;
    uint64_t host_block[HYBRID_MAX_VOUCHES];
    uint32_t checksum[HYBRID_MAX_VOUCHES];
} HybridVouches;

/* A commit that takes no more changes, and is on its way to the disk. */
typedef struct HybridCommit {
    uint64_t ticket;
    bool sync_first;
    GByteArray *frames;     /* none, if only data was overwritten */
    GQueue rest;            /* the frames of further commits, if it was cut */
    HybridVouches vouches;
    GArray *retired;
    bool ends_savepoint;
} HybridCommit;

typedef struct HybridSections {
    GHashTable *by_id;
    uint64_t bytes;
    bool changed;
    GByteArray *partial;    /* during replay */
    uint32_t partial_id;
} HybridSections;

struct HybridLog {
    HybridSpace *space;
    const HybridTableOps *ops;
    void *table;
    HybridSections sections;

    uint64_t salt;
    uint64_t session;       /* tells this writer's frames from leftovers */
    GArray *masters;        /* uint32_t; the first holds frame @start */
    uint64_t start;
    uint64_t end;           /* of the durable commits */

    /* The open commit.  Tickets ascend; 0 is always durable. */
    uint64_t ticket;
    uint64_t changes;
    bool sync_first;
    HybridVouches vouches;
    GByteArray *carried;    /* records that it starts with, or NULL */
    HybridNotes *notes;     /* NULL unless they are kept */

    HybridCommit *sealed;
    size_t frame_used;      /* while sealing */
    uint64_t durable_ticket;
    HybridVouches last_vouches;

    enum {
        HYBRID_SAVEPOINT_NONE,
        HYBRID_SAVEPOINT_WRITING,
        HYBRID_SAVEPOINT_DURABLE,
    } savepoint;
    bool want_savepoint;
    bool hurry;             /* the next commit takes a large piece of it */
    bool skip_master;       /* and fills up its last master block */
    uint64_t savepoint_start;
    uint64_t savepoint_cursor;
    uint64_t savepoint_end;     /* in replay: the last commit that ended it */
    uint64_t savepoints;
};

void hybrid_log_init(HybridLog *log, const HybridSuper *super,
                     HybridSpace *space, const HybridTableOps *ops,
                     void *table);
void hybrid_log_destroy(HybridLog *log);

static inline unsigned hybrid_log_master_frames(const HybridLog *log)
{
    return hybrid_master_size(log->space) / HYBRID_FRAME_SIZE;
}

/* For tables, while sealing: room for a record's @size bytes. */
uint8_t *hybrid_log_record(HybridLog *log, unsigned type, size_t size);

/* For tables, while sealing: the records so far are a sound state. */
void hybrid_log_may_cut(HybridLog *log);

/* Whether vouching for @count more blocks would spare the open commit a sync */
bool hybrid_log_can_vouch(const HybridLog *log, uint64_t count);

/* The open commit makes new data visible; @checksums may be NULL. */
void hybrid_log_new_data(HybridLog *log, HybridSpan host,
                         const uint32_t *checksums);

/*
 * To be called before blocks are changed in place.  Returns the ticket that
 * must be durable first, so that recovery no longer verifies them.
 */
uint64_t hybrid_log_before_overwrite(HybridLog *log, HybridSpan host);

/* Makes the open commit write a frame, if the last one still vouches. */
void hybrid_log_confirm(HybridLog *log);

bool hybrid_log_has_changes(const HybridLog *log);

/* Keeps enough master blocks back for the log, as the map grows. */
void hybrid_log_update_reserve(HybridLog *log);

/* The most master blocks that it takes, with a map of @map_size bytes. */
uint64_t hybrid_log_longest(const HybridLog *log, uint64_t map_size);

/* How many of its master blocks lie at or beyond @first. */
unsigned hybrid_log_masters_from(const HybridLog *log, uint32_t first);

/*
 * Makes the open commit a step towards a new savepoint, and a log that lies
 * wholly before the master block @below.
 */
void hybrid_log_hurry(HybridLog *log, uint32_t below);

/*
 * A commit takes three steps: seal it, place it (false means no room), and
 * after writing and syncing it, finish it.  Finishing hands over the places
 * that it frees.  One that was cut stays sealed, to be placed again.
 */
void hybrid_log_seal(HybridLog *log);
bool hybrid_log_place(HybridLog *log);
GArray *hybrid_log_finish(HybridLog *log);

uint64_t hybrid_log_frame_offset(const HybridLog *log, uint64_t frame);

/* Whether @data is intact, and is this log's frame of that number. */
bool hybrid_log_is_frame(const HybridLog *log, const uint8_t *data,
                         uint64_t frame);

/* Puts the log's position into @super; then says that @super is durable. */
void hybrid_log_describe(const HybridLog *log, HybridSuper *super);
void hybrid_log_trim(HybridLog *log, const HybridSuper *super);

GBytes *hybrid_log_section(const HybridLog *log, uint32_t id);

/* Takes over @data; NULL removes the section.  False if over a limit. */
bool hybrid_log_set_section(HybridLog *log, uint32_t id, GBytes *data);

/* Between the log's own files */
void hybrid_log_decode_progress(HybridLog *log, uint64_t commit,
                                HybridReader *r);
void hybrid_sections_init(HybridSections *sections);
void hybrid_sections_destroy(HybridSections *sections);
void hybrid_sections_begin_savepoint(HybridLog *log);
void hybrid_sections_encode_changes(HybridLog *log);
bool hybrid_sections_encode_next(HybridLog *log);
const char *hybrid_sections_decode(HybridLog *log, HybridReader *r);

#endif
