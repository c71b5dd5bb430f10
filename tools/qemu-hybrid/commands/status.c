/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid status
 */

#include "qemu/osdep.h"
#include <sys/ioctl.h>
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qobject/qjson.h"
#include "qobject/qlist.h"
#include "commands/commands.h"
#include "commands/status.h"
#include "shared/chain.h"

#define DEFAULT_INTERVAL_MS 2000

/* The screen of its own that top has, on which long lines are cut. */
#define ENTER_SCREEN    "\033[?1049h\033[?7l"
#define LEAVE_SCREEN    "\033[?7h\033[?1049l"

typedef struct View {
    const ToolArgs *args;
    bool watch;
    bool full_screen;
    int64_t interval_ms;
    uint64_t rounds;
    ToolStatus verdict;     /* of the last round */
    ToolSample *now;
    ToolSample *before;
} View;

static void sample_layers(ToolSample *top, ToolImage *image)
{
    g_autoptr(GPtrArray) layers = tool_image_layers(image, &top->error);
    ToolSample *sample = top;

    for (unsigned i = 0; layers && !top->error && i < layers->len; i++) {
        const ToolLayer *layer = layers->pdata[i];

        if (i) {
            sample = sample->below = g_new0(ToolSample, 1);
            sample->name = g_strdup(layer->name);
            sample->frozen = top->running || top->frozen;
            sample->live = top->live;
        }
        sample->format = g_strdup(layer->format);
        sample->sealed = layer->sealed;
        sample->has_epochs = layer->has_epochs;
        sample->frozen &= !layer->sealed;
        if (i ? tool_layer_can_change(layer) : layer->is_hybrid) {
            tool_image_select(image, layer->node);
            sample->status = tool_image_status(image, &top->error);
        }
    }
}

static void forget_layers(ToolSample *top)
{
    g_clear_pointer(&top->status, qapi_free_HybridStatus);
    while (top->below) {
        g_autofree ToolSample *layer = top->below;

        top->below = layer->below;
        qapi_free_HybridStatus(layer->status);
        g_free(layer->name);
        g_free(layer->format);
    }
}

/* The image is looked up anew each time, as guests come and go. */
static ToolStatus take_sample(ToolSample *sample, const char *name,
                              const ToolArgs *args)
{
    g_auto(ToolImage) image = { 0 };
    ToolStatus status = tool_image_open(&image, name, args, TOOL_LOOK_AT_CHAIN,
                                        NULL, &sample->error);

    sample->name = g_strdup(name);
    sample->running = image.running;
    sample->frozen = image.frozen;
    sample->live = image.process.socket;
    if (status == TOOL_OK) {
        sample_layers(sample, &image);
    }
    sample->time_us = g_get_monotonic_time();
    if (sample->error) {
        forget_layers(sample);
    }
    return status == TOOL_OK && sample->error ? TOOL_FAILED : status;
}

static void free_samples(ToolSample *samples, int count)
{
    for (int i = 0; samples && i < count; i++) {
        forget_layers(&samples[i]);
        error_free(samples[i].error);
        g_free(samples[i].name);
        g_free(samples[i].format);
    }
    g_free(samples);
}

bool tool_lacks_point(const HybridStatus *status)
{
    return tool_dirty_bytes(status) &&
           !(status->recovery_point && status->recovery_point->has_time_ms);
}

bool tool_point_has_age(const ToolSample *sample)
{
    const HybridRecoveryPoint *point = sample->status->recovery_point;

    return point && (sample->running && !sample->frozen ? sample->live :
                                                          !point->bytes);
}

bool tool_chain_is_complete(const ToolSample *sample)
{
    return !sample || ((!sample->status || sample->status->home_complete) &&
                       tool_chain_is_complete(sample->below));
}

uint64_t tool_chain_dirty_bytes(const ToolSample *sample)
{
    uint64_t bytes = 0;

    for (; sample; sample = sample->below) {
        bytes += sample->status ? tool_dirty_bytes(sample->status) : 0;
    }
    return bytes;
}

static QDict *sample_to_json(const ToolSample *sample)
{
    QDict *entry = sample->status ? tool_status_to_json(sample->status) :
                                    qdict_new();
    QDict *point = qdict_get_qdict(entry, "recovery-point");

    if (sample->status) {
        qdict_put_bool(entry, "epochs", sample->has_epochs);
    }
    if (point && !tool_point_has_age(sample)) {
        qdict_del(point, "age-ms");
        qdict_del(point, "late");
    }
    qdict_put_str(entry, "image", sample->name);
    qdict_put_bool(entry, "running", sample->running);
    qdict_put_bool(entry, "live", sample->live);
    if (sample->error) {
        qdict_put_str(entry, "error", error_get_pretty(sample->error));
    } else {
        qdict_put_str(entry, "format", sample->format);
        qdict_put_bool(entry, "sealed", sample->sealed);
        qdict_put_bool(entry, "frozen", sample->frozen);
        qdict_put_bool(entry, "home-complete", tool_chain_is_complete(sample));
    }
    return entry;
}

static void format_json(GString *out, const View *view)
{
    g_autoptr(QDict) result = qdict_new();
    g_autoptr(GString) text = NULL;
    QList *images = qlist_new();

    for (int i = 0; i < view->args->count; i++) {
        QDict *entry = sample_to_json(&view->now[i]);
        QList *chain = qlist_new();

        for (const ToolSample *s = view->now[i].below; s; s = s->below) {
            qlist_append(chain, sample_to_json(s));
        }
        qdict_put(entry, "backing-chain", chain);
        qlist_append(images, entry);
    }
    qdict_put(result, "images", images);
    text = qobject_to_json_pretty(QOBJECT(result), !view->watch);
    g_string_append_printf(out, "%s\n", text->str);
}

