/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Typed blobs kept in a log
 *
 * Types that this version does not know are carried along unchanged.
 */

#include "hybrid/plain.h"
#include "hybrid/log.h"

#define PIECE_HEADER    12
#define PIECE_SIZE      (HYBRID_FRAME_PAYLOAD / 4 - HYBRID_RECORD_HEADER - \
                         PIECE_HEADER)

#define SHORT_SECTION   256

typedef struct Section {
    uint32_t id;
    GBytes *data;           /* empty: removed, which is yet to be logged */
    bool changed;
    bool in_savepoint;
} Section;

static void free_section(void *opaque)
{
    Section *section = opaque;

    g_bytes_unref(section->data);
    g_free(section);
}

void hybrid_sections_init(HybridSections *sections)
{
    *sections = (HybridSections) {
        .by_id = g_hash_table_new_full(NULL, NULL, NULL, free_section),
    };
}

void hybrid_sections_destroy(HybridSections *sections)
{
    g_clear_pointer(&sections->by_id, g_hash_table_unref);
    g_clear_pointer(&sections->partial, g_byte_array_unref);
}

static Section *find_section(const HybridSections *sections, uint32_t id)
{
    return g_hash_table_lookup(sections->by_id, GUINT_TO_POINTER(id));
}

GBytes *hybrid_log_section(const HybridLog *log, uint32_t id)
{
    Section *section = find_section(&log->sections, id);

    return section && g_bytes_get_size(section->data) ? section->data : NULL;
}

static uint64_t encoded_size(const Section *section)
{
    return HYBRID_RECORD_HEADER + PIECE_HEADER +
           g_bytes_get_size(section->data);
}

static Section *store_section(HybridSections *sections, uint32_t id,
                              GBytes *data)
{
    Section *old = find_section(sections, id);
    Section *section;

    if (g_bytes_get_size(data) > HYBRID_MAX_SECTION_SIZE ||
        (!old && g_hash_table_size(sections->by_id) >= HYBRID_MAX_SECTIONS)) {
        g_bytes_unref(data);
        return NULL;
    }
    section = g_new(Section, 1);
    *section = (Section) { .id = id, .data = data, .in_savepoint = true };
    sections->bytes += encoded_size(section) - (old ? encoded_size(old) : 0);
    g_hash_table_insert(sections->by_id, GUINT_TO_POINTER(id), section);
    return section;
}

bool hybrid_log_set_section(HybridLog *log, uint32_t id, GBytes *data)
{
    GBytes *old = hybrid_log_section(log, id);
    Section *section;

    if (!data) {
        data = g_bytes_new(NULL, 0);
    }
    if (old ? g_bytes_equal(old, data) : !g_bytes_get_size(data)) {
        g_bytes_unref(data);
        return true;
    }
    section = store_section(&log->sections, id, data);
    if (section) {
        section->changed = true;
        log->sections.changed = true;
        log->changes++;
        hybrid_log_update_reserve(log);
    }
    return section;
}

static void encode_section(HybridLog *log, Section *section)
{
    size_t size, done = 0;
    const uint8_t *data = g_bytes_get_data(section->data, &size);

    do {
        size_t piece = MIN(size - done, PIECE_SIZE);
        uint8_t *pos = hybrid_log_record(log, HYBRID_RECORD_SECTION,
                                         PIECE_HEADER + piece);

        hybrid_put(&pos, section->id, 4);
        hybrid_put(&pos, size, 4);
        hybrid_put(&pos, done, 4);
        if (piece) {
            hybrid_put_bytes(&pos, data + done, piece);
        }
        done += piece;
    } while (done < size);
    section->changed = false;
    section->in_savepoint = true;
}

static gboolean encode_if_short(void *id, void *value, void *opaque)
{
    Section *section = value;
    HybridLog *log = opaque;
    size_t size = g_bytes_get_size(section->data);

    if (section->changed && size <= SHORT_SECTION) {
        encode_section(log, section);
    }
    log->sections.bytes -= size ? 0 : encoded_size(section);
    return !size;
}

static void encode_if_changed(void *id, void *value, void *opaque)
{
    Section *section = value;

    if (section->changed) {
        hybrid_log_may_cut(opaque);
        encode_section(opaque, section);
    }
}

/* Short ones, such as the base's stamp, stay with the last of the map. */
void hybrid_sections_encode_changes(HybridLog *log)
{
    if (log->sections.changed) {
        g_hash_table_foreach_remove(log->sections.by_id, encode_if_short, log);
        g_hash_table_foreach(log->sections.by_id, encode_if_changed, log);
        log->sections.changed = false;
    }
}

static void mark_unsaved(void *id, void *value, void *opaque)
{
    ((Section *)value)->in_savepoint = false;
}

void hybrid_sections_begin_savepoint(HybridLog *log)
{
    g_hash_table_foreach(log->sections.by_id, mark_unsaved, NULL);
}

static gboolean is_unsaved(void *id, void *value, void *opaque)
{
    return !((Section *)value)->in_savepoint;
}

bool hybrid_sections_encode_next(HybridLog *log)
{
    Section *section = g_hash_table_find(log->sections.by_id, is_unsaved, NULL);

    if (section) {
        encode_section(log, section);
    }
    return section;
}

const char *hybrid_sections_decode(HybridLog *log, HybridReader *r)
{
    HybridSections *sections = &log->sections;
    uint32_t id = hybrid_get(r, 4);
    uint32_t size = hybrid_get(r, 4);
    uint32_t offset = hybrid_get(r, 4);
    size_t piece = r->left;
    GBytes *data;
    Section *section;

    if (r->overrun || size > HYBRID_MAX_SECTION_SIZE ||
        offset + (uint64_t)piece > size) {
        return "a section is out of range";
    }
    if (!offset) {
        g_clear_pointer(&sections->partial, g_byte_array_unref);
        sections->partial = g_byte_array_new();
        sections->partial_id = id;
    }
    if (!sections->partial || sections->partial_id != id ||
        sections->partial->len != offset) {
        return "the pieces of a section are out of order";
    }
    g_byte_array_append(sections->partial, hybrid_take(r, piece), piece);
    if (sections->partial->len < size) {
        return NULL;
    }

    data = g_byte_array_free_to_bytes(g_steal_pointer(&sections->partial));
    section = store_section(sections, id, data);
    if (!section) {
        return "there are too many sections";
    }
    if (!size) {
        sections->bytes -= encoded_size(section);
        g_hash_table_remove(sections->by_id, GUINT_TO_POINTER(id));
    }
    return NULL;
}
