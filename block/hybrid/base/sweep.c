/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What is done to shelves with no image open: gc, shrinking and listing
 *
 * Guests may be using them.  Only a shelf's owner, or root, can change it.
 */

#include "qemu/osdep.h"
#include "qemu/bitmap.h"
#include "qemu/bswap.h"
#include "qemu/cutils.h"
#include "block/hybrid/base/base.h"
#include "block/hybrid/base/folder.h"

/* Steps of shrinking that may pass in search of holes, on the largest shelf */
#define MAX_IDLE_STEPS(index) (1 + ((index)->geometry.nr_slots >> 20))

typedef struct Ledger {
    HybridBaseName name;
    HybridLedgerHeader header;
    bool is_gone;
    bool is_unused;
} Ledger;

static bool may_change(int dir)
{
    struct stat st;

    return dir >= 0 && fstat(dir, &st) == 0 &&
           (geteuid() == 0 || geteuid() == st.st_uid);
}

/* To its room, or else by its holes; in steps, between which guests go on. */
static void shrink(int dir, bool may_evict, bool (*is_interrupted)(void))
{
    g_autoptr(HybridShelf) known = NULL;
    unsigned idle_steps = 0;
    bool goes_on = true;
    HybridVisit v;

    while (goes_on && !(is_interrupted && is_interrupted()) &&
           hybrid_visit_begin(&v, qemu_dup(dir), known, 0)) {
        HybridShelfIndex *index = &v.shelf->index;
        uint32_t slots = may_evict ? hybrid_peek(&index->header->room) :
                                     hybrid_shelf_blocks(index);
        unsigned max_idle = MAX_IDLE_STEPS(index);

        idle_steps = hybrid_visit_shrink(&v, slots, may_evict) ? 0 :
                     idle_steps + 1;
        goes_on = hybrid_shelf_end(&v.shelf->index) > slots &&
                  idle_steps < max_idle;
        g_clear_pointer(&known, hybrid_shelf_unref);
        known = g_atomic_rc_box_acquire(v.shelf);
        hybrid_visit_leave(&v);
        g_usleep(goes_on ? 1000 : 0);
    }
}

/* With no @spared, those of all bases. */
static void delete_ledgers(int dir, const GArray *spared)
{
    g_autoptr(DIR) list = hybrid_list_folder(dir);
    struct dirent *entry;

    while (list && (entry = readdir(list))) {
        HybridBaseName name;
        const char *rest = hybrid_base_name_parse(&name, entry->d_name);
        bool goes = rest && (!*rest || !strcmp(rest, HYBRID_PROFILE_SUFFIX));

        for (unsigned i = 0; goes && spared && i < spared->len; i++) {
            goes = memcmp(&g_array_index(spared, HybridBaseName, i), &name,
                          sizeof(name));
        }
        if (goes) {
            unlinkat(dir, entry->d_name, 0);
        }
    }
}

static uint64_t held_by(int dir)
{
    struct stat st = { 0 };

    fstatat(dir, HYBRID_DATA_NAME, &st, AT_SYMLINK_NOFOLLOW);
    return hybrid_folder_overhead(dir) + st.st_blocks * 512ull;
}

static void delete_shelf(int dir)
{
    HybridVisit v;

    if (hybrid_visit_begin(&v, qemu_dup(dir), NULL, 0) || v.is_absent) {
        hybrid_delete_shelf(dir, v.shelf);
        delete_ledgers(dir, NULL);
    }
    hybrid_visit_leave(&v);
}

static int64_t shrink_for_pool(const char *folder, const char *name,
                               uint64_t size)
{
    g_autofree char *path = g_build_filename(folder, name, NULL);
    int dir = g_str_has_prefix(name, HYBRID_SHELF_PREFIX) &&
              !strchr(name, '/') ? hybrid_open_folder(AT_FDCWD, path) : -EINVAL;
    g_autoptr(HybridShelf) shelf = NULL;
    int64_t held;

    if (!may_change(dir)) {
        hybrid_close(dir);
        return dir == -ENOENT ? 0 : -EACCES;
    }
    shelf = hybrid_shelf_open(dir, true);
    if (shelf && shelf->is_writable && size) {
        hybrid_shelf_set_size(shelf, hybrid_folder_overhead(dir), size);
        shrink(dir, true, NULL);
    } else {
        delete_shelf(dir);
    }
    held = held_by(dir);
    close(dir);
    return held;
}

static void __attribute__((constructor)) offer_to_shrink(void)
{
    hybrid_pool_set_shrinker(HYBRID_MEMBER_STORE, shrink_for_pool);
}

