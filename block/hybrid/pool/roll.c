/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading, writing and locking a pool's roll
 */

#include "qemu/osdep.h"
#include "hybrid/seal.h"
#include "qapi/error.h"
#include "qemu/bswap.h"
#include "block/hybrid/pool/private.h"

#define OPEN_FLAGS (O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC)

bool hybrid_is_fast_dir(const char *path)
{
    g_autofree char *mark = g_build_filename(path, HYBRID_FAST_DIR_MARK, NULL);

    return g_path_is_absolute(path) &&
           g_file_test(mark, G_FILE_TEST_IS_REGULAR);
}

int hybrid_roll_open_beside(const HybridRoll *roll, const char *name, int flags)
{
    struct stat st;
    int fd;

    if (fstatat(roll->folder_fd, name, &st, AT_SYMLINK_NOFOLLOW) < 0) {
        return -1;
    }
    errno = EINVAL;
    fd = S_ISREG(st.st_mode) ?
         openat(roll->folder_fd, name, flags | OPEN_FLAGS) : -1;
    if (fd >= 0 &&
        (fstat(fd, &st) < 0 || !S_ISREG(st.st_mode) || st.st_nlink > 1)) {
        close(fd);
        errno = EINVAL;
        return -1;
    }
    return fd;
}

/* Whoever may read or write the folder may do so to the roll. */
static void match_folder(const HybridRoll *roll)
{
    struct stat st;

    if (fstat(roll->folder_fd, &st) < 0) {
        return;
    }
    if (fchown(roll->fd, st.st_uid, st.st_gid) < 0 &&
        fchown(roll->fd, -1, st.st_gid) < 0) {
        st.st_mode &= ~S_IRWXG | (st.st_mode & S_IRWXO) << 3;
    }
    fchmod(roll->fd, (st.st_mode & 0666) | S_IRUSR | S_IWUSR);
}

bool hybrid_roll_open(HybridRoll *roll, const char *folder, Error **errp)
{
    *roll = HYBRID_ROLL_CLOSED;
    roll->folder_fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (roll->folder_fd < 0) {
        error_setg_errno(errp, errno, "Cannot read the folder '%s'", folder);
        return false;
    }
    if (!hybrid_is_fast_dir(folder)) {
        return true;
    }
    roll->fd = openat(roll->folder_fd, HYBRID_ROLL_NAME,
                      O_RDWR | O_CREAT | O_EXCL | OPEN_FLAGS, 0600);
    if (roll->fd >= 0) {
        match_folder(roll);
        return true;
    }
    roll->fd = hybrid_roll_open_beside(roll, HYBRID_ROLL_NAME, O_RDWR);
    if (roll->fd < 0) {
        roll->fd = hybrid_roll_open_beside(roll, HYBRID_ROLL_NAME, O_RDONLY);
    }
    return true;
}

void hybrid_roll_close(HybridRoll *roll)
{
    if (roll->fd >= 0) {
        close(roll->fd);
    }
    if (roll->folder_fd >= 0) {
        close(roll->folder_fd);
    }
    *roll = HYBRID_ROLL_CLOSED;
}

bool hybrid_roll_is_deleted(const HybridRoll *roll)
{
    struct stat st;

    return fstat(roll->fd, &st) < 0 || !st.st_nlink;
}

static off_t entry_at(unsigned index)
{
    return HYBRID_ENTRIES_AT + (off_t)index * HYBRID_ENTRY_SIZE;
}

static off_t grant_at(unsigned index)
{
    return HYBRID_TALLY_SIZE + (off_t)index * HYBRID_GRANT_SIZE;
}

/* What cannot be read is zeroes, and so fails its checksum. */
static void read_part(const HybridRoll *roll, off_t offset, size_t size,
                      uint8_t *data)
{
    ssize_t got = RETRY_ON_EINTR(pread(roll->fd, data, size, offset));

    got = MAX(got, 0);
    memset(data + got, 0, size - got);
}

static bool write_part(const HybridRoll *roll, off_t offset, size_t size,
                       const uint8_t *data)
{
    return RETRY_ON_EINTR(pwrite(roll->fd, data, size, offset)) == size;
}

bool hybrid_roll_get(const HybridRoll *roll, unsigned index, HybridEntry *entry)
{
    uint8_t data[HYBRID_ENTRY_SIZE];

    read_part(roll, entry_at(index), sizeof(data), data);
    return hybrid_entry_decode(entry, data);
}

