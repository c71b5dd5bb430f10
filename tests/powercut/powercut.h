/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Power cuts under the real driver
 *
 *     workload -> hybrid driver -> devices in memory
 *         |                           |
 *         +------> one trace <--------+
 *                      |
 *                   history -> what a cut could leave -> verify
 *
 * A life is one image through several sessions.  Each session starts from a
 * power cut or a kill somewhere in the one before, so recovery is cut too.
 */

#ifndef POWERCUT_H
#define POWERCUT_H

#include "hybrid/plain.h"
#include "qapi/qapi-types-block-core.h"
#include "qemu/units.h"
#include "system/block-backend.h"

#define SECTOR          512
#define PAGE            4096
#define MAX_DISK        (8 * MiB)
#define MAX_SECTORS     (MAX_DISK / SECTOR)
#define BASE_SIZE       (5 * MiB / 2 + 3 * SECTOR)

/* The tiers have their levels as numbers. */
#define HOME            HYBRID_LEVELS
#define FILES           (HYBRID_LEVELS + 1)

/* main.c */

G_NORETURN void G_GNUC_PRINTF(1, 2) fail(const char *format, ...);
void G_GNUC_PRINTF(1, 2) narrate(const char *format, ...);

/* From 0 to @limit - 1 */
uint32_t pick(uint32_t limit);

static inline bool one_in(uint32_t n)
{
    return !pick(n);
}

/* content.c: the bytes of a sparse file, cheap to copy */

typedef struct Content {
    GPtrArray *pages;
    uint64_t length;
} Content;

void content_clear(Content *content);
void content_copy(Content *to, const Content *from);
void content_truncate(Content *content, uint64_t length);
void content_read(const Content *content, uint64_t offset, uint64_t bytes,
                  uint8_t *data);
bool content_page_equals(const Content *content, uint64_t offset,
                         uint64_t bytes, const uint8_t *data);

/* Without @data, makes a hole and leaves the length alone. */
void content_write(Content *content, uint64_t offset, uint64_t bytes,
                   const uint8_t *data);
bool content_has_hole(const Content *content, uint64_t offset, uint64_t bytes);

/* device.c: the files under the driver, the trace, and the clock */

typedef enum EventType {
    /* These are in the trace where they begin, */
    FILE_WRITE,
    FILE_ZERO,
    FILE_TRUNCATE,
    GUEST_CHANGE,
    /* and these where they end. */
    FILE_SYNC,
    FILE_SYNC_FAILED,
    GUEST_FLUSH,
    GUEST_SAW,              /* after recovery: from now on it has to stay */
} EventType;

/* By what was written since the one before. */
typedef enum SyncKind {
    SYNC_DATA,
    SYNC_BEFORE_LOG,        /* data, and the log follows at once */
    SYNC_LOG,
    SYNC_SUPER,
    SYNC_SAVEPOINT,         /* the log and the superblock */
    SYNC_KINDS,
} SyncKind;

#define NEVER UINT64_MAX

typedef struct Event {
    EventType type;
    unsigned file;
    SyncKind sync;
    const char *activity;
    uint64_t recorded;
    uint64_t begun;
    uint64_t ended;         /* NEVER if it failed */
    int64_t time_ms;        /* by the wall clock, as it was recorded */
    int64_t ended_ms;
    uint64_t offset;
    uint64_t bytes;
    uint32_t value;         /* of a guest's change */
    bool is_plain_write;
    uint64_t disk_size;     /* after it, if that is new */
    void *data;
    Content *resume_file;   /* just before it; NULL if that is not known */
} Event;

typedef enum Fault {
    FAULT_NONE,
    FAULT_FULL,             /* no hole can be filled */
    FAULT_WRITES,
    FAULT_SYNCS,
    FAULT_DEAD,
    FAULTS,
} Fault;

typedef struct Device {
    Content content;
    Fault fault;
    bool has_failed;        /* in this life, so it may be out of use */
    uint32_t alignment;
    uint32_t latency_us;    /* 0: requests do not yield */
} Device;

extern Device devices[FILES];

/* Event *; NULL while nothing is recorded */
extern GPtrArray *trace;
extern const char *activity;

const char *file_name(unsigned file);
uint64_t next_tick(void);
void event_free(void *event);

/* Returns the copy of @event that is in the trace. */
Event *record(Event event);

/* Runs what is ready, or else lets time pass. */
void run_a_little(void);
void run_for(unsigned ms);
void restart_wall_clock(void);

/* model.c: what the guest may read */

