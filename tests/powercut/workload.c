/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What the guest and its administrator do in a session
 *
 * A new feature joins with a function and a line in @operations.
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "block/dirty-bitmap.h"
#include "hybrid/control.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-block-core.h"
#include "qapi/qapi-commands-hybrid.h"
#include "qemu/bitmap.h"
#include "qobject/qdict.h"
#include "powercut.h"

#define PATIENCE 10000000

typedef struct Guest {
    Machine *machine;
    Disk now;
    DECLARE_BITMAP(busy, MAX_SECTORS);
    unsigned in_flight;
    unsigned depth;
    uint64_t hot_offset;
    uint64_t hot_bytes;
    bool may_fail;
} Guest;

typedef enum RequestType {
    READ,
    WRITE,
    ZERO,
    DISCARD,
    FLUSH,
} RequestType;

typedef struct Request {
    Guest *guest;
    RequestType type;
    uint64_t offset;
    uint64_t bytes;
    uint32_t value;
    BdrvRequestFlags flags;
} Request;

static void expect_success(const Guest *guest, int ret, const char *what)
{
    if (ret < 0 && !guest->may_fail) {
        fail("%s fails: %s", what, strerror(-ret));
    }
}

static void set_values(Guest *guest, const Event *change)
{
    for (uint64_t at = 0; at < change->bytes; at += SECTOR) {
        guest->now.value[(change->offset + at) / SECTOR] =
            change->ended == NEVER ? VALUE_UNKNOWN : change->value;
    }
}

static int coroutine_fn co_read(const Request *r)
{
    g_autofree uint8_t *data = g_malloc(r->bytes);
    BlockBackend *blk = r->guest->machine->blk;
    int ret = blk_co_pread(blk, r->offset, r->bytes, data, 0);

    for (uint64_t at = 0; ret == 0 && at < r->bytes; at += SECTOR) {
        uint64_t sector = (r->offset + at) / SECTOR;
        uint32_t expected = r->guest->now.value[sector];
        uint32_t value = sector_value(data + at, sector);

        if (value != expected && expected != VALUE_UNKNOWN) {
            fail("the running guest reads value %u in sector %" PRIu64
                 ", not %u", value, sector, expected);
        }
    }
    return ret;
}

static int coroutine_fn co_change(const Request *r)
{
    BlockBackend *blk = r->guest->machine->blk;
    Event *change = record((Event) {
        .type = GUEST_CHANGE,
        .offset = r->offset,
        .bytes = r->bytes,
        .value = r->value,
        .is_plain_write = r->type == WRITE && !r->flags,
    });
    int ret;

    if (r->type == WRITE) {
        g_autofree uint8_t *data = g_malloc(r->bytes);

        fill_sectors(data, r->offset, r->bytes, r->value);
        ret = blk_co_pwrite(blk, r->offset, r->bytes, data, r->flags);
    } else if (r->type == ZERO) {
        ret = blk_co_pwrite_zeroes(blk, r->offset, r->bytes, r->flags);
    } else {
        ret = blk_co_pdiscard(blk, r->offset, r->bytes, 0);
    }
    change->ended = ret < 0 ? NEVER : next_tick();
    change->ended_ms = g_get_real_time() / 1000;
    set_values(r->guest, change);
    return ret;
}

static int coroutine_fn co_flush(const Request *r)
{
    Event flush = { .type = GUEST_FLUSH, .begun = next_tick() };
    int ret = blk_co_flush(r->guest->machine->blk);

    if (ret == 0) {
        record(flush);
    }
    return ret;
}

static void coroutine_fn request_entry(void *opaque)
{
    g_autofree Request *r = opaque;
    int ret = r->type == READ ? co_read(r) :
              r->type == FLUSH ? co_flush(r) : co_change(r);

    expect_success(r->guest, ret, "a request");
    bitmap_clear(r->guest->busy, r->offset / SECTOR, r->bytes / SECTOR);
    r->guest->in_flight--;
}

