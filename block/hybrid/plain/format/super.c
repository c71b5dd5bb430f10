/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The superblock of a store
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/super.h"

#define SECOND_REPLICA  (HYBRID_SUPER_AREA - 2 * HYBRID_SUPER_SIZE)
#define CHECKED_FROM    16
#define IMAGE_ID_AT     56
/* Its bit, and what a reader that lacks it is to say */
#define JOURNAL_NAME    "\001journal, which qemu-hybrid writeback empties"

#define HEADER_SIZE     112
#define FIELD_HEADER    4
#define LINK_SIZE       34

enum {
    FIELD_BACKING_FILE = 1,
    FIELD_BACKING_FORMAT,
    FIELD_FAST_DIR,
    FIELD_CONTENT_ID,
    FIELD_BASE_ID,
    FIELD_PARENT_ID,
    FIELD_TIER,
    FIELD_SELF,
    FIELD_HOME,
    FIELD_FEATURE_NAME,
    FIELD_TREE,
    FIELD_PROFILE,
    FIELD_PROFILE_DIGEST,
};

uint64_t hybrid_super_offset(unsigned replica, uint64_t generation)
{
    return (uint64_t)replica * SECOND_REPLICA +
           generation % 2 * HYBRID_SUPER_SIZE;
}

bool hybrid_digest_is_set(const uint8_t *digest)
{
    static const uint8_t none[HYBRID_DIGEST_SIZE];

    return memcmp(digest, none, sizeof(none)) != 0;
}

static void put_field(uint8_t **pos, unsigned type, size_t size)
{
    hybrid_put(pos, type, 2);
    hybrid_put(pos, size, 2);
}

static void put_text(uint8_t **pos, unsigned type, const char *text)
{
    if (*text) {
        put_field(pos, type, strlen(text));
        hybrid_put_bytes(pos, text, strlen(text));
    }
}

static void put_digest(uint8_t **pos, unsigned type, const uint8_t *digest)
{
    if (hybrid_digest_is_set(digest)) {
        put_field(pos, type, HYBRID_DIGEST_SIZE);
        hybrid_put_bytes(pos, digest, HYBRID_DIGEST_SIZE);
    }
}

static void put_area(uint8_t **pos, unsigned type, HybridArea area)
{
    if (area.bytes) {
        put_field(pos, type, 16);
        hybrid_put(pos, area.offset, 8);
        hybrid_put(pos, area.bytes, 8);
    }
}

static void put_link(uint8_t **pos, unsigned type, const HybridLink *link)
{
    if (link->present) {
        put_field(pos, type, LINK_SIZE + strlen(link->path));
        hybrid_put(pos, link->level, 1);
        hybrid_put(pos, link->flags, 1);
        hybrid_put(pos, link->capacity, 8);
        hybrid_put(pos, link->epoch, 8);
        hybrid_put(pos, link->token, 8);
        hybrid_put(pos, link->next_token, 8);
        hybrid_put_bytes(pos, link->path, strlen(link->path));
    }
}

static void put_fields(uint8_t **pos, const HybridSuper *super)
{
    put_text(pos, FIELD_BACKING_FILE, super->backing_file);
    put_text(pos, FIELD_BACKING_FORMAT, super->backing_format);
    put_text(pos, FIELD_FAST_DIR, super->fast_dir);
    put_digest(pos, FIELD_CONTENT_ID, super->content_id);
    put_digest(pos, FIELD_BASE_ID, super->base_id);
    put_digest(pos, FIELD_PARENT_ID, super->parent_id);
    put_area(pos, FIELD_TREE, super->tree);
    put_area(pos, FIELD_PROFILE, super->profile);
    put_digest(pos, FIELD_PROFILE_DIGEST, super->profile_digest);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        put_link(pos, FIELD_TIER, &super->tiers[level]);
    }
    put_link(pos, FIELD_SELF, &super->self);
    if (super->self.present) {
        put_field(pos, FIELD_HOME, 8 + strlen(super->home_path));
        hybrid_put(pos, super->home_inode, 8);
        hybrid_put_bytes(pos, super->home_path, strlen(super->home_path));
    }
    if (super->incompatible & HYBRID_FEATURE_JOURNAL) {
        put_text(pos, FIELD_FEATURE_NAME, JOURNAL_NAME);
    }
    hybrid_put_bytes(pos, super->extra, super->extra_size);
}

