/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The driver's resume file, as it is at points of the trace
 *
 * It is a real file, since the driver maps it.  Its stores cannot be traced,
 * so the file is compared with its last state at some of the events.
 */

#include "qemu/osdep.h"
#include "qobject/qdict.h"
#include "powercut.h"

#define BOOT_ID_PATH    "/proc/sys/kernel/random/boot_id"

/* An activity's events are looked at ever more rarely after so many. */
#define DENSE_EVENTS    16

static char *path;
static int fd;
static unsigned boot;

/* While a session has the file: its last state, and events by activity */
static Content last;
static GHashTable *seen;

gboolean read_file(const char *name, char **text, gsize *size, GError **error)
    asm("__wrap_g_file_get_contents");
gboolean really_read_file(const char *name, char **text, gsize *size,
                          GError **error) asm("__real_g_file_get_contents");

gboolean read_file(const char *name, char **text, gsize *size, GError **error)
{
    /* A seed must not depend on the real host's load. */
    if (!strcmp(name, "/proc/loadavg")) {
        name = "/dev/null";
    }
    if (strcmp(name, BOOT_ID_PATH) != 0) {
        return really_read_file(name, text, size, error);
    }
    *text = g_strdup_printf("%036u\n", boot);
    if (size) {
        *size = strlen(*text);
    }
    return true;
}

static void remove_file(void)
{
    unlink(path);
}

void resume_init(void)
{
    fd = g_file_open_tmp("powercut-resume-XXXXXX", &path, NULL);
    assert(fd >= 0);
    atexit(remove_file);
}

/* Makes the file and @content the same, in one direction or the other. */
static void match(Content *content, bool change_file)
{
    static uint8_t *file;
    static size_t mapped;
    uint64_t length = change_file ? content->length : lseek(fd, 0, SEEK_END);

    if (change_file && ftruncate(fd, length) < 0) {
        abort();
    }
    if (length > mapped) {
        mapped = length;
        file = mmap(NULL, mapped, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        assert(file != MAP_FAILED);
    }
    content_truncate(content, length);
    for (uint64_t at = 0; at < length; at += PAGE) {
        uint64_t bytes = MIN(PAGE, length - at);

        if (content_page_equals(content, at, bytes, file + at)) {
            continue;
        } else if (change_file) {
            content_read(content, at, bytes, file + at);
        } else {
            content_write(content, at, bytes, file + at);
        }
    }
}

void resume_offer(const History *history, QDict *options)
{
    boot = history->boot;
    content_copy(&last, &history->resume_file);
    match(&last, true);
    qdict_put_str(options, "resume-file", path);
}

void resume_watch(bool on)
{
    g_clear_pointer(&seen, g_hash_table_unref);
    seen = on ? g_hash_table_new(g_str_hash, g_str_equal) : NULL;
}

Content *resume_sample(const Event *event)
{
    unsigned count;
    Content *sample;

    if (!seen || event->type == GUEST_SAW) {
        return NULL;
    }
    count = GPOINTER_TO_UINT(g_hash_table_lookup(seen, activity));
    g_hash_table_insert(seen, (void *)activity, GUINT_TO_POINTER(count + 1));
    if (event->sync < SYNC_SUPER && !one_in(1 + count / DENSE_EVENTS)) {
        return NULL;
    }
    match(&last, false);
    sample = g_new0(Content, 1);
    content_copy(sample, &last);
    return sample;
}
