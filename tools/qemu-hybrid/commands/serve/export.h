/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: one image, exported by a storage daemon of its own
 */

#ifndef QEMU_HYBRID_EXPORT_H
#define QEMU_HYBRID_EXPORT_H

#include "io/channel.h"
#include "commands/serve/roster.h"
#include "shared/running.h"

#define TOOL_EXPORT_NODE "disk"

typedef struct ToolExportStyle {
    bool vhost_user;
    bool records_boots;
    uint64_t clients;       /* NBD */
    uint64_t queues;        /* vhost-user-blk */
    gid_t group;            /* -1: only the owner may connect */
    const char *options;    /* more for the hybrid node; may be NULL */
} ToolExportStyle;

typedef struct ToolSocket {
    char *path;
    bool is_bound;          /* the file is ours to delete */
    int fd;                 /* then: -1 once it is left to the daemon */
} ToolSocket;

typedef struct ToolExport {
    const ToolExportStyle *style;
    char *image;
    int image_fd;           /* to follow a rename; -1 if it is not local */
    bool read_only;
    ToolSocket guest;
    ToolSocket monitor;
    ToolSocket own_monitor; /* which no user can keep busy */
    ToolRoster *roster;     /* NULL unless the export is open */
    GQueue waiting;         /* clients that have no seat yet */
    pid_t daemon;           /* 0 unless it runs */
    int64_t started_us;
    QIOChannel *relay;      /* takes connections to the daemon */
} ToolExport;

/* listen.c */

/* Takes the place of a socket that was left behind, and of nothing else. */
bool tool_listen(ToolSocket *socket, gid_t group, Error **errp);
void tool_stop_listening(ToolSocket *socket);

/* Whether a process listens there. */
bool tool_is_listened_on(const char *path);

/* clients.c */

/* Does all that there is to do; call it when the poll returns. */
void tool_clients_attend(ToolExport *export);

/* Adds struct pollfd to @fds, and sets a timeout if it needs one. */
void tool_clients_prepare_poll(ToolExport *export, GArray *fds,
                               int *timeout_ms);

/* Forgets those that have left, while the daemon can still vouch for that. */
void tool_clients_see_off(ToolExport *export);

/* Closes the socket, and the connections of those that wait. */
void tool_clients_turn_away(ToolExport *export);

/* The daemon is gone: closes the connections, and keeps the seats. */
void tool_clients_cut_off(ToolExport *export);

/* export.c */

/* Starts one of the programs that lie beside this one; it ends if we do. */
pid_t tool_spawn(char **argv, const int *fds, size_t nr_fds, Error **errp);

/* Takes the sockets and the roster.  Close it whatever this returns. */
ToolStatus tool_export_open(ToolExport *export, Error **errp);
void tool_export_close(ToolExport *export);

/* With a guest in the roster, the daemon takes only the disk that it left. */
ToolStatus tool_export_start(ToolExport *export, Error **errp);

/* Returns once the daemon takes clients, or has failed. */
bool tool_export_await(ToolExport *export, Error **errp);

/* The <disk> element for libvirt, as the guest's disk number @index. */
char *tool_export_xml(const ToolExport *export, unsigned index);

#endif
