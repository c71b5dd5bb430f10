/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Preloaded, this raises SIGTERM just before a process polls with no time limit
 */

#include <dlfcn.h>
#include <poll.h>
#include <signal.h>

int ppoll(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
          const sigset_t *mask)
{
    __typeof__(ppoll) *real = dlsym(RTLD_NEXT, "ppoll");

    if (!timeout) {
        raise(SIGTERM);
    }
    return real(fds, count, timeout, mask);
}
