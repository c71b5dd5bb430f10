/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Finding the shelves of a fast folder, and keeping up with them
 *
 * Reads use the view that there is, with no lock.  A worker thread makes the
 * next, which takes over the files that have stayed the same.
 */

#include "qemu/osdep.h"
#include "block/thread-pool.h"
#include "block/hybrid/base/private.h"

#define VIEW_LIFE_MS 2000

typedef struct Renewal {
    HybridSealed *sealed;
    HybridUseKind kind;
    HybridFreshness freshness;
    HybridView *view;
} Renewal;

/* Another user cannot make a view stale. */
static bool will_do(const HybridView *view, HybridUseKind kind,
                    HybridFreshness freshness)
{
    if (!view || freshness == HYBRID_VIEW_NEW ||
        (kind != HYBRID_USE_OTHER && !view->for_writer) ||
        (freshness == HYBRID_VIEW_RECENT &&
         hybrid_now_ms() >= view->expiry_ms)) {
        return false;
    }
    for (unsigned i = 0; i < view->count; i++) {
        const HybridShelf *shelf = view->shelves[i];

        if ((shelf == view->own || shelf->is_trusted) &&
            hybrid_shelf_is_stale(shelf)) {
            return false;
        }
    }
    return true;
}

static HybridShelf *known_shelf(const HybridView *old, int dir)
{
    struct stat st;

    for (unsigned i = 0; old && i < old->count; i++) {
        if (fstatat(dir, HYBRID_DATA_NAME, &st, AT_SYMLINK_NOFOLLOW) == 0 &&
            st.st_ino == old->shelves[i]->data_inode) {
            return old->shelves[i];
        }
    }
    return NULL;
}

/* How large the pool is decides how many candidates the index has. */
static HybridShelf *make_shelf(HybridSealed *s, HybridFolder *folder)
{
    HybridShelf *shelf;
    HybridVisit visit;

    if (!hybrid_visit_begin(&visit, hybrid_folder_open(folder, true), NULL,
                            1)) {
        hybrid_shared_refuse(s, HYBRID_USE_GUEST, -EIO);
        return NULL;
    }
    hybrid_room_balance(s, folder, visit.shelf, 0, true);
    hybrid_visit_extend_reach(&visit, hybrid_room_reach(folder));
    hybrid_shelf_base(&visit.shelf->index, &s->name, true);
    shelf = g_atomic_rc_box_acquire(visit.shelf);
    hybrid_visit_leave(&visit);
    return shelf;
}

static void add_own(HybridSealed *s, HybridView *view, const HybridView *old)
{
    bool may_make = view->for_writer &&
                    hybrid_shared_may_take(s, HYBRID_USE_GUEST);
    int dir = hybrid_folder_open(view->folder, may_make);

    view->own = hybrid_shelf_reopen(dir, true, old ? old->own : NULL);
    hybrid_close(dir);
    if (!view->own && may_make) {
        view->own = make_shelf(s, view->folder);
    }
    if (!view->own) {
        return;
    }
    view->shelves[view->count++] = view->own;
    if (view->for_writer && !view->own->is_writable) {
        hybrid_shared_refuse(s, HYBRID_USE_GUEST, -EROFS);
    } else if (view->for_writer &&
               (!old || old->own != view->own || !old->for_writer)) {
        hybrid_room_balance(s, view->folder, view->own, 0, true);
    }
}

static void add_others(HybridView *view, const HybridView *old)
{
    g_autoptr(DIR) list = opendir(view->folder->fast_dir);
    bool is_private = !(view->folder->audience.mode & S_IRWXG);
    struct dirent *entry;

    while (list && view->count < HYBRID_MAX_SHELVES &&
           (entry = readdir(list))) {
        HybridShelf *shelf;
        int dir;

        if (!g_str_has_prefix(entry->d_name, HYBRID_SHELF_PREFIX) ||
            !strcmp(entry->d_name, view->folder->name)) {
            continue;
        }
        dir = hybrid_open_folder(dirfd(list), entry->d_name);
        shelf = hybrid_shelf_reopen(dir, false, known_shelf(old, dir));
        hybrid_close(dir);
        if (shelf) {
            view->shelves[view->count++] = shelf;
            view->wants_whole |= !shelf->is_trusted && !is_private &&
                                 geteuid() != 0;
        }
    }
}

