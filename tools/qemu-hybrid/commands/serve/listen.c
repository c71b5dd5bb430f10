/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the Unix sockets of an export
 */

#include "qemu/osdep.h"
#include "qemu/sockets.h"
#include "commands/serve/export.h"

/* Asking as the wrong type of socket tells without waking the listener. */
static int knock(const struct sockaddr_un *address)
{
    int fd = qemu_socket(AF_UNIX, SOCK_DGRAM, 0);
    int error = connect(fd, (const struct sockaddr *)address,
                        sizeof(*address)) < 0 ? errno : 0;

    close(fd);
    return error;
}

bool tool_is_listened_on(const char *path)
{
    struct sockaddr_un address;

    return tool_socket_address(&address, path, NULL) &&
           knock(&address) == EPROTOTYPE;
}

static bool is_abandoned(const struct sockaddr_un *address)
{
    struct stat st;

    return lstat(address->sun_path, &st) == 0 && S_ISSOCK(st.st_mode) &&
           knock(address) == ECONNREFUSED;
}

bool tool_listen(ToolSocket *socket, gid_t group, Error **errp)
{
    struct sockaddr_un address;
    mode_t mask;
    int fd, ret;

    if (!tool_socket_address(&address, socket->path, errp)) {
        return false;
    }
    if (is_abandoned(&address)) {
        unlink(socket->path);
    }
    fd = qemu_socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0);
    mask = umask(group == (gid_t)-1 ? 0177 : 0117);
    ret = bind(fd, (struct sockaddr *)&address, sizeof(address));
    umask(mask);
    if (ret < 0) {
        int error = errno;

        error_setg_errno(errp, error, "Could not listen on '%s'", socket->path);
        if (error == EADDRINUSE) {
            error_append_hint(errp, "If another image has the same name, "
                              "give this one its own with --name.\n");
        }
        close(fd);
        return false;
    }
    socket->is_bound = true;
    socket->fd = fd;
    if (lchown(socket->path, -1, group) < 0 || listen(fd, SOMAXCONN) < 0) {
        error_setg_errno(errp, errno, "Could not set up '%s'", socket->path);
        return false;
    }
    return true;
}

void tool_stop_listening(ToolSocket *socket)
{
    if (socket->is_bound) {
        unlink(socket->path);
        if (socket->fd >= 0) {
            close(socket->fd);
        }
    }
    socket->is_bound = false;
}
