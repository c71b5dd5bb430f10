/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The RAM buffer, which holds what was read around misses
 */

#include "qemu/osdep.h"
#include "qemu/bitmap.h"
#include "qemu/memalign.h"
#include "hybrid/buffer.h"
#include "block/hybrid/stack/private.h"
#include "block/hybrid/stack/readaround.h"

/* A request may straddle two windows. */
#define MAX_LOAD (2 * HYBRID_AROUND_BLOCKS)

/* One wide read. */
typedef struct Load {
    HybridSpan window;
    DECLARE_BITMAP(wanted, MAX_LOAD);
    CoQueue waiters;
    QLIST_ENTRY(Load) next;
} Load;

/* Guarded by the stores' mutex */
struct HybridBuffer {
    uint32_t nr_frames;
    HybridAround *around;   /* made on first use */
    HybridFrames *frames;   /* with @memory; NULL while it is empty */
    uint8_t *memory;
    QLIST_HEAD(, Load) loads;
    uint64_t hit_bytes;
};

HybridBuffer *hybrid_buffer_new(void)
{
    return g_new0(HybridBuffer, 1);
}

static void release_memory(HybridBuffer *b)
{
    g_clear_pointer(&b->frames, hybrid_frames_free);
    qemu_anon_ram_free(g_steal_pointer(&b->memory), hybrid_bytes(b->nr_frames));
}

void hybrid_buffer_free(HybridBuffer *buffer)
{
    release_memory(buffer);
    hybrid_around_free(buffer->around);
    g_free(buffer);
}

void hybrid_buffer_forget(HybridStack *s, HybridSpan span)
{
    Load *load;

    if (s->buffer->frames) {
        hybrid_frames_forget(s->buffer->frames, span);
    }
    QLIST_FOREACH(load, &s->buffer->loads, next) {
        uint64_t first = MAX(span.block, load->window.block);
        uint64_t end = MIN(span.block + span.count,
                           load->window.block + load->window.count);

        if (first < end) {
            bitmap_clear(load->wanted, first - load->window.block, end - first);
        }
    }
}

void hybrid_buffer_empty(HybridStack *s)
{
    release_memory(s->buffer);
    hybrid_buffer_forget(s, (HybridSpan) { 0, HYBRID_MAX_BLOCKS });
}

void hybrid_buffer_resize(HybridStack *s)
{
    HybridBuffer *b = s->buffer;
    uint32_t nr_frames = s->tuning.buffer_size >> HYBRID_BLOCK_BITS;

    if (nr_frames != b->nr_frames) {
        hybrid_buffer_empty(s);
        g_clear_pointer(&b->around, hybrid_around_free);
        b->nr_frames = nr_frames;
    }
}

/* Only the mover's clock can tell when to give the memory back. */
static bool is_on(HybridStack *s)
{
    return s->has_fast_tier && s->buffer->nr_frames &&
           s->demand.mode == HYBRID_MODE_MOVING;
}

HybridBufferStatus *hybrid_buffer_status(HybridStack *s)
{
    HybridBuffer *b = s->buffer;
    uint32_t frames = b->frames ? hybrid_frames_peak(b->frames) : 0;
    HybridBufferStatus status = {
        .size = hybrid_bytes(b->nr_frames),
        .used_bytes = hybrid_bytes(frames),
        .hit_bytes = b->hit_bytes,
    };

    return is_on(s) ? g_memdup2(&status, sizeof(status)) : NULL;
}

uint64_t hybrid_buffer_size_for_base(HybridStack *s)
{
    return s->demand.mode == HYBRID_MODE_MOVING ? s->tuning.buffer_size : 0;
}

void hybrid_buffer_count_hits(HybridStack *s, uint64_t bytes)
{
    s->buffer->hit_bytes += bytes;
}

/* Compressed data is read by the chunk as it is. */
bool hybrid_buffer_applies(HybridStack *s, const HybridSource *source)
{
    if (!is_on(s) || source->tier) {
        return false;
    }
    if (source->run.kind == HYBRID_RUN_ABSENT) {
        return s->bs->backing && s->base_is_cacheable;
    }
    return source->run.kind == HYBRID_RUN_DATA;
}

