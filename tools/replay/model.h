/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An image with one fast tier, and no data
 *
 * The map, allocator, log, policy and buffer are the driver's own.  Only the
 * I/O is left out, and the mover takes no time.
 */

#ifndef REPLAY_MODEL_H
#define REPLAY_MODEL_H

#include "hybrid/policy.h"
#include "trace.h"

/* What enters the tier and what leaves it; see hybrid/policy.h. */
typedef struct Rule {
    const char *name;
    void *(*create)(HybridSlots *map);
    void (*destroy)(void *state);
    bool (*read)(void *state, uint64_t offset, uint64_t bytes, uint8_t *levels);
    bool (*write)(void *state, uint64_t offset, uint64_t bytes,
                  HybridWriteGain gain);
    void (*flush)(void *state);     /* may be NULL */
    void (*entered)(void *state, uint32_t slot);

    /* Never a dirty slot.  The caller removes it; 0 if none was found. */
    uint32_t (*evict)(void *state);
} Rule;

/* The driver's rule comes first, and NULL last. */
extern const Rule *const rules[];
extern const Rule s3fifo_rule, arc_rule, lru2_rule, lru3_rule;

typedef struct Setup {
    const Rule *rule;
    uint64_t tier_size;     /* 0 for none */
    uint64_t buffer_size;
    unsigned dirty_share;
    bool writethrough;
} Setup;

typedef struct Result {
    uint64_t slow_reads;
    uint64_t slow_read_bytes;
    uint64_t slow_writes;
    uint64_t tier_written_bytes;
    double slow_seconds;
} Result;

/* False if there is not enough memory. */
bool model_run(const Setup *setup, const Trace *trace, Result *result);

#endif
