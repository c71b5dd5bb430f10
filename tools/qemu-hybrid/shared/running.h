/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: reaching the process that runs an image
 */

#ifndef QEMU_HYBRID_RUNNING_H
#define QEMU_HYBRID_RUNNING_H

#include <sys/un.h>
#include "qobject/qlist.h"
#include "shared/tool.h"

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

/* Where an image runs */
typedef struct ToolProcess {
    char *socket;
    char *node;
    QList *nodes;           /* all that it has, from query-named-block-nodes */
} ToolProcess;

void tool_process_clear(ToolProcess *process);

/* Finds the node behind @socket that has @image as its file, or as its name. */
bool tool_find_node(ToolProcess *found, const char *socket, const char *image,
                    unsigned seconds, Error **errp);

/* Tries the sockets in the run folder. */
bool tool_find_process(ToolProcess *found, const char *image);

/* nodes.c: the answer of query-named-block-nodes */

QDict *tool_nodes_arguments(void);

/* The empty string if @node, which may be NULL, has no such member. */
const char *tool_node_text(const QDict *node, const char *key);

/* Whether the node could be the image with @super, by size and tiers. */
bool tool_node_matches(const QDict *node, const HybridSuper *super);

/* The ToolLayers from the node @top down. */
GPtrArray *tool_layers_of_nodes(const QList *nodes, const char *top);

#endif
