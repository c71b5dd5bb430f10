/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Shrinking the floating tier of a stopped image, from outside
 *
 * Only a tier that was closed with nothing dirty is touched, and only under
 * QEMU's locks on its file.  Its token stays, so home need not be told.  Slots
 * go by ordinary commits, or all at once by a superblock that names a new,
 * empty log.  Their room is given back once that is durable.
 *
 * Whoever opens a tier *holds* it first, which makes a shrinker stop.
 */

#include "qemu/osdep.h"
#include "hybrid/replay.h"
#include "block/hybrid/pool/pool.h"
#include "block/hybrid/tier/tier.h"

#define OPEN_FLAGS      (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

/* Bytes of the file that are locked; see block/file-posix.c for the first. */
#define USES_AT         100
#define DENIES_AT       200
#define PERMISSIONS     4
#define HOLDER_AT       300
#define SHRINKER_AT     301

#define PATIENCE_MS     5000
#define LOOK_MS         10

/* Heats, and above them the rank of a pinned slot */
#define RANKS           257

typedef struct Stopped {
    int fd;
    HybridSuper super;
    HybridSpace space;
    HybridLog log;
    HybridSlots slots;
    uint8_t buffer[1 << HYBRID_MAX_MASTER_BITS];
} Stopped;

static bool is_locked(int fd, int64_t offset, int64_t bytes)
{
    return qemu_lock_fd_test(fd, offset, bytes, true) == -EAGAIN;
}

int hybrid_tier_hold(const char *path)
{
    int fd = open(path, O_RDONLY | (OPEN_FLAGS & ~O_NOFOLLOW));

    if (fd >= 0 && qemu_lock_fd(fd, HOLDER_AT, 1, false) < 0) {
        close(fd);
        return -1;
    }
    for (int ms = 0; fd >= 0 && ms < PATIENCE_MS &&
                     is_locked(fd, SHRINKER_AT, 1); ms += LOOK_MS) {
        g_usleep(LOOK_MS * 1000ul);
    }
    return fd;
}

static bool is_wanted(const Stopped *t)
{
    return is_locked(t->fd, HOLDER_AT, 1);
}

/* As a node would that has every permission, and shares none. */
static bool take_locks(const Stopped *t)
{
    return qemu_lock_fd(t->fd, SHRINKER_AT, 1, true) == 0 && !is_wanted(t) &&
           qemu_lock_fd(t->fd, USES_AT, PERMISSIONS, false) == 0 &&
           qemu_lock_fd(t->fd, DENIES_AT, PERMISSIONS, false) == 0 &&
           !is_locked(t->fd, USES_AT, PERMISSIONS) &&
           !is_locked(t->fd, DENIES_AT, PERMISSIONS);
}

static bool read_buffer(Stopped *t, uint64_t offset, size_t bytes)
{
    ssize_t got = pread(t->fd, t->buffer, bytes, offset);

    if (got >= 0) {
        memset(t->buffer + got, 0, bytes - got);
    }
    return got >= 0;
}

/* The sync is for what a shrinker that was killed may have left. */
static bool may_shrink(Stopped *t)
{
    const HybridSuper *super = &t->super;
    unsigned replicas;

    return qemu_fdatasync(t->fd) == 0 && read_buffer(t, 0, HYBRID_SUPER_AREA) &&
           !hybrid_super_decode(&t->super, t->buffer, &replicas) &&
           super->role == HYBRID_ROLE_TIER && super->self.floats &&
           !super->incompatible && !super->autoclear &&
           !(super->flags & HYBRID_STORE_OPEN) && !super->self.flags;
}

static bool write_super(Stopped *t)
{
    bool ok = true;
    size_t size;

    t->super.generation++;
    size = hybrid_super_encode(&t->super, t->buffer);
    for (unsigned i = 0; ok && i < HYBRID_SUPER_REPLICAS; i++) {
        ok = pwrite(t->fd, t->buffer, size,
                    hybrid_super_offset(i, t->super.generation)) == size;
    }
    return ok && qemu_fdatasync(t->fd) == 0;
}

/* The superblock takes no new room, so this works on a full file system. */
static bool empty(Stopped *t)
{
    t->super.salt = hybrid_random();
    t->super.log_master = MAX(1, HYBRID_SUPER_AREA >> t->super.master_bits);
    t->super.log_start = 0;
    t->super.log_durable = 0;
    return write_super(t) && ftruncate(t->fd, HYBRID_SUPER_AREA) == 0;
}

