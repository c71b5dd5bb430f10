/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid verify
 */

#include "qemu/osdep.h"
#include "commands/commands.h"
#include "shared/base.h"

static ToolStatus verify(BlockBackend *base, const char *name, Error **errp)
{
    g_autoptr(ImageInfoSpecificHybrid) info = tool_image_info(blk_bs(base));
    g_autoptr(QDict) result = qdict_new();
    g_autofree char *found = NULL;
    uint8_t id[HYBRID_DIGEST_SIZE];
    HybridTreeBuilder tree;
    int ret;

    hybrid_tree_init(&tree, blk_getlength(base));
    ret = tool_copy_contents(base, NULL, &tree, errp);
    g_bytes_unref(hybrid_tree_finish(&tree, id));
    hybrid_tree_destroy(&tree);
    if (ret < 0) {
        return tool_interrupted(NULL) ? TOOL_INTERRUPTED : TOOL_DAMAGED;
    }
    found = hybrid_digest_to_hex(id);
    if (g_strcmp0(found, info->content_id) != 0) {
        error_setg(errp, "'%s' is damaged: its contents have the id %s, which "
                   "is not the one that it records", name, found);
        return TOOL_DAMAGED;
    }
    tool_say("%s matches its content id %s\n", name, found);
    qdict_put_str(result, "image", name);
    qdict_put_str(result, "content-id", found);
    tool_emit(result);
    return TOOL_OK;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    BlockBackend *base;
    ToolStatus status = tool_open_base(args->operands[0], NULL, &base, errp);

    if (status == TOOL_OK) {
        status = verify(base, args->operands[0], errp);
        blk_unref(base);
    }
    return status;
}

const ToolCommand tool_verify_command = {
    .name = "verify",
    .summary = "check all of a sealed base against its content id",
    .operands = "BASE",
    .min_operands = 1,
    .max_operands = 1,
    .description =
        "Reads and hashes all data of BASE, as after copying it to a host.\n"
        "Guests check what they read in any case.",
    .examples = "qemu-hybrid verify /hdd/base.hyb",
    .run = run,
};