static void format_view(GString *out, const View *view)
{
    int count = view->args->count;

    if (tool_wants_json()) {
        format_json(out, view);
        return;
    }
    if (tool_option(view->args, "prometheus")) {
        tool_format_metrics(out, view->now, count);
        return;
    }
    if (view->watch) {
        tool_format_rates(out, view->now, view->before, count);
    }
    for (int i = 0; i < count && (!view->watch || count == 1); i++) {
        if (!view->now[i].error) {
            g_string_append(out, out->len ? "\n" : "");
            tool_format_status(out, &view->now[i]);
        }
    }
}

static void paint(const char *text)
{
    g_auto(GStrv) lines = g_strsplit(text, "\n", 0);
    struct winsize window = { 0 };
    int rows = ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_row ?
               window.ws_row : INT_MAX;

    fputs("\033[H", stdout);
    for (int i = 0; lines[i] && i < rows - 1; i++) {
        printf("%s\033[K\n", lines[i]);
    }
    fputs("\033[J", stdout);
}

static bool show(const View *view, Error **errp)
{
    const char *file = tool_option(view->args, "output");
    g_autoptr(GString) text = g_string_new(NULL);

    format_view(text, view);
    if (file) {
        return tool_write_file(file, text, errp);
    }
    if (view->full_screen) {
        paint(text->str);
    } else if (tool_wants_json()) {
        fputs(text->str, stdout);
    } else {
        tool_say("%s%s", view->before ? "\n" : "", text->str);
    }
    if (fflush(stdout) != 0) {
        error_setg_errno(errp, errno, "Could not write the output");
        return false;
    }
    return true;
}

static ToolStatus judge(const View *view)
{
    for (int i = 0; i < view->args->count; i++) {
        const ToolSample *sample = &view->now[i];

        if (sample->error) {
            error_report_err(error_copy(sample->error));
        }
    }
    return view->verdict;
}

static bool read_options(View *view, Error **errp)
{
    const char *interval = tool_option(view->args, "interval");
    const char *count = tool_option(view->args, "count");
    bool for_programs = tool_option(view->args, "prometheus");
    double seconds = DEFAULT_INTERVAL_MS / 1000.0;

    if (for_programs && tool_wants_json()) {
        error_setg(errp, "--prometheus and --json contradict each other");
        return false;
    }
    if (interval && (qemu_strtod_finite(interval, NULL, &seconds) < 0 ||
                     seconds < 0.1 || seconds > 86400)) {
        error_setg(errp, "--interval takes from 0.1 to 86400 seconds");
        return false;
    }
    view->interval_ms = seconds * 1000;
    view->watch = interval || count || tool_option(view->args, "watch");
    view->rounds = view->watch ? UINT64_MAX : 1;
    if (count && (parse_uint_full(count, 10, &view->rounds) < 0 ||
                  !view->rounds)) {
        error_setg(errp, "--count takes a number above 0");
        return false;
    }
    view->full_screen = view->watch && !count && !for_programs &&
                        !tool_wants_json() && isatty(STDOUT_FILENO) &&
                        !tool_option(view->args, "output");
    return true;
}

static ToolStatus run(const ToolArgs *args, Error **errp)
{
    View view = { .args = args };
    ToolStatus status;
    bool ok;

    if (!read_options(&view, errp)) {
        return TOOL_USAGE;
    }
    fputs(view.full_screen ? ENTER_SCREEN : "", stdout);
    do {
        free_samples(view.before, args->count);
        view.before = view.now;
        view.now = g_new0(ToolSample, args->count);
        view.verdict = TOOL_OK;
        for (int i = 0; i < args->count; i++) {
            status = take_sample(&view.now[i], args->operands[i], args);
            view.verdict = MAX(view.verdict, status);
        }
        ok = tool_interrupted(NULL) || show(&view, errp);
    } while (ok && --view.rounds && tool_pause(view.interval_ms, NULL));
    fputs(view.full_screen ? LEAVE_SCREEN : "", stdout);

    /* Ctrl-C is the usual way to end a live view. */
    status = !ok ? TOOL_FAILED : !tool_interrupted(NULL) ? judge(&view) :
             view.watch ? TOOL_OK : TOOL_INTERRUPTED;
    free_samples(view.before, args->count);
    free_samples(view.now, args->count);
    return status;
}

const ToolCommand tool_status_command = {
    .name = "status",
    .summary = "show tiers, hit rates and boots, once or live",
    .operands = "IMAGE...",
    .min_operands = 1,
    .max_operands = INT_MAX,
    .description =
        "Shows what each tier holds, how the last boots were served, whether\n"
        "home is complete without the tiers, and the recovery point, to which\n"
        "the disk goes back if its fast tier is lost.  The hit rates and the\n"
        "bytes written and spared count from the start of the guest's QEMU;\n"
        "of a stopped image they are those of its last run.  Changes nothing,\n"
        "and never keeps a guest from starting.  Hybrid layers below IMAGE\n"
        "are shown after it.",
    .examples =
        "qemu-hybrid status /hdd/vm1.hyb\n"
        "qemu-hybrid status --watch /hdd/vm*.hyb\n"
        "qemu-hybrid status --prometheus -o hybrid.prom /hdd/vm*.hyb",
    .options = (const ToolOption[]) {
        { "watch", NULL, "a live view with rates, until Ctrl-C", 'w' },
        { "interval", "SECONDS", "between two views (default: 2)" },
        { "count", "N", "stop after this many views" },
        { "prometheus", NULL, "print metrics for the node exporter" },
        { "output", "FILE", "replace this file in one step", 'o' },
        TOOL_QMP_OPTION,
        { /* end of list */ }
    },
    .run = run,
};
