/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: one image, exported by a storage daemon of its own
 */

#include "qemu/osdep.h"
#include <sys/prctl.h>
#include "block/qdict.h"
#include "io/channel-socket.h"
#include "qemu/sockets.h"
#include "qobject/qjson.h"
#include "qobject/qstring.h"
#include "commands/serve/export.h"
#include "shared/image.h"

/* Replaying a large log from a slow disk takes its time. */
#define START_SECONDS   3600

#define LINGER_MS       2000
#define RETRY_MS        20

/* How long a guest's requests wait for a restart, before they fail */
#define RECONNECT_SECONDS 600

static void prepare_child(void *opaque)
{
    const pid_t *parent = opaque;
    sigset_t blocked;

    /* The terminal's signals are ours to act on, or under nohup to ignore. */
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGHUP);
    sigaddset(&blocked, SIGINT);
    signal(SIGTERM, SIG_DFL);
    sigprocmask(SIG_SETMASK, &blocked, NULL);
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != *parent) {
        _exit(EXIT_FAILURE);
    }

    /* Our own output is for programs to read. */
    dup2(STDERR_FILENO, STDOUT_FILENO);
}

pid_t tool_spawn(char **argv, const int *fds, size_t nr_fds, Error **errp)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *program = tool_resolve(self ? self : "/", argv[0]);
    g_autoptr(GPtrArray) full = g_ptr_array_new();
    g_autoptr(GError) error = NULL;
    pid_t parent = getpid();
    GPid pid = 0;

    g_ptr_array_add(full, program);
    for (char **arg = argv + 1; *arg; arg++) {
        g_ptr_array_add(full, *arg);
    }
    g_ptr_array_add(full, NULL);
    for (size_t i = 0; i < nr_fds; i++) {
        fcntl(fds[i], F_SETFD, 0);
    }
    if (!g_spawn_async(NULL, (char **)full->pdata, NULL,
                       G_SPAWN_DO_NOT_REAP_CHILD |
                       G_SPAWN_LEAVE_DESCRIPTORS_OPEN, prepare_child, &parent,
                       &pid, &error)) {
        error_setg(errp, "%s", error->message);
    }
    for (size_t i = 0; i < nr_fds; i++) {
        qemu_set_cloexec(fds[i]);
    }
    return error ? 0 : pid;
}

static bool is_held(const ToolExport *export)
{
    return tool_is_listened_on(export->monitor.path) ||
           tool_is_listened_on(export->own_monitor.path) ||
           tool_is_listened_on(export->guest.path) ||
           (!tool_is_url(export->image) &&
            tool_is_being_written(export->image));
}

/* A process that is killed does not let go of all of its files at once. */
static void outwait_killed(const ToolExport *export)
{
    bool left_its_socket = access(export->guest.path, F_OK) == 0;

    for (int ms = 0; left_its_socket && ms < LINGER_MS && is_held(export);
         ms += RETRY_MS) {
        tool_pause(RETRY_MS, NULL);
    }
}

static ToolStatus open_sockets(ToolExport *export, Error **errp)
{
    if (!tool_is_url(export->image) && tool_is_being_written(export->image)) {
        error_setg(errp, "'%s' is in use by another process", export->image);
        return TOOL_BUSY;
    }
    return tool_listen(&export->monitor, -1, errp) &&
           tool_listen(&export->guest, export->style->group, errp) ?
           TOOL_OK : TOOL_FAILED;
}

ToolStatus tool_export_open(ToolExport *export, Error **errp)
{
    g_autofree char *folder = tool_run_dir();
    Error *err = NULL;
    ToolStatus status;

    if (!tool_is_url(export->image) && access(export->image, R_OK) < 0) {
        error_setg_file_open(errp, errno, export->image);
        return TOOL_FAILED;
    }
    if (g_mkdir_with_parents(folder, 0755) < 0) {
        error_setg_errno(errp, errno, "Could not make '%s'", folder);
        return TOOL_FAILED;
    }
    status = tool_roster_open(&export->roster, export->guest.path, &err);
    if (status == TOOL_OK) {
        outwait_killed(export);
        return open_sockets(export, errp);
    }

    /* These tell better what the other serve has, if it is not just a name. */
    if (status == TOOL_BUSY && is_held(export)) {
        ToolStatus cause = open_sockets(export, errp);

        if (cause != TOOL_OK) {
            error_free(err);
            return cause;
        }
    }
    error_propagate(errp, err);
    return status;
}

