/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where the shared copy of a sealed image is, and what it takes
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qapi/error.h"
#include "qemu/option.h"
#include "qemu/units.h"
#include "block/hybrid/base/private.h"

#define DEFAULT_SIZE    GiB

/* A piece is hot once the host's guests have missed it this often. */
#define HOT_MISSES      3

/* Hot pieces are dated back, so that they yield to what boots use. */
#define HOT_AGE_NS      (7 * 24 * 3600 * NANOSECONDS_PER_SECOND)

/* Their dates advance in steps, and they yield to each other after two. */
#define HOT_STEP_NS     (1800 * NANOSECONDS_PER_SECOND)

#define REFUSAL_MS      30000
#define MAX_OFFERS      32

typedef struct Offer {
    BlockDriverState *bs;
    HybridSealed *sealed;
    HybridFolder *folder;
    HybridVisit visit;
    HybridUse use;
    uint64_t bytes;
    unsigned count;
    HybridStoredPiece pieces[HYBRID_EXTENT_CHUNKS];
} Offer;

static QemuOptsList shared_opts = {
    .name = "hybrid-shared",
    .head = QTAILQ_HEAD_INITIALIZER(shared_opts.head),
    .desc = {
        { "shared-copy", QEMU_OPT_BOOL },
        { "shared-size", QEMU_OPT_SIZE },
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
            .size = qemu_opt_get_size(opts, "shared-size", DEFAULT_SIZE),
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

/* Nobody gets to read the copy who may not read the image. */
static mode_t allowed_mode(const struct stat *image, const char *fast_dir)
{
    struct stat folder;

    if (stat(fast_dir, &folder) < 0) {
        return S_IRWXU;
    }
    if (image->st_mode & S_IROTH) {
        return S_IRWXU | S_IRWXG | S_IRWXO;
    }
    return image->st_mode & S_IRGRP && image->st_gid == folder.st_gid ?
           S_IRWXU | S_IRWXG : S_IRWXU;
}

static HybridFolder *new_folder(const HybridSealed *sealed,
                                const HybridSharedOptions *overlay,
                                const char *tier_path)
{
    g_autofree char *name = hybrid_shared_name(&sealed->super);
    HybridFolder folder = {
        .limit = overlay && !sealed->options.has_size ? overlay->size :
                                                        sealed->options.size,
    };

    if (sealed->options.disabled || (overlay && overlay->disabled)) {
        return NULL;
    }
    folder.fast_dir = choose_fast_dir(sealed, overlay, tier_path,
                                      &folder.needs_mark);
    if (!folder.fast_dir) {
        return NULL;
    }
    folder.path = g_build_filename(folder.fast_dir, name, NULL);
    folder.mode = allowed_mode(&sealed->file, folder.fast_dir);
    folder.base_path = g_strdup(sealed->path &&
                                strlen(sealed->path) < HYBRID_PATH_SIZE ?
                                sealed->path : "");
    return g_atomic_rc_box_dup(sizeof(folder), &folder);
}

void hybrid_shared_locate(HybridSealed *sealed,
                          const HybridSharedOptions *overlay,
                          const char *tier_path)
{
    HybridFolder *folder = new_folder(sealed, overlay, tier_path);

    QEMU_LOCK_GUARD(&sealed->lock);
    g_clear_pointer(&sealed->folder, hybrid_folder_unref);
    sealed->folder = folder;
    sealed->overflows = false;
    memset(sealed->refused_until_ms, 0, sizeof(sealed->refused_until_ms));
}

void hybrid_sealed_leave_shared(HybridSealed *sealed)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    g_clear_pointer(&sealed->folder, hybrid_folder_unref);
}

HybridFolder *hybrid_shared_folder(HybridSealed *sealed)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    return sealed->folder ? g_atomic_rc_box_acquire(sealed->folder) : NULL;
}

bool hybrid_shared_may_take(HybridSealed *sealed, HybridUseKind kind)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    return kind != HYBRID_USE_OTHER && sealed->folder &&
           sealed->refused_until_ms[kind] <=
           qemu_clock_get_ms(QEMU_CLOCK_REALTIME);
}

void hybrid_shared_refuse(HybridSealed *sealed, HybridUseKind kind)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    sealed->refused_until_ms[kind] = qemu_clock_get_ms(QEMU_CLOCK_REALTIME) +
                                     REFUSAL_MS;
    sealed->overflows |= kind != HYBRID_USE_AHEAD;
}

bool hybrid_shared_covers(HybridSealed *sealed, uint64_t block)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    return sealed->folder &&
           (!sealed->overflows ||
            hybrid_rangemap_get(&sealed->seen_shared,
                                block / HYBRID_CHUNK_BLOCKS));
}

void hybrid_shared_note(HybridSealed *sealed, uint64_t id, bool present)
{
    if (hybrid_piece_kind(id) == HYBRID_PIECE_CHUNK) {
        QEMU_LOCK_GUARD(&sealed->lock);
        hybrid_rangemap_set(&sealed->seen_shared, id, 1, present);
    }
}

void hybrid_shared_add_pending(HybridSealed *sealed, int64_t bytes)
{
    QEMU_LOCK_GUARD(&sealed->lock);
    sealed->pending_bytes += bytes;
}

