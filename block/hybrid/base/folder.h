/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The files of the shared copy, as many processes and users have them open
 *
 *     shared-uUID[-gGID|-all]/    a shelf: one user's, for one audience
 *         index, data             see hybrid/shelf.h
 *         lock                    byte 0: the writer; the rest: claims
 *         NAME, NAME.boot         a base's ledger, and its profile's index
 *
 * 1. Only its owner can write to a shelf, and only those who may read all of
 *    its bases can read it.
 * 2. Nothing is synced.  Any of it may vanish, shrink or rot at any time.
 * 3. No link is followed, and no lock is awaited for long.
 *
 * Unless they say otherwise these functions block, and none fails for a reason
 * that the guest need care about.
 */

#ifndef BLOCK_HYBRID_BASE_FOLDER_H
#define BLOCK_HYBRID_BASE_FOLDER_H

#include <dirent.h>
#include "hybrid/shelf.h"
#include "qemu/atomic.h"
#include "block/hybrid/host/mapping.h"

#define HYBRID_INDEX_NAME       "index"
#define HYBRID_NEW_INDEX_NAME   "index.new"
#define HYBRID_DATA_NAME        "data"
#define HYBRID_LOCK_NAME        "lock"
#define HYBRID_PROFILE_SUFFIX   ".boot"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(DIR, closedir)

static inline void hybrid_close(int fd)
{
    if (fd >= 0) {
        close(fd);
    }
}

static inline uint32_t hybrid_shelf_now(void)
{
    return hybrid_shelf_time(time(NULL));
}

/* folder.c */

/* Who may read a shelf */
typedef struct HybridAudience {
    mode_t mode;            /* of its folder */
    gid_t gid;              /* if only a group may */
} HybridAudience;

/* Those who can read @path, as far as this user can grant them a shelf. */
HybridAudience hybrid_audience_of(const char *path);
char *hybrid_shelf_name(HybridAudience audience);

/* Whether some can read the shelf @dir who cannot read @path, if it exists. */
bool hybrid_shelf_exposes(int dir, const char *path);

/* These three return a descriptor, or a negative errno. */
int hybrid_open_folder(int parent, const char *name);
int hybrid_open_own_folder(const char *path, HybridAudience audience,
                           bool make);

/* What O_CREAT makes has the owner and the audience of @dir. */
int hybrid_open_file(int dir, const char *name, int flags, struct stat *st);

/* From its start, whatever @dir has read; may be NULL. */
DIR *hybrid_list_folder(int dir);

/* The bytes that a shelf takes beside its blocks. */
uint64_t hybrid_folder_overhead(int dir);

/* Returns the bytes freed.  Files that cannot be deleted add to *@failures. */
uint64_t hybrid_clear_old_copy(int parent, const char *name, bool dry_run,
                               unsigned *failures);

/* shelf.c */

/* Counted with g_atomic_rc_box_acquire() */
typedef struct HybridShelf {
    /* Constant */
    int dir;
    int data;
    ino_t index_inode;
    ino_t data_inode;
    uid_t owner;
    bool is_writable;
    bool is_trusted;        /* only this user or root can have written it */
    HybridMapping *mapping;
    HybridShelfIndex index;

    /* Atomic */
    bool is_gone;
    bool must_wait;         /* its file system has no RWF_NOWAIT */
} HybridShelf;

/* NULL unless @dir has a sound one.  It is read-only if it has to be. */
HybridShelf *hybrid_shelf_open(int dir, bool writable);

/* A reference to @known if that is still what @dir has, or else as above. */
HybridShelf *hybrid_shelf_reopen(int dir, bool writable, HybridShelf *known);
void hybrid_shelf_unref(HybridShelf *shelf);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(HybridShelf, hybrid_shelf_unref)

/* Why it cannot be opened: for want of one, and not of memory, say. */
bool hybrid_shelf_is_absent(int dir);

/* It has to be opened anew.  Does not block. */
bool hybrid_shelf_is_stale(const HybridShelf *shelf);

/* Sets the room of a writable shelf, so that it will take @size bytes. */
void hybrid_shelf_set_size(HybridShelf *shelf, uint64_t overhead,
                           uint64_t size);

/* Reads the blocks that are present in @places, back to back. */
typedef struct HybridShelfRead {
    HybridShelf *shelf;
    HybridShelfPlaces *places;  /* left with those that are sound */
    unsigned count;
    uint8_t *data;
    unsigned reads;
    unsigned rejected;
} HybridShelfRead;

