/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Recording boots
 */

#include "hybrid/plain.h"
#include "hybrid/boot.h"
#include "hybrid/codec.h"

/* A running system never falls silent: logs trickle on. */
#define QUIET_BLOCKS    64

/* Between loading a kernel and mounting its root, the disk may rest long. */
#define PATIENCE_BEFORE_WRITING 3

/* A guest that never stops waiting must not be booting for ever. */
#define MAX_SLOWDOWN    16

/* A reboot repeats half of the last boot's first blocks, and this much more. */
#define OPENING_BLOCKS  128
#define REPEATED_BLOCKS 2048

/* It has shown before it has written, or read, more than this. */
#define MAX_EARLY_WRITES    64
#define MAX_EARLY_BLOCKS    16384

#define SECTOR_SIZE     512

#define SUMMARY_SIZE    26
#define WAS_TRUNCATED   (1 << 0)
#define WAS_MERGED      (1 << 1)

/*
 * A guest says that it has booted by reading these blocks one by one, which
 * needs no channel to the host.  They lie before the first partition.
 */
static const uint8_t knock[] = { 205, 202, 207, 200, 203, 206, 201, 204 };

static void listen_for_knock(HybridBoot *boot, uint64_t block)
{
    if (boot->knocks == sizeof(knock) || block > UINT8_MAX ||
        !memchr(knock, (int)block, sizeof(knock))) {
        return;
    }
    if (boot->knocks && block == knock[boot->knocks - 1]) {
        return;             /* one read can be both a query and a read here */
    }
    boot->knocks = block == knock[boot->knocks] ? boot->knocks + 1 :
                                                  block == knock[0];
    boot->system_is_up |= boot->knocks == sizeof(knock);
}

static uint64_t blocks_of(const HybridBootSet *set)
{
    return set->pinned.blocks + set->rest.blocks;
}

static uint64_t count_in(const HybridBootSet *set, HybridSpan span)
{
    return hybrid_rangemap_count(&set->pinned.members, span.block, span.count) +
           hybrid_rangemap_count(&set->rest.members, span.block, span.count);
}

/* Its spans in order; an empty one is the end. */
static HybridSpan span_of(const HybridBootSet *set, unsigned i)
{
    unsigned pinned = hybrid_set_spans(&set->pinned);

    return i < pinned ? hybrid_set_span(&set->pinned, i) :
           i - pinned < hybrid_set_spans(&set->rest) ?
           hybrid_set_span(&set->rest, i - pinned) : (HybridSpan) { 0 };
}

static void clear(HybridBootSet *set)
{
    hybrid_set_clear(&set->pinned);
    hybrid_set_clear(&set->rest);
    *set = (HybridBootSet) { 0 };
}

/* @run is new to @set. */
static bool add_run(HybridBootSet *set, HybridSpan run, bool takes_room)
{
    uint64_t left = set->share - MIN(set->share, set->pinned_room);
    uint64_t fits = set->rest.blocks ? 0 :
                    takes_room ? MIN(run.count, left) : run.count;

    set->pinned_room += takes_room ? fits : 0;
    set->room += takes_room ? run.count : 0;
    return hybrid_set_add(&set->pinned, (HybridSpan) { run.block, fits },
                          HYBRID_MAX_BLOCKS) &&
           hybrid_set_add(&set->rest,
                          (HybridSpan) { run.block + fits, run.count - fits },
                          HYBRID_MAX_BLOCKS);
}

/* False if the set can hold no more spans. */
static bool add(HybridBootSet *set, HybridSpan span, bool is_write,
                const HybridBootLimits *limits)
{
    set->share = limits->pin_blocks;
    while (span.count) {
        HybridSpan run = span;

        if (!hybrid_rangemap_run(&set->pinned.members, run.block, &run.count) &&
            !hybrid_rangemap_run(&set->rest.members, run.block, &run.count)) {
            bool takes_room = is_write || !limits->takes_room ||
                              limits->takes_room(limits->opaque, &run);

            if (!add_run(set, run, takes_room)) {
                return false;
            }
        }
        span.block += run.count;
        span.count -= run.count;
    }
    return true;
}

