/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid profile
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "commands/commands.h"
#include "shared/base.h"
#include "shared/chain.h"

/* The id that the last hybrid layer of the chain has, or wants of its base. */
static char *id_of_base(const char *guest)
{
    g_autoptr(GPtrArray) layers = tool_layers_new();

    tool_chain_read(guest, layers, NULL);
    for (unsigned i = layers->len; i--;) {
        const ToolLayer *layer = layers->pdata[i];

        if (layer->super) {
            return hybrid_digest_to_hex(layer->sealed ?
                                        layer->super->content_id :
                                        layer->super->base_id);
        }
    }
    return NULL;
}

static bool is_related(BlockBackend *base, const char *guest)
{
    g_autoptr(ImageInfoSpecificHybrid) b = tool_image_info(blk_bs(base));
    g_autofree char *id = id_of_base(guest);

    return id &&
           (!g_strcmp0(id, b->content_id) || !g_strcmp0(id, b->parent_id));
}

static ToolStatus add_profile(const ToolArgs *args, BlockBackend *base,
                              BlockBackend *guest, Error **errp)
{
    g_autoptr(QDict) result = qdict_new();
    g_autofree char *size = NULL;
    const char *path = args->operands[0];
    int64_t bytes;

    if (!is_related(base, args->operands[1])) {
        error_setg(errp, "'%s' is not a clone of '%s' or of its parent",
                   args->operands[1], path);
        return TOOL_FAILED;
    }
    bytes = tool_add_profile(path, blk_bs(guest), errp);
    if (!bytes) {
        error_setg(errp, "'%s' has not recorded a boot", args->operands[1]);
        error_append_hint(errp, "Boot it, and wait for the boot to end.\n");
    }
    if (bytes <= 0) {
        return TOOL_FAILED;
    }
    size = size_to_str(bytes);
    tool_say("%s now carries a boot profile of %s\n", path, size);
    qdict_put_str(result, "image", path);
    qdict_put_int(result, "profile-size", bytes);
    tool_emit(result);
    return TOOL_OK;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    BlockBackend *base, *guest;
    ToolStatus status = tool_open_base(args->operands[0], NULL, &base, errp);
    QDict *options;

    if (status != TOOL_OK) {
        return status;
    }

    /* The boot set is in the image file, which a running guest only adds to. */
    options = qdict_new();
    qdict_put_str(options, BDRV_OPT_FORCE_SHARE, "on");
    status = tool_open(args->operands[1], "hybrid", options, BDRV_O_NO_BACKING,
                       &guest, errp);
    if (status == TOOL_OK) {
        status = add_profile(args, base, guest, errp);
        blk_unref(guest);
    }
    blk_unref(base);
    return status;
}

const ToolCommand tool_profile_command = {
    .name = "profile",
    .summary = "have a base carry the boot that one of its clones recorded",
    .operands = "BASE CLONE",
    .min_operands = 2,
    .max_operands = 2,
    .description =
        "Appends to BASE, in one run, what the last boot of CLONE needed from\n"
        "it.  A new host then fills its shared copy with a few long reads.\n"
        "The content id stays the same, and guests may go on running.",
    .examples = "qemu-hybrid profile /hdd/base.hyb /hdd/vm1.hyb",
    .run = run,
};