static void wait_for_requests(Guest *guest, unsigned left)
{
    for (unsigned i = 0; guest->in_flight > left; i++) {
        if (i == PATIENCE) {
            fail("a request hangs");
        }
        run_a_little();
    }
}

static void submit(Request r)
{
    Guest *guest = r.guest;
    uint64_t end = (r.offset + r.bytes) / SECTOR;

    wait_for_requests(guest, guest->depth - 1);
    while (find_next_bit(guest->busy, end, r.offset / SECTOR) < end) {
        wait_for_requests(guest, guest->in_flight - 1);
    }
    bitmap_set(guest->busy, r.offset / SECTOR, r.bytes / SECTOR);
    guest->in_flight++;
    qemu_coroutine_enter(qemu_coroutine_create(request_entry,
                                               g_memdup2(&r, sizeof(r))));
}

/* Mostly small, and mostly in the hot part of the disk. */
static Request random_request(Guest *guest, RequestType type, uint32_t unit)
{
    uint32_t longest = one_in(24) ? 2 * MiB : one_in(4) ? 256 * KiB : 16 * KiB;
    uint64_t size = guest->now.size;
    uint64_t offset = one_in(3) ? pick(size) :
                      (guest->hot_offset + pick(guest->hot_bytes)) % size;
    uint64_t bytes = ROUND_UP(1 + pick(longest), unit);

    offset = ROUND_DOWN(offset, unit);
    return (Request) { guest, type, offset, MIN(bytes, size - offset) };
}

static uint32_t random_unit(void)
{
    return one_in(4) ? SECTOR : HYBRID_BLOCK_SIZE;
}

/* Some come back, to meet the previous versions on a tier. */
static uint32_t random_value(void)
{
    return one_in(3) ? pick(VALUE_FIRST + 2) : VALUE_FIRST + pick(1 << 30);
}

static void op_read(Guest *guest)
{
    Request r = random_request(guest, READ, random_unit());

    /* What is read again gets promoted. */
    for (unsigned times = 1 + pick(3); times; times--) {
        submit(r);
    }
}

static void op_write(Guest *guest)
{
    Request r = random_request(guest, WRITE, random_unit());

    r.value = random_value();
    submit(r);
}

static void op_write_compressed(Guest *guest)
{
    Request r = random_request(guest, WRITE, HYBRID_CHUNK_SIZE);

    r.value = random_value() & (one_in(4) ? ~0u : ~1u);
    r.flags = BDRV_REQ_WRITE_COMPRESSED;
    submit(r);
}

static void op_zero(Guest *guest)
{
    Request r = random_request(guest, ZERO, random_unit());

    r.flags = one_in(2) ? BDRV_REQ_MAY_UNMAP : 0;
    submit(r);
}

static void op_discard(Guest *guest)
{
    Request r = random_request(guest, DISCARD, one_in(16) ? HYBRID_EXTENT_SIZE :
                                                            HYBRID_BLOCK_SIZE);

    /* The block layer drops the discard of a short last block. */
    r.bytes = ROUND_DOWN(r.bytes, HYBRID_BLOCK_SIZE);
    submit(r);
}

static void op_flush(Guest *guest)
{
    if (one_in(2)) {
        wait_for_requests(guest, 0);
    }
    submit((Request) { guest, FLUSH });
}

/* Enough commits to bring a savepoint on. */
static void op_many_commits(Guest *guest)
{
    for (unsigned i = 0; i < 300; i++) {
        Request r = random_request(guest, one_in(2) ? WRITE : ZERO,
                                   HYBRID_BLOCK_SIZE);

        r.bytes = MIN(r.bytes, HYBRID_BLOCK_SIZE);
        r.value = r.type == WRITE ? random_value() : VALUE_ZERO;
        submit(r);
        wait_for_requests(guest, 0);
        submit((Request) { guest, FLUSH });
    }
}

