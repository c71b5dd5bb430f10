/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a block trace
 */

#ifndef REPLAY_TRACE_H
#define REPLAY_TRACE_H

#include "hybrid/plain.h"

typedef enum Op {
    OP_READ,
    OP_WRITE,
    OP_FLUSH,
} Op;

typedef struct Request {
    uint64_t offset;
    uint32_t bytes;
    uint8_t op;
    uint16_t device;
} Request;

typedef struct Trace {
    GArray *requests;       /* the devices lie one after another */
    uint64_t reads;
    uint64_t writes;
    uint64_t odd_offsets;   /* that are no whole number of sectors */
    uint64_t odd_lengths;
    uint64_t footprint;     /* blocks */
} Trace;

/* The file is CSV, plain or compressed with zstd. */
bool trace_load(Trace *trace, const char *path, GError **error);
void trace_destroy(Trace *trace);

#endif