HybridStamp hybrid_use_stamp(HybridUse use)
{
    int64_t hot = QEMU_ALIGN_DOWN(hybrid_file_time() - HOT_AGE_NS, HOT_STEP_NS);

    switch (use.kind) {
    case HYBRID_USE_GUEST:
        return (HybridStamp) { hot, hot - HOT_STEP_NS };
    case HYBRID_USE_BOOT:
        return (HybridStamp) { 0, use.since };
    default:
        return (HybridStamp) { 0 };
    }
}

bool hybrid_shared_put(HybridSealed *sealed, HybridVisit *visit,
                       const HybridStoredPiece *pieces, unsigned count,
                       HybridUse use)
{
    unsigned done = hybrid_visit_put(visit, pieces, count,
                                     hybrid_use_stamp(use));

    assert(done <= count);
    for (unsigned i = 0; i < done; i++) {
        stat64_add(&sealed->io.writes, 1);
        stat64_add(&sealed->io.written_bytes,
                   g_bytes_get_size(pieces[i].bytes));
        hybrid_shared_note(sealed, pieces[i].id, true);
    }
    if (done < count) {
        hybrid_shared_refuse(sealed, use.kind);
    }
    return done == count;
}

static int consider_offer(void *opaque)
{
    Offer *offer = opaque;
    HybridStoredPiece wanted[HYBRID_EXTENT_CHUNKS];
    unsigned count = 0;

    for (unsigned i = 0; i < offer->count; i++) {
        uint64_t id = offer->pieces[i].id;

        if (hybrid_visit_has(&offer->visit, id)) {
            hybrid_shared_note(offer->sealed, id, true);
        } else if (offer->use.kind != HYBRID_USE_GUEST ||
                   hybrid_piece_kind(id) != HYBRID_PIECE_CHUNK ||
                   hybrid_visit_count_miss(&offer->visit, id) >= HOT_MISSES) {
            wanted[count++] = offer->pieces[i];
        }
    }
    if (count) {
        hybrid_shared_put(offer->sealed, &offer->visit, wanted, count,
                          offer->use);
    }
    hybrid_visit_leave(&offer->visit);
    return 0;
}

static void finish_offer(void *opaque, int ret)
{
    Offer *offer = opaque;

    WITH_QEMU_LOCK_GUARD(&offer->sealed->lock) {
        offer->sealed->pending_bytes -= offer->bytes;
        offer->sealed->nr_offers--;
    }
    for (unsigned i = 0; i < offer->count; i++) {
        g_bytes_unref(offer->pieces[i].bytes);
    }
    hybrid_folder_unref(offer->folder);
    bdrv_dec_in_flight(offer->bs);
    g_free(offer);
}

void coroutine_fn
hybrid_shared_co_offer(HybridSealed *sealed, HybridVisit *visit,
                       const HybridPiece *pieces, unsigned count, HybridUse use)
{
    HybridFolder *folder = NULL;
    bool backlog = false;
    Offer *offer;

    if (hybrid_shared_may_take(sealed, use.kind)) {
        folder = visit ? g_atomic_rc_box_acquire((void *)visit->folder) :
                         hybrid_shared_folder(sealed);
    }
    if (!folder) {
        return;
    }
    offer = g_new(Offer, 1);
    *offer = (Offer) { sealed->bs, sealed, folder,
                       visit ? *visit : hybrid_visit(folder), use };
    if (visit) {
        *visit = hybrid_visit(folder);
    }
    for (const HybridPiece *p = pieces; p < pieces + count; p++) {
        if (!p->from_shared) {
            offer->pieces[offer->count++] =
                (HybridStoredPiece) { p->id, g_bytes_ref(p->stored) };
            offer->bytes += g_bytes_get_size(p->stored);
        }
    }
    bdrv_inc_in_flight(sealed->bs);
    WITH_QEMU_LOCK_GUARD(&sealed->lock) {
        sealed->pending_bytes += offer->bytes;
        backlog = ++sealed->nr_offers > MAX_OFFERS;
    }

    /* If the SSD falls behind, a boot slows down, and other offers lapse. */
    if (!backlog) {
        thread_pool_submit_aio(consider_offer, offer, finish_offer, offer);
        return;
    }
    if (use.kind != HYBRID_USE_GUEST) {
        thread_pool_submit_co(consider_offer, offer);
    }
    hybrid_visit_leave(&offer->visit);
    finish_offer(offer, 0);
}

void hybrid_shared_describe(HybridSealed *sealed, HybridStatus *status)
{
    HybridFolder *folder = hybrid_shared_folder(sealed);
    HybridVisit visit = hybrid_visit(folder);

    if (!folder) {
        return;
    }
    WITH_QEMU_LOCK_GUARD(&sealed->lock) {
        status->pending_bytes += sealed->pending_bytes;
    }
    status->shared = g_new(HybridSharedStatus, 1);
    *status->shared = (HybridSharedStatus) {
        .folder = g_strdup(folder->path),
        .used_bytes = hybrid_visit_used(&visit),
        .hit_bytes = stat64_get(&sealed->hit_bytes),
        .rejected_blocks = stat64_get(&sealed->rejected_blocks),
    };
    HYBRID_COPY_TRAFFIC(status->shared, &sealed->io);
    hybrid_visit_leave(&visit);
    hybrid_folder_unref(folder);
}
