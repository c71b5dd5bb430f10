/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Lives, sessions, and where in them the power is cut
 */

#include "qemu/osdep.h"
#include <malloc.h>
#include "block/block.h"
#include "crypto/init.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/error-report.h"
#include "qemu/main-loop.h"
#include "qemu/module.h"
#include "system/runstate.h"
#include "powercut.h"

#define SESSIONS        6
#define MAX_STEPS       400

#define RAM             BIT(HYBRID_LEVEL_RAM)
#define FAST            BIT(HYBRID_LEVEL_FAST)
#define WARM            BIT(HYBRID_LEVEL_WARM)

/* The exit status for a broken promise; any other is the harness's own. */
#define EXIT_BROKEN     3

static const Setup setups[] = {
    { "write-back",             false,  FAST },
    { "no-tier",                false,  0 },
    { "write-through",          true,   FAST },
    { "three-tiers",            false,  RAM | FAST | WARM },
    { "write-back",             false,  FAST },
    { "two-tiers-through",      true,   RAM | FAST },
    { "two-tiers",              false,  FAST | WARM },
};

static const char *const sync_names[SYNC_KINDS] = {
    "data", "before-log", "log", "super", "savepoint",
};

static int first_seed = 1;
static int wanted_states = 2000;
static char *dropped_sync;
static gboolean verbose;

static const GOptionEntry option_entries[] = {
    { "seed", 0, 0, G_OPTION_ARG_INT, &first_seed,
      "Seed of the first life; the next ones count on", "N" },
    { "states", 0, 0, G_OPTION_ARG_INT, &wanted_states,
      "Go on until this many states are verified", "N" },
    { "drop-sync", 0, 0, G_OPTION_ARG_STRING, &dropped_sync,
      "Take syncs of a kind out of the trace, such as home-log", "KIND" },
    { "verbose", 0, 0, G_OPTION_ARG_NONE, &verbose,
      "Print every event and every cut", NULL },
    { 0 },
};

static GRand *dice;
static char *base_path;
static unsigned seed, session, states;
static char *scene;

/* How many of the states had each property */
static GTree *tally;

void qemu_system_killed(int signal, pid_t pid)
{
}

uint32_t pick(uint32_t limit)
{
    return g_rand_int_range(dice, 0, limit);
}

void fail(const char *format, ...)
{
    va_list args;

    printf("broken after %u states: --seed %u, session %u, %s: ", states, seed,
           session, scene);
    va_start(args, format);
    vprintf(format, args);
    va_end(args);
    putchar('\n');
    exit(EXIT_BROKEN);
}

void narrate(const char *format, ...)
{
    va_list args;

    if (verbose) {
        va_start(args, format);
        vprintf(format, args);
        va_end(args);
        putchar('\n');
    }
}

/* Takes over @story. */
static void set_scene(const char *what, unsigned point, char *story)
{
    g_free(scene);
    scene = g_strdup_printf("%s event %u (%s)", what, point, story);
    narrate("%s", scene);
    g_free(story);
}

static const char *sync_name(const Event *sync)
{
    char name[32];

    snprintf(name, sizeof(name), "%s-%s",
             sync->file < HYBRID_FAST_LEVELS ? "tier" : file_name(sync->file),
             sync_names[sync->sync]);
    return g_intern_string(name);
}

static void count(const char *group, const char *name)
{
    char *key = g_strdup_printf("%s %s", group, name);

    g_tree_insert(tally, key, GUINT_TO_POINTER(
        GPOINTER_TO_UINT(g_tree_lookup(tally, key)) + 1));
}

static gboolean print_count(void *key, void *value, void *opaque)
{
    printf("%s: %u\n", (char *)key, GPOINTER_TO_UINT(value));
    return false;
}

static void narrate_event(unsigned point, const Event *e)
{
    static const char *const types[] = {
        "write", "zero", "truncate", "change", "sync", "failed sync", "flush",
        "saw",
    };
    bool by_guest = e->type == GUEST_CHANGE || e->type >= GUEST_FLUSH;

    narrate("%u: [%s] %s %s %s block %.3f + %.3f value %u ticks %" PRIu64
            "..%" PRId64, point, e->activity,
            by_guest ? "guest" : file_name(e->file), types[e->type],
            e->type == FILE_SYNC ? sync_names[e->sync] : "",
            (double)e->offset / HYBRID_BLOCK_SIZE,
            (double)e->bytes / HYBRID_BLOCK_SIZE, e->value, e->begun,
            (int64_t)e->ended);
}

