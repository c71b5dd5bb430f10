/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid pool: what its files share
 */

#ifndef QEMU_HYBRID_POOL_H
#define QEMU_HYBRID_POOL_H

#include "hybrid/roll.h"
#include "shared/image.h"

typedef enum ToolRowKind {
    TOOL_ROW_GUEST,
    TOOL_ROW_STORE,
    TOOL_ROW_BASE,          /* a part of a store */
} ToolRowKind;

/* Savings are shares of the slow disk's time. */
typedef struct ToolPoolRow {
    ToolRowKind kind;
    char *file;             /* in the folder */
    char *image;            /* NULL if it is not known to this user */
    HybridSuper *super;     /* of a tier; likewise */
    HybridPresence presence;
    bool floats;
    bool needs_tier;        /* its image, which is not running */
    bool keeps_room;        /* stopped, but it could not be shrunk */
    uint64_t held;
    uint64_t granted;
    uint64_t pinned;
    uint64_t dirty;
    uint64_t hit_bytes;
    uint64_t missed_bytes;
    double more_saves;      /* twice its room */
} ToolPoolRow;

typedef struct ToolPool {
    char *folder;
    uint64_t budget;
    uint64_t budget_by_hand;
    uint64_t held;
    uint64_t free_bytes;
    double more_saves;      /* twice the budget */
    bool pins_lack_room;
    bool more_pays;
    GArray *rows;
} ToolPool;

/* pool-look.c; with @shrink, stopped guests first give what others need. */
bool tool_pool_look(ToolPool *pool, const char *folder, bool shrink,
                    Error **errp);
void tool_pool_clear(ToolPool *pool);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(ToolPool, tool_pool_clear)

#define TOOL_FOREACH_ROW(row, pool)                                         \
    for (ToolPoolRow *row = (ToolPoolRow *)(pool)->rows->data;              \
         row < (ToolPoolRow *)(pool)->rows->data + (pool)->rows->len; row++)

/* pool-show.c */
void tool_pool_text(GString *out, const ToolPool *pool);
void tool_pool_metrics(GString *out, const ToolPool *pool);
QDict *tool_pool_json(const ToolPool *pool);

#endif
