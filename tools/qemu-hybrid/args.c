/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the command line of one command, and its help
 */

#include "qemu/osdep.h"
#include <getopt.h>
#include "qemu/cutils.h"
#include "tool.h"

/* What getopt_long() returns for the first option, if that has no letter */
#define FIRST_LONG_OPTION 256

static const ToolOption common_options[] = {
    { "json", NULL, "print the result, or the error, as JSON" },
    { "quiet", NULL, "print only errors and warnings", 'q' },
    { "progress", NULL, "show progress even without a terminal", 'p' },
    { "help", NULL, "print this help", 'h' },
    { /* end of list */ }
};

static GArray *all_options(const ToolCommand *command)
{
    const ToolOption *lists[] = { command->options, common_options };
    GArray *all = g_array_new(true, true, sizeof(ToolOption));

    for (unsigned i = 0; i < ARRAY_SIZE(lists); i++) {
        for (const ToolOption *o = lists[i]; o && o->name; o++) {
            g_array_append_vals(all, o, 1);
        }
    }
    return all;
}

static void print_help(const ToolCommand *command, const ToolOption *options)
{
    g_auto(GStrv) examples = g_strsplit(command->examples, "\n", 0);

    printf("Usage: qemu-hybrid %s [OPTION...] %s\n\n%s\n\nOptions:\n",
           command->name, command->operands, command->description);
    for (const ToolOption *o = options; o->name; o++) {
        g_autofree char *name = g_strjoin(" ", o->name, o->value, NULL);

        if (o->letter) {
            printf("  -%c, --%-18s %s\n", o->letter, name, o->help);
        } else {
            printf("      --%-18s %s\n", name, o->help);
        }
    }
    puts("\nExamples:");
    for (char **line = examples; *line; line++) {
        printf("  %s\n", *line);
    }
}

static int option_code(const ToolOption *options, const ToolOption *option)
{
    return option->letter ? option->letter :
                            FIRST_LONG_OPTION + (option - options);
}

static const ToolOption *find_option(const ToolOption *options, int code)
{
    for (const ToolOption *o = options; o->name; o++) {
        if (option_code(options, o) == code) {
            return o;
        }
    }
    return NULL;
}

static void complain(const ToolOption *options, const char *word, Error **errp)
{
    const ToolOption *option = find_option(options, optopt);

    if (option) {
        error_setg(errp, "--%s %s", option->name,
                   option->value ? "needs a value" : "takes no value");
    } else if (optopt) {
        error_setg(errp, "There is no option -%c", optopt);
    } else {
        error_setg(errp, "There is no option %s", word);
    }
}

/* Reads on after an error, so that --json still counts. */
static bool read_options(const ToolOption *options, int argc, char **argv,
                         GHashTable *given, Error **errp)
{
    g_autoptr(GArray) table = g_array_new(true, true, sizeof(struct option));
    g_autoptr(GString) letters = g_string_new(":");
    bool ok = true;

    for (const ToolOption *o = options; o->name; o++) {
        struct option entry = {
            o->name, o->value ? required_argument : no_argument, NULL,
            option_code(options, o),
        };

        g_array_append_val(table, entry);
        if (o->letter) {
            g_string_append_printf(letters, "%c%s", o->letter,
                                   o->value ? ":" : "");
        }
    }
    for (;;) {
        int code = getopt_long(argc, argv, letters->str,
                               (struct option *)table->data, NULL);
        const ToolOption *option = find_option(options, code);

        if (code == -1) {
            return ok;
        }
        if (option) {
            g_hash_table_insert(given, (void *)option->name,
                                (void *)(option->value ? optarg : ""));
        } else if (ok) {
            complain(options, argv[optind - 1], errp);
            ok = false;
        }
    }
}

bool tool_parse_args(const ToolCommand *command, int argc, char **argv,
                     ToolArgs *args, Error **errp)
{
    g_autoptr(GArray) all = all_options(command);
    const ToolOption *options = (ToolOption *)all->data;
    bool ok;

    args->options = g_hash_table_new(g_str_hash, g_str_equal);
    ok = read_options(options, argc, argv, args->options, errp);
    args->operands = argv + optind;
    args->count = argc - optind;
    tool_set_output(tool_option(args, "json"), tool_option(args, "quiet"),
                    tool_option(args, "progress"));

    if (ok && tool_option(args, "help")) {
        print_help(command, options);
        ok = false;
    } else if (ok && (args->count < command->min_operands ||
                      args->count > command->max_operands)) {
        error_setg(errp, "Too %s operands: %s takes %s",
                   args->count < command->min_operands ? "few" : "many",
                   command->name, command->operands);
        ok = false;
    }
    if (!ok) {
        g_clear_pointer(&args->options, g_hash_table_unref);
    }
    return ok;
}

const char *tool_option(const ToolArgs *args, const char *name)
{
    return g_hash_table_lookup(args->options, name);
}

bool tool_parse_size(const char *text, uint64_t *size, Error **errp)
{
    g_autoptr(GRegex) pattern =
        g_regex_new("^\\s*([0-9.]+)\\s*(?:([kmgtpe])i?)?b?\\s*$",
                    G_REGEX_CASELESS | G_REGEX_RAW, 0, NULL);
    g_autofree char *plain = g_regex_replace(pattern, text, -1, 0, "\\1\\2", 0,
                                             NULL);

    if (!plain || qemu_strtosz(plain, NULL, size) < 0 || *size > INT64_MAX) {
        error_setg(errp, "'%s' is not a size such as 512M or 1.5GiB", text);
        return false;
    }
    return true;
}

bool tool_parse_duration(const char *text, uint64_t *seconds, Error **errp)
{
    static const char units[] = "smhdw";
    static const unsigned scales[] = { 1, 60, 3600, 86400, 7 * 86400 };
    const char *end, *unit;
    unsigned number;

    if (parse_uint(text, &end, 10, seconds) == 0 && *seconds <= UINT_MAX) {
        number = *seconds;
        unit = *end ? strchr(units, g_ascii_tolower(*end)) : NULL;
        if (unit ? !end[1] : !*end && !number) {
            *seconds = unit ? (uint64_t)number * scales[unit - units] : 0;
            return true;
        }
    }
    error_setg(errp, "'%s' is not a time such as 90s, 15m, 12h or 30d", text);
    return false;
}

bool tool_size_option(const ToolArgs *args, const char *name, uint64_t *size,
                      Error **errp)
{
    ERRP_GUARD();
    const char *text = tool_option(args, name);

    if (text && !tool_parse_size(text, size, errp)) {
        error_prepend(errp, "--%s: ", name);
        return false;
    }
    return true;
}
