/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Sharing the slow disks with other guests and their movers
 *
 * A slow miss posts a claim on its disk, and a step of the slow lane posts the
 * seat that it has on home's.  hybrid/pace.h says what follows from them.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"

/* The lines before these are the claims. */
#define SEAT_LINE(seat) (HYBRID_CLAIMS + (seat))

/* A claim is not renewed for less. */
#define CLAIM_GRAIN_MS  20

#define MAX_DISKS       8

typedef struct Disk {
    int fd;
    char *folder;
    bool has_home;
    bool has_base;
    int64_t claimed_until_ms[HYBRID_CLAIMS];
} Disk;

struct HybridNeighbours {
    QemuMutex lock;         /* nests in the stores' mutex */
    bool are_found;         /* may be read without it */
    Disk disks[MAX_DISKS];
    unsigned nr_disks;
    HybridMisses misses;

    /* Of the slow lane */
    HybridCourtesy courtesy;
    HybridCourtesy in_turn; /* for the jobs that the mover does not pace */
    bool reads_base;
    unsigned seat_line;     /* 0 without a seat */
};

#define FOREACH_DISK(disk, n) \
    for (Disk *disk = (n)->disks; disk < (n)->disks + (n)->nr_disks; disk++)

static void close_disks(HybridNeighbours *n)
{
    FOREACH_DISK(disk, n) {
        if (disk->fd >= 0) {
            qemu_close(disk->fd);
        }
        g_free(disk->folder);
    }
    n->nr_disks = 0;
}

HybridNeighbours *hybrid_neighbours_new(void)
{
    HybridNeighbours *n = g_new0(HybridNeighbours, 1);

    qemu_mutex_init(&n->lock);
    return n;
}

void hybrid_neighbours_free(HybridNeighbours *n)
{
    close_disks(n);
    qemu_mutex_destroy(&n->lock);
    g_free(n);
}

static void GRAPH_RDLOCK
add_disk(HybridNeighbours *found, BlockDriverState *bs, bool is_home)
{
    g_autofree char *folder = hybrid_disk_folder(bs);

    FOREACH_DISK(disk, found) {
        if (!g_strcmp0(disk->folder, folder)) {
            disk->has_base = true;
            return;
        }
    }
    if (folder && found->nr_disks < MAX_DISKS) {
        found->disks[found->nr_disks++] = (Disk) {
            hybrid_disk_open(folder), g_strdup(folder), is_home, !is_home,
        };
    }
}

/* Its overlay speaks for it, and knows which reads are a guest's. */
static bool GRAPH_RDLOCK lies_below_hybrid(BlockDriverState *bs)
{
    BdrvChild *parent;

    QLIST_FOREACH(parent, &bs->parents, next_parent) {
        if (parent->klass->parent_is_bds &&
            parent->role & (BDRV_CHILD_COW | BDRV_CHILD_FILTERED) &&
            (hybrid_node(parent->opaque) ||
             lies_below_hybrid(parent->opaque))) {
            return true;
        }
    }
    return false;
}

void hybrid_find_neighbours(HybridStack *s)
{
    HybridNeighbours *n = s->neighbours;
    QEMU_UNINITIALIZED HybridNeighbours found;

    if (qatomic_read(&n->are_found) || qatomic_xchg(&n->are_found, true)) {
        return;
    }
    found.nr_disks = 0;
    for (BlockDriverState *bs = lies_below_hybrid(s->bs) ? NULL : s->bs; bs;
         bs = bdrv_filter_or_cow_bs(bs)) {
        add_disk(&found, bs, bs == s->bs);
    }
    QEMU_LOCK_GUARD(&n->lock);
    close_disks(n);
    memcpy(n->disks, found.disks, found.nr_disks * sizeof(Disk));
    n->nr_disks = found.nr_disks;
}

void hybrid_forget_neighbours(HybridStack *s)
{
    HybridNeighbours *n = s->neighbours;

    QEMU_LOCK_GUARD(&n->lock);
    close_disks(n);
    qatomic_set(&n->are_found, false);
}

static void post_claims(Disk *disk, const int64_t *until_ms)
{
    for (HybridClaim claim = 0; claim < HYBRID_CLAIMS; claim++) {
        if (until_ms[claim] >= disk->claimed_until_ms[claim] + CLAIM_GRAIN_MS) {
            disk->claimed_until_ms[claim] = until_ms[claim];
            hybrid_disk_post(disk->fd, claim, until_ms[claim]);
        }
    }
}

