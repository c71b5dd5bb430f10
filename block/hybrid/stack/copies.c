/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Copies from the base on the fast tiers
 *
 * A tier that holds such copies also holds the stamp of the base that they are
 * from.
 */

#include "qemu/osdep.h"
#include "block/hybrid/stack/private.h"
#include "trace.h"

#define BASE_STAMP HYBRID_SECTION_ID(HYBRID_SECTION_BASE_STAMP, 0)

void hybrid_check_exposure(HybridStack *s)
{
    HYBRID_FOREACH_TIER(tier, s) {
        if (bdrv_is_writable(s->bs)) {
            hybrid_tier_check_exposure(tier, s->bs);
        }
    }
}

void hybrid_check_base(HybridStack *s)
{
    g_autoptr(GBytes) stamp = NULL;

    if (!hybrid_base_poll(s->base, &stamp)) {
        return;
    }
    hybrid_check_exposure(s);
    s->base_is_cacheable = stamp;
    HYBRID_FOREACH_FAST(tier, s) {
        GBytes *old = hybrid_log_section(&tier->store.log, BASE_STAMP);

        if (old && stamp ? g_bytes_equal(old, stamp) : old == stamp) {
            continue;
        }
        trace_hybrid_base_changed(s, tier->level);
        hybrid_spoil_watches(s);
        hybrid_tier_drop(tier, BIT(HYBRID_SLOT_BASE));
        hybrid_log_set_section(&tier->store.log, BASE_STAMP,
                               stamp ? g_bytes_ref(stamp) : NULL);
        s->pins.fetch_again = true;
    }
}

void hybrid_check_base_if_attached(HybridStack *s)
{
    if (s->bs->backing || !*s->home.super.backing_file) {
        hybrid_check_base(s);
    } else {
        hybrid_base_doubt(s->base);
        s->base_is_cacheable = false;
        s->pins.fetch_again = true;
    }
}
