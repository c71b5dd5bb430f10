/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A load generator that drives QEMU's block layer in process
 *
 * It works on any format, and prints what it measured as JSON.
 */

#include "qemu/osdep.h"

#include <math.h>

#include "block/block.h"
#include "block/qdict.h"
#include "crypto/init.h"
#include "hybrid/control.h"
#include "qapi/error.h"
#include "qemu/coroutine.h"
#include "qemu/keyval.h"
#include "qemu/main-loop.h"
#include "qemu/memalign.h"
#include "qemu/module.h"
#include "qobject/qdict.h"
#include "system/block-backend.h"
#include "system/iothread.h"
#include "system/runstate.h"

#define MAX_THREADS 8
#define AGE_POLL_MS 100

static struct {
    char *pattern;
    char *trace;
    gint64 size;
    gint64 span;
    gint64 hot;
    gint64 count;
    gint64 warm_up;
    int write_percent;
    int flush;
    int depth;
    int threads;
    int pause_us;
    int burst;
    int seconds;
    int seed;
    gboolean irregular;
    gboolean zeroes;
    gboolean crash;
    gboolean ages;
} job = { .size = 4096, .depth = 1, .burst = 1 };

static const GOptionEntry entries[] = {
    { "pattern", 0, 0, G_OPTION_ARG_STRING, &job.pattern,
      "random, once (each place once, shuffled), sequential or skewed", "P" },
    { "trace", 0, 0, G_OPTION_ARG_FILENAME, &job.trace,
      "Take requests from lines of OFFSET LENGTH instead", "FILE" },
    { "size", 0, 0, G_OPTION_ARG_INT64, &job.size, "Of a request", "BYTES" },
    { "span", 0, 0, G_OPTION_ARG_INT64, &job.span,
      "Use only the start of the disk", "BYTES" },
    { "hot", 0, 0, G_OPTION_ARG_INT64, &job.hot,
      "The size of the scattered set that a skewed load uses", "BYTES" },
    { "count", 0, 0, G_OPTION_ARG_INT64, &job.count, "Requests", "N" },
    { "warm-up", 0, 0, G_OPTION_ARG_INT64, &job.warm_up,
      "Requests before the measured ones", "N" },
    { "writes", 0, 0, G_OPTION_ARG_INT, &job.write_percent,
      "Share of writes", "PERCENT" },
    { "flush", 0, 0, G_OPTION_ARG_INT, &job.flush,
      "After every Nth request, if it is a write", "N" },
    { "depth", 0, 0, G_OPTION_ARG_INT, &job.depth, "For each thread", "N" },
    { "iothreads", 0, 0, G_OPTION_ARG_INT, &job.threads,
      "Submit from iothreads, not from the main loop", "N" },
    { "pause", 0, 0, G_OPTION_ARG_INT, &job.pause_us,
      "After each request", "MICROSECONDS" },
    { "burst", 0, 0, G_OPTION_ARG_INT, &job.burst,
      "Pause only after every Nth request", "N" },
    { "seconds", 0, 0, G_OPTION_ARG_INT, &job.seconds,
      "Stop after this long, even if requests are left", "N" },
    { "ages", 0, 0, G_OPTION_ARG_NONE, &job.ages,
      "Watch the age of a hybrid image's recovery point" },
    { "irregular", 0, 0, G_OPTION_ARG_NONE, &job.irregular,
      "Pauses are exponentially distributed" },
    { "seed", 0, 0, G_OPTION_ARG_INT, &job.seed, "For the offsets", "N" },
    { "zeroes", 0, 0, G_OPTION_ARG_NONE, &job.zeroes,
      "Write buffers full of zeroes" },
    { "crash", 0, 0, G_OPTION_ARG_NONE, &job.crash,
      "Flush, and exit without closing the image" },
    { NULL }
};

typedef struct Request {
    int64_t offset;
    uint32_t size;
    bool is_write;
} Request;

static BlockBackend *blk;
static GArray *traced;
static uint32_t *latency_ns;
static size_t next_request, last_request;
static unsigned workers;
static int64_t end_ns = INT64_MAX;
static QEMUTimer *age_timer;
static uint64_t oldest_ms;

void qemu_system_killed(int signal, pid_t pid)
{
}

static uint64_t mix(uint64_t x)
{
    x = (x + job.seed + 1) * 0x9e3779b97f4a7c15ull;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9ull;
    x = (x ^ x >> 27) * 0x94d049bb133111ebull;
    return x ^ x >> 31;
}

/* A fixed permutation of the numbers below @places that needs no memory. */
static uint64_t shuffle(uint64_t x, uint64_t places)
{
    uint64_t mask = pow2ceil(places) - 1;
    unsigned half = ctpop64(mask) / 2 + 1;

    do {
        for (unsigned round = 0; round < 3; round++) {
            x = (x * 0x9e3779b97f4a7c15ull + round) & mask;
            x ^= x >> half;
        }
    } while (x >= places);
    return x;
}

