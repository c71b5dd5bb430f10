/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The resume file, which lets a process go on where a killed one stopped
 *
 * The host's page cache keeps the data of a killed process.  This file, mapped,
 * keeps the notes of home and the writer (see hybrid/notes.h).  They count only
 * in the same boot of the host, and while nobody else has written to the image.
 *
 * Every function takes NULL for no file.
 */

#ifndef BLOCK_HYBRID_STORE_RESUME_H
#define BLOCK_HYBRID_STORE_RESUME_H

#include "block/hybrid/store/store.h"

HybridResume *hybrid_resume_open(const char *path, bool required, Error **errp);
void hybrid_resume_close(HybridResume *resume);

/*
 * Before home is loaded: forgets notes that are not for the image as it is, or
 * with @discard any.  Fails instead if resuming is required.
 */
bool hybrid_resume_begin(HybridResume *resume, const HybridSuper *home,
                         bool discard, Error **errp);

/* Appends what a store's log, just replayed, lacks. */
bool hybrid_resume_collect(HybridStore *store, GByteArray *notes, Error **errp);

/*
 * With the stores' mutex, and all of their changes durable: takes notes of
 * @home and of @writer, if there is one, or with NULL for both of neither.
 */
void GRAPH_RDLOCK hybrid_resume_keep(HybridResume *resume, HybridStore *home,
                                     HybridStore *writer);

/* Before a superblock is written, and again once it is durable. */
void hybrid_resume_note_super(HybridStore *store, uint64_t generation);

/* A kill may now lose writes, whatever the notes say. */
void hybrid_resume_spoil(HybridResume *resume);

#endif
