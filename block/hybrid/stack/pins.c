/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Boot recording and manual pins, kept in home's log
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "qemu/error-report.h"
#include "block/hybrid/stack/private.h"
#include "trace.h"

#define MANUAL_PINS     HYBRID_SECTION_ID(HYBRID_SECTION_MANUAL_PINS, 0)
#define BOOT_SET        HYBRID_SECTION_ID(HYBRID_SECTION_BOOT_SET, 0)
#define BOOT_HISTORY    HYBRID_SECTION_ID(HYBRID_SECTION_BOOT_HISTORY, 0)

/* A tick that comes later than this was held up, and the guest with it. */
#define MAX_TICK_MS     500

const char *hybrid_pins_load(HybridStack *s)
{
    const HybridLog *log = &s->home.log;
    HybridPins *pins = &s->pins;
    const char *problem = hybrid_set_decode(&pins->manual,
                                            hybrid_log_section(log,
                                                               MANUAL_PINS));

    hybrid_boot_decode_history(&pins->boot,
                               hybrid_log_section(log, BOOT_HISTORY));
    pins->is_measured = false;
    return problem ? problem :
           hybrid_boot_decode_set(&pins->boot,
                                  hybrid_log_section(log, BOOT_SET));
}

void hybrid_pins_destroy(HybridStack *s)
{
    hybrid_set_clear(&s->pins.manual);
    hybrid_boot_destroy(&s->pins.boot);
    s->pins.fetch_left = 0;
}

static void save_pins(HybridStack *s)
{
    HybridLog *log = &s->home.log;

    hybrid_log_set_section(log, MANUAL_PINS,
                           hybrid_set_encode(&s->pins.manual));
    hybrid_log_set_section(log, BOOT_SET,
                           hybrid_boot_encode_set(&s->pins.boot));
    hybrid_log_set_section(log, BOOT_HISTORY,
                           hybrid_boot_encode_history(&s->pins.boot));
    s->commits_wanted++;
    hybrid_pins_update(s);
    hybrid_want(s, HYBRID_WANT_ALL);
}

/* Without a tier, a boot is still recorded: one may be added later. */
static uint64_t pin_share(const HybridStack *s)
{
    return s->pin_tier ?
           hybrid_tier_capacity(s->pin_tier) * s->tuning.pin_share / 100 :
           HYBRID_MAX_BLOCKS;
}

/* Until the base has been looked at, a boot that did fit is taken to. */
static bool takes_room(void *opaque, HybridSpan *span)
{
    HybridStack *s = opaque;
    const HybridBoot *boot = &s->pins.boot;
    HybridSource source = hybrid_locate(s, *span);
    bool is_shared;
    uint64_t count = 1;

    span->count = source.run.count;
    if (source.run.kind != HYBRID_RUN_ABSENT) {
        return true;
    }
    if (!s->base_is_cacheable) {
        return boot->recording ||
               (boot->nr_history && boot->history[0].truncated);
    }
    is_shared = hybrid_base_is_shared(s->base, span->block);
    while (count < MIN(span->count, HYBRID_WINDOW_BLOCKS) &&
           hybrid_base_is_shared(s->base, span->block + count) == is_shared) {
        count++;
    }
    span->count = count;
    return !is_shared;
}

static uint64_t base_copies(const HybridStack *s)
{
    return s->pin_tier ? s->pin_tier->store.slots.count[HYBRID_SLOT_BASE] : 0;
}

static void fit_boot(HybridStack *s, bool anew)
{
    HybridPins *pins = &s->pins;
    uint64_t share = pin_share(s);

    pins->boot.limits = (HybridBootLimits) {
        .quiet_time = s->tuning.boot_quiet_ms,
        .max_time = s->tuning.boot_max_ms,
        .min_blocks = hybrid_blocks(s->tuning.boot_min_size),
        .max_blocks = hybrid_blocks(s->tuning.boot_max_size),
        .pin_blocks = share - MIN(share, pins->manual.blocks),
        .takes_room = takes_room,
        .opaque = s,
        .detects_reboots = s->tuning.boot_recording &&
                           s->tuning.reboot_detection,
    };
    hybrid_boot_fit(&pins->boot, anew);
    if (s->pin_tier) {
        hybrid_tier_reconsider(s->pin_tier);
    }
    hybrid_fetch_pins(s);
}

void hybrid_pins_update(HybridStack *s)
{
    fit_boot(s, false);
}

uint64_t hybrid_pins_wanted(HybridStack *s)
{
    uint64_t blocks = s->pins.manual.blocks + hybrid_boot_room(&s->pins.boot);

    return s->tuning.pin_share ?
           DIV_ROUND_UP(blocks * 100, s->tuning.pin_share) : 0;
}

/* What was left to the shared copy comes to the tier if that cannot take it. */
static HybridDue measuring_is_due(HybridStack *s)
{
    const HybridPins *pins = &s->pins;
    const HybridBootSet *last = &pins->boot.last;

    return (last->pinned.blocks || last->rest.blocks) &&
           (!pins->is_measured ||
            pins->base_was_cacheable != s->base_is_cacheable ||
            (last->pinned_room < last->pinned.blocks &&
             base_copies(s) > pins->base_copies + pin_share(s) / 8)) ?
           HYBRID_DUE_NOW : HYBRID_DUE_NOT;
}

