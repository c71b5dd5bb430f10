/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: reaching the process that runs an image
 */

#ifndef QEMU_HYBRID_RUNNING_H
#define QEMU_HYBRID_RUNNING_H

#include <sys/un.h>
#include "tool.h"

/* How long to wait for a monitor that is known to be the right one */
#define TOOL_QMP_SECONDS 60

/* qmp-client.c */

bool tool_socket_address(struct sockaddr_un *address, const char *path,
                         Error **errp);

/* Waits @seconds for the monitor to be free.  @peer may be NULL. */
QObject *tool_qmp(const char *path, const char *command, QDict *arguments,
                  unsigned seconds, pid_t *peer, Error **errp);

/* running.c */

/* The folder in which QMP sockets are looked for, and `serve` makes its own. */
char *tool_run_dir(void);

/* An image's name without its folder and ".hyb". */
char *tool_stem(const char *image);

bool tool_same_file(const char *a, const char *b);

/* Whether a process has the local file open for writing.  Takes no lock. */
bool tool_is_being_written(const char *path);

/* The node behind @socket that has @image as its file, or as its name. */
char *tool_find_node(const char *socket, const char *image, unsigned seconds,
                     Error **errp);

/* The socket in the run folder that leads to @image, or NULL. */
char *tool_find_socket(const char *image, char **node);

#endif
