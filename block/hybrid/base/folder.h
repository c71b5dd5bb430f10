/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The folder of a shared copy, as many processes use it at once
 *
 * Nothing in it is trusted, and any of it may vanish at any time.  All of these
 * functions block, and none fails for a reason that the guest need care about.
 */

#ifndef BLOCK_HYBRID_BASE_FOLDER_H
#define BLOCK_HYBRID_BASE_FOLDER_H

#include "hybrid/pieces.h"

/* Constant, and counted with g_atomic_rc_box_acquire() */
typedef struct HybridFolder {
    char *path;
    char *fast_dir;
    char *base_path;        /* may be empty */
    bool needs_mark;        /* only the image says that it is a fast folder */
    mode_t mode;            /* what the image's own file grants */
    uint64_t limit;
} HybridFolder;

/* One operation's hold on the folder.  Leaving gives up its claims. */
typedef struct HybridVisit {
    const HybridFolder *folder;
    int dir;
    int ledger;
} HybridVisit;

/* Times are in nanoseconds since the epoch, as files have them. */
typedef struct HybridStamp {
    int64_t used;           /* 0: now */
    int64_t evicts_before;  /* pieces that were last used before then may go */
} HybridStamp;

typedef struct HybridStoredPiece {
    uint64_t id;
    GBytes *bytes;
} HybridStoredPiece;

int64_t hybrid_file_time(void);
void hybrid_folder_unref(HybridFolder *folder);

static inline HybridVisit hybrid_visit(const HybridFolder *folder)
{
    return (HybridVisit) { folder, -1, -1 };
}

void hybrid_visit_leave(HybridVisit *v);

bool hybrid_visit_has(HybridVisit *v, uint64_t id);

/*
 * Returns -ENOENT, -EILSEQ if the file is not of @size, or another error.  A
 * @stamp, if given, marks the piece as used.
 */
int hybrid_visit_get(HybridVisit *v, uint64_t id, size_t size,
                     const HybridStamp *stamp, GBytes **bytes);
void hybrid_visit_remove(HybridVisit *v, uint64_t id);

/*
 * Tells other visitors that these ids are being fetched; -EAGAIN if one of them
 * has said so first.  The claim ends with the visit, or with the process.
 */
int hybrid_visit_claim(HybridVisit *v, uint64_t first, uint64_t last);

/* Counts a guest's read of a piece that is not there, and returns the count. */
unsigned hybrid_visit_count_miss(HybridVisit *v, uint64_t id);

/* Adds pieces in order, while there is room.  Returns how many. */
unsigned hybrid_visit_put(HybridVisit *v, const HybridStoredPiece *pieces,
                          unsigned count, HybridStamp stamp);

/* Removes what has expired or is over the limit, and puts the ledger right. */
void hybrid_visit_tidy(HybridVisit *v);
uint64_t hybrid_visit_used(HybridVisit *v);

#endif