enum {
    VALUE_ZERO,
    VALUE_BASE,
    VALUE_FIRST,
};

/* In the running guest's view, after a change that failed */
#define VALUE_UNKNOWN UINT32_MAX

/* Each sector holds a value, which with its number gives all of its bytes. */
typedef struct Disk {
    uint64_t size;
    uint32_t value[MAX_SECTORS];
} Disk;

typedef struct Model {
    Disk flushed;
    uint64_t flushed_tick[MAX_SECTORS];
    GPtrArray *unflushed;
} Model;

void fill_sectors(uint8_t *data, uint64_t offset, uint64_t bytes,
                  uint32_t value);

/* Fails unless @data is what some value gives at @sector. */
uint32_t sector_value(const uint8_t *data, uint64_t sector);
void model_copy(Model *to, const Model *from);
void model_follow(Model *model, Event *event);
void model_check(const Model *model, const Disk *disk);

/* past.c: what the guest may read after the tier is lost */

typedef struct Bound {
    int64_t age_ms;
    uint64_t bytes;
    bool is_strict;
} Bound;

/* @past has the guest's changes, and what it saw.  @bound may be NULL. */
void past_check(const GPtrArray *past, const Disk *found, int64_t point_ms,
                const Event *cut, const Bound *bound);

/* history.c: what is durable at a point of the trace */

typedef struct History {
    Content durable[FILES];
    GPtrArray *unsynced[FILES];
    bool sync_failed;
    Model model;
    GPtrArray *past;
    bool needs_salvage;     /* the tier is lost, and home may not know yet */
    unsigned boot;
    Content resume_file;

    /* From a kill until the guest has seen the disk */
    bool is_recovering;
    int64_t killed_ms;
    bool can_resume;        /* and then nothing of this may be lost: */
    Model acknowledged;
} History;

History *history_new(const Disk *disk);
History *history_copy(const History *history);
void history_free(History *history);
void history_forgo_resuming(History *history);
void history_follow(History *history, Event *event);

/* These put into the devices what is left; they return its description. */
char *history_cut_power(const History *history);
char *history_kill(History *history, const Event *next);

/* The host boots, and what is in the devices is durable. */
void history_restart(History *history);

/* resume.c: the driver's resume file, and the host's boot id */

void resume_init(void);

/* Makes both as @history has them, and names the file in @options. */
void resume_offer(const History *history, QDict *options);

/* While it watches, some events get a copy of the file. */
void resume_watch(bool on);
Content *resume_sample(const Event *event);

/* pool.c: the fast folder, in lives whose fast tier floats */

void pool_init(void);
void pool_restart(bool in_use);
void pool_offer(QDict *options);

/* False if this life has no pool. */
bool pool_set_budget(uint64_t size);

/* machine.c: the image, opened on the devices */

typedef struct Setup {
    const char *name;
    bool writethrough;
    unsigned tiers;         /* mask of levels */
    bool without_epochs;
    unsigned device_size;   /* not 0: home is this long, and cannot grow */
    bool floats;
} Setup;

typedef struct Machine {
    BlockDriverState *nodes[FILES];
    BlockDriverState *fixed_home;
    BlockBackend *blk;
} Machine;

#define IMAGE "image"

void machine_create(const Setup *setup, uint64_t size, const char *base);

/* These take over @options. */
bool machine_try_open(Machine *machine, QDict *options, int flags,
                      Error **errp);
void machine_open(Machine *machine, QDict *options, int flags);
void machine_close(Machine *machine);
HybridStatus *machine_status(void);
bool machine_needs_tier(void);
void machine_wait_for_mover(void);

/* verify.c */

/* Reads everything, and compares it with @model. */
void verify_reading(Machine *machine, const Model *model, Disk *disk);

/* Everything that is promised of the state in the devices; changes it. */
void verify_state(const Model *model);

/*
 * What is promised if it needs a fast tier, and has lost that too, at @cut.
 * Leaves what it reads in @disk.  Returns false if there is no recovery point.
 */
bool verify_loss(const History *history, const Event *cut, const Bound *bound,
                 Disk *disk);

/* Opens it with salvage=on, and closes it. */
void verify_salvage(void);

/* Notes @disk as the start of a new persistent bitmap, and names that. */
const char *verify_new_bitmap(const Disk *disk);
void verify_forget_bitmaps(void);

/* workload.c */

QDict *workload_options(const Bound *bound);
Bound workload_bound(void);
void workload_run(Machine *machine, const Disk *disk, unsigned steps,
                  bool with_faults);

#endif