void tool_export_close(ToolExport *export)
{
    tool_clients_turn_away(export);
    tool_stop_listening(&export->monitor);
    tool_stop_listening(&export->own_monitor);
    g_clear_pointer(&export->relay, object_unref);
    g_clear_pointer(&export->roster, tool_roster_close);
    if (export->image_fd >= 0) {
        close(export->image_fd);
        export->image_fd = -1;
    }
}

/* A later daemon gets the file that the first one had, under its new name. */
static void follow_image(ToolExport *export)
{
    g_autofree char *link = g_strdup_printf("/proc/self/fd/%d",
                                            export->image_fd);
    g_autofree char *name = g_file_read_link(link, NULL);

    if (export->image_fd < 0 && !tool_is_url(export->image)) {
        export->image_fd = open(export->image, O_PATH | O_CLOEXEC);
    } else if (name && tool_same_file(link, name) &&
               !tool_same_file(link, export->image)) {
        g_free(export->image);
        export->image = g_steal_pointer(&name);
    }
}

static void append_text(GString *out, const char *text)
{
    for (const char *p = text; *p; p++) {
        g_string_append_len(out, *p == ',' ? ",," : p, *p == ',' ? 2 : 1);
    }
}

static void append_option(GString *out, const char *key, QObject *value)
{
    QString *string = qobject_to(QString, value);
    g_autoptr(GString) text = string ? g_string_new(qstring_get_str(string)) :
                                       qobject_to_json(value);

    g_string_append_printf(out, ",file.%s=", key);
    append_text(out, text->str);
}

/* The block layer turns any name, such as rbd:POOL/IMAGE, into options. */
static ToolStatus describe_node(ToolExport *export, GString *out, Error **errp)
{
    g_autoptr(ImageInfoSpecificHybrid) info = NULL;
    g_autoptr(QDict) file = NULL;
    BlockBackend *blk;
    ToolStatus status = tool_open(export->image, "hybrid", NULL,
                                  BDRV_O_NO_IO | BDRV_O_NO_BACKING, &blk, errp);

    if (status != TOOL_OK) {
        return status;
    }
    info = tool_image_info(blk_bs(blk));
    export->read_only |= info->sealed;
    bdrv_graph_rdlock_main_loop();
    bdrv_refresh_filename(blk_bs(blk));
    file = qdict_clone_shallow(blk_bs(blk)->file->bs->full_open_options);
    bdrv_graph_rdunlock_main_loop();
    qdict_flatten(file);

    g_string_printf(out, "driver=hybrid,node-name=" TOOL_EXPORT_NODE
                    ",discard=unmap,read-only=%s",
                    export->read_only ? "on" : "off");
    for (const QDictEntry *e = qdict_first(file); e; e = qdict_next(file, e)) {
        append_option(out, e->key, e->value);
    }
    if (export->style->options) {
        g_string_append_printf(out, ",%s", export->style->options);
    }

    /* These come last, so that no option of the user's overrules them. */
    g_string_append(out, ",resume-file=");
    append_text(out, export->roster->resume_path);
    g_string_append_printf(out, ",resume-required=%s",
                           tool_roster_count(export->roster) ? "on" : "off");
    blk_unref(blk);
    return TOOL_OK;
}

static void add_option(GPtrArray *argv, const char *option, char *value)
{
    g_ptr_array_add(argv, g_strdup(option));
    g_ptr_array_add(argv, value);
}

static void add_monitor(GPtrArray *argv, const char *id, int fd)
{
    add_option(argv, "--chardev",
               g_strdup_printf("socket,id=%s,fd=%d,server=on,wait=off", id,
                               fd));
    add_option(argv, "--monitor", g_strdup(id));
}

static GPtrArray *daemon_arguments(const ToolExport *export, const char *node,
                                   int relay)
{
    const ToolExportStyle *style = export->style;
    GPtrArray *argv = g_ptr_array_new_with_free_func(g_free);
    g_autofree char *address = g_strdup_printf("addr.type=fd,addr.str=%d",
                                               relay);
    g_autofree char *common = g_strdup_printf(
        "id=export,node-name=" TOOL_EXPORT_NODE ",writable=%s",
        export->read_only ? "off" : "on");

    g_ptr_array_add(argv, g_strdup("qemu-storage-daemon"));
    add_option(argv, "--blockdev", g_strdup(node));
    if (style->vhost_user) {
        add_option(argv, "--export",
                   g_strdup_printf("vhost-user-blk,%s,%s,num-queues=%" PRIu64,
                                   common, address, style->queues));
    } else {
        add_option(argv, "--nbd-server",
                   g_strdup_printf("%s,max-connections=%" PRIu64, address,
                                   style->clients));
        add_option(argv, "--export", g_strdup_printf("nbd,%s,name=", common));
    }
    add_monitor(argv, "qmp", export->monitor.fd);
    add_monitor(argv, "own", export->own_monitor.fd);
    g_ptr_array_add(argv, NULL);
    return argv;
}

