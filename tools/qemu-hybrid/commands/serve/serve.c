/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid serve
 *
 * This process lets clients in, and watches over the daemons: no data passes
 * through it.
 */

#include "qemu/osdep.h"
#include <grp.h>
#include <poll.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/sockets.h"
#include "qobject/qlist.h"
#include "commands/commands.h"
#include "commands/serve/export.h"
#include "shared/image.h"

#define MAX_COUNT       1024

/* Between two starts of a daemon, in case it dies every time */
#define RESTART_US      (G_USEC_PER_SEC / 2)

typedef struct Server {
    const ToolArgs *args;
    ToolExportStyle style;
    ToolExport *exports;
    int count;
    bool failed;
} Server;

static bool count_option(const ToolArgs *args, const char *name,
                         uint64_t *value, Error **errp)
{
    const char *text = tool_option(args, name);

    *value = 1;
    if (text && (parse_uint_full(text, 10, value) < 0 || !*value ||
                 *value > MAX_COUNT)) {
        error_setg(errp, "--%s takes a number from 1 to %d", name, MAX_COUNT);
        return false;
    }
    return true;
}

static bool read_options(Server *server, Error **errp)
{
    const ToolArgs *args = server->args;
    const char *name = tool_option(args, "name");
    const char *group = tool_option(args, "group");
    const struct group *entry = group ? getgrnam(group) : NULL;
    ToolExportStyle *style = &server->style;

    if (group && !entry) {
        error_setg(errp, "There is no group '%s'", group);
        return false;
    }
    if (args->count > 1 && (name || tool_option(args, "socket"))) {
        error_setg(errp, "--name and --socket are for a single image");
        return false;
    }
    if (name && (!*name || strchr(name, '/'))) {
        error_setg(errp, "--name must not be empty, or have a slash");
        return false;
    }
    style->group = entry ? entry->gr_gid : (gid_t)-1;
    style->vhost_user = tool_option(args, "vhost-user-blk");
    style->options = tool_option(args, "options");
    style->records_boots = !tool_option(args, "no-boot-recording");
    return count_option(args, "clients", &style->clients, errp) &&
           count_option(args, "queues", &style->queues, errp);
}

/* After a link to a folder, ".." is not the folder that has the link. */
static char *absolute_name(const char *name)
{
    char *real = strstr(name, "../") ? tool_absolute(name, NULL) : NULL;

    return real ? real : g_canonicalize_filename(name, NULL);
}

static void plan_export(Server *server, int index)
{
    const char *image = server->args->operands[index];
    const char *socket = tool_option(server->args, "socket");
    const char *name = tool_option(server->args, "name");
    g_autofree char *folder = tool_run_dir();
    g_autofree char *stem = name ? g_strdup(name) : tool_stem(image);

    server->exports[index] = (ToolExport) {
        .style = &server->style,
        .image = tool_is_url(image) ? g_strdup(image) : absolute_name(image),
        .image_fd = -1,
        .read_only = tool_option(server->args, "read-only"),
        .guest.path = socket ? absolute_name(socket) :
                      g_strdup_printf("%s/%s.sock", folder, stem),
        .monitor.path = g_strdup_printf("%s/%s.qmp", folder, stem),
        .own_monitor.path = g_strdup_printf("%s/%s.own", folder, stem),
    };
}

static void forget_guests(ToolExport *export)
{
    ToolSeat *seat;

    TOOL_FOREACH_SEAT(seat, export->roster) {
        tool_roster_remove(export->roster, seat);
    }
}

static bool can_take_base(const char *image)
{
    BlockBackend *blk = NULL;
    bool has_base = g_file_test(image, G_FILE_TEST_IS_REGULAR) &&
                    tool_open(image, "hybrid", NULL,
                              BDRV_O_NO_IO | BDRV_O_NO_BACKING, &blk,
                              NULL) == TOOL_OK && *blk_bs(blk)->backing_file;

    blk_unref(blk);
    return has_base;
}

/* A guest that cannot take the new base still runs on its old one. */
static void take_published_bases(const Server *server)
{
    g_autoptr(GPtrArray) argv = g_ptr_array_new();
    g_autoptr(GArray) rosters = g_array_new(false, false, sizeof(int));
    const char *words[] = { "qemu-hybrid", "update", "--published", "--quiet" };
    Error *err = NULL;
    int status;
    pid_t pid;

    for (unsigned i = 0; i < ARRAY_SIZE(words); i++) {
        g_ptr_array_add(argv, (void *)words[i]);
    }
    for (int i = 0; i < server->count; i++) {
        const ToolExport *export = &server->exports[i];

        if (!export->read_only && !tool_roster_count(export->roster) &&
            can_take_base(export->image)) {
            g_ptr_array_add(argv, export->image);
            g_array_append_val(rosters, export->roster->fd);
        }
    }
    if (!rosters->len) {
        return;
    }
    g_ptr_array_add(argv, NULL);
    pid = tool_spawn((char **)argv->pdata, (int *)rosters->data, rosters->len,
                     &err);
    while (pid && waitpid(pid, &status, WNOHANG) == 0) {
        if (!tool_pause(20, NULL)) {
            kill(pid, SIGTERM);
            waitpid(pid, NULL, 0);
            return;
        }
    }
    if (err) {
        warn_reportf_err(err, "Going on without updates: ");
    } else if (status) {
        warn_report("The update has failed; going on with the old bases");
    }
}

