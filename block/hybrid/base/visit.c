/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Changing a shelf, one writer at a time
 *
 * The data file has no holes.  It grows at its end, and shrinks by moving what
 * is worth keeping away from there.  An index never changes its size: another
 * takes its name, and tells those who have mapped it.
 */

#include "qemu/osdep.h"
#include "qemu/bswap.h"
#include "qemu/host-utils.h"
#include "block/hybrid/base/folder.h"
#include "block/hybrid/store/store.h"

#define LOCK_PATIENCE_US    (2 * G_USEC_PER_SEC)
#define LOCK_NAP_US         500

/* Below this many slots an index doubles, and then it grows by a quarter. */
#define SMALL_INDEX         (1 << 16)

/* A step of shrinking frees so many slots, and looks at so many for holes. */
#define SHRINK_STEP         8192
#define HOLE_SEARCH         (1 << 20)

/* Tidying checks the table for so many slots. */
#define RELINK_STEP         (1 << 21)

/* Blocks on their way into busy slots */
typedef struct Load {
    unsigned count;
    uint32_t slot[HYBRID_CHUNK_BLOCKS];
    struct iovec iov[HYBRID_CHUNK_BLOCKS];
    HybridShelfEntry entry[HYBRID_CHUNK_BLOCKS];
} Load;

/* Locks only save work and room, so a file system may do without them. */
static int lock_bytes(int fd, uint64_t first, uint64_t count)
{
    int ret = qemu_lock_fd(fd, first, count, true);

    return ret == -ENOLCK || ret == -ENOTSUP || ret == -ENOSYS ? 0 : ret;
}

int hybrid_claim(int dir, const HybridBaseName *name, uint64_t first,
                 uint64_t last)
{
    uint64_t start = (1 + (uint64_t)lduw_le_p(name)) << (HYBRID_PIECE_BITS + 4);
    struct stat st;
    int fd = hybrid_open_file(dir, HYBRID_LOCK_NAME, O_RDWR, &st);
    int ret = fd < 0 ? fd : lock_bytes(fd, start + first, last - first + 1);

    if (ret < 0) {
        hybrid_close(fd);
    }
    return ret < 0 ? ret : fd;
}

static bool take_lock(HybridVisit *v)
{
    int64_t deadline = g_get_monotonic_time() + LOCK_PATIENCE_US;
    struct stat st;
    int ret;

    v->lock = hybrid_open_file(v->dir, HYBRID_LOCK_NAME, O_RDWR | O_CREAT, &st);
    while ((ret = v->lock < 0 ? -EIO : lock_bytes(v->lock, 0, 1)) == -EAGAIN &&
           g_get_monotonic_time() < deadline) {
        g_usleep(LOCK_NAP_US);
    }
    return ret == 0;
}

static HybridShelfIndex *index_of(HybridVisit *v)
{
    return &v->shelf->index;
}

static HybridShelfHeader *header_of(HybridVisit *v)
{
    return v->shelf->index.header;
}

/* With holes in it, a full file system would break the mapping. */
static bool write_index(HybridVisit *v, uint64_t slots)
{
    const HybridShelfIndex *old = v->shelf ? index_of(v) : NULL;
    HybridShelfGeometry geometry =
        hybrid_shelf_geometry(old ? old->geometry.salt : hybrid_random(), slots,
                              v->reach);
    uint64_t size = hybrid_shelf_index_size(&geometry);
    HybridMapping *mapping = NULL;
    HybridShelfIndex index;
    struct stat st;
    bool ok;
    int fd;

    unlinkat(v->dir, HYBRID_NEW_INDEX_NAME, 0);
    fd = hybrid_open_file(v->dir, HYBRID_NEW_INDEX_NAME, O_RDWR | O_CREAT, &st);
    if (fd >= 0 && posix_fallocate(fd, 0, size) == 0) {
        mapping = hybrid_mapping_new(fd, size, true);
    }
    if (mapping) {
        madvise(mapping->data, size, MADV_NORMAL);
        hybrid_shelf_format(&index, mapping->data, &geometry, old);
    }
    ok = mapping && !qatomic_read(&mapping->is_broken) &&
         renameat(v->dir, HYBRID_NEW_INDEX_NAME, v->dir,
                  HYBRID_INDEX_NAME) == 0;
    if (!ok) {
        unlinkat(v->dir, HYBRID_NEW_INDEX_NAME, 0);
    }
    hybrid_mapping_free(mapping);
    hybrid_close(fd);
    return ok;
}