static void add_all(HybridBootSet *set, const HybridBootSet *from,
                    const HybridBootLimits *limits)
{
    HybridSpan span;

    for (unsigned i = 0; (span = span_of(from, i)).count; i++) {
        if (blocks_of(set) >= limits->max_blocks ||
            !add(set, span, false, limits)) {
            break;
        }
    }
}

void hybrid_boot_cancel(HybridBoot *boot)
{
    clear(&boot->present);
    boot->summary = (HybridBootSummary) { 0 };
    boot->clues = (HybridBootClues) { 0 };
    boot->recording = false;
    boot->suspected = false;
    boot->detected = false;
    boot->is_full = false;
    boot->has_written = false;
    boot->knocks = 0;
    boot->system_is_up = false;
    boot->up_since = -1;
}

void hybrid_boot_destroy(HybridBoot *boot)
{
    hybrid_boot_cancel(boot);
    clear(&boot->last);
}

void hybrid_boot_begin(HybridBoot *boot)
{
    hybrid_boot_cancel(boot);
    boot->recording = true;
}

/* As a backup does */
static bool reads_through(const HybridBootSet *set)
{
    HybridSpan first = span_of(set, 0);

    return !first.block && first.count * 2 > blocks_of(set);
}

/* A running system has no need of what its firmware and loader have read. */
static bool repeats_last_boot(const HybridBoot *boot)
{
    uint64_t repeated = boot->clues.repeated, opening = 0, found = 0;
    HybridSpan span;

    if (!repeated || repeated * 2 < boot->summary.blocks ||
        repeated < MIN(blocks_of(&boot->last) / 2, REPEATED_BLOCKS) ||
        (reads_through(&boot->present) && !reads_through(&boot->last))) {
        return false;
    }
    for (unsigned i = 0; opening < OPENING_BLOCKS &&
                         (span = span_of(&boot->last, i)).count; i++) {
        span.count = MIN(span.count, OPENING_BLOCKS - opening);
        opening += span.count;
        found += count_in(&boot->present, span);
    }
    return found * 2 >= opening;
}

static void weigh_clues(HybridBoot *boot)
{
    if (boot->clues.written > MAX_EARLY_WRITES) {
        hybrid_boot_cancel(boot);
    } else if (boot->knocks == sizeof(knock) || repeats_last_boot(boot) ||
               (boot->clues.by_sector && !reads_through(&boot->present) &&
                boot->summary.blocks >= MAX(boot->limits.min_blocks,
                                            OPENING_BLOCKS))) {
        boot->suspected = false;
        boot->recording = true;
        boot->detected = true;
    } else if (boot->summary.blocks >= MAX(MAX_EARLY_BLOCKS,
                                           boot->limits.min_blocks)) {
        hybrid_boot_cancel(boot);
    }
}

void hybrid_boot_record(HybridBoot *boot, HybridSpan span, bool is_write)
{
    HybridBootSummary *summary = &boot->summary;
    uint64_t before = summary->blocks, known;

    if (!hybrid_boot_is_counting(boot) || (boot->recording && boot->is_full)) {
        return;
    }
    boot->is_full = !add(&boot->present, span, is_write, &boot->limits);
    summary->blocks = blocks_of(&boot->present);
    boot->is_full |= summary->blocks >= boot->limits.max_blocks;
    if (!is_write && span.count == 1) {
        listen_for_knock(boot, span.block);
    }
    boot->has_written |= is_write;
    boot->system_is_up |= summary->blocks >= boot->limits.min_blocks;
    if (boot->suspected || boot->detected) {
        known = count_in(&boot->last, span);
        boot->clues.repeated += MIN(known, summary->blocks - before);
        boot->clues.written += is_write ? span.count : 0;
    }
    if (boot->suspected) {
        weigh_clues(boot);
    }
}

/* Firmware reads the first sector more than once, and so does a kernel. */
static void suspect_reboot(HybridBoot *boot, bool by_sector)
{
    if (!boot->suspected ||
        (by_sector && (!boot->clues.by_sector ||
                       boot->summary.blocks > OPENING_BLOCKS))) {
        hybrid_boot_cancel(boot);
        boot->suspected = true;
        boot->clues.by_sector = by_sector;
    }
}