void hybrid_shelf_read(HybridShelfRead *read);

/* Does not block, and is false unless the host has it all in memory. */
bool hybrid_shelf_try_read(HybridShelfRead *read);

/* visit.c */

/* One writer's hold on a shelf */
typedef struct HybridVisit {
    int dir;
    int lock;
    HybridShelf *shelf;
    uint64_t reach;         /* the slots that it might grow to */
    uint32_t now;
    bool is_absent;         /* it has found no sound shelf */
    HybridShelfSample sample;
} HybridVisit;

/* A chunk that is known to have its digest */
typedef struct HybridOffer {
    GBytes *data;
    uint8_t digest[HYBRID_DIGEST_SIZE];
    uint16_t asked;
    uint16_t along;         /* blocks that enter only if there is room */
    HybridUse use;
} HybridOffer;

/*
 * Takes over @dir, which may be an error.  Makes the shelf if there is none,
 * unless @reach is 0.  @known may spare it the opening.
 */
bool hybrid_visit_begin(HybridVisit *v, int dir, HybridShelf *known,
                        uint64_t reach);
void hybrid_visit_leave(HybridVisit *v);

/* Gives the index the candidates for that many slots, if it has fewer. */
void hybrid_visit_extend_reach(HybridVisit *v, uint64_t reach);

/*
 * Adds to *@written the blocks that have entered.  Returns -EDQUOT if one that
 * is asked for has found no room, or another error.
 */
int hybrid_visit_put(HybridVisit *v, const HybridOffer *offer, unsigned base,
                     HybridShelfQuota quota, uint64_t *written);

/*
 * A step towards a data file of @slots.  Blocks move into free slots, and if
 * they @may_evict, into those of lesser ones.  False if it has got nowhere.
 */
bool hybrid_visit_shrink(HybridVisit *v, uint32_t slots, bool may_evict);

/* Frees what has expired or is over the @quota, and mends the index. */
void hybrid_visit_tidy(HybridVisit *v, HybridShelfQuota quota);

/* The index, the data and the lock.  @visited is NULL if it is not sound. */
void hybrid_delete_shelf(int dir, HybridShelf *visited);

/*
 * Tells the user's other processes that these pieces of a base are being
 * fetched.  Returns a descriptor that holds the claim, -EAGAIN if another has
 * said so first, or another error.
 */
int hybrid_claim(int dir, const HybridBaseName *name, uint64_t first,
                 uint64_t last);

/* sweep.c */

/* Drops @base from this user's shelf @name, if its readers may not read it. */
void hybrid_sweep_exposed(int parent, const char *name,
                          const HybridBaseName *base);

/* ledger.c */

/* Constant, and counted with g_atomic_rc_box_acquire() */
typedef struct HybridLedger {
    int fd;
    ino_t inode;
    HybridLedgerLayout layout;
    HybridMapping *mapping;
} HybridLedger;

/* Makes or mends the ledger of the base with this checked @root. */
void hybrid_ledger_make(int dir, const HybridBaseName *name, GBytes *root,
                        const char *base_path);

/* As for a shelf. */
HybridLedger *hybrid_ledger_reopen(int dir, const HybridBaseName *name,
                                   uint64_t root_bytes, HybridLedger *known);
void hybrid_ledger_unref(HybridLedger *ledger);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(HybridLedger, hybrid_ledger_unref)

bool hybrid_ledger_read_header(int dir, const HybridBaseName *name,
                               HybridLedgerHeader *header, struct stat *st);

/* These two do not block.  The digest is right, or is no chunk's. */
bool hybrid_ledger_has_page(const HybridLedger *ledger, uint64_t rank);
bool hybrid_ledger_digest(const HybridLedger *ledger, uint64_t rank,
                          unsigned number, uint8_t *digest);

/* What @dir has for any piece but a chunk, unchecked; or NULL. */
GBytes *hybrid_ledger_load(int dir, const HybridBaseName *name,
                           uint64_t root_bytes, uint64_t id, uint64_t rank,
                           size_t size);
void hybrid_ledger_save_page(const HybridLedger *ledger, uint64_t rank,
                             GBytes *page);
void hybrid_ledger_save_profile(int dir, const HybridBaseName *name,
                                GBytes *index);

#endif
