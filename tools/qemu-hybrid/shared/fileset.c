/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: the files that make up a stopped image
 */

#include "qemu/osdep.h"
#include "qemu/error-report.h"
#include "shared/fileset.h"
#include "shared/image.h"

#define MAX_STEM 64

/* Takes over @path. */
static void open_file(ToolFile *file, char *path)
{
    const char *problem;

    file->path = path;
    file->fd = qemu_open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY, NULL);
    problem = file->fd < 0 || fstat(file->fd, &file->st) < 0 ? strerror(errno) :
              tool_read_super(file->fd, &file->super);
    file->why_not = g_strdup(problem);
}

/* Where the driver has found the tier, or else where it will have looked. */
static char *path_of_tier(const ToolFileSet *set, const HybridTierStatus *tier)
{
    g_autofree char *home = realpath(set->home.path, NULL);
    BdrvChild *child;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QLIST_FOREACH(child, &blk_bs(set->blk)->children, next) {
        if (!strcmp(child->name, HybridTierName_str(tier->name))) {
            return g_strdup(child->bs->filename);
        }
    }
    return home && tier->file ? tool_resolve(home, tier->file) : g_strdup("");
}

static void add_tier(ToolFileSet *set, const HybridTierStatus *tier)
{
    ToolFile *file = &set->tiers[tier->name];
    char *path = path_of_tier(set, tier);

    if (tier->state == HYBRID_TIER_STATE_MISSING) {
        file->path = path;
        file->why_not = g_strdup(tier->reason ? tier->reason : "It is missing");
        return;
    }
    open_file(file, path);
    if (!file->why_not &&
        (file->super.role != HYBRID_ROLE_TIER ||
         memcmp(file->super.image_id, set->home.super.image_id,
                HYBRID_ID_SIZE) != 0)) {
        file->why_not = g_strdup("It has just been replaced");
    }
}

ToolStatus tool_fileset_open(ToolFileSet **out, const char *name, int flags,
                             bool salvage, Error **errp)
{
    g_autoptr(ToolFileSet) set = g_new0(ToolFileSet, 1);
    g_autoptr(HybridStatus) status = NULL;
    QDict *options;
    ToolStatus opened;
    char *path;

    set->home.fd = -1;
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        set->tiers[level].fd = -1;
    }
    if (tool_is_url(name)) {
        error_setg(errp, "'%s' is not a local file", name);
        return TOOL_FAILED;
    }
    path = tool_absolute(name, errp);
    if (!path) {
        return TOOL_FAILED;
    }
    options = qdict_new();
    qdict_put_bool(options, "salvage", salvage);
    opened = tool_open(path, "hybrid", options, flags | BDRV_O_NO_SHARE,
                       &set->blk, errp);
    if (opened != TOOL_OK) {
        g_free(path);
        return opened;
    }
    open_file(&set->home, path);
    if (set->home.why_not) {
        error_setg(errp, "Cannot use '%s': %s", name, set->home.why_not);
        return TOOL_FAILED;
    }
    status = hybrid_control(blk_bs(set->blk))->query(blk_bs(set->blk));
    for (HybridTierStatusList *t = status->tiers; t; t = t->next) {
        add_tier(set, t->value);
    }
    *out = g_steal_pointer(&set);
    return TOOL_OK;
}

ToolStatus tool_fileset_claim(ToolFileSet *set, const char *name, Error **errp)
{
    ERRP_GUARD();

    if (blk_set_perm(set->blk, BLK_PERM_CONSISTENT_READ, 0, NULL) < 0) {
        error_setg(errp, "'%s' is in use: another process reads it", name);
        error_append_hint(errp, "A guest may run on an image that stands on "
                          "it.\n");
        return TOOL_BUSY;
    }
    return TOOL_OK;
}

/* A plain copy that lacks the tier's data, or the file that was copied. */
static bool is_wanted(const ToolFile *home, const ToolFile *tier,
                      ToolNeighbours *others)
{
    const HybridSuper *super = &tier->super;

    if (super->home_inode != home->st.st_ino) {
        tool_search_moved(others, super->home_path, super->home_inode);
    }
    for (unsigned i = 0; i < others->images->len; i++) {
        const ToolLayer *other = others->images->pdata[i];
        const HybridLink *link;
        g_autofree char *path = NULL;
        struct stat st;

        if (!tool_names_tier(other, super) || stat(other->name, &st) < 0 ||
            tool_leads_to(other->name, &home->st)) {
            continue;
        }
        link = &other->super->tiers[super->self.level];
        path = tool_resolve(other->name, link->path);
        if (tool_leads_to(path, &tier->st) &&
            (st.st_ino == super->home_inode ||
             (link->flags & HYBRID_LINK_NEEDED &&
              (link->token == super->self.token ||
               link->next_token == super->self.token)))) {
            return true;
        }
    }
    return false;
}

/*
 * The driver lets a copy have the tier of an image that has moved away.  That
 * will not do for deleting: the tier must have seen this very file.
 */
static const char *reason_to_keep(const ToolFile *home, const ToolFile *tier,
                                  ToolNeighbours *others)
{
    if (tier->why_not) {
        return tier->why_not;
    }
    if (!S_ISREG(tier->st.st_mode)) {
        return "It is a device";
    }
    if (home->st.st_nlink > 1) {
        return "The image lives on under another name";
    }
    if (tier->super.home_inode != home->st.st_ino &&
        !tool_leads_to(tier->super.home_path, &home->st)) {
        return "It was last used by another file, of which this may be a copy";
    }
    if (!tool_leads_to(tier->path, &tier->st)) {
        return "It has just been replaced";
    }
    return is_wanted(home, tier, others) ? "Another copy of the image needs it"
                                         : NULL;
}

char *tool_tier_to_delete(const ToolFileSet *set, unsigned level,
                          ToolNeighbours *others)
{
    const ToolFile *tier = &set->tiers[level];
    const char *reason;
    char *real;

    if (!tier->path) {
        return NULL;
    }
    /* Of a symbolic link, it is the target that has proved itself. */
    reason = reason_to_keep(&set->home, tier, others);
    real = reason ? NULL : realpath(tier->path, NULL);
    if (!real && access(tier->path, F_OK) == 0) {
        g_autofree char *text = g_strdup_printf("Keeping '%s': %s", tier->path,
                                                reason ? reason : "It moved");
        g_autofree char *printable = tool_printable(text);

        warn_report("%s", printable);
    }
    return real;
}

char *tool_new_tier_name(const char *image, unsigned level)
{
    g_autofree char *stem = tool_stem(image);

    return g_strdup_printf("%s-%08x.%s",
                           strlen(stem) <= MAX_STEM ? stem : "guest",
                           g_random_int(), HybridTierName_str(level));
}

static void close_file(ToolFile *file)
{
    if (file->fd >= 0) {
        qemu_close(file->fd);
    }
    g_free(file->path);
    g_free(file->why_not);
}

void tool_fileset_close(ToolFileSet *set)
{
    blk_unref(set->blk);
    close_file(&set->home);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        close_file(&set->tiers[level]);
    }
    g_free(set);
}