/* Not a flag of the link, which a writer that does not know it would drop. */
static uint64_t compatible_features(const HybridSuper *super)
{
    const HybridLink *fast = super->self.present ? &super->self :
                             &super->tiers[HYBRID_LEVEL_FAST];

    return (super->compatible & ~HYBRID_FEATURE_FLOATING) |
           (fast->present && fast->floats ? HYBRID_FEATURE_FLOATING : 0);
}

static void note_floating(HybridSuper *super)
{
    HybridLink *link = super->self.present ? &super->self :
                       &super->tiers[HYBRID_LEVEL_FAST];

    link->floats = link->present && link->level == HYBRID_LEVEL_FAST &&
                   super->compatible & HYBRID_FEATURE_FLOATING;
    super->compatible &= ~HYBRID_FEATURE_FLOATING;
}

/* Whatever fits the struct fits a copy, field headers and all. */
G_STATIC_ASSERT(sizeof(HybridSuper) + 256 <= HYBRID_SUPER_SIZE);

size_t hybrid_super_encode(const HybridSuper *super, uint8_t *out)
{
    uint8_t *pos = out + HEADER_SIZE;
    size_t length;

    memset(out, 0, HYBRID_SUPER_SIZE);
    put_fields(&pos, super);
    length = pos - out;

    pos = out + CHECKED_FROM;
    hybrid_put(&pos, HYBRID_VERSION, 4);
    hybrid_put(&pos, length, 4);
    hybrid_put(&pos, super->generation, 8);
    hybrid_put(&pos, super->incompatible, 8);
    hybrid_put(&pos, compatible_features(super), 8);
    hybrid_put(&pos, super->autoclear, 8);
    hybrid_put_bytes(&pos, super->image_id, HYBRID_ID_SIZE);
    hybrid_put(&pos, super->salt, 8);
    hybrid_put(&pos, super->role, 1);
    hybrid_put(&pos, super->master_bits, 1);
    hybrid_put(&pos, super->codec, 1);
    hybrid_put(&pos, super->flags, 1);
    hybrid_put(&pos, super->log_master, 4);
    hybrid_put(&pos, super->log_start, 8);
    hybrid_put(&pos, super->log_durable, 8);
    hybrid_put(&pos, super->size, 8);
    assert(pos == out + HEADER_SIZE);

    pos = out;
    hybrid_put_bytes(&pos, HYBRID_MAGIC, HYBRID_MAGIC_SIZE);
    hybrid_put(&pos, hybrid_hash(out + CHECKED_FROM, length - CHECKED_FROM, 0),
               8);
    return hybrid_bytes(hybrid_blocks(length));
}

static const char *get_text(HybridReader *r, char *text, size_t size)
{
    size_t length = r->left;

    if (length >= size) {
        return "a name in the superblock is too long";
    }
    hybrid_get_bytes(r, text, length);
    text[length] = '\0';
    return strlen(text) == length ? NULL : "a name in the superblock has a NUL";
}

static const char *get_digest(HybridReader *r, uint8_t *digest)
{
    hybrid_get_bytes(r, digest, HYBRID_DIGEST_SIZE);
    return NULL;
}

static const char *get_area(HybridReader *r, HybridArea *area)
{
    area->offset = hybrid_get(r, 8);
    area->bytes = hybrid_get(r, 8);
    return area->offset >> 60 || area->bytes >> 28 ?
           "an area of a sealed image is out of range" : NULL;
}

static const char *get_link(HybridReader *r, HybridLink *link)
{
    link->present = true;
    link->level = hybrid_get(r, 1);
    link->flags = hybrid_get(r, 1);
    link->capacity = hybrid_get(r, 8);
    link->epoch = hybrid_get(r, 8);
    link->token = hybrid_get(r, 8);
    link->next_token = hybrid_get(r, 8);
    if (link->level >= HYBRID_LEVELS) {
        return "a tier has an unknown level";
    }
    if (link->capacity < HYBRID_MIN_TIER_SIZE ||
        link->capacity > (link->level == HYBRID_LEVEL_ARCHIVE ?
                          2 * HYBRID_MAX_SIZE : HYBRID_MAX_TIER_SIZE)) {
        return "a tier's size is out of range";
    }
    return get_text(r, link->path, sizeof(link->path));
}

static const char *get_tier(HybridReader *r, HybridSuper *super)
{
    HybridLink link = { 0 };
    const char *problem = get_link(r, &link);

    if (problem) {
        return problem;
    }
    if (super->tiers[link.level].present) {
        return "two tiers have the same level";
    }
    super->tiers[link.level] = link;
    return NULL;
}

