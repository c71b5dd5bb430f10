/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Making a store, and reading one back
 */

#include "qemu/osdep.h"
#include "crypto/random.h"
#include "hybrid/salvage.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "qemu/memalign.h"
#include "hybrid/policy.h"
#include "block/hybrid/store/private.h"
#include "trace.h"

#define MAX_MISSING_TAIL (64ull << 30)

/* A floating tier has to work well at this part of its capacity. */
#define USUAL_FLOATING_PART 16

/* A sealed image keeps the pages of its hash tree there too. */
#define CACHED_CHUNKS   64
#define CACHED_PIECES   128

void hybrid_store_init(HybridStore *store, QemuMutex *lock, BdrvChild **child,
                       HybridStore *home)
{
    memset(store, 0, sizeof(*store));
    store->lock = lock;
    store->home = home;
    store->own = g_new0(StoreState, 1);
    store->own->child = child;
    qemu_co_mutex_init(&store->own->commit_lock);
    qemu_co_mutex_init(&store->own->fence_lock);
    qemu_co_mutex_init(&store->own->punch_lock);
}

void hybrid_store_destroy(HybridStore *store)
{
    hybrid_store_unload(store);
    g_free(store->own->path);
    g_free(store->own);
}

BdrvChild *hybrid_store_child(const HybridStore *store)
{
    return *store->own->child;
}

const char *hybrid_store_name(const HybridStore *store)
{
    return child_of(store)->bs->filename;
}

HybridCounters *hybrid_store_traffic(const HybridStore *store)
{
    return &store->own->io;
}

uint64_t hybrid_random(void)
{
    uint64_t value;

    qcrypto_random_bytes(&value, sizeof(value), &error_fatal);
    return value;
}

void hybrid_link_disown(HybridLink *link)
{
    link->token = hybrid_random();
    link->next_token = link->token;
    link->epoch++;
}

void hybrid_super_init(HybridSuper *super, const uint8_t *image_id,
                       const HybridLink *link)
{
    memset(super, 0, sizeof(*super));
    memcpy(super->image_id, image_id, HYBRID_ID_SIZE);
    super->generation = 1;
    super->salt = hybrid_random();
    super->master_bits = HYBRID_MAX_MASTER_BITS;
    if (link) {
        super->role = HYBRID_ROLE_TIER;
        super->self = *link;
        if (link->level < HYBRID_FAST_LEVELS) {
            super->master_bits = hybrid_tier_master_bits(
                link->capacity / (link->floats ? USUAL_FLOATING_PART : 1));
        }
    }
    super->log_master = MAX(1, HYBRID_SUPER_AREA >> super->master_bits);
}

void hybrid_super_format(const HybridSuper *super, uint8_t *area)
{
    g_autofree HybridSuper *copy = g_memdup2(super, sizeof(*super));

    memset(area, 0, HYBRID_SUPER_AREA);
    for (copy->generation = super->generation - 1;
         copy->generation <= super->generation; copy->generation++) {
        for (unsigned i = 0; i < HYBRID_SUPER_REPLICAS; i++) {
            hybrid_super_encode(copy, area +
                                hybrid_super_offset(i, copy->generation));
        }
    }
}

int coroutine_fn hybrid_store_co_read_super(HybridStore *store, Error **errp)
{
    QEMU_AUTO_VFREE uint8_t *area =
        qemu_blockalign(child_of(store)->bs, HYBRID_SUPER_AREA);
    g_autofree char *unknown = NULL;
    const char *problem;
    unsigned replicas;
    int ret;

    ret = hybrid_store_co_read_buf(store, 0, HYBRID_SUPER_AREA, area,
                                   BLKDBG_REFTABLE_LOAD);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read the superblock of '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    problem = hybrid_super_decode(&store->super, area, &replicas);
    if (problem) {
        error_setg(errp, "Cannot use '%s': %s", hybrid_store_name(store),
                   problem);
        return buffer_is_zero(area, HYBRID_SUPER_AREA) ? -ENODATA : -EINVAL;
    }
    unknown = hybrid_super_unknown_features(&store->super);
    if (unknown) {
        error_setg(errp, "'%s' uses features that this version does not "
                   "support: %s", hybrid_store_name(store), unknown);
        return -ENOTSUP;
    }
    return 0;
}