static int64_t coroutine_fn GRAPH_RDLOCK co_measure(HybridStack *s)
{
    HybridPins *pins = &s->pins;

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_check_base_if_attached(s);
    pins->is_measured = true;
    pins->base_was_cacheable = s->base_is_cacheable;
    pins->base_copies = base_copies(s);
    fit_boot(s, true);
    return 0;
}

static const HybridJob measuring = {
    .name = "measure pins",
    .rank = HYBRID_RANK_WATCH + 30,
    .due = measuring_is_due,
    .co_step = co_measure,
};
hybrid_job_init(measuring);

void hybrid_pins_forget(HybridStack *s, HybridSpan span)
{
    hybrid_set_remove(&s->pins.manual, span);
    hybrid_boot_forget(&s->pins.boot, span);
    save_pins(s);
}

uint64_t hybrid_pinned_blocks(const HybridStack *s)
{
    const HybridPins *pins = &s->pins;
    uint64_t blocks = pins->boot.last.pinned.blocks + pins->manual.blocks;

    for (unsigned i = 0; i < hybrid_set_spans(&pins->manual); i++) {
        HybridSpan span = hybrid_set_span(&pins->manual, i);

        blocks -= hybrid_rangemap_count(&pins->boot.last.pinned.members,
                                        span.block, span.count);
    }
    return blocks;
}

bool hybrid_pins_claim(HybridStack *s, HybridSpan span, uint8_t *levels)
{
    bool any = false;

    for (uint64_t i = 0; s->pin_tier && i < span.count; i++) {
        if (hybrid_is_pinned(s, span.block + i) &&
            hybrid_tier_copy_state(s->pin_tier, span.block + i) !=
            HYBRID_SLOT_FREE) {
            levels[i] = s->pin_tier->level;
            any = true;
        }
    }
    return any;
}

static HybridBootRecord boot_record(const HybridBootSummary *summary)
{
    return (HybridBootRecord) {
        .reason = (HybridBootEnd)(summary->ending - HYBRID_BOOT_BY_COMMAND),
        .touched_bytes = hybrid_bytes(summary->blocks),
        .read_bytes = summary->read_bytes,
        .fast_bytes = MIN(summary->fast_bytes, summary->read_bytes),
        .truncated = summary->truncated,
        .merged = summary->merged,
    };
}

HybridBootStatus *hybrid_boot_status(const HybridStack *s)
{
    const HybridBoot *boot = &s->pins.boot;
    HybridBootStatus *status = g_new0(HybridBootStatus, 1);

    status->recording = boot->recording;
    status->recorded_bytes = boot->recording ?
                             hybrid_bytes(boot->summary.blocks) : 0;
    status->pinned_bytes = hybrid_bytes(boot->last.pinned.blocks);
    for (unsigned i = boot->nr_history; i--;) {
        HybridBootRecord record = boot_record(&boot->history[i]);

        QAPI_LIST_PREPEND(status->history, g_memdup2(&record, sizeof(record)));
    }
    return status;
}

void hybrid_pins_end_boot(HybridStack *s, HybridBootEnding ending)
{
    HybridBoot *boot = &s->pins.boot;
    HybridBootSummary summary;
    HybridBootRecord record;
    uint64_t pinned;

    if (!boot->recording) {
        hybrid_boot_cancel(boot);
        return;
    }
    summary = hybrid_boot_end(boot, ending);
    s->pins.base_knows_of_boot = false;
    hybrid_base_end_boot(s->base, hybrid_may_move(s));
    pinned = boot->last.pinned.blocks;
    trace_hybrid_boot_end(s, ending, summary.blocks, pinned);
    if (!summary.blocks && ending == HYBRID_BOOT_INTERRUPTED) {
        return;
    }
    save_pins(s);

    record = boot_record(&summary);
    if (summary.truncated && s->pin_tier) {
        warn_report("The boot of '%s' touched %" PRIu64 " bytes, of which the "
                    "first %" PRIu64 " are pinned; a larger tier or pin-share "
                    "would hold more", hybrid_store_name(&s->home),
                    record.touched_bytes, hybrid_bytes(pinned));
    }
    qapi_event_send_hybrid_boot_end(s->bs->node_name, &record,
                                    hybrid_bytes(pinned));
}

/*
 * A boot's clock runs only as fast as its guest can: not while that is paused
 * or waits for a slow disk, and slowly while the processors are overloaded.
 */
static void advance_clock(HybridStack *s, HybridMood mood)
{
    HybridPins *pins = &s->pins;
    int64_t now = hybrid_now_ms(), in_misses = hybrid_time_in_misses(s);
    bool is_stalled = !(mood & HYBRID_MOOD_BUSY) &&
                      qatomic_read(&s->bs->in_flight) >
                      s->outlook->in_slow_step;
    unsigned runnable, processors;

    if (!pins->guest_is_paused && !is_stalled) {
        hybrid_host_load(&runnable, &processors);
        pins->clock_ms += hybrid_boot_time_had(
            MIN(now - pins->polled_ms, MAX_TICK_MS),
            in_misses - pins->time_in_misses_ms, runnable, processors);
    }
    pins->polled_ms = now;
    pins->time_in_misses_ms = in_misses;
}

