/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * An open sealed image, and the host's shared copy of it
 *
 * A chunk is read from the first of these that has it:
 *
 *     this user's shelves, and root's      by the block, with a checksum
 *     a buffer in RAM
 *     other users' shelves                 whole, against its digest
 *     the image file                       likewise
 *
 * 1. Only a chunk that has its digest enters a shelf, under that digest.  So
 *    nothing that a guest writes does, and bases share what is alike.
 * 2. A read from the first of these takes no lock.
 * 3. A process claims what it fetches for a boot, so that others wait for the
 *    copy and leave the slow disk alone.  They do not wait for long.
 */

#ifndef BLOCK_HYBRID_BASE_PRIVATE_H
#define BLOCK_HYBRID_BASE_PRIVATE_H

#include "qemu/rcu.h"
#include "hybrid/buffer.h"
#include "block/hybrid/base/base.h"
#include "block/hybrid/base/folder.h"

#define HYBRID_MAX_SHELVES  16
#define HYBRID_RECENT_READS 4096

typedef struct HybridPiece {
    uint64_t id;
    uint64_t rank;          /* of a page */
    uint64_t offset;        /* in the file; 0 if it is not in one place */
    uint32_t size;          /* as stored; 0: it is all zeroes */
    uint8_t digest[HYBRID_DIGEST_SIZE];
    GBytes *stored;
    GBytes *data;           /* set once it is checked */
    bool from_shared;
} HybridPiece;

/* Where this user's shelf is to be; counted with g_atomic_rc_box_acquire() */
typedef struct HybridFolder {
    /* Constant */
    char *fast_dir;
    char *name;
    char *path;
    HybridAudience audience;
    bool needs_mark;        /* only the image says that it is a fast folder */
    bool verifies;          /* no shelf is trusted */
    uint64_t limit;         /* for this base */

    /* Guards what follows.  Only worker threads take it. */
    QemuMutex lock;
    HybridMember *member;
    HybridGauge *gauge;
    HybridGrant grant;
    int64_t exchanged_ms;
    int64_t patient_from_ms;
    uint64_t hit_bytes;     /* that the shelf has been told of */
    uint64_t missed_bytes;
    bool has_cleared;
} HybridFolder;

/* What was in the fast folder a moment ago.  Constant, and counted. */
typedef struct HybridView {
    struct rcu_head rcu;
    HybridFolder *folder;
    HybridShelf *own;       /* may be NULL; or else it is the first below */
    HybridShelf *shelves[HYBRID_MAX_SHELVES];
    unsigned count;
    HybridLedger *ledger;   /* of the own shelf; may be NULL */
    bool for_writer;
    bool has_made_ledger;
    bool wants_whole;       /* somebody can only use whole chunks */
    int64_t expiry_ms;
} HybridView;

/* One read of the file that others may wait for */
typedef struct HybridLoad {
    HybridSpan chunks;
    CoQueue waiters;
    QLIST_ENTRY(HybridLoad) next;
} HybridLoad;

typedef struct HybridChunkBuffer {
    GHashTable *by_id;
    GQueue by_use;
    uint64_t bytes;
    HybridAround *around;
    uint64_t around_size;
    QLIST_HEAD(, HybridLoad) loads;
} HybridChunkBuffer;

/* Counted, so that an overlay can ask it things without the graph lock. */
struct HybridSealed {
    /* Constant */
    BlockDriverState *bs;   /* these two only while that node is open */
    HybridStore *store;
    HybridSuper super;
    HybridBaseName name;
    HybridSharedOptions options;
    char *path;             /* NULL unless the file is local */
    bool encrypted;         /* so a copy would give its contents away */

    /* Atomic */
    bool is_loaded;
    void *root;             /* GBytes, checked; set once */
    HybridCounters guest;
    HybridCounters io;      /* of the shared copy */
    Stat64 hit_bytes;
    Stat64 missed_bytes;
    Stat64 rejected_blocks;
    bool overflows;         /* the shelf has refused a boot, or is capped */
    bool is_capped;         /* by its limit, or because it cannot be written */
    bool reported_damage;
    uint32_t room;          /* of the own shelf, as last granted */
    int64_t crowded_until_ms;   /* others fetch for the same boot */
    int64_t next_round_ms;

    /* A ring of the guest's reads, on their way to the gauge */
    uint64_t recent[HYBRID_RECENT_READS];
    unsigned nr_recent;

    /* Guarded by @profile_lock until @has_profile, and constant after that */
    CoMutex profile_lock;
    bool has_profile;
    HybridProfile profile;

    /* Held by the worker thread that makes a new view */
    QemuMutex view_lock;

