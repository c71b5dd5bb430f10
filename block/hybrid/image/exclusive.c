/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Becoming the only writer where QEMU's file locks do not see to that
 *
 * On one host, the writer holds a name in the kernel that dies with it, and a
 * second one is refused.  Between hosts a live writer looks like a crashed one,
 * so the newcomer takes over, as store/fence.c describes.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/sockets.h"
#include "block/hybrid/image/private.h"

/* With the image's secret id in it, no stranger can take the name first. */
static GRAPH_RDLOCK char *writer_name(HybridImage *s)
{
    BlockDriverState *bs = hybrid_protocol(s->bs);
    g_autofree char *file = NULL;
    struct stat st;

    if (!hybrid_host_stat(bs, &st)) {
        file = g_strdup(bs->filename);
    } else if (S_ISBLK(st.st_mode)) {
        file = g_strdup_printf("%ju", (uintmax_t)st.st_rdev);
    } else {
        file = g_strdup_printf("%ju %ju", (uintmax_t)st.st_dev,
                               (uintmax_t)st.st_ino);
    }
    return g_compute_hmac_for_string(G_CHECKSUM_SHA256, s->home->super.image_id,
                                     HYBRID_ID_SIZE, file, -1);
}

/* The socket is in Linux's abstract namespace, and never listens. */
static bool GRAPH_RDLOCK take_name(HybridImage *s)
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

int coroutine_fn hybrid_co_become_writer(HybridImage *s, Error **errp)
{
    bool is_new = !s->holds_writer_name;
    int ret = !is_new || take_name(s) ? hybrid_store_co_fence(s->home) :
                                        -EBUSY;

    if (ret == 0 && is_new) {
        ret = hybrid_store_co_take_over(s->home);
    }
    if (ret < 0 && is_new) {
        hybrid_resign_as_writer(s);
    }
    if (ret == -EBUSY) {
        error_setg(errp, "'%s' has another writer",
                   hybrid_store_name(s->home));
        error_append_hint(errp, "Is another process using the image?\n");
    } else if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not become the writer of '%s'",
                         hybrid_store_name(s->home));
    }
    return ret;
}

void hybrid_resign_as_writer(HybridImage *s)
{
    if (s->holds_writer_name) {
        close(s->writer_name_fd);
        s->holds_writer_name = false;
    }
}
