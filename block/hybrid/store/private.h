/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A store's own state
 */

#ifndef BLOCK_HYBRID_STORE_PRIVATE_H
#define BLOCK_HYBRID_STORE_PRIVATE_H

#include "block/hybrid/store/store.h"

typedef struct StoreState {
    BdrvChild **child;      /* constant; reopening may replace the child */
    HybridCounters io;

    /* Constant while it is loaded; either may be NULL */
    HybridResume *resume;   /* at home, and for its tiers too */
    HybridCache *chunks;

    /* Guarded by the store's lock */
    bool loaded;
    HybridDamage damage;
    uint64_t home_ticket;   /* home's commit that the open one must follow */
    GArray *to_punch;       /* HybridPlace: free once given back to the host */
    char *path;             /* where the file was last seen; NULL if nowhere */
    uint64_t fixed_length;  /* at loading; 0 if the file can grow */

    /* Guarded by @commit_lock */
    CoMutex commit_lock;
    uint64_t sealed_home_ticket;
    bool has_synced;        /* since loading */
    int commit_error;
    int sync_error;
    uint64_t tried_generation;  /* under both locks; even if that failed */

    /* Atomic */
    unsigned ran_out;
    CoMutex fence_lock;
    int64_t lease_end_ns;   /* 0 if the host's locks keep other writers out */
    bool fenced;            /* for good: another writer has taken over */

    /* Under both @punch_lock and the store's: writes here wait for the host */
    CoMutex punch_lock;
    HybridSpan gate;
    bool gated;
} StoreState;

static inline BdrvChild *child_of(const HybridStore *store)
{
    return *store->own->child;
}

static inline HybridResume *resume_of(const HybridStore *store)
{
    return (store->home ? store->home : store)->own->resume;
}

int coroutine_fn GRAPH_RDLOCK
hybrid_store_co_write(HybridStore *store, HybridIo io, BlkdebugEvent event);

/* As the host has it, and not as QEMU remembers it. */
int64_t coroutine_fn GRAPH_RDLOCK
hybrid_co_refresh_length(BlockDriverState *bs);

/* Looks for another writer, if that is long ago. */
int coroutine_fn GRAPH_RDLOCK hybrid_store_co_check_lease(HybridStore *store);
void coroutine_fn hybrid_store_co_pass_gate(HybridStore *store, HybridIo io);

/* Appends what a store's log, just replayed, lacks. */
bool hybrid_resume_collect(HybridStore *store, GByteArray *notes, Error **errp);

/* Before a superblock is written, and again once it is durable. */
void hybrid_resume_note_super(HybridStore *store, uint64_t generation);

/* A kill may now lose writes, whatever the notes say. */
void hybrid_resume_spoil(HybridResume *resume);

#endif