char *hybrid_store_path(HybridStore *store)
{
    BlockDriverState *bs = child_bs(child_of(store));
    char *path = NULL;

    WITH_QEMU_LOCK_GUARD(store->lock) {
        path = g_strdup(store->own->path);
    }
    if (hybrid_is_still_named(bs, path)) {
        return path;
    }
    g_free(path);
    path = hybrid_host_path(bs);

    QEMU_LOCK_GUARD(store->lock);
    if (path) {
        g_free(store->own->path);
        store->own->path = path;
    }
    return g_strdup(store->own->path);
}

/* Merely opening a pipe, a character device or a /proc file can do things. */
static int check_kind(const char *path, Error **errp)
{
    struct stat st;

    if (stat(path, &st) < 0 || S_ISBLK(st.st_mode)) {
        return 0;
    }
    if (!S_ISREG(st.st_mode)) {
        error_setg(errp, "'%s' is neither a file nor a block device", path);
        return -ENOTBLK;
    }
    if (st.st_size < HYBRID_SUPER_AREA) {
        error_setg(errp, "Cannot use '%s': it is too short to be in hybrid "
                   "format", path);
        return -EINVAL;
    }
    return 0;
}

int hybrid_peek_super(const char *path, HybridSuper *super, Error **errp)
{
    g_autofree uint8_t *area = NULL;
    const char *problem;
    unsigned replicas;
    int fd, ret = check_kind(path, errp);

    if (ret < 0) {
        return ret;
    }
    fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, errp);
    if (fd < 0) {
        return -errno;
    }
    area = g_malloc0(HYBRID_SUPER_AREA);
    ret = RETRY_ON_EINTR(read(fd, area, HYBRID_SUPER_AREA)) < 0 ? -errno : 0;
    qemu_close(fd);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read '%s'", path);
        return ret;
    }
    problem = hybrid_super_decode(super, area, &replicas);
    if (problem) {
        error_setg(errp, "Cannot use '%s': %s", path, problem);
        return -EINVAL;
    }
    return 0;
}

int64_t coroutine_fn hybrid_co_refresh_length(BlockDriverState *bs)
{
    int64_t ret = bdrv_primary_bs(bs) ?
                  hybrid_co_refresh_length(bdrv_primary_bs(bs)) : 0;

    if (ret >= 0) {
        ret = bdrv_co_refresh_total_sectors(bs, bs->total_sectors);
    }
    return ret < 0 ? ret : bdrv_co_getlength(bs);
}

int64_t coroutine_fn hybrid_store_co_length(HybridStore *store)
{
    BlockDriverState *bs = child_of(store)->bs;

    /* QEMU remembers each node's length, and reads zeroes beyond it. */
    if (bs->force_share || bs->open_flags & BDRV_O_INACTIVE) {
        return hybrid_co_refresh_length(bs);
    }
    return bdrv_co_getlength(bs);
}

/* Returns whether all of the data is there, or an error. */
static int coroutine_fn GRAPH_RDLOCK
co_verify_vouches(HybridStore *store, const HybridVouches *v, uint64_t length,
                  uint8_t *buf)
{
    unsigned max_run = hybrid_log_master_frames(&store->log);

    for (unsigned first = 0, count; first < v->count; first += count) {
        uint64_t block = v->host_block[first];
        int ret;

        for (count = 1; first + count < v->count && count < max_run; count++) {
            if (v->host_block[first + count] != block + count) {
                break;
            }
        }
        if (hybrid_bytes(block + count) > length) {
            return false;
        }
        ret = hybrid_store_co_read_buf(store, hybrid_bytes(block),
                                       hybrid_bytes(count), buf,
                                       BLKDBG_L2_LOAD);
        if (ret < 0) {
            return ret;
        }
        for (unsigned i = 0; i < count; i++) {
            if (hybrid_checksum(buf + hybrid_bytes(i), HYBRID_BLOCK_SIZE) !=
                v->checksum[first + i]) {
                return false;
            }
        }
    }
    return true;
}

