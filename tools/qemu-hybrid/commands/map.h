/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: a picture of the disk, and the ways to draw it
 */

#ifndef QEMU_HYBRID_MAP_H
#define QEMU_HYBRID_MAP_H

#include "shared/image.h"

#define TOOL_MAX_INKS 6

typedef struct ToolInk {
    const char *label;
    char letter;
    uint32_t rgb;
    uint8_t ansi;           /* of 256 colours */
    uint64_t total;         /* bytes, over all cells */
} ToolInk;

/* One view of the disk: the bytes of each cell that each ink stands for. */
typedef struct ToolPanel {
    const char *title;
    ToolInk inks[TOOL_MAX_INKS];    /* the most telling one first */
    uint64_t (*cells)[TOOL_MAX_INKS];
} ToolPanel;

enum {
    TOOL_PANEL_TIER,
    TOOL_PANEL_HEAT,
    TOOL_PANEL_PINS,
    TOOL_PANELS,
};

typedef struct ToolPicture {
    char *caption;
    uint64_t offset;
    uint64_t cell_size;
    unsigned nr_cells;
    ToolPanel panels[TOOL_PANELS];
} ToolPicture;

/* map-draw.c */
void tool_draw_text(GString *out, const ToolPicture *picture, bool colour);
void tool_draw_svg(GString *out, const ToolPicture *picture);

#endif
