/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The run-time options
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "qemu/units.h"
#include "block/hybrid/image/private.h"

#define DAY_S           (24 * 3600ull)
#define DAY_MS          (DAY_S * 1000)

/* Name, member of HybridTuning, type, default, maximum */
#define TUNING_OPTIONS(X)                                                   \
    X("salvage",        salvage,        BOOL,   false,      true)           \
    X("boot-recording", boot_recording, BOOL,   true,       true)           \
    X("reboot-detection", reboot_detection, BOOL, false,    true)           \
    X("boot-quiet-ms",  boot_quiet_ms,  NUMBER, 15000,      DAY_MS)         \
    X("boot-max-ms",    boot_max_ms,    NUMBER, 300000,     DAY_MS)         \
    X("boot-min-size",  boot_min_size,  SIZE,   16 * MiB,   TiB)            \
    X("boot-max-size",  boot_max_size,  SIZE,   16 * GiB,   TiB)            \
    X("pin-share",      pin_share,      NUMBER, 75,         90)             \
    X("dirty-share",    dirty_share,    NUMBER, 50,         100)            \
    X("idle-ms",        idle_ms,        NUMBER, 5000,       DAY_MS)         \
    X("buffer-size",    buffer_size,    SIZE,   8 * MiB,    GiB)            \
    X("rate-limit",     rate_limit,     SIZE,   0,          TiB)            \
    X("archive-after",  archive_after,  NUMBER, 30 * DAY_S, 36500 * DAY_S)  \
    X("recovery-age-ms", recovery_age_ms, NUMBER, 30000,    DAY_MS)         \
    X("recovery-size",  recovery_size,  SIZE,   0,          PiB)            \
    X("recovery-strict", recovery_strict, BOOL, false,      true)           \
    X("mover-paused",   mover_paused,   BOOL,   false,      true)

#define AS_NAME(name, ...) "" name,
#define AS_DESC(name, member, type, ...) { name, QEMU_OPT_##type },
#define AS_RANGE(name, member, type, initial, max) \
    { offsetof(HybridTuning, member), initial, max },

const char *const hybrid_mutable_opts[] = { TUNING_OPTIONS(AS_NAME) NULL };

static QemuOptsList tuning_opts = {
    .name = "hybrid",
    .head = QTAILQ_HEAD_INITIALIZER(tuning_opts.head),
    .desc = { TUNING_OPTIONS(AS_DESC) { /* end of list */ } },
};

static const struct {
    size_t offset;
    uint64_t initial;
    uint64_t max;
} ranges[] = { TUNING_OPTIONS(AS_RANGE) };

static uint64_t option_value(QemuOpts *opts, const QemuOptDesc *desc,
                             uint64_t initial)
{
    switch (desc->type) {
    case QEMU_OPT_BOOL:
        return qemu_opt_get_bool(opts, desc->name, initial);
    case QEMU_OPT_SIZE:
        return qemu_opt_get_size(opts, desc->name, initial);
    default:
        return qemu_opt_get_number(opts, desc->name, initial);
    }
}

bool hybrid_parse_tuning(HybridTuning *tuning, QDict *options, Error **errp)
{
    QemuOpts *opts = qemu_opts_create(&tuning_opts, NULL, 0, &error_abort);
    bool ok = hybrid_default_options(opts, errp) &&
              qemu_opts_absorb_qdict(opts, options, errp);

    for (unsigned i = 0; ok && i < ARRAY_SIZE(ranges); i++) {
        const QemuOptDesc *desc = &tuning_opts.desc[i];
        uint64_t value = option_value(opts, desc, ranges[i].initial);

        ok = value <= ranges[i].max;
        if (!ok) {
            error_setg(errp, "%s must be between 0 and %" PRIu64, desc->name,
                       ranges[i].max);
        }
        memcpy((uint8_t *)tuning + ranges[i].offset, &value, sizeof(value));
    }
    qemu_opts_del(opts);
    return ok;
}

void hybrid_apply_tuning(HybridImage *s, const HybridTuning *tuning)
{
    QEMU_LOCK_GUARD(s->lock);
    s->tuning = *tuning;
    hybrid_mover_tune(s->mover, tuning);
    hybrid_stack_tune(s->stack, tuning);
}

static QemuOptsList resume_opts = {
    .name = "hybrid-resume",
    .head = QTAILQ_HEAD_INITIALIZER(resume_opts.head),
    .desc = {
        { "resume-file", QEMU_OPT_STRING },
        { "resume-required", QEMU_OPT_BOOL },
        { /* end of list */ }
    },
};

bool hybrid_parse_resume_options(char **path, bool *required, QDict *options,
                                 Error **errp)
{
    QemuOpts *opts = qemu_opts_create(&resume_opts, NULL, 0, &error_abort);
    bool ok = qemu_opts_absorb_qdict(opts, options, errp);

    *path = qemu_opt_get_del(opts, "resume-file");
    *required = qemu_opt_get_bool(opts, "resume-required", false);
    qemu_opts_del(opts);
    if (ok && *required && !*path) {
        error_setg(errp, "resume-required needs resume-file");
        return false;
    }
    return ok;
}
