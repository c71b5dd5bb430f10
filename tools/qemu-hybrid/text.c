/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: sizes and names fit to be shown, and files of text
 */

#include "qemu/osdep.h"
#include "hybrid/super.h"
#include "qemu/cutils.h"
#include "image.h"

char *tool_size_text(char *out, uint64_t bytes)
{
    g_autofree char *text = size_to_str(bytes);

    g_strlcpy(out, text, TOOL_SIZE_TEXT);
    return out;
}

char *tool_printable(const char *text)
{
    g_autofree char *valid = g_utf8_make_valid(text, -1);
    GString *out = g_string_new(NULL);

    for (const char *p = valid; *p; p = g_utf8_next_char(p)) {
        gunichar c = g_utf8_get_char(p);

        g_string_append_unichar(out, g_unichar_isprint(c) ? c : '?');
    }
    return g_string_free(out, false);
}

/* A mistyped command line must not cost a disk. */
static bool holds_image(const char *path)
{
    char magic[HYBRID_MAGIC_SIZE];
    int fd = qemu_open(path, O_RDONLY | O_NONBLOCK, NULL);
    bool found = fd >= 0 && read(fd, magic, sizeof(magic)) == sizeof(magic) &&
                 !memcmp(magic, HYBRID_MAGIC, sizeof(magic));

    if (fd >= 0) {
        qemu_close(fd);
    }
    return found;
}

bool tool_write_file(const char *path, const GString *text, Error **errp)
{
    g_autoptr(GError) error = NULL;
    struct stat st;

    if (!strcmp(path, "-")) {
        fputs(text->str, stdout);
        return true;
    }
    if (lstat(path, &st) == 0 && (!S_ISREG(st.st_mode) || holds_image(path))) {
        error_setg(errp, "'%s' is %s, and is left as it is", path,
                   S_ISREG(st.st_mode) ? "an image or a tier" :
                                         "not a regular file");
        return false;
    }
    if (!g_file_set_contents(path, text->str, text->len, &error)) {
        error_setg(errp, "%s", error->message);
    }
    return !error;
}
