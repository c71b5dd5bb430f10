/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: an image that takes QMP commands, be it running or stopped
 */

#include "qemu/osdep.h"
#include "qapi/qapi-commands-block-core.h"
#include "qapi/qapi-visit-block-core.h"
#include "qapi/qobject-input-visitor.h"
#include "qapi/qobject-output-visitor.h"
#include "qapi/visitor-impl.h"
#include "qemu/main-loop.h"
#include "qemu/timer.h"
#include "shared/chain.h"
#include "shared/image.h"

#define FIRST_POLL_MS   5
#define LAST_POLL_MS    200

static void advise_qmp(Error **errp)
{
    g_autofree char *folder = tool_run_dir();

    error_append_hint(errp, "If a guest runs on it, name its QMP socket with "
                      "--qmp.  Sockets in\n%s that end in .qmp are found "
                      "without that.\n", folder);
}

static bool only_looks(ToolAccess access)
{
    return access == TOOL_LOOK || access == TOOL_LOOK_AT_CHAIN;
}

static ToolStatus open_here(ToolImage *image, ToolAccess access, QDict *options,
                            Error **errp)
{
    ERRP_GUARD();
    ToolStatus status;

    options = options ? qobject_ref(options) : qdict_new();
    if (only_looks(access)) {
        qdict_put_bool(options, BDRV_OPT_FORCE_SHARE, true);
    }
    status = tool_open(image->name, access == TOOL_LOOK_AT_CHAIN ?
                       tool_top_format(image->name) : "hybrid", options,
                       only_looks(access) ? 0 : BDRV_O_RDWR | BDRV_O_UNMAP,
                       &image->blk, errp);
    if (status == TOOL_OK) {
        tool_image_select(image, bdrv_get_node_name(blk_bs(image->blk)));
    } else if (strstr(error_get_pretty(*errp), " tier, which may hold")) {
        error_append_hint(errp, "qemu-hybrid tier move and qemu-hybrid salvage "
                          "do these.\n");
    }
    return status;
}

/* Of several failures, the first is reported. */
static bool try_sockets(ToolImage *image, char **sockets, Error **errp)
{
    Error *first = NULL;

    for (; *sockets; sockets++) {
        if (tool_find_node(&image->process, *sockets, image->name,
                           TOOL_QMP_SECONDS, first ? NULL : &first)) {
            error_free(first);
            return true;
        }
    }
    error_propagate(errp, first);
    return false;
}

ToolStatus tool_image_find(ToolImage *image, const char *name,
                           const ToolArgs *args, ToolAccess access,
                           Error **errp)
{
    char **sockets = tool_option_values(args, "qmp");
    bool is_remote = tool_is_url(name);
    ToolUse use = is_remote ? TOOL_UNUSED : tool_use_of(name);

    *image = (ToolImage) {
        .name = name,
        .frozen = use == TOOL_READ,
        .no_wait = tool_option(args, "no-wait"),
    };
    if (sockets) {
        image->running = true;
        return try_sockets(image, sockets, errp) ? TOOL_OK : TOOL_FAILED;
    }
    image->running = use == TOOL_WRITTEN;
    if (image->running || is_remote ||
        (image->frozen && access == TOOL_CHANGE_FROZEN)) {
        image->running |= tool_find_process(&image->process, name);
    }
    return TOOL_OK;
}

ToolStatus tool_image_open(ToolImage *image, const char *name,
                           const ToolArgs *args, ToolAccess access,
                           QDict *options, Error **errp)
{
    ERRP_GUARD();
    ToolStatus status = tool_image_find(image, name, args, access, errp);

    if (status != TOOL_OK || image->process.socket) {
        return status;
    }
    if (image->frozen && access == TOOL_CHANGE) {
        error_setg(errp, "'%s' is in use by another process, which keeps it "
                   "from changing", name);
        error_append_hint(errp, "If a snapshot stands on it, name the top "
                          "layer.\n");
        return TOOL_BUSY;
    }
    if (!only_looks(access) &&
        (image->running || (image->frozen && access == TOOL_CHANGE_FROZEN))) {
        error_setg(errp, "'%s' is in use by another process", name);
        advise_qmp(errp);
        return TOOL_BUSY;
    }
    if (access == TOOL_CHANGE_RUNNING) {
        error_setg(errp, "Found no guest that runs on '%s'", name);
        advise_qmp(errp);
        return TOOL_FAILED;
    }
    return open_here(image, access, options, errp);
}

void tool_image_close(ToolImage *image)
{
    blk_unref(g_steal_pointer(&image->blk));
    tool_process_clear(&image->process);
}

