/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The decisions of the RAM buffer: how far to read around a miss, and which
 * blocks to keep.  The bytes themselves are the caller's, in numbered frames.
 */

#ifndef HYBRID_BUFFER_H
#define HYBRID_BUFFER_H

#include "hybrid/streams.h"

/* The widest window; none crosses a multiple of its own width. */
#define HYBRID_AROUND_BLOCKS    HYBRID_EXTENT_BLOCKS

#define HYBRID_NO_FRAME         UINT32_MAX

/* around.c */

typedef struct HybridAround HybridAround;

HybridAround *hybrid_around_new(uint32_t frames);
void hybrid_around_free(HybridAround *around);

/*
 * To be told of each request that no tier can serve in full, from its first
 * such byte on.  Returns the blocks worth reading with it, its own included.
 */
HybridSpan hybrid_around_plan(HybridAround *around, uint64_t offset,
                              uint64_t bytes);

/* frames.c */

typedef struct HybridFrames HybridFrames;

HybridFrames *hybrid_frames_new(uint32_t count);
void hybrid_frames_free(HybridFrames *frames);

/* The most that have been in use at once; they are the lowest. */
uint32_t hybrid_frames_peak(const HybridFrames *frames);

uint32_t hybrid_frames_find(const HybridFrames *frames, uint64_t block);

/* A frame for @block, which has none.  The oldest block may have to go. */
uint32_t hybrid_frames_insert(HybridFrames *frames, uint64_t block);
void hybrid_frames_forget(HybridFrames *frames, HybridSpan span);

#endif
