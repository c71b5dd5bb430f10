/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: who uses a socket, in a file that outlives serve
 *
 * A guest has a seat from before its first request until it leaves by itself.
 * One whose connection was cut may come back at any time, even days later if
 * it is idle, so it keeps its seat for as long as its process lives.
 *
 * The roster and the driver's resume file belong to the socket, and not to the
 * image: the socket is all that a guest comes back to.
 */

#ifndef QEMU_HYBRID_ROSTER_H
#define QEMU_HYBRID_ROSTER_H

#include "shared/tool.h"

/* A process, which no later one is taken for.  This is the file's record. */
typedef struct ToolPeer {
    char boot_id[40];       /* empty in a free seat */
    uint64_t pid_namespace;
    int64_t pid;            /* 0 if it cannot be seen from here */
    uint64_t start_time;    /* likewise */
} ToolPeer;

typedef struct ToolSeat {
    ToolPeer peer;
    int connection;         /* -1 while the guest is away */
    bool was_cut_off;
} ToolSeat;

typedef struct ToolRoster {
    char *path;
    char *resume_path;
    int fd;                 /* children get it, and so hold up the next serve */
    int serving_fd;         /* -1 once this serve is ending */
    GArray *seats;          /* ToolSeat, in the order of the file */
} ToolRoster;

ToolPeer tool_peer_of(int connection);

/* True unless it is known to have ended. */
bool tool_peer_lives(const ToolPeer *peer);

/*
 * Waits for a serve that is ending, and for its children.  Returns TOOL_BUSY if
 * another one is serving on @socket.
 */
ToolStatus tool_roster_open(ToolRoster **roster, const char *socket,
                            Error **errp);

/* Lets the next serve know that waiting is worth it. */
void tool_roster_announce_end(ToolRoster *roster);

/* Deletes the files, unless a guest may come back. */
void tool_roster_close(ToolRoster *roster);

/* Does so for all in the run folder that nobody has open. */
void tool_roster_sweep(void);

/* Returns the seat at *@index or the next one that is taken, or NULL. */
ToolSeat *tool_roster_next(ToolRoster *roster, unsigned *index);

#define TOOL_FOREACH_SEAT(seat, roster) \
    for (unsigned i_ = 0; (seat = tool_roster_next(roster, &i_)); i_++)

/* Frees the seats of guests that are away and have ended; counts the rest. */
unsigned tool_roster_count(ToolRoster *roster);

ToolSeat *tool_roster_add(ToolRoster *roster, const ToolPeer *peer,
                          Error **errp);
void tool_roster_remove(ToolRoster *roster, ToolSeat *seat);

#endif
