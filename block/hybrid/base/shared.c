/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where the shared copy of a sealed image is, and whether it takes anything
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "qemu/units.h"
#include "block/hybrid/base/private.h"

/* How long a shelf is left alone that has had no room, or has failed */
#define FULL_MS         2000
#define FAILED_MS       30000

/* What a limit has to cover of the index: for each block, and in any case */
#define QUOTA_BLOCK_COST    (HYBRID_BLOCK_SIZE + 64)
#define QUOTA_FIXED_COST    (40 * KiB)

static QemuOptsList shared_opts = {
    .name = "hybrid-shared",
    .head = QTAILQ_HEAD_INITIALIZER(shared_opts.head),
    .desc = {
        { "shared-copy", QEMU_OPT_BOOL },
        { "shared-size", QEMU_OPT_SIZE },
        { "shared-verify", QEMU_OPT_BOOL },
        { "fast-dir", QEMU_OPT_STRING },
        { /* end of list */ }
    },
};

bool hybrid_parse_shared_options(HybridSharedOptions *shared, QDict *options,
                                 Error **errp)
{
    QemuOpts *opts = qemu_opts_create(&shared_opts, NULL, 0, &error_abort);
    bool ok = qemu_opts_absorb_qdict(opts, options, errp);
    const char *fast_dir = qemu_opt_get(opts, "fast-dir");

    if (ok && fast_dir && !g_file_test(fast_dir, G_FILE_TEST_IS_DIR)) {
        error_setg(errp, "fast-dir: '%s' is not a folder", fast_dir);
        ok = false;
    }
    if (ok) {
        *shared = (HybridSharedOptions) {
            .disabled = !qemu_opt_get_bool(opts, "shared-copy", true),
            .has_size = qemu_opt_get(opts, "shared-size"),
            .size = qemu_opt_get_size(opts, "shared-size", UINT64_MAX),
            .verifies = qemu_opt_get_bool(opts, "shared-verify", false),
            .fast_dir = fast_dir ? hybrid_real_path(fast_dir) : NULL,
        };
    }
    qemu_opts_del(opts);
    return ok;
}

/*
 * Promise 5: a folder that only an image names must bear the mark, or hold a
 * tier that has proved to be the overlay's.
 */
static char *choose_fast_dir(const HybridSealed *sealed,
                             const HybridSharedOptions *overlay,
                             const char *tier_path, bool *needs_mark)
{
    const char *recorded = sealed->super.fast_dir;
    g_autofree char *beside =
        tier_path && g_file_test(tier_path, G_FILE_TEST_IS_REGULAR) ?
        g_path_get_dirname(tier_path) : NULL;

    *needs_mark = false;
    if (sealed->options.fast_dir) {
        return g_strdup(sealed->options.fast_dir);
    }
    if (overlay && overlay->fast_dir) {
        return g_strdup(overlay->fast_dir);
    }
    if (sealed->encrypted) {
        return NULL;
    }
    if (g_path_is_absolute(recorded) && hybrid_same_file(beside, recorded)) {
        return g_steal_pointer(&beside);
    }
    *needs_mark = true;
    if (hybrid_is_fast_dir(recorded)) {
        return g_strdup(recorded);
    }
    return beside && hybrid_is_fast_dir(beside) ? g_steal_pointer(&beside) :
                                                  NULL;
}

static void clear_folder(void *opaque)
{
    HybridFolder *folder = opaque;

    g_clear_pointer(&folder->member, hybrid_member_free);
    hybrid_gauge_free(folder->gauge);
    qemu_mutex_destroy(&folder->lock);
    g_free(folder->path);
    g_free(folder->name);
    g_free(folder->fast_dir);
}

void hybrid_folder_unref(HybridFolder *folder)
{
    g_atomic_rc_box_release_full(folder, clear_folder);
}

static HybridFolder *new_folder(const HybridSealed *sealed,
                                const HybridSharedOptions *overlay,
                                const char *tier_path)
{
    g_autoptr(HybridFolder) folder = g_atomic_rc_box_new0(HybridFolder);

    qemu_mutex_init(&folder->lock);
    folder->fast_dir = choose_fast_dir(sealed, overlay, tier_path,
                                       &folder->needs_mark);
    if (!folder->fast_dir) {
        return NULL;
    }
    folder->audience = hybrid_audience_of(sealed->encrypted ? NULL :
                                                              sealed->path);
    folder->name = hybrid_shelf_name(folder->audience);
    folder->path = g_build_filename(folder->fast_dir, folder->name, NULL);
    folder->verifies = sealed->options.verifies ||
                       (overlay && overlay->verifies);
    folder->limit = overlay && !sealed->options.has_size ? overlay->size :
                                                           sealed->options.size;
    return g_steal_pointer(&folder);
}

