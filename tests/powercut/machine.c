/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Creating and opening the image on the devices
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "hybrid/super.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-hybrid.h"
#include "qobject/qdict.h"
#include "powercut.h"

/* Rounds of the event loop; minutes on its clock, if nothing happens */
#define PATIENCE 1000000

typedef struct Creation {
    BlockdevCreateOptions options;
    bool done;
} Creation;

static unsigned device_size;

static const char *home_node(void)
{
    return device_size ? "fixed" : file_name(HOME);
}

static void open_nodes(Machine *machine)
{
    for (unsigned file = 0; file < FILES; file++) {
        QDict *options = qdict_new();

        qdict_put_str(options, "driver", "powercut");
        qdict_put_str(options, "node-name", file_name(file));
        machine->nodes[file] = bdrv_open(NULL, NULL, options,
                                         BDRV_O_RDWR | BDRV_O_UNMAP,
                                         &error_abort);
    }
    machine->fixed_home = NULL;
    if (device_size) {
        QDict *options = qdict_new();

        qdict_put_str(options, "driver", "raw");
        qdict_put_str(options, "node-name", home_node());
        qdict_put_str(options, "file", file_name(HOME));
        qdict_put_int(options, "size", device_size);
        machine->fixed_home = bdrv_open(NULL, NULL, options,
                                        BDRV_O_RDWR | BDRV_O_UNMAP,
                                        &error_abort);
    }
}

void machine_close(Machine *machine)
{
    g_clear_pointer(&machine->blk, blk_unref);
    bdrv_unref(machine->fixed_home);
    for (unsigned file = 0; file < FILES; file++) {
        bdrv_unref(machine->nodes[file]);
    }
}

static void coroutine_fn create_entry(void *opaque)
{
    Creation *creation = opaque;

    bdrv_find_format("hybrid")->bdrv_co_create(&creation->options,
                                               &error_abort);
    creation->done = true;
}

void machine_create(const Setup *setup, uint64_t size, const char *base)
{
    Creation creation = { .options.driver = BLOCKDEV_DRIVER_HYBRID };
    BlockdevCreateOptionsHybrid *options = &creation.options.u.hybrid;
    HybridNewTier **places[HYBRID_LEVELS] = {
        &options->ram, &options->fast, &options->warm, &options->archive,
    };
    HybridNewTier tiers[HYBRID_LEVELS];
    BlockdevRef refs[FILES];
    Machine machine = { 0 };

    for (unsigned file = 0; file < FILES; file++) {
        content_clear(&devices[file].content);
        refs[file] = (BlockdevRef) { QTYPE_QSTRING };
        refs[file].u.reference = (char *)file_name(file);
    }
    device_size = setup->device_size;
    content_truncate(&devices[HOME].content, device_size);
    refs[HOME].u.reference = (char *)home_node();
    *options = (BlockdevCreateOptionsHybrid) {
        .file = &refs[HOME],
        .size = size,
        .backing_file = (char *)base,
        .has_backing_fmt = base,
        .backing_fmt = BLOCKDEV_DRIVER_RAW,
        .has_epochs = true,
        .epochs = !setup->without_epochs,
        .has_write_mode = true,
        .write_mode = setup->writethrough ? HYBRID_WRITE_MODE_WRITETHROUGH :
                                            HYBRID_WRITE_MODE_WRITEBACK,
    };
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        /* A long path makes a superblock that can tear. */
        g_autofree char *path = g_strnfill(one_in(2) ? 900 : 9, '/');

        tiers[level] = (HybridNewTier) {
            .filename = (char *)g_intern_string(path),
            .node = &refs[level],
            .has_size = level != HYBRID_LEVEL_ARCHIVE,
            .size = (one_in(4) ? 6 : 4) * MiB,
        };
        if (setup->floats && level == HYBRID_LEVEL_FAST) {
            tiers[level].floating = true;
            tiers[level].size = 16 * MiB;
        }
        *places[level] = setup->tiers & BIT(level) ? &tiers[level] : NULL;
    }

    open_nodes(&machine);
    qemu_coroutine_enter(qemu_coroutine_create(create_entry, &creation));
    while (!creation.done) {
        run_a_little();
    }
    machine_close(&machine);
}

static const HybridSuper *home_super(void)
{
    static uint8_t area[HYBRID_SUPER_AREA];
    static HybridSuper super;
    const char *problem;
    unsigned replicas;

    content_read(&devices[HOME].content, 0, sizeof(area), area);
    problem = hybrid_super_decode(&super, area, &replicas);
    if (problem) {
        fail("home: %s", problem);
    }
    return &super;
}

bool machine_needs_tier(void)
{
    const HybridLink *links = home_super()->tiers;

    return (links[HYBRID_LEVEL_FAST].flags | links[HYBRID_LEVEL_WARM].flags) &
           HYBRID_LINK_NEEDED;
}

/* The devices have no paths, so the options have to name the image's tiers. */
static void name_tiers(QDict *options)
{
    const HybridSuper *super = home_super();

    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        if (super->tiers[level].present &&
            !qdict_haskey(options, file_name(level))) {
            qdict_put_str(options, file_name(level), file_name(level));
        }
    }
}

bool machine_try_open(Machine *machine, QDict *options, int flags,
                      Error **errp)
{
    open_nodes(machine);
    qdict_put_str(options, "driver", "hybrid");
    qdict_put_str(options, "node-name", IMAGE);
    qdict_put_str(options, "file", home_node());
    name_tiers(options);
    machine->blk = blk_new_open(NULL, NULL, options, flags, errp);
    if (!machine->blk) {
        machine_close(machine);
        return false;
    }
    blk_set_enable_write_cache(machine->blk, true);
    return true;
}

void machine_open(Machine *machine, QDict *options, int flags)
{
    Error *err = NULL;

    if (!machine_try_open(machine, options, flags, &err)) {
        fail("it does not open: %s", error_get_pretty(err));
    }
}

HybridStatus *machine_status(void)
{
    return qmp_query_hybrid(IMAGE, &error_abort);
}

void machine_wait_for_mover(void)
{
    for (unsigned i = 0; i < PATIENCE; i++) {
        g_autoptr(HybridStatus) status = machine_status();

        if (!status->pending_bytes) {
            return;
        }
        if (status->mover_error) {
            fail("the mover fails: %s", status->mover_error);
        }
        run_a_little();
    }
    fail("the mover never finishes");
}
