/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid tier
 */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qemu/error-report.h"
#include "commands/commands.h"
#include "shared/image.h"

typedef struct Change {
    const ToolArgs *args;
    ToolImage image;
    HybridTierName tier;
    char *file;
    bool floats;
    bool has_size;
    uint64_t size;
} Change;

typedef struct Action {
    const char *name;
    const char *operands;   /* after IMAGE and TIER */
    int file_at;            /* among all operands; 0 if there is none */
    int size_at;
    int min_operands;
    bool (*run)(Change *c, Error **errp);
} Action;

static QDict *arguments_for(const Change *c)
{
    QDict *arguments = qdict_new();

    qdict_put_str(arguments, "tier", HybridTierName_str(c->tier));
    if (c->file) {
        qdict_put_str(arguments, "filename", c->file);
    }
    if (c->has_size) {
        qdict_put_int(arguments, "size", c->size);
    }
    return arguments;
}

static bool add(Change *c, Error **errp)
{
    QDict *arguments = arguments_for(c);
    g_autoptr(HybridStatus) status = NULL;

    if (c->floats) {
        qdict_put_bool(arguments, "floating", true);
    }
    qdict_put_bool(arguments, "force", tool_option(c->args, "force"));
    if (tool_image_do(&c->image, TOOL_QMP(hybrid_tier_add), arguments, errp)) {
        status = tool_image_wait(&c->image, "Fetching pins", NULL, NULL, errp);
    }
    return status;
}

static bool has_new_size(const Change *c, const HybridTierStatus *tier)
{
    return !c->floats ? c->has_size && tier->size == c->size :
           tier->floating && tier->state != HYBRID_TIER_STATE_REMOVING;
}

static uint64_t left_to_change(const HybridStatus *status, void *opaque)
{
    const Change *c = opaque;
    const HybridTierStatus *tier = tool_find_tier(status, c->tier);

    /* With nothing pending, someone else has called the change off. */
    return !tier || has_new_size(c, tier) ? 0 : status->pending_bytes;
}

/* A running image would otherwise finish what the user has just refused. */
static void call_off(Change *c)
{
    g_autoptr(HybridStatus) status = NULL;
    const HybridTierStatus *tier = NULL;
    Error *err = NULL;

    status = tool_image_status(&c->image, &err);
    tier = status ? tool_find_tier(status, c->tier) : NULL;
    if (tier) {
        c->has_size = true;
        c->size = tier->size;
        tool_image_do(&c->image, TOOL_QMP(hybrid_tier_resize), arguments_for(c),
                      &err);
    }
    if (err) {
        warn_reportf_err(err, "The change could not be called off: ");
    }
}

static bool await_change(Change *c, const char *label, Error **errp)
{
    g_autoptr(HybridStatus) status = tool_image_wait(&c->image, label,
                                                     left_to_change, c, errp);
    const HybridTierStatus *tier = status ? tool_find_tier(status, c->tier) :
                                            NULL;

    if (!status && tool_interrupted(NULL)) {
        call_off(c);
    }
    if (tier && !(c->image.running && c->image.no_wait) &&
        !has_new_size(c, tier)) {
        error_setg(errp, "The change was called off before it was done");
        return false;
    }
    return status;
}

static bool resize(Change *c, Error **errp)
{
    return tool_image_do(&c->image, TOOL_QMP(hybrid_tier_resize),
                         arguments_for(c), errp) &&
           await_change(c, "Shrinking", errp);
}

static bool remove_tier(Change *c, Error **errp)
{
    QDict *arguments = arguments_for(c);

    qdict_put_bool(arguments, "delete", tool_option(c->args, "delete"));
    return tool_image_do(&c->image, TOOL_QMP(hybrid_tier_remove), arguments,
                         errp) &&
           await_change(c, "Emptying", errp);
}

static bool move(Change *c, Error **errp)
{
    return tool_image_do(&c->image, TOOL_QMP(hybrid_tier_move),
                         arguments_for(c), errp);
}

static const Action actions[] = {
    { "add",    " FILE [SIZE]", 3, 4, 4, add },
    { "resize", " SIZE",        0, 3, 4, resize },
    { "remove", "",             0, 0, 3, remove_tier },
    { "move",   " FILE",        3, 0, 4, move },
};