static bool spawn_daemon(ToolExport *export, const char *node, Error **errp)
{
    g_autoptr(GPtrArray) argv = NULL;
    int relay[2];

    if (qemu_socketpair(AF_UNIX, SOCK_DGRAM, 0, relay) < 0) {
        error_setg_errno(errp, errno, "Could not make a socket");
        return false;
    }
    g_clear_pointer(&export->relay, object_unref);
    export->relay = QIO_CHANNEL(qio_channel_socket_new_fd(relay[0],
                                                          &error_abort));
    argv = daemon_arguments(export, node, relay[1]);
    export->started_us = g_get_monotonic_time();
    export->daemon = tool_spawn((char **)argv->pdata,
                                (int[]) { relay[1], export->monitor.fd,
                                          export->own_monitor.fd,
                                          export->roster->fd }, 4, errp);
    close(relay[1]);

    /* If the daemon alone listens, its death ends any wait for an answer. */
    close(export->own_monitor.fd);
    export->own_monitor.fd = -1;
    return export->daemon;
}

ToolStatus tool_export_start(ToolExport *export, Error **errp)
{
    g_autoptr(GString) node = g_string_new(NULL);
    ToolStatus status;

    follow_image(export);
    status = describe_node(export, node, errp);
    if (status != TOOL_OK) {
        return status;
    }
    tool_stop_listening(&export->own_monitor);
    return tool_listen(&export->own_monitor, -1, errp) &&
           spawn_daemon(export, node->str, errp) ? TOOL_OK : TOOL_FAILED;
}

bool tool_export_await(ToolExport *export, Error **errp)
{
    ERRP_GUARD();
    QObject *reply = tool_qmp(export->own_monitor.path, "query-block-exports",
                              NULL, START_SECONDS, NULL, NULL);
    const ToolSeat *guest = tool_roster_next(export->roster, &(unsigned) { 0 });

    if (!reply && guest) {
        error_setg(errp, "The storage daemon could not export '%s' as the disk "
                   "that process %" PRId64 " has left on '%s'", export->image,
                   guest->peer.pid, export->guest.path);
        error_append_hint(errp, "If the disk has changed, stop that guest.  If "
                          "it will never reconnect, give\n--forget-guests.\n");
    } else if (!reply) {
        error_setg(errp, "The storage daemon could not export '%s'",
                   export->image);
    }
    qobject_unref(reply);
    return reply;
}

/* vda to vdz, and then vdaa */
static char *target_name(unsigned index)
{
    GString *name = g_string_new(NULL);

    for (index++; index; index = (index - 1) / 26) {
        g_string_prepend_c(name, 'a' + (index - 1) % 26);
    }
    return g_string_free(g_string_prepend(name, "vd"), false);
}

char *tool_export_xml(const ToolExport *export, unsigned index)
{
    g_autofree char *target = target_name(index);

    if (export->style->vhost_user) {
        return g_markup_printf_escaped(
            "<disk type='vhostuser' device='disk'>\n"
            "  <driver name='qemu' type='raw' queues='%u'/>\n"
            "  <source type='unix' path='%s'>\n"
            "    <reconnect enabled='yes' timeout='1'/>\n"
            "  </source>\n"
            "  <target dev='%s' bus='virtio'/>\n"
            "</disk>\n", (unsigned)export->style->queues, export->guest.path,
            target);
    } else {
        g_autofree char *path = g_markup_escape_text(export->guest.path, -1);

        return g_strdup_printf(
            "<disk type='network' device='disk'>\n"
            "  <driver name='qemu' type='raw' discard='unmap'/>\n"
            "  <source protocol='nbd'>\n"
            "    <host transport='unix' socket='%s'/>\n"
            "    <reconnect delay='%d'/>\n"
            "  </source>\n"
            "  <target dev='%s' bus='virtio'/>\n"
            "%s</disk>\n", path, RECONNECT_SECONDS, target,
            export->read_only ? "  <readonly/>\n" : "");
    }
}