/* More blocks than a commit can vouch for. */
static void op_many_writes(Guest *guest)
{
    for (unsigned i = 0; i < 100; i++) {
        Request r = random_request(guest, WRITE, 4 * HYBRID_BLOCK_SIZE);

        r.bytes = MIN(r.bytes, 4 * HYBRID_BLOCK_SIZE);
        r.value = random_value();
        submit(r);
    }
}

static void op_idle(Guest *guest)
{
    run_for(pick(600));
}

/* The mover works on these under their own name for a while. */
static void let_it_work(void)
{
    run_for(pick(300));
}

static void op_write_back(Guest *guest)
{
    qmp_hybrid_writeback(IMAGE, NULL);
    let_it_work();
}

/* Refused without a tier, or beyond the pins' share. */
static void op_pin(Guest *guest)
{
    Request r = random_request(guest, READ, 16 * HYBRID_BLOCK_SIZE);

    if (one_in(3)) {
        qmp_hybrid_unpin(IMAGE, r.offset, guest->now.size - r.offset, NULL);
    } else {
        qmp_hybrid_pin(IMAGE, r.offset, r.bytes, NULL);
    }
    let_it_work();
}

static void op_boot(Guest *guest)
{
    Request first = random_request(guest, READ, SECTOR);

    /* Or else the driver has to see for itself that firmware is at work. */
    if (one_in(2)) {
        qmp_hybrid_boot_begin(IMAGE, NULL);
    }
    first.offset = 0;
    first.bytes = SECTOR;
    submit(first);
    for (unsigned i = pick(20); i; i--) {
        op_read(guest);
    }
    qmp_hybrid_boot_end(IMAGE, NULL);
    let_it_work();
}

/* What a live migration does to the image, at both of its ends. */
static void op_hand_over(Guest *guest)
{
    BlockDriverState *bs = blk_bs(guest->machine->blk);
    Error *err = NULL;
    int ret;

    if (guest->may_fail) {
        return;
    }
    wait_for_requests(guest, 0);
    bdrv_drained_begin(bs);
    blk_set_force_allow_inactivate(guest->machine->blk);
    ret = bdrv_inactivate(bs, &err);
    bdrv_drained_end(bs);
    if (ret == 0) {
        GRAPH_RDLOCK_GUARD_MAINLOOP();
        ret = bdrv_activate(bs, &err);
    }
    if (ret < 0) {
        fail("handing over: %s", error_get_pretty(err));
    }
}

static void flush_and_wait(Guest *guest)
{
    wait_for_requests(guest, 0);
    submit((Request) { guest, FLUSH });
    wait_for_requests(guest, 0);
}

/* There is at most one. */
static void remove_bitmap(Guest *guest)
{
    BdrvDirtyBitmap *bitmap =
        bdrv_dirty_bitmap_first(blk_bs(guest->machine->blk));

    if (bitmap) {
        g_autofree char *name = g_strdup(bdrv_dirty_bitmap_name(bitmap));

        qmp_block_dirty_bitmap_remove(IMAGE, name, &error_abort);
    }
}

static void op_bitmap(Guest *guest)
{
    if (guest->may_fail) {
        return;
    }
    flush_and_wait(guest);
    remove_bitmap(guest);
    qmp_block_dirty_bitmap_add(IMAGE, verify_new_bitmap(&guest->now), true,
                               HYBRID_BLOCK_SIZE, true, true, false, false,
                               &error_abort);
}

/* What is cut off has to read as zeroes when the disk grows again. */
static void op_resize(Guest *guest)
{
    uint64_t size = MiB + pick(one_in(6) ? MAX_SECTORS - MiB / SECTOR :
                                           2 * MiB / SECTOR) * SECTOR;
    Error *err = NULL;
    Event *change;

    if (guest->may_fail) {
        return;
    }
    wait_for_requests(guest, 0);
    remove_bitmap(guest);
    change = record((Event) {
        .type = GUEST_CHANGE,
        .offset = size,
        .bytes = MAX_DISK - size,
        .disk_size = size,
    });
    if (blk_truncate(guest->machine->blk, size, true, PREALLOC_MODE_OFF, 0,
                     &err) < 0) {
        fail("resizing: %s", error_get_pretty(err));
    }
    change->ended = next_tick();
    set_values(guest, change);
    guest->now.size = size;
    flush_and_wait(guest);
}