static int coroutine_fn GRAPH_RDLOCK
co_replay(HybridStore *store, HybridReplay *replay, int64_t *length,
          const char **problem)
{
    QEMU_AUTO_VFREE uint8_t *buf =
        qemu_blockalign(child_of(store)->bs,
                        hybrid_master_size(&store->space));
    HybridPlace place;
    int ret;

    while (!*problem && hybrid_replay_wants(replay, &place)) {
        size_t present = MIN(place.bytes, *length - MIN(*length, place.offset));

        ret = present ? hybrid_store_co_read_buf(store, place.offset, present,
                                                 buf, BLKDBG_L2_LOAD) : 0;
        if (ret < 0) {
            return ret;
        }
        memset(buf + present, 0, place.bytes - present);
        *problem = hybrid_replay_feed(replay, buf);
        *length = hybrid_store_co_length(store);
        if (*length < 0) {
            return *length;
        }
    }
    if (*problem) {
        return 0;
    }
    ret = co_verify_vouches(store, hybrid_replay_doubts(replay), *length, buf);
    if (ret < 0) {
        return ret;
    }
    *problem = hybrid_replay_finish(replay, ret);
    trace_hybrid_replay(store, store->log.start, store->log.end,
                        replay->has_leftovers);
    return 0;
}

static const char *claim_map(HybridStore *store, HybridReplay *replay,
                             uint64_t length)
{
    uint64_t index = 0;

    /* Indexing takes time by the highest slot, however few there are. */
    hybrid_slots_end_replay(&store->slots);
    if (hybrid_bytes(store->slots.end) > length + MAX_MISSING_TAIL) {
        return "slots lie far beyond the end of the file";
    }
    if (store->super.self.floats) {
        hybrid_slots_set_reach(&store->slots, store->slots.end);
    }
    if (replay->salvage) {
        store->own->damage.lost_records = replay->damaged;
        return hybrid_salvage_map(replay, length, &store->own->damage.lost);
    }
    return hybrid_store_has_slots(store) ?
           hybrid_slots_index(&store->slots) :
           hybrid_extents_claim(&store->extents, &index, length);
}

static bool GRAPH_RDLOCK start_empty(HybridStore *store, uint64_t length)
{
    const HybridSuper *super = &store->super;
    uint64_t limit = super->self.present ? super->self.capacity : UINT64_MAX;

    store->own->fixed_length =
        hybrid_has_fixed_length(child_of(store)->bs) ? length : 0;
    store->own->loaded = true;
    store->own->home_ticket = 0;
    store->own->damage = (HybridDamage) { 0 };
    store->own->tried_generation = 0;
    store->own->has_synced = false;
    store->own->sealed_home_ticket = 0;
    store->own->to_punch = g_array_new(false, false, sizeof(HybridPlace));
    hybrid_space_init(&store->space, super->master_bits, limit);
    if (hybrid_store_has_slots(store)) {
        hybrid_log_init(&store->log, super, &store->space, &hybrid_slots_ops,
                        &store->slots);
        return hybrid_slots_init(&store->slots, &store->log,
                                 super->self.capacity);
    }
    hybrid_log_init(&store->log, super, &store->space, &hybrid_extents_ops,
                    &store->extents);
    hybrid_extents_init(&store->extents, &store->log);
    store->extents.journal.is_allowed = !store->home &&
                                        !hybrid_super_is_sealed(super);
    store->own->chunks = hybrid_cache_new(hybrid_super_is_sealed(super) ?
                                     CACHED_PIECES : CACHED_CHUNKS);
    return true;
}

