/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: one QMP command over a Unix socket
 *
 * A monitor takes one client at a time, so each command gets a connection of
 * its own, and a live view keeps nobody else out.
 */

#include "qemu/osdep.h"
#include <poll.h>
#include "qemu/sockets.h"
#include "qobject/qjson.h"
#include "shared/running.h"

#define POLL_MS         100
#define MAX_MESSAGE     (64 << 20)

typedef struct Connection {
    const char *path;
    int fd;
    GString *input;
    int64_t deadline_us;
    pid_t peer;             /* that answers, whoever made the socket */
    bool is_cleaning_up;    /* after Ctrl-C, which then does not end it */
} Connection;

bool tool_socket_address(struct sockaddr_un *address, const char *path,
                         Error **errp)
{
    *address = (struct sockaddr_un) { .sun_family = AF_UNIX };
    if (!*path || g_strlcpy(address->sun_path, path,
                            sizeof(address->sun_path)) >=
                  sizeof(address->sun_path)) {
        error_setg(errp, "The path of a socket must have 1 to %zu bytes: '%s'",
                   sizeof(address->sun_path) - 1, path);
        return false;
    }
    return true;
}

static bool is_patient(const Connection *c, Error **errp)
{
    if (g_get_monotonic_time() > c->deadline_us) {
        error_setg(errp, "'%s' does not answer", c->path);
        error_append_hint(errp, "A QMP socket takes one client at a time.\n");
        return false;
    }
    return c->is_cleaning_up || !tool_interrupted(errp);
}

static bool dial(Connection *c, Error **errp)
{
    struct sockaddr_un address;

    if (!tool_socket_address(&address, c->path, errp)) {
        return false;
    }
    c->fd = qemu_socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    setsockopt(c->fd, SOL_SOCKET, SO_PASSCRED, &(int) { true }, sizeof(int));
    while (connect(c->fd, (struct sockaddr *)&address, sizeof(address)) < 0) {
        if (errno != EAGAIN) {
            error_setg_errno(errp, errno, "Could not connect to '%s'", c->path);
            return false;
        }
        if (!is_patient(c, errp)) {
            return false;
        }
        poll(NULL, 0, POLL_MS);
    }
    return true;
}

static ssize_t read_and_note_peer(Connection *c, void *buf, size_t size)
{
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(struct ucred))];
    } control = { 0 };
    struct msghdr message = {
        .msg_iov = &(struct iovec) { buf, size },
        .msg_iovlen = 1,
        .msg_control = &control,
        .msg_controllen = sizeof(control),
    };
    ssize_t ret = recvmsg(c->fd, &message, 0);
    struct ucred sender;

    if (ret > 0 && control.header.cmsg_type == SCM_CREDENTIALS) {
        memcpy(&sender, CMSG_DATA(&control.header), sizeof(sender));
        c->peer = sender.pid;
    }
    return ret;
}

static bool read_more(Connection *c, Error **errp)
{
    struct pollfd readable = { .fd = c->fd, .events = POLLIN };
    char buf[16384];
    ssize_t size;

    while (poll(&readable, 1, POLL_MS) <= 0) {
        if (!is_patient(c, errp)) {
            return false;
        }
    }
    size = read_and_note_peer(c, buf, sizeof(buf));
    if (size <= 0 || c->input->len > MAX_MESSAGE) {
        error_setg(errp, "The connection to '%s' has ended", c->path);
        return false;
    }
    g_string_append_len(c->input, buf, size);
    return true;
}

/* With pretty=on a message has many lines, of which the last is "}". */
static size_t message_length(const GString *input)
{
    const char *mark = g_str_has_prefix(input->str, "{\r\n") ? "\n}\r\n" : "\n";
    const char *end = strstr(input->str, mark);

    return end ? end - input->str + strlen(mark) : 0;
}

static QDict *receive(Connection *c, Error **errp)
{
    g_autofree char *text = NULL;
    QObject *message;
    size_t length;

    while (!message_length(c->input) &&
           (!c->input->len || c->input->str[0] == '{')) {
        if (!read_more(c, errp)) {
            return NULL;
        }
    }
    length = message_length(c->input);
    text = g_strndup(c->input->str, length);
    g_string_erase(c->input, 0, length);
    message = qobject_from_json(text, NULL);
    if (!qobject_to(QDict, message)) {
        error_setg(errp, "'%s' does not speak QMP", c->path);
        qobject_unref(message);
        return NULL;
    }
    return qobject_to(QDict, message);
}

static QObject *await_reply(Connection *c, Error **errp)
{
    for (;;) {
        g_autoptr(QDict) reply = receive(c, errp);
        QDict *error = reply ? qdict_get_qdict(reply, "error") : NULL;

        if (error) {
            const char *text = qdict_get_try_str(error, "desc");

            error_setg(errp, "%s", text ? text : "QMP failed");
        }
        if (!reply || error) {
            return NULL;
        }
        if (qdict_haskey(reply, "return")) {
            return qobject_ref(qdict_get(reply, "return"));
        }
    }
}

static QObject *execute(Connection *c, const char *command, QDict *arguments,
                        Error **errp)
{
    g_autoptr(QDict) request = qdict_new();
    g_autoptr(GString) text = NULL;

    qdict_put_str(request, "execute", command);
    if (arguments) {
        qdict_put(request, "arguments", qobject_ref(arguments));
    }
    text = qobject_to_json(QOBJECT(request));
    if (qemu_write_full(c->fd, text->str, text->len) != text->len) {
        error_setg_errno(errp, errno, "Could not write to '%s'", c->path);
        return NULL;
    }
    return await_reply(c, errp);
}

QObject *tool_qmp(const char *path, const char *command, QDict *arguments,
                  unsigned seconds, pid_t *peer, Error **errp)
{
    g_autoptr(GString) input = g_string_new(NULL);
    Connection c = { path, -1, input,
                     g_get_monotonic_time() + seconds * G_TIME_SPAN_SECOND, 0,
                     tool_interrupted(NULL) };
    g_autoptr(QDict) greeting = dial(&c, errp) ? receive(&c, errp) : NULL;
    QObject *agreed = greeting ? execute(&c, "qmp_capabilities", NULL, errp) :
                                 NULL;
    QObject *result = NULL;

    if (agreed) {
        /* A command that was sent will run, so its answer is worth the wait. */
        c.deadline_us = INT64_MAX;
        result = execute(&c, command, arguments, errp);
    }
    if (peer) {
        *peer = c.peer;
    }
    qobject_unref(agreed);
    if (c.fd >= 0) {
        close(c.fd);
    }
    return result;
}
