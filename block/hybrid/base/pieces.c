/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Fetching and checking the pieces of a sealed image
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "qemu/error-report.h"
#include "block/hybrid/base/private.h"

#define MIN_NAP_NS      (SCALE_MS / 2)
#define MAX_NAP_NS      (50 * SCALE_MS)

/* A process that holds a claim for longer is taken to be stopped. */
#define PATIENCE_NS     (3 * NANOSECONDS_PER_SECOND)

typedef struct Fetch {
    HybridSealed *sealed;
    HybridPiece *pieces;
    unsigned count;
    HybridUse use;
    HybridVisit visit;
    bool wants_claim;
} Fetch;

void hybrid_piece_clear(HybridPiece *piece)
{
    g_clear_pointer(&piece->stored, g_bytes_unref);
    g_clear_pointer(&piece->data, g_bytes_unref);
}

static GBytes *unpack(const HybridSealed *sealed, const HybridPiece *piece)
{
    g_autofree uint8_t *data = NULL;

    if (hybrid_piece_kind(piece->id) != HYBRID_PIECE_CHUNK ||
        piece->size == HYBRID_CHUNK_SIZE) {
        return g_bytes_ref(piece->stored);
    }
    data = g_malloc(HYBRID_CHUNK_SIZE);
    if (hybrid_decompress(sealed->super.codec,
                          g_bytes_get_data(piece->stored, NULL), piece->size,
                          data) < 0) {
        return NULL;
    }
    return g_bytes_new_take(g_steal_pointer(&data), HYBRID_CHUNK_SIZE);
}

/* Rule 1: the only place where a piece gets its @data. */
static bool check(const HybridSealed *sealed, HybridPiece *piece)
{
    g_autoptr(GBytes) data = unpack(sealed, piece);
    unsigned kind = hybrid_piece_kind(piece->id);
    uint8_t digest[HYBRID_DIGEST_SIZE];

    if (!data) {
        return false;
    }
    if (kind == HYBRID_PIECE_CHUNK || kind == HYBRID_PIECE_PAGE) {
        hybrid_chunk_digest(hybrid_fast_sha256, g_bytes_get_data(data, NULL),
                            digest);
    } else {
        hybrid_fast_sha256(g_bytes_get_data(data, NULL), piece->size, digest);
    }
    if (memcmp(digest, piece->digest, sizeof(digest)) != 0 ||
        (kind == HYBRID_PIECE_ROOT &&
         hybrid_root_check(data, sealed->super.size))) {
        return false;
    }
    piece->data = g_steal_pointer(&data);
    return true;
}

static bool load_shared(Fetch *f, HybridPiece *piece)
{
    HybridSealed *sealed = f->sealed;
    HybridStamp stamp = hybrid_use_stamp(f->use);
    int ret = hybrid_visit_get(&f->visit, piece->id, piece->size,
                               f->use.kind == HYBRID_USE_OTHER ? NULL : &stamp,
                               &piece->stored);

    if (ret == 0) {
        stat64_add(&sealed->io.reads, 1);
        stat64_add(&sealed->io.read_bytes, piece->size);
        ret = check(sealed, piece) ? 0 : -EILSEQ;
    }
    if (ret == -EILSEQ) {
        stat64_add(&sealed->rejected_blocks, HYBRID_CHUNK_BLOCKS);
        hybrid_visit_remove(&f->visit, piece->id);
        hybrid_piece_clear(piece);
    }
    piece->from_shared = ret == 0;
    hybrid_shared_note(sealed, piece->id, ret == 0);
    return ret == 0;
}

/* Returns how many are still missing, and gives the range of their ids. */
static unsigned load_all_shared(Fetch *f, uint64_t *first, uint64_t *last)
{
    unsigned missing = 0;

    for (HybridPiece *p = f->pieces; p < f->pieces + f->count; p++) {
        if (!p->data && !load_shared(f, p)) {
            *first = missing++ ? *first : p->id;
            *last = p->id;
        }
    }
    return missing;
}

/* Returns how many are missing, or -EAGAIN if somebody is fetching them. */
static int look_in_shared(void *opaque)
{
    Fetch *f = opaque;
    uint64_t first = 0, last = 0;
    int missing = load_all_shared(f, &first, &last);

    if (missing && f->wants_claim) {
        if (hybrid_visit_claim(&f->visit, first, last) == -EAGAIN) {
            missing = -EAGAIN;
        } else {
            /* Whoever had the claim before may just have finished. */
            missing = load_all_shared(f, &first, &last);
        }
    }
    if (missing <= 0 || !f->wants_claim) {
        hybrid_visit_leave(&f->visit);
    }
    return missing;
}

bool coroutine_fn hybrid_co_be_patient(HybridSealed *s, HybridPatience *p)
{
    int64_t nap = MIN(MAX(p->waited_ns / 4, MIN_NAP_NS), MAX_NAP_NS);

    if (p->waited_ns >= PATIENCE_NS || qatomic_read(&s->bs->quiesce_counter)) {
        return false;
    }
    p->waited_ns += nap;
    qemu_co_sleep_ns(QEMU_CLOCK_REALTIME, nap);
    return true;
}

static HybridPiece *first_missing(const Fetch *f)
{
    for (HybridPiece *p = f->pieces; p < f->pieces + f->count; p++) {
        if (!p->data) {
            return p;
        }
    }
    return NULL;
}

