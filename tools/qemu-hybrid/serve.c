/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid serve
 *
 * This process only watches over the daemons: no data passes through it.
 */

#include "qemu/osdep.h"
#include <grp.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/sockets.h"
#include "qobject/qlist.h"
#include "commands.h"
#include "export.h"
#include "image.h"

/* Unlike SIGIO it is queued, and names the socket. */
#define SIGNAL_CLIENT   SIGRTMIN
#define MAX_COUNT       1024

typedef struct Server {
    const ToolArgs *args;
    ToolExportStyle style;
    ToolExport *exports;
    int count;
    bool records_boots;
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
    server->records_boots = !tool_option(args, "no-boot-recording");
    return count_option(args, "clients", &style->clients, errp) &&
           count_option(args, "queues", &style->queues, errp);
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
        .image = path_has_protocol(image) ? g_strdup(image) :
                 g_canonicalize_filename(image, NULL),
        .read_only = tool_option(server->args, "read-only"),
        .guest.path = socket ? g_canonicalize_filename(socket, NULL) :
                      g_strdup_printf("%s/%s.sock", folder, stem),
        .monitor.path = g_strdup_printf("%s/%s.qmp", folder, stem),
    };
}

static ToolStatus open_sockets(ToolExport *export, Error **errp)
{
    g_autofree char *folder = tool_run_dir();

    if (!path_has_protocol(export->image)) {
        if (access(export->image, R_OK) < 0) {
            error_setg_file_open(errp, errno, export->image);
            return TOOL_FAILED;
        }
        if (tool_is_being_written(export->image)) {
            error_setg(errp, "'%s' is in use by another process",
                       export->image);
            return TOOL_BUSY;
        }
    }
    if (g_mkdir_with_parents(folder, 0755) < 0) {
        error_setg_errno(errp, errno, "Could not make '%s'", folder);
        return TOOL_FAILED;
    }
    return tool_listen(&export->monitor, -1, errp) &&
           tool_listen(&export->guest, export->style->group, errp) &&
           tool_signal_clients(&export->guest, SIGNAL_CLIENT, errp) ?
           TOOL_OK : TOOL_FAILED;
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
    const char *words[] = { "qemu-hybrid", "update", "--published", "--quiet" };
    Error *err = NULL;
    int status;
    pid_t pid;

    for (unsigned i = 0; i < ARRAY_SIZE(words); i++) {
        g_ptr_array_add(argv, (void *)words[i]);
    }
    for (int i = 0; i < server->count; i++) {
        const ToolExport *export = &server->exports[i];

        if (!export->read_only && can_take_base(export->image)) {
            g_ptr_array_add(argv, export->image);
        }
    }
    if (argv->len == ARRAY_SIZE(words)) {
        return;
    }
    g_ptr_array_add(argv, NULL);
    pid = tool_spawn((char **)argv->pdata, NULL, 0, &err);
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

/* A client that joins another is a backup, or waits for its turn. */
static void on_client(const Server *server, const ToolExport *export)
{
    g_autoptr(QDict) arguments = qdict_new();
    Error *err = NULL;
    QObject *reply;

    if (!server->records_boots || export->read_only ||
        tool_count_clients(&export->guest) > 1) {
        return;
    }
    qdict_put_str(arguments, "node-name", TOOL_EXPORT_NODE);
    reply = tool_qmp(export->monitor.path, "hybrid-boot-begin", arguments,
                     TOOL_QMP_SECONDS, NULL, &err);
    qobject_unref(reply);
    if (err) {
        warn_reportf_err(err, "The boot of '%s' is not recorded: ",
                         export->image);
    }
}

/* Returns whether the daemon still runs. */
static bool reap(Server *server, ToolExport *export, int flags)
{
    int status = 0;

    if (export->daemon && waitpid(export->daemon, &status, flags) == 0) {
        return true;
    }
    if (status && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM)) {
        error_report("The storage daemon of '%s' has ended with %s %d",
                     export->image, WIFEXITED(status) ? "status" : "signal",
                     WIFEXITED(status) ? WEXITSTATUS(status) :
                                         WTERMSIG(status));
        server->failed = true;
    }
    export->daemon = 0;
    tool_stop_listening(&export->guest);
    tool_stop_listening(&export->monitor);
    return false;
}

/* The other guests go on if one daemon dies. */
static void watch(Server *server, sigset_t *signals)
{
    struct signalfd_siginfo info = { 0 };
    int fd;

    sigaddset(signals, SIGINT);
    sigaddset(signals, SIGTERM);
    sigaddset(signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, signals, NULL);
    fd = signalfd(-1, signals, SFD_CLOEXEC);
    while (!tool_interrupted(NULL)) {
        bool any = false;

        for (int i = 0; i < server->count; i++) {
            ToolExport *export = &server->exports[i];

            any |= reap(server, export, WNOHANG);
            if (export->daemon && info.ssi_signo == SIGNAL_CLIENT &&
                info.ssi_fd == export->guest.fd) {
                on_client(server, export);
            }
        }
        if (!any || read(fd, &info, sizeof(info)) != sizeof(info) ||
            (info.ssi_signo != SIGNAL_CLIENT && info.ssi_signo != SIGCHLD)) {
            break;
        }
    }
    close(fd);
}

static ToolStatus serve(Server *server, Error **errp)
{
    g_autofree char *systemd = g_strdup(g_getenv("NOTIFY_SOCKET"));
    ToolStatus status = TOOL_OK;
    sigset_t signals;

    g_unsetenv("NOTIFY_SOCKET");
    sigemptyset(&signals);
    sigaddset(&signals, SIGNAL_CLIENT);
    sigaddset(&signals, SIGCHLD);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);

    for (int i = 0; status == TOOL_OK && i < server->count; i++) {
        status = open_sockets(&server->exports[i], errp);
    }
    if (status == TOOL_OK && !tool_option(server->args, "no-update")) {
        take_published_bases(server);
    }
    for (int i = 0; status == TOOL_OK && i < server->count; i++) {
        status = tool_interrupted(errp) ? TOOL_FAILED :
                 tool_export_start(&server->exports[i], errp);
    }
    if (status == TOOL_OK) {
        print_exports(server);
        tell_systemd(systemd);
        watch(server, &signals);
    }

    for (int i = 0; i < server->count; i++) {
        if (server->exports[i].daemon) {
            kill(server->exports[i].daemon, SIGTERM);
        }
    }
    for (int i = 0; i < server->count; i++) {
        reap(server, &server->exports[i], 0);
    }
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
        "Ctrl-C or SIGTERM.  A boot is recorded whenever a guest connects.\n"
        "The socket of NAME.hyb is NAME.sock in the run folder: that is\n"
        "$QEMU_HYBRID_RUN_DIR, or else /run/qemu-hybrid for root and\n"
        "$XDG_RUNTIME_DIR/qemu-hybrid for others.  The other commands find\n"
        "the image through NAME.qmp there.",
    .examples =
        "qemu-hybrid serve /hdd/vm1.hyb --group libvirt-qemu\n"
        "qemu-hybrid serve /hdd/vm1.hyb --xml >disk.xml\n"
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
        { /* end of list */ }
    },
    .run = run,
};
