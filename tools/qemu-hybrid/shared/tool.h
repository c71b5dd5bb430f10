/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: what all commands have in common
 *
 * A command is a file in commands/ that defines a ToolCommand, and a line in
 * commands.h there.
 */

#ifndef QEMU_HYBRID_TOOL_H
#define QEMU_HYBRID_TOOL_H

#include "hybrid/control.h"
#include "qapi/error.h"
#include "qobject/qdict.h"
#include "system/block-backend.h"

/* The exit codes */
typedef enum ToolStatus {
    TOOL_OK,
    TOOL_FAILED,
    TOOL_USAGE,
    TOOL_BUSY,              /* another process has the image open */
    TOOL_DAMAGED,
    TOOL_INTERRUPTED = 130,
} ToolStatus;

typedef struct ToolOption {
    const char *name;
    const char *value;      /* its name in the help; NULL for a flag */
    const char *help;
    char letter;
    bool repeatable;        /* a KEY=VALUE list adds up without this */
} ToolOption;

typedef struct ToolArgs {
    char **operands;        /* ends with NULL */
    int count;
    GHashTable *options;
} ToolArgs;

typedef struct ToolCommand {
    const char *name;
    const char *summary;
    const char *operands;   /* as the help shows them */
    int min_operands;
    int max_operands;
    const char *description;
    const char *examples;
    const ToolOption *options;  /* ends with an empty one; may be NULL */

    /* It gets its arguments unparsed, and neither block layer nor handlers. */
    bool external;

    /* Sets @errp unless it returns TOOL_OK, or has said all there is to say. */
    ToolStatus (*run)(const ToolArgs *args, Error **errp);
} ToolCommand;

/* args.c */

/* Returns false, without an error, after it has printed the help. */
bool tool_parse_args(const ToolCommand *command, int argc, char **argv,
                     ToolArgs *args, Error **errp);

void tool_free_args(ToolArgs *args);

/* NULL if it was not given; a flag that was has the empty string. */
const char *tool_option(const ToolArgs *args, const char *name);

/* Each value of an option that is @repeatable, and then NULL; or only NULL. */
char **tool_option_values(const ToolArgs *args, const char *name);

/* Takes 4096, 512M, 1.5G, 2GiB, "2 gb": all units are powers of 1024. */
bool tool_parse_size(const char *text, uint64_t *size, Error **errp);

/* Also takes +1G and -1G, which count from the *@size that comes in. */
bool tool_parse_resize(const char *text, uint64_t *size, Error **errp);

/* Takes 90s, 15m, 12h, 30d, 2w, and 0. */
bool tool_parse_duration(const char *text, uint64_t *seconds, Error **errp);

/* Leaves *@size alone if the option was not given. */
bool tool_size_option(const ToolArgs *args, const char *name, uint64_t *size,
                      Error **errp);

/* output.c */

void tool_set_output(bool json, bool quiet, bool progress);
bool tool_wants_json(void);

/* Prints for people: nothing with --json or --quiet. */
void tool_say(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* Prints for programs: nothing without --json. */
void tool_emit(const QDict *result);

/* A bar on stderr, if that is a terminal or with --progress. */
void tool_progress(const char *label, uint64_t done, uint64_t total);
void tool_progress_end(void);

/* signals.c */

void tool_catch_signals(void);

/* Long work asks this often, and then cleans up.  Sets @errp if true. */
bool tool_interrupted(Error **errp);

/* names.c */

/* A file that exists is no URL, whatever colons its name has. */
bool tool_is_url(const char *name);

/* The name under which QEMU opens what the user means by @name. */
char *tool_qemu_name(const char *name);

/* The innermost file of a name that QEMU gives, such as json:{...}. */
char *tool_plain_name(const char *name);

/* Where a path that @image records leads. */
char *tool_resolve(const char *image, const char *path);

/* The absolute name of a file that need not exist, in a folder that does. */
char *tool_absolute(const char *path, Error **errp);

/* Whether @path leads to the file that has @st. */
bool tool_leads_to(const char *path, const struct stat *st);
bool tool_same_file(const char *a, const char *b);

/* An image's name without its folder and ".hyb". */
char *tool_stem(const char *image);

/* files.c */

/*
 * Opens an image for reading, or with BDRV_O_RDWR in @flags for writing, and
 * takes over @options, which may be NULL.  A NULL @format is probed.
 */
ToolStatus tool_open(const char *name, const char *format, QDict *options,
                     int flags, BlockBackend **blk, Error **errp);

/* NULL unless @bs is a hybrid node.  Free it with qapi_free_...(). */
ImageInfoSpecificHybrid *tool_image_info(BlockDriverState *bs);

/* Both return NULL, or why the file has no superblock. */
const char *tool_read_super(int fd, HybridSuper *super);
const char *tool_read_node_super(BlockDriverState *bs, HybridSuper *super);

/* How QEMU's locks say that other processes, or nodes of this one, use it */
typedef enum ToolUse {
    TOOL_UNUSED,
    TOOL_READ,              /* and kept from changing, as below a snapshot */
    TOOL_WRITTEN,
} ToolUse;

/* Takes no lock. */
ToolUse tool_use_of(const char *path);

static inline bool tool_is_being_written(const char *path)
{
    return tool_use_of(path) == TOOL_WRITTEN;
}

bool tool_sync_folder_of(const char *path, Error **errp);

typedef int coroutine_fn ToolCoFunc(void *opaque, Error **errp);

/* Runs @func in a coroutine, and waits for it. */
int tool_run(ToolCoFunc *func, void *opaque, Error **errp);

#endif
