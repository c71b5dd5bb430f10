/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the status of images, in Prometheus's text format
 *
 * A name that ends in _total is a counter, and is left out unless it comes from
 * the image's own process.
 */

#include "qemu/osdep.h"
#include "commands/status.h"

typedef struct Metrics {
    GHashTable *by_name;
    GPtrArray *families;    /* GString: each has to be in one piece */
    const ToolSample *sample;
    char *labels;
} Metrics;

static void put(Metrics *m, const char *name, const char *tier, uint64_t value,
                const char *help)
{
    bool is_counter = g_str_has_suffix(name, "_total");
    GString *family = g_hash_table_lookup(m->by_name, name);

    if (is_counter && !m->sample->live) {
        return;
    }
    if (!family) {
        family = g_string_new(NULL);
        g_string_printf(family, "# HELP qemu_hybrid_%s %s\n"
                        "# TYPE qemu_hybrid_%s %s\n", name, help, name,
                        is_counter ? "counter" : "gauge");
        g_hash_table_insert(m->by_name, (void *)name, family);
        g_ptr_array_add(m->families, family);
    }
    g_string_append_printf(family, "qemu_hybrid_%s{%s", name, m->labels);
    if (tier) {
        g_string_append_printf(family, ",tier=\"%s\"", tier);
    }
    g_string_append_printf(family, "} %" PRIu64 "\n", value);
}

static void put_traffic(Metrics *m, const char *tier, const HybridTraffic *io)
{
    put(m, "tier_reads_total", tier, io->reads, "Read requests sent to it.");
    put(m, "tier_read_bytes_total", tier, io->read_bytes, "Read from it.");
    put(m, "tier_writes_total", tier, io->writes, "Write requests sent to it.");
    put(m, "tier_written_bytes_total", tier, io->written_bytes,
        "Written to it, metadata included.");
    put(m, "tier_syncs_total", tier, io->syncs, "Flush requests sent to it.");
}

static void put_use(Metrics *m, const char *tier, uint64_t bytes)
{
    put(m, "tier_used_bytes", tier, bytes, "Current data on it.");
}

static void put_hits(Metrics *m, const char *tier, uint64_t bytes)
{
    put(m, "tier_hit_bytes_total", tier, bytes, "Reads that it has served.");
}

static void put_tier(Metrics *m, const HybridTierStatus *t)
{
    const char *name = HybridTierName_str(t->name);

    put(m, "tier_working", name,
        (t->state == HYBRID_TIER_STATE_ACTIVE ||
         t->state == HYBRID_TIER_STATE_REMOVING) &&
        (!t->reason || t->name == HYBRID_TIER_NAME_ARCHIVE),
        "0 if the tier is missing, deleted or has failed.");
    put(m, "tier_size_bytes", name, t->size, "The most that it may take.");
    put_use(m, name, t->used_bytes);
    put(m, "tier_dirty_bytes", name, t->dirty_bytes, "Data that home lacks.");
    put(m, "tier_pinned_bytes", name, t->pinned_bytes, "Ranges pinned to it.");
    put_hits(m, name, t->hit_bytes);
    put(m, "tier_spared_bytes_total", name, t->spared_bytes,
        "Writes that needed no data written.");
    put(m, "tier_promoted_bytes_total", name, t->promoted_bytes,
        "Copied to it in the background.");
    put(m, "tier_written_back_bytes_total", name, t->written_back_bytes,
        "Written from it to home.");
    put(m, "tier_evicted_bytes_total", name, t->evicted_bytes,
        "Given up to make room.");
    put(m, "tier_healed_blocks_total", name, t->healed_blocks,
        "Bad copies that were read from below instead.");
    put(m, "tier_damaged_blocks_total", name, t->damaged_blocks,
        "Bad blocks that have no other copy.");
    put_traffic(m, name, qapi_HybridTierStatus_base(t));
}

static void put_boot(Metrics *m, const HybridBootStatus *boot)
{
    put(m, "boot_recording", NULL, boot->recording,
        "1 while a boot is being recorded.");
    put(m, "boot_pinned_bytes", NULL, boot->pinned_bytes, "The boot set.");
    if (boot->history) {
        put(m, "last_boot_read_bytes", NULL, boot->history->value->read_bytes,
            "What the last boot read.");
        put(m, "last_boot_fast_bytes", NULL, boot->history->value->fast_bytes,
            "What the last boot read from fast storage.");
    }
}

