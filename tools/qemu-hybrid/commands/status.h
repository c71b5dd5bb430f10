/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the ways in which the status of images is shown
 */

#ifndef QEMU_HYBRID_STATUS_H
#define QEMU_HYBRID_STATUS_H

#include "shared/image.h"

/* What one image was like at one time. */
typedef struct ToolSample {
    char *name;
    char *format;
    bool sealed;
    bool has_epochs;
    bool running;
    bool frozen;            /* a process keeps it from changing */
    bool live;              /* the counters are those of its process */
    int64_t time_us;
    Error *error;

    /* NULL after an error, for another format, and for a sealed base below. */
    HybridStatus *status;
    struct ToolSample *below;
} ToolSample;

/* Whether home alone is no disk that ever existed */
bool tool_lacks_point(const HybridStatus *status);

/* Only the writer knows how far its recovery point is behind in time. */
bool tool_point_has_age(const ToolSample *sample);

/* Of the sample and all below it */
bool tool_chain_is_complete(const ToolSample *sample);
uint64_t tool_chain_dirty_bytes(const ToolSample *sample);

/* status-text.c */
void tool_format_status(GString *out, const ToolSample *sample);
void tool_format_rates(GString *out, const ToolSample *now,
                       const ToolSample *before, int count);

/* status-metrics.c */
void tool_format_metrics(GString *out, const ToolSample *samples, int count);

#endif
