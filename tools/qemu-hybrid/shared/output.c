/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: results for people and for programs, and progress
 */

#include "qemu/osdep.h"
#include "qobject/qjson.h"
#include "shared/tool.h"

#define BAR_WIDTH       30
#define TERMINAL_US     100000
#define LOG_US          1000000

static struct {
    bool json;
    bool quiet;
    bool progress;
    bool terminal;
    bool bar_is_open;
    int64_t started_us;
    int64_t drawn_us;
} output;

void tool_set_output(bool json, bool quiet, bool progress)
{
    output.json = json;
    output.quiet = quiet;
    output.terminal = isatty(STDERR_FILENO);
    output.progress = progress || (output.terminal && !quiet);
}

bool tool_wants_json(void)
{
    return output.json;
}

void tool_say(const char *format, ...)
{
    va_list ap;

    if (!output.json && !output.quiet) {
        tool_progress_end();
        va_start(ap, format);
        vprintf(format, ap);
        va_end(ap);
    }
}

void tool_emit(const QDict *result)
{
    if (output.json) {
        g_autoptr(GString) text = qobject_to_json_pretty(QOBJECT(result), true);

        tool_progress_end();
        puts(text->str);
    }
}

static void draw_bar(const char *label, double share, int64_t elapsed_us)
{
    char bar[BAR_WIDTH + 1] = "";

    memset(bar, '-', BAR_WIDTH);
    memset(bar, '#', (size_t)(share * BAR_WIDTH));
    fprintf(stderr, "%s%s [%s] %3d%%", output.terminal ? "\r" : "", label, bar,
            (int)(share * 100));
    if (share > 0 && share < 1 && elapsed_us > G_USEC_PER_SEC) {
        int64_t left = elapsed_us * (1 - share) / share / G_USEC_PER_SEC;

        fprintf(stderr, "  %" PRId64 ":%02" PRId64 " left", left / 60,
                left % 60);
    }
    fputs(output.terminal ? "\033[K" : "\n", stderr);
    output.bar_is_open = output.terminal;
}

void tool_progress(const char *label, uint64_t done, uint64_t total)
{
    int64_t now = g_get_monotonic_time();

    if (!output.started_us) {
        output.started_us = now;
    }
    if (output.progress &&
        (done >= total ||
         now - output.drawn_us >= (output.terminal ? TERMINAL_US : LOG_US))) {
        output.drawn_us = now;
        draw_bar(label, done < total ? (double)done / total : 1,
                 now - output.started_us);
    }
}

void tool_progress_end(void)
{
    if (output.bar_is_open) {
        fputc('\n', stderr);
    }
    output.bar_is_open = false;
    output.started_us = 0;
    output.drawn_us = 0;
}
