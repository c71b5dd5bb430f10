/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the command line of one command, and its help
 */

#include "qemu/osdep.h"
#include <getopt.h>
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "shared/tool.h"

/* What getopt_long() returns for the first option, if that has no letter */
#define FIRST_LONG_OPTION 256

/* What it returns for an operand */
#define OPERAND 1

/* Operands stay in their order, and one like -1G is not a row of options. */
#define FIRST_LETTERS "-:0::1::2::3::4::5::6::7::8::9::"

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

static void add_value(GHashTable *given, const ToolOption *option,
                      const char *value)
{
    GPtrArray *values = g_hash_table_lookup(given, option->name);
    g_autofree char *old = NULL;

    if (!values) {
        values = g_ptr_array_new_with_free_func(g_free);
        g_ptr_array_add(values, NULL);
        g_hash_table_insert(given, (void *)option->name, values);
    } else if (!option->repeatable) {
        old = g_ptr_array_steal_index(values, 0);
    }
    if (old && option->value && strchr(option->value, '=')) {
        g_ptr_array_insert(values, 0, g_strjoin(",", old, value, NULL));
        return;
    }
    if (old && strcmp(old, value) != 0) {
        warn_report("--%s takes one value, so '%s' replaces '%s'",
                    option->name, value, old);
    }
    g_ptr_array_insert(values, (int)values->len - 1, g_strdup(value));
}

/* Reads on after an error, so that --json still counts. */
static bool read_words(const ToolOption *options, int argc, char **argv,
                       ToolArgs *args, Error **errp)
{
    g_autoptr(GArray) table = g_array_new(true, true, sizeof(struct option));
    g_autoptr(GString) letters = g_string_new(FIRST_LETTERS);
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
            while (optind < argc) {
                args->operands[args->count++] = argv[optind++];
            }
            return ok;
        }
        if (option) {
            add_value(args->options, option, option->value ? optarg : "");
        } else if (code == OPERAND || (code >= '0' && code <= '9')) {
            args->operands[args->count++] = argv[optind - 1];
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

    *args = (ToolArgs) {
        .operands = g_new0(char *, argc),
        .options = g_hash_table_new_full(g_str_hash, g_str_equal, NULL,
                                         (GDestroyNotify)g_ptr_array_unref),
    };
    ok = read_words(options, argc, argv, args, errp);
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
        tool_free_args(args);
    }
    return ok;
}

void tool_free_args(ToolArgs *args)
{
    g_clear_pointer(&args->options, g_hash_table_unref);
    g_clear_pointer(&args->operands, g_free);
}

char **tool_option_values(const ToolArgs *args, const char *name)
{
    GPtrArray *values = g_hash_table_lookup(args->options, name);

    return values ? (char **)values->pdata : NULL;
}

const char *tool_option(const ToolArgs *args, const char *name)
{
    char **values = tool_option_values(args, name);

    return values ? values[0] : NULL;
}

bool tool_parse_resize(const char *text, uint64_t *size, Error **errp)
{
    g_autoptr(GRegex) pattern =
        g_regex_new("^\\s*[-+]?\\s*([0-9.]+)\\s*(?:([kmgtpe])i?)?b?\\s*$",
                    G_REGEX_CASELESS | G_REGEX_RAW, 0, NULL);
    g_autofree char *plain = g_regex_replace(pattern, text, -1, 0, "\\1\\2", 0,
                                             NULL);
    char sign = text[strspn(text, " \t\n\v\f\r")];
    uint64_t from = sign == '+' || sign == '-' ? *size : 0, amount;

    if (!plain || qemu_strtosz(plain, NULL, &amount) < 0 ||
        amount > (sign == '-' ? from : INT64_MAX - from)) {
        error_setg(errp, "'%s' is not a size such as 512M or 1.5GiB%s", text,
                   sign == '-' ? ", or leaves less than nothing" : "");
        return false;
    }
    *size = sign == '-' ? from - amount : from + amount;
    return true;
}

bool tool_parse_size(const char *text, uint64_t *size, Error **errp)
{
    *size = 0;
    return tool_parse_resize(text, size, errp);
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