static bool load(Stopped *t, uint64_t length)
{
    HybridReplay replay;
    HybridPlace place;
    bool ok;

    hybrid_space_init(&t->space, t->super.master_bits, t->super.self.capacity);
    hybrid_log_init(&t->log, &t->super, &t->space, &hybrid_slots_ops,
                    &t->slots);
    ok = hybrid_slots_init(&t->slots, &t->log, t->super.self.capacity);
    hybrid_replay_init(&replay, &t->log, &t->super, false);
    while (ok && hybrid_replay_wants(&replay, &place)) {
        ok = !is_wanted(t) && read_buffer(t, place.offset, place.bytes) &&
             !hybrid_replay_feed(&replay, t->buffer);
    }
    if (ok) {
        hybrid_replay_doubts(&replay);

        /* The superblock that closed it came after its last commit. */
        ok = !hybrid_replay_finish(&replay, true);
        hybrid_slots_end_replay(&t->slots);
    }
    hybrid_replay_destroy(&replay);
    if (!ok || hybrid_bytes(t->slots.end) > length) {
        return false;
    }
    hybrid_slots_set_reach(&t->slots, t->slots.end);
    return !hybrid_slots_index(&t->slots);
}

static void unload(Stopped *t)
{
    hybrid_slots_destroy(&t->slots);
    hybrid_log_destroy(&t->log);
    hybrid_space_destroy(&t->space);
}

static void rank_slots(Stopped *t)
{
    HybridPolicy *policy = hybrid_policy_new(NULL, NULL);
    GBytes *pinned = hybrid_log_section(&t->log, HYBRID_PINNED_SLOTS);
    size_t size = 0;
    const uint8_t *mask = pinned ? g_bytes_get_data(pinned, &size) : NULL;

    hybrid_policy_set_tier(policy, HYBRID_LEVEL_FAST, &t->slots);
    hybrid_policy_restore(policy, HYBRID_LEVEL_FAST,
                          hybrid_log_section(&t->log, HYBRID_HEAT));
    hybrid_policy_free(policy);
    for (uint32_t i = 0; i < t->slots.end; i++) {
        HybridSlot *slot = &t->slots.slot[i];

        slot->heat = i / 8 < size && mask[i / 8] >> i % 8 & 1 ? RANKS - 1 :
                     MIN(slot->heat, RANKS - 2);
    }
}

/* Of equal slots the first stay, so that the holes are few. */
static void keep_hottest(Stopped *t, uint64_t count)
{
    HybridSlots *map = &t->slots;
    uint64_t quota[RANKS] = { 0 };

    rank_slots(t);
    for (uint32_t i = 0; i < map->end; i++) {
        quota[map->slot[i].heat] += hybrid_slot_is_current(&map->slot[i]);
    }
    for (unsigned rank = RANKS; rank--;) {
        quota[rank] = MIN(quota[rank], count);
        count -= quota[rank];
    }
    for (uint32_t i = 0; i < map->end; i++) {
        const HybridSlot *slot = &map->slot[i];

        if (hybrid_slot_is_current(slot) && quota[slot->heat]) {
            quota[slot->heat]--;
        } else if (slot->state != HYBRID_SLOT_FREE) {
            hybrid_slots_remove(map, i, false);
        }
    }
}

static bool write_sealed(Stopped *t)
{
    HybridLog *log = &t->log;
    const GByteArray *frames = log->sealed->frames;
    g_autoptr(GArray) freed = NULL;
    bool ok = hybrid_log_place(log);

    for (uint64_t i = 0; ok && i < hybrid_blocks(frames->len); i++) {
        ok = pwrite(t->fd, frames->data + hybrid_bytes(i), HYBRID_FRAME_SIZE,
                    hybrid_log_frame_offset(log, log->end + i)) ==
             HYBRID_FRAME_SIZE;
    }
    if (!ok || qemu_fdatasync(t->fd) < 0) {
        return false;
    }
    freed = hybrid_log_finish(log);
    for (unsigned i = 0; i < freed->len; i++) {
        HybridPlace place = g_array_index(freed, HybridPlace, i);

        hybrid_space_free(&t->space, place.offset, place.bytes);
    }
    return true;
}

static bool write_log_position(Stopped *t)
{
    hybrid_log_describe(&t->log, &t->super);
    t->super.log_durable = t->log.end;
    if (!write_super(t)) {
        return false;
    }
    t->log.session = t->super.generation;
    hybrid_log_trim(&t->log, &t->super);
    return true;
}