static void put_point(Metrics *m, const HybridRecoveryPoint *point)
{
    if (point->has_time_ms) {
        put(m, "recovery_point_timestamp_seconds", NULL, point->time_ms / 1000,
            "The time to which the loss of the fast tier takes the disk back.");
        put(m, "recovery_point_behind_bytes", NULL, point->bytes,
            "What has been written since the recovery point.");
    }
    if (tool_point_has_age(m->sample)) {
        if (point->has_time_ms) {
            put(m, "recovery_point_age_seconds", NULL,
                DIV_ROUND_UP(point->age_ms, 1000),
                "The age of the oldest write that the recovery point lacks.");
        }
        put(m, "recovery_point_late", NULL, point->late,
            "1 while the recovery point is beyond its bounds.");
    }
    put(m, "journal_bytes", NULL, point->journal_bytes,
        "The room that home's journal takes.");
}

static void put_status(Metrics *m, const HybridStatus *s)
{
    put(m, "pending_bytes", NULL, s->pending_bytes, "Background work left.");
    put(m, "mover_stalled", NULL, !!s->mover_error,
        "1 while background work fails.");
    put(m, "manual_pinned_bytes", NULL, s->manual_pinned_bytes, "Manual pins.");
    put(m, "guest_reads_total", NULL, s->guest->reads, "Read requests.");
    put(m, "guest_read_bytes_total", NULL, s->guest->read_bytes,
        "Read by the guest.");
    put(m, "guest_writes_total", NULL, s->guest->writes, "Write requests.");
    put(m, "guest_written_bytes_total", NULL, s->guest->written_bytes,
        "Written by the guest.");
    put(m, "guest_flushes_total", NULL, s->guest->syncs, "Flush requests.");
    put(m, "epochs", NULL, m->sample->has_epochs,
        "1 if the image is set to keep a recovery point.");
    put(m, "recoverable", NULL, !tool_lacks_point(s),
        "0 if the loss of the fast tier would mix old blocks with new.");
    if (s->recovery_point) {
        put_point(m, s->recovery_point);
    }
    put_boot(m, s->boot);
    for (HybridTierStatusList *t = s->tiers; t; t = t->next) {
        put_tier(m, t->value);
    }
    put_use(m, "home", s->home->used_bytes);
    put_traffic(m, "home", qapi_HybridHomeStatus_base(s->home));
    if (s->base) {
        put_traffic(m, "base", s->base);
    }
    if (s->buffer) {
        put_use(m, "buffer", s->buffer->used_bytes);
        put_hits(m, "buffer", s->buffer->hit_bytes);
    }
    if (s->shared) {
        put_use(m, "shared", s->shared->used_bytes);
        put_hits(m, "shared", s->shared->hit_bytes);
        put_traffic(m, "shared", qapi_HybridSharedStatus_base(s->shared));
    }
}

static void put_sample(Metrics *m, const ToolSample *sample, GHashTable *seen)
{
    g_autofree char *image = tool_escape_label(sample->name);

    /* One series twice would void the whole file. */
    m->sample = sample;
    m->labels = g_strdup_printf("image=\"%s\"", image);
    if (!g_hash_table_add(seen, m->labels)) {
        return;
    }
    put(m, "up", NULL, !sample->error, "1 if it could be read.");
    put(m, "running", NULL, sample->running,
        "1 if a process has the image open for writing.");
    if (!sample->error) {
        put(m, "home_complete", NULL, tool_chain_is_complete(sample),
            "1 if the image and the layers below it need no tier.");
    }
    if (sample->status) {
        put_status(m, sample->status);
    }
}

void tool_format_metrics(GString *out, const ToolSample *samples, int count)
{
    g_autoptr(GHashTable) by_name = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal,
                                                       g_free, NULL);
    g_autoptr(GPtrArray) families = g_ptr_array_new();
    Metrics m = { by_name, families };

    for (int i = 0; i < count; i++) {
        put_sample(&m, &samples[i], seen);
    }
    for (int i = 0; i < count; i++) {
        for (const ToolSample *s = samples[i].below; s; s = s->below) {
            if (s->status) {
                put_sample(&m, s, seen);
            }
        }
    }
    for (unsigned i = 0; i < families->len; i++) {
        g_autofree char *text = g_string_free(families->pdata[i], false);

        g_string_append(out, text);
    }
}