/* As after qemu-img commit, but the base differs, so that any mix-up shows. */
static void op_make_empty(Guest *guest)
{
    bool has_base = *blk_bs(guest->machine->blk)->backing_file;
    uint64_t size = guest->now.size;
    uint64_t edge = has_base ? MIN(size, BASE_SIZE) : 0;
    Error *err = NULL;
    Event *changes[2];

    if (guest->may_fail) {
        return;
    }
    wait_for_requests(guest, 0);
    remove_bitmap(guest);
    changes[0] = record((Event) {
        .type = GUEST_CHANGE, .bytes = edge, .value = VALUE_BASE,
    });
    changes[1] = record((Event) {
        .type = GUEST_CHANGE, .offset = edge, .bytes = size - edge,
    });
    if (blk_make_empty(guest->machine->blk, &err) < 0) {
        fail("emptying: %s", error_get_pretty(err));
    }
    for (unsigned i = 0; i < ARRAY_SIZE(changes); i++) {
        changes[i]->ended = next_tick();
        set_values(guest, changes[i]);
    }
    flush_and_wait(guest);
}

/* These are often refused: the tier is there already, or is not, or is busy. */

static HybridTierName random_tier(void)
{
    return one_in(2) ? HYBRID_TIER_NAME_FAST : pick(HYBRID_LEVELS);
}

static uint64_t random_tier_size(HybridTierName tier)
{
    return (tier == HYBRID_TIER_NAME_ARCHIVE ? 16 : 4) * MiB + pick(3) * MiB;
}

static void op_add_tier(Guest *guest)
{
    HybridTierName tier = random_tier();
    BlockdevRef node = {
        .type = QTYPE_QSTRING,
        .u.reference = (char *)file_name(tier),
    };
    HybridNewTier options = {
        .node = &node,
        .has_size = true,
        .size = random_tier_size(tier),
    };
    BlockDriverState *bs = blk_bs(guest->machine->blk);

    hybrid_control(bs)->tier_add(bs, tier, &options, true, NULL);
}

static void op_remove_tier(Guest *guest)
{
    qmp_hybrid_tier_remove(IMAGE, random_tier(), false, false, NULL);
    let_it_work();
}

static void op_resize_tier(Guest *guest)
{
    HybridTierName tier = random_tier();

    qmp_hybrid_tier_resize(IMAGE, tier, true, random_tier_size(tier), NULL);
    let_it_work();
}

/* A floating tier is filled, and then loses room or gains it. */
static void op_budget(Guest *guest)
{
    if (!pool_set_budget(16 * MiB)) {
        return;
    }
    for (unsigned i = pick(80); i; i--) {
        Request r = random_request(guest, WRITE, 128 * KiB);

        r.bytes = MIN(r.bytes, 128 * KiB);
        r.value = random_value();
        submit(r);
    }
    pool_set_budget(1 + pick(8 * MiB));
    for (unsigned i = pick(12); i; i--) {
        op_write(guest);
        op_flush(guest);
        run_for(pick(100));
    }
}

static void op_write_mode(Guest *guest)
{
    qmp_hybrid_set_write_mode(IMAGE, pick(HYBRID_WRITE_MODE__MAX), NULL);
    let_it_work();
}

static void op_compact(Guest *guest)
{
    qmp_hybrid_compact(IMAGE, NULL);
    let_it_work();
}

/* Long enough for the archive to take what is not in use. */
static void op_long_idle(Guest *guest)
{
    run_for(1000 + pick(2000));
}