static void print_exports(const Server *server)
{
    g_autoptr(QDict) result = qdict_new();
    QList *list = qlist_new();

    for (int i = 0; i < server->count; i++) {
        const ToolExport *export = &server->exports[i];
        g_autofree char *xml = tool_export_xml(export, i);
        QDict *entry = qdict_new();

        tool_say("%s", xml);
        qdict_put_str(entry, "image", export->image);
        qdict_put_str(entry, "socket", export->guest.path);
        qdict_put_str(entry, "qmp", export->monitor.path);
        qdict_put_str(entry, "xml", xml);
        qlist_append(list, entry);
    }
    qdict_put(result, "exports", list);
    tool_emit(result);
    fflush(stdout);
}

static void tell_systemd(const char *path)
{
    static const char message[] = "READY=1";
    struct sockaddr_un address;
    int fd;

    if (path && tool_socket_address(&address, path, NULL)) {
        address.sun_path[0] = *path == '@' ? '\0' : *path;
        fd = qemu_socket(AF_UNIX, SOCK_DGRAM, 0);
        sendto(fd, message, strlen(message), 0, (struct sockaddr *)&address,
               offsetof(struct sockaddr_un, sun_path) + strlen(path));
        close(fd);
    }
}

/* Returns whether the daemon has died, and did not end by its own choice. */
static bool reap(Server *server, ToolExport *export, int flags)
{
    int status = 0;

    if (!export->daemon || waitpid(export->daemon, &status, flags) == 0) {
        return false;
    }
    export->daemon = 0;
    tool_clients_cut_off(export);
    if (!status || (WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM)) {
        return false;
    }
    error_report("The storage daemon of '%s' has ended with %s %d",
                 export->image, WIFEXITED(status) ? "status" : "signal",
                 WIFEXITED(status) ? WEXITSTATUS(status) : WTERMSIG(status));
    server->failed = true;
    return WIFSIGNALED(status);
}

/* Returns false once the export has ended.  The others go on. */
static bool keep_running(Server *server, ToolExport *export)
{
    Error *err = NULL;

    if (export->daemon && !reap(server, export, WNOHANG)) {
        return export->daemon;
    }
    if (g_get_monotonic_time() - export->started_us >= RESTART_US &&
        tool_export_start(export, &err) != TOOL_OK) {
        error_report_err(err);
        return false;
    }
    return true;
}

static int open_signals(void)
{
    static const int stopping[] = { SIGINT, SIGTERM, SIGHUP };
    struct sigaction action;
    sigset_t signals;

    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    for (unsigned i = 0; i < ARRAY_SIZE(stopping); i++) {
        /* A blocked signal would be delivered even if it is to be ignored. */
        sigaction(stopping[i], NULL, &action);
        if (action.sa_handler != SIG_IGN) {
            sigaddset(&signals, stopping[i]);
        }
    }
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    return signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
}

static bool is_told_to_stop(int signals)
{
    struct signalfd_siginfo info;

    while (read(signals, &info, sizeof(info)) == sizeof(info)) {
        if (info.ssi_signo != SIGCHLD) {
            return true;
        }
    }
    return tool_interrupted(NULL);
}

static void watch(Server *server)
{
    struct pollfd signals = { .fd = open_signals(), .events = POLLIN };

    while (!is_told_to_stop(signals.fd)) {
        g_autoptr(GArray) fds = g_array_new(false, false, sizeof(signals));
        int timeout_ms = -1;

        for (int i = 0; i < server->count; i++) {
            ToolExport *export = &server->exports[i];

            if (export->roster && keep_running(server, export)) {
                tool_clients_attend(export);
                tool_clients_prepare_poll(export, fds, &timeout_ms);
            } else {
                tool_export_close(export);
            }
        }
        if (!fds->len) {
            break;
        }
        g_array_append_val(fds, signals);
        poll((struct pollfd *)fds->data, fds->len, timeout_ms);
    }
    close(signals.fd);
}

/* As a default, it also holds for the layer that a snapshot puts on top. */
static void have_daemons_detect_reboots(void)
{
    const char *given = g_getenv("QEMU_HYBRID_OPTIONS");
    g_autofree char *all = g_strjoin(",", "reboot-detection=on",
                                     given && *given ? given : NULL, NULL);

    g_setenv("QEMU_HYBRID_OPTIONS", all, true);
}

