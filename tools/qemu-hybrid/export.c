/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: one image, exported by a storage daemon of its own
 */

#include "qemu/osdep.h"
#include <sys/prctl.h>
#include "block/qdict.h"
#include "qobject/qjson.h"
#include "qobject/qstring.h"
#include "export.h"

/* Replaying a large log from a slow disk takes its time. */
#define START_SECONDS 3600

static void prepare_child(void *opaque)
{
    sigset_t none;

    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    prctl(PR_SET_PDEATHSIG, SIGTERM);

    /* Our own output is for programs to read. */
    dup2(STDERR_FILENO, STDOUT_FILENO);
}

pid_t tool_spawn(char **argv, const int *fds, size_t nr_fds, Error **errp)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
    g_autofree char *program = tool_resolve(self ? self : "/", argv[0]);
    g_autoptr(GPtrArray) full = g_ptr_array_new();
    g_autoptr(GError) error = NULL;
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
                       G_SPAWN_LEAVE_DESCRIPTORS_OPEN, prepare_child, NULL,
                       &pid, &error)) {
        error_setg(errp, "%s", error->message);
    }
    for (size_t i = 0; i < nr_fds; i++) {
        qemu_set_cloexec(fds[i]);
    }
    return error ? 0 : pid;
}

static void append_option(GString *out, const char *key, QObject *value)
{
    QString *string = qobject_to(QString, value);
    g_autoptr(GString) text = string ? g_string_new(qstring_get_str(string)) :
                                       qobject_to_json(value);

    g_string_append_printf(out, ",file.%s=", key);
    for (const char *p = text->str; *p; p++) {
        g_string_append_len(out, *p == ',' ? ",," : p, *p == ',' ? 2 : 1);
    }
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
    blk_unref(blk);
    return TOOL_OK;
}

static void add_option(GPtrArray *argv, const char *option, char *value)
{
    g_ptr_array_add(argv, g_strdup(option));
    g_ptr_array_add(argv, value);
}

static GPtrArray *daemon_arguments(const ToolExport *export, const char *node)
{
    const ToolExportStyle *style = export->style;
    GPtrArray *argv = g_ptr_array_new_with_free_func(g_free);
    g_autofree char *address = g_strdup_printf("addr.type=fd,addr.str=%d",
                                               export->guest.fd);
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
    add_option(argv, "--chardev",
               g_strdup_printf("socket,id=qmp,fd=%d,server=on,wait=off",
                               export->monitor.fd));
    add_option(argv, "--monitor", g_strdup("qmp"));
    g_ptr_array_add(argv, NULL);
    return argv;
}

ToolStatus tool_export_start(ToolExport *export, Error **errp)
{
    g_autoptr(GString) node = g_string_new(NULL);
    g_autoptr(GPtrArray) argv = NULL;
    int fds[] = { export->guest.fd, export->monitor.fd };
    ToolStatus status = describe_node(export, node, errp);
    QObject *reply;

    if (status != TOOL_OK) {
        return status;
    }
    argv = daemon_arguments(export, node->str);
    export->daemon = tool_spawn((char **)argv->pdata, fds, ARRAY_SIZE(fds),
                                errp);
    if (!export->daemon) {
        return TOOL_FAILED;
    }

    /* If the daemon alone listens, its death ends the wait. */
    close(export->monitor.fd);
    export->monitor.fd = -1;
    reply = tool_qmp(export->monitor.path, "query-block-exports", NULL,
                     START_SECONDS, NULL, NULL);
    if (!reply) {
        error_setg(errp, "The storage daemon could not export '%s'",
                   export->image);
        return TOOL_FAILED;
    }
    qobject_unref(reply);
    return TOOL_OK;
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
            "  </source>\n"
            "  <target dev='%s' bus='virtio'/>\n"
            "%s</disk>\n", path, target,
            export->read_only ? "  <readonly/>\n" : "");
    }
}