    /* Nothing is taken while it is held, so it nests in an overlay's lock. */
    QemuMutex lock;
    HybridFolder *folder;   /* NULL: there is no shared copy */
    HybridView *view;       /* read under RCU; NULL until it is needed */
    HybridShelfSample sample;
    HybridChunkBuffer buffer;
    int64_t refused_until_ms[HYBRID_USE_KINDS];
    int64_t claims_from_ms;

    /* For the worker thread */
    bool is_working;
    bool wants_round;
    GArray *offers;
    GArray *claims;         /* descriptors, held until the offers are in */
    uint64_t pending_bytes;
};

/* An entry of the ring, in sectors; no read of a guest's is longer. */
#define HYBRID_RECENT_LENGTH_BITS 20

static inline uint64_t hybrid_recent_read(HybridIo io)
{
    return io.offset / BDRV_SECTOR_SIZE << HYBRID_RECENT_LENGTH_BITS |
           DIV_ROUND_UP(io.bytes, BDRV_SECTOR_SIZE);
}

static inline HybridIo hybrid_recent_io(uint64_t read)
{
    return (HybridIo) {
        (read >> HYBRID_RECENT_LENGTH_BITS) * BDRV_SECTOR_SIZE,
        extract64(read, 0, HYBRID_RECENT_LENGTH_BITS) * BDRV_SECTOR_SIZE,
    };
}

/* digests.c */

void hybrid_piece_clear(HybridPiece *piece);

/* The contents of a chunk that is stored as these bytes; or NULL. */
GBytes *hybrid_unpack_chunk(const HybridSealed *s, GBytes *stored);

/* Gives a piece its @data, if @data or what is @stored has its digest. */
bool hybrid_piece_accept(const HybridSealed *s, HybridPiece *piece,
                         GBytes *data);
bool hybrid_piece_check(const HybridSealed *s, HybridPiece *piece);

/* Fills in a piece that is no chunk.  A page needs the root to be known. */
void hybrid_describe_node(const HybridSealed *s, HybridPiece *piece);
void hybrid_keep_root(HybridSealed *s, GBytes *root);

/* Tries the ledgers of all shelves.  Blocks. */
bool hybrid_load_from_ledgers(HybridSealed *s, const HybridView *view,
                              HybridPiece *piece);

/* From the ledger, with no I/O and no lock: right, or no chunk's at all. */
bool hybrid_guess_digest(const HybridSealed *s, const HybridView *view,
                         uint64_t chunk, uint8_t *digest);

/* Which of these @blocks of a chunk the shelves seem able to serve. */
uint16_t hybrid_guess_present(const HybridSealed *s, const HybridView *view,
                              uint64_t chunk, uint16_t blocks);

static inline bool hybrid_view_trusts(const HybridView *view,
                                      const HybridShelf *shelf)
{
    return shelf && shelf->is_trusted && !view->folder->verifies;
}

/* shared.c */

/*
 * Finds the shared copy's folder, with the help of an @overlay if given.  If
 * that lies @aloft, over other layers, what they have found may stay.
 */
void hybrid_shared_locate(HybridSealed *sealed,
                          const HybridSharedOptions *overlay,
                          const char *tier_path, bool aloft);

/* A reference to the folder, or NULL. */
HybridFolder *hybrid_shared_folder(HybridSealed *sealed);
void hybrid_folder_unref(HybridFolder *folder);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(HybridFolder, hybrid_folder_unref)

/* The folder of the own shelf, or a negative errno.  Blocks. */
int hybrid_folder_open(const HybridFolder *folder, bool make);

/* A reference to the view as it is, or NULL.  Not for worker threads: RCU. */
HybridView *hybrid_view_get(HybridSealed *s);
void hybrid_view_unref(HybridView *view);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(HybridView, hybrid_view_unref)

/* With the lock.  Takes over @view, which may be NULL. */
void hybrid_view_set(HybridSealed *s, HybridView *view);

/* False while the shelf is known to have no room for this use. */
bool hybrid_shared_may_take(HybridSealed *sealed, HybridUseKind kind);

/* @error is -EDQUOT for lack of room. */
void hybrid_shared_refuse(HybridSealed *sealed, HybridUseKind kind, int error);

/* Of this base on the own shelf, of which it has entry @base. */
HybridShelfQuota hybrid_shared_quota(const HybridSealed *s,
                                     const HybridFolder *folder, unsigned base);

/* room.c; these block */

/* The slots that the shelf might grow to. */
uint64_t hybrid_room_reach(HybridFolder *folder);

/*
 * Reports to the pool, if that is due or a boot has @wanted blocks, and gives
 * the shelf its room.  True if more room for them is on its way.
 */
