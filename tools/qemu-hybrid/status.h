/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the ways in which the status of images is shown
 */

#ifndef QEMU_HYBRID_STATUS_H
#define QEMU_HYBRID_STATUS_H

#include "image.h"

/* What one image was like at one time. */
typedef struct ToolSample {
    const char *name;
    bool running;
    bool live;              /* the counters are those of its process */
    int64_t time_us;
    HybridStatus *status;   /* NULL if there is none, and then: */
    Error *error;
} ToolSample;

/* status-text.c */
void tool_format_status(GString *out, const ToolSample *sample);
void tool_format_rates(GString *out, const ToolSample *now,
                       const ToolSample *before, int count);

/* status-metrics.c */
void tool_format_metrics(GString *out, const ToolSample *samples, int count);

#endif
