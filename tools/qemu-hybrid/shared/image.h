/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: an image that takes QMP commands, be it running or stopped
 *
 * A command goes to the process that runs the image.  If there is none, the
 * image is opened here, and the same command goes to the same handler.
 */

#ifndef QEMU_HYBRID_IMAGE_H
#define QEMU_HYBRID_IMAGE_H

#include "qapi/qapi-commands-hybrid.h"
#include "shared/running.h"

#define TOOL_QMP_OPTION \
    { "qmp", "SOCKET", "the monitor of the QEMU that runs the image", \
      .repeatable = true }
#define TOOL_NO_WAIT_OPTION \
    { "no-wait", NULL, "leave a running image to finish by itself" }

typedef struct ToolImage {
    const char *name;
    bool running;           /* in another process */
    bool frozen;            /* which only reads it, as below a snapshot */
    bool no_wait;
    ToolProcess process;    /* without a socket if it cannot be reached */
    BlockBackend *blk;      /* then */
} ToolImage;

typedef enum ToolAccess {
    TOOL_LOOK,              /* never keeps a guest from starting */
    TOOL_LOOK_AT_CHAIN,     /* the same, and the top may be qcow2 */
    TOOL_CHANGE,
    TOOL_CHANGE_RUNNING,    /* fails on a stopped image */
    TOOL_CHANGE_FROZEN,     /* also asks a process that only reads it */
} ToolAccess;

/* The first half of tool_image_open(): it opens nothing here. */
ToolStatus tool_image_find(ToolImage *image, const char *name,
                           const ToolArgs *args, ToolAccess access,
                           Error **errp);

/* @options, which may be NULL, apply if the image is opened here. */
ToolStatus tool_image_open(ToolImage *image, const char *name,
                           const ToolArgs *args, ToolAccess access,
                           QDict *options, Error **errp);
void tool_image_close(ToolImage *image);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(ToolImage, tool_image_close)

/* The ToolLayers from the image down, as they are open; NULL on failure. */
GPtrArray *tool_image_layers(ToolImage *image, Error **errp);

/* Sends the commands from now on to one of those. */
void tool_image_select(ToolImage *image, const char *node);

typedef struct ToolQmpCommand {
    const char *name;       /* with underscores */
    void (*handler)(QDict *arguments, QObject **result, Error **errp);
} ToolQmpCommand;

#define TOOL_QMP(name) ((ToolQmpCommand) { #name, qmp_marshal_##name })

/* Takes over @arguments, which may be NULL, and adds the node's name. */
QDict *tool_image_ask(ToolImage *image, ToolQmpCommand command,
                      QDict *arguments, Error **errp);
bool tool_image_do(ToolImage *image, ToolQmpCommand command, QDict *arguments,
                   Error **errp);

/* With TOOL_LOOK and no process to ask, the totals are the last run's. */
HybridStatus *tool_image_status(ToolImage *image, Error **errp);
HybridTierStatus *tool_find_tier(const HybridStatus *status,
                                 HybridTierName name);
QDict *tool_status_to_json(HybridStatus *status);

uint64_t tool_dirty_bytes(const HybridStatus *status);

/* The bytes of work that are left. */
typedef uint64_t ToolWorkFunc(const HybridStatus *status, void *opaque);

/*
 * Shows progress until @left, or without it pending-bytes, is 0.  Returns the
 * last status.  Fails if the mover does, or on Ctrl-C.
 */
HybridStatus *tool_image_wait(ToolImage *image, const char *label,
                              ToolWorkFunc *left, void *opaque, Error **errp);

/* Lets the images that are open here work meanwhile.  False on Ctrl-C. */
bool tool_pause(int64_t ms, Error **errp);

/* text.c */

/* Valid until the end of the calling block. */
#define SIZE_TEXT(bytes) tool_size_text((char[TOOL_SIZE_TEXT]) { 0 }, bytes)
#define TOOL_SIZE_TEXT 16
char *tool_size_text(char *out, uint64_t bytes);

/* The local time, from milliseconds since 1970 */
char *tool_time_text(uint64_t time_ms);

/* Valid UTF-8 without control characters, as images may hold any bytes. */
char *tool_printable(const char *text);

/* As the value of a label in Prometheus's text format */
char *tool_escape_label(const char *text);

/* Replaces the file in one step.  "-" is the standard output. */
bool tool_write_file(const char *path, const GString *text, Error **errp);

#endif
