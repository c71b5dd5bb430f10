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

#define IS_A_COPY "'%s' belongs to '%s', of which this image is a copy"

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

    return hybrid_is_file_at(child_of(tier)->bs, path);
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

/* How far a search for an image that was renamed goes */
#define SEARCH_DEPTH    3
#define SEARCH_ENTRIES  100000

/* One that cannot be read may be encrypted, or another user's. */
static bool may_be_home_of(const HybridSuper *tier, const char *path,
                           bool if_unknown)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);

    if (hybrid_peek_super(path, super, NULL) < 0) {
        return if_unknown;
    }
    return super->role == HYBRID_ROLE_HOME &&
           !memcmp(super->image_id, tier->image_id, HYBRID_ID_SIZE);
}

static char *search_for_home(const HybridSuper *tier, const char *folder,
                             unsigned depth, unsigned *entries)
{
    g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
    char *found = NULL;
    const char *name;

    while (dir && !found && ++*entries < SEARCH_ENTRIES &&
           (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        struct stat st;

        if (lstat(path, &st) < 0) {
            continue;
        }
        if (S_ISDIR(st.st_mode) && depth) {
            found = search_for_home(tier, path, depth - 1, entries);
        } else if (S_ISREG(st.st_mode) && st.st_ino == tier->home_inode &&
                   may_be_home_of(tier, path, false)) {
            found = g_steal_pointer(&path);
        }
    }
    return found;
}

/* The file that the tier belonged to, if it is in or below @beside's folder. */
static char *find_renamed_home(const HybridSuper *tier, const char *beside)
{
    g_autofree char *folder = g_path_get_dirname(beside);

    return !tier->home_inode || !*beside ? NULL :
           search_for_home(tier, folder, 0, &(unsigned) { 0 }) ?:
           search_for_home(tier, folder, SEARCH_DEPTH, &(unsigned) { 0 });
}

bool hybrid_is_home_of(const HybridSuper *tier, const char *path,
                       const uint8_t *image_id)
{
    g_autofree char *renamed = NULL;
    struct stat st;

    if (!hybrid_same_file(tier->home_path, path) || stat(path, &st) < 0 ||
        memcmp(tier->image_id, image_id, HYBRID_ID_SIZE) != 0) {
        return false;
    }
    if (st.st_ino != tier->home_inode) {
        renamed = find_renamed_home(tier, path);
    }
    return !renamed;
}

/* NULL unless the tier is where it was, and its own image still exists. */
static GRAPH_RDLOCK char *
find_another_home(const HybridSuper *super, const char *tier_path,
                  BlockDriverState *home, bool to_write)
{
    g_autofree char *our_path = NULL;
    struct stat ours, theirs;
    bool is_same_inode;

    if (!hybrid_host_stat(home, &ours) ||
        !hybrid_same_file(tier_path, super->self.path)) {
        return NULL;
    }
    is_same_inode = ours.st_ino == super->home_inode;

    /* This may be that file, renamed, and another have taken its name. */
    if (stat(super->home_path, &theirs) == 0 &&
        !hybrid_is_file_at(home, super->home_path) &&
        (!is_same_inode || theirs.st_ino == super->home_inode) &&
        may_be_home_of(super, super->home_path, true)) {
        return g_strdup(super->home_path);
    }

    /* While the tokens agree, reading it does the other no harm. */
    our_path = is_same_inode || !to_write ? NULL : hybrid_host_path(home);
    return !our_path ? NULL : find_renamed_home(super, super->home_path) ?:
                              find_renamed_home(super, our_path);
}

bool hybrid_tier_is_ours(HybridTier *tier, const HybridSuper *super,
                         const char *path, Error **errp)
{
    const HybridStore *home = tier->store.home;
    g_autofree char *owner = NULL;

    if (super->role != HYBRID_ROLE_TIER || super->self.level != tier->level ||
        memcmp(super->image_id, home->super.image_id, HYBRID_ID_SIZE) != 0) {
        error_setg(errp, "'%s' is not the %s tier of this image", path,
                   HybridTierName_str(tier->level));
        return false;
    }
    owner = find_another_home(super, path, image_of(tier)->bs,
                              image_of(tier)->bs->open_flags & BDRV_O_RDWR);
    file_of(tier)->is_foreign = owner;
    if (owner) {
        error_setg(errp, IS_A_COPY, path, owner);
    }
    return !owner;
}

bool hybrid_may_write_to_tiers(HybridImage *s, Error **errp)
{
    HYBRID_FOREACH_TIER(tier, s) {
        g_autofree char *path = hybrid_store_path(&tier->store);
        g_autofree char *owner = !path ? NULL :
            find_another_home(&tier->store.super, path, s->bs, true);

        if (owner) {
            error_setg(errp, IS_A_COPY, path, owner);
            return false;
        }
    }
    return true;
}
