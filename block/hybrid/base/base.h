/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The base: any image below an overlay, and a sealed image itself
 *
 * A sealed image is read through the host's shared copy, and checked against
 * its hash tree.  This layer has its own locks, which nest in the image's.
 */

#ifndef BLOCK_HYBRID_BASE_BASE_H
#define BLOCK_HYBRID_BASE_BASE_H

#include "block/hybrid/pool/pool.h"
#include "block/hybrid/store/store.h"

typedef struct HybridBase HybridBase;
typedef struct HybridSealed HybridSealed;

/* For the shared copy of a sealed image, or of an overlay's base */
typedef struct HybridSharedOptions {
    bool disabled;
    bool verifies;
    bool has_size;
    uint64_t size;
    char *fast_dir;
} HybridSharedOptions;

bool hybrid_parse_shared_options(HybridSharedOptions *shared, QDict *options,
                                 Error **errp);

/* What the overlay @bs stands on.  A shared copy may lie beside @fast_tier. */
HybridBase *hybrid_base_new(BlockDriverState *bs, BdrvChild **fast_tier,
                            const HybridSharedOptions *options);
void hybrid_base_free(HybridBase *base);

/* As it is attached: whether it is the one that @overlay was made on. */
bool GRAPH_RDLOCK hybrid_base_verify(HybridBase *base,
                                     const HybridStore *overlay, Error **errp);

/*
 * False, and cheap, unless the base may be another since the last call.  Then
 * *@stamp identifies it, or is NULL if no copy of it can be relied on.
 */
bool GRAPH_RDLOCK hybrid_base_poll(HybridBase *base, GBytes **stamp);
void hybrid_base_doubt(HybridBase *base);

/* Like a stamp, but blind to owners, names and devices; NULL if writable. */
GRAPH_RDLOCK GBytes *hybrid_base_outline(HybridBase *base);

/*
 * Whether the start of @span is read from a sealed image, directly or through
 * frozen layers that lack it.  Cuts @span where that may change.
 */
bool GRAPH_RDLOCK hybrid_base_is_sealed_at(HybridBase *base, HybridSpan *span);

/*
 * These take no lock of the base's.  The first says that a private copy of
 * @block would only repeat the shared one, the second that not even its heat is
 * a tier's business, and the third that the shared copy should fetch it, if it
 * is a boot's.
 */
bool hybrid_base_is_shared(HybridBase *base, uint64_t block);
bool hybrid_base_minds_heat(HybridBase *base, uint64_t block);
bool hybrid_base_lacks_shared(HybridBase *base, uint64_t block);

/* The blocks that the shared copy has room for. */
uint64_t hybrid_base_shared_room(HybridBase *base);

/* A read of data that hybrid_base_is_sealed_at() has found */
typedef struct HybridBaseRead {
    bool for_guest;
    bool for_pins;
    bool is_counted;        /* as a hit or a miss */
    unsigned heat;
    uint64_t heat_from;     /* a block */
    uint64_t buffer_size;   /* for reading around */

    /* Results */
    uint64_t slow_bytes;    /* that neither the shared copy nor a hole served */
    uint64_t buffered_bytes;    /* of those */
    uint64_t reads;         /* of chunks, in the file */
    uint64_t read_bytes;
} HybridBaseRead;

/* @read is NULL for any other. */
int coroutine_fn GRAPH_RDLOCK
hybrid_base_co_read(HybridBase *base, HybridIo io, HybridBaseRead *read);

/* Gives back the RAM of what was read around. */
void hybrid_base_empty_buffer(HybridBase *base);

/* The shared copy takes what a boot reads, and is tidied after it. */
void hybrid_base_begin_boot(HybridBase *base);
void hybrid_base_end_boot(HybridBase *base, bool may_tidy);

void hybrid_base_describe(HybridBase *base, HybridStatus *status, bool named);

/* The sealed image in @store, whose superblock has been read. */
GRAPH_RDLOCK HybridSealed *
hybrid_sealed_new(BlockDriverState *bs, HybridStore *store,
                  const HybridSharedOptions *options, Error **errp);
void hybrid_sealed_unref(HybridSealed *sealed);

/* Its store's map never changes while it is loaded, so is read with no lock. */
void hybrid_sealed_set_loaded(HybridSealed *sealed, bool loaded);

/* NULL unless @bs is sealed. */
const uint8_t *hybrid_content_id(BlockDriverState *bs);

int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_read(HybridSealed *sealed, HybridIo io);
void hybrid_sealed_describe(HybridSealed *sealed, HybridStatus *status);

/* For a check: a sound shared copy would hide damage to the file. */
void hybrid_sealed_leave_shared(HybridSealed *sealed);

/*
 * Whether the page of the hash tree that covers @offset has any data; -EIO if
 * the page is damaged, and -EILSEQ if the root is.
 */
int coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_probe(HybridSealed *sealed, uint64_t offset);

/* Appends the HybridSpans of its boot profile. */
void coroutine_fn GRAPH_RDLOCK
hybrid_sealed_co_profile(HybridSealed *sealed, GArray *spans);

/* These serve HybridControl. */
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_warm(BlockDriverState *bs, HybridWarming *warming,
                       Error **errp);
int coroutine_fn GRAPH_RDLOCK
hybrid_control_co_stored_piece(BlockDriverState *bs, uint64_t id,
                               GBytes **stored);

/* These serve HybridHostControl. */
void hybrid_sweep_shared(const char *fast_dir, HybridSweep *sweep);
GPtrArray *hybrid_list_shared_bases(const char *fast_dir);

#endif