static const char *keep_field(HybridSuper *super, unsigned type,
                              HybridReader *r)
{
    uint8_t *pos = super->extra + super->extra_size;
    size_t size = r->left;

    if (super->extra_size + FIELD_HEADER + size > HYBRID_EXTRA_SIZE) {
        return "the superblock has too many unknown fields";
    }
    put_field(&pos, type, size);
    hybrid_get_bytes(r, pos, size);
    super->extra_size += FIELD_HEADER + size;
    return NULL;
}

static const char *get_field(HybridSuper *super, unsigned type, HybridReader *r)
{
    switch (type) {
    case FIELD_BACKING_FILE:
        return get_text(r, super->backing_file, sizeof(super->backing_file));
    case FIELD_BACKING_FORMAT:
        return get_text(r, super->backing_format,
                        sizeof(super->backing_format));
    case FIELD_FAST_DIR:
        return get_text(r, super->fast_dir, sizeof(super->fast_dir));
    case FIELD_CONTENT_ID:
        return get_digest(r, super->content_id);
    case FIELD_BASE_ID:
        return get_digest(r, super->base_id);
    case FIELD_PARENT_ID:
        return get_digest(r, super->parent_id);
    case FIELD_TREE:
        return get_area(r, &super->tree);
    case FIELD_PROFILE:
        return get_area(r, &super->profile);
    case FIELD_PROFILE_DIGEST:
        return get_digest(r, super->profile_digest);
    case FIELD_TIER:
        return get_tier(r, super);
    case FIELD_SELF:
        return get_link(r, &super->self);
    case FIELD_HOME:
        super->home_inode = hybrid_get(r, 8);
        return get_text(r, super->home_path, sizeof(super->home_path));
    case FIELD_FEATURE_NAME:
        if (r->left && *r->pos == *JOURNAL_NAME) {
            hybrid_take(r, r->left);
            return NULL;
        }
        return keep_field(super, type, r);
    default:
        return keep_field(super, type, r);
    }
}

static const char *check_values(const HybridSuper *super)
{
    bool is_fast_tier = super->role == HYBRID_ROLE_TIER &&
                        super->self.level != HYBRID_LEVEL_ARCHIVE;

    if (super->role > HYBRID_ROLE_TIER ||
        super->self.present != (super->role == HYBRID_ROLE_TIER)) {
        return "the store has an unknown role";
    }
    if (super->master_bits > HYBRID_MAX_MASTER_BITS ||
        super->master_bits < (is_fast_tier ? HYBRID_MIN_MASTER_BITS :
                                             HYBRID_MAX_MASTER_BITS)) {
        return "the size of a master block is out of range";
    }
    if (super->codec > HYBRID_CODEC_ZLIB) {
        return "the compression type is unknown";
    }
    if (super->size > HYBRID_MAX_SIZE || super->size % 512) {
        return "the disk's size is out of range";
    }
    if (super->generation >> 62 || super->log_durable >> 62 ||
        super->log_start > super->log_durable) {
        return "the position of the log is out of range";
    }
    if (*super->backing_file && !*super->backing_format) {
        return "the backing file's format is not recorded";
    }
    return NULL;
}

static const char *decode_copy(HybridSuper *super, HybridReader *r)
{
    const char *problem = NULL;

    if (hybrid_get(r, 4) != HYBRID_VERSION) {
        return "the format version is not supported";
    }
    hybrid_take(r, 4);
    memset(super, 0, sizeof(*super));
    super->generation = hybrid_get(r, 8);
    super->incompatible = hybrid_get(r, 8);
    super->compatible = hybrid_get(r, 8);
    super->autoclear = hybrid_get(r, 8);
    hybrid_get_bytes(r, super->image_id, HYBRID_ID_SIZE);
    super->salt = hybrid_get(r, 8);
    super->role = hybrid_get(r, 1);
    super->master_bits = hybrid_get(r, 1);
    super->codec = hybrid_get(r, 1);
    super->flags = hybrid_get(r, 1);
    super->log_master = hybrid_get(r, 4);
    super->log_start = hybrid_get(r, 8);
    super->log_durable = hybrid_get(r, 8);
    super->size = hybrid_get(r, 8);

    while (r->left && !problem) {
        unsigned type = hybrid_get(r, 2);
        HybridReader field = hybrid_get_part(r, hybrid_get(r, 2));

        if (!r->overrun) {
            problem = get_field(super, type, &field);
        }
        if (!problem && (r->overrun || field.overrun || field.left)) {
            problem = "a field of the superblock has the wrong length";
        }
    }
    note_floating(super);

    /* An unknown feature may give any value a new meaning; name that. */
    if (super->incompatible & ~HYBRID_KNOWN_INCOMPATIBLE) {
        return NULL;
    }
    return problem ? problem : check_values(super);
}

