/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The folder of a shared copy, as many processes use it at once
 *
 * The ledger holds a header, and after it a table of recent misses.  Locks on
 * its bytes order the processes: byte 0 guards the header, and byte 1 + N is
 * the claim to piece N.  No link is followed, and no lock is awaited for long.
 */

#include "qemu/osdep.h"
#include <dirent.h>
#include "qemu/bswap.h"
#include "qemu/timer.h"
#include "qemu/units.h"
#include "block/hybrid/base/base.h"
#include "block/hybrid/base/folder.h"

#define OPEN_FLAGS      (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

#define MISS_TABLE      4096
#define MISS_SLOTS      8192
#define MISS_SLOT_SIZE  4

/* The ledger and the empty folder, which count against the limit */
#define OVERHEAD        (48 * KiB)

#define HEADER_LOCK_TRIES   2000
#define HEADER_LOCK_WAIT_US 1000

typedef struct Listed {
    int64_t used;
    uint64_t cost;
    char name[HYBRID_PIECE_NAME_SIZE];
} Listed;

static int64_t nanoseconds(struct timespec time)
{
    return MIN(MAX(time.tv_sec, 0), UINT32_MAX) * NANOSECONDS_PER_SECOND +
           time.tv_nsec;
}

int64_t hybrid_file_time(void)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return nanoseconds(now);
}

static void clear_folder(void *opaque)
{
    HybridFolder *folder = opaque;

    g_free(folder->path);
    g_free(folder->fast_dir);
    g_free(folder->base_path);
}

void hybrid_folder_unref(HybridFolder *folder)
{
    g_atomic_rc_box_release_full(folder, clear_folder);
}

static bool enter(HybridVisit *v)
{
    if (v->dir < 0) {
        v->dir = open(v->folder->path, O_RDONLY | O_DIRECTORY | OPEN_FLAGS);
    }
    return v->dir >= 0;
}

/* What root makes, the guests' user must be able to go on with. */
static void hand_over(int fd, const struct stat *parent, mode_t mode)
{
    if (geteuid() != 0 || fchown(fd, parent->st_uid, parent->st_gid) == 0) {
        fchmod(fd, parent->st_mode & mode);
    }
}

static bool enter_or_make(HybridVisit *v)
{
    const HybridFolder *folder = v->folder;
    struct stat parent;
    bool made;

    if (enter(v)) {
        return true;
    }
    if ((folder->needs_mark && !hybrid_is_fast_dir(folder->fast_dir)) ||
        stat(folder->fast_dir, &parent) < 0) {
        return false;
    }
    made = mkdir(folder->path, 0700) == 0;
    if (enter(v) && made) {
        hand_over(v->dir, &parent, folder->mode | S_ISGID);
    }
    return v->dir >= 0;
}

static int create_file(HybridVisit *v, const char *name)
{
    int fd = openat(v->dir, name, O_RDWR | O_CREAT | O_EXCL | OPEN_FLAGS, 0600);
    struct stat parent;

    if (fd >= 0 && fstat(v->dir, &parent) == 0) {
        hand_over(fd, &parent, 0666);
    }
    return fd;
}

/* A file with another name too, or a device, is somebody else's. */
static int open_file(HybridVisit *v, const char *name, int flags,
                     struct stat *st)
{
    int fd;

    if (fstatat(v->dir, name, st, AT_SYMLINK_NOFOLLOW) < 0) {
        return -errno;
    }
    if (!S_ISREG(st->st_mode)) {
        return -EILSEQ;
    }
    fd = openat(v->dir, name, flags | OPEN_FLAGS);
    if (fd < 0) {
        return -errno;
    }
    if (fstat(fd, st) < 0 || !S_ISREG(st->st_mode) || st->st_nlink > 1) {
        close(fd);
        return -EILSEQ;
    }
    return fd;
}

static bool open_ledger(HybridVisit *v)
{
    struct stat st;

    for (unsigned i = 0; i < 2 && v->ledger < 0 && enter_or_make(v); i++) {
        v->ledger = open_file(v, HYBRID_LEDGER_NAME, O_RDWR, &st);
        if (v->ledger == -EILSEQ) {
            unlinkat(v->dir, HYBRID_LEDGER_NAME, 0);
        }
        if (v->ledger < 0) {
            v->ledger = create_file(v, HYBRID_LEDGER_NAME);
        }
    }
    return v->ledger >= 0;
}

void hybrid_visit_leave(HybridVisit *v)
{
    if (v->ledger >= 0) {
        close(v->ledger);
    }
    if (v->dir >= 0) {
        close(v->dir);
    }
    *v = hybrid_visit(v->folder);
}

bool hybrid_visit_has(HybridVisit *v, uint64_t id)
{
    char name[HYBRID_PIECE_NAME_SIZE];
    struct stat st;

    hybrid_piece_name(id, name);
    return enter(v) && fstatat(v->dir, name, &st, AT_SYMLINK_NOFOLLOW) == 0;
}