void hybrid_buffer_plan(HybridStack *s, HybridAroundPlan *plan,
                        HybridIo rest)
{
    HybridBuffer *b = s->buffer;
    HybridSpan window;

    if (plan->decided) {
        return;
    }
    if (!b->around) {
        b->around = hybrid_around_new(b->nr_frames);
    }
    window = hybrid_around_plan(b->around, rest.offset, rest.bytes);
    plan->decided = true;
    if (window.count > hybrid_io_span(rest).count) {
        assert(window.count <= MAX_LOAD);
        plan->window = window;
    }
}

static uint32_t frame_of(const HybridBuffer *b, uint64_t block)
{
    return b->frames ? hybrid_frames_find(b->frames, block) : HYBRID_NO_FRAME;
}

static Load *load_of(const HybridBuffer *b, uint64_t block)
{
    Load *load;

    QLIST_FOREACH(load, &b->loads, next) {
        if (block - load->window.block < load->window.count &&
            test_bit(block - load->window.block, load->wanted)) {
            break;
        }
    }
    return load;
}

static bool is_on_a_tier(HybridStack *s, uint64_t block)
{
    HYBRID_FOREACH_FAST(tier, s) {
        if (hybrid_slots_find(&tier->store.slots, block)) {
            return true;
        }
    }
    return false;
}

/* The blocks that are lacking, and lie in line with @block of @source. */
static void choose_blocks(HybridStack *s, Load *load,
                          const HybridSource *source, uint64_t block)
{
    uint64_t end = MIN(load->window.block + load->window.count,
                       disk_size(s) >> HYBRID_BLOCK_BITS);

    for (uint64_t at = load->window.block; at < end;) {
        HybridSource other = hybrid_locate_below(s, (HybridSpan) {
            at, end - at
        });
        uint64_t run_end = at + other.run.count;
        bool in_line = other.run.kind == source->run.kind &&
                       (other.run.kind == HYBRID_RUN_ABSENT ||
                        (other.store == source->store &&
                         other.run.host_block - at ==
                         source->run.host_block - block));

        for (; in_line && at < run_end; at++) {
            if (frame_of(s->buffer, at) == HYBRID_NO_FRAME &&
                !load_of(s->buffer, at) && !is_on_a_tier(s, at)) {
                set_bit(at - load->window.block, load->wanted);
            }
        }
        at = run_end;
    }
}

/* From the first block that is wanted or in @needed, to the last. */
static HybridSpan span_to_load(const Load *load, HybridSpan needed)
{
    uint64_t first = find_first_bit(load->wanted, MAX_LOAD), end;

    if (first == MAX_LOAD) {
        return needed;
    }
    first = MIN(load->window.block + first, needed.block);
    end = MAX(load->window.block + find_last_bit(load->wanted, MAX_LOAD) + 1,
              needed.block + needed.count);
    return (HybridSpan) { first, end - first };
}

static void keep_block(HybridBuffer *b, uint64_t block, const uint8_t *data)
{
    if (!b->memory && b->nr_frames) {
        /* Unlike the heap, this is sure to go back to the host. */
        b->memory = qemu_anon_ram_alloc(hybrid_bytes(b->nr_frames), NULL, false,
                                        false);
        b->frames = b->memory ? hybrid_frames_new(b->nr_frames) : NULL;
    }
    if (b->memory) {
        memcpy(b->memory + hybrid_bytes(hybrid_frames_insert(b->frames, block)),
               data, HYBRID_BLOCK_SIZE);
    }
}

static void keep_blocks(HybridBuffer *b, const Load *load, HybridSpan span,
                        const uint8_t *data)
{
    for (uint64_t i = find_first_bit(load->wanted, MAX_LOAD); i < MAX_LOAD;
         i = find_next_bit(load->wanted, MAX_LOAD, i + 1)) {
        uint64_t block = load->window.block + i;

        keep_block(b, block, data + hybrid_bytes(block - span.block));
    }
}