static const Action *parse(Change *c, Error **errp)
{
    const Action *action = actions;
    char **operands = c->args->operands;
    int count = c->args->count, tier;
    const char *size;

    while (strcmp(action->name, operands[0]) != 0) {
        if (++action == actions + ARRAY_SIZE(actions)) {
            error_setg(errp, "'%s' is not add, resize, remove or move",
                       operands[0]);
            return NULL;
        }
    }
    if (count < action->min_operands ||
        count > MAX(action->min_operands, action->size_at + 1)) {
        error_setg(errp, "tier %s takes IMAGE TIER%s", action->name,
                   action->operands);
        return NULL;
    }
    tier = qapi_enum_parse(&HybridTierName_lookup, operands[2], -1, NULL);
    if (tier < 0) {
        error_setg(errp, "'%s' is not ram, fast, warm or archive", operands[2]);
        return NULL;
    }
    c->tier = tier;
    c->has_size = action->size_at && action->size_at < count;
    c->floats = c->has_size && !strcmp(operands[action->size_at], "auto");
    c->has_size &= !c->floats;
    size = c->has_size ? operands[action->size_at] : "0";
    if (!tool_parse_size(size + (*size == '-'), &c->size, errp)) {
        return NULL;
    }
    if (action->file_at) {
        c->file = tool_absolute(operands[action->file_at], errp);
    }
    return !action->file_at || c->file ? action : NULL;
}

/* An image that needs a tier opens only when told where that has gone. */
static QDict *options_for_move(const Change *c)
{
    QDict *options = qdict_new();
    QDict *file = qdict_new();
    struct stat st;

    assert(c->file);
    qdict_put_str(file, "driver", stat(c->file, &st) == 0 &&
                                  S_ISBLK(st.st_mode) ? "host_device" : "file");
    qdict_put_str(file, "filename", c->file);
    qdict_put(options, HybridTierName_str(c->tier), file);
    qdict_flatten(options);
    return options;
}

/* +1G and -1G count from the size that the tier has. */
static bool settle_size(Change *c, const Action *action, Error **errp)
{
    g_autoptr(HybridStatus) status = tool_image_status(&c->image, errp);
    const HybridTierStatus *tier = status ? tool_find_tier(status, c->tier) :
                                            NULL;

    c->size = tier ? tier->size : 0;
    return status &&
           tool_parse_resize(c->args->operands[action->size_at], &c->size,
                             errp);
}

static bool report(Change *c, Error **errp)
{
    g_autoptr(HybridStatus) status = tool_image_status(&c->image, errp);
    const char *name = HybridTierName_str(c->tier);
    g_autofree char *file = NULL;
    g_autoptr(QDict) json = NULL;
    const HybridTierStatus *tier;

    if (!status) {
        return false;
    }
    tier = tool_find_tier(status, c->tier);
    if (!tier) {
        tool_say("The %s tier is removed\n", name);
    } else if (tier->state == HYBRID_TIER_STATE_REMOVING) {
        tool_say("The %s tier is being emptied\n", name);
    } else {
        file = tool_printable(tier->file ? tier->file : "a node");
        tool_say("The %s tier is %s, of up to %s%s\n", name, file,
                 SIZE_TEXT(tier->size),
                 tier->floating ? ", as its pool grants" : "");
    }
    json = tool_status_to_json(status);
    tool_emit(json);
    return true;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    Change c = { .args = args };
    const Action *action = parse(&c, errp);
    g_autoptr(QDict) options = NULL;
    ToolStatus status;

    if (!action) {
        return TOOL_USAGE;
    }
    options = action->run == move ? options_for_move(&c) : NULL;
    status = tool_image_open(&c.image, args->operands[1], args, TOOL_CHANGE,
                             options, errp);
    if (status == TOOL_OK &&
        !((!c.has_size || settle_size(&c, action, errp)) &&
          action->run(&c, errp) && report(&c, errp))) {
        status = TOOL_FAILED;
    }
    tool_image_close(&c.image);
    g_free(c.file);
    return status;
}

const ToolCommand tool_tier_command = {
    .name = "tier",
    .summary = "add, resize, remove or re-point a tier",
    .operands = "add|resize|remove|move IMAGE TIER [FILE] [SIZE]",
    .min_operands = 3,
    .max_operands = 5,
    .description =
        "TIER is ram, fast, warm or archive.\n"
        "\n"
        "  add IMAGE TIER FILE [SIZE]  makes a tier, or replaces a lost one\n"
        "  resize IMAGE TIER SIZE      sets the most that it may take\n"
        "  remove IMAGE TIER           brings its data home, and drops it\n"
        "  move IMAGE TIER FILE        records where its file has been moved\n"
        "\n"
        "A block device, an archive and a replacement need no SIZE.  +SIZE and\n"
        "-SIZE count from the present size.  Ctrl-C calls off a removal or a\n"
        "shrinking that is not yet done.  With the SIZE auto, a fast tier in\n"
        "a fast folder gets its size from the pool.",
    .examples =
        "qemu-hybrid tier add /hdd/vm1.hyb fast /ssd/vm1.fast 2G\n"
        "qemu-hybrid tier resize /hdd/vm1.hyb fast +2G\n"
        "qemu-hybrid tier move /hdd/vm1.hyb fast /nvme/vm1.fast\n"
        "qemu-hybrid tier remove /hdd/vm1.hyb fast --delete",
    .options = (const ToolOption[]) {
        { "delete", NULL, "remove: delete the tier's file as well" },
        { "force", NULL, "add: overwrite a used device, or a stale tier" },
        TOOL_NO_WAIT_OPTION,
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run,
};