/* Close to Zipf's law with exponent 1: each doubling of rank is as likely. */
static uint64_t skewed_rank(uint64_t random)
{
    double uniform = ldexp(random >> 11, -53);
    uint64_t places = job.hot / job.size;

    return pow(places + 1, uniform) - 1;
}

static Request make_request(uint64_t number)
{
    uint64_t places = job.span / job.size, place;

    if (traced) {
        return g_array_index(traced, Request, number % traced->len);
    }
    if (!strcmp(job.pattern, "random")) {
        place = mix(number) % places;
    } else if (!strcmp(job.pattern, "once")) {
        place = shuffle(number % places, places);
    } else if (!strcmp(job.pattern, "skewed")) {
        place = shuffle(skewed_rank(mix(number)), places);
    } else {
        place = number % places;
    }
    return (Request) { place * job.size, job.size,
                       mix(~number) % 100 < job.write_percent };
}

static void coroutine_fn submit(uint64_t number, uint8_t *buf, uint64_t stamp)
{
    Request request = make_request(number);
    int ret;

    if (request.is_write) {
        /* No block is written twice with the same contents. */
        for (size_t at = 0; !job.zeroes && at < request.size; at += 4096) {
            memcpy(buf + at, &stamp, sizeof(stamp));
        }
        ret = blk_co_pwrite(blk, request.offset, request.size, buf, 0);
        if (ret == 0 && job.flush && (number + 1) % job.flush == 0) {
            ret = blk_co_flush(blk);
        }
    } else {
        ret = blk_co_pread(blk, request.offset, request.size, buf, 0);
    }
    if (ret < 0) {
        error_setg_errno(&error_fatal, -ret, "A request at %" PRId64 " failed",
                         request.offset);
    }
}

static int64_t pause_ns(uint64_t number)
{
    double uniform = ldexp((mix(mix(number)) >> 11) + 1, -53);

    return job.pause_us * 1e3 * (job.irregular ? -log(uniform) : 1);
}

static void retire_worker(void *opaque)
{
    workers--;
}

static void coroutine_fn worker(void *opaque)
{
    QEMU_AUTO_VFREE uint8_t *buf = blk_blockalign(blk, job.size);

    memset(buf, job.zeroes ? 0 : 0x5a, job.size);
    for (size_t number = qatomic_fetch_inc(&next_request);
         number < last_request; number = qatomic_fetch_inc(&next_request)) {
        int64_t start = get_clock();

        submit(number, buf, start);
        if (number >= job.warm_up) {
            latency_ns[number - job.warm_up] = MIN(get_clock() - start,
                                                   UINT32_MAX);
        }
        if (job.pause_us && (number + 1) % job.burst == 0) {
            qemu_co_sleep_ns(QEMU_CLOCK_REALTIME, pause_ns(number));
        }
        if (start >= end_ns) {
            break;
        }
    }
    aio_bh_schedule_oneshot(qemu_get_aio_context(), retire_worker, NULL);
}

static void run(AioContext **contexts, size_t first, size_t count)
{
    unsigned total = MAX(job.threads, 1) * job.depth;

    next_request = first;
    last_request = first + count;
    workers = total;
    for (unsigned i = 0; i < total; i++) {
        aio_co_schedule(contexts[i % MAX(job.threads, 1)],
                        qemu_coroutine_create(worker, NULL));
    }

    /* With AIO_WAIT_WHILE(), every request would schedule a few wake-ups. */
    while (workers) {
        aio_poll(qemu_get_aio_context(), true);
    }
}

static void watch_age(void *opaque)
{
    BlockDriverState *bs = blk_bs(blk);
    g_autoptr(HybridStatus) status = hybrid_control(bs) ?
                                     hybrid_control(bs)->query(bs) : NULL;

    if (status && status->recovery_point) {
        oldest_ms = MAX(oldest_ms, status->recovery_point->age_ms);
    }
    timer_mod(age_timer, qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + AGE_POLL_MS);
}

static void read_trace(void)
{
    g_autofree char *text = NULL;
    char *pos;

    if (!g_file_get_contents(job.trace, &text, NULL, NULL)) {
        error_setg(&error_fatal, "Could not read '%s'", job.trace);
    }
    traced = g_array_new(false, false, sizeof(Request));
    for (pos = text;;) {
        Request request = { .offset = g_ascii_strtoull(pos, &pos, 10) };

        request.size = g_ascii_strtoull(pos, &pos, 10);
        if (!request.size) {
            break;
        }
        job.size = MAX(job.size, request.size);
        g_array_append_val(traced, request);
    }
    job.count = traced->len;
}

