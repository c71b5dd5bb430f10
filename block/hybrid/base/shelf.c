/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Opening a shelf, and reading blocks from it
 */

#include "qemu/osdep.h"
#include "qemu/host-utils.h"
#include "block/hybrid/base/folder.h"

static void clear_shelf(void *opaque)
{
    HybridShelf *shelf = opaque;

    hybrid_mapping_free(shelf->mapping);
    hybrid_close(shelf->data);
    hybrid_close(shelf->dir);
}

void hybrid_shelf_unref(HybridShelf *shelf)
{
    g_atomic_rc_box_release_full(shelf, clear_shelf);
}

static HybridShelf *open_shelf(int dir, bool writable)
{
    g_autoptr(HybridShelf) shelf = g_atomic_rc_box_new0(HybridShelf);
    int flags = writable ? O_RDWR : O_RDONLY;
    struct stat folder, index, data;
    int fd = hybrid_open_file(dir, HYBRID_INDEX_NAME, flags, &index);

    shelf->dir = qemu_dup(dir);
    shelf->data = hybrid_open_file(dir, HYBRID_DATA_NAME, flags, &data);
    if (fd >= 0 && shelf->data >= 0 && fstat(shelf->dir, &folder) == 0) {
        shelf->mapping = hybrid_mapping_new(fd, index.st_size, writable);
    }
    hybrid_close(fd);
    if (!shelf->mapping ||
        hybrid_shelf_attach(&shelf->index, shelf->mapping->data,
                            index.st_size) ||
        hybrid_shelf_is_stale(shelf)) {
        return NULL;
    }
    shelf->index_inode = index.st_ino;
    shelf->data_inode = data.st_ino;
    shelf->owner = folder.st_uid;
    shelf->is_writable = writable;
    shelf->is_trusted = (shelf->owner == 0 || shelf->owner == geteuid()) &&
                        !((folder.st_mode | index.st_mode | data.st_mode) &
                          (S_IWGRP | S_IWOTH));

    /* The next blocks of the file need not be the next of any disk. */
    posix_fadvise(shelf->data, 0, 0, POSIX_FADV_RANDOM);
    return g_steal_pointer(&shelf);
}

HybridShelf *hybrid_shelf_open(int dir, bool writable)
{
    return (writable ? open_shelf(dir, true) : NULL) ?: open_shelf(dir, false);
}

bool hybrid_shelf_is_absent(int dir)
{
    g_autofree HybridShelfHeader *header = g_new0(HybridShelfHeader, 1);
    struct stat st;
    int data = hybrid_open_file(dir, HYBRID_DATA_NAME, O_RDONLY, &st);
    int fd = data < 0 ? data :
             hybrid_open_file(dir, HYBRID_INDEX_NAME, O_RDONLY, &st);
    bool is_absent = fd < 0 ? fd == -ENOENT || fd == -EILSEQ :
                     pread(fd, header, sizeof(*header), 0) != sizeof(*header) ||
                     hybrid_shelf_check(&header->geometry, st.st_size) ||
                     header->superseded;

    hybrid_close(data);
    hybrid_close(fd);
    return is_absent;
}

static bool has_inode(int dir, const char *name, ino_t inode)
{
    struct stat st;

    return fstatat(dir, name, &st, AT_SYMLINK_NOFOLLOW) == 0 &&
           st.st_ino == inode;
}

HybridShelf *hybrid_shelf_reopen(int dir, bool writable, HybridShelf *known)
{
    if (known && (known->is_writable || !writable) &&
        !hybrid_shelf_is_stale(known) &&
        has_inode(dir, HYBRID_INDEX_NAME, known->index_inode) &&
        has_inode(dir, HYBRID_DATA_NAME, known->data_inode)) {
        return g_atomic_rc_box_acquire(known);
    }
    if (known) {
        qatomic_set(&known->is_gone, true);
    }
    return dir < 0 ? NULL : hybrid_shelf_open(dir, writable);
}

bool hybrid_shelf_is_stale(const HybridShelf *shelf)
{
    const HybridShelfHeader *header = shelf->index.header;

    hybrid_mappings_enter();
    return hybrid_peek(&header->superseded) ||
           hybrid_peek(&header->geometry.hash) != shelf->index.geometry.hash ||
           qatomic_read(&shelf->is_gone);
}

void hybrid_shelf_set_size(HybridShelf *shelf, uint64_t overhead, uint64_t size)
{
    uint64_t end = hybrid_shelf_end(&shelf->index);
    uint64_t room = (size - MIN(size, overhead)) / HYBRID_BLOCK_SIZE;

    if (room > end) {
        room = end + hybrid_bytes(room - end) / HYBRID_SHELF_SLOT_COST;
    }
    hybrid_poke(&shelf->index.header->room, MIN(room, HYBRID_SHELF_MAX_SLOTS));
}

/* What cannot be read is left as zeroes, for the checksums to judge. */
static bool read_run(HybridShelfRead *read, uint64_t slot, unsigned count,
                     uint8_t *data, int flags)
{
    struct iovec iov = { data, hybrid_bytes(count) };
    ssize_t done = !count ? 0 :
                   RETRY_ON_EINTR(preadv2(read->shelf->data, &iov, 1,
                                          hybrid_bytes(slot), flags));

    if (flags && done != iov.iov_len) {
        if (done < 0 && errno != EAGAIN) {
            qatomic_set(&read->shelf->must_wait, true);
        }
        return false;
    }
    done = MAX(done, 0);
    memset(data + done, 0, iov.iov_len - done);
    read->reads += count > 0;
    return true;
}

static bool read_runs(HybridShelfRead *read, int flags)
{
    uint8_t *data = read->data;
    uint32_t first = 0, count = 0;

    read->reads = 0;
    for (HybridShelfPlaces *p = read->places; p < read->places + read->count;
         p++) {
        HYBRID_FOREACH_BLOCK(n, p->present) {
            if (p->slot[n] != first + count) {
                if (!read_run(read, first, count, data, flags)) {
                    return false;
                }
                data += hybrid_bytes(count);
                first = p->slot[n];
                count = 0;
            }
            count++;
        }
    }
    return read_run(read, first, count, data, flags);
}

static void check_blocks(HybridShelfRead *read)
{
    HybridShelf *shelf = read->shelf;
    const uint8_t *data = read->data;

    hybrid_mappings_enter();
    for (HybridShelfPlaces *p = read->places; p < read->places + read->count;
         p++) {
        HYBRID_FOREACH_BLOCK(n, p->present) {
            if (hybrid_shelf_checksum(p->key, n, data) != p->checksum[n]) {
                p->present &= ~(1 << n);
                read->rejected += !shelf->is_writable ||
                                  hybrid_shelf_reject(&shelf->index, p, n);
            }
            data += HYBRID_BLOCK_SIZE;
        }
    }
}

void hybrid_shelf_read(HybridShelfRead *read)
{
    read_runs(read, 0);
    check_blocks(read);
}

bool hybrid_shelf_try_read(HybridShelfRead *read)
{
    if (qatomic_read(&read->shelf->must_wait) || !read_runs(read, RWF_NOWAIT)) {
        return false;
    }
    check_blocks(read);
    return true;
}