bool hybrid_room_balance(HybridSealed *s, HybridFolder *folder,
                         HybridShelf *shelf, uint64_t wanted, bool at_once);

/* Reports for the last time; older views may keep the folder for a while. */
void hybrid_room_leave(HybridSealed *s, HybridFolder *folder,
                       HybridShelf *last);

/* view.c */

typedef enum HybridFreshness {
    HYBRID_VIEW_USABLE,
    HYBRID_VIEW_RECENT,     /* for a miss, which costs more than looking */
    HYBRID_VIEW_NEW,
} HybridFreshness;

/* A reference, or NULL if there is no shared copy.  The first blocks. */
HybridView *hybrid_view_renew(HybridSealed *s, HybridUseKind kind,
                              HybridFreshness freshness);
HybridView *coroutine_fn hybrid_co_view(HybridSealed *s, HybridUseKind kind,
                                        HybridFreshness freshness);

/* Adds @shared and its pending bytes, if there is a copy. */
void hybrid_shared_describe(HybridSealed *sealed, HybridStatus *status);

/* offers.c */

/* Blocks.  Returns -EDQUOT if there has not been room, or another error. */
int hybrid_shared_put(HybridSealed *s, const HybridOffer *offers,
                      unsigned count);

/* Has them put in the background; takes over their data, and the @claim. */
void coroutine_fn hybrid_shared_co_offer(HybridSealed *s, HybridOffer *offers,
                                         unsigned count, int claim);

/* For the pool's sake.  Takes a lock only now and then. */
void hybrid_shared_note_read(HybridSealed *s, HybridIo io, HybridUse use);

/* Blocks. */
void hybrid_shared_tidy(HybridSealed *s);

/* Another process holds a claim: sleeps, or says that it has been too long. */
typedef struct HybridPatience {
    int64_t waited_ns;
} HybridPatience;

bool coroutine_fn hybrid_co_be_patient(HybridSealed *s, HybridPatience *p);

/* As hybrid_claim(), but -ENOENT if there is no call for one.  Blocks. */
int hybrid_shared_claim(HybridSealed *s, const HybridView *view, HybridUse use,
                        uint64_t first, uint64_t last);

/* pieces.c */

/* Finds where a piece is stored, and its digest. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_describe_piece(HybridSealed *s, HybridPiece *piece, HybridUse use);

/* Only where; false if the map is not loaded. */
bool hybrid_place_chunk(HybridSealed *s, HybridPiece *piece);

/* Gives @data to a described piece that is no chunk. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_load_node(HybridSealed *s, HybridPiece *piece, HybridUse use);

/* Gives a described piece what is @stored in the file. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_stored(HybridSealed *s, HybridPiece *piece);

/* The same, and then its @data. */
int coroutine_fn GRAPH_RDLOCK
hybrid_co_read_piece(HybridSealed *s, HybridPiece *piece);
void hybrid_report_damage(HybridSealed *s, uint64_t id);

/* buffer.c */

void hybrid_chunks_init(HybridChunkBuffer *b);
void hybrid_chunks_destroy(HybridChunkBuffer *b);
void hybrid_chunks_empty(HybridSealed *s);

/* Gives a chunk its @data and digest, or what is @stored, if they are there. */
bool hybrid_chunks_take(HybridSealed *s, HybridPiece *chunk);
void hybrid_chunks_keep(HybridSealed *s, const HybridPiece *chunk,
                        uint64_t buffer_size);

/* The chunks that are worth reading with @io; none, if only its own are. */
HybridSpan hybrid_chunks_plan(HybridSealed *s, HybridIo io,
                              uint64_t buffer_size);

/* False if nobody is reading it. */
bool coroutine_fn hybrid_chunks_co_await(HybridSealed *s, uint64_t chunk);

/*
 * Gives at most 16 described chunks, of ascending ids, what is @stored.  The
 * buffer gets those of @window that lie near them, unless @view has them.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_chunks_co_load(HybridSealed *s, const HybridView *view,
                      HybridPiece **chunks, unsigned count, HybridSpan window,
                      HybridBaseRead *read);

/* read.c */

int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_read_for(HybridSealed *s, HybridIo io, HybridUse use,
                          HybridBaseRead *read);

/* warm.c */

/* Copies the batch of the profile that holds @id, if there is one. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_around(HybridSealed *s, uint64_t id, HybridUse use);

/* Copies the profile, while there is room and @overlay is not drained. */
void coroutine_fn GRAPH_RDLOCK
hybrid_co_warm_ahead(HybridSealed *s, HybridUse use,
                     BlockDriverState *overlay);

#endif
