/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Well-known rules, to compare the driver's with
 *
 * S3-FIFO (Yang et al., SOSP '23) and ARC (Megiddo and Modha, FAST '03) admit
 * every miss, on probation.  LRU admits on the second or third touch.  All get
 * the driver's scan bypass, and take every other write.
 */

#include "hybrid/plain.h"
#include "hybrid/streams.h"
#include "model.h"

typedef enum List {
    PROBATION,
    PROTECTED,
    GHOST_OF_PROBATION,
    GHOST_OF_PROTECTED,
    LISTS,
} List;

typedef struct Node {
    uint64_t block;         /* first, as the key */
    GList link;
    List list;
    unsigned touches;
} Node;

typedef struct Rival Rival;

/* Notes a touch of @block, and returns whether it is wanted on the tier. */
typedef bool TouchFunc(Rival *r, uint64_t block, Node *node);

struct Rival {
    HybridSlots *map;
    uint64_t capacity;
    GHashTable *nodes;
    GQueue lists[LISTS];    /* newest first */
    HybridStreams streams[2];
    TouchFunc *touch;
    double probation_target;    /* ARC */
    unsigned touches_needed;    /* LRU */
};

static Rival *new_rival(HybridSlots *map, TouchFunc *touch)
{
    Rival *r = g_new0(Rival, 1);

    r->map = map;
    r->capacity = hybrid_policy_capacity(map);
    r->nodes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    r->touch = touch;
    return r;
}

static void destroy(void *state)
{
    g_hash_table_unref(((Rival *)state)->nodes);
    g_free(state);
}

static bool is_ghost(const Node *node)
{
    return node->list >= GHOST_OF_PROBATION;
}

static void move_to(Rival *r, Node *node, List list)
{
    g_queue_unlink(&r->lists[node->list], &node->link);
    g_queue_push_head_link(&r->lists[list], &node->link);
    node->list = list;
}

static Node *add_node(Rival *r, uint64_t block, List list)
{
    Node *node = g_new(Node, 1);

    *node = (Node) { block, { node }, list };
    g_hash_table_add(r->nodes, node);
    g_queue_push_head_link(&r->lists[list], &node->link);
    return node;
}

static void trim(Rival *r, List list, uint64_t length)
{
    while (r->lists[list].length > length) {
        g_hash_table_remove(r->nodes,
                            g_queue_pop_tail_link(&r->lists[list])->data);
    }
}

static bool touch_block(Rival *r, uint64_t block)
{
    return r->touch(r, block, g_hash_table_lookup(r->nodes, &block));
}

static bool is_scan(HybridStreams *streams, uint64_t offset, uint64_t bytes)
{
    return hybrid_stream_size(hybrid_streams_follow(streams, offset, bytes)) >
           HYBRID_SCAN_SIZE;
}

static bool on_read(void *state, uint64_t offset, uint64_t bytes,
                    uint8_t *levels)
{
    HybridSpan span = hybrid_span(offset, bytes);
    Rival *r = state;

    if (is_scan(&r->streams[OP_READ], offset, bytes)) {
        return false;
    }
    for (uint64_t i = 0; i < span.count; i++) {
        levels[i] = touch_block(r, span.block + i) &&
                    !hybrid_slots_find(r->map, span.block + i) ?
                    HYBRID_LEVEL_FAST : HYBRID_STAY;
    }
    return true;
}

static bool on_write(void *state, uint64_t offset, uint64_t bytes,
                     HybridWriteGain gain)
{
    HybridSpan span = hybrid_span(offset, bytes);
    Rival *r = state;

    if (is_scan(&r->streams[OP_WRITE], offset, bytes)) {
        return false;
    }
    for (uint64_t i = 0; i < span.count; i++) {
        touch_block(r, span.block + i);
    }
    return true;
}

/* A block that is still remembered has proved itself. */
static void entered(void *state, uint32_t slot)
{
    Rival *r = state;
    uint64_t block = r->map->slot[slot].block;
    Node *node = g_hash_table_lookup(r->nodes, &block);

    if (!node) {
        add_node(r, block, PROBATION);
    } else if (is_ghost(node)) {
        node->touches = 0;
        move_to(r, node, PROTECTED);
    }
}

/* Gives up the oldest of @list, or sends it round again if it is dirty. */
static uint32_t evict_oldest(Rival *r, List list, List ghosts)
{
    Node *node = g_queue_peek_tail(&r->lists[list]);
    uint32_t slot = hybrid_slots_find(r->map, node->block);
    bool dirty = r->map->slot[slot].state == HYBRID_SLOT_DIRTY;

    node->touches = 0;
    move_to(r, node, dirty ? list : ghosts);
    return dirty ? 0 : slot;
}