HybridEntry *hybrid_roll_entries(const HybridRoll *roll, unsigned *count)
{
    off_t length = lseek(roll->fd, 0, SEEK_END);
    unsigned places = MIN(MAX(length - HYBRID_ENTRIES_AT, 0) /
                          HYBRID_ENTRY_SIZE, HYBRID_MAX_MEMBERS);
    size_t size = (size_t)places * HYBRID_ENTRY_SIZE;
    g_autofree uint8_t *data = g_malloc(size + 1);
    HybridEntry *entries = g_new(HybridEntry, places);

    read_part(roll, entry_at(0), size, data);
    *count = 0;
    for (unsigned i = 0; i < places; i++) {
        /* Its member may have been writing it. */
        if (hybrid_entry_decode(&entries[i],
                                data + (size_t)i * HYBRID_ENTRY_SIZE) ||
            (ldq_he_p(data + (size_t)i * HYBRID_ENTRY_SIZE) &&
             hybrid_roll_get(roll, i, &entries[i]))) {
            *count = i + 1;
        }
    }
    return entries;
}

bool hybrid_roll_put(const HybridRoll *roll, unsigned index,
                     const HybridEntry *entry)
{
    uint8_t data[HYBRID_ENTRY_SIZE] = { 0 };

    if (entry) {
        hybrid_entry_encode(entry, data);
    }
    return write_part(roll, entry_at(index), sizeof(data), data);
}

void hybrid_roll_get_tally(const HybridRoll *roll, HybridTally *tally)
{
    uint8_t data[HYBRID_TALLY_SIZE];

    read_part(roll, 0, sizeof(data), data);
    hybrid_tally_decode(tally, data);
}

bool hybrid_roll_get_grant(const HybridRoll *roll, unsigned index,
                           const char *name, HybridGrant *grant)
{
    uint8_t data[HYBRID_GRANT_SIZE];

    read_part(roll, grant_at(index), sizeof(data), data);
    return hybrid_grant_decode(grant, name, data);
}

void hybrid_roll_put_grants(const HybridRoll *roll, const HybridSurvey *survey)
{
    g_autofree uint8_t *data = g_malloc(grant_at(survey->count));

    hybrid_tally_encode(&survey->tally, data);
    for (unsigned i = 0; i < survey->count; i++) {
        hybrid_grant_encode(&survey->grants[i], survey->entries[i].name,
                            data + grant_at(i));
    }
    write_part(roll, 0, grant_at(survey->count), data);
}

/* Where there are no locks, entries go by their names alone. */
bool hybrid_roll_lock(const HybridRoll *roll, unsigned index,
                      HybridRollLock which)
{
    int ret = qemu_lock_fd(roll->fd, entry_at(index) + which, 1, true);

    return ret == 0 || ret == -ENOLCK || ret == -ENOTSUP || ret == -ENOSYS;
}

void hybrid_roll_unlock(const HybridRoll *roll, unsigned index,
                        HybridRollLock which)
{
    qemu_unlock_fd(roll->fd, entry_at(index) + which, 1);
}

bool hybrid_roll_is_locked(const HybridRoll *roll, unsigned index,
                           HybridRollLock which)
{
    return qemu_lock_fd_test(roll->fd, entry_at(index) + which, 1, true) ==
           -EAGAIN;
}

static bool is_for(const HybridEntry *found, const HybridEntry *entry)
{
    return !strcmp(found->name, entry->name) && found->key == entry->key;
}

/* Another may have come and gone since the entries were read. */
static bool claim_place(const HybridRoll *roll, unsigned index,
                        const HybridEntry *entry, HybridReading *former)
{
    HybridEntry found;

    if (!hybrid_roll_lock(roll, index, HYBRID_LOCK_MEMBER)) {
        return false;
    }
    if (hybrid_roll_get(roll, index, &found) && !is_for(&found, entry)) {
        hybrid_roll_unlock(roll, index, HYBRID_LOCK_MEMBER);
        return false;
    }
    *former = found.report.reading;
    return true;
}

int hybrid_roll_claim(const HybridRoll *roll, const HybridEntry *entry,
                      HybridReading *former)
{
    enum { NEWCOMERS = 64 };    /* that may be taking places right now */
    unsigned count;
    g_autofree HybridEntry *entries = hybrid_roll_entries(roll, &count);

    for (unsigned i = 0; i < count; i++) {
        if (is_for(&entries[i], entry) && claim_place(roll, i, entry, former)) {
            return i;
        }
    }
    for (unsigned i = 0; i < MIN(count + NEWCOMERS, HYBRID_MAX_MEMBERS); i++) {
        if ((i >= count || !entries[i].kind) &&
            claim_place(roll, i, entry, former)) {
            return i;
        }
    }
    return -1;
}
