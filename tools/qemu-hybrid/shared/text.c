/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: sizes and names fit to be shown, and files of text
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/units.h"
#include "shared/image.h"

#define MAX_TEXT (64 * MiB)

/* How the outputs of status and map begin */
#define OUR_OUTPUT "^(# HELP qemu_hybrid_|<svg |\\{\\s*\"images\"|" \
                   "IMAGE +STATE|.*: (running|stopped|frozen), )"

char *tool_size_text(char *out, uint64_t bytes)
{
    g_autofree char *text = size_to_str(bytes);

    g_strlcpy(out, text, TOOL_SIZE_TEXT);
    return out;
}

char *tool_time_text(uint64_t time_ms)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_local(
        MIN(time_ms / 1000, UINT32_MAX));

    return g_date_time_format(time, "%F %T %z");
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

/*
 * A mistyped command line must not cost a disk.  A raw one has no magic, and
 * may even be all letters, but it is made of whole sectors.
 */
static const char *reason_to_spare(const char *path, const struct stat *st)
{
    g_autofree char *text = NULL;
    BlockDriver *format;
    gsize size;

    if (!S_ISREG(st->st_mode)) {
        return "is not a regular file";
    }
    if (tool_use_of(path) != TOOL_UNUSED || st->st_size > MAX_TEXT) {
        return "is an image, by the look of it";
    }
    if (!g_file_get_contents(path, &text, &size, NULL)) {
        return "cannot be read";
    }
    if (!size) {
        return NULL;
    }
    text = g_realloc(text, size + BLOCK_PROBE_BUF_SIZE);
    memset(text + size, 0, BLOCK_PROBE_BUF_SIZE);
    format = bdrv_probe_all((uint8_t *)text, BLOCK_PROBE_BUF_SIZE, NULL);
    return (format && format != &bdrv_raw) ||
           !g_utf8_validate_len(text, size, NULL) ||
           (size % BDRV_SECTOR_SIZE == 0 &&
            !g_regex_match_simple(OUR_OUTPUT, text, G_REGEX_RAW, 0)) ?
           "is an image, a tier or other data" : NULL;
}

bool tool_write_file(const char *path, const GString *text, Error **errp)
{
    g_autoptr(GError) error = NULL;
    const char *reason;
    struct stat st;

    if (!strcmp(path, "-")) {
        fputs(text->str, stdout);
        return true;
    }
    reason = lstat(path, &st) == 0 ? reason_to_spare(path, &st) : NULL;
    if (reason) {
        error_setg(errp, "'%s' %s, and is left as it is", path, reason);
        return false;
    }
    if (!g_file_set_contents(path, text->str, text->len, &error)) {
        error_setg(errp, "%s", error->message);
    }
    return !error;
}

char *tool_escape_label(const char *text)
{
    g_autofree char *valid = g_utf8_make_valid(text, -1);
    GString *out = g_string_new(NULL);

    for (const char *p = valid; *p; p++) {
        if (*p == '\\' || *p == '"' || *p == '\n') {
            g_string_append_c(out, '\\');
        }
        g_string_append_c(out, *p == '\n' ? 'n' : *p);
    }
    return g_string_free(out, false);
}
