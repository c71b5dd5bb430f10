/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: drawing a picture of the disk, as text and as SVG
 */

#include "qemu/osdep.h"
#include "commands/map.h"

#define TEXT_COLUMNS    64

#define SVG_COLUMNS     128
#define CELL_WIDTH      6
#define ROW_HEIGHT      11
#define INK_HEIGHT      10
#define LEFT            72
#define MARGIN          16
#define LINE            22
#define SVG_WIDTH       (LEFT + SVG_COLUMNS * CELL_WIDTH + MARGIN)
#define GLYPH_WIDTH     7
#define ROWS_PER_LABEL  4

static void put_letter(GString *out, const ToolInk *ink, bool capital,
                       bool colour)
{
    char letter = capital ? g_ascii_toupper(ink->letter) : ink->letter;

    if (colour && capital) {
        g_string_append_printf(out, "\033[38;5;16;48;5;%um%c\033[m", ink->ansi,
                               letter);
    } else if (colour) {
        g_string_append_printf(out, "\033[38;5;%um%c\033[m", ink->ansi, letter);
    } else {
        g_string_append_c(out, letter);
    }
}

static void put_cell(GString *out, const ToolPicture *picture,
                     const ToolPanel *panel, unsigned index, bool colour)
{
    for (unsigned ink = 0; ink < TOOL_MAX_INKS; ink++) {
        uint64_t bytes = panel->cells[index][ink];

        if (bytes) {
            put_letter(out, &panel->inks[ink], bytes * 2 >= picture->cell_size,
                       colour);
            return;
        }
    }
    g_string_append_c(out, '.');
}

static void put_panel(GString *out, const ToolPicture *picture,
                      const ToolPanel *panel, bool colour)
{
    bool is_empty = true;

    g_string_append_printf(out, "\n%s:", panel->title);
    for (const ToolInk *ink = panel->inks; ink < panel->inks + TOOL_MAX_INKS;
         ink++) {
        if (ink->total) {
            g_string_append(out, "  ");
            put_letter(out, ink, true, colour);
            g_string_append_printf(out, " %s %s", ink->label,
                                   SIZE_TEXT(ink->total));
            is_empty = false;
        }
    }
    for (unsigned i = 0; !is_empty && i < picture->nr_cells; i++) {
        if (i % TEXT_COLUMNS == 0) {
            g_string_append_printf(out, "\n%10s  ",
                                   SIZE_TEXT(picture->offset +
                                             i * picture->cell_size));
        }
        put_cell(out, picture, panel, i, colour);
    }
    g_string_append(out, is_empty ? "  nothing\n" : "\n");
}

void tool_draw_text(GString *out, const ToolPicture *picture, bool colour)
{
    g_string_append_printf(out, "%s\n", picture->caption);
    for (unsigned p = 0; p < TOOL_PANELS; p++) {
        put_panel(out, picture, &picture->panels[p], colour);
    }
}

static void svg_text(GString *out, unsigned x, unsigned y, const char *style,
                     const char *text)
{
    g_autofree char *escaped = g_markup_escape_text(text, -1);

    g_string_append_printf(out, "<text x=\"%u\" y=\"%u\"%s>%s</text>\n", x, y,
                           style, escaped);
}

static void svg_box(GString *out, unsigned x, unsigned y, unsigned width,
                    unsigned height, uint32_t rgb)
{
    g_string_append_printf(out, "<rect x=\"%u\" y=\"%u\" width=\"%u\" "
                           "height=\"%u\" fill=\"#%06x\"/>\n", x, y, width,
                           height, rgb);
}

/* Stacks a cell's inks from the bottom up; the least bit gets a pixel. */
static void stack_cell(GString **paths, const ToolPicture *picture,
                       const uint64_t *bytes, unsigned x, unsigned bottom)
{
    uint64_t sum = 0, below = 0;
    unsigned used = 0;

    /* A block can be both pinned and dirty. */
    for (unsigned ink = 0; ink < TOOL_MAX_INKS; ink++) {
        sum += bytes[ink];
    }
    sum = MAX(sum, picture->cell_size);
    for (unsigned ink = 0; ink < TOOL_MAX_INKS && used < INK_HEIGHT; ink++) {
        unsigned top;

        if (bytes[ink]) {
            below += bytes[ink];
            top = MAX(used + 1, (below * INK_HEIGHT + sum / 2) / sum);
            g_string_append_printf(paths[ink], "M%u %uh%dv%uh-%dz", x,
                                   bottom - top, CELL_WIDTH, top - used,
                                   CELL_WIDTH);
            used = top;
        }
    }
}

