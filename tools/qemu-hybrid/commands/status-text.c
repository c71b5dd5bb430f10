/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the status of images, for people
 */

#include "qemu/osdep.h"
#include "hybrid/plain.h"
#include "commands/status.h"

#define TIER_ROW    "  %-8s%10s%10s%10s%10s%6s%10s%10s\n"
#define BOOT_ROW    "  %-8s%10s%10s%11s  %s%s%s\n"
#define RATE_ROW    "%-*s %-8s%9s%9s%5s%9s%9s%9s\n"
#define MAX_NAME    40

#define PERCENT(part, whole) percent_text((char[8]) { 0 }, part, whole)
#define TOTAL(sample, bytes) (has_totals(sample) ? SIZE_TEXT(bytes) : "-")

static bool has_totals(const ToolSample *sample)
{
    return sample->live || sample->status->guest->reads ||
           sample->status->guest->writes;
}

/* Rounds down, so that 100% means all. */
static const char *percent_text(char *out, uint64_t part, uint64_t whole)
{
    if (!whole) {
        return "-";
    }
    g_snprintf(out, 8, "%d%%", part >= whole ? 100 :
                               MIN((int)(100.0 * part / whole), 99));
    return out;
}

static void add_note(GString *out, const char *label, const char *text)
{
    g_autofree char *printable = tool_printable(text);

    g_string_append_printf(out, "  %-8s%s\n", label, printable);
}

static void add_tier_row(GString *out, const ToolSample *sample,
                         const HybridTierStatus *tier)
{
    bool is_archive = tier->name == HYBRID_TIER_NAME_ARCHIVE;
    uint64_t read = is_archive ? 0 : sample->status->guest->read_bytes;
    uint64_t size = tier->floating && tier->has_granted_bytes ?
                    tier->granted_bytes : tier->size;

    g_string_append_printf(out, TIER_ROW, HybridTierName_str(tier->name),
                           size > HYBRID_MAX_SIZE ? "-" : SIZE_TEXT(size),
                           SIZE_TEXT(tier->used_bytes),
                           SIZE_TEXT(tier->dirty_bytes),
                           SIZE_TEXT(tier->pinned_bytes),
                           PERCENT(tier->hit_bytes, read),
                           TOTAL(sample, tier->written_bytes),
                           TOTAL(sample, tier->spared_bytes));
}

static void add_table(GString *out, const ToolSample *sample)
{
    const HybridStatus *status = sample->status;
    const HybridTierStatus *archive = tool_find_tier(status,
                                                     HYBRID_TIER_NAME_ARCHIVE);
    uint64_t read = status->guest->read_bytes;

    g_string_append_printf(out, TIER_ROW, "TIER", "SIZE", "USED", "DIRTY",
                           "PINNED", "HITS", "WRITTEN", "SPARED");
    if (status->buffer && sample->live) {
        g_string_append_printf(out, TIER_ROW, "buffer",
                               SIZE_TEXT(status->buffer->size),
                               SIZE_TEXT(status->buffer->used_bytes), "-", "-",
                               PERCENT(status->buffer->hit_bytes, read), "-",
                               "-");
    }
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        if (t->value != archive) {
            add_tier_row(out, sample, t->value);
        }
    }
    if (status->shared) {
        g_string_append_printf(out, TIER_ROW, "shared", "-",
                               SIZE_TEXT(status->shared->used_bytes), "-", "-",
                               PERCENT(status->shared->hit_bytes, read),
                               TOTAL(sample, status->shared->written_bytes),
                               "-");
    }
    g_string_append_printf(out, TIER_ROW, "home", "-",
                           SIZE_TEXT(status->home->used_bytes), "-", "-", "-",
                           TOTAL(sample, status->home->written_bytes), "-");
    if (archive) {
        add_tier_row(out, sample, archive);
    }
}

static void add_tier_notes(GString *out, const HybridTierStatus *tier)
{
    g_autofree char *text = NULL;

    add_note(out, HybridTierName_str(tier->name),
             tier->file ? tier->file : "(no recorded path)");
    if (tier->state != HYBRID_TIER_STATE_ACTIVE || tier->reason) {
        text = g_strjoin(": ", HybridTierState_str(tier->state), tier->reason,
                         NULL);
        add_note(out, "", text);
    }
    if (tier->state == HYBRID_TIER_STATE_MISSING ||
        tier->state == HYBRID_TIER_STATE_FAILED) {
        add_note(out, "", "qemu-hybrid tier add replaces it");
    }
    if (tier->healed_blocks || tier->damaged_blocks) {
        g_string_append_printf(out, "  %-8s%" PRIu64 " bad blocks were healed "
                               "and %" PRIu64 " could not be; check this "
                               "device\n", "", tier->healed_blocks,
                               tier->damaged_blocks);
    }
}