static ToolStatus start(Server *server, Error **errp)
{
    ToolExport *end = server->exports + server->count;
    ToolStatus status;

    for (ToolExport *export = server->exports; export < end; export++) {
        status = tool_export_open(export, errp);
        if (status != TOOL_OK) {
            return status;
        }
        if (tool_option(server->args, "forget-guests")) {
            forget_guests(export);
        }
    }
    tool_roster_sweep();
    if (!tool_option(server->args, "no-update")) {
        take_published_bases(server);
    }
    if (server->style.records_boots) {
        have_daemons_detect_reboots();
    }
    for (ToolExport *export = server->exports; export < end; export++) {
        status = tool_interrupted(errp) ? TOOL_FAILED :
                                          tool_export_start(export, errp);
        if (status != TOOL_OK) {
            return status;
        }
        if (!tool_export_await(export, errp)) {
            return TOOL_FAILED;
        }
    }
    return TOOL_OK;
}

static void stop(Server *server)
{
    ToolExport *end = server->exports + server->count;

    for (ToolExport *export = server->exports; export < end; export++) {
        if (export->roster) {
            tool_roster_announce_end(export->roster);
            tool_clients_turn_away(export);
        }
    }
    for (ToolExport *export = server->exports; export < end; export++) {
        if (export->daemon) {
            tool_clients_see_off(export);
            kill(export->daemon, SIGTERM);
        }
    }
    for (ToolExport *export = server->exports; export < end; export++) {
        reap(server, export, 0);
        tool_export_close(export);
    }
}

static ToolStatus serve(Server *server, Error **errp)
{
    g_autofree char *systemd = g_strdup(g_getenv("NOTIFY_SOCKET"));
    ToolStatus status;

    g_unsetenv("NOTIFY_SOCKET");
    signal(SIGCHLD, SIG_DFL);
    os_setup_limits();
    status = start(server, errp);
    if (status == TOOL_OK) {
        print_exports(server);
        tell_systemd(systemd);
        watch(server);
    }
    stop(server);
    return status == TOOL_OK && server->failed ? TOOL_FAILED : status;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    Server server = { .args = args, .count = args->count };
    ToolStatus status = TOOL_OK;

    if (!read_options(&server, errp)) {
        return TOOL_USAGE;
    }
    server.exports = g_new(ToolExport, server.count);
    for (int i = 0; i < server.count; i++) {
        plan_export(&server, i);
    }
    if (tool_option(args, "xml")) {
        print_exports(&server);
    } else {
        status = serve(&server, errp);
    }
    for (int i = 0; i < server.count; i++) {
        g_free(server.exports[i].image);
        g_free(server.exports[i].guest.path);
        g_free(server.exports[i].monitor.path);
        g_free(server.exports[i].own_monitor.path);
    }
    g_free(server.exports);
    return status;
}

const ToolCommand tool_serve_command = {
    .name = "serve",
    .summary = "export images to any QEMU, as NBD or vhost-user-blk",
    .operands = "IMAGE...",
    .min_operands = 1,
    .max_operands = INT_MAX,
    .description =
        "Moves each IMAGE to a published base if there is one, exports it on\n"
        "a Unix socket, prints the disk's XML for libvirt, and runs until\n"
        "Ctrl-C or SIGTERM; it then waits until each IMAGE is written home.\n"
        "A boot is recorded whenever a guest connects or reboots.\n"
        "A daemon that dies is started again.  While a guest from before may\n"
        "reconnect, only the disk that it left is served on its socket.\n"
        "The socket of NAME.hyb is NAME.sock in the run folder: that is\n"
        "$QEMU_HYBRID_RUN_DIR, or else /run/qemu-hybrid for root and\n"
        "$XDG_RUNTIME_DIR/qemu-hybrid for others.  The other commands find\n"
        "the image through NAME.qmp there.",
    .examples =
        "qemu-hybrid serve /hdd/vm1.hyb --group libvirt-qemu\n"
        "qemu-hybrid serve /hdd/vm1.hyb --xml >disk.xml\n"
        "qemu-hybrid serve /hdd/vm1.hyb -o recovery-age-ms=5000\n"
        "qemu-hybrid serve /hdd/vm1.hyb --vhost-user-blk -o cache.direct=on",
    .options = (const ToolOption[]) {
        { "vhost-user-blk", NULL, "export as that, and not as NBD" },
        { "xml", NULL, "only print the XML" },
        { "group", "GROUP", "may connect, as well as this user" },
        { "name", "NAME", "for the sockets, in place of the image's" },
        { "socket", "PATH", "for the guest, in place of NAME.sock" },
        { "options", "KEY=VALUE", "of the driver, parted by commas", 'o' },
        { "clients", "N", "NBD: at a time; more wait (default: 1)" },
        { "queues", "N", "vhost-user-blk: virtqueues (default: 1)" },
        { "read-only", NULL, "refuse writes" },
        { "no-update", NULL, "stay on the present base" },
        { "no-boot-recording", NULL, "a client is not a booting guest" },
        { "forget-guests", NULL, "none from before will reconnect" },
        { /* end of list */ }
    },
    .run = run,
};
