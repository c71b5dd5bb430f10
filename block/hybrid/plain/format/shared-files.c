/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The names of a shared copy's files, and its ledger
 */

#include "hybrid/plain.h"
#include "hybrid/codec.h"
#include "hybrid/pieces.h"

#define FOLDER_PREFIX   "shared-"
#define FOLDER_DIGITS   32
#define PIECE_DIGITS    11
#define LEDGER_MAGIC    "HYBSHARE"
#define MAGIC_SIZE      8

char *hybrid_shared_name(const HybridSuper *super)
{
    uint8_t key[HYBRID_DIGEST_SIZE + HYBRID_ID_SIZE], *pos = key;
    uint8_t digest[HYBRID_DIGEST_SIZE];
    g_autofree char *hex = NULL;

    hybrid_put_bytes(&pos, super->content_id, HYBRID_DIGEST_SIZE);
    hybrid_put_bytes(&pos, super->image_id, HYBRID_ID_SIZE);
    hybrid_sha256(key, sizeof(key), digest);
    hex = hybrid_digest_to_hex(digest);
    return g_strdup_printf(FOLDER_PREFIX "%.*s", FOLDER_DIGITS, hex);
}

static bool is_hex(const char *text, size_t digits)
{
    return strspn(text, "0123456789abcdef") == digits && !text[digits];
}

bool hybrid_is_shared_name(const char *name)
{
    return g_str_has_prefix(name, FOLDER_PREFIX) &&
           is_hex(name + strlen(FOLDER_PREFIX), FOLDER_DIGITS);
}

void hybrid_piece_name(uint64_t id, char *name)
{
    g_snprintf(name, HYBRID_PIECE_NAME_SIZE, "%0*" G_GINT64_MODIFIER "x",
               PIECE_DIGITS, id);
}

bool hybrid_is_piece_name(const char *name)
{
    return is_hex(name, PIECE_DIGITS);
}

void hybrid_ledger_encode(const HybridLedger *ledger, uint8_t *out)
{
    memset(out, 0, HYBRID_LEDGER_HEADER);
    hybrid_put_bytes(&out, LEDGER_MAGIC, MAGIC_SIZE);
    hybrid_put(&out, ledger->used, 8);
    hybrid_put_bytes(&out, ledger->base_path, strlen(ledger->base_path));
}

const char *hybrid_ledger_decode(HybridLedger *ledger, const uint8_t *data,
                                 size_t size)
{
    HybridReader r = hybrid_reader(data, size);
    const uint8_t *magic = hybrid_take(&r, MAGIC_SIZE);

    ledger->used = hybrid_get(&r, 8);
    hybrid_get_bytes(&r, ledger->base_path, HYBRID_PATH_SIZE);
    if (r.overrun || memcmp(magic, LEDGER_MAGIC, MAGIC_SIZE) != 0 ||
        ledger->used >> 60 || ledger->base_path[HYBRID_PATH_SIZE - 1]) {
        *ledger = (HybridLedger) { 0 };
        return "the ledger is malformed";
    }
    return NULL;
}
