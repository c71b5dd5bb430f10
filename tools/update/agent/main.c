/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Runs the requests on standard input in order */

#include "agent.h"

static const struct {
    const char *name;
    uint32_t min_args;
    void (*run)(Args args);
} commands[] = {
    { "stat", 1, do_stat },
    { "walk", 1, do_walk },
    { "hash", 1, do_hash },
    { "read", 1, do_read },
    { "write", 2, do_write },
    { "copy", 2, do_copy },
    { "hash-range", 3, do_hash_range },
    { "copy-range", 5, do_copy_range },
    { "unlock", 1, do_unlock },
    { "remove", 1, do_remove },
    { "make", 4, do_make },
    { "symlink", 2, do_symlink },
    { "link", 2, do_link },
    { "rename", 2, do_rename },
    { "xattr", 3, do_xattr },
    { "attrs", 10, do_attrs },
    { "touched", 3, do_touched },
    { "quotas", 2, do_quotas },
    { "set-grace", 4, do_set_grace },
    { "set-quota", 7, do_set_quota },
};

static void dispatch(Args request)
{
    Args args = { request.v + 1, request.count - 1 };

    for (size_t i = 0; i < sizeof(commands) / sizeof(commands[0]); i++) {
        if (!strcmp(request.v[0].data, commands[i].name) &&
            args.count >= commands[i].min_args) {
            commands[i].run(args);
            return;
        }
    }
    errno = EINVAL;
    check(false, "run", request.v[0].data);
}

int main(void)
{
    Args request;

    while (request_read(&request)) {
        dispatch(request);
        request_free(&request);
    }
    check(!fflush(stdout) && !ferror(stdout), "write", "the reply");
    return 0;
}
