/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: being interrupted
 */

#include "qemu/osdep.h"
#include "qemu/main-loop.h"
#include "system/runstate.h"
#include "shared/tool.h"

static int interrupted;

void qemu_system_killed(int signum, pid_t pid)
{
    qatomic_set(&interrupted, true);
    qemu_notify_event();
}

static void on_signal(int signum)
{
    qemu_system_killed(signum, 0);
}

bool tool_interrupted(Error **errp)
{
    if (qatomic_read(&interrupted)) {
        error_setg(errp, "Interrupted");
        return true;
    }
    return false;
}

/* The second signal of a kind kills, which images survive like a power cut. */
void tool_catch_signals(void)
{
    struct sigaction action = {
        .sa_handler = on_signal,
        .sa_flags = SA_RESETHAND | SA_RESTART,
    };

    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) {   /* or else this is nohup */
        sigaction(SIGHUP, &action, NULL);
    }

    /* These become errors, which name their cause and are cleaned up after. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
}
