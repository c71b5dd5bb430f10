/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The names of a shared copy's files, and the ledger of a base
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/pieces.h"

#define LEDGER_MAGIC    "HYBLEDG1"
#define MAGIC_SIZE      8
#define HEX_DIGITS      "0123456789abcdef"

#define OLD_COPY_PREFIX     "shared-"
#define OLD_PIECE_DIGITS    11

HybridBaseName hybrid_base_name(const HybridSuper *super)
{
    uint8_t key[HYBRID_DIGEST_SIZE + HYBRID_ID_SIZE], *pos = key;
    uint8_t digest[HYBRID_DIGEST_SIZE];
    HybridBaseName name;

    hybrid_put_bytes(&pos, super->content_id, HYBRID_DIGEST_SIZE);
    hybrid_put_bytes(&pos, super->image_id, HYBRID_ID_SIZE);
    hybrid_sha256(key, sizeof(key), digest);
    memcpy(name.bytes, digest, sizeof(name.bytes));
    return name;
}

char *hybrid_base_name_to_hex(const HybridBaseName *name)
{
    char *hex = g_malloc0(HYBRID_BASE_NAME_DIGITS + 1);

    for (unsigned i = 0; i < sizeof(name->bytes); i++) {
        g_snprintf(hex + 2 * i, 3, "%02x", name->bytes[i]);
    }
    return hex;
}

const char *hybrid_base_name_parse(HybridBaseName *name, const char *text)
{
    if (strspn(text, HEX_DIGITS) != HYBRID_BASE_NAME_DIGITS) {
        return NULL;
    }
    for (unsigned i = 0; i < sizeof(name->bytes); i++, text += 2) {
        name->bytes[i] = g_ascii_xdigit_value(text[0]) << 4 |
                         g_ascii_xdigit_value(text[1]);
    }
    return text;
}

void hybrid_ledger_encode(const HybridLedgerHeader *header, uint8_t *out)
{
    memset(out, 0, HYBRID_LEDGER_HEADER);
    hybrid_put_bytes(&out, LEDGER_MAGIC, MAGIC_SIZE);
    hybrid_put(&out, header->root_bytes, 8);
    hybrid_put_bytes(&out, header->base_path, strlen(header->base_path));
}

const char *hybrid_ledger_decode(HybridLedgerHeader *header,
                                 const uint8_t *data, size_t size)
{
    HybridReader r = hybrid_reader(data, size);
    const uint8_t *magic = hybrid_take(&r, MAGIC_SIZE);

    header->root_bytes = hybrid_get(&r, 8);
    hybrid_get_bytes(&r, header->base_path, HYBRID_PATH_SIZE);
    if (r.overrun || memcmp(magic, LEDGER_MAGIC, MAGIC_SIZE) != 0 ||
        header->root_bytes > hybrid_root_max_bytes(HYBRID_MAX_SIZE) ||
        header->base_path[HYBRID_PATH_SIZE - 1]) {
        *header = (HybridLedgerHeader) { 0 };
        return "the ledger is malformed";
    }
    return NULL;
}

HybridLedgerLayout hybrid_ledger_layout(const HybridBaseName *name,
                                        uint64_t root_bytes)
{
    HybridLedgerLayout layout = {
        .seed = hybrid_hash(name, sizeof(*name), 0),
        .nr_pages = hybrid_root_pages(root_bytes),
        .root_at = HYBRID_LEDGER_HEADER,
        .flags_at = HYBRID_LEDGER_HEADER + root_bytes,
    };

    layout.pages_at = hybrid_bytes(hybrid_blocks(layout.flags_at +
                                                 layout.nr_pages));
    layout.size = layout.pages_at + layout.nr_pages * HYBRID_CHUNK_SIZE;
    return layout;
}

void hybrid_ledger_mask(const HybridLedgerLayout *layout, uint64_t first,
                        unsigned count, const void *in, void *out)
{
    const unsigned words = HYBRID_DIGEST_SIZE / 8;
    HybridReader r = hybrid_reader(in, (size_t)count * HYBRID_DIGEST_SIZE);
    uint8_t *pos = out;

    for (uint64_t i = first * words; r.left; i++) {
        uint64_t mask = (i + 1) * 0x9e3779b97f4a7c15ull ^ layout->seed;

        mask = (mask ^ mask >> 30) * 0xbf58476d1ce4e5b9ull;
        mask = (mask ^ mask >> 27) * 0x94d049bb133111ebull;
        hybrid_put(&pos, hybrid_get(&r, 8) ^ mask ^ mask >> 31, 8);
    }
}

bool hybrid_is_old_copy_name(const char *name)
{
    HybridBaseName base;

    return g_str_has_prefix(name, OLD_COPY_PREFIX) &&
           !g_strcmp0(hybrid_base_name_parse(&base,
                                             name + strlen(OLD_COPY_PREFIX)),
                      "");
}

bool hybrid_is_old_piece_name(const char *name)
{
    return (strspn(name, HEX_DIGITS) == OLD_PIECE_DIGITS &&
            !name[OLD_PIECE_DIGITS]) ||
           g_str_has_prefix(name, "part-") || !strcmp(name, "ledger");
}
