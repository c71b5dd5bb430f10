/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: who uses a socket, in a file that outlives serve
 *
 * A seat changes with one write within a page, so no kill can tear it.  Nothing
 * is synced: no guest outlives the host.
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "commands/serve/roster.h"
#include "shared/image.h"
#include "shared/running.h"

#define ROSTER_SUFFIX   ".guests"
#define RESUME_SUFFIX   ".resume"

/* Locked until serve and its children are gone, and until it begins to end */
#define OPEN_BYTE       0
#define SERVING_BYTE    1

/* For a serve that has been sent a signal, and has yet to notice it */
#define GRACE_US        (2 * G_USEC_PER_SEC)
#define RETRY_MS        20

/* Of /proc/PID/stat, counted from the one after the program's name */
enum { FIELD_STATE = 0, FIELD_THREADS = 17, FIELD_START_TIME = 19 };

QEMU_BUILD_BUG_ON(4096 % sizeof(ToolPeer));

/* What gives a pid its meaning here */
static ToolPeer this_scope(void)
{
    g_autofree char *id = NULL;
    struct stat st = { 0 };
    ToolPeer scope = { 0 };

    g_file_get_contents("/proc/sys/kernel/random/boot_id", &id, NULL, NULL);
    pstrcpy(scope.boot_id, sizeof(scope.boot_id), id && *id ? id : "unknown");
    stat("/proc/self/ns/pid", &st);
    scope.pid_namespace = st.st_ino;
    return scope;
}

/* Returns 0 if /proc does not tell. */
static uint64_t start_time_of(pid_t pid, bool *is_zombie)
{
    g_autofree char *path = g_strdup_printf("/proc/%jd/stat", (intmax_t)pid);
    g_autofree char *text = NULL;
    const char *name_end = g_file_get_contents(path, &text, NULL, NULL) ?
                           g_strrstr(text, ") ") : NULL;
    g_auto(GStrv) fields = g_strsplit(name_end ? name_end + 2 : "", " ", 0);

    *is_zombie = false;
    if (g_strv_length(fields) <= FIELD_START_TIME) {
        return 0;
    }
    *is_zombie = !strcmp(fields[FIELD_STATE], "Z") &&
                 !strcmp(fields[FIELD_THREADS], "1");
    return g_ascii_strtoull(fields[FIELD_START_TIME], NULL, 10);
}

ToolPeer tool_peer_of(int connection)
{
    struct ucred credentials = { 0 };
    socklen_t size = sizeof(credentials);
    ToolPeer peer = this_scope();
    bool is_zombie;

    getsockopt(connection, SOL_SOCKET, SO_PEERCRED, &credentials, &size);
    peer.pid = credentials.pid;
    peer.start_time = start_time_of(credentials.pid, &is_zombie);
    return peer;
}

bool tool_peer_lives(const ToolPeer *peer)
{
    ToolPeer here = this_scope();
    uint64_t start_time;
    bool is_zombie;

    if (memcmp(peer->boot_id, here.boot_id, sizeof(here.boot_id)) != 0) {
        return false;
    }
    if (peer->pid <= 0 || peer->pid_namespace != here.pid_namespace) {
        return true;
    }
    start_time = start_time_of(peer->pid, &is_zombie);
    if (!start_time) {
        return kill(peer->pid, 0) == 0 || errno != ESRCH;
    }
    return !is_zombie && (!peer->start_time || peer->start_time == start_time);
}

static ToolRoster *roster_new(const char *stem)
{
    ToolRoster *roster = g_new(ToolRoster, 1);

    *roster = (ToolRoster) {
        .path = g_strconcat(stem, ROSTER_SUFFIX, NULL),
        .resume_path = g_strconcat(stem, RESUME_SUFFIX, NULL),
        .fd = -1,
        .serving_fd = -1,
        .seats = g_array_new(false, true, sizeof(ToolSeat)),
    };
    return roster;
}

static void roster_free(ToolRoster *roster)
{
    tool_roster_announce_end(roster);
    if (roster->fd >= 0) {
        close(roster->fd);
    }
    g_array_unref(roster->seats);
    g_free(roster->path);
    g_free(roster->resume_path);
    g_free(roster);
}

static int open_file(const ToolRoster *roster, int flags)
{
    return open(roster->path, O_RDWR | O_NOFOLLOW | O_CLOEXEC | flags, 0600);
}

/* Returns -EAGAIN if somebody has the file, or has just deleted it. */
static int lock_and_read(ToolRoster *roster, int flags)
{
    ToolSeat seat = { .connection = -1, .was_cut_off = true };
    struct stat st;
    ssize_t size;
    int ret;

    if (roster->fd >= 0) {
        close(roster->fd);
    }
    roster->fd = open_file(roster, flags);
    ret = roster->fd < 0 ? -errno :
          qemu_lock_fd(roster->fd, OPEN_BYTE, 1, true);
    if (ret < 0) {
        return ret;
    }
    if (fstat(roster->fd, &st) == 0 && !st.st_nlink) {
        return -EAGAIN;
    }
    while ((size = read(roster->fd, &seat.peer, sizeof(seat.peer))) ==
           sizeof(seat.peer)) {
        g_array_append_val(roster->seats, seat);
    }
    return size < 0 ? -errno : 0;
}

