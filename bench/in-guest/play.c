/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Plays requests on a block device, one at a time, inside a guest
 *
 * Standard input has lines of "R|W|F OFFSET LENGTH".  No two writes are equal.
 */

#include <fcntl.h>
#include <stdint.h>
#include <stdio.h>
#include <unistd.h>

#define MAX_REQUEST (32 << 20)
#define BLOCK       4096

static uint64_t buffer[MAX_REQUEST / 8] __attribute__((aligned(BLOCK)));

static int play(int fd, char op, off_t offset, ssize_t length)
{
    static uint64_t serial;

    if (op == 'F') {
        return fdatasync(fd);
    }
    if (op == 'R') {
        return pread(fd, buffer, length, offset) == length ? 0 : -1;
    }
    for (ssize_t at = 0; at < length; at += BLOCK) {
        buffer[at / 8] = ++serial;
    }
    return pwrite(fd, buffer, length, offset) == length ? 0 : -1;
}

int main(int argc, char **argv)
{
    int fd = argc == 2 ? open(argv[1], O_RDWR | O_DIRECT) : -1;
    long offset, length;
    char op;

    while (fd >= 0 && scanf(" %c %ld %ld", &op, &offset, &length) == 3) {
        if (length > MAX_REQUEST || play(fd, op, offset, length) < 0) {
            fd = -1;
        }
    }
    if (fd < 0) {
        perror("play");
    }
    return fd < 0;
}