void hybrid_note_miss(HybridStack *s, bool below_home, int64_t since_ms)
{
    HybridNeighbours *n = s->neighbours;
    int64_t now = hybrid_now_ms();

    if (now - since_ms < HYBRID_SLOW_MISS_MS) {
        return;
    }
    hybrid_find_neighbours(s);
    QEMU_LOCK_GUARD(&n->lock);
    hybrid_pace_note_miss(&n->misses, since_ms, now);
    FOREACH_DISK(disk, n) {
        if (disk->fd >= 0 && (below_home ? disk->has_base : disk->has_home)) {
            post_claims(disk, n->misses.claims_until_ms);
        }
    }
}

int64_t hybrid_time_in_misses(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->neighbours->lock);
    return s->neighbours->misses.total_ms;
}

static bool have_claim(void *opaque, HybridClaim claim, int64_t beyond_ms)
{
    HybridNeighbours *n = opaque;

    FOREACH_DISK(disk, n) {
        if (disk->fd >= 0 && (disk->has_home || n->reads_base) &&
            hybrid_disk_has_notice(disk->fd, claim, beyond_ms)) {
            return true;
        }
    }
    return false;
}

static int home_disk(const HybridNeighbours *n)
{
    return n->nr_disks && n->disks[0].has_home ? n->disks[0].fd : -1;
}

/* Of two that sit down at once, at least one sees the other. */
static bool take_seat(void *opaque, unsigned seat, int64_t until_ms)
{
    HybridNeighbours *n = opaque;
    int64_t now = hybrid_now_ms();
    int fd = home_disk(n);

    if (fd < 0) {
        return true;
    }
    if (hybrid_disk_has_notice(fd, SEAT_LINE(seat), now)) {
        return false;
    }
    hybrid_disk_post(fd, SEAT_LINE(seat), until_ms);
    if (hybrid_disk_has_notice(fd, SEAT_LINE(seat), now)) {
        hybrid_disk_withdraw(fd, SEAT_LINE(seat));
        return false;
    }
    n->seat_line = SEAT_LINE(seat);
    return true;
}

bool hybrid_neighbours_allow(HybridStack *s, const HybridJob *job,
                             HybridWork work, bool *brief)
{
    static const HybridNeighbourOps ops = { have_claim, take_seat };
    HybridNeighbours *n = s->neighbours;

    QEMU_LOCK_GUARD(&n->lock);
    n->reads_base = job->reads_base;
    if (hybrid_courtesy_begin(&n->courtesy, work, &ops, n, hybrid_now_ms())) {
        *brief |= n->courtesy.brief;
        return true;
    }
    n->courtesy.gives_way = false;
    s->wake_at_ms = MIN_NON_ZERO(s->wake_at_ms, n->courtesy.retry_ms);
    return false;
}

static bool need_no_seat(void *opaque, unsigned seat, int64_t until_ms)
{
    return true;
}

bool hybrid_neighbours_hold_back(HybridStack *s)
{
    static const HybridNeighbourOps ops = { have_claim, need_no_seat };
    HybridNeighbours *n = s->neighbours;

    QEMU_LOCK_GUARD(&n->lock);
    n->reads_base = false;
    if (hybrid_courtesy_begin(&n->in_turn, HYBRID_WORK_ASKED, &ops, n,
                              hybrid_now_ms())) {
        return false;
    }
    s->wake_at_ms = MIN_NON_ZERO(s->wake_at_ms, n->in_turn.retry_ms);
    return true;
}

bool hybrid_neighbours_are_waiting(HybridStack *s)
{
    HybridNeighbours *n = s->neighbours;

    QEMU_LOCK_GUARD(&n->lock);
    return n->courtesy.gives_way &&
           have_claim(n, HYBRID_CLAIM_ANY, hybrid_now_ms());
}

bool hybrid_neighbours_want_short_step(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->neighbours->lock);
    return s->neighbours->courtesy.is_short;
}

void hybrid_leave_seat(HybridStack *s)
{
    HybridNeighbours *n = s->neighbours;

    QEMU_LOCK_GUARD(&n->lock);
    if (n->seat_line && home_disk(n) >= 0) {
        hybrid_disk_withdraw(home_disk(n), n->seat_line);
    }
    n->seat_line = 0;
    n->courtesy.is_short = false;
    n->courtesy.gives_way = false;
}