void hybrid_buffer_keep_edges(HybridStack *s, HybridIo io,
                              const uint8_t *blocks)
{
    HybridSpan span = hybrid_io_span(io);
    bool head = io.offset % HYBRID_BLOCK_SIZE;
    bool tail = (io.offset + io.bytes) % HYBRID_BLOCK_SIZE;
    uint64_t last = span.count - 1;

    if (is_on(s) && head) {
        keep_block(s->buffer, span.block, blocks);
    }
    if (is_on(s) && tail && (last || !head)) {
        keep_block(s->buffer, span.block + last, blocks + hybrid_bytes(last));
    }
}

/* Reads @span, and serves all of @io from it. */
static int coroutine_fn GRAPH_RDLOCK
co_read_wide(HybridStack *s, const HybridSource *source, HybridIo io,
             HybridSpan span, uint8_t *data)
{
    QEMUIOVector qiov = QEMU_IOVEC_INIT_BUF(qiov, data,
                                            hybrid_bytes(span.count));
    HybridIo wide = { hybrid_bytes(span.block), qiov.size, &qiov };
    uint64_t host_block = source->run.host_block + span.block -
                          hybrid_io_span(io).block;
    int ret = source->run.kind == HYBRID_RUN_ABSENT ?
              hybrid_base_co_read(s->base, wide, NULL) :
              hybrid_store_co_read(source->store,
                                   hybrid_io_at(wide, host_block),
                                   BLKDBG_READ_AIO);

    if (ret == 0) {
        qemu_iovec_from_buf(io.qiov, io.qiov_offset,
                            data + (io.offset - wide.offset), io.bytes);
    }
    return ret;
}

/*
 * Called with the stores' mutex, which it drops meanwhile.  If it fails, the
 * fault may lie in blocks that nobody has asked for.
 */
static void coroutine_fn GRAPH_RDLOCK
co_load(HybridStack *s, const HybridSource *source, HybridIo *io,
        HybridSpan window)
{
    HybridSpan needed = hybrid_io_span(*io), span;
    QEMU_AUTO_VFREE uint8_t *data = NULL;
    Load load = { .window = window };
    int ret;

    choose_blocks(s, &load, source, needed.block);
    span = span_to_load(&load, needed);
    qemu_co_queue_init(&load.waiters);
    QLIST_INSERT_HEAD(&s->buffer->loads, &load, next);
    qemu_mutex_unlock(&s->lock);

    data = qemu_try_blockalign(s->bs, hybrid_bytes(span.count));
    ret = data ? co_read_wide(s, source, *io, span, data) : -ENOMEM;

    qemu_mutex_lock(&s->lock);
    QLIST_REMOVE(&load, next);
    if (ret == 0) {
        keep_blocks(s->buffer, &load, span, data);
        io->bytes = 0;
    }
    qemu_co_queue_restart_all(&load.waiters);
}

void coroutine_fn
hybrid_buffer_co_read(HybridStack *s, HybridSource *source, HybridIo *io,
                      HybridSpan window)
{
    HybridBuffer *b = s->buffer;

    QEMU_LOCK_GUARD(&s->lock);
    while (io->bytes) {
        uint64_t block = hybrid_io_span(*io).block;
        uint32_t frame = frame_of(b, block);
        HybridIo part;

        if (frame == HYBRID_NO_FRAME) {
            Load *load = load_of(b, block);

            if (!load) {
                break;
            }
            qemu_co_queue_wait(&load->waiters, &s->lock);
            continue;
        }
        part = hybrid_io_take(io, hybrid_bytes(block + 1));
        qemu_iovec_from_buf(part.qiov, part.qiov_offset,
                            b->memory + hybrid_io_at(part, frame).offset,
                            part.bytes);
        b->hit_bytes += part.bytes;
        source->run.host_block++;
        source->run.count--;
    }
    if (io->bytes && window.count) {
        co_load(s, source, io, window);
    }
}

static void give_back_when_idle(HybridStack *s, HybridMood mood)
{
    if (mood & HYBRID_MOOD_FELL_IDLE) {
        hybrid_buffer_empty(s);
        hybrid_base_empty_buffer(s->base);
    }
}

static const HybridJob buffer_job = {
    .name = "empty buffer",
    .rank = HYBRID_RANK_TIDY,
    .tick = give_back_when_idle,
    .stop = hybrid_buffer_empty,
};
hybrid_job_init(buffer_job);