static void make_devices_plain(void)
{
    for (unsigned file = 0; file < FILES; file++) {
        devices[file].fault = FAULT_NONE;
        devices[file].latency_us = 0;
    }
}

/* Runs the driver on what is in the devices, and returns the trace. */
static GPtrArray *record_session(const Model *model, bool killed,
                                 unsigned steps, bool with_faults)
{
    Disk *disk = g_new(Disk, 1);
    unsigned opened;
    Machine machine;

    trace = g_ptr_array_new_with_free_func(event_free);
    activity = session ? "recovery" : "open";
    machine_open(&machine, workload_options(),
                 BDRV_O_RDWR | BDRV_O_UNMAP | BDRV_O_RESIZE);
    opened = trace->len;
    verify_reading(&machine, model, disk);

    /* What a killed process left is only durable once the image is open. */
    record((Event) { .type = GUEST_SAW, .data = disk });
    g_ptr_array_insert(trace, killed ? opened : 0,
                       g_ptr_array_steal_index(trace, trace->len - 1));

    for (unsigned file = 0; file < FILES; file++) {
        devices[file].latency_us = 100 << pick(8);
    }
    workload_run(&machine, disk, steps, with_faults);
    activity = "close";
    machine_close(&machine);
    make_devices_plain();
    return g_steal_pointer(&trace);
}

/*
 * The most is at stake just before a sync ends.  Rare kinds of sync, in rare
 * activities, get as many cuts as common ones.
 */
static unsigned *choose_points(const GPtrArray *events, unsigned wanted)
{
    g_autoptr(GHashTable) by_name = g_hash_table_new_full(g_str_hash,
                                                          g_str_equal, g_free,
                                                          NULL);
    g_autoptr(GPtrArray) groups =
        g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    unsigned *points = g_new(unsigned, wanted);

    for (unsigned i = 0; i < events->len; i++) {
        const Event *event = events->pdata[i];
        GArray *group;
        char *name;

        if (event->type != FILE_SYNC) {
            continue;
        }
        name = g_strconcat(sync_name(event), event->sync == SYNC_SAVEPOINT ?
                           "" : event->activity, NULL);
        group = g_hash_table_lookup(by_name, name);
        if (!group) {
            group = g_array_new(false, false, sizeof(unsigned));
            g_ptr_array_add(groups, group);
        }
        g_hash_table_insert(by_name, name, group);
        g_array_append_val(group, i);
    }
    for (unsigned i = 0; i < wanted; i++) {
        GArray *group = groups->len ? groups->pdata[pick(groups->len)] : NULL;

        points[i] = !group || one_in(4) ? pick(events->len) :
                    g_array_index(group, unsigned, pick(group->len));
    }
    return points;
}

static void verify_cut(const History *history, const Event *event,
                       unsigned point)
{
    set_scene("before", point, history_cut_power(history));
    verify_state(&history->model);
    states++;
    count("during", event->activity);
    if (event->type == FILE_SYNC) {
        count("in sync", sync_name(event));
    }
}

/* Verifies cuts along @events; returns the history of one more point. */
static History *explore(History *history, const GPtrArray *events,
                        unsigned cuts, unsigned *last_point)
{
    g_autofree unsigned *points = choose_points(events, cuts + 1);
    History *next = NULL;

    *last_point = points[cuts];
    for (unsigned point = 0; point < events->len; point++) {
        Event *event = events->pdata[point];

        for (unsigned i = 0; i < cuts; i++) {
            if (points[i] == point) {
                verify_cut(history, event, point);
            }
        }
        if (point == *last_point) {
            next = history_copy(history);
        }
        if (verbose) {
            narrate_event(point, event);
        }
        if (event->type != FILE_SYNC || !dropped_sync ||
            strcmp(sync_name(event), dropped_sync) != 0) {
            history_follow(history, event);
        }
    }
    history_free(history);
    return next;
}