/* An idle process may keep its mapping for months, but not the room. */
static void retire_index(HybridShelf *shelf)
{
    size_t page = qemu_real_host_page_size();

    hybrid_poke(&shelf->index.header->superseded, true);
    if (shelf->mapping->size > page) {
        madvise((uint8_t *)shelf->mapping->data + page,
                shelf->mapping->size - page, MADV_REMOVE);
    }
}

/* If that fails, the visit goes on with the index that it had. */
static bool replace_index(HybridVisit *v, uint64_t slots)
{
    HybridShelf *shelf = write_index(v, slots) ?
                         hybrid_shelf_open(v->dir, true) : NULL;

    if (!shelf || !shelf->is_writable) {
        g_clear_pointer(&shelf, hybrid_shelf_unref);
        return false;
    }
    if (v->shelf) {
        retire_index(v->shelf);
        hybrid_shelf_unref(v->shelf);
    }
    v->shelf = shelf;
    return true;
}

static void make_shelf(HybridVisit *v)
{
    struct stat st;
    int fd = hybrid_open_file(v->dir, HYBRID_DATA_NAME, O_RDWR | O_CREAT, &st);

    hybrid_close(fd);
    if (fd >= 0) {
        replace_index(v, 0);
    }
}

/* A kill or a power cut may leave data that the index does not know of. */
static bool cut_data(HybridVisit *v)
{
    uint64_t size = hybrid_bytes(hybrid_shelf_end(index_of(v)));
    struct stat st;

    return !hybrid_shelf_is_stale(v->shelf) &&
           fstat(v->shelf->data, &st) == 0 &&
           (st.st_size <= size || ftruncate(v->shelf->data, size) == 0);
}

bool hybrid_visit_begin(HybridVisit *v, int dir, HybridShelf *known,
                        uint64_t reach)
{
    *v = (HybridVisit) { dir, -1, .reach = reach };
    if (dir >= 0 && take_lock(v)) {
        v->now = hybrid_shelf_now();
        v->sample.random = g_random_int();
        v->shelf = hybrid_shelf_reopen(dir, true, known);
        v->is_absent = !v->shelf && hybrid_shelf_is_absent(dir);
        if (v->is_absent && reach) {
            make_shelf(v);
        }
        if (v->shelf && v->shelf->is_writable && cut_data(v)) {
            return true;
        }
    }
    hybrid_visit_leave(v);
    return false;
}

void hybrid_visit_leave(HybridVisit *v)
{
    g_clear_pointer(&v->shelf, hybrid_shelf_unref);
    hybrid_close(v->lock);
    hybrid_close(v->dir);
    v->lock = v->dir = -1;
}

void hybrid_visit_extend_reach(HybridVisit *v, uint64_t reach)
{
    HybridShelfGeometry now = index_of(v)->geometry;

    v->reach = reach;
    if (hybrid_shelf_geometry(0, now.nr_slots, reach).nr_segments >
        now.nr_segments) {
        replace_index(v, now.nr_slots);
    }
}

void hybrid_delete_shelf(int dir, HybridShelf *visited)
{
    if (visited && ftruncate(visited->data, 0) == 0) {
        retire_index(visited);
    }
    unlinkat(dir, HYBRID_INDEX_NAME, 0);
    unlinkat(dir, HYBRID_NEW_INDEX_NAME, 0);
    unlinkat(dir, HYBRID_DATA_NAME, 0);
    unlinkat(dir, HYBRID_LOCK_NAME, 0);
}

static void add_to_load(Load *load, uint32_t slot, const uint8_t *data,
                        HybridShelfEntry entry)
{
    load->slot[load->count] = slot;
    load->iov[load->count] = (struct iovec) { (void *)data, HYBRID_BLOCK_SIZE };
    load->entry[load->count++] = entry;
}