/* A savepoint that begins after the change frees all of the old log. */
static bool commit(Stopped *t)
{
    HybridLog *log = &t->log;
    uint64_t old_end = log->end;
    bool ok = write_log_position(t);

    while (ok && log->start <= old_end) {
        if (log->end > old_end) {
            hybrid_log_hurry(log, HYBRID_MAX_MASTERS);
        }
        log->changes++;
        hybrid_log_seal(log);
        while (ok && log->sealed) {
            ok = write_sealed(t);
        }
        if (ok && log->savepoint == HYBRID_SAVEPOINT_DURABLE) {
            ok = write_log_position(t);
        }
        ok = ok && !is_wanted(t);
    }
    return ok;
}

static bool is_free(const Stopped *t, const HybridRangeMap *log, uint64_t slot)
{
    return !hybrid_rangemap_get(log,
                                slot / hybrid_log_master_frames(&t->log)) &&
           (slot >= t->slots.end ||
            t->slots.slot[slot].state == HYBRID_SLOT_FREE);
}

static void give_back(Stopped *t)
{
    uint64_t end = hybrid_blocks(MAX(lseek(t->fd, 0, SEEK_END), 0));
    HybridRangeMap log = { 0 };

    for (unsigned i = 0; i < t->log.masters->len; i++) {
        hybrid_rangemap_set(&log, g_array_index(t->log.masters, uint32_t, i), 1,
                            1);
    }
    end = MIN(end, t->slots.nr_slots);
    for (uint64_t first = hybrid_blocks(HYBRID_SUPER_AREA), after; first < end;
         first = after + 1) {
        for (after = first; after < end && is_free(t, &log, after);) {
            after++;
        }
        if (after > first &&
            (is_wanted(t) ||
             fallocate(t->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                       hybrid_bytes(first), hybrid_bytes(after - first)) < 0)) {
            break;
        }
    }
    hybrid_rangemap_clear(&log);
}

static int64_t held_bytes(const Stopped *t)
{
    struct stat st;

    return fstat(t->fd, &st) < 0 ? -errno : st.st_blocks * 512;
}

static int shrink_in_part(Stopped *t, uint64_t length, uint64_t size)
{
    uint64_t overhead = (3ull << t->super.master_bits) + HYBRID_SUPER_AREA;
    int ret = -EIO;

    if (load(t, length)) {
        overhead += t->log.sections.bytes;
        size -= MIN(size, overhead + size / 128);
        if (t->slots.count[HYBRID_SLOT_DIRTY]) {
            ret = -EINVAL;
        } else if (!size) {
            ret = -ENOSPC;
        } else {
            keep_hottest(t, size >> HYBRID_BLOCK_BITS);
            errno = 0;
            ret = commit(t) ? 0 : errno == ENOSPC ? -ENOSPC : -EIO;
        }
    }
    if (ret == 0) {
        give_back(t);
    }
    unload(t);
    return ret;
}

static int64_t shrink_open_file(Stopped *t, uint64_t size)
{
    struct stat st;
    int ret;

    if (fstat(t->fd, &st) < 0 || !S_ISREG(st.st_mode) || st.st_nlink > 1) {
        return -EINVAL;
    }
    if (!take_locks(t)) {
        return -EBUSY;
    }
    if (!may_shrink(t)) {
        return -EINVAL;
    }
    if (held_bytes(t) <= size) {
        return held_bytes(t);
    }
    ret = shrink_in_part(t, st.st_size, size);

    /* No room for the commit, or none for any slot */
    if (ret == -ENOSPC) {
        ret = may_shrink(t) && empty(t) ? 0 : -EIO;
    }
    return ret < 0 ? ret : held_bytes(t);
}

static int64_t shrink(const char *folder, const char *name, uint64_t size)
{
    g_autofree char *path = g_build_filename(folder, name, NULL);
    g_autofree Stopped *t = g_new0(Stopped, 1);
    struct stat st;
    int64_t ret;

    if (lstat(path, &st) < 0 || !S_ISREG(st.st_mode)) {
        return -EINVAL;
    }
    t->fd = open(path, O_RDWR | OPEN_FLAGS);
    if (t->fd < 0) {
        return -errno;
    }
    ret = shrink_open_file(t, size);
    close(t->fd);
    return ret;
}

static void __attribute__((constructor)) register_shrinker(void)
{
    hybrid_pool_set_shrinker(HYBRID_MEMBER_TIER, shrink);
}