static void add_ledger(HybridSealed *s, HybridView *view, const HybridView *old)
{
    HybridPiece root = { .id = HYBRID_PIECE_ID(HYBRID_PIECE_ROOT, 0) };
    HybridLedger *known = old ? old->ledger : NULL;
    uint64_t bytes = s->super.tree.bytes;

    hybrid_describe_node(s, &root);
    if (!qatomic_read(&s->root) && hybrid_load_from_ledgers(s, view, &root)) {
        hybrid_keep_root(s, root.data);
        hybrid_piece_clear(&root);
    }
    if (!view->own) {
        return;
    }
    view->ledger = hybrid_ledger_reopen(view->own->dir, &s->name, bytes, known);
    view->has_made_ledger = known && view->ledger == known &&
                            old->has_made_ledger;
    if (view->for_writer && !view->has_made_ledger && qatomic_read(&s->root)) {
        g_autoptr(HybridLedger) before = view->ledger;

        hybrid_ledger_make(view->own->dir, &s->name,
                           qatomic_load_acquire(&s->root),
                           s->path && strlen(s->path) < HYBRID_PATH_SIZE ?
                           s->path : "");
        view->ledger = hybrid_ledger_reopen(view->own->dir, &s->name, bytes,
                                            before);
        view->has_made_ledger = true;
    }
}

/* Takes over @folder. */
static HybridView *new_view(HybridSealed *s, HybridFolder *folder,
                            const HybridView *old, bool for_writer)
{
    HybridView *view = g_atomic_rc_box_new0(HybridView);

    view->folder = folder;
    view->for_writer = for_writer;
    add_own(s, view, old);
    add_others(view, old);
    add_ledger(s, view, old);
    view->wants_whole |= view->own && !hybrid_view_trusts(view, view->own);
    view->expiry_ms = hybrid_now_ms() + VIEW_LIFE_MS;
    return view;
}

HybridView *hybrid_view_renew(HybridSealed *s, HybridUseKind kind,
                              HybridFreshness freshness)
{
    g_autoptr(HybridView) old = NULL;
    HybridFolder *folder;
    HybridView *view;

    QEMU_LOCK_GUARD(&s->view_lock);
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        old = s->view ? g_atomic_rc_box_acquire(s->view) : NULL;
        folder = s->folder ? g_atomic_rc_box_acquire(s->folder) : NULL;
    }
    if (!folder || will_do(old, kind, freshness)) {
        g_clear_pointer(&folder, hybrid_folder_unref);
        return g_steal_pointer(&old);
    }
    view = new_view(s, folder, old,
                    kind != HYBRID_USE_OTHER || (old && old->for_writer));
    WITH_QEMU_LOCK_GUARD(&s->lock) {
        if (s->folder == folder) {
            hybrid_view_set(s, g_atomic_rc_box_acquire(view));
        }
    }
    return view;
}

static int renew(void *opaque)
{
    Renewal *r = opaque;

    r->view = hybrid_view_renew(r->sealed, r->kind, r->freshness);
    return 0;
}

HybridView *coroutine_fn hybrid_co_view(HybridSealed *s, HybridUseKind kind,
                                        HybridFreshness freshness)
{
    Renewal r = { s, kind, freshness, hybrid_view_get(s) };

    if (!will_do(r.view, kind, freshness) && qatomic_read(&s->folder)) {
        g_clear_pointer(&r.view, hybrid_view_unref);
        thread_pool_submit_co(renew, &r);
    }
    return r.view;
}

/* Whatever this user may see of it, without changing anything. */
static uint64_t used_bytes(HybridSealed *s, HybridFolder *folder)
{
    g_autoptr(HybridView) view = hybrid_view_get(s);
    uint64_t blocks = 0;

    if (!view || !view->own || !will_do(view, HYBRID_USE_OTHER,
                                        HYBRID_VIEW_USABLE)) {
        g_clear_pointer(&view, hybrid_view_unref);
        view = g_atomic_rc_box_new0(HybridView);
        view->folder = g_atomic_rc_box_acquire(folder);
        add_own(s, view, NULL);
        add_others(view, NULL);
    }
    for (unsigned i = 0; i < view->count; i++) {
        HybridShelfIndex *index = &view->shelves[i]->index;
        unsigned base = hybrid_shelf_base(index, &s->name, false);

        blocks += base ? hybrid_peek(&index->header->bases[base].blocks) : 0;
    }
    return hybrid_bytes(blocks);
}

void hybrid_shared_describe(HybridSealed *sealed, HybridStatus *status)
{
    g_autoptr(HybridFolder) folder = hybrid_shared_folder(sealed);

    if (!folder) {
        return;
    }
    WITH_QEMU_LOCK_GUARD(&sealed->lock) {
        status->pending_bytes += sealed->pending_bytes;
    }
    status->shared = g_new(HybridSharedStatus, 1);
    *status->shared = (HybridSharedStatus) {
        .folder = g_strdup(folder->path),
        .used_bytes = used_bytes(sealed, folder),
        .hit_bytes = stat64_get(&sealed->hit_bytes),
        .rejected_blocks = stat64_get(&sealed->rejected_blocks),
    };
    HYBRID_COPY_TRAFFIC(status->shared, &sealed->io);
}
