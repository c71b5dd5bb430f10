/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The RAM buffer, which holds what was read around misses
 *
 * It holds what the guest would read, so only a change under a write lock, or
 * another base, can make it wrong.  A range is forgotten as its write lock is
 * released, also by the loads in flight.  Until then nobody reads the range but
 * the holder, who asks the buffer only before changing anything.
 */

#ifndef BLOCK_HYBRID_STACK_READAROUND_H
#define BLOCK_HYBRID_STACK_READAROUND_H

#include "block/hybrid/stack/private.h"

/* What one request has decided; zeroed at first. */
typedef struct HybridAroundPlan {
    bool decided;
    HybridSpan window;      /* empty unless it is wider than the request */
} HybridAroundPlan;

HybridBuffer *hybrid_buffer_new(void);
void hybrid_buffer_free(HybridBuffer *buffer);

bool GRAPH_RDLOCK
hybrid_buffer_applies(HybridStack *s, const HybridSource *source);

/* A sealed base reads around by the chunk, into a buffer of its own. */
uint64_t hybrid_buffer_size_for_base(HybridStack *s);
void hybrid_buffer_count_hits(HybridStack *s, uint64_t bytes);

/* @rest is all that the request has yet to read. */
void hybrid_buffer_plan(HybridStack *s, HybridAroundPlan *plan,
                        HybridIo rest);

/*
 * Serves the start of @io, which lies in @source, or all of it, and moves both
 * on.  The caller holds a range lock, and reads whatever is left.
 */
void coroutine_fn GRAPH_RDLOCK
hybrid_buffer_co_read(HybridStack *s, HybridSource *source, HybridIo *io,
                      HybridSpan window);

/*
 * Keeps those of the whole @blocks that the write @io has covered in part, for
 * the neighbouring write.  To be called right after releasing its lock.
 */
void hybrid_buffer_keep_edges(HybridStack *s, HybridIo io,
                              const uint8_t *blocks);

void hybrid_buffer_forget(HybridStack *s, HybridSpan span);

/* Forgets everything, and gives the memory back. */
void hybrid_buffer_empty(HybridStack *s);

/* Follows the option. */
void hybrid_buffer_resize(HybridStack *s);

/* NULL if it is off. */
HybridBufferStatus *hybrid_buffer_status(HybridStack *s);

#endif