static void tell_base_of_boot(HybridStack *s)
{
    s->pins.base_knows_of_boot = true;
    hybrid_base_begin_boot(s->base);
    trace_hybrid_boot_begin(s);
}

static void poll_boot(HybridStack *s, HybridMood mood)
{
    HybridPins *pins = &s->pins;
    HybridBootEnding ending;

    if (!pins->boot.recording) {
        return;
    }
    if (!pins->base_knows_of_boot && hybrid_may_move(s)) {
        tell_base_of_boot(s);
    }
    if (pins->boot.system_is_up) {
        advance_clock(s, mood);
        hybrid_want(s, HYBRID_WANT_CLOCK);
    }
    ending = hybrid_boot_poll(&pins->boot, pins->clock_ms);
    if (ending != HYBRID_BOOT_GOES_ON) {
        hybrid_pins_end_boot(s, ending);
    }
}

static const HybridJob boot_clock = {
    .name = "end boot",
    .rank = HYBRID_RANK_TIDY,
    .tick = poll_boot,
};
hybrid_job_init(boot_clock);

const HybridBoot *hybrid_stack_boot(HybridStack *s)
{
    return &s->pins.boot;
}

static void begin_boot(HybridStack *s)
{
    hybrid_pins_end_boot(s, HYBRID_BOOT_INTERRUPTED);
    hybrid_boot_begin(&s->pins.boot);
    tell_base_of_boot(s);
}

bool hybrid_require_writing(HybridStack *s, Error **errp)
{
    if (!is_writing(s)) {
        error_setg(errp, "Node '%s' is %s", s->bs->node_name,
                   bdrv_is_read_only(s->bs) ? "read-only" : "inactive");
    }
    return is_writing(s);
}

bool hybrid_control_boot_begin(BlockDriverState *bs, Error **errp)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    if (!hybrid_require_writing(s, errp)) {
        return false;
    }
    begin_boot(s);
    return true;
}

void hybrid_control_boot_end(BlockDriverState *bs)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    hybrid_pins_end_boot(s, HYBRID_BOOT_BY_COMMAND);
}

void hybrid_control_guest_reset(BlockDriverState *bs)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    if (is_writing(s) && s->tuning.boot_recording) {
        begin_boot(s);
    }
}

void hybrid_control_guest_running(BlockDriverState *bs, bool running)
{
    HybridStack *s = stack_at(bs);

    QEMU_LOCK_GUARD(&s->lock);
    s->pins.guest_is_paused = !running;
}

static bool add_manual_pins(HybridStack *s, HybridSpan span, Error **errp)
{
    HybridBlockSet *manual = &s->pins.manual;
    uint64_t total = manual->blocks + span.count -
                     hybrid_rangemap_count(&manual->members, span.block,
                                           span.count);
    uint64_t share;

    if (!s->pin_tier) {
        error_setg(errp, "Node '%s' has no fast tier to pin to",
                   s->bs->node_name);
        return false;
    }
    share = hybrid_room_for_pins(s->pin_tier) * s->tuning.pin_share / 100;
    if (total > share) {
        error_setg(errp, "Pins would take %" PRIu64 " bytes, but their share "
                   "of the tier is %" PRIu64 " bytes", hybrid_bytes(total),
                   hybrid_bytes(share));
        return false;
    }
    if (hybrid_set_spans(manual) >= HYBRID_MAX_SET_SPANS / 2) {
        error_setg(errp, "There are too many pinned ranges");
        return false;
    }
    return hybrid_set_add(manual, span, total);
}

bool hybrid_control_pin(BlockDriverState *bs, int64_t offset, int64_t length,
                        bool pin, Error **errp)
{
    HybridStack *s = stack_at(bs);
    int64_t size;

    QEMU_LOCK_GUARD(&s->lock);
    size = disk_size(s);
    if (!hybrid_require_writing(s, errp)) {
        return false;
    }
    if (offset < 0 || length <= 0 || offset > size || length > size - offset) {
        error_setg(errp, "The range must not be empty, and must lie within "
                   "the disk's %" PRId64 " bytes", size);
        return false;
    }
    if (!pin) {
        hybrid_set_remove(&s->pins.manual, hybrid_span(offset, length));
    } else if (!add_manual_pins(s, hybrid_span(offset, length), errp)) {
        return false;
    }
    save_pins(s);
    return true;
}

void hybrid_fetch_pins(HybridStack *s)
{
    HybridPins *pins = &s->pins;

    pins->fetch_left = s->pin_tier ? pins->boot.last.pinned.blocks +
                                     pins->manual.blocks : 0;
    pins->fetch_span = 0;
    pins->fetch_done = 0;
    pins->fetch_again = false;
}
