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
#include "qobject/qdict.h"
#include "system/runstate.h"
#include "powercut.h"

#define SESSIONS        4
#define MAX_STEPS       400

#define RAM             BIT(HYBRID_LEVEL_RAM)
#define FAST            BIT(HYBRID_LEVEL_FAST)
#define WARM            BIT(HYBRID_LEVEL_WARM)
#define ARCHIVE         BIT(HYBRID_LEVEL_ARCHIVE)

#define CREATION        "creation"
#define KILL            "kill"
#define RESUME          "resume"
#define LOSS            "loss"

#define WRITABLE        (BDRV_O_RDWR | BDRV_O_UNMAP | BDRV_O_RESIZE)

/* The exit status for a broken promise; any other is the harness's own. */
#define EXIT_BROKEN     3

/* A session: how it starts, and what is done in it */
typedef struct Session {
    const char *after;
    unsigned steps;
    unsigned cuts;
    bool with_faults;
    bool with_resume_file;
    bool is_side_trip;
    Bound bound;
    GPtrArray *events;
    unsigned opened;        /* the events before this are of the opening */
    unsigned last_point;
} Session;

static const Setup setups[] = {
    { "write-back",             false,  FAST },
    { "no-tier",                false,  0 },
    { "write-through",          true,   FAST },
    { "three-tiers",            false,  RAM | FAST | WARM },
    { "write-back",             false,  FAST },
    { "two-tiers-through",      true,   RAM | FAST },
    { "two-tiers",              false,  FAST | WARM },
    { "archive",                false,  ARCHIVE },
    { "write-back-archive",     false,  FAST | ARCHIVE },
    { "no-epochs",              false,  FAST,           true },
    { "device",                 false,  FAST,           false,  21 * MiB },
    { "no-epochs-three-tiers",  false,  RAM | FAST | WARM | ARCHIVE, true },
    { "floating",               false,  FAST,           false,  0,  true },
    { "floating-no-epochs",     false,  FAST,           true,   0,  true },
};

static const char *const sync_names[SYNC_KINDS] = {
    "data", "before-log", "log", "super", "savepoint",
};

static int first_seed = 1;
static int wanted_states = 2000;
static char *dropped_sync;
static gboolean drops_notes;
static gboolean verbose;

static const GOptionEntry option_entries[] = {
    { "seed", 0, 0, G_OPTION_ARG_INT, &first_seed,
      "Seed of the first life; the next ones count on", "N" },
    { "states", 0, 0, G_OPTION_ARG_INT, &wanted_states,
      "Go on until this many states are verified", "N" },
    { "drop-sync", 0, 0, G_OPTION_ARG_STRING, &dropped_sync,
      "Take syncs of a kind out of the trace, such as home-log", "KIND" },
    { "drop-notes", 0, 0, G_OPTION_ARG_NONE, &drops_notes,
      "Have a kill leave the resume file as it was a little earlier", NULL },
    { "verbose", 0, 0, G_OPTION_ARG_NONE, &verbose,
      "Print every event and every cut", NULL },
    { 0 },
};

static GRand *dice;
static char *base_path;
static unsigned seed, states, kills, losses;
static const Setup *setup;

/* How the present state came about */
static GString *scene;

/* How many of the states had each property */
static GTree *tally;

static bool stopping;

/* A run that is ended early finishes its life, and reports how far it got. */
static void stop_soon(int signal)
{
    qatomic_set(&stopping, true);
}

void qemu_system_killed(int signal, pid_t pid)
{
    stop_soon(signal);
}

uint32_t pick(uint32_t limit)
{
    return g_rand_int_range(dice, 0, limit);
}