GPtrArray *tool_image_layers(ToolImage *image, Error **errp)
{
    ToolProcess *process = &image->process;
    g_autoptr(GPtrArray) layers = NULL;

    if (!process->nodes) {
        g_autoptr(QDict) arguments = tool_nodes_arguments();
        QObject *nodes = NULL;

        qmp_marshal_query_named_block_nodes(arguments, &nodes, errp);
        if (!nodes) {
            return NULL;
        }
        process->nodes = qobject_to(QList, nodes);
    }
    layers = tool_layers_of_nodes(process->nodes, process->node);
    return tool_chain_has_hybrid(layers, errp) ? g_steal_pointer(&layers) :
                                                 NULL;
}

void tool_image_select(ToolImage *image, const char *node)
{
    g_free(image->process.node);
    image->process.node = g_strdup(node);
}

QDict *tool_image_ask(ToolImage *image, ToolQmpCommand command,
                      QDict *arguments, Error **errp)
{
    ERRP_GUARD();
    g_autofree char *name = g_strdelimit(g_strdup(command.name), "_", '-');
    g_autoptr(QDict) all = arguments ? arguments : qdict_new();
    QObject *result = NULL;

    qdict_put_str(all, "node-name", image->process.node);
    if (image->process.socket) {
        result = tool_qmp(image->process.socket, name, all, TOOL_QMP_SECONDS,
                          NULL, errp);
    } else {
        command.handler(all, &result, errp);
    }
    if (qobject_to(QDict, result)) {
        return qobject_to(QDict, result);
    }
    qobject_unref(result);
    return *errp ? NULL : qdict_new();
}

bool tool_image_do(ToolImage *image, ToolQmpCommand command, QDict *arguments,
                   Error **errp)
{
    g_autoptr(QDict) result = tool_image_ask(image, command, arguments, errp);

    return result;
}

/* A guest may run a newer QEMU, so members that are unknown here pass. */
static bool ignore_the_rest(Visitor *v, Error **errp)
{
    return true;
}

HybridStatus *tool_image_status(ToolImage *image, Error **errp)
{
    g_autoptr(QDict) json = tool_image_ask(
        image, image->blk && !blk_is_writable(image->blk) ?
               TOOL_QMP(query_hybrid_last_run) : TOOL_QMP(query_hybrid),
        NULL, errp);
    HybridStatus *status = NULL;

    if (json) {
        Visitor *v = qobject_input_visitor_new(QOBJECT(json));

        v->check_struct = ignore_the_rest;
        visit_type_HybridStatus(v, NULL, &status, errp);
        visit_free(v);
    }
    return status;
}

HybridTierStatus *tool_find_tier(const HybridStatus *status,
                                 HybridTierName name)
{
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        if (t->value->name == name) {
            return t->value;
        }
    }
    return NULL;
}

QDict *tool_status_to_json(HybridStatus *status)
{
    QObject *json = NULL;
    Visitor *v = qobject_output_visitor_new(&json);

    visit_type_HybridStatus(v, NULL, &status, &error_abort);
    visit_complete(v, &json);
    visit_free(v);
    return qobject_to(QDict, json);
}

uint64_t tool_dirty_bytes(const HybridStatus *status)
{
    uint64_t bytes = 0;

    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        bytes += t->value->dirty_bytes;
    }
    return bytes;
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
    qemu_notify_event();
}

bool tool_pause(int64_t ms, Error **errp)
{
    bool over = false;
    QEMUTimer *timer = timer_new_ms(QEMU_CLOCK_REALTIME, set_flag, &over);

    timer_mod(timer, qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + ms);
    while (!over && !tool_interrupted(NULL)) {
        main_loop_wait(false);
    }
    timer_free(timer);
    return !tool_interrupted(errp);
}

HybridStatus *tool_image_wait(ToolImage *image, const char *label,
                              ToolWorkFunc *left, void *opaque, Error **errp)
{
    uint64_t total = 0;

    for (int64_t ms = FIRST_POLL_MS;; ms = MIN(2 * ms, LAST_POLL_MS)) {
        g_autoptr(HybridStatus) status = tool_image_status(image, errp);
        uint64_t bytes;

        if (!status || (image->running && image->no_wait)) {
            return g_steal_pointer(&status);
        }
        bytes = left ? left(status, opaque) : status->pending_bytes;
        total = MAX(total, bytes);
        if (total) {
            tool_progress(label, total - bytes, total);
        }
        if (!bytes) {
            return g_steal_pointer(&status);
        }
        /* An error from before gets the time for one more attempt. */
        if (status->mover_error && ms == LAST_POLL_MS) {
            error_setg(errp, "%s has stalled: %s", label, status->mover_error);
            error_append_hint(errp, "Nothing is lost.  Remove the cause, and "
                              "run the command again.\n");
            return NULL;
        }
        if (!tool_pause(ms, errp)) {
            return NULL;
        }
    }
}