void hybrid_boot_record_read(HybridBoot *boot, uint64_t offset, uint64_t bytes)
{
    if (!offset && !boot->recording && boot->limits.detects_reboots) {
        suspect_reboot(boot, bytes == SECTOR_SIZE);
    }
    if (hybrid_boot_is_counting(boot)) {
        boot->summary.read_bytes += bytes;
        hybrid_boot_record(boot, hybrid_span(offset, bytes), false);
    }
}

int64_t hybrid_boot_time_had(int64_t elapsed, int64_t waited, unsigned runnable,
                             unsigned processors)
{
    int64_t had = MAX(elapsed - waited, 0) * processors /
                  MAX(MAX(runnable, processors), 1);

    return MAX(had, elapsed / MAX_SLOWDOWN);
}

/* Boot loaders may write, but they do not flush. */
void hybrid_boot_record_flush(HybridBoot *boot)
{
    boot->system_is_up |= boot->recording && boot->has_written;
}

HybridBootEnding hybrid_boot_poll(HybridBoot *boot, int64_t now)
{
    uint64_t blocks = boot->summary.blocks;
    unsigned patience = boot->has_written ? 1 : PATIENCE_BEFORE_WRITING;

    if (!boot->recording) {
        return HYBRID_BOOT_GOES_ON;
    }
    if (boot->is_full || blocks >= boot->limits.max_blocks) {
        return HYBRID_BOOT_SIZE_CAP;
    }
    if (boot->knocks == sizeof(knock)) {
        return HYBRID_BOOT_BY_COMMAND;
    }
    if (!boot->system_is_up) {
        return HYBRID_BOOT_GOES_ON;
    }
    if (boot->up_since < 0 ||
        blocks - boot->blocks_when_quiet > QUIET_BLOCKS) {
        boot->quiet_since = now;
        boot->blocks_when_quiet = blocks;
    }
    if (boot->up_since < 0) {
        boot->up_since = now;
    }
    if ((now - boot->quiet_since) / patience >=
        (int64_t)boot->limits.quiet_time) {
        return HYBRID_BOOT_QUIET;
    }
    return now - boot->up_since >= (int64_t)boot->limits.max_time ?
           HYBRID_BOOT_TIME_CAP : HYBRID_BOOT_GOES_ON;
}

/* Whether the last @count boots were merged, and ended like this one. */
static bool follows_its_like(const HybridBoot *boot, HybridBootEnding ending,
                             unsigned count)
{
    uint64_t blocks = boot->summary.blocks;

    for (unsigned i = 0; i < count; i++) {
        const HybridBootSummary *before = &boot->history[i];

        if (i == boot->nr_history || before->ending != ending ||
            !before->merged || before->blocks / 2 > blocks ||
            blocks / 2 > before->blocks) {
            return false;
        }
    }
    return blocks;
}

/*
 * A boot much shorter than the last has probably failed.  The surer its end,
 * the shorter it may be, and the sooner its like are the new normal.  One that
 * nobody has announced, and that is unlike the last, may have been no boot.
 */
static bool looks_cut_short(const HybridBoot *boot, HybridBootEnding ending)
{
    uint64_t blocks = boot->summary.blocks;
    unsigned percent = ending == HYBRID_BOOT_INTERRUPTED ? 90 :
                       ending == HYBRID_BOOT_BY_COMMAND ? 25 : 50;

    if ((ending == HYBRID_BOOT_BY_COMMAND &&
         follows_its_like(boot, ending, 1)) ||
        (ending == HYBRID_BOOT_QUIET && follows_its_like(boot, ending, 2))) {
        percent = 0;
    }
    return blocks * 100 < blocks_of(&boot->last) * percent ||
           (boot->detected && blocks_of(&boot->last) &&
            boot->clues.repeated * 2 < blocks &&
            ending != HYBRID_BOOT_BY_COMMAND);
}

HybridBootSummary hybrid_boot_end(HybridBoot *boot, HybridBootEnding ending)
{
    HybridBootSummary summary = boot->summary;

    summary.ending = ending;
    summary.merged = looks_cut_short(boot, ending);
    summary.truncated = boot->present.rest.blocks;
    if (summary.merged) {
        add_all(&boot->last, &boot->present, &boot->limits);
    } else {
        clear(&boot->last);
        boot->last = boot->present;
        boot->present = (HybridBootSet) { 0 };
    }
    hybrid_boot_cancel(boot);

    if (summary.blocks) {
        boot->nr_history = MIN(boot->nr_history + 1, HYBRID_BOOT_HISTORY);
        memmove(boot->history + 1, boot->history,
                (boot->nr_history - 1) * sizeof(summary));
        boot->history[0] = summary;
    }
    return summary;
}

