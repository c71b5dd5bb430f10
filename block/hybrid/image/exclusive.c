/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Noticing a second writer where QEMU's file locks do not keep it out
 *
 * On one host, the writer holds a name in the kernel that dies with it, and a
 * second one is refused.  Between hosts a live writer looks like a crashed one,
 * so the newcomer wins: the first stops when it sees a superblock not its own.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "qemu/sockets.h"
#include "qobject/qdict.h"
#include "block/hybrid/check/check.h"
#include "block/hybrid/image/image.h"

static GRAPH_RDLOCK BlockDriverState *protocol_node(HybridStore *store)
{
    BlockDriverState *bs = hybrid_store_child(store)->bs;

    while (bdrv_primary_bs(bs)) {
        bs = bdrv_primary_bs(bs);
    }
    return bs;
}

/* With the image's secret id in it, no stranger can take the name first. */
static GRAPH_RDLOCK char *writer_name(BDRVHybridState *s)
{
    BlockDriverState *bs = protocol_node(&s->home);
    const char *path = hybrid_host_path(bs);
    g_autofree char *file = NULL;
    struct stat st;

    if (!path || stat(path, &st) < 0) {
        file = g_strdup(bs->filename);
    } else if (S_ISBLK(st.st_mode)) {
        file = g_strdup_printf("%ju", (uintmax_t)st.st_rdev);
    } else {
        file = g_strdup_printf("%ju %ju", (uintmax_t)st.st_dev,
                               (uintmax_t)st.st_ino);
    }
    return g_compute_hmac_for_string(G_CHECKSUM_SHA256, s->home.super.image_id,
                                     HYBRID_ID_SIZE, file, -1);
}

/* The socket is in Linux's abstract namespace, and never listens. */
static bool GRAPH_RDLOCK take_name(BDRVHybridState *s)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    g_autofree char *name = writer_name(s);
    int fd = qemu_socket(AF_UNIX, SOCK_STREAM, 0);
    bool taken;

    snprintf(address.sun_path + 1, sizeof(address.sun_path) - 1,
             "qemu-hybrid-writer-%s", name);
    if (fd < 0) {
        return true;
    }
    if (bind(fd, (struct sockaddr *)&address, sizeof(address)) == 0) {
        s->writer_name_fd = fd;
        s->holds_writer_name = true;
        return true;
    }
    taken = errno == EADDRINUSE;
    close(fd);
    return !taken;
}

int coroutine_fn hybrid_co_become_writer(BDRVHybridState *s, Error **errp)
{
    int ret = -EBUSY;

    if (s->holds_writer_name || take_name(s)) {
        QEMU_LOCK_GUARD(&s->home.commit_lock);
        ret = hybrid_store_co_fence(&s->home);
    }
    if (ret == -EBUSY) {
        error_setg(errp, "'%s' has another writer",
                   hybrid_store_name(&s->home));
        error_append_hint(errp, "Is another process using the image?\n");
    } else if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not read the superblock of '%s'",
                         hybrid_store_name(&s->home));
    }
    return ret;
}

void hybrid_resign_as_writer(BDRVHybridState *s)
{
    if (s->holds_writer_name) {
        close(s->writer_name_fd);
        s->holds_writer_name = false;
    }
}

static bool GRAPH_RDLOCK is_locked(HybridStore *store)
{
    BlockDriverState *bs = protocol_node(store);

    return hybrid_host_path(bs) &&
           g_strcmp0(qdict_get_try_str(bs->options, "locking"), "off") != 0;
}

int coroutine_fn hybrid_store_co_fence(HybridStore *store)
{
    QEMU_AUTO_VFREE uint8_t *area = NULL;
    g_autofree HybridSuper *found = NULL;
    unsigned replicas;
    int ret;

    if (store->fenced || store->home || is_locked(store)) {
        return store->fenced ? -EBUSY : 0;
    }
    area = qemu_blockalign(hybrid_store_child(store)->bs, HYBRID_SUPER_AREA);
    ret = hybrid_store_co_read_buf(store, 0, HYBRID_SUPER_AREA, area,
                                   BLKDBG_REFTABLE_LOAD);
    found = g_new(HybridSuper, 1);
    if (ret < 0 || hybrid_super_decode(found, area, &replicas)) {
        return ret;
    }
    if (memcmp(found->image_id, store->super.image_id, HYBRID_ID_SIZE) == 0 &&
        found->generation <= MAX(store->super.generation,
                                 store->tried_generation)) {
        return 0;
    }
    qatomic_set(&store->fenced, true);
    store->sync_error = -EBUSY;
    error_report("'%s' has been taken over by another writer; this one has "
                 "stopped writing to it", hybrid_store_name(store));
    return -EBUSY;
}