static int write_load(HybridVisit *v, const Load *load)
{
    for (unsigned first = 0, end; first < load->count; first = end) {
        ssize_t done;

        end = first + 1;
        while (end < load->count &&
               load->slot[end] == load->slot[end - 1] + 1) {
            end++;
        }
        done = RETRY_ON_EINTR(pwritev(v->shelf->data, load->iov + first,
                                      end - first,
                                      hybrid_bytes(load->slot[first])));
        if (done != hybrid_bytes(end - first)) {
            return done < 0 && errno != EDQUOT ? -errno : -ENOSPC;
        }
    }
    return 0;
}

static void finish_load(HybridVisit *v, const Load *load, bool is_written)
{
    for (unsigned i = 0; i < load->count; i++) {
        if (is_written) {
            hybrid_shelf_install(index_of(v), load->slot[i], load->entry[i]);
        } else {
            hybrid_shelf_remove(index_of(v), load->slot[i]);
        }
    }
}

/* How many of @wanted blocks can go to the end of the file. */
static unsigned room_at_end(HybridVisit *v, unsigned wanted)
{
    uint64_t end = hybrid_shelf_end(index_of(v));
    uint64_t room = hybrid_peek(&header_of(v)->room);
    uint64_t slots = index_of(v)->geometry.nr_slots;

    if (MIN(end + wanted, room) > slots && slots < HYBRID_SHELF_MAX_SLOTS &&
        replace_index(v, slots + (slots < SMALL_INDEX ? slots : slots / 4))) {
        slots = index_of(v)->geometry.nr_slots;
    }
    room = MIN(room, slots);
    end = MAX(end, hybrid_shelf_end(index_of(v)));
    return MIN(wanted, room - MIN(room, end));
}

int hybrid_visit_put(HybridVisit *v, const HybridOffer *offer, unsigned base,
                     HybridShelfQuota quota, uint64_t *written)
{
    const uint8_t *data = g_bytes_get_data(offer->data, NULL);
    HybridUse again = { offer->use.kind, offer->use.since, v->now };
    HybridShelfPlaces places;
    uint16_t present = hybrid_shelf_find(index_of(v), offer->digest,
                                         offer->asked | offer->along, &places);
    uint16_t missing = (offer->asked | offer->along) & ~present;
    HybridShelfIndex *index;
    uint32_t old_end, end, room;
    Load load = { 0 };
    int ret;

    hybrid_shelf_touch(index_of(v), &places, present & offer->asked, again);
    room = room_at_end(v, ctpop16(missing));
    index = index_of(v);
    end = old_end = hybrid_shelf_end(index);
    if (room < ctpop16(missing) ||
        hybrid_shelf_quota_is_met(index, quota, ctpop16(missing))) {
        missing &= offer->asked;
    }
    HYBRID_FOREACH_BLOCK(n, missing) {
        bool at_quota = hybrid_shelf_quota_is_met(index, quota, load.count);
        const uint8_t *block = data + hybrid_bytes(n);
        HybridShelfEntry entry;
        uint32_t slot;

        if (!at_quota && end - old_end < room &&
            end < index->geometry.nr_slots) {
            slot = end++;
            hybrid_shelf_reserve(index, slot, v->now);
        } else {
            slot = hybrid_shelf_evict(index, &v->sample, old_end,
                                      at_quota ? base : 0,
                                      hybrid_shelf_claim(again), v->now);
        }
        if (slot == HYBRID_SHELF_NO_SLOT) {
            break;
        }
        entry = hybrid_shelf_newcomer(index, places.key, n,
                                      offer->asked & 1 << n, again);
        entry.slot.word = hybrid_shelf_word(places.key, n, base);
        entry.slot.checksum = hybrid_shelf_checksum(places.key, n, block);
        add_to_load(&load, slot, block, entry);
    }
    ret = write_load(v, &load);
    hybrid_poke(&index->header->end, ret < 0 ? old_end : end);
    finish_load(v, &load, ret == 0);
    if (ret < 0) {
        cut_data(v);
        return ret;
    }
    *written += load.count;
    return load.count < ctpop16(missing) ? -EDQUOT : 0;
}