static void fit(HybridBootSet *set, const HybridBootLimits *limits, bool anew)
{
    HybridBootLimits keeping_all = *limits;
    HybridBootSet fitted = { 0 };

    if (anew || (set->rest.blocks ? set->share != limits->pin_blocks :
                                    set->room > limits->pin_blocks)) {
        keeping_all.max_blocks = HYBRID_MAX_BLOCKS;
        add_all(&fitted, set, &keeping_all);
        clear(set);
        *set = fitted;
    }
}

void hybrid_boot_fit(HybridBoot *boot, bool anew)
{
    bool was_cut = boot->last.rest.blocks;

    fit(&boot->present, &boot->limits, anew);
    fit(&boot->last, &boot->limits, anew);
    if (boot->nr_history && (was_cut || boot->last.rest.blocks)) {
        boot->history[0].truncated = boot->last.rest.blocks;
    }
}

void hybrid_boot_forget(HybridBoot *boot, HybridSpan span)
{
    hybrid_set_remove(&boot->last.pinned, span);
    hybrid_set_remove(&boot->last.rest, span);
    hybrid_boot_fit(boot, true);
}

/* As one set, which keeps within what a reader takes. */
GBytes *hybrid_boot_encode_set(const HybridBoot *boot)
{
    HybridBlockSet whole = { 0 };
    GBytes *data;

    if (!boot->last.rest.blocks) {
        return hybrid_set_encode(&boot->last.pinned);
    }
    if (hybrid_set_add_all(&whole, &boot->last.pinned, HYBRID_MAX_BLOCKS)) {
        hybrid_set_add_all(&whole, &boot->last.rest, HYBRID_MAX_BLOCKS);
    }
    data = hybrid_set_encode(&whole);
    hybrid_set_clear(&whole);
    return data;
}

/* Until it is fitted anew, all of it is pinned and takes room. */
const char *hybrid_boot_decode_set(HybridBoot *boot, GBytes *data)
{
    HybridBootSet *set = &boot->last;
    const char *problem;

    clear(set);
    problem = hybrid_set_decode(&set->pinned, data);
    set->room = set->pinned_room = set->pinned.blocks;
    return problem;
}

GBytes *hybrid_boot_encode_history(const HybridBoot *boot)
{
    uint8_t data[HYBRID_BOOT_HISTORY * SUMMARY_SIZE];
    uint8_t *pos = data;

    for (unsigned i = 0; i < boot->nr_history; i++) {
        const HybridBootSummary *summary = &boot->history[i];

        hybrid_put(&pos, summary->ending, 1);
        hybrid_put(&pos, (summary->truncated ? WAS_TRUNCATED : 0) |
                         (summary->merged ? WAS_MERGED : 0), 1);
        hybrid_put(&pos, summary->blocks, 8);
        hybrid_put(&pos, summary->read_bytes, 8);
        hybrid_put(&pos, summary->fast_bytes, 8);
    }
    return pos == data ? NULL : g_bytes_new(data, pos - data);
}

void hybrid_boot_decode_history(HybridBoot *boot, GBytes *data)
{
    HybridReader r = { 0 };

    if (data) {
        r.pos = g_bytes_get_data(data, &r.left);
    }
    boot->nr_history = MIN(r.left / SUMMARY_SIZE, HYBRID_BOOT_HISTORY);
    for (unsigned i = 0; i < boot->nr_history; i++) {
        HybridBootSummary *summary = &boot->history[i];
        unsigned ending = hybrid_get(&r, 1);
        unsigned flags = hybrid_get(&r, 1);

        summary->ending = CLAMP(ending, HYBRID_BOOT_BY_COMMAND,
                                HYBRID_BOOT_INTERRUPTED);
        summary->truncated = flags & WAS_TRUNCATED;
        summary->merged = flags & WAS_MERGED;
        summary->blocks = hybrid_get(&r, 8) % HYBRID_MAX_BLOCKS;
        summary->read_bytes = hybrid_get(&r, 8);
        summary->fast_bytes = hybrid_get(&r, 8);
    }
}
