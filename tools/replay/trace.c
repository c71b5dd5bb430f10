/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Reading a block trace
 *
 * The header names the columns.  Whatever comes before it is skipped, and so
 * are empty rows and comments; any other row that is no request is an error.
 */

#include "hybrid/plain.h"
#include "hybrid/rangemap.h"
#include "lines.h"
#include "trace.h"

#define MAX_COLUMNS     64
#define MAX_PREAMBLE    100
#define MAX_REQUEST     (1u << 31)
#define SECTOR_SIZE     512
#define DEVICE_ALIGN    (1ull << 30)

enum { COLUMN_OP, COLUMN_OFFSET, COLUMN_LENGTH, COLUMN_DEV, COLUMNS };

static const char *const column_names[] = { "op", "offset", "length", "dev" };

/* Under these names, columns count in sectors. */
static const char *const sector_names[COLUMNS] = {
    [COLUMN_OFFSET] = "sector",
    [COLUMN_LENGTH] = "sectors",
};

typedef struct Parser {
    Trace *trace;
    char separator;         /* 0 until the header is found */
    unsigned nr_columns;
    int column[COLUMNS];
    bool in_sectors[COLUMNS];
    GHashTable *devices;    /* name -> number + 1 */
    GArray *ends;           /* uint64_t, of each device */
} Parser;

#define FAIL(error, ...) \
    (g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_INVAL, __VA_ARGS__), false)

/* Cuts @line up in place, and drops quotes and the blanks around fields. */
static unsigned split(char *line, char separator, char **fields)
{
    unsigned count = 0;

    for (bool more = true; more && count < MAX_COLUMNS; line++) {
        char *field = line, *out = line;

        for (bool quoted = false; *line && (quoted || *line != separator);
             line++) {
            if (*line == '"') {
                quoted = !quoted;
            } else {
                *out++ = *line;
            }
        }
        more = *line;
        *out = 0;
        fields[count++] = g_strstrip(field);
    }
    return count;
}

static int find_column(const Parser *p, char **fields, const char *name)
{
    int column = name ? (int)p->nr_columns - 1 : -1;

    while (column >= 0 && g_ascii_strcasecmp(fields[column], name) != 0) {
        column--;
    }
    return column;
}

static bool try_header(Parser *p, const char *line, char separator)
{
    g_autofree char *copy = g_strdup(line);
    char *fields[MAX_COLUMNS];

    p->nr_columns = split(copy, separator, fields);
    while (p->nr_columns && !*fields[p->nr_columns - 1]) {
        p->nr_columns--;
    }
    for (unsigned c = 0; c < COLUMNS; c++) {
        p->column[c] = find_column(p, fields, column_names[c]);
        p->in_sectors[c] = p->column[c] < 0;
        if (p->in_sectors[c]) {
            p->column[c] = find_column(p, fields, sector_names[c]);
        }
        if (p->column[c] < 0 && c != COLUMN_DEV) {
            return false;
        }
    }
    p->separator = separator;
    return true;
}

static bool parse_op(const char *text, Request *request, GError **error)
{
    static const char *const names[] = { "read", "write", "flush" };

    for (unsigned op = 0; op < G_N_ELEMENTS(names); op++) {
        if (!g_ascii_strncasecmp(text, names[op],
                                 text[0] && !text[1] ? 1 : SIZE_MAX)) {
            request->op = op;
            return true;
        }
    }
    return FAIL(error, "op is '%.40s', not R, W or F", text);
}

static bool parse_bytes(const Parser *p, char **fields, unsigned column,
                        uint64_t max, guint64 *value, GError **error)
{
    char *text = fields[p->column[column]];
    bool in_sectors = p->in_sectors[column];
    unsigned unit = in_sectors ? SECTOR_SIZE : 1;

    if (g_str_has_suffix(text, ".0")) {
        text[strlen(text) - 2] = 0;
    }
    if (!g_ascii_string_to_unsigned(text, 10, 0, max / unit, value, NULL)) {
        return FAIL(error, "%s is '%.40s', not a number of %s in plain digits "
                    "from 0 to %" G_GUINT64_FORMAT,
                    (in_sectors ? sector_names : column_names)[column], text,
                    in_sectors ? "sectors" : "bytes", max / unit);
    }
    *value *= unit;
    return true;
}

static bool parse_device(Parser *p, char **fields, Request *request,
                         GError **error)
{
    const char *name = p->column[COLUMN_DEV] < 0 ? "" :
                       fields[p->column[COLUMN_DEV]];
    unsigned number = GPOINTER_TO_UINT(g_hash_table_lookup(p->devices, name));
    uint64_t *end;

    if (!number) {
        number = p->ends->len + 1;
        if (number > UINT16_MAX) {
            return FAIL(error, "there are over %u devices", UINT16_MAX);
        }
        g_array_set_size(p->ends, number);
        g_hash_table_insert(p->devices, g_strdup(name),
                            GUINT_TO_POINTER(number));
    }
    request->device = number - 1;
    end = &g_array_index(p->ends, uint64_t, request->device);
    *end = MAX(*end, request->offset + request->bytes);
    return true;
}