static void set_used(int fd, int64_t used)
{
    struct timespec time = { used / NANOSECONDS_PER_SECOND,
                             used % NANOSECONDS_PER_SECOND };

    futimens(fd, used ? (struct timespec[]) { time, time } : NULL);
}

int hybrid_visit_get(HybridVisit *v, uint64_t id, size_t size,
                     const HybridStamp *stamp, GBytes **bytes)
{
    char name[HYBRID_PIECE_NAME_SIZE];
    g_autofree uint8_t *data = NULL;
    struct stat st;
    int fd, ret = -EILSEQ;

    hybrid_piece_name(id, name);
    fd = enter(v) ? open_file(v, name, O_RDONLY, &st) : -ENOENT;
    if (fd < 0) {
        return fd;
    }
    if (st.st_size == size) {
        data = g_malloc(size);
    }
    if (data && RETRY_ON_EINTR(pread(fd, data, size, 0)) == size) {
        *bytes = g_bytes_new_take(g_steal_pointer(&data), size);
        ret = 0;
        if (stamp && (!stamp->used || nanoseconds(st.st_mtim) < stamp->used)) {
            set_used(fd, stamp->used);
        }
    }
    close(fd);
    return ret;
}

void hybrid_visit_remove(HybridVisit *v, uint64_t id)
{
    char name[HYBRID_PIECE_NAME_SIZE];

    hybrid_piece_name(id, name);
    if (enter(v)) {
        unlinkat(v->dir, name, 0);
    }
}

/* Locks only save work and room, so a file system may do without them. */
static int lock_ledger(HybridVisit *v, uint64_t first, uint64_t count)
{
    int ret = qemu_lock_fd(v->ledger, first, count, true);

    return ret == -ENOLCK || ret == -ENOTSUP || ret == -ENOSYS ? 0 : ret;
}

int hybrid_visit_claim(HybridVisit *v, uint64_t first, uint64_t last)
{
    return open_ledger(v) ? lock_ledger(v, 1 + first, last - first + 1) : -EIO;
}

/* A slot has a count in its low byte, and the rest of the id above that. */
unsigned hybrid_visit_count_miss(HybridVisit *v, uint64_t id)
{
    off_t place = MISS_TABLE + id % MISS_SLOTS * MISS_SLOT_SIZE;
    uint32_t tag = id / MISS_SLOTS << 8;
    uint8_t slot[MISS_SLOT_SIZE] = { 0 };
    unsigned count;

    if (!open_ledger(v) || pread(v->ledger, slot, sizeof(slot), place) < 0) {
        return 0;
    }
    count = (ldl_le_p(slot) & ~UINT8_MAX) == tag ? slot[0] : 0;
    count = MIN(count + 1, UINT8_MAX);
    stl_le_p(slot, tag | count);
    return pwrite(v->ledger, slot, sizeof(slot), place) < 0 ? 0 : count;
}

static int by_time_of_use(const void *a, const void *b)
{
    const Listed *x = a, *y = b;

    return (x->used > y->used) - (x->used < y->used);
}

