/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A shelf's copy of a base's hash tree
 *
 * It needs no lock, as all who write to it write the same.  A hit takes one
 * digest from it unchecked: a wrong one finds no block.
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "block/hybrid/base/folder.h"

static int open_named(int dir, const HybridBaseName *name, const char *suffix,
                      int flags, struct stat *st)
{
    g_autofree char *hex = hybrid_base_name_to_hex(name);
    g_autofree char *file = g_strconcat(hex, suffix, NULL);

    return hybrid_open_file(dir, file, flags, st);
}

static GBytes *read_bytes(int fd, uint64_t offset, size_t size)
{
    g_autofree uint8_t *data = fd < 0 ? NULL : g_try_malloc(size);

    return data && RETRY_ON_EINTR(pread(fd, data, size, offset)) == size ?
           g_bytes_new_take(g_steal_pointer(&data), size) : NULL;
}

static bool write_bytes(int fd, uint64_t offset, GBytes *bytes)
{
    size_t size;
    const void *data = g_bytes_get_data(bytes, &size);

    return RETRY_ON_EINTR(pwrite(fd, data, size, offset)) == size;
}

static bool make_equal(int fd, uint64_t offset, GBytes *bytes)
{
    g_autoptr(GBytes) found = read_bytes(fd, offset, g_bytes_get_size(bytes));

    return (found && g_bytes_equal(found, bytes)) ||
           write_bytes(fd, offset, bytes);
}

/* Its time of change says when a guest last used it. */
void hybrid_ledger_make(int dir, const HybridBaseName *name, GBytes *root,
                        const char *base_path)
{
    HybridLedgerHeader header = { g_bytes_get_size(root) };
    HybridLedgerLayout layout = hybrid_ledger_layout(name, header.root_bytes);
    uint8_t data[HYBRID_LEDGER_HEADER];
    g_autoptr(GBytes) start = g_bytes_new_static(data, sizeof(data));
    struct stat st;
    int fd = open_named(dir, name, "", O_RDWR | O_CREAT, &st);

    pstrcpy(header.base_path, sizeof(header.base_path), base_path);
    hybrid_ledger_encode(&header, data);
    if (fd >= 0 && posix_fallocate(fd, 0, layout.pages_at) == 0 &&
        make_equal(fd, 0, start) && make_equal(fd, layout.root_at, root) &&
        (st.st_size == layout.size || ftruncate(fd, layout.size) == 0)) {
        futimens(fd, NULL);
    }
    hybrid_close(fd);
}

bool hybrid_ledger_read_header(int dir, const HybridBaseName *name,
                               HybridLedgerHeader *header, struct stat *st)
{
    int fd = open_named(dir, name, "", O_RDONLY, st);
    g_autoptr(GBytes) data = read_bytes(fd, 0, HYBRID_LEDGER_HEADER);

    hybrid_close(fd);
    return data && !hybrid_ledger_decode(header, g_bytes_get_data(data, NULL),
                                         HYBRID_LEDGER_HEADER);
}

static void clear_ledger(void *opaque)
{
    HybridLedger *ledger = opaque;

    hybrid_mapping_free(ledger->mapping);
    close(ledger->fd);
}

void hybrid_ledger_unref(HybridLedger *ledger)
{
    g_atomic_rc_box_release_full(ledger, clear_ledger);
}

HybridLedger *hybrid_ledger_reopen(int dir, const HybridBaseName *name,
                                   uint64_t root_bytes, HybridLedger *known)
{
    HybridLedger ledger = { .layout = hybrid_ledger_layout(name, root_bytes) };
    struct stat st;

    ledger.fd = open_named(dir, name, "", O_RDWR, &st);
    if (ledger.fd == -EROFS) {
        ledger.fd = open_named(dir, name, "", O_RDONLY, &st);
    }
    if (ledger.fd >= 0 && st.st_size == ledger.layout.size) {
        if (known && known->inode == st.st_ino &&
            !qatomic_read(&known->mapping->is_broken)) {
            close(ledger.fd);
            return g_atomic_rc_box_acquire(known);
        }
        ledger.inode = st.st_ino;
        ledger.mapping = hybrid_mapping_new(ledger.fd, st.st_size, false);
    }
    if (!ledger.mapping) {
        hybrid_close(ledger.fd);
        return NULL;
    }
    return g_atomic_rc_box_dup(sizeof(ledger), &ledger);
}

