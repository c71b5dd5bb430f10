/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reading requests, writing replies, and giving up */

#include "agent.h"
#include <endian.h>
#include <inttypes.h>
#include <stdarg.h>

static struct {
    char *data;
    size_t len, capacity;
    uint32_t count;
} reply;

void check(bool ok, const char *action, const char *path)
{
    const char *cause;

    if (ok) {
        return;
    }
    cause = strerror(errno);
    /* libguestfs hands the message on as text, so it must be plain ASCII */
    fprintf(stderr, "cannot %s ", action);
    for (const unsigned char *p = (const unsigned char *)path; *p; p++) {
        fprintf(stderr, *p >= ' ' && *p <= '~' ? "%c" : "\\x%02x", *p);
    }
    fprintf(stderr, ": %s\n", cause);
    exit(1);
}

void *resize(void *memory, size_t size)
{
    memory = realloc(memory, size ? size : 1);
    check(memory, "allocate", "memory");
    return memory;
}

static bool read_length(uint32_t *value)
{
    bool ok = fread(value, sizeof(*value), 1, stdin) == 1;

    *value = ok ? le32toh(*value) : 0;
    return ok;
}

bool request_read(Args *request)
{
    if (!read_length(&request->count)) {
        return false;
    }
    errno = EPROTO;
    check(request->count > 0, "read", "a request");
    request->v = resize(NULL, request->count * sizeof(Field));
    for (uint32_t i = 0; i < request->count; i++) {
        Field *field = &request->v[i];

        check(read_length(&field->len), "read", "a request");
        field->data = resize(NULL, (size_t)field->len + 1);
        check(fread(field->data, 1, field->len, stdin) == field->len,
              "read", "a request");
        field->data[field->len] = '\0';
    }
    return true;
}

void request_free(Args *request)
{
    for (uint32_t i = 0; i < request->count; i++) {
        free(request->v[i].data);
    }
    free(request->v);
}

int64_t number(const Field *field)
{
    int64_t value = 0;

    errno = EPROTO;
    check(sscanf(field->data, "%" SCNd64, &value) == 1, "parse", field->data);
    return value;
}

void reply_bytes(const void *data, size_t len)
{
    uint32_t prefix = htole32(len);
    size_t end = reply.len + sizeof(prefix) + len;

    if (end > reply.capacity) {
        reply.capacity = 2 * end;
        reply.data = resize(reply.data, reply.capacity);
    }
    memcpy(reply.data + reply.len, &prefix, sizeof(prefix));
    if (len) {
        memcpy(reply.data + end - len, data, len);
    }
    reply.len = end;
    reply.count++;
}

void reply_text(const char *format, ...)
{
    va_list ap;
    char *text;
    int len;

    va_start(ap, format);
    len = vasprintf(&text, format, ap);
    va_end(ap);
    check(len >= 0, "allocate", "memory");
    reply_bytes(text, len);
    free(text);
}

void reply_end(void)
{
    uint32_t prefix = htole32(reply.count);

    fwrite(&prefix, sizeof(prefix), 1, stdout);
    fwrite(reply.data, 1, reply.len, stdout);
    reply.len = 0;
    reply.count = 0;
}
