/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Telling the user when a tier would hold encrypted data in the clear
 *
 * It is no refusal: the SSD may be encrypted in a way that QEMU cannot see.
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "qobject/qdict.h"
#include "block/hybrid/host/host.h"

bool hybrid_is_encrypted(BlockDriverState *bs)
{
    for (; bs; bs = bdrv_primary_bs(bs)) {
        /* librbd encrypts by itself, and only the options show it. */
        if (bs->encrypted ||
            (bs->options && qdict_haskey(bs->options, "encrypt.format"))) {
            return true;
        }
    }
    return false;
}

bool hybrid_warn_if_exposed(BlockDriverState *source, BlockDriverState *tier)
{
    if (!hybrid_is_encrypted(source) || hybrid_is_encrypted(tier)) {
        return false;
    }
    /* An encrypted node's own name is a page of JSON. */
    warn_report("'%s' is encrypted, but the tier '%s' is not, and will hold "
                "its data in the clear", hybrid_protocol(source)->filename,
                hybrid_protocol(tier)->filename);
    return true;
}