static bool is_same_folder(const HybridFolder *a, const HybridFolder *b)
{
    return a && b && !strcmp(a->path, b->path) && a->limit == b->limit &&
           a->needs_mark == b->needs_mark && a->verifies == b->verifies;
}

/* With the lock.  Leaves the old one in *@folder. */
static void swap_folder(HybridSealed *sealed, HybridFolder **folder)
{
    if (!is_same_folder(sealed->folder, *folder)) {
        *folder = qatomic_xchg(&sealed->folder, *folder);
        hybrid_view_set(sealed, NULL);
    }
}

void hybrid_shared_locate(HybridSealed *sealed,
                          const HybridSharedOptions *overlay,
                          const char *tier_path, bool aloft)
{
    bool disabled = sealed->options.disabled || (overlay && overlay->disabled);
    g_autoptr(HybridFolder) folder = disabled ? NULL :
                                     new_folder(sealed, overlay, tier_path);

    QEMU_LOCK_GUARD(&sealed->lock);
    if (folder || disabled || !aloft) {
        swap_folder(sealed, &folder);
    }
    if (sealed->view && sealed->view->own) {
        qatomic_set(&sealed->view->own->is_gone, true);
    } else {
        hybrid_view_set(sealed, NULL);
    }
    qatomic_set(&sealed->overflows, false);
    qatomic_set(&sealed->is_capped, false);
    memset(sealed->refused_until_ms, 0, sizeof(sealed->refused_until_ms));
}

void hybrid_sealed_leave_shared(HybridSealed *sealed)
{
    g_autoptr(HybridFolder) folder = NULL;

    QEMU_LOCK_GUARD(&sealed->lock);
    swap_folder(sealed, &folder);
}

HybridFolder *hybrid_shared_folder(HybridSealed *sealed)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    return sealed->folder ? g_atomic_rc_box_acquire(sealed->folder) : NULL;
}

int hybrid_folder_open(const HybridFolder *folder, bool make)
{
    if (make && folder->needs_mark) {
        make = hybrid_is_fast_dir(folder->fast_dir);
    }
    return hybrid_open_own_folder(folder->path, folder->audience, make);
}

HybridView *hybrid_view_get(HybridSealed *s)
{
    HybridView *view;

    RCU_READ_LOCK_GUARD();
    view = qatomic_rcu_read(&s->view);
    return view ? g_atomic_rc_box_acquire(view) : NULL;
}

static void clear_view(void *opaque)
{
    HybridView *view = opaque;

    for (unsigned i = 0; i < view->count; i++) {
        hybrid_shelf_unref(view->shelves[i]);
    }
    g_clear_pointer(&view->ledger, hybrid_ledger_unref);
    hybrid_folder_unref(view->folder);
}

void hybrid_view_unref(HybridView *view)
{
    g_atomic_rc_box_release_full(view, clear_view);
}

void hybrid_view_set(HybridSealed *s, HybridView *view)
{
    HybridView *old = s->view;

    qatomic_rcu_set(&s->view, view);
    if (old) {
        call_rcu(old, hybrid_view_unref, rcu);
    }
}

bool hybrid_shared_may_take(HybridSealed *sealed, HybridUseKind kind)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    return kind != HYBRID_USE_OTHER && sealed->folder &&
           sealed->refused_until_ms[kind] <= hybrid_now_ms();
}

void hybrid_shared_refuse(HybridSealed *sealed, HybridUseKind kind, int error)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    if (error != -EDQUOT) {
        for (unsigned i = 0; i < HYBRID_USE_KINDS; i++) {
            sealed->refused_until_ms[i] = hybrid_now_ms() + FAILED_MS;
        }
        qatomic_set(&sealed->is_capped, true);
        qatomic_set(&sealed->overflows, true);
    } else if (kind == HYBRID_USE_AHEAD) {
        sealed->refused_until_ms[kind] = hybrid_now_ms() + FAILED_MS;
    } else if (kind == HYBRID_USE_BOOT) {
        sealed->refused_until_ms[kind] = hybrid_now_ms() + FULL_MS;
        qatomic_set(&sealed->overflows, true);
    }
}

HybridShelfQuota hybrid_shared_quota(const HybridSealed *s,
                                     const HybridFolder *folder, unsigned base)
{
    uint64_t ledger = hybrid_root_pages(s->super.tree.bytes) *
                      HYBRID_CHUNK_SIZE;
    uint64_t fixed = QUOTA_FIXED_COST + MIN(ledger, folder->limit / 4);

    return (HybridShelfQuota) {
        folder->limit == UINT64_MAX ? 0 : base,
        (folder->limit - MIN(folder->limit, fixed)) / QUOTA_BLOCK_COST,
    };
}
