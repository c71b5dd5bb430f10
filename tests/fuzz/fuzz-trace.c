/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The traces that qemu-hybrid-replay reads: whatever loads must fit an image
 */

#include <sys/mman.h>
#include <unistd.h>
#include "hybrid/plain.h"
#include "../../tools/replay/trace.h"
#include "fuzz.h"

static void check_requests(const Trace *trace)
{
    g_assert_cmpuint(trace->footprint, >, 0);
    for (unsigned i = 0; i < trace->requests->len; i++) {
        const Request *request = &g_array_index(trace->requests, Request, i);

        g_assert_cmpuint(request->offset + request->bytes, <=, HYBRID_MAX_SIZE);
        g_assert_true((request->op == OP_FLUSH) == !request->bytes);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    int fd = memfd_create("trace", 0);
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d", fd);
    g_autoptr(GError) error = NULL;
    Trace trace;

    g_assert_cmpint(write(fd, data, size), ==, size);
    if (trace_load(&trace, path, &error)) {
        check_requests(&trace);
    } else {
        g_assert_nonnull(error);
    }
    trace_destroy(&trace);
    close(fd);
    return 0;
}
