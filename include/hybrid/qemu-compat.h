/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What differs between QEMU 10.0 and 11, under one name each
 */

#ifndef HYBRID_QEMU_COMPAT_H
#define HYBRID_QEMU_COMPAT_H

#if QEMU_VERSION_MAJOR < 11

#include "block/aio-wait.h"
#include "qemu/stats64.h"

typedef bool HybridBlockStatusMode;

/* 11 wants every node drained while a child is attached or detached. */
#define bdrv_graph_wrlock_drained bdrv_graph_wrlock

#define hybrid_co_create_file bdrv_co_create_file

#define MIG_EVENT_SETUP MIG_EVENT_PRECOPY_SETUP

/*
 * Defines the SaveVMHandlers @name.  Outside the BQL, @query(idle) returns
 * the bytes that must precede the switch-over; @idle if nobody else has any.
 */
#define HYBRID_PENDING_HANDLERS(name, query)                                  \
    static void name##_query(void *opaque, uint64_t *pre, uint64_t *post)     \
    {                                                                         \
        *pre += query(!*pre && !*post);                                       \
    }                                                                         \
    static const SaveVMHandlers name = {                                      \
        .state_pending_estimate = name##_query,                               \
        .state_pending_exact = name##_query,                                  \
    }

#else

#include "qemu/aio-wait.h"
#include "qemu/bswap.h"

typedef struct Stat64 {
    uint64_t value;
} Stat64;

#define stat64_get(stat) qatomic_read(&(stat)->value)
#define stat64_add(stat, n) qatomic_add(&(stat)->value, n)
#define qatomic_read_i64 qatomic_read
#define qatomic_set_i64 qatomic_set

typedef unsigned int HybridBlockStatusMode;

#define hybrid_co_create_file(filename, opts, errp) \
    bdrv_co_create_file(filename, opts, true, errp)

/* The final query comes with the BQL, when it is too late to wait. */
#define HYBRID_PENDING_HANDLERS(name, query)                                  \
    static void name##_query(void *opaque, MigPendingData *pending,           \
                             bool exact, bool final)                          \
    {                                                                         \
        if (!final) {                                                         \
            pending->precopy_bytes += query(!pending->precopy_bytes &&        \
                                            !pending->postcopy_bytes);        \
        }                                                                     \
    }                                                                         \
    static const SaveVMHandlers name = { .save_query_pending = name##_query }

#endif

#endif
