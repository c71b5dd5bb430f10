/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The contents of files and of parts of disks.  Holes are never read, and a
 * block that is already right is never written, which keeps overlays thin.
 */

#include "agent.h"
#include <inttypes.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#define EXTENTS_PER_CALL 128

typedef struct File {
    const char *path;
    int fd;
    off_t size;
    off_t origin;               /* where offsets count from */
} File;

static const char zeroes[BLOCK];
static char source[CHUNK], target[CHUNK];

static size_t at_most(size_t limit, off_t len)
{
    return len < (off_t)limit ? (size_t)len : limit;
}

static File file_open(const char *path, int flags)
{
    File file = { path, open_path(path, flags) };

    file.size = lseek(file.fd, 0, SEEK_END);
    check(file.size >= 0, "measure", path);
    return file;
}

static void file_close(const File *file)
{
    check(!close(file->fd), "close", file->path);
}

static void file_read(const File *file, char *buf, size_t len, off_t offset)
{
    for (size_t done = 0; done < len;) {
        ssize_t n = pread(file->fd, buf + done, len - done,
                          file->origin + offset + done);

        errno = n ? errno : ENODATA;
        check(n > 0, "read", file->path);
        done += n;
    }
}

static void file_write(const File *file, const char *buf, size_t len,
                       off_t offset)
{
    for (size_t done = 0; done < len;) {
        ssize_t n = pwrite(file->fd, buf + done, len - done,
                           file->origin + offset + done);

        check(n > 0, "write", file->path);
        done += n;
    }
}

/* Finds the next run of data at or after *@start, rounded out to blocks */
static bool next_data(const File *file, off_t *start, off_t *end)
{
    off_t data, hole;

    if (*start >= file->size) {
        return false;
    }
    data = lseek(file->fd, *start, SEEK_DATA);
    if (data < 0 && errno == ENXIO) {
        return false;
    }
    check(data >= 0, "seek in", file->path);
    hole = lseek(file->fd, data, SEEK_HOLE);
    check(hole >= 0, "seek in", file->path);
    hole += -hole & (BLOCK - 1);
    *start = data - data % BLOCK;
    *end = hole < file->size ? hole : file->size;
    return true;
}

/* Returns false if the file system cannot say where the file lies */
bool each_extent(int fd, ExtentFn *fn, void *opaque)
{
    struct fiemap *map = resize(NULL, sizeof(*map) +
                                EXTENTS_PER_CALL * sizeof(map->fm_extents[0]));
    uint64_t start = 0;
    bool ok;

    do {
        *map = (struct fiemap) {
            .fm_start = start,
            .fm_length = FIEMAP_MAX_OFFSET - start,
            .fm_extent_count = EXTENTS_PER_CALL,
        };
        ok = !ioctl(fd, FS_IOC_FIEMAP, map);
        for (uint32_t i = 0; ok && i < map->fm_mapped_extents; i++) {
            const struct fiemap_extent *extent = &map->fm_extents[i];

            fn(extent, opaque);
            start = extent->fe_logical + extent->fe_length;
        }
    } while (ok && map->fm_mapped_extents == EXTENTS_PER_CALL);
    free(map);
    return ok;
}

/* Blocks of zeroes are left out, so that holes make no difference */
static bool hash_run(XXH3_state_t *state, const File *file, off_t start,
                     off_t end)
{
    bool has_nul = false;

    for (; start < end; start += CHUNK) {
        size_t len = at_most(CHUNK, end - start);

        file_read(file, source, len, start);
        has_nul = has_nul || memchr(source, 0, len);
        for (size_t i = 0; i < len; i += BLOCK) {
            size_t n = at_most(BLOCK, len - i);
            uint64_t offset = start + i;

            if (memcmp(source + i, zeroes, n) != 0) {
                XXH3_128bits_update(state, &offset, sizeof(offset));
                XXH3_128bits_update(state, source + i, n);
            }
        }
    }
    return has_nul;
}

static void reply_digest(XXH3_state_t *state, uint64_t size, bool binary)
{
    XXH128_hash_t digest;

    XXH3_128bits_update(state, &size, sizeof(size));
    digest = XXH3_128bits_digest(state);
    reply_text("%c%016" PRIx64 "%016" PRIx64, binary ? 'b' : 't',
               digest.high64, digest.low64);
    reply_end();
}