void fail(const char *format, ...)
{
    va_list args;

    printf("broken after %u states; %s: ", states, scene->str);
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
static void set_scene(unsigned point, char *story)
{
    g_string_append_printf(scene, ", at event %u (%s)", point, story);
    narrate("%s", scene->str);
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

static bool is_dropped(const Event *event)
{
    return event->type == FILE_SYNC && dropped_sync &&
           !strcmp(sync_name(event), dropped_sync);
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

static bool any_device_has_failed(void)
{
    for (unsigned file = 0; file < FILES; file++) {
        if (devices[file].has_failed) {
            return true;
        }
    }
    return false;
}

/* Only after a disk has failed may the driver say that it cannot. */
static bool resume(Machine *machine, const History *history, const Bound *bound,
                   int flags)
{
    QDict *options = workload_options(bound);
    Error *err = NULL;

    resume_offer(history, options);
    qdict_put_str(options, "resume-required", "on");
    if (machine_try_open(machine, options, flags, &err)) {
        return true;
    }
    if (!any_device_has_failed() ||
        !strstr(error_get_pretty(err), "cannot resume")) {
        fail("it does not resume: %s", error_get_pretty(err));
    }
    error_free(err);
    return false;
}

static void open_for(Session *session, Machine *machine, History *history)
{
    QDict *options;

    session->bound = workload_bound();

    /* Without the file, it is left for a later session to find stale. */
    session->with_resume_file = !one_in(history->can_resume ? 8 : 2);
    resume_watch(session->with_resume_file);
    if (session->with_resume_file && history->can_resume &&
        resume(machine, history, &session->bound, WRITABLE)) {
        session->after = RESUME;
        return;
    }
    history_forgo_resuming(history);
    options = workload_options(&session->bound);
    if (history->needs_salvage) {
        qdict_put_str(options, "salvage", "on");
    }
    if (session->with_resume_file) {
        resume_offer(history, options);
    }
    machine_open(machine, options, WRITABLE);
}

/* Runs the driver on what is in the devices. */
static void record_session(Session *session, History *history)
{
    bool killed = !strcmp(session->after, KILL);
    Disk *disk = g_new(Disk, 1);
    Machine machine;

    trace = g_ptr_array_new_with_free_func(event_free);
    activity = !strcmp(session->after, CREATION) ? "open" : "recovery";
    open_for(session, &machine, history);
    session->opened = trace->len;
    verify_reading(&machine, history->can_resume ? &history->acknowledged :
                                                   &history->model, disk);

    /* What a killed process left is only durable once the image is open. */
    record((Event) { .type = GUEST_SAW, .data = disk });
    g_ptr_array_insert(trace, killed ? session->opened : 0,
                       g_ptr_array_steal_index(trace, trace->len - 1));

    for (unsigned file = 0; file < FILES; file++) {
        devices[file].latency_us = 100 << pick(8);
    }
    workload_run(&machine, disk, session->steps, session->with_faults);
    activity = "close";
    machine_close(&machine);
    resume_watch(false);
    make_devices_plain();
    session->events = g_steal_pointer(&trace);
}

/*
 * The most is at stake just before a sync ends.  Rare kinds of sync, in rare
 * activities, get as many cuts as common ones.  A dropped sync is missed
 * only until the next one of its file.
 */
static unsigned *choose_points(const GPtrArray *events, unsigned wanted)
{
    g_autoptr(GHashTable) by_name = g_hash_table_new_full(g_str_hash,
                                                          g_str_equal, g_free,
                                                          NULL);
    g_autoptr(GPtrArray) groups =
        g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    unsigned *points = g_new(unsigned, wanted);
    bool missed[FILES] = { false };

    for (unsigned i = 0; i < events->len; i++) {
        const Event *event = events->pdata[i];
        bool wanted_here = !dropped_sync || missed[event->file];
        GArray *group;
        char *name;

        if (event->type != FILE_SYNC) {
            continue;
        }
        missed[event->file] = is_dropped(event);
        if (!wanted_here) {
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

static History *explore(History *history, Session *session);

/* After a failed sync the host's cache is not to be trusted either. */
static bool can_kill(const History *history, const Session *session,
                     unsigned point)
{
    const Event *event = session->events->pdata[point];

    return !history->sync_failed && !history->needs_salvage &&
           (!session->with_resume_file || event->resume_file);
}

/* Fails unless home alone is a disk that has existed, or need not be one. */
static bool survives_loss(const History *history, const Session *session,
                          const Event *cut, Disk *disk)
{
    bool is_bounded = !session->with_faults && !setup->device_size &&
                      !history->is_recovering && cut->type != GUEST_SAW;

    if (verify_loss(history, cut, is_bounded ? &session->bound : NULL, disk)) {
        return true;
    }
    /* A writer that is leaving has nothing of its own any more. */
    if (!setup->without_epochs && !setup->device_size) {
        model_check(&history->model, disk);
    }
    return false;
}

static void lose_tiers(History *history, const Disk *disk)
{
    for (unsigned level = 0; level < HYBRID_FAST_LEVELS; level++) {
        content_clear(&devices[level].content);
        devices[level].has_failed = true;
    }
    g_string_append(scene, " (the tiers are lost)");
    history->model.flushed = *disk;
    g_ptr_array_set_size(history->model.unflushed, 0);
    history->needs_salvage = true;
}

/* Leaves the devices as the next session finds them, and says how they are. */
static const char *interrupt(History *history, const Session *session,
                             unsigned point)
{
    g_autofree Disk *disk = g_new(Disk, 1);
    bool is_lost;

    if (one_in(2) && can_kill(history, session, point)) {
        set_scene(point, history_kill(history, session->events->pdata[point]));
        return KILL;
    }
    set_scene(point, history_cut_power(history));
    is_lost = one_in(4) && machine_needs_tier() &&
              survives_loss(history, session, session->events->pdata[point],
                            disk);
    if (is_lost) {
        lose_tiers(history, disk);
    }
    history_restart(history);
    return is_lost ? LOSS : "cut";
}

/* Recovers from an interruption at this point, and cuts the recovery. */
static void take_side_trip(const History *from, const Session *session,
                           unsigned point)
{
    History *history = history_copy(from);
    Session trip = { .cuts = 4, .is_side_trip = true };

    trip.after = interrupt(history, session, point);
    history_free(explore(history, &trip));
    g_ptr_array_unref(trip.events);
}

static void verify_cut(const History *history, const Session *session,
                       unsigned point)
{
    const Event *event = session->events->pdata[point];
    g_autofree Disk *disk = g_new(Disk, 1);

    set_scene(point, history_cut_power(history));
    if (machine_needs_tier() && survives_loss(history, session, event, disk)) {
        losses++;
        count("lost during", event->activity);
    }
    if (history->needs_salvage) {
        verify_salvage();
    }
    verify_state(&history->model);
    states++;
    count("set-up", setup->name);
    count("after", session->after);
    count("with", session->with_faults ? "faults" : "no faults");
    count("during", event->activity);
    if (event->type == FILE_SYNC) {
        count("in sync", sync_name(event));
    }
    if (!session->is_side_trip && one_in(event->sync >= SYNC_SUPER ? 4 : 24)) {
        take_side_trip(history, session, point);
    }
}

static void verify_kill(const History *from, const Session *session,
                        unsigned point)
{
    const Event *event = session->events->pdata[point];
    History *history = history_copy(from);
    g_autofree Disk *disk = g_new(Disk, 1);
    size_t scene_length = scene->len;
    Machine machine;

    set_scene(point, history_kill(history, event));
    if (drops_notes && from->resume_file.length) {
        content_copy(&history->resume_file, &from->resume_file);
    }
    if (history->can_resume &&
        resume(&machine, history, NULL, one_in(4) ? 0 : WRITABLE)) {
        verify_reading(&machine, &history->acknowledged, disk);
        machine_close(&machine);
        kills++;
        count("killed during", event->activity);
        count("killed after", session->after);
    }
    history_free(history);
    if (!session->is_side_trip && one_in(8)) {
        g_string_truncate(scene, scene_length);
        take_side_trip(from, session, point);
    }
}

/* The first event from @point on at which the resume file is known. */
static unsigned sampled_point(const GPtrArray *events, unsigned point)
{
    for (unsigned i = point; i < events->len; i++) {
        if (((Event *)events->pdata[i])->resume_file) {
            return i;
        }
    }
    return point;
}

/*
 * Runs a session from @history, which it takes over, and verifies cuts along
 * its trace.  Returns the history of one more point.
 */
static History *explore(History *history, Session *session)
{
    g_autofree unsigned *points = NULL;
    size_t scene_length = scene->len;
    History *next = NULL;

    record_session(session, history);
    points = choose_points(session->events, session->cuts + 1);
    points[session->cuts] = sampled_point(session->events,
                                          points[session->cuts]);
    for (unsigned point = 0; point < session->events->len; point++) {
        Event *event = session->events->pdata[point];

        history->needs_salvage &= point <= session->opened;
        for (unsigned i = 0; i < session->cuts; i++) {
            if (points[i] == point) {
                verify_cut(history, session, point);
                g_string_truncate(scene, scene_length);
            }
        }
        /* With everything flushed, a kill has less to lose. */
        if (event->resume_file && can_kill(history, session, point) &&
            one_in(history->model.unflushed->len ? 16 : 48)) {
            verify_kill(history, session, point);
            g_string_truncate(scene, scene_length);
        }
        if (point == points[session->cuts]) {
            next = history_copy(history);
            session->last_point = point;
        }
        if (verbose) {
            narrate_event(point, event);
        }
        if (!is_dropped(event)) {
            history_follow(history, event);
        }
    }
    history_free(history);
    return next;
}

static History *be_born(void)
{
    g_autofree Disk *disk = g_new0(Disk, 1);
    bool has_base = !one_in(4);

    for (unsigned file = 0; file < FILES; file++) {
        devices[file].has_failed = false;
        devices[file].alignment = one_in(2) ? 1 : one_in(2) ? SECTOR : 4096;
    }
    disk->size = (one_in(6) || setup->floats ? 6 : 2) * MiB +
                 (one_in(4) ? MiB : pick(MiB / SECTOR) * SECTOR);
    for (uint64_t i = 0; has_base && i < MIN(disk->size, BASE_SIZE) / SECTOR;
         i++) {
        disk->value[i] = VALUE_BASE;
    }
    pool_restart(setup->floats);
    machine_create(setup, disk->size, has_base ? base_path : NULL);
    return history_new(disk);
}

static void live(void)
{
    Session sessions[SESSIONS] = { { .after = CREATION } };
    History *history;

    setup = &setups[seed % ARRAY_SIZE(setups)];
    g_rand_set_seed(dice, seed);
    g_random_set_seed(seed);
    restart_wall_clock();
    g_string_printf(scene, "--seed %u, %s", seed, setup->name);
    history = be_born();

    for (Session *s = sessions; s < sessions + SESSIONS; s++) {
        if (s > sessions) {
            s->after = interrupt(history, &s[-1], s[-1].last_point);
        }
        s->steps = 1 + pick(MAX_STEPS);
        s->cuts = 6 + s->steps / 12;
        s->with_faults = one_in(4);
        history = explore(history, s);
    }
    history_free(history);
    verify_forget_bitmaps();

    /* What a kill leaves unsynced lives on in later sessions. */
    for (unsigned i = 0; i < SESSIONS; i++) {
        g_ptr_array_unref(sessions[i].events);
    }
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
    struct sigaction stop = { .sa_handler = stop_soon };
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
    scene = g_string_new(NULL);
    tally = g_tree_new_full((GCompareDataFunc)g_strcmp0, NULL, g_free, NULL);
    make_base();
    resume_init();
    pool_init();

    sigaction(SIGINT, &stop, NULL);
    sigaction(SIGTERM, &stop, NULL);
    for (seed = first_seed;
         (int)states < wanted_states && !qatomic_read(&stopping); seed++) {
        live();
    }
    g_tree_foreach(tally, print_count, NULL);
    printf("verified %u states, %u kills and %u lost tiers, of seeds %d to "
           "%u\n", states, kills, losses, first_seed, seed - 1);
    return EXIT_SUCCESS;
}