bool hybrid_ledger_has_page(const HybridLedger *ledger, uint64_t rank)
{
    const uint8_t *data = ledger->mapping->data;

    hybrid_mappings_enter();
    return rank < ledger->layout.nr_pages &&
           qatomic_load_acquire(&data[ledger->layout.flags_at + rank]);
}

bool hybrid_ledger_digest(const HybridLedger *ledger, uint64_t rank,
                          unsigned number, uint8_t *digest)
{
    const uint8_t *data = ledger->mapping->data;
    uint64_t place = rank * HYBRID_PAGE_DIGESTS + number;

    if (!hybrid_ledger_has_page(ledger, rank)) {
        return false;
    }
    hybrid_ledger_mask(&ledger->layout, place, 1, data +
                       ledger->layout.pages_at + place * HYBRID_DIGEST_SIZE,
                       digest);
    return true;
}

static GBytes *mask_page(const HybridLedgerLayout *layout, uint64_t rank,
                         GBytes *page)
{
    uint8_t *masked = g_malloc(HYBRID_CHUNK_SIZE);

    hybrid_ledger_mask(layout, rank * HYBRID_PAGE_DIGESTS, HYBRID_PAGE_DIGESTS,
                       g_bytes_get_data(page, NULL), masked);
    return g_bytes_new_take(masked, HYBRID_CHUNK_SIZE);
}

static GBytes *load_page(int fd, const HybridLedgerLayout *layout,
                         uint64_t rank)
{
    g_autoptr(GBytes) masked = NULL;
    uint8_t is_there;

    if (pread(fd, &is_there, 1, layout->flags_at + rank) == 1 && is_there) {
        masked = read_bytes(fd, layout->pages_at + rank * HYBRID_CHUNK_SIZE,
                            HYBRID_CHUNK_SIZE);
    }
    return masked ? mask_page(layout, rank, masked) : NULL;
}

GBytes *hybrid_ledger_load(int dir, const HybridBaseName *name,
                           uint64_t root_bytes, uint64_t id, uint64_t rank,
                           size_t size)
{
    HybridLedgerLayout layout = hybrid_ledger_layout(name, root_bytes);
    unsigned kind = hybrid_piece_kind(id);
    struct stat st;
    int fd = open_named(dir, name, kind == HYBRID_PIECE_INDEX ?
                        HYBRID_PROFILE_SUFFIX : "", O_RDONLY, &st);
    GBytes *bytes =
        fd < 0 || st.st_size < size ? NULL :
        kind == HYBRID_PIECE_PAGE ? load_page(fd, &layout, rank) :
        read_bytes(fd, kind == HYBRID_PIECE_ROOT ? layout.root_at : 0, size);

    hybrid_close(fd);
    return bytes;
}

void hybrid_ledger_save_page(const HybridLedger *ledger, uint64_t rank,
                             GBytes *page)
{
    const HybridLedgerLayout *layout = &ledger->layout;
    g_autoptr(GBytes) masked = mask_page(layout, rank, page);
    g_autoptr(GBytes) is_there = g_bytes_new_static("\1", 1);

    if (write_bytes(ledger->fd, layout->pages_at + rank * HYBRID_CHUNK_SIZE,
                    masked)) {
        write_bytes(ledger->fd, layout->flags_at + rank, is_there);
    }
}

void hybrid_ledger_save_profile(int dir, const HybridBaseName *name,
                                GBytes *index)
{
    struct stat st;
    int fd = open_named(dir, name, HYBRID_PROFILE_SUFFIX, O_RDWR | O_CREAT,
                        &st);

    if (fd >= 0 && ftruncate(fd, g_bytes_get_size(index)) == 0) {
        write_bytes(fd, 0, index);
    }
    hybrid_close(fd);
}