/* hash PATH: a digest that starts with 't' if the file has no NUL, else 'b' */
void do_hash(Args args)
{
    static XXH3_state_t state;
    File file = file_open(args.v[0].data, O_RDONLY);
    bool binary = false;
    off_t seen = 0;

    XXH3_128bits_reset(&state);
    for (off_t start = 0, end; next_data(&file, &start, &end); start = end) {
        binary |= hash_run(&state, &file, start, end);
        seen += end - start;
    }
    reply_digest(&state, file.size, binary || seen < file.size);
    file_close(&file);
}

/* hash-range DEVICE OFFSET LENGTH */
void do_hash_range(Args args)
{
    static XXH3_state_t state;
    File file = file_open(args.v[0].data, O_RDONLY);
    off_t start = number(&args.v[1]), len = number(&args.v[2]);

    XXH3_128bits_reset(&state);
    hash_run(&state, &file, start, start + len);
    reply_digest(&state, len, true);
    file_close(&file);
}

/* read PATH */
void do_read(Args args)
{
    File file = file_open(args.v[0].data, O_RDONLY);
    char *data = resize(NULL, file.size);

    file_read(&file, data, file.size, 0);
    reply_bytes(data, file.size);
    reply_end();
    free(data);
    file_close(&file);
}

/* write PATH DATA */
void do_write(Args args)
{
    File file = file_open(args.v[0].data, O_WRONLY | O_TRUNC);

    file_write(&file, args.v[1].data, args.v[1].len, 0);
    file_close(&file);
}

/* @to is known to read as zeroes from @blank on */
static void copy_run(const File *from, const File *to, off_t start, off_t end,
                     off_t blank)
{
    for (; start < end; start += CHUNK) {
        size_t len = at_most(CHUNK, end - start);
        size_t pending = 0;

        file_read(from, source, len, start);
        if (start < blank) {
            file_read(to, target, len, start);
        }
        for (size_t i = 0; i < len; i += BLOCK) {
            size_t n = at_most(BLOCK, len - i);

            if (!memcmp(source + i, start < blank ? target + i : zeroes, n)) {
                file_write(to, source + pending, i - pending, start + pending);
                pending = i + n;
            }
        }
        file_write(to, source + pending, len - pending, start + pending);
    }
}

static void punch(const File *from, const File *to, off_t start, off_t end,
                  off_t blank)
{
    if (start < end && start < blank &&
        fallocate(to->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                  start, end - start)) {
        check(errno == EOPNOTSUPP, "punch a hole in", to->path);
        copy_run(from, to, start, end, blank);
    }
}

static void reserve(const struct fiemap_extent *extent, void *opaque)
{
    const File *to = opaque;

    /* What is written to reserved space is never compressed */
    if (!(extent->fe_flags &
          (FIEMAP_EXTENT_DATA_INLINE | FIEMAP_EXTENT_ENCODED))) {
        check(!fallocate(to->fd, FALLOC_FL_KEEP_SIZE, extent->fe_logical,
                         extent->fe_length) || errno == EOPNOTSUPP,
              "reserve space for", to->path);
    }
}

static void copy_data(File from, File to)
{
    off_t blank = to.size, done = 0, start, end;

    check(!ftruncate(to.fd, from.size), "resize", to.path);
    for (start = 0; blank && next_data(&from, &start, &end); start = end) {
        punch(&from, &to, done, start, blank);
        done = end;
    }
    punch(&from, &to, done, from.size, blank);
    /* Zeroes that have space keep it: a swap file must have no holes */
    each_extent(from.fd, reserve, &to);
    for (start = 0; next_data(&from, &start, &end); start = end) {
        copy_run(&from, &to, start, end, blank);
    }
}

/* copy FROM TO: gives the existing file TO the data and the holes of FROM */
void do_copy(Args args)
{
    File from = file_open(args.v[0].data, O_RDONLY);
    File to = file_open(args.v[1].data, O_RDWR);

    /* Within one file system, the two may be able to share their blocks */
    if (to.size || ioctl(to.fd, FICLONE, from.fd)) {
        copy_data(from, to);
    }
    file_close(&from);
    file_close(&to);
}

/* copy-range FROM-DEVICE TO-DEVICE FROM-OFFSET TO-OFFSET LENGTH */
void do_copy_range(Args args)
{
    File from = file_open(args.v[0].data, O_RDONLY);
    File to = file_open(args.v[1].data, O_RDWR);

    from.origin = number(&args.v[2]);
    to.origin = number(&args.v[3]);
    copy_run(&from, &to, 0, number(&args.v[4]), to.size);
    check(!fsync(to.fd), "write", to.path);
    file_close(&from);
    file_close(&to);
}