static void svg_cells(GString *out, const ToolPicture *picture,
                      const ToolPanel *panel, unsigned top)
{
    GString *paths[TOOL_MAX_INKS];

    for (unsigned ink = 0; ink < TOOL_MAX_INKS; ink++) {
        paths[ink] = g_string_new(NULL);
    }
    for (unsigned i = 0; i < picture->nr_cells; i++) {
        unsigned row = i / SVG_COLUMNS, y = top + row * ROW_HEIGHT;

        if (i % SVG_COLUMNS == 0) {
            svg_box(out, LEFT, y,
                    MIN(SVG_COLUMNS, picture->nr_cells - i) * CELL_WIDTH,
                    INK_HEIGHT, 0xf1f3f5);
        }
        if (i % (SVG_COLUMNS * ROWS_PER_LABEL) == 0) {
            svg_text(out, LEFT - CELL_WIDTH, y + INK_HEIGHT - 1,
                     " text-anchor=\"end\" font-size=\"10\" fill=\"#666\"",
                     SIZE_TEXT(picture->offset + i * picture->cell_size));
        }
        stack_cell(paths, picture, panel->cells[i],
                   LEFT + i % SVG_COLUMNS * CELL_WIDTH, y + INK_HEIGHT);
    }
    for (unsigned ink = 0; ink < TOOL_MAX_INKS; ink++) {
        if (paths[ink]->len) {
            g_string_append_printf(out, "<path fill=\"#%06x\" d=\"%s\"/>\n",
                                   panel->inks[ink].rgb, paths[ink]->str);
        }
        g_string_free(paths[ink], true);
    }
}

static void svg_legend(GString *out, const ToolPanel *panel, unsigned y)
{
    unsigned x = LEFT;

    for (const ToolInk *ink = panel->inks; ink < panel->inks + TOOL_MAX_INKS;
         ink++) {
        if (ink->total) {
            g_autofree char *text = g_strdup_printf("%s %s", ink->label,
                                                    SIZE_TEXT(ink->total));

            svg_box(out, x, y - INK_HEIGHT, INK_HEIGHT, INK_HEIGHT, ink->rgb);
            svg_text(out, x + INK_HEIGHT + 4, y, "", text);
            x += strlen(text) * GLYPH_WIDTH + LINE;
        }
    }
}

void tool_draw_svg(GString *out, const ToolPicture *picture)
{
    unsigned grid = DIV_ROUND_UP(picture->nr_cells, SVG_COLUMNS) * ROW_HEIGHT;
    unsigned panel_height = grid + 2 * LINE + MARGIN / 2;
    unsigned y = MARGIN + LINE;
    unsigned height = y + TOOL_PANELS * panel_height + MARGIN / 2;

    g_string_append_printf(out, "<svg xmlns=\"http://www.w3.org/2000/svg\" "
                           "width=\"%d\" height=\"%u\" viewBox=\"0 0 %d %u\" "
                           "font-family=\"sans-serif\" font-size=\"12\" "
                           "fill=\"#222\" shape-rendering=\"crispEdges\">\n",
                           SVG_WIDTH, height, SVG_WIDTH, height);
    svg_box(out, 0, 0, SVG_WIDTH, height, 0xffffff);
    svg_text(out, LEFT, y - MARGIN / 2, " font-size=\"15\"", picture->caption);
    for (unsigned p = 0; p < TOOL_PANELS; p++, y += panel_height) {
        const ToolPanel *panel = &picture->panels[p];

        svg_text(out, LEFT, y + LINE - 6, " font-weight=\"bold\"",
                 panel->title);
        svg_cells(out, picture, panel, y + LINE);
        svg_legend(out, panel, y + LINE + grid + MARGIN);
    }
    g_string_append(out, "</svg>\n");
}