static GArray *list_ledgers(int dir, const HybridSweep *sweep)
{
    GArray *ledgers = g_array_new(false, false, sizeof(Ledger));
    g_autoptr(DIR) list = hybrid_list_folder(dir);
    struct dirent *entry;
    struct stat st;

    while (list && (entry = readdir(list))) {
        Ledger l;

        if (!g_strcmp0(hybrid_base_name_parse(&l.name, entry->d_name), "") &&
            hybrid_ledger_read_header(dir, &l.name, &l.header, &st)) {
            l.is_gone = hybrid_shelf_exposes(dir, l.header.base_path) ||
                        (sweep->is_gone &&
                         sweep->is_gone(sweep->opaque, l.header.base_path,
                                        &l.name));
            l.is_unused = hybrid_shelf_is_unused(
                hybrid_shelf_time(st.st_mtime) << 1, hybrid_shelf_now(),
                sweep->life_seconds);
            g_array_append_val(ledgers, l);
        }
    }
    return ledgers;
}

/* Books to this base the blocks that it has in common with the @gone. */
static void adopt(HybridShelf *shelf, const Ledger *l, const bool *gone,
                  unsigned long *adopted, bool dry_run)
{
    g_autoptr(HybridLedger) ledger =
        hybrid_ledger_reopen(shelf->dir, &l->name, l->header.root_bytes, NULL);
    HybridShelfIndex *index = &shelf->index;
    unsigned base = hybrid_shelf_base(index, &l->name, false);
    uint8_t digest[HYBRID_DIGEST_SIZE];
    HybridShelfPlaces places;

    for (uint64_t rank = 0; ledger && rank < ledger->layout.nr_pages; rank++) {
        for (unsigned i = 0; i < HYBRID_PAGE_DIGESTS &&
             hybrid_ledger_digest(ledger, rank, i, digest); i++) {
            HYBRID_FOREACH_BLOCK(n, hybrid_shelf_find(index, digest,
                                                      HYBRID_WHOLE_CHUNK,
                                                      &places)) {
                uint32_t slot = places.slot[n];

                if (gone[(uint8_t)hybrid_shelf_entry(index, slot).slot.word]) {
                    set_bit(slot, adopted);
                }
                if (test_bit(slot, adopted) && !dry_run) {
                    hybrid_shelf_rebook(index, slot, base);
                }
            }
        }
    }
}

/* Returns the blocks that stay. */
static uint64_t sweep_blocks(HybridShelf *shelf, const GArray *ledgers,
                             HybridSweep *sweep, bool *keeps)
{
    HybridShelfIndex *index = &shelf->index;
    g_autofree unsigned long *adopted = bitmap_new(index->geometry.nr_slots);
    bool gone[HYBRID_SHELF_BASES] = { false }, any_gone = false;
    uint32_t now = hybrid_shelf_now();
    uint64_t kept = 0;

    for (unsigned i = 0; i < ledgers->len; i++) {
        const Ledger *l = &g_array_index(ledgers, Ledger, i);
        unsigned base = hybrid_shelf_base(index, &l->name, false);

        gone[base] = base && l->is_gone;
        any_gone |= gone[base];
    }
    for (unsigned i = 0; any_gone && i < ledgers->len; i++) {
        if (!g_array_index(ledgers, Ledger, i).is_gone) {
            adopt(shelf, &g_array_index(ledgers, Ledger, i), gone, adopted,
                  sweep->dry_run);
        }
    }
    for (uint32_t i = 0, end = hybrid_shelf_end(index); i < end; i++) {
        HybridShelfSlot slot = hybrid_shelf_entry(index, i).slot;

        if (!hybrid_shelf_word_is_block(slot.word)) {
            continue;
        }
        if ((!gone[(uint8_t)slot.word] || test_bit(i, adopted)) &&
            !hybrid_shelf_is_unused(slot.stamp, now, sweep->life_seconds)) {
            keeps[(uint8_t)slot.word] = true;
            kept++;
            continue;
        }
        sweep->freed += HYBRID_BLOCK_SIZE;
        if (!sweep->dry_run) {
            hybrid_shelf_remove(index, i);
        }
    }
    sweep->kept += hybrid_bytes(kept);
    return kept;
}

/* Returns whether the shelf is still of use to any base. */
static bool sweep_visited(HybridVisit *v, const GArray *ledgers,
                          HybridSweep *sweep)
{
    g_autoptr(GArray) spared = g_array_new(false, false,
                                           sizeof(HybridBaseName));
    HybridShelfIndex *index = &v->shelf->index;
    bool keeps[HYBRID_SHELF_BASES] = { false };
    uint64_t kept;

    unlinkat(v->dir, HYBRID_NEW_INDEX_NAME, 0);
    hybrid_shelf_recount(index);
    hybrid_shelf_relink(index, 0, HYBRID_SHELF_MAX_SLOTS);
    kept = sweep_blocks(v->shelf, ledgers, sweep, keeps);
    for (unsigned i = 0; i < ledgers->len; i++) {
        const Ledger *l = &g_array_index(ledgers, Ledger, i);
        unsigned base = hybrid_shelf_base(index, &l->name, false);

        if (!l->is_gone && (!l->is_unused || (base && keeps[base]))) {
            g_array_append_val(spared, l->name);
        } else if (base && !hybrid_peek(&index->header->bases[base].blocks)) {
            index->header->bases[base] = (HybridShelfBase) { 0 };
        }
    }
    delete_ledgers(v->dir, spared);
    return kept || spared->len;
}