/* Returns whether any piece is still missing; if so, claims it if it should. */
static bool coroutine_fn GRAPH_RDLOCK
co_try_shared(HybridSealed *s, Fetch *f)
{
    bool for_all = f->use.kind >= HYBRID_USE_BOOT &&
                   hybrid_shared_may_take(f->sealed, f->use.kind);
    HybridPatience patience = { 0 };
    int missing = 1;

    if (for_all && f->sealed->super.profile.bytes &&
        hybrid_piece_kind(f->pieces->id) != HYBRID_PIECE_INDEX) {
        missing = thread_pool_submit_co(look_in_shared, f);
        if (missing) {
            hybrid_co_warm_around(s, first_missing(f)->id, f->use);
        }
    }
    f->wants_claim = for_all;
    while (missing) {
        missing = thread_pool_submit_co(look_in_shared, f);
        if (missing != -EAGAIN || !hybrid_co_be_patient(s, &patience)) {
            break;
        }
    }
    return missing;
}

/* A chunk that is cut short by the disk's end, or lies in several pages */
static int coroutine_fn GRAPH_RDLOCK
co_read_scattered(HybridSealed *s, HybridPiece *piece)
{
    uint64_t block = hybrid_piece_number(piece->id) * HYBRID_CHUNK_BLOCKS;
    uint64_t end = MIN(hybrid_blocks(s->super.size),
                       block + HYBRID_CHUNK_BLOCKS);
    uint8_t *data = g_malloc0(HYBRID_CHUNK_SIZE);
    int ret = 0;

    piece->stored = g_bytes_new_take(data, HYBRID_CHUNK_SIZE);
    if (hybrid_piece_kind(piece->id) != HYBRID_PIECE_CHUNK) {
        return 0;
    }
    while (block < end && ret == 0) {
        HybridRun run = hybrid_extents_lookup(&s->store->extents, block,
                                              end - block);

        /* Anything else is left as zeroes, for the digest to judge. */
        if (run.kind == HYBRID_RUN_DATA) {
            ret = hybrid_store_co_read_buf(s->store,
                                           hybrid_bytes(run.host_block),
                                           hybrid_bytes(run.count), data,
                                           BLKDBG_READ_AIO);
        }
        block += run.count;
        data += hybrid_bytes(run.count);
    }
    return ret;
}

/* Reads @first, and with it the missing pieces that follow it closely. */
static int coroutine_fn GRAPH_RDLOCK
co_read_stored(HybridSealed *s, Fetch *f, HybridPiece *first)
{
    uint64_t end = first->offset + first->size;
    HybridPiece *after = first + 1;
    g_autofree uint8_t *data = NULL;
    int ret;

    for (; after < f->pieces + f->count && !after->stored &&
           after->offset >= end && after->offset - end < HYBRID_BLOCK_SIZE;
         after++) {
        end = after->offset + after->size;
    }
    data = g_try_malloc(end - first->offset);
    ret = !data ? -ENOMEM :
          hybrid_store_co_read_buf(s->store, first->offset, end - first->offset,
                                   data, BLKDBG_READ_COMPRESSED);
    for (HybridPiece *p = first; ret == 0 && p < after; p++) {
        p->stored = g_bytes_new(data + (p->offset - first->offset), p->size);
    }
    return ret;
}

static int check_all(void *opaque)
{
    Fetch *f = opaque;

    for (HybridPiece *p = f->pieces; p < f->pieces + f->count; p++) {
        if (!p->data && !check(f->sealed, p)) {
            return -EIO;
        }
    }
    return 0;
}

static void report_damage(HybridSealed *s, uint64_t id)
{
    const char *name = hybrid_store_name(s->store);

    if (hybrid_piece_kind(id) == HYBRID_PIECE_INDEX) {
        warn_report("The boot profile of '%s' is damaged, and is not used",
                    name);
    } else if (qatomic_xchg(&s->reported_damage, true)) {
        return;
    } else if (hybrid_piece_kind(id) == HYBRID_PIECE_CHUNK) {
        error_report("'%s' is damaged: the data at offset %" PRIu64 " of the "
                     "disk is not what was sealed", name,
                     id * HYBRID_CHUNK_SIZE);
    } else {
        error_report("'%s' is damaged: its hash tree does not match its "
                     "content id", name);
    }
}

static int coroutine_fn GRAPH_RDLOCK co_read_file(HybridSealed *s, Fetch *f)
{
    int ret = 0;

    for (HybridPiece *p = f->pieces; p < f->pieces + f->count && !ret; p++) {
        if (!p->stored) {
            ret = p->offset ? co_read_stored(s, f, p) : co_read_scattered(s, p);
        }
    }
    if (ret == 0 && thread_pool_submit_co(check_all, f) < 0) {
        report_damage(s, first_missing(f)->id);
        ret = -EIO;
    }
    return ret;
}

int coroutine_fn hybrid_co_load_pieces(HybridSealed *s, HybridPiece *pieces,
                                       unsigned count, HybridUse use)
{
    HybridFolder *folder = hybrid_shared_folder(s);
    Fetch f = { s, pieces, count, use, hybrid_visit(folder) };
    int ret = 0;

    if (!folder || co_try_shared(s, &f)) {
        ret = co_read_file(s, &f);
        if (ret == 0 && folder) {
            hybrid_shared_co_offer(s, &f.visit, pieces, count, use);
        }
    }
    hybrid_visit_leave(&f.visit);
    g_clear_pointer(&folder, hybrid_folder_unref);
    return ret;
}