/* The pieces, oldest first.  Removes what dead processes left unfinished. */
static GArray *list_pieces(HybridVisit *v, uint64_t *total)
{
    GArray *list = g_array_new(false, false, sizeof(Listed));
    int fd = openat(v->dir, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *dir = fd < 0 ? NULL : fdopendir(fd);
    int64_t now = hybrid_file_time();
    struct dirent *entry;
    struct stat st;

    *total = 0;
    while (dir && (entry = readdir(dir))) {
        Listed piece;

        if (fstatat(v->dir, entry->d_name, &st, AT_SYMLINK_NOFOLLOW) < 0) {
            continue;
        }
        piece.used = MIN(nanoseconds(st.st_mtim), now);
        piece.cost = hybrid_piece_cost(MIN(st.st_size, 1 * TiB));
        if (hybrid_is_piece_name(entry->d_name)) {
            g_strlcpy(piece.name, entry->d_name, sizeof(piece.name));
            g_array_append_val(list, piece);
            *total += piece.cost;
        } else if (g_str_has_prefix(entry->d_name, HYBRID_TEMPORARY_PREFIX) &&
                   (now - piece.used) / NANOSECONDS_PER_SECOND >
                   HYBRID_TEMPORARY_LIFE_SECONDS) {
            unlinkat(v->dir, entry->d_name, 0);
        }
    }
    if (dir) {
        closedir(dir);
    } else if (fd >= 0) {
        close(fd);
    }
    g_array_sort(list, by_time_of_use);
    return list;
}

static uint64_t capacity(const HybridVisit *v)
{
    return v->folder->limit - MIN(v->folder->limit, OVERHEAD);
}

/* Evicts down to @target as far as it may.  Returns what is left in use. */
static uint64_t evict(HybridVisit *v, uint64_t target, int64_t before)
{
    int64_t expired = hybrid_file_time() -
                      HYBRID_PIECE_LIFE_SECONDS * NANOSECONDS_PER_SECOND;
    uint64_t used;
    g_autoptr(GArray) list = list_pieces(v, &used);

    for (unsigned i = 0; i < list->len; i++) {
        const Listed *piece = &g_array_index(list, Listed, i);

        if (piece->used >= expired && used <= capacity(v) &&
            (used <= target || piece->used >= before)) {
            break;
        }
        if (unlinkat(v->dir, piece->name, 0) == 0 || errno == ENOENT) {
            used -= piece->cost;
        }
    }
    return used;
}

static bool lock_header(HybridVisit *v)
{
    for (unsigned i = 0; i < HEADER_LOCK_TRIES && open_ledger(v); i++) {
        int ret = lock_ledger(v, 0, 1);

        if (ret != -EAGAIN) {
            return ret == 0;
        }
        g_usleep(HEADER_LOCK_WAIT_US);
    }
    return false;
}

/* Without a good ledger, the files are counted. */
static uint64_t read_used(HybridVisit *v, int ledger)
{
    uint8_t data[HYBRID_LEDGER_HEADER];
    ssize_t size = ledger < 0 ? 0 : pread(ledger, data, sizeof(data), 0);
    HybridLedger header;

    if (hybrid_ledger_decode(&header, data, MAX(size, 0))) {
        g_array_unref(list_pieces(v, &header.used));
    }
    return header.used;
}

static bool unlock_header(HybridVisit *v, uint64_t used)
{
    HybridLedger header = { .used = used };
    uint8_t data[HYBRID_LEDGER_HEADER];
    bool ok;

    g_strlcpy(header.base_path, v->folder->base_path, sizeof(header.base_path));
    hybrid_ledger_encode(&header, data);
    ok = pwrite(v->ledger, data, sizeof(data), 0) == sizeof(data);
    qemu_unlock_fd(v->ledger, 0, 1);
    return ok;
}

static uint64_t cost_of(const HybridStoredPiece *piece)
{
    return hybrid_piece_cost(g_bytes_get_size(piece->bytes));
}

/* Books room for the first pieces, and returns how many they are. */
static unsigned reserve(HybridVisit *v, const HybridStoredPiece *pieces,
                        unsigned count, int64_t evicts_before)
{
    uint64_t room = capacity(v), wanted = 0, used;
    unsigned granted = 0;

    if (!lock_header(v)) {
        return 0;
    }
    for (unsigned i = 0; i < count; i++) {
        wanted += cost_of(&pieces[i]);
    }
    used = read_used(v, v->ledger);
    if (used + wanted > room) {
        /* Listing the folder is dear, so it frees more than is needed. */
        used = evict(v, room - MIN(room, wanted + room / 16), evicts_before);
    }
    while (granted < count && used + cost_of(&pieces[granted]) <= room) {
        used += cost_of(&pieces[granted++]);
    }
    return unlock_header(v, used) ? granted : 0;
}

/* Nothing is synced: what a power cut spoils fails its digest. */
static bool publish(HybridVisit *v, const HybridStoredPiece *piece,
                    int64_t used)
{
    g_autofree char *temporary =
        g_strdup_printf(HYBRID_TEMPORARY_PREFIX "%08x%08x", g_random_int(),
                        g_random_int());
    char name[HYBRID_PIECE_NAME_SIZE];
    size_t size;
    const void *data = g_bytes_get_data(piece->bytes, &size);
    int fd = create_file(v, temporary);
    bool ok = fd >= 0 && qemu_write_full(fd, data, size) == size;

    if (fd < 0) {
        return false;
    }
    if (used) {
        set_used(fd, used);
    }
    close(fd);
    hybrid_piece_name(piece->id, name);
    if (!ok || renameat(v->dir, temporary, v->dir, name) < 0) {
        unlinkat(v->dir, temporary, 0);
        return false;
    }
    return true;
}

unsigned hybrid_visit_put(HybridVisit *v, const HybridStoredPiece *pieces,
                          unsigned count, HybridStamp stamp)
{
    unsigned done = 0;
    struct stat st;

    /* The folder may have been deleted while the pieces were being read. */
    if (v->dir >= 0 && fstat(v->dir, &st) == 0 && !st.st_nlink) {
        hybrid_visit_leave(v);
    }
    count = reserve(v, pieces, count, stamp.evicts_before);
    while (done < count && publish(v, &pieces[done], stamp.used)) {
        done++;
    }
    return done;
}

void hybrid_visit_tidy(HybridVisit *v)
{
    if (enter(v) && lock_header(v)) {
        unlock_header(v, evict(v, capacity(v), 0));
    }
}

uint64_t hybrid_visit_used(HybridVisit *v)
{
    struct stat st;
    uint64_t used;
    int fd;

    if (!enter(v)) {
        return 0;
    }
    fd = open_file(v, HYBRID_LEDGER_NAME, O_RDONLY, &st);
    used = read_used(v, fd);
    if (fd >= 0) {
        close(fd);
    }
    return used;
}
