/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid-replay: what a fast tier of each size would do for a trace
 */

#include <inttypes.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include "hybrid/plain.h"
#include "model.h"

#define MIB                 1048576.0
#define DEFAULT_SIZES       "1%,2%,5%,10%,20%,50%,100%"
#define MAX_BUFFER_SIZE     (1ull << 30)

static char **size_lists, **rule_lists, *buffer_option;
static int dirty_share = 50;
static gboolean writethrough, csv, list_requests;

static const GOptionEntry options[] = {
    { "size", 's', 0, G_OPTION_ARG_STRING_ARRAY, &size_lists,
      "Sizes of the tier, such as 512M,2G or, of the trace's footprint, 10% "
      "(default: " DEFAULT_SIZES ")", "LIST" },
    { "buffer-size", 'b', 0, G_OPTION_ARG_STRING, &buffer_option,
      "Size of the RAM buffer; 0 turns it off (default: 8M)", "SIZE" },
    { "rule", 'r', 0, G_OPTION_ARG_STRING_ARRAY, &rule_lists,
      "Of bar (the driver's, and the default), s3fifo, arc, lru2, lru3; or all",
      "LIST" },
    { "dirty-share", 'd', 0, G_OPTION_ARG_INT, &dirty_share,
      "Percentage of the tier at which write-back starts (default: 50)", "N" },
    { "writethrough", 'w', 0, G_OPTION_ARG_NONE, &writethrough,
      "Keep only copies on the tier", NULL },
    { "csv", 0, 0, G_OPTION_ARG_NONE, &csv, "Print CSV, in bytes", NULL },
    { "list", 0, 0, G_OPTION_ARG_NONE, &list_requests,
      "Only print the requests, with the devices laid end to end", NULL },
    { NULL },
};

static G_NORETURN G_GNUC_PRINTF(1, 2) void die(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    g_printerr("%s: %s\n", g_get_prgname(), g_strdup_vprintf(format, args));
    va_end(args);
    exit(1);
}

/* A percentage is of @whole, and is raised to @min if need be. */
static uint64_t parse_size(const char *text, uint64_t whole, uint64_t min,
                           uint64_t max)
{
    static const char units[] = "BKMGT";
    char *end;
    double size = g_ascii_strtod(text, &end);
    const char *unit = strchr(units, g_ascii_toupper(*end ? *end : 'B'));

    if (end != text && size > 0 && whole && !strcmp(end, "%")) {
        size = MAX(size * (double)whole / 100, (double)min);
    } else if (end != text && unit &&
               (!*end || !end[1] || !g_ascii_strcasecmp(end + 1, "iB"))) {
        size *= (double)(1ull << 10 * (unit - units));
    } else {
        die("'%s' is not a size, such as 512M or 2G", text);
    }
    if (!(size >= (double)min && size <= (double)max)) {
        die("the size %s is not between %.0fM and %.0fG", text,
            (double)min / MIB, (double)max / MIB / 1024);
    }
    return (uint64_t)size & -(uint64_t)HYBRID_BLOCK_SIZE;
}

/* The items of an option that may be given several times. */
static GStrv split_lists(char **lists, const char *usual)
{
    g_autofree char *all = lists ? g_strjoinv(",", lists) : g_strdup(usual);

    return g_strsplit(all, ",", 0);
}

static GPtrArray *parse_rules(void)
{
    g_auto(GStrv) names = split_lists(rule_lists, "bar");
    GPtrArray *chosen = g_ptr_array_new();

    for (char **name = names; *name; name++) {
        unsigned before = chosen->len;

        for (const Rule *const *rule = rules; *rule; rule++) {
            if (!strcmp(*name, "all") || !strcmp(*name, (*rule)->name)) {
                g_ptr_array_add(chosen, (void *)*rule);
            }
        }
        if (chosen->len == before) {
            die("there is no rule '%s'; see --help", *name);
        }
    }
    return chosen;
}

/* Disks are read and written in whole sectors. */
static void doubt_unit(const Trace *trace, uint64_t odd, const char *column,
                       const char *in_sectors)
{
    if (odd > (trace->reads + trace->writes) / 4) {
        g_printerr("%s: warning: %s is read as bytes, but %" PRIu64 " of its "
                   "values are no multiple of 512.  If they are sectors, name "
                   "the column '%s'.\n", g_get_prgname(), column, odd,
                   in_sectors);
    }
}

