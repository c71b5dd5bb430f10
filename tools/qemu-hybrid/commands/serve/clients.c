/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: letting the clients of an export in, and seeing them leave
 *
 *     socket -> waiting -> a seat in the roster -> relay -> daemon
 *
 * We keep a descriptor of each connection, only to see it end.  So a guest does
 * not learn of its daemon's death before we do.
 */

#include "qemu/osdep.h"
#include <poll.h>
#include "qemu/error-report.h"
#include "qemu/sockets.h"
#include "qobject/qlist.h"
#include "commands/serve/export.h"

/* For a daemon to answer, while the other exports wait */
#define ANSWER_SECONDS  10

/* Nothing wakes us when the process of a guest that is away ends. */
#define RECHECK_MS      200

typedef struct Client {
    int connection;
    ToolPeer peer;
    bool is_reported;
} Client;

static bool has_ended(int connection)
{
    struct pollfd end = { .fd = connection };

    return poll(&end, 1, 0) > 0;
}

static void client_free(void *opaque)
{
    Client *client = opaque;

    if (client->connection >= 0) {
        close(client->connection);
    }
    g_free(client);
}

static bool command_daemon(const ToolExport *export, const char *command,
                           QDict *arguments, Error **errp)
{
    QObject *reply = tool_qmp(export->own_monitor.path, command, arguments,
                              ANSWER_SECONDS, NULL, errp);

    qobject_unref(reply);
    return reply;
}

static void accept_all(ToolExport *export)
{
    int connection;

    while ((connection = qemu_accept(export->guest.fd, NULL, NULL)) >= 0) {
        Client *client = g_new(Client, 1);

        *client = (Client) { connection, tool_peer_of(connection) };
        g_queue_push_tail(&export->waiting, client);
    }
    if (errno != EAGAIN) {
        warn_report_once("Could not accept a client on '%s': %s",
                         export->guest.path, strerror(errno));
        poll(NULL, 0, RECHECK_MS);
    }
}

/*
 * A daemon that is ending hangs up on its clients, and answers no more.  A
 * guest that was cut off before may only have failed to reconnect.
 */
static bool has_left(const ToolExport *export, const ToolSeat *seat)
{
    return !tool_peer_lives(&seat->peer) ||
           (!seat->was_cut_off && export->daemon &&
            command_daemon(export, "query-block-exports", NULL, NULL));
}

static void cut_off(ToolSeat *seat)
{
    close(seat->connection);
    seat->connection = -1;
    seat->was_cut_off = true;
}

void tool_clients_see_off(ToolExport *export)
{
    ToolSeat *seat;

    TOOL_FOREACH_SEAT(seat, export->roster) {
        if (seat->connection >= 0 && has_ended(seat->connection)) {
            bool left = has_left(export, seat);

            cut_off(seat);
            if (left) {
                tool_roster_remove(export->roster, seat);
            }
        }
    }
}

void tool_clients_cut_off(ToolExport *export)
{
    ToolSeat *seat;

    TOOL_FOREACH_SEAT(seat, export->roster) {
        if (seat->connection >= 0) {
            cut_off(seat);
        }
    }
}

void tool_clients_turn_away(ToolExport *export)
{
    tool_stop_listening(&export->guest);
    g_queue_clear_full(&export->waiting, client_free);
}

/* The seat of @peer that is empty; with NULL, of anybody. */
static ToolSeat *kept_seat(ToolExport *export, const ToolPeer *peer)
{
    ToolSeat *seat;

    TOOL_FOREACH_SEAT(seat, export->roster) {
        if (seat->connection < 0 &&
            (!peer || !memcmp(&seat->peer, peer, sizeof(*peer)))) {
            return seat;
        }
    }
    return NULL;
}

static void report_waiting(ToolExport *export, Client *client)
{
    const ToolSeat *kept = kept_seat(export, NULL);

    if (kept && !client->is_reported) {
        warn_report("A client of '%s' has to wait: its place is kept for "
                    "process %" PRId64 ", which may reconnect", export->image,
                    kept->peer.pid);
        client->is_reported = true;
    }
}

/* A snapshot puts another node on top. */
static char *exported_node(const ToolExport *export)
{
    QObject *reply = tool_qmp(export->own_monitor.path, "query-block-exports",
                              NULL, ANSWER_SECONDS, NULL, NULL);
    QList *exports = qobject_to(QList, reply);
    char *name = NULL;

    for (const QListEntry *e = exports ? qlist_first(exports) : NULL;
         e && !name; e = qlist_next(e)) {
        QDict *entry = qobject_to(QDict, qlist_entry_obj(e));

        if (entry && !g_strcmp0(qdict_get_try_str(entry, "id"), "export")) {
            name = g_strdup(qdict_get_try_str(entry, "node-name"));
        }
    }
    qobject_unref(reply);
    return name ? name : g_strdup(TOOL_EXPORT_NODE);
}

static void record_boot(const ToolExport *export)
{
    g_autoptr(QDict) arguments = qdict_new();
    g_autofree char *node = exported_node(export);
    Error *err = NULL;

    qdict_put_str(arguments, "node-name", node);
    if (!command_daemon(export, "hybrid-boot-begin", arguments, &err)) {
        warn_reportf_err(err, "The boot of '%s' is not recorded: ",
                         export->image);
    }
}

/* If the daemon has just died, this one is cut off with the others. */
static void hand_to_daemon(ToolExport *export, ToolSeat *seat)
{
    struct iovec byte = { (char[]) { 0 }, 1 };

    qio_channel_writev_full(export->relay, &byte, 1, &seat->connection, 1, 0,
                            NULL);
}

/* Returns false if the client has to go on waiting. */
static bool admit(ToolExport *export, Client *client)
{
    const ToolExportStyle *style = export->style;
    unsigned taken = tool_roster_count(export->roster);
    ToolSeat *seat = kept_seat(export, &client->peer);
    Error *err = NULL;

    if (!seat && taken >= (style->vhost_user ? 1 : style->clients)) {
        report_waiting(export, client);
        return false;
    }
    seat = seat ? seat : tool_roster_add(export->roster, &client->peer, &err);
    if (!seat) {
        error_reportf_err(err, "A client of '%s' is refused: ", export->image);
        return true;
    }
    seat->connection = client->connection;
    client->connection = -1;

    /* Any other is back after a restart, or is a backup beside the guest. */
    if (!taken && style->records_boots && !export->read_only) {
        record_boot(export);
    }
    hand_to_daemon(export, seat);
    return true;
}

void tool_clients_attend(ToolExport *export)
{
    accept_all(export);
    tool_clients_see_off(export);
    for (GList *link = export->waiting.head, *next; link; link = next) {
        Client *client = link->data;

        next = link->next;
        if (has_ended(client->connection) ||
            (export->daemon && admit(export, client))) {
            g_queue_delete_link(&export->waiting, link);
            client_free(client);
        }
    }
}

void tool_clients_prepare_poll(ToolExport *export, GArray *fds, int *timeout_ms)
{
    struct pollfd entry = { .fd = export->guest.fd, .events = POLLIN };
    ToolSeat *seat;

    g_array_append_val(fds, entry);
    TOOL_FOREACH_SEAT(seat, export->roster) {
        entry = (struct pollfd) { .fd = seat->connection };
        g_array_append_val(fds, entry);
    }
    if (export->waiting.length || !export->daemon) {
        *timeout_ms = RECHECK_MS;
    }
}
