/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Which block is in which frame of the RAM buffer
 */

#include "hybrid/plain.h"
#include "hybrid/buffer.h"

typedef struct Frame {
    uint64_t block;         /* first, as the key */
    GList link;
} Frame;

struct HybridFrames {
    GHashTable *by_block;
    GQueue in_use;          /* the next to go comes last */
    GQueue free;
    uint32_t count;
    uint32_t peak;
    Frame frame[];
};

HybridFrames *hybrid_frames_new(uint32_t count)
{
    HybridFrames *frames = g_malloc0(sizeof(*frames) + count * sizeof(Frame));

    frames->by_block = g_hash_table_new(g_int64_hash, g_int64_equal);
    frames->count = count;
    return frames;
}

void hybrid_frames_free(HybridFrames *frames)
{
    if (frames) {
        g_hash_table_unref(frames->by_block);
        g_free(frames);
    }
}

uint32_t hybrid_frames_peak(const HybridFrames *frames)
{
    return frames->peak;
}

uint32_t hybrid_frames_find(const HybridFrames *frames, uint64_t block)
{
    const Frame *frame = g_hash_table_lookup(frames->by_block, &block);

    return frame ? frame - frames->frame : HYBRID_NO_FRAME;
}

static void release(HybridFrames *frames, Frame *frame)
{
    g_hash_table_remove(frames->by_block, frame);
    g_queue_unlink(&frames->in_use, &frame->link);
    g_queue_push_head_link(&frames->free, &frame->link);
}

uint32_t hybrid_frames_insert(HybridFrames *frames, uint64_t block)
{
    Frame *frame;

    if (frames->in_use.length == frames->count) {
        release(frames, g_queue_peek_tail(&frames->in_use));
    }
    frame = frames->free.length ? g_queue_pop_head_link(&frames->free)->data :
                                  &frames->frame[frames->peak++];
    *frame = (Frame) { block, { frame } };
    g_hash_table_add(frames->by_block, frame);
    g_queue_push_head_link(&frames->in_use, &frame->link);
    return frame - frames->frame;
}

void hybrid_frames_forget(HybridFrames *frames, HybridSpan span)
{
    if (span.count <= frames->in_use.length) {
        for (uint64_t block = span.block; block < span.block + span.count;
             block++) {
            Frame *frame = g_hash_table_lookup(frames->by_block, &block);

            if (frame) {
                release(frames, frame);
            }
        }
        return;
    }
    for (GList *link = frames->in_use.head; link;) {
        Frame *frame = link->data;

        link = link->next;
        if (frame->block - span.block < span.count) {
            release(frames, frame);
        }
    }
}
