/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: Unix sockets on which a storage daemon accepts, and we watch
 */

#include "qemu/osdep.h"
#include "qemu/sockets.h"
#include "export.h"

/* Asking as the wrong type of socket tells without waking the listener. */
static bool is_abandoned(const struct sockaddr_un *address)
{
    int fd = qemu_socket(AF_UNIX, SOCK_DGRAM, 0);
    struct stat st;
    bool abandoned = lstat(address->sun_path, &st) == 0 &&
                     S_ISSOCK(st.st_mode) &&
                     connect(fd, (const struct sockaddr *)address,
                             sizeof(*address)) < 0 && errno == ECONNREFUSED;

    close(fd);
    return abandoned;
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
    fd = qemu_socket(AF_UNIX, SOCK_STREAM, 0);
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

bool tool_signal_clients(const ToolSocket *socket, int signum, Error **errp)
{
    if (fcntl(socket->fd, F_SETOWN, getpid()) < 0 ||
        fcntl(socket->fd, F_SETSIG, signum) < 0 ||
        fcntl(socket->fd, F_SETFL, fcntl(socket->fd, F_GETFL) | O_ASYNC) < 0) {
        error_setg_errno(errp, errno, "Could not watch '%s'", socket->path);
        return false;
    }
    return true;
}

/* The server's end of a connection bears the listener's path. */
unsigned tool_count_clients(const ToolSocket *socket)
{
    g_autofree char *ending = g_strdup_printf(" %s\n", socket->path);
    g_autofree char *table = NULL;
    unsigned count = 0;

    g_file_get_contents("/proc/net/unix", &table, NULL, NULL);
    for (const char *at = table ? strstr(table, ending) : NULL; at;
         at = strstr(at + 1, ending)) {
        count++;
    }
    return count ? count - 1 : 0;
}
