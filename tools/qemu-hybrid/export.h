/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: one image, exported by a storage daemon of its own
 */

#ifndef QEMU_HYBRID_EXPORT_H
#define QEMU_HYBRID_EXPORT_H

#include "running.h"

#define TOOL_EXPORT_NODE "disk"

typedef struct ToolExportStyle {
    bool vhost_user;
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
    bool read_only;
    ToolSocket guest;
    ToolSocket monitor;
    pid_t daemon;           /* 0 unless it runs */
} ToolExport;

/* listen.c */

/* Takes the place of a socket that was left behind, and of nothing else. */
bool tool_listen(ToolSocket *socket, gid_t group, Error **errp);
void tool_stop_listening(ToolSocket *socket);

/* Has the kernel send us @signum for each client, whoever accepts it. */
bool tool_signal_clients(const ToolSocket *socket, int signum, Error **errp);
unsigned tool_count_clients(const ToolSocket *socket);

/* export.c */

/* Starts one of the programs that lie beside this one; it ends if we do. */
pid_t tool_spawn(char **argv, const int *fds, size_t nr_fds, Error **errp);

/* Returns once the daemon takes clients. */
ToolStatus tool_export_start(ToolExport *export, Error **errp);

/* The <disk> element for libvirt, as the guest's disk number @index. */
char *tool_export_xml(const ToolExport *export, unsigned index);

#endif
