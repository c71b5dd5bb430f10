/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Being a member of a pool
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/timer.h"
#include "block/hybrid/pool/private.h"

/* Entries that are compared with their files at each tally */
#define AUDITS 2

/* One that cannot join takes this part of what the pool could have. */
#define OUTSIDER_PART 4

struct HybridMember {
    char *folder;
    HybridRoll roll;
    int index;              /* -1 until it has joined */
    unsigned cursor;        /* of its audits, or of its looking on */
    HybridEntry entry;
    HybridGrant grant;
};

HybridMember *hybrid_member_new(const char *folder, const char *name,
                                HybridMemberKind kind, uint64_t key)
{
    HybridMember *m = g_new(HybridMember, 1);

    *m = (HybridMember) {
        .folder = g_strdup(folder),
        .roll = HYBRID_ROLL_CLOSED,
        .index = -1,
        .entry = { .kind = kind, .key = key },
    };
    pstrcpy(m->entry.name, sizeof(m->entry.name), name);
    return m;
}

static void join(HybridMember *m)
{
    HybridReading former;

    hybrid_roll_close(&m->roll);
    m->index = hybrid_roll_open(&m->roll, m->folder, NULL) && m->roll.fd >= 0 ?
               hybrid_roll_claim(&m->roll, &m->entry, &former) : -1;
    if (m->index >= 0 && !m->entry.written_ms) {
        m->entry.report.reading = former;
    }
}

static void add_report(HybridEntry *entry, const HybridReport *report,
                       const HybridTally *tally)
{
    HybridReading sum = entry->report.reading;
    int64_t now_ms = hybrid_wall_ms();

    if (tally->written_ms) {
        hybrid_curve_age(&sum.curve, tally->clock);
    }
    for (unsigned step = 0; step < HYBRID_CURVE_STEPS; step++) {
        sum.curve.gain[step] += report->reading.curve.gain[step];
    }
    sum.curve.cost += report->reading.curve.cost;
    if (entry->written_ms) {
        sum.curve.elapsed += MAX(now_ms - entry->written_ms, 0) * 1000.0;
    }
    sum.reused_bytes += report->reading.reused_bytes;

    /* One that has just started is about to be busy. */
    if (report->is_busy || !entry->written_ms) {
        entry->busy_ms = now_ms;
    }
    entry->written_ms = now_ms;
    entry->report = *report;
    entry->report.reading = sum;
}

static void take_tally(HybridMember *m, bool audit_all)
{
    g_auto(HybridSurvey) survey = { 0 };

    survey.entries = hybrid_roll_entries(&m->roll, &survey.count);
    for (unsigned i = 0; i < MIN(survey.count, audit_all ? UINT_MAX : AUDITS);
         i++) {
        unsigned index = (m->index + ++m->cursor) % survey.count;

        if (index != m->index) {
            hybrid_roll_audit(&m->roll, index, &survey.entries[index]);
        }
    }
    hybrid_tally(&m->roll, &survey);
    if (m->index < survey.count &&
        !strcmp(survey.entries[m->index].name, m->entry.name)) {
        m->grant = survey.grants[m->index];
    }
    hybrid_shrink_some(m->folder, &survey);
}

static HybridGrant grant_to_outsider(const HybridMember *m)
{
    uint64_t held = m->entry.report.held;
    uint64_t budget = hybrid_budget(&m->roll, held);
    uint64_t size = MIN(MAX(held, budget / OUTSIDER_PART), budget);

    return (HybridGrant) { size, size };
}

HybridGrant hybrid_member_exchange(HybridMember *m, const HybridReport *report)
{
    bool joins = m->index < 0 || hybrid_roll_is_deleted(&m->roll);
    bool has_new_pins = report->pinned > MAX(m->entry.report.pinned,
                                             m->grant.size);
    HybridTally tally;

    if (joins) {
        join(m);
    }
    hybrid_roll_get_tally(&m->roll, &tally);
    add_report(&m->entry, report, &tally);
    if (m->index < 0 || !hybrid_roll_put(&m->roll, m->index, &m->entry)) {
        m->grant = grant_to_outsider(m);
    } else if (joins || has_new_pins ||
               hybrid_tally_is_old(&tally, report->is_busy,
                                   m->entry.written_ms) ||
               !hybrid_roll_get_grant(&m->roll, m->index, m->entry.name,
                                      &m->grant)) {
        take_tally(m, joins);
    }
    m->grant.size = MIN(MAX(m->grant.size, report->least), report->most);
    m->grant.for_pins = MIN(MAX(m->grant.for_pins, m->grant.size),
                            report->most);
    return m->grant;
}

/* All members of a process wake together, and other processes do not. */
int64_t hybrid_next_idle_exchange_ms(void)
{
    int64_t now_ms = qemu_clock_get_ms(QEMU_CLOCK_REALTIME);
    int64_t phase_ms = (uint32_t)(getpid() * 0x9e3779b1u) >> 8;

    return now_ms + HYBRID_IDLE_EXCHANGE_MS -
           (now_ms + phase_ms) % HYBRID_IDLE_EXCHANGE_MS;
}

static bool find_own_entry(HybridMember *m, HybridEntry *entry)
{
    g_autofree HybridEntry *entries = NULL;
    unsigned count;

    if (m->roll.fd < 0 || hybrid_roll_is_deleted(&m->roll)) {
        hybrid_roll_close(&m->roll);
        hybrid_roll_open(&m->roll, m->folder, NULL);
    }
    if (hybrid_roll_get(&m->roll, m->cursor, entry) &&
        !strcmp(entry->name, m->entry.name)) {
        return true;
    }
    entries = hybrid_roll_entries(&m->roll, &count);
    for (m->cursor = 0; m->cursor < count; m->cursor++) {
        if (!strcmp(entries[m->cursor].name, m->entry.name)) {
            *entry = entries[m->cursor];
            return true;
        }
    }
    return false;
}

bool hybrid_member_is_asked_for(HybridMember *m)
{
    HybridEntry entry;

    if (!find_own_entry(m, &entry) || !entry.was_in_use ||
        entry.refused_ms == m->entry.refused_ms) {
        return false;
    }
    m->entry.refused_ms = entry.refused_ms;
    return true;
}

void hybrid_member_free(HybridMember *m)
{
    if (!m) {
        return;
    }
    if (m->index >= 0) {
        m->entry.is_stopped = true;
        hybrid_roll_put(&m->roll, m->index, &m->entry);
    }
    hybrid_roll_close(&m->roll);
    g_free(m->folder);
    g_free(m);
}