static void add_boots(GString *out, const HybridStatus *status)
{
    const HybridBootStatus *boot = status->boot;
    int age = 0;

    g_string_append_printf(out, "\n  Pinned: %s by boots, %s by hand\n",
                           SIZE_TEXT(boot->pinned_bytes),
                           SIZE_TEXT(status->manual_pinned_bytes));
    if (boot->recording || boot->history) {
        g_string_append_printf(out, BOOT_ROW, "BOOT", "TOUCHED", "READ",
                               "FROM FAST", "ENDED BY", "", "");
    }
    if (boot->recording) {
        g_string_append_printf(out, BOOT_ROW, "now",
                               SIZE_TEXT(boot->recorded_bytes), "-", "-",
                               "(recording)", "", "");
    }
    for (HybridBootRecordList *b = boot->history; b; b = b->next, age++) {
        const HybridBootRecord *record = b->value;
        g_autofree char *when = age ? g_strdup_printf("last-%d", age) :
                                      g_strdup("last");
        bool is_capped = record->reason == HYBRID_BOOT_END_TIME_CAP ||
                         record->reason == HYBRID_BOOT_END_SIZE_CAP;

        g_string_append_printf(out, BOOT_ROW, when,
                               SIZE_TEXT(record->touched_bytes),
                               SIZE_TEXT(record->read_bytes),
                               PERCENT(record->fast_bytes, record->read_bytes),
                               HybridBootEnd_str(record->reason),
                               is_capped ? ", so only its start is counted" :
                                           "",
                               record->truncated ? ", too large to pin whole" :
                               record->merged ? ", short" : "");
    }
}

static void add_point(GString *out, const ToolSample *sample)
{
    const HybridRecoveryPoint *point = sample->status->recovery_point;

    if (point && point->has_time_ms && point->bytes) {
        g_autofree char *time = tool_time_text(point->time_ms);

        g_string_append_printf(out, "  Recovery point: %s, ", time);
        if (tool_point_has_age(sample)) {
            g_string_append_printf(out, "%.1f s and %s behind%s\n",
                                   point->age_ms / 1000.0,
                                   SIZE_TEXT(point->bytes),
                                   point->late ? ", which is late" : "");
        } else {
            g_string_append_printf(out, "at least %s behind\n",
                                   SIZE_TEXT(point->bytes));
        }
    } else if (point && point->late) {
        g_string_append(out, "  Recovery point: none, and late; home may lack "
                        "the room for its journal\n");
    } else if (tool_lacks_point(sample->status)) {
        g_string_append_printf(out, "  Recovery point: none%s; losing the tier "
                               "would mix old blocks with new\n",
                               sample->has_epochs ? "" : ", as epochs are off");
    } else if (point && point->has_time_ms && sample->live && !sample->frozen) {
        g_string_append(out, "  Recovery point: up to date\n");
    }
    if (point && point->journal_bytes) {
        g_string_append_printf(out, "  Journal: %s of home\n",
                               SIZE_TEXT(point->journal_bytes));
    }
}

static void add_verdict(GString *out, const ToolSample *sample)
{
    const HybridStatus *status = sample->status;
    const HybridTierStatus *archive = tool_find_tier(status,
                                                     HYBRID_TIER_NAME_ARCHIVE);

    if (tool_dirty_bytes(status)) {
        g_string_append_printf(out, "  Home is not complete: it lacks %s; "
                               "qemu-hybrid writeback brings that home.\n",
                               SIZE_TEXT(tool_dirty_bytes(status)));
    } else if (status->recovery_point && status->recovery_point->bytes) {
        g_string_append(out, "  Home is not complete: its latest writes count "
                        "only with the fast tier.\n");
    } else if (!tool_chain_is_complete(sample->below) &&
               status->home_complete) {
        g_string_append(out, "  This layer needs no tier, but the chain is not "
                        "complete without them.\n");
    } else if (archive) {
        g_string_append(out, "  Home needs its archive, but no other tier.\n");
    } else {
        g_string_append_printf(out, "  Home is %scomplete without the tiers.\n",
                               status->home_complete ? "" : "not ");
    }
    add_point(out, sample);
    if (status->pending_bytes) {
        g_string_append_printf(out, "  Background work: %s\n",
                               SIZE_TEXT(status->pending_bytes));
    }
    if (status->mover_error) {
        add_note(out, "Stalled", status->mover_error);
    }
}