/* Whether @copy is intact; if so, gives what its checksum covers. */
static bool verify_copy(const uint8_t *copy, HybridReader *body,
                        uint64_t *generation)
{
    HybridReader r = hybrid_reader(copy + HYBRID_MAGIC_SIZE, HEADER_SIZE);
    uint64_t checksum = hybrid_get(&r, 8);
    size_t length;

    hybrid_take(&r, 4);
    length = hybrid_get(&r, 4);
    *generation = hybrid_get(&r, 8);
    if (length < HEADER_SIZE || length > HYBRID_SUPER_SIZE) {
        return false;
    }
    *body = hybrid_reader(copy + CHECKED_FROM, length - CHECKED_FROM);
    return hybrid_hash(body->pos, body->left, 0) == checksum;
}

const char *hybrid_super_decode(HybridSuper *super, const uint8_t *area,
                                unsigned *replicas)
{
    HybridReader best = { 0 };
    uint64_t newest = 0;
    bool has_magic = false;

    *replicas = 0;
    for (unsigned i = 0; i < 2 * HYBRID_SUPER_REPLICAS; i++) {
        const uint8_t *copy = area + hybrid_super_offset(i / 2, i % 2);
        HybridReader body;
        uint64_t generation;

        if (memcmp(copy, HYBRID_MAGIC, HYBRID_MAGIC_SIZE) != 0) {
            continue;
        }
        has_magic = true;
        if (!verify_copy(copy, &body, &generation) || generation % 2 != i % 2) {
            continue;
        }
        if (!*replicas || generation > newest) {
            best = body;
            newest = generation;
            *replicas = 1;
        } else if (generation == newest) {
            ++*replicas;
        }
    }
    if (!*replicas) {
        return has_magic ? "every copy of the superblock is damaged" :
                           "it is not in hybrid format";
    }
    return decode_copy(super, &best);
}

uint64_t hybrid_super_claimed_generation(const uint8_t *copy)
{
    HybridReader r = hybrid_reader(copy + CHECKED_FROM, HEADER_SIZE);

    hybrid_take(&r, 8);
    return hybrid_get(&r, 8);
}

HybridCopyState hybrid_super_judge(const HybridSuper *super,
                                   const uint8_t *copy)
{
    HybridReader body;
    uint64_t generation;

    if (memcmp(copy, HYBRID_MAGIC, HYBRID_MAGIC_SIZE) != 0 ||
        memcmp(copy + IMAGE_ID_AT, super->image_id, HYBRID_ID_SIZE) != 0) {
        return HYBRID_COPY_DESTROYED;
    }
    return verify_copy(copy, &body, &generation) ? HYBRID_COPY_INTACT :
                                                   HYBRID_COPY_TORN;
}

static void append_feature(GString *names, const HybridSuper *super,
                           unsigned bit)
{
    HybridReader r = hybrid_reader(super->extra, super->extra_size);

    g_string_append_printf(names, "%sbit %u", names->len ? ", " : "", bit);
    while (r.left) {
        unsigned type = hybrid_get(&r, 2);
        HybridReader field = hybrid_get_part(&r, hybrid_get(&r, 2));

        if (type == FIELD_FEATURE_NAME && hybrid_get(&field, 1) == bit &&
            field.left) {
            g_autofree char *name = g_strndup((const char *)field.pos,
                                              MIN(field.left, 64));
            g_autofree char *printable = g_strescape(name, NULL);

            g_string_append_printf(names, " (%s)", printable);
            return;
        }
    }
}

char *hybrid_super_unknown_features(const HybridSuper *super)
{
    uint64_t unknown = super->incompatible & ~HYBRID_KNOWN_INCOMPATIBLE;
    GString *names = g_string_new(NULL);

    for (unsigned bit = 0; bit < 64; bit++) {
        if (unknown >> bit & 1) {
            append_feature(names, super, bit);
        }
    }
    return g_string_free(names, !unknown);
}