static int coroutine_fn GRAPH_RDLOCK
co_load(HybridStore *store, HybridLoadMode mode, const GByteArray *notes,
        Error **errp)
{
    int64_t length = hybrid_store_co_length(store);
    const char *problem = NULL;
    HybridReplay replay;
    int ret = length < 0 ? length : start_empty(store, length) ? 0 : -ENOMEM;

    if (ret == 0) {
        hybrid_replay_init(&replay, &store->log, &store->super,
                           mode == HYBRID_LOAD_SALVAGE);
        replay.outline = mode == HYBRID_LOAD_OUTLINE;
        ret = co_replay(store, &replay, &length, &problem);
        if (ret == 0 && !problem && notes) {
            problem = hybrid_replay_notes(&replay, notes);
        }
        if (ret == 0 && !problem) {
            problem = claim_map(store, &replay, length);
        }
        store->own->damage.problem = replay.damage;

        /* A rejected commit must be overwritten before it can come true. */
        store->log.changes += replay.has_leftovers;
        hybrid_replay_destroy(&replay);
    }
    if (ret == 0 && !problem) {
        /* Only now: a copy of a file may end within its last master block. */
        if (store->own->fixed_length &&
            store->own->fixed_length <
                hybrid_master_offset(&store->space, store->space.limit)) {
            hybrid_space_set_limit(&store->space, store->own->fixed_length);
        }
        hybrid_log_update_reserve(&store->log);
        return 0;
    }

    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read the log of '%s'",
                         hybrid_store_name(store));
    } else {
        error_setg(errp, "'%s' is damaged: %s", hybrid_store_name(store),
                   problem);
    }
    hybrid_store_unload(store);
    return ret < 0 ? ret : -EILSEQ;
}

/* Until the notes are committed, the log must not grow into what they free. */
static void retire_masters(HybridSpace *space, const HybridRangeMap *masters)
{
    HybridSpan span = { 0 };

    while (hybrid_rangemap_next_span(masters, &span)) {
        for (uint64_t i = span.block; i < span.block + span.count; i++) {
            uint64_t offset = hybrid_master_offset(space, i);

            if (hybrid_space_claim_page(space, offset, space->master_bits -
                                                       HYBRID_BLOCK_BITS)) {
                hybrid_space_retire(space, offset, hybrid_master_size(space),
                                    true);
            }
        }
    }
}

int coroutine_fn
hybrid_store_co_load(HybridStore *store, HybridLoadMode mode, Error **errp)
{
    g_autoptr(GByteArray) notes = g_byte_array_new();
    HybridRangeMap durable;
    int ret = co_load(store, mode, NULL, errp);

    if (ret == 0 && !hybrid_resume_collect(store, notes, errp)) {
        hybrid_store_unload(store);
        return -ESTALE;
    }
    if (!notes->len) {
        return ret;
    }
    durable = store->space.taken;
    store->space.taken = (HybridRangeMap) { 0 };
    hybrid_store_unload(store);
    ret = co_load(store, mode, notes, errp);
    if (ret == 0) {
        retire_masters(&store->space, &durable);
    }
    hybrid_rangemap_clear(&durable);

    /* The store itself has proved sound. */
    return ret == -EILSEQ ? -ESTALE : ret;
}

void hybrid_store_unload(HybridStore *store)
{
    if (store->own->loaded) {
        hybrid_slots_destroy(&store->slots);
        store->slots.end = 0;
        hybrid_rangemap_clear(&store->own->damage.lost);
        hybrid_extents_destroy(&store->extents);
        hybrid_log_destroy(&store->log);
        hybrid_space_destroy(&store->space);
        g_clear_pointer(&store->own->to_punch, g_array_unref);
        g_clear_pointer(&store->own->chunks, hybrid_cache_free);
        store->own->loaded = false;
    }
}

bool hybrid_store_is_loaded(const HybridStore *store)
{
    return store->own->loaded;
}
