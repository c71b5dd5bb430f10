/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The lines of a text file, however it was saved
 */

#include <errno.h>
#include <stdio.h>
#include <zstd.h>
#include "hybrid/plain.h"
#include "lines.h"

#define CHUNK       (1 << 16)
#define MAX_LINE    (1 << 16)

struct Lines {
    FILE *file;
    const char *problem;

    ZSTD_DStream *zstd;     /* NULL for a plain file */
    ZSTD_inBuffer raw;
    bool in_frame;
    uint8_t raw_data[CHUNK];

    const uint8_t *pos;
    const uint8_t *end;
    uint8_t text[CHUNK];

    enum { BYTES, UTF16_LE, UTF16_BE } encoding;
    bool after_cr;
    char line[MAX_LINE + 1];
};

static bool read_raw(Lines *lines)
{
    size_t size = fread(lines->raw_data, 1, CHUNK, lines->file);

    lines->raw = (ZSTD_inBuffer) { lines->raw_data, size };
    if (ferror(lines->file)) {
        lines->problem = g_strerror(errno);
    }
    return size;
}

static bool refill(Lines *lines)
{
    ZSTD_outBuffer out = { lines->text, CHUNK };

    while (!out.pos && !lines->problem) {
        bool more = lines->raw.pos < lines->raw.size || read_raw(lines);
        size_t ret;

        if (!more && !lines->in_frame) {
            break;
        }
        if (!lines->zstd) {
            out = (ZSTD_outBuffer) { lines->raw_data, .pos = lines->raw.size };
            lines->raw.pos = lines->raw.size;
            break;
        }
        ret = ZSTD_decompressStream(lines->zstd, &out, &lines->raw);
        lines->in_frame = ret;
        if (ZSTD_isError(ret)) {
            lines->problem = "the compressed data is damaged";
        } else if (ret && !more && !out.pos) {
            lines->problem = "the compressed data is cut short";
        }
    }
    lines->pos = out.dst;
    lines->end = lines->pos + out.pos;
    return out.pos;
}

static int next_byte(Lines *lines)
{
    return lines->pos < lines->end || refill(lines) ? *lines->pos++ : EOF;
}

/* Only ASCII means anything in a trace. */
static int next_char(Lines *lines)
{
    int first = next_byte(lines), second, unit;

    if (lines->encoding == BYTES || first == EOF) {
        return first;
    }
    second = next_byte(lines) & 0xff;
    unit = lines->encoding == UTF16_LE ? second << 8 | first :
                                         first << 8 | second;
    return unit < 0x80 ? unit : '?';
}

static bool skip_mark(Lines *lines, const char *mark)
{
    size_t size = strlen(mark);
    bool found = lines->end - lines->pos >= size &&
                 !memcmp(lines->pos, mark, size);

    lines->pos += found ? size : 0;
    return found;
}

Lines *lines_open(const char *path, GError **error)
{
    FILE *file = strcmp(path, "-") != 0 ? fopen(path, "rb") : stdin;
    Lines *lines;

    if (!file) {
        g_set_error_literal(error, G_FILE_ERROR, g_file_error_from_errno(errno),
                            g_strerror(errno));
        return NULL;
    }
    lines = g_new0(Lines, 1);
    lines->file = file;
    if (read_raw(lines) && !memcmp(lines->raw_data, "\x28\xb5\x2f\xfd", 4)) {
        lines->zstd = ZSTD_createDStream();
    }
    if (refill(lines) && !skip_mark(lines, "\xef\xbb\xbf")) {
        lines->encoding = skip_mark(lines, "\xff\xfe") ? UTF16_LE :
                          skip_mark(lines, "\xfe\xff") ? UTF16_BE : BYTES;
    }
    return lines;
}

void lines_close(Lines *lines)
{
    if (lines) {
        ZSTD_freeDStream(lines->zstd);
        fclose(lines->file);
        g_free(lines);
    }
}

char *lines_next(Lines *lines, GError **error)
{
    size_t length = 0;
    int c = next_char(lines);

    if (c == '\n' && lines->after_cr) {
        c = next_char(lines);
    }
    for (; c != EOF && c != '\n' && c != '\r' && !lines->problem;
         c = next_char(lines)) {
        if (!c || length == MAX_LINE) {
            lines->problem = "it is not text, or zstd-compressed text; save it "
                             "as CSV in UTF-8";
        } else {
            lines->line[length++] = (char)c;
        }
    }
    if (lines->problem) {
        g_set_error_literal(error, G_FILE_ERROR, G_FILE_ERROR_IO,
                            lines->problem);
        return NULL;
    }
    lines->after_cr = c == '\r';
    lines->line[length] = 0;
    return c != EOF || length ? lines->line : NULL;
}