static void sweep_shelf(int parent, const char *name, int dir,
                        HybridSweep *sweep)
{
    g_autoptr(GArray) ledgers = list_ledgers(dir, sweep);
    bool keeps[HYBRID_SHELF_BASES];
    HybridVisit v;

    if (sweep->dry_run) {
        g_autoptr(HybridShelf) shelf = hybrid_shelf_open(dir, false);

        if (shelf) {
            sweep_blocks(shelf, ledgers, sweep, keeps);
        }
    } else if (!hybrid_visit_begin(&v, qemu_dup(dir), NULL, 0) &&
               !v.is_absent) {
        sweep->failures++;
    } else if (v.shelf && sweep_visited(&v, ledgers, sweep)) {
        hybrid_visit_leave(&v);
        shrink(dir, false, sweep->is_interrupted);
    } else {
        hybrid_delete_shelf(dir, v.shelf);
        delete_ledgers(dir, NULL);
        unlinkat(parent, name, AT_REMOVEDIR);
        hybrid_visit_leave(&v);
    }
}

void hybrid_sweep_exposed(int parent, const char *name,
                          const HybridBaseName *base)
{
    HybridSweep sweep = { .life_seconds = HYBRID_SHARED_LIFE_SECONDS };
    int dir = hybrid_open_folder(parent, name);
    HybridLedgerHeader header;
    struct stat st;

    if (hybrid_ledger_read_header(dir, base, &header, &st) &&
        st.st_uid == geteuid() && hybrid_shelf_exposes(dir, header.base_path)) {
        sweep_shelf(parent, name, dir, &sweep);
    }
    hybrid_close(dir);
}

/* Other users' shelves are a failure only for one who has none. */
void hybrid_sweep_shared(const char *fast_dir, HybridSweep *sweep)
{
    g_autoptr(DIR) list = opendir(fast_dir);
    unsigned own = 0, others = 0;
    struct dirent *entry;

    while (list && !sweep->is_interrupted() && (entry = readdir(list))) {
        int dir;

        if (hybrid_is_old_copy_name(entry->d_name)) {
            sweep->freed += hybrid_clear_old_copy(dirfd(list), entry->d_name,
                                                  sweep->dry_run,
                                                  &sweep->failures);
        }
        if (!g_str_has_prefix(entry->d_name, HYBRID_SHELF_PREFIX)) {
            continue;
        }
        dir = hybrid_open_folder(dirfd(list), entry->d_name);
        if (may_change(dir)) {
            sweep_shelf(dirfd(list), entry->d_name, dir, sweep);
            own++;
        } else {
            others += dir >= 0 || dir == -EACCES;
        }
        hybrid_close(dir);
    }
    sweep->failures += own ? 0 : others;
}

static void list_bases(HybridShelf *shelf, const char *name, GPtrArray *rows)
{
    for (unsigned i = 1; i < HYBRID_SHELF_BASES; i++) {
        HybridShelfBase base = shelf->index.header->bases[i];
        HybridLedgerHeader header = { 0 };
        HybridSharedBase *row;
        struct stat st;

        if (buffer_is_zero(&base.name, sizeof(base.name)) ||
            (!hybrid_ledger_read_header(shelf->dir, &base.name, &header, &st) &&
             !base.blocks)) {
            continue;
        }
        row = g_new(HybridSharedBase, 1);
        *row = (HybridSharedBase) {
            .owner = shelf->owner,
            .key = ldq_le_p(&base.name),
            .held_bytes = hybrid_bytes(base.blocks),
            .pinned_bytes = hybrid_bytes(base.boot_blocks),
            .hit_bytes = base.hit_bytes,
            .missed_bytes = base.missed_bytes,
        };
        pstrcpy(row->shelf, sizeof(row->shelf), name);
        pstrcpy(row->path, sizeof(row->path), header.base_path);
        g_ptr_array_add(rows, row);
    }
}

GPtrArray *hybrid_list_shared_bases(const char *fast_dir)
{
    GPtrArray *rows = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(DIR) list = opendir(fast_dir);
    struct dirent *entry;

    while (list && (entry = readdir(list))) {
        int dir = g_str_has_prefix(entry->d_name, HYBRID_SHELF_PREFIX) ?
                  hybrid_open_folder(dirfd(list), entry->d_name) : -ENOENT;
        g_autoptr(HybridShelf) shelf = hybrid_shelf_reopen(dir, false, NULL);

        if (shelf) {
            list_bases(shelf, entry->d_name, rows);
        }
        hybrid_close(dir);
    }
    return rows;
}
