/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the table of commands, and what surrounds running one
 */

#include "qemu/osdep.h"
#include "crypto/init.h"
#include "qemu-version.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "commands/commands.h"

#define AS_ENTRY(name) g_ptr_array_add(list, (void *)&tool_##name##_command);

static const ToolCommand *const *commands;  /* ends with NULL */

static void list_commands(void)
{
    GPtrArray *list = g_ptr_array_new();

    TOOL_COMMANDS(AS_ENTRY)
    g_ptr_array_add(list, NULL);
    commands = (const ToolCommand *const *)g_ptr_array_free(list, false);
}

static void start_block_layer(void)
{
    /* The commands decide for themselves which images get a tier. */
    g_unsetenv("QEMU_HYBRID_FAST");
    module_call_init(MODULE_INIT_TRACE);
    qemu_init_main_loop(&error_fatal);
    qcrypto_init(&error_fatal);
    module_call_init(MODULE_INIT_QOM);
    bdrv_init();
}

static void print_overview(FILE *out)
{
    fputs("Usage: qemu-hybrid COMMAND [OPTION...] [OPERAND...]\n\n"
          "Manages disk images in the hybrid format.\n\nCommands:\n", out);
    for (const ToolCommand *const *c = commands; *c; c++) {
        fprintf(out, "  %-11s %s\n", (*c)->name, (*c)->summary);
    }
    fputs("\nExample:\n"
          "  qemu-hybrid import debian.qcow2 /hdd/base.hyb --fast-dir /ssd\n"
          "  qemu-hybrid clone /hdd/base.hyb /hdd/vm1.hyb\n\n"
          "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 image in use, "
          "4 damage found,\n5 conflicts in an update, 130 interrupted.\n\n"
          "qemu-hybrid COMMAND --help describes a command.\n", out);
}

static const ToolCommand *find_command(const char *name)
{
    for (const ToolCommand *const *c = commands; *c; c++) {
        if (!strcmp((*c)->name, name)) {
            return *c;
        }
    }
    return NULL;
}

/* @argv starts with the command's name. */
static ToolStatus run_command(const ToolCommand *command, int argc, char **argv,
                              Error **errp)
{
    ToolArgs args = { .operands = argv, .count = argc };
    ToolStatus status;

    if (command->external) {
        return command->run(&args, errp);
    }
    if (!tool_parse_args(command, argc, argv, &args, errp)) {
        return *errp ? TOOL_USAGE : TOOL_OK;
    }
    start_block_layer();
    tool_catch_signals();
    status = command->run(&args, errp);
    tool_progress_end();
    tool_free_args(&args);
    return status == TOOL_FAILED && tool_interrupted(NULL) ? TOOL_INTERRUPTED :
                                                             status;
}

static void report(Error *err, ToolStatus status, const char *command)
{
    g_autoptr(QDict) result = qdict_new();

    qdict_put_str(result, "error", error_get_pretty(err));
    tool_emit(result);
    if (status == TOOL_USAGE && command) {
        error_append_hint(&err, "See qemu-hybrid %s --help.\n", command);
    }
    error_report_err(err);
}

int main(int argc, char **argv)
{
    static const char *const help_words[] = { "--help", "-h", "help", NULL };
    static char help_option[] = "--help";
    const ToolCommand *command;
    Error *err = NULL;
    ToolStatus status;

    list_commands();
    error_init(argv[0]);
    qemu_init_exec_dir(argv[0]);
    if (argc == 3 && !strcmp(argv[1], "help")) {
        argv[1] = argv[2];
        argv[2] = help_option;
    }
    if (argc < 2) {
        print_overview(stderr);
        return TOOL_USAGE;
    }
    if (g_strv_contains(help_words, argv[1])) {
        print_overview(stdout);
        return TOOL_OK;
    }
    if (!strcmp(argv[1], "--version") || !strcmp(argv[1], "-V")) {
        puts("qemu-hybrid, built with QEMU " QEMU_FULL_VERSION);
        return TOOL_OK;
    }
    command = find_command(argv[1]);
    if (!command) {
        tool_set_output(g_strv_contains((const char **)argv, "--json"), false,
                        false);
        error_setg(&err, "There is no command '%s'; qemu-hybrid --help lists "
                   "them", argv[1]);
        report(err, TOOL_USAGE, NULL);
        return TOOL_USAGE;
    }

    status = run_command(command, argc - 1, argv + 1, &err);
    if (err) {
        report(err, status, command->name);
    }
    if (fflush(stdout) != 0 && errno != EPIPE && status == TOOL_OK) {
        error_report("Could not write the output: %s", strerror(errno));
        return TOOL_FAILED;
    }
    return status;
}
