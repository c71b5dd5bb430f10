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

static void forget_recording(HybridBoot *boot)
{
    hybrid_set_clear(&boot->recorded);
    hybrid_rangemap_clear(&boot->touched);
    boot->summary = (HybridBootSummary) { 0 };
    boot->recording = false;
    boot->has_written = false;
    boot->knocks = 0;
    boot->system_is_up = false;
}

void hybrid_boot_destroy(HybridBoot *boot)
{
    forget_recording(boot);
    hybrid_set_clear(&boot->pinned);
}

void hybrid_boot_begin(HybridBoot *boot)
{
    forget_recording(boot);
    boot->recording = true;
    boot->up_since = -1;
}

void hybrid_boot_record(HybridBoot *boot, HybridSpan span, bool is_write)
{
    HybridBootSummary *summary = &boot->summary;

    if (!boot->recording || summary->blocks >= boot->limits.max_blocks) {
        return;
    }
    summary->blocks += span.count - hybrid_rangemap_count(&boot->touched,
                                                          span.block,
                                                          span.count);
    hybrid_rangemap_set(&boot->touched, span.block, span.count, 1);
    summary->truncated |= !hybrid_set_add(&boot->recorded, span,
                                          boot->limits.pin_blocks);
    if (!is_write && span.count == 1) {
        listen_for_knock(boot, span.block);
    }
    boot->has_written |= is_write;
    boot->system_is_up |= summary->blocks >= boot->limits.min_blocks;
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

    if (boot->recording && blocks >= boot->limits.max_blocks) {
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

/*
 * A boot much shorter than the pinned set has probably failed.  The surer its
 * end, the shorter it may be; and two alike in a row, both ended by
 * command, are the new normal.
 */
static bool looks_cut_short(const HybridBoot *boot, HybridBootEnding ending)
{
    const HybridBootSummary *before = boot->nr_history ? boot->history : NULL;
    uint64_t blocks = boot->recorded.blocks;
    unsigned percent = ending == HYBRID_BOOT_INTERRUPTED ? 90 :
                       ending == HYBRID_BOOT_BY_COMMAND ? 25 : 50;

    if (ending == HYBRID_BOOT_BY_COMMAND && blocks && before &&
        before->ending == ending && before->merged &&
        before->blocks / 2 <= blocks && blocks / 2 <= before->blocks) {
        return false;
    }
    return blocks * 100 < boot->pinned.blocks * percent;
}

HybridBootSummary hybrid_boot_end(HybridBoot *boot, HybridBootEnding ending)
{
    HybridBootSummary summary = boot->summary;

    summary.ending = ending;
    summary.merged = looks_cut_short(boot, ending);
    if (summary.merged) {
        hybrid_set_add_all(&boot->pinned, &boot->recorded,
                           boot->limits.pin_blocks);
    } else {
        hybrid_set_clear(&boot->pinned);
        boot->pinned = boot->recorded;
        boot->recorded = (HybridBlockSet) { 0 };
    }
    forget_recording(boot);

    if (summary.blocks) {
        boot->nr_history = MIN(boot->nr_history + 1, HYBRID_BOOT_HISTORY);
        memmove(boot->history + 1, boot->history,
                (boot->nr_history - 1) * sizeof(summary));
        boot->history[0] = summary;
    }
    return summary;
}

static bool keep_earliest(HybridBlockSet *set, uint64_t limit)
{
    HybridBlockSet earliest = { 0 };

    if (set->blocks <= limit) {
        return true;
    }
    hybrid_set_add_all(&earliest, set, limit);
    hybrid_set_clear(set);
    *set = earliest;
    return false;
}

bool hybrid_boot_fit(HybridBoot *boot)
{
    boot->summary.truncated |= !keep_earliest(&boot->recorded,
                                              boot->limits.pin_blocks);
    return keep_earliest(&boot->pinned, boot->limits.pin_blocks);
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