static History *be_born(const Setup *setup)
{
    g_autofree Disk *disk = g_new0(Disk, 1);
    bool has_base = !one_in(4);

    for (unsigned file = 0; file < FILES; file++) {
        devices[file].alignment = one_in(2) ? 1 : one_in(2) ? SECTOR : 4096;
    }
    disk->size = (4 + pick(4)) * MiB + (one_in(2) ? pick(2048) * SECTOR : 0);
    for (uint64_t i = 0; has_base && i < MIN(disk->size, BASE_SIZE) / SECTOR;
         i++) {
        disk->value[i] = VALUE_BASE;
    }
    machine_create(setup, disk->size, has_base ? base_path : NULL);
    return history_new(disk);
}

static void live(void)
{
    const Setup *setup = &setups[seed % ARRAY_SIZE(setups)];
    g_autoptr(GPtrArray) traces =
        g_ptr_array_new_with_free_func((GDestroyNotify)g_ptr_array_unref);
    History *history;
    bool killed = false;

    g_rand_set_seed(dice, seed);
    g_random_set_seed(seed);
    set_scene("from", 0, g_strdup(setup->name));
    history = be_born(setup);

    for (session = 0; session < SESSIONS; session++) {
        /* A session without a guest is all recovery and closing. */
        unsigned steps = session && one_in(3) ? 0 : 1 + pick(MAX_STEPS);
        unsigned cuts = 12 + steps / 8, point;
        bool with_faults = steps && one_in(4);
        GPtrArray *events = record_session(&history->model, killed, steps,
                                           with_faults);

        g_ptr_array_add(traces, events);
        history = explore(history, events, cuts, &point);
        for (unsigned i = 0; i < cuts; i++) {
            count("set-up", setup->name);
            count("after", !session ? "creation" : killed ? "kill" : "cut");
            count("with", with_faults ? "faults" : "no faults");
        }

        /* After a failed sync the host's cache is not to be trusted either. */
        killed = one_in(2) && !history->sync_failed;
        set_scene("starting from", point, killed ? history_kill(history) :
                                                   history_cut_power(history));
        if (!killed) {
            history_restart(history);
        }
    }
    history_free(history);
}

static void remove_base(void)
{
    unlink(base_path);
}

/* A real file, since copies from any other base do not outlive a session. */
static void make_base(void)
{
    g_autofree uint8_t *data = g_malloc(BASE_SIZE);
    int fd = g_file_open_tmp("powercut-base-XXXXXX", &base_path, NULL);

    fill_sectors(data, 0, BASE_SIZE, VALUE_BASE);
    if (fd < 0 || qemu_write_full(fd, data, BASE_SIZE) != BASE_SIZE) {
        error_report("Could not write a temporary file");
        exit(EXIT_FAILURE);
    }
    close(fd);
    atexit(remove_base);
}

int main(int argc, char **argv)
{
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    GError *gerr = NULL;

    error_init(argv[0]);
    g_option_context_add_main_entries(context, option_entries, NULL);
    if (!g_option_context_parse(context, &argc, &argv, &gerr) || argc > 1) {
        error_report("%s", gerr ? gerr->message : "Too many arguments");
        return EXIT_FAILURE;
    }
    setvbuf(stdout, NULL, _IOLBF, 0);

    /* Otherwise most of the time goes into page faults. */
    mallopt(M_MMAP_THRESHOLD, 32 * MiB);
    mallopt(M_TRIM_THRESHOLD, GiB);

    qemu_init_exec_dir(argv[0]);
    qemu_init_main_loop(&error_fatal);
    qcrypto_init(&error_fatal);
    module_call_init(MODULE_INIT_QOM);
    bdrv_init();
    dice = g_rand_new();
    tally = g_tree_new_full((GCompareDataFunc)g_strcmp0, NULL, g_free, NULL);
    make_base();

    for (seed = first_seed; (int)states < wanted_states; seed++) {
        live();
    }
    g_tree_foreach(tally, print_count, NULL);
    printf("verified %u states, of seeds %d to %u\n", states, first_seed,
           seed - 1);
    return EXIT_SUCCESS;
}