/* Free slots below @limit, last first. */
static GArray *find_holes(HybridVisit *v, uint32_t limit)
{
    GArray *holes = g_array_new(false, false, sizeof(uint32_t));
    uint32_t hand = hybrid_peek(&header_of(v)->hole_hand);
    uint32_t end = hybrid_shelf_end(index_of(v));
    uint32_t wanted = MIN(end - limit, SHRINK_STEP);

    wanted = MIN(wanted, end - hybrid_shelf_blocks(index_of(v)));
    for (uint32_t i = 0; i < MIN(limit, HOLE_SEARCH) && holes->len < wanted;
         i++, hand++) {
        hand = hand < limit ? hand : 0;
        if (!hybrid_peek(&index_of(v)->slots[hand].word)) {
            g_array_prepend_val(holes, hand);
        }
    }
    hybrid_poke(&header_of(v)->hole_hand, hand);
    return holes;
}

/* Empties up to a chunk's worth of slots.  What finds no other is lost. */
static void move_away(HybridVisit *v, uint32_t first, uint32_t count,
                      uint32_t limit, GArray *holes, uint8_t *data)
{
    HybridShelfIndex *index = index_of(v);
    Load load = { 0 };
    bool is_written;

    for (uint32_t i = 0; i < count; i++) {
        HybridShelfEntry entry = hybrid_shelf_entry(index, first + i);
        uint32_t worth = hybrid_shelf_worth(index, first + i, v->now), slot;

        if (!worth || !hybrid_shelf_word_is_block(entry.slot.word)) {
            continue;
        }
        if (holes->len) {
            slot = g_array_index(holes, uint32_t, holes->len - 1);
            g_array_set_size(holes, holes->len - 1);
            hybrid_shelf_reserve(index, slot, v->now);
        } else {
            slot = hybrid_shelf_evict(index, &v->sample, limit, 0, worth,
                                      v->now);
        }
        if (slot != HYBRID_SHELF_NO_SLOT) {
            add_to_load(&load, slot, data + hybrid_bytes(i), entry);
        }
    }
    is_written = load.count &&
                 pread(v->shelf->data, data, hybrid_bytes(count),
                       hybrid_bytes(first)) == hybrid_bytes(count) &&
                 write_load(v, &load) == 0;
    for (uint32_t i = 0; i < count; i++) {
        hybrid_shelf_remove(index, first + i);
    }
    finish_load(v, &load, is_written);
}

bool hybrid_visit_shrink(HybridVisit *v, uint32_t slots, bool may_evict)
{
    HybridShelfIndex *index = index_of(v);
    uint32_t end = hybrid_shelf_end(index), stop = end, moving = 0;
    g_autoptr(GArray) holes = end > slots ? find_holes(v, slots) : NULL;
    g_autofree uint8_t *data = g_malloc(HYBRID_CHUNK_SIZE);

    for (; stop > slots && end - stop < SHRINK_STEP; stop--) {
        moving += !!hybrid_shelf_worth(index, stop - 1, v->now);
        if (moving > holes->len && !may_evict) {
            break;
        }
    }
    for (uint32_t first = stop; first < end; first += HYBRID_CHUNK_BLOCKS) {
        move_away(v, first, MIN(end - first, HYBRID_CHUNK_BLOCKS), slots, holes,
                  data);
    }
    hybrid_poke(&index->header->end, stop);
    if (!cut_data(v)) {
        return false;
    }
    if (stop == slots && stop < end &&
        index->geometry.nr_slots > 2 * (uint64_t)stop + SHRINK_STEP) {
        v->reach = v->reach ?: 2 * (uint64_t)stop;
        replace_index(v, stop + stop / 4);
    }
    return stop < end;
}

void hybrid_visit_tidy(HybridVisit *v, HybridShelfQuota quota)
{
    HybridShelfIndex *index = index_of(v);
    uint32_t parts = hybrid_shelf_end(index) / RELINK_STEP + 1;

    unlinkat(v->dir, HYBRID_NEW_INDEX_NAME, 0);
    hybrid_shelf_recount(index);
    hybrid_shelf_relink(index, g_random_int_range(0, parts) * RELINK_STEP,
                        RELINK_STEP);
    hybrid_shelf_expire(index, v->now);
    quota.blocks++;
    while (hybrid_shelf_quota_is_met(index, quota, 0)) {
        uint32_t slot = hybrid_shelf_evict(index, &v->sample,
                                           hybrid_shelf_end(index), quota.base,
                                           UINT32_MAX, v->now);

        if (slot == HYBRID_SHELF_NO_SLOT) {
            break;
        }
        hybrid_shelf_remove(index, slot);
    }
    hybrid_poke(&index->header->tidied, v->now);
}
