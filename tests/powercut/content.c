/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The bytes of a sparse file, in pages that copies share
 */

#include "qemu/osdep.h"
#include "powercut.h"

static const uint8_t hole[PAGE];

static void release_page(void *page)
{
    if (page) {
        g_rc_box_release(page);
    }
}

static void *share_page(const void *page, void *opaque)
{
    return page ? g_rc_box_acquire((void *)page) : NULL;
}

static uint8_t *page_at(const Content *content, uint64_t offset)
{
    return content->pages && offset / PAGE < content->pages->len ?
           content->pages->pdata[offset / PAGE] : NULL;
}

void content_clear(Content *content)
{
    g_clear_pointer(&content->pages, g_ptr_array_unref);
    content->length = 0;
}

void content_copy(Content *to, const Content *from)
{
    content_clear(to);
    to->length = from->length;
    if (from->pages) {
        to->pages = g_ptr_array_copy(from->pages, share_page, NULL);
    }
}

void content_truncate(Content *content, uint64_t length)
{
    if (length < content->length) {
        content_write(content, length, content->length - length, NULL);
    }
    content->length = length;
}

bool content_page_equals(const Content *content, uint64_t offset,
                         uint64_t bytes, const uint8_t *data)
{
    const uint8_t *page = page_at(content, offset);

    return !memcmp(page ? page : hole, data, bytes);
}

void content_read(const Content *content, uint64_t offset, uint64_t bytes,
                  uint8_t *data)
{
    for (uint64_t done = 0, n; done < bytes; done += n, offset += n) {
        const uint8_t *page = page_at(content, offset);

        /* GCC would expand memcpy() in place, into something much slower. */
        n = MIN(bytes - done, PAGE - offset % PAGE);
        memmove(data + done, (page ? page : hole) + offset % PAGE, n);
    }
}

/* A page is never changed: a new one takes its place. */
static void write_in_page(Content *content, uint64_t offset, size_t bytes,
                          const uint8_t *data)
{
    uint8_t *old = page_at(content, offset), *page = NULL;

    if (!old && !data) {
        return;
    }
    if (bytes < PAGE) {
        page = old ? g_rc_box_dup(PAGE, old) : g_rc_box_alloc0(PAGE);
        if (data) {
            memcpy(page + offset % PAGE, data, bytes);
        } else {
            memset(page + offset % PAGE, 0, bytes);
        }
    } else if (data) {
        page = g_rc_box_dup(PAGE, (void *)data);
    }
    if (!content->pages) {
        content->pages = g_ptr_array_new_with_free_func(release_page);
    }
    if (offset / PAGE >= content->pages->len) {
        g_ptr_array_set_size(content->pages, offset / PAGE + 1);
    }
    content->pages->pdata[offset / PAGE] = page;
    release_page(old);
}

void content_write(Content *content, uint64_t offset, uint64_t bytes,
                   const uint8_t *data)
{
    for (uint64_t done = 0, n; done < bytes; done += n, offset += n) {
        n = MIN(bytes - done, PAGE - offset % PAGE);
        write_in_page(content, offset, n, data ? data + done : NULL);
    }
    if (data) {
        content->length = MAX(content->length, offset);
    }
}

bool content_has_hole(const Content *content, uint64_t offset, uint64_t bytes)
{
    for (uint64_t at = ROUND_DOWN(offset, PAGE); at < offset + bytes;
         at += PAGE) {
        if (!page_at(content, at)) {
            return true;
        }
    }
    return false;
}