static ToolStatus take_over(ToolRoster *roster, const char *socket,
                            Error **errp)
{
    int64_t deadline = g_get_monotonic_time() + GRACE_US;
    bool has_said = false;
    int ret;

    while ((ret = lock_and_read(roster, O_CREAT)) == -EAGAIN) {
        bool is_late = g_get_monotonic_time() > deadline;

        if (is_late && qemu_lock_fd_test(roster->fd, SERVING_BYTE, 1, true)) {
            error_setg(errp, "Another process serves on '%s'", socket);
            return TOOL_BUSY;
        }
        if (is_late && !has_said) {
            warn_report("Waiting for the last daemon on '%s' to end", socket);
            has_said = true;
        }
        if (!tool_pause(RETRY_MS, errp)) {
            return TOOL_FAILED;
        }
    }
    if (ret == 0) {
        roster->serving_fd = open_file(roster, 0);
        ret = roster->serving_fd < 0 ? -errno :
              qemu_lock_fd(roster->serving_fd, SERVING_BYTE, 1, true);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not use '%s'", roster->path);
        return TOOL_FAILED;
    }
    return TOOL_OK;
}

ToolStatus tool_roster_open(ToolRoster **roster, const char *socket,
                            Error **errp)
{
    g_autofree char *real = tool_absolute(socket, errp);
    g_autofree char *folder = tool_run_dir();
    g_autofree char *name = g_path_get_basename(socket);
    g_autofree char *hash = NULL;
    g_autofree char *stem = NULL;
    ToolStatus status;

    if (!real) {
        return TOOL_FAILED;
    }
    hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, real, -1);
    stem = g_strdup_printf("%s/%.100s-%.16s", folder, name, hash);
    *roster = roster_new(stem);
    status = take_over(*roster, socket, errp);
    if (status != TOOL_OK) {
        g_clear_pointer(roster, roster_free);
    }
    return status;
}

void tool_roster_announce_end(ToolRoster *roster)
{
    if (roster->serving_fd >= 0) {
        close(roster->serving_fd);
        roster->serving_fd = -1;
    }
}

void tool_roster_close(ToolRoster *roster)
{
    if (!tool_roster_count(roster)) {
        unlink(roster->resume_path);
        unlink(roster->path);
    }
    roster_free(roster);
}

void tool_roster_sweep(void)
{
    g_autofree char *folder = tool_run_dir();
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    const char *name;

    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *stem = g_build_filename(folder, name, NULL);
        ToolRoster *roster;

        if (!g_str_has_suffix(name, ROSTER_SUFFIX)) {
            continue;
        }
        stem[strlen(stem) - strlen(ROSTER_SUFFIX)] = '\0';
        roster = roster_new(stem);
        if (lock_and_read(roster, 0) == 0) {
            tool_roster_close(roster);
        } else {
            roster_free(roster);
        }
    }
}

static ToolSeat *seat_at(ToolRoster *roster, unsigned index)
{
    return &g_array_index(roster->seats, ToolSeat, index);
}

static bool is_taken(const ToolSeat *seat)
{
    return *seat->peer.boot_id;
}

ToolSeat *tool_roster_next(ToolRoster *roster, unsigned *index)
{
    for (; *index < roster->seats->len; ++*index) {
        if (is_taken(seat_at(roster, *index))) {
            return seat_at(roster, *index);
        }
    }
    return NULL;
}

unsigned tool_roster_count(ToolRoster *roster)
{
    unsigned count = 0;
    ToolSeat *seat;

    TOOL_FOREACH_SEAT(seat, roster) {
        if (seat->connection < 0 && !tool_peer_lives(&seat->peer)) {
            tool_roster_remove(roster, seat);
        } else {
            count++;
        }
    }
    return count;
}

static bool write_peer(ToolRoster *roster, unsigned index, const ToolPeer *peer)
{
    return pwrite(roster->fd, peer, sizeof(*peer), index * sizeof(*peer)) ==
           sizeof(*peer);
}

ToolSeat *tool_roster_add(ToolRoster *roster, const ToolPeer *peer,
                          Error **errp)
{
    unsigned index = 0;

    while (index < roster->seats->len && is_taken(seat_at(roster, index))) {
        index++;
    }
    if (!write_peer(roster, index, peer)) {
        error_setg_errno(errp, errno, "Could not write '%s'", roster->path);
        return NULL;
    }
    g_array_set_size(roster->seats, MAX(roster->seats->len, index + 1));
    *seat_at(roster, index) = (ToolSeat) { *peer, -1 };
    return seat_at(roster, index);
}

/* If the write fails, the next serve is only more careful than it need be. */
void tool_roster_remove(ToolRoster *roster, ToolSeat *seat)
{
    *seat = (ToolSeat) { .connection = -1 };
    write_peer(roster, seat - seat_at(roster, 0), &seat->peer);
}