static void parse_arguments(int *argc, char ***argv)
{
    static const char *const patterns[] = {
        "random", "once", "sequential", "skewed", NULL,
    };
    g_autoptr(GOptionContext) context = g_option_context_new("IMAGE-OPTS");
    g_autoptr(GError) error = NULL;

    g_option_context_add_main_entries(context, entries, NULL);
    if (!g_option_context_parse(context, argc, argv, &error)) {
        error_setg(&error_fatal, "%s", error->message);
    }
    job.pattern = job.pattern ? job.pattern : g_strdup("random");
    if (*argc != 2 || !g_strv_contains(patterns, job.pattern) ||
        job.size < 512 || job.depth < 1 || job.count < 0 || job.warm_up < 0 ||
        job.burst < 1 || job.seconds < 0 ||
        job.threads < 0 || job.threads > MAX_THREADS) {
        error_setg(&error_fatal, "Bad arguments; see --help");
    }
    if (job.trace) {
        read_trace();
    }
}

static void open_image(const char *text)
{
    QDict *options = keyval_parse(text, NULL, NULL, &error_fatal);
    bool read_only;

    qdict_flatten(options);
    read_only = !g_strcmp0(qdict_get_try_str(options, "read-only"), "on");
    blk = blk_new_open(NULL, NULL, options, read_only ? 0 : BDRV_O_RDWR,
                       &error_fatal);
    blk_set_enable_write_cache(blk, true);
    job.span = job.span ? job.span : blk_getlength(blk);
    if (job.span < job.size || job.hot > job.span) {
        error_setg(&error_fatal, "The disk is too small for this load");
    }
}

static double cpu_seconds(void)
{
    struct timespec time;

    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int64_t proc_value(const char *path, const char *key)
{
    g_autofree char *text = NULL;
    const char *line;

    g_file_get_contents(path, &text, NULL, NULL);
    line = text ? strstr(text, key) : NULL;
    if (!line) {
        error_setg(&error_fatal, "%s has no '%s'", path, key);
        return 0;
    }
    return g_ascii_strtoll(line + strlen(key), NULL, 10);
}

static int64_t resident_kib(void)
{
    return proc_value("/proc/self/status", "RssAnon:");
}

static int64_t written_bytes(void)
{
    return proc_value("/proc/self/io", "wchar:");
}

static int compare_latencies(const void *a, const void *b)
{
    return (*(uint32_t *)a > *(uint32_t *)b) -
           (*(uint32_t *)a < *(uint32_t *)b);
}

int main(int argc, char **argv)
{
    AioContext *contexts[MAX_THREADS];
    int64_t start, open_ns, run_ns, memory, written;
    size_t median, tail;
    double cpu;

    parse_arguments(&argc, &argv);
    module_call_init(MODULE_INIT_TRACE);
    module_call_init(MODULE_INIT_QOM);
    qcrypto_init(&error_fatal);
    qemu_init_main_loop(&error_fatal);
    bdrv_init();

    contexts[0] = qemu_get_aio_context();
    for (int i = 0; i < job.threads; i++) {
        g_autofree char *id = g_strdup_printf("thread%d", i);

        contexts[i] = iothread_get_aio_context(iothread_create(id,
                                                               &error_fatal));
    }
    latency_ns = g_new(uint32_t, job.count + 1);
    memset(latency_ns, 0xff, (job.count + 1) * sizeof(*latency_ns));

    memory = resident_kib();
    start = get_clock();
    open_image(argv[1]);
    open_ns = get_clock() - start;
    if (job.threads) {
        blk_set_aio_context(blk, contexts[0], &error_fatal);
    }
    run(contexts, 0, job.warm_up);

    written = written_bytes();
    cpu = cpu_seconds();
    start = get_clock();
    end_ns = job.seconds ? start + job.seconds * NANOSECONDS_PER_SECOND :
                           end_ns;
    if (job.ages) {
        age_timer = aio_timer_new(qemu_get_aio_context(), QEMU_CLOCK_REALTIME,
                                  SCALE_MS, watch_age, NULL);
        watch_age(NULL);
    }
    run(contexts, job.warm_up, job.count);
    job.count = MIN(job.count, (int64_t)next_request - job.warm_up);
    g_clear_pointer(&age_timer, timer_free);
    run_ns = get_clock() - start;
    cpu = cpu_seconds() - cpu;
    memory = resident_kib() - memory;
    written = written_bytes() - written;

    qsort(latency_ns, job.count, sizeof(*latency_ns), compare_latencies);
    median = job.count / 2;
    tail = job.count * 99 / 100;
    printf("{\"requests\": %" PRId64 ", \"seconds\": %.6f, \"cpu\": %.6f, "
           "\"open\": %.6f, \"memory-kib\": %" PRId64 ", \"written\": %" PRId64
           ", \"p50-us\": %.1f, \"p99-us\": %.1f, \"max-us\": %.1f, "
           "\"oldest-point-ms\": %" PRIu64 "}\n", (int64_t)job.count,
           run_ns / 1e9, cpu, open_ns / 1e9, memory, written,
           latency_ns[median] / 1e3, latency_ns[tail] / 1e3,
           latency_ns[MAX(job.count, 1) - 1] / 1e3, oldest_ms);
    fflush(stdout);
    if (job.crash) {
        _exit(blk_flush(blk) < 0);
    }
    blk_unref(blk);
    return 0;
}