/* A spreadsheet's #N/A, in a column that is not used, is no comment. */
static bool is_comment(const char *first_field, bool is_full_row)
{
    return first_field[0] == '#' &&
           !(is_full_row && g_ascii_isupper(first_field[1]));
}

static bool parse_row(Parser *p, char *line, GError **error)
{
    char *fields[MAX_COLUMNS];
    unsigned count = split(line, p->separator, fields), filled = count;
    Request request = { 0 };
    guint64 offset = 0, bytes = 0;

    while (filled && !*fields[filled - 1]) {
        filled--;
    }
    if (!filled || is_comment(fields[0], count == p->nr_columns)) {
        return true;
    }
    if (count < p->nr_columns || filled > p->nr_columns) {
        return FAIL(error, "the row has %u fields, but the header has %u",
                    count, p->nr_columns);
    }
    if (!parse_op(fields[p->column[COLUMN_OP]], &request, error)) {
        return false;
    }
    if (request.op != OP_FLUSH &&
        (!parse_bytes(p, fields, COLUMN_OFFSET, HYBRID_MAX_SIZE, &offset,
                      error) ||
         !parse_bytes(p, fields, COLUMN_LENGTH, MAX_REQUEST, &bytes, error))) {
        return false;
    }
    request.offset = offset;
    request.bytes = bytes;
    if (!parse_device(p, fields, &request, error)) {
        return false;
    }
    if (bytes || request.op == OP_FLUSH) {
        g_array_append_val(p->trace->requests, request);
    }
    return true;
}

static bool parse_lines(Parser *p, Lines *lines, GError **error)
{
    uint64_t number = 0;

    for (char *line = lines_next(lines, error); line;
         line = lines_next(lines, error)) {
        number++;
        if (p->separator && !parse_row(p, line, error)) {
            g_prefix_error(error, "line %" G_GUINT64_FORMAT ": ", number);
            return false;
        }
        for (const char *s = ",;\t|"; *s && !p->separator; s++) {
            try_header(p, line, *s);
        }
        if (!p->separator && number == MAX_PREAMBLE) {
            break;
        }
    }
    return !*error &&
           (p->separator ||
            FAIL(error, "there is no header that names the columns op, offset "
                 "and length, such as 'time_s,dev,op,offset,length'"));
}

static bool lay_out_devices(Parser *p, GError **error)
{
    uint64_t *place = (uint64_t *)p->ends->data, total = 0;
    HybridRangeMap touched = { 0 };
    Trace *trace = p->trace;

    for (unsigned i = 0; i < p->ends->len; i++) {
        uint64_t size = (place[i] + DEVICE_ALIGN - 1) & -DEVICE_ALIGN;

        place[i] = total;
        total += size;
        if (total > HYBRID_MAX_SIZE) {
            return FAIL(error, "the devices are larger than an image can be");
        }
    }
    for (unsigned i = 0; i < trace->requests->len; i++) {
        Request *request = &g_array_index(trace->requests, Request, i);
        HybridSpan span;

        request->offset += place[request->device];
        span = hybrid_span(request->offset, request->bytes);
        if (request->op != OP_FLUSH) {
            hybrid_rangemap_set(&touched, span.block, span.count, 1);
        }
        trace->odd_offsets += request->op != OP_FLUSH &&
                              request->offset % SECTOR_SIZE;
        trace->odd_lengths += request->bytes % SECTOR_SIZE != 0;
        trace->reads += request->op == OP_READ;
        trace->writes += request->op == OP_WRITE;
    }
    trace->footprint = hybrid_rangemap_count(&touched, 0, HYBRID_MAX_BLOCKS);
    hybrid_rangemap_clear(&touched);
    return trace->footprint || FAIL(error, "there are no reads or writes");
}

bool trace_load(Trace *trace, const char *path, GError **error)
{
    Lines *lines = lines_open(path, error);
    Parser p = {
        .trace = trace,
        .devices = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
        .ends = g_array_new(false, true, sizeof(uint64_t)),
    };
    bool ok;

    *trace = (Trace) { .requests = g_array_new(false, false, sizeof(Request)) };
    ok = lines && parse_lines(&p, lines, error) && lay_out_devices(&p, error);
    lines_close(lines);
    g_hash_table_unref(p.devices);
    g_array_unref(p.ends);
    return ok;
}

void trace_destroy(Trace *trace)
{
    g_clear_pointer(&trace->requests, g_array_unref);
}