static const struct {
    const char *name;
    unsigned weight;
    void (*run)(Guest *guest);
} operations[] = {
    { "read",           200,    op_read },
    { "write",          500,    op_write },
    { "compress",       30,     op_write_compressed },
    { "zero",           60,     op_zero },
    { "discard",        60,     op_discard },
    { "flush",          150,    op_flush },
    { "many-commits",   2,      op_many_commits },
    { "many-writes",    4,      op_many_writes },
    { "idle",           20,     op_idle },
    { "write-back",     8,      op_write_back },
    { "pin",            10,     op_pin },
    { "boot",           4,      op_boot },
    { "hand-over",      2,      op_hand_over },
    { "bitmap",         3,      op_bitmap },
    { "resize",         3,      op_resize },
    { "make-empty",     2,      op_make_empty },
    { "add-tier",       3,      op_add_tier },
    { "remove-tier",    2,      op_remove_tier },
    { "resize-tier",    4,      op_resize_tier },
    { "budget",         10,     op_budget },
    { "write-mode",     1,      op_write_mode },
    { "compact",        5,      op_compact },
    { "long-idle",      8,      op_long_idle },
};

static void put_one_of(QDict *options, const char *name, const char *values)
{
    g_auto(GStrv) list = g_strsplit(values, " ", 0);

    qdict_put_str(options, name, list[pick(g_strv_length(list))]);
}

Bound workload_bound(void)
{
    return (Bound) {
        .age_ms = one_in(3) ? 30000 : 50 << pick(6),
        .bytes = one_in(2) ? 8 * MiB : 128 * KiB << pick(5),
        .is_strict = one_in(4),
    };
}

QDict *workload_options(const Bound *bound)
{
    QDict *options = qdict_new();

    if (bound) {
        qdict_put_int(options, "recovery-age-ms", bound->age_ms);
        qdict_put_int(options, "recovery-size", bound->bytes);
        qdict_put_bool(options, "recovery-strict", bound->is_strict);
    }

    pool_offer(options);
    put_one_of(options, "dirty-share", "0 5 50 100");
    qdict_put_bool(options, "reboot-detection", true);
    put_one_of(options, "boot-min-size", "0 16777216");
    put_one_of(options, "idle-ms", "0 200 5000");
    put_one_of(options, "archive-after", "0 0 2 1000");
    return options;
}

/* Starts a fault, or ends the one that there is. */
static void change_fault(Guest *guest)
{
    unsigned file = one_in(2) ? HYBRID_LEVEL_FAST :
                    one_in(2) ? HOME : pick(HYBRID_LEVELS);
    Fault fault = 1 + pick(FAULTS - 1);

    for (unsigned i = 0; i < FILES; i++) {
        if (devices[i].fault) {
            devices[i].fault = FAULT_NONE;
            narrate("%u: %s works again", trace->len, file_name(i));
            return;
        }
    }
    devices[file].fault = fault;
    devices[file].has_failed = true;
    narrate("%u: %s gets fault %u", trace->len, file_name(file), fault);

    /* A fast tier that can still be read costs the guest no request. */
    guest->may_fail |= file >= HYBRID_FAST_LEVELS || fault == FAULT_DEAD;
}

void workload_run(Machine *machine, const Disk *disk, unsigned steps,
                  bool with_faults)
{
    g_autofree Guest *guest = g_new0(Guest, 1);
    unsigned weights[ARRAY_SIZE(operations)], total = 0;

    guest->machine = machine;
    guest->now = *disk;
    guest->depth = one_in(3) ? 1 : 8;
    guest->hot_offset = pick(disk->size);
    guest->hot_bytes = 64 * KiB << pick(7);

    /* Sessions differ in what they leave out, and in what they overdo. */
    for (unsigned i = 0; i < ARRAY_SIZE(operations); i++) {
        weights[i] = operations[i].weight * pick(4) + 1;
        total += weights[i];
    }
    while (steps--) {
        unsigned i = 0;

        for (unsigned n = pick(total); n >= weights[i]; i++) {
            n -= weights[i];
        }
        if (with_faults && one_in(40)) {
            change_fault(guest);
        }
        activity = operations[i].name;
        operations[i].run(guest);
    }
    wait_for_requests(guest, 0);
}
