/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The lines of a text file, however it was saved
 *
 * The file may be compressed with zstd, be UTF-16 with a byte-order mark, and
 * end its lines in any of the usual ways.
 */

#ifndef REPLAY_LINES_H
#define REPLAY_LINES_H

#include <glib.h>

typedef struct Lines Lines;

/* "-" is the standard input. */
Lines *lines_open(const char *path, GError **error);
void lines_close(Lines *lines);

/* NULL at the end, or on an error.  The caller may change the line. */
char *lines_next(Lines *lines, GError **error);

#endif
