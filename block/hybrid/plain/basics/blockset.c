/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Ordered sets of blocks
 */

#include "hybrid/plain.h"
#include "hybrid/boot.h"
#include "hybrid/codec.h"

#define SPAN_SIZE 10

/* Far-flung spans take many nodes each; this keeps a set within 16 MiB. */
#define MAX_NODES ((1 << 17) - 32)

void hybrid_set_clear(HybridBlockSet *set)
{
    hybrid_rangemap_clear(&set->members);
    g_clear_pointer(&set->order, g_array_unref);
    set->blocks = 0;
}

static bool append(HybridBlockSet *set, HybridSpan span)
{
    unsigned spans = hybrid_set_spans(set);
    HybridSpan *last = spans ? &g_array_index(set->order, HybridSpan,
                                              spans - 1) : NULL;

    if (last && last->block + last->count == span.block) {
        last->count += span.count;
    } else if (spans < HYBRID_MAX_SET_SPANS &&
               set->members.in_use < MAX_NODES) {
        if (!set->order) {
            set->order = g_array_new(false, false, sizeof(HybridSpan));
        }
        g_array_append_val(set->order, span);
    } else {
        return false;
    }
    hybrid_rangemap_set(&set->members, span.block, span.count, 1);
    set->blocks += span.count;
    return true;
}

bool hybrid_set_add(HybridBlockSet *set, HybridSpan span, uint64_t limit)
{
    while (span.count) {
        HybridSpan run = span;

        if (!hybrid_rangemap_run(&set->members, run.block, &run.count)) {
            run.count = MIN(run.count, limit - MIN(limit, set->blocks));
            if (!run.count || !append(set, run)) {
                return false;
            }
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return true;
}

bool hybrid_set_add_all(HybridBlockSet *set, const HybridBlockSet *from,
                        uint64_t limit)
{
    for (unsigned i = 0; i < hybrid_set_spans(from); i++) {
        if (!hybrid_set_add(set, hybrid_set_span(from, i), limit)) {
            return false;
        }
    }
    return true;
}

void hybrid_set_remove(HybridBlockSet *set, HybridSpan gone)
{
    uint64_t gone_end = gone.block + gone.count;
    HybridBlockSet rest = { 0 };

    for (unsigned i = 0; i < hybrid_set_spans(set); i++) {
        HybridSpan span = hybrid_set_span(set, i);
        uint64_t end = span.block + span.count;

        if (span.block < gone.block) {
            append(&rest, (HybridSpan) {
                span.block, MIN(end, gone.block) - span.block
            });
        }
        if (end > gone_end) {
            span.block = MAX(span.block, gone_end);
            append(&rest, (HybridSpan) { span.block, end - span.block });
        }
    }
    hybrid_set_clear(set);
    *set = rest;
}

GBytes *hybrid_set_encode(const HybridBlockSet *set)
{
    size_t size = (size_t)hybrid_set_spans(set) * SPAN_SIZE;
    uint8_t *data = g_malloc(size), *pos = data;

    for (unsigned i = 0; i < hybrid_set_spans(set); i++) {
        hybrid_put(&pos, hybrid_set_span(set, i).block, 5);
        hybrid_put(&pos, hybrid_set_span(set, i).count, 5);
    }
    return data ? g_bytes_new_take(data, size) : NULL;
}

const char *hybrid_set_decode(HybridBlockSet *set, GBytes *data)
{
    HybridReader r = { 0 };

    if (data) {
        r.pos = g_bytes_get_data(data, &r.left);
    }
    hybrid_set_clear(set);
    while (r.left) {
        HybridSpan span;

        span.block = hybrid_get(&r, 5);
        span.count = hybrid_get(&r, 5);
        if (r.overrun || !span.count ||
            span.block + span.count > HYBRID_MAX_BLOCKS ||
            hybrid_rangemap_next(&set->members, span.block,
                                 span.block + span.count) !=
            span.block + span.count || !append(set, span)) {
            hybrid_set_clear(set);
            return "a list of pins is malformed";
        }
    }
    return NULL;
}
