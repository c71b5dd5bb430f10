/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Whether a file is this image's tier
 *
 * A path in an image is untrusted.  It is only ever a plain path to a file or a
 * block device, of which nothing but the superblock is read until that shows
 * the image's secret id.  A copy of the image file knows that id too, so the
 * tier also remembers which file it belongs to.
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "block/hybrid/image/private.h"

char *hybrid_find_path(HybridImage *s, const char *path, Error **errp)
{
    g_autofree char *home_path = hybrid_store_path(s->home);
    g_autofree char *found = hybrid_resolve_path(home_path, path, errp);
    g_autofree char *beside_link = NULL;
    const char *name = hybrid_protocol(s->bs)->filename;

    /* Images have been made with the tier beside a link to home. */
    if (found && !g_file_test(found, G_FILE_TEST_EXISTS) &&
        hybrid_is_file_at(s->bs, name)) {
        beside_link = hybrid_resolve_path(name, path, NULL);
    }
    return beside_link && g_file_test(beside_link, G_FILE_TEST_EXISTS) ?
           hybrid_real_path(beside_link) : g_steal_pointer(&found);
}

bool hybrid_tier_is_at_its_path(HybridTier *tier)
{
    const char *recorded = hybrid_tier_link(tier)->path;
    g_autofree char *path =
        *recorded ? hybrid_find_path(image_of(tier), recorded, NULL) : NULL;

    return hybrid_is_file_at(tier->child->bs, path);
}

static void note_path(char *out, const char *path)
{
    g_strlcpy(out, path && strlen(path) < HYBRID_PATH_SIZE ? path : "",
              HYBRID_PATH_SIZE);
}

void hybrid_note_paths(HybridSuper *super, BlockDriverState *home,
                       const char *home_path, const char *tier_path)
{
    struct stat st;
    uint64_t inode = hybrid_host_stat(home, &st) ? st.st_ino : 0;

    /* In a sandbox no path can be found, but the old ones are still true. */
    if (home_path || !inode || inode != super->home_inode) {
        note_path(super->home_path, home_path);
        note_path(super->self.path, tier_path);
    }
    super->home_inode = inode;
}

bool hybrid_tier_note_paths(HybridTier *tier)
{
    g_autofree char *home_path = hybrid_store_path(tier->store.home);
    g_autofree char *tier_path = hybrid_store_path(&tier->store);
    g_autofree HybridSuper *old = NULL;
    HybridSuper *super = &tier->store.super;

    QEMU_LOCK_GUARD(tier->store.lock);
    old = g_memdup2(super, sizeof(*super));
    hybrid_note_paths(super, image_of(tier)->bs, home_path, tier_path);
    return super->home_inode != old->home_inode ||
           strcmp(super->home_path, old->home_path) != 0 ||
           strcmp(super->self.path, old->self.path) != 0;
}

/* The tier is where it was, and so is the file that it belonged to. */
static bool GRAPH_RDLOCK
has_another_home(const HybridSuper *super, const char *tier_path,
                 BlockDriverState *home)
{
    struct stat ours, theirs;

    if (!hybrid_host_stat(home, &ours) || stat(super->home_path, &theirs) < 0 ||
        hybrid_is_file_at(home, super->home_path) ||
        !hybrid_same_file(tier_path, super->self.path)) {
        return false;
    }
    /* Unless this is that file, renamed, and another has taken its name. */
    return ours.st_ino != super->home_inode ||
           theirs.st_ino == super->home_inode;
}

bool hybrid_tier_is_ours(HybridTier *tier, const HybridSuper *super,
                         const char *path, Error **errp)
{
    const HybridStore *home = tier->store.home;

    if (super->role != HYBRID_ROLE_TIER || super->self.level != tier->level ||
        memcmp(super->image_id, home->super.image_id, HYBRID_ID_SIZE) != 0) {
        error_setg(errp, "'%s' is not the %s tier of this image", path,
                   HybridTierName_str(tier->level));
        return false;
    }
    file_of(tier)->is_foreign = has_another_home(super, path,
                                                 image_of(tier)->bs);
    if (file_of(tier)->is_foreign) {
        error_setg(errp, "'%s' belongs to '%s', of which this image is a copy",
                   path, super->home_path);
    }
    return !file_of(tier)->is_foreign;
}
