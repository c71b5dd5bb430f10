/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid map
 */

#include "qemu/osdep.h"
#include "qapi/qapi-visit-hybrid.h"
#include "qapi/qobject-input-visitor.h"
#include "qemu/cutils.h"
#include "commands/commands.h"
#include "commands/map.h"

#define TEXT_CELLS  512
#define SVG_CELLS   2048

enum { HOT, LUKEWARM, COOL };

static const ToolPanel blank_panels[TOOL_PANELS] = {
    [TOOL_PANEL_TIER] = { "Where reads go", {
        { "ram",        'r', 0xcc79a7, 175 },
        { "fast",       'f', 0xe69f00, 214 },
        { "warm",       'w', 0x009e73, 36 },
        { "home",       'h', 0x0072b2, 32 },
        { "archive",    'a', 0x5d3a9b, 98 },
        { "base",       'b', 0xa9bfd1, 110 },
    } },
    [TOOL_PANEL_HEAT] = { "Heat on the fast tiers", {
        [HOT]      = { "hot",  'h', 0xa50f15, 196 },
        [LUKEWARM] = { "mild", 'm', 0xf1683f, 209 },
        [COOL]     = { "cool", 'c', 0xfcbf9b, 223 },
    } },
    [TOOL_PANEL_PINS] = { "Pins, and data that home lacks", {
        { "pinned by hand",     'p', 0x222222, 201 },
        { "pinned by boots",    'b', 0x009e73, 36 },
        { "dirty",              'd', 0xd55e00, 166 },
    } },
};

/* Heat halves as it ages, so the steps are shares of the hottest cell's. */
static unsigned heat_ink(uint64_t heat, uint64_t hottest)
{
    return heat * 2 > hottest ? HOT : heat * 8 > hottest ? LUKEWARM : COOL;
}

static void ink_cell(ToolPicture *picture, unsigned index,
                     const HybridMapCell *c, uint64_t hottest)
{
    uint64_t bytes[TOOL_PANELS][TOOL_MAX_INKS] = {
        [TOOL_PANEL_TIER] = { c->ram, c->fast, c->warm, c->home, c->archive,
                              c->base },
        [TOOL_PANEL_PINS] = { c->manual_pinned, c->boot_pinned, c->dirty },
    };

    bytes[TOOL_PANEL_HEAT][heat_ink(c->heat, hottest)] = c->ram + c->fast +
                                                         c->warm;
    for (unsigned p = 0; p < TOOL_PANELS; p++) {
        for (unsigned ink = 0; ink < TOOL_MAX_INKS; ink++) {
            picture->panels[p].cells[index][ink] = bytes[p][ink];
            picture->panels[p].inks[ink].total += bytes[p][ink];
        }
    }
}

static void compose(ToolPicture *picture, const HybridMap *map,
                    const char *name)
{
    g_autofree char *printable = tool_printable(name);
    uint64_t hottest = 0;
    unsigned index = 0;

    *picture = (ToolPicture) {
        .caption = g_strdup_printf("%s: %s, in cells of %s", printable,
                                   SIZE_TEXT(map->length),
                                   SIZE_TEXT(map->cell_size)),
        .offset = map->offset,
        .cell_size = MAX(map->cell_size, 1),
    };
    for (HybridMapCellList *c = map->cells; c; c = c->next) {
        hottest = MAX(hottest, c->value->heat);
        picture->nr_cells++;
    }
    for (unsigned p = 0; p < TOOL_PANELS; p++) {
        picture->panels[p] = blank_panels[p];
        picture->panels[p].cells = g_malloc0_n(picture->nr_cells,
                                               sizeof(*blank_panels->cells));
    }
    for (HybridMapCellList *c = map->cells; c; c = c->next) {
        ink_cell(picture, index++, c->value, hottest);
    }
}

static bool draw(QDict *json, const ToolArgs *args, Error **errp)
{
    const char *svg = tool_option(args, "svg");
    Visitor *v = qobject_input_visitor_new(QOBJECT(json));
    g_autoptr(GString) text = g_string_new(NULL);
    g_autoptr(HybridMap) map = NULL;
    ToolPicture picture;

    visit_type_HybridMap(v, NULL, &map, errp);
    visit_free(v);
    if (!map) {
        return false;
    }
    compose(&picture, map, args->operands[0]);
    if (svg) {
        tool_draw_svg(text, &picture);
    } else {
        tool_draw_text(text, &picture, isatty(STDOUT_FILENO) &&
                                       !g_getenv("NO_COLOR"));
        tool_say("%s", text->str);
    }
    for (unsigned p = 0; p < TOOL_PANELS; p++) {
        g_free(picture.panels[p].cells);
    }
    g_free(picture.caption);
    return !svg || tool_write_file(svg, text, errp);
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    const char *given = tool_option(args, "cells");
    uint64_t cells = tool_option(args, "svg") ? SVG_CELLS : TEXT_CELLS;
    uint64_t offset = 0, length = INT64_MAX;
    g_auto(ToolImage) image = { 0 };
    g_autoptr(QDict) json = NULL;
    ToolStatus status;
    QDict *request;

    if (!tool_size_option(args, "offset", &offset, errp) ||
        !tool_size_option(args, "length", &length, errp)) {
        return TOOL_USAGE;
    }
    if (given && parse_uint_full(given, 10, &cells) < 0) {
        error_setg(errp, "--cells takes a number");
        return TOOL_USAGE;
    }
    status = tool_image_open(&image, args->operands[0], args, TOOL_LOOK, NULL,
                             errp);
    if (status != TOOL_OK) {
        return status;
    }
    request = qdict_new();
    qdict_put_int(request, "offset", offset);
    qdict_put_int(request, "length", length);
    qdict_put_int(request, "cells", cells);
    json = tool_image_ask(&image, TOOL_QMP(query_hybrid_map), request, errp);
    if (!json || !draw(json, args, errp)) {
        return TOOL_FAILED;
    }
    tool_emit(json);
    return TOOL_OK;
}

const ToolCommand tool_map_command = {
    .name = "map",
    .summary = "draw the disk by tier, heat and pins",
    .operands = "IMAGE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Draws the guest's disk three times: by where a read would go, by how\n"
        "hot the data on the fast tiers is, and by pins and dirty data.  In\n"
        "the terminal a cell shows the first entry of the legend that it has\n"
        "any of, as a capital if that fills half of it.  In SVG a cell is\n"
        "filled in proportion.",
    .examples =
        "qemu-hybrid map /hdd/vm1.hyb\n"
        "qemu-hybrid map /hdd/vm1.hyb --offset 1G --length 256M\n"
        "qemu-hybrid map /hdd/vm1.hyb --svg vm1.svg",
    .options = (const ToolOption[]) {
        { "svg", "FILE", "draw into this file; - is the standard output" },
        { "offset", "SIZE", "where on the disk to start" },
        { "length", "SIZE", "how much of it to show" },
        { "cells", "N", "at most this many (default: 512; SVG: 2048)" },
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run,
};