typedef uint32_t EvictFunc(Rival *r, List list);

/* Falls back on the other list if all of the @first is dirty. */
static uint32_t evict_from(Rival *r, List first, EvictFunc *evict)
{
    uint32_t slot = 0;

    for (unsigned i = 0; i < 2; i++) {
        List list = first ^ i;

        for (unsigned left = MIN(r->lists[list].length, 256);
             left && !slot; left--) {
            slot = evict(r, list);
        }
    }
    return slot;
}

static bool s3fifo_touch(Rival *r, uint64_t block, Node *node)
{
    if (node && !is_ghost(node)) {
        node->touches = MIN(node->touches + 1, 3);
    }
    return true;
}

static uint32_t s3fifo_evict_one(Rival *r, List list)
{
    Node *node = g_queue_peek_tail(&r->lists[list]);

    if (node->touches > (list == PROBATION)) {
        node->touches = list == PROBATION ? 0 : node->touches - 1;
        move_to(r, node, PROTECTED);
        return 0;
    }
    return evict_oldest(r, list, list + GHOST_OF_PROBATION);
}

static uint32_t s3fifo_evict(void *state)
{
    Rival *r = state;
    bool overfull = r->lists[PROBATION].length > r->capacity / 10;
    uint32_t slot = evict_from(r, overfull ? PROBATION : PROTECTED,
                               s3fifo_evict_one);

    trim(r, GHOST_OF_PROBATION, r->capacity * 9 / 10);
    trim(r, GHOST_OF_PROTECTED, 0);
    return slot;
}

static void *s3fifo_create(HybridSlots *map)
{
    return new_rival(map, s3fifo_touch);
}

static bool arc_touch(Rival *r, uint64_t block, Node *node)
{
    if (node && is_ghost(node)) {
        double step = MAX(1.0, (double)r->lists[node->list ^ 1].length /
                               r->lists[node->list].length);

        r->probation_target += node->list == GHOST_OF_PROBATION ? step : -step;
        r->probation_target = CLAMP(r->probation_target, 0,
                                    (double)r->capacity);
    } else if (node) {
        move_to(r, node, PROTECTED);
    }
    return true;
}

static uint32_t arc_evict_one(Rival *r, List list)
{
    return evict_oldest(r, list, list + GHOST_OF_PROBATION);
}

static uint32_t arc_evict(void *state)
{
    Rival *r = state;
    uint32_t slot = evict_from(r, r->lists[PROBATION].length >
                               r->probation_target ? PROBATION : PROTECTED,
                               arc_evict_one);

    trim(r, GHOST_OF_PROBATION,
         r->capacity - MIN(r->lists[PROBATION].length, r->capacity));
    trim(r, GHOST_OF_PROTECTED,
         r->capacity - r->lists[GHOST_OF_PROBATION].length);
    return slot;
}

static void *arc_create(HybridSlots *map)
{
    return new_rival(map, arc_touch);
}

/* It remembers as many candidates as the driver does. */
static bool lru_touch(Rival *r, uint64_t block, Node *node)
{
    node = node ? node : add_node(r, block, GHOST_OF_PROBATION);
    move_to(r, node, node->list);
    node->touches++;
    trim(r, GHOST_OF_PROBATION, 3ull * r->map->nr_slots);
    return node->touches >= r->touches_needed;
}

static uint32_t lru_evict_one(Rival *r, List list)
{
    return evict_oldest(r, list, GHOST_OF_PROBATION);
}

static uint32_t lru_evict(void *state)
{
    return evict_from(state, PROTECTED, lru_evict_one);
}

static void *lru2_create(HybridSlots *map)
{
    Rival *r = new_rival(map, lru_touch);

    r->touches_needed = 2;
    return r;
}

static void *lru3_create(HybridSlots *map)
{
    Rival *r = new_rival(map, lru_touch);

    r->touches_needed = 3;
    return r;
}

#define RIVAL(name, create, evict) \
    { name, create, destroy, on_read, on_write, NULL, entered, evict }

const Rule s3fifo_rule = RIVAL("s3fifo", s3fifo_create, s3fifo_evict);
const Rule arc_rule = RIVAL("arc", arc_create, arc_evict);
const Rule lru2_rule = RIVAL("lru2", lru2_create, lru_evict);
const Rule lru3_rule = RIVAL("lru3", lru3_create, lru_evict);
