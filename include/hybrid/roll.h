/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A pool's roll, and how its room is shared out
 *
 *     | tally | grant 0, grant 1, ... | entry 0 | entry 1 | ...
 *
 * Each member writes its own entry, and reads its own grant.  Whoever finds the
 * tally old reads all entries, and writes all grants.  The more members, the
 * older it may get, so that none pays more in a large pool than in a small one.
 * Every part has a checksum, and a bad one counts as absent.
 */

#ifndef HYBRID_ROLL_H
#define HYBRID_ROLL_H

#include "hybrid/gauge.h"

#define HYBRID_ROLL_NAME    ".qemu-hybrid-pool"
#define HYBRID_BUDGET_NAME  ".qemu-hybrid-budget"

#define HYBRID_MAX_MEMBERS  2048
#define HYBRID_TALLY_SIZE   64
#define HYBRID_GRANT_SIZE   32
#define HYBRID_ENTRY_SIZE   1024
#define HYBRID_ENTRIES_AT   (17 * HYBRID_BLOCK_SIZE)
#define HYBRID_NAME_SIZE    256

/* An idle member looks at the roll this often. */
#define HYBRID_IDLE_EXCHANGE_MS 12000

typedef enum HybridMemberKind {
    HYBRID_MEMBER_NONE,
    HYBRID_MEMBER_TIER,     /* that floats */
    HYBRID_MEMBER_FIXED,    /* a tier with a size given by hand */
    HYBRID_MEMBER_STORE,    /* of base data; no process owns it */
    HYBRID_MEMBER_KINDS,
} HybridMemberKind;

/* In bytes */
typedef struct HybridReport {
    uint64_t held;          /* of the file system */
    uint64_t least;         /* that it works with; always granted */
    uint64_t pinned;        /* the size that its pins call for */
    uint64_t most;          /* that it could use */
    uint64_t dirty;
    uint64_t hit_bytes;     /* totals, since it has joined */
    uint64_t missed_bytes;
    bool is_busy;           /* it has had requests since its last report */
    HybridReading reading;  /* from its gauge */
} HybridReport;

typedef struct HybridGrant {
    uint64_t size;
    uint64_t for_pins;      /* the size that pins could raise it to */
    uint64_t horizon;       /* for its gauge */
} HybridGrant;

typedef struct HybridEntry {
    HybridMemberKind kind;
    char name[HYBRID_NAME_SIZE];
    uint64_t key;
    bool is_stopped;
    int64_t written_ms;     /* these three by the wall clock */
    int64_t busy_ms;
    int64_t refused_ms;     /* when it last could not be shrunk */
    bool was_in_use;        /* and that was why */
    HybridReport report;    /* its reading is the sum of all so far */
} HybridEntry;

typedef struct HybridTally {
    int64_t written_ms;
    uint64_t members;
    uint64_t budget;
    uint64_t reused_bytes;  /* of all entries */
    double clock;
} HybridTally;

/*
 * Each fills, or judges, as many bytes as the roll has for it.  A grant counts
 * only for the name that it was made for.
 */
void hybrid_entry_encode(const HybridEntry *entry, uint8_t *out);
bool hybrid_entry_decode(HybridEntry *entry, const uint8_t *data);
void hybrid_grant_encode(const HybridGrant *grant, const char *name,
                         uint8_t *out);
bool hybrid_grant_decode(HybridGrant *grant, const char *name,
                         const uint8_t *data);
void hybrid_tally_encode(const HybridTally *tally, uint8_t *out);
bool hybrid_tally_decode(HybridTally *tally, const uint8_t *data);

/* What a pool looks like from outside */
typedef enum HybridPresence {
    HYBRID_RUNNING,
    HYBRID_STOPPED,
    HYBRID_SUSPENDED,       /* its process lives, but does not answer */
    HYBRID_CRASHED,
} HybridPresence;

typedef struct HybridSurvey {
    HybridTally tally;
    uint64_t budget_by_hand;    /* 0 if there is none */
    uint64_t free_bytes;
    unsigned count;
    HybridEntry *entries;
    HybridGrant *grants;
    HybridPresence *presence;
} HybridSurvey;

static inline void hybrid_survey_clear(HybridSurvey *survey)
{
    g_free(survey->entries);
    g_free(survey->grants);
    g_free(survey->presence);
    *survey = (HybridSurvey) { 0 };
}

G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(HybridSurvey, hybrid_survey_clear)

/* sharing.c */

/* The most that a pool may hold, if its file system has @free bytes more. */
uint64_t hybrid_default_budget(uint64_t held, uint64_t free);

/* For each entry: the newest of that name, which tells what is held. */
void hybrid_roll_holders(const HybridEntry *entries, unsigned count,
                         unsigned *holders);
uint64_t hybrid_roll_held(const HybridEntry *entries, unsigned count);

/* It should have looked at the roll by now. */
bool hybrid_entry_is_silent(const HybridEntry *entry, int64_t now_ms);

/* It could not be shrunk, a short while ago. */
bool hybrid_entry_has_refused(const HybridEntry *entry, int64_t now_ms);

/* Moves @tally on to these entries, this budget and this time. */
void hybrid_tally_advance(HybridTally *tally, const HybridEntry *entries,
                          unsigned count, uint64_t budget, int64_t now_ms);

/* For a member that @is_busy, or not. */
bool hybrid_tally_is_old(const HybridTally *tally, bool is_busy,
                         int64_t now_ms);

/* Fills in a grant for each entry. */
void hybrid_share_out(const HybridTally *tally, const HybridEntry *entries,
                      unsigned count, HybridGrant *grants);

/* The share of the slow disk's time that @size bytes of room spare it. */
double hybrid_entry_saving(const HybridEntry *entry, uint64_t size);

#endif