static const char *use_of(const ToolSample *sample)
{
    return sample->frozen ? "frozen" : sample->running ? "running" : "stopped";
}

static void add_layer(GString *out, const ToolSample *sample)
{
    g_autofree char *name = tool_printable(sample->name);
    const HybridStatus *status = sample->status;
    uint64_t dirty_below = tool_chain_dirty_bytes(sample->below);

    g_string_append_printf(out, "%s: %s, %s\n", name, use_of(sample), status ?
                           HybridWriteMode_str(status->write_mode) :
                           sample->format);
    if (dirty_below) {
        g_string_append_printf(out, "  The layers below lack %s; qemu-hybrid "
                               "writeback brings that home.\n",
                               SIZE_TEXT(dirty_below));
    }
    if (!status) {
        return;
    }
    if (sample->running && !sample->live) {
        g_string_append(out, "  This is what its files say; --qmp gives the "
                        "live counters.\n");
    }
    add_verdict(out, sample);
    g_string_append_c(out, '\n');
    add_table(out, sample);
    if (!sample->live && has_totals(sample)) {
        g_string_append(out, "  Hits, written and spared are of the last run "
                        "that ended.\n");
    }
    g_string_append(out, status->tiers ? "\n" : "");
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        add_tier_notes(out, t->value);
    }
    add_boots(out, status);
}

void tool_format_status(GString *out, const ToolSample *sample)
{
    add_layer(out, sample);
    for (sample = sample->below; sample; sample = sample->below) {
        if (sample->status) {
            g_string_append(out, "\nBelow it, ");
            add_layer(out, sample);
        }
    }
}

typedef struct Flow {
    uint64_t read;
    uint64_t written;
    uint64_t hits;
    uint64_t slow;
} Flow;

static Flow flow_of(const HybridStatus *status)
{
    Flow flow = {
        .read = status->guest->read_bytes,
        .written = status->guest->written_bytes,
        .hits = status->shared ? status->shared->hit_bytes : 0,
        .slow = status->home->read_bytes + status->home->written_bytes +
                (status->base ? status->base->read_bytes : 0),
    };

    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        flow.hits += t->value->hit_bytes;
    }
    return flow;
}

/* Counters start again when a guest does, or when a tier is replaced. */
static uint64_t growth(uint64_t now, uint64_t before)
{
    return now - MIN(now, before);
}

static const char *state_of(const ToolSample *sample)
{
    const HybridRecoveryPoint *point = sample->status->recovery_point;

    return !sample->running || sample->frozen ? use_of(sample) :
           sample->status->mover_error ? "stalled" :
           point && point->late ? "late" :
           sample->status->boot->recording ? "booting" : "running";
}

static void add_rate_row(GString *out, int width, const char *name,
                         const ToolSample *now, const ToolSample *before)
{
    bool known = now->live && before && before->live && before->status;
    Flow a = flow_of(known ? before->status : now->status);
    Flow b = flow_of(now->status);
    double scale = known ? 1e6 / MAX(now->time_us - before->time_us, 1) : 0;

#define RATE(member) \
    (known ? SIZE_TEXT(growth(b.member, a.member) * scale) : "-")
    g_string_append_printf(out, RATE_ROW, width, name, state_of(now),
                           RATE(read), RATE(written),
                           PERCENT(growth(b.hits, a.hits),
                                   growth(b.read, a.read)),
                           RATE(slow), SIZE_TEXT(tool_chain_dirty_bytes(now)),
                           SIZE_TEXT(now->status->pending_bytes));
#undef RATE
}

void tool_format_rates(GString *out, const ToolSample *now,
                       const ToolSample *before, int count)
{
    int width = strlen("IMAGE");

    for (int i = 0; i < count; i++) {
        width = MAX(width, (int)MIN(strlen(now[i].name), MAX_NAME));
    }
    g_string_append_printf(out, RATE_ROW, width, "IMAGE", "STATE", "READ/s",
                           "WRITE/s", "HITS", "SLOW/s", "DIRTY", "PENDING");
    for (int i = 0; i < count; i++) {
        g_autofree char *name = tool_printable(now[i].name);

        if (now[i].status) {
            add_rate_row(out, width, name, &now[i], before ? &before[i] : NULL);
        } else if (!now[i].error) {
            g_string_append_printf(out, RATE_ROW, width, name, use_of(&now[i]),
                                   "-", "-", "-", "-",
                                   SIZE_TEXT(tool_chain_dirty_bytes(&now[i])),
                                   "-");
        } else {
            g_autofree char *why =
                tool_printable(error_get_pretty(now[i].error));

            g_string_append_printf(out, "%-*s %s\n", width, name, why);
        }
    }
}