static void print_header(const Trace *trace)
{
    if (csv) {
        puts("rule,tier_bytes,guest_reads,slow_reads,slow_read_bytes,"
             "slow_writes,tier_written_bytes,disk_seconds");
        return;
    }
    printf("%" G_GUINT64_FORMAT " reads and %" G_GUINT64_FORMAT " writes touch "
           "%.0f MiB.  The disk's time is modelled.\n\n"
           "rule    tier MiB  slow reads  per guest read  slow writes  "
           "disk time s  tier written MiB\n", trace->reads, trace->writes,
           (double)hybrid_bytes(trace->footprint) / MIB);
}

static void print_requests(const Trace *trace)
{
    puts("op,offset,length");
    for (unsigned i = 0; i < trace->requests->len; i++) {
        const Request *r = &g_array_index(trace->requests, Request, i);

        printf("%c,%" PRIu64 ",%" PRIu32 "\n", "RWF"[r->op], r->offset,
               r->bytes);
    }
}

static void run(const Setup *setup, const Trace *trace)
{
    const char *rule = setup->tier_size ? setup->rule->name : "none";
    Result r;

    if (!model_run(setup, trace, &r)) {
        die("there is not enough memory for a tier of %.0f MiB",
            (double)setup->tier_size / MIB);
    }
    if (csv) {
        printf("%s,%" PRIu64 ",%" PRIu64 ",%" PRIu64 ",%" PRIu64 ",%" PRIu64
               ",%" PRIu64 ",%.3f\n", rule, setup->tier_size, trace->reads,
               r.slow_reads, r.slow_read_bytes, r.slow_writes,
               r.tier_written_bytes, r.slow_seconds);
    } else {
        printf("%-6s %9.0f %11" PRIu64 " %14.1f%% %12" PRIu64
               " %12.1f %17.0f\n",
               rule, (double)setup->tier_size / MIB, r.slow_reads,
               100 * (double)r.slow_reads / (double)MAX(trace->reads, 1),
               r.slow_writes, r.slow_seconds,
               (double)r.tier_written_bytes / MIB);
    }
    fflush(stdout);
}

static void run_all(Setup setup, const Trace *trace, const GPtrArray *chosen)
{
    g_auto(GStrv) texts = split_lists(size_lists, DEFAULT_SIZES);
    g_autofree uint64_t *sizes = g_new(uint64_t, g_strv_length(texts));

    for (unsigned i = 0; texts[i]; i++) {
        sizes[i] = parse_size(texts[i], hybrid_bytes(trace->footprint),
                              HYBRID_MIN_TIER_SIZE, HYBRID_MAX_TIER_SIZE);
    }
    print_header(trace);
    run(&setup, trace);
    for (unsigned i = 0; texts[i]; i++) {
        if (i && sizes[i] == sizes[i - 1]) {
            continue;
        }
        for (unsigned r = 0; r < chosen->len; r++) {
            setup.tier_size = sizes[i];
            setup.rule = chosen->pdata[r];
            run(&setup, trace);
        }
    }
}

int main(int argc, char **argv)
{
    g_autoptr(GOptionContext) context = g_option_context_new("TRACE");
    g_autoptr(GPtrArray) chosen = NULL;
    GError *error = NULL;
    Setup setup = { 0 };
    Trace trace;

    setlocale(LC_CTYPE, "");
    g_option_context_add_main_entries(context, options, NULL);
    g_option_context_set_summary(context,
        "Runs a block trace through the hybrid driver's policy, and prints\n"
        "the misses and the wear for each size of fast tier.\n\n"
        "TRACE is CSV, plain or compressed with zstd; - is standard input.\n"
        "Its header names the columns op (R, W, or F for a flush), offset and\n"
        "length (in bytes), and optionally dev.  In place of offset and\n"
        "length, sector and sectors count in units of 512 bytes.  Other\n"
        "columns are ignored.");
    if (!g_option_context_parse(context, &argc, &argv, &error)) {
        die("%s", error->message);
    }
    if (argc != 2) {
        die("name one trace; see --help");
    }
    if (dirty_share < 0 || dirty_share > 100) {
        die("--dirty-share must be between 0 and 100");
    }
    setup.dirty_share = dirty_share;
    setup.writethrough = writethrough;
    setup.buffer_size = parse_size(buffer_option ?: "8M", 0, 0,
                                   MAX_BUFFER_SIZE);
    chosen = parse_rules();
    if (!trace_load(&trace, argv[1], &error)) {
        die("%s: %s", argv[1], error->message);
    }
    doubt_unit(&trace, trace.odd_offsets, "offset", "sector");
    doubt_unit(&trace, trace.odd_lengths, "length", "sectors");
    if (list_requests) {
        print_requests(&trace);
    } else {
        run_all(setup, &trace, chosen);
    }
    trace_destroy(&trace);
    return 0;
}
