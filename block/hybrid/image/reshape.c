/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The commands that add, remove and re-point tiers, and set the write mode
 */

#include "qemu/osdep.h"
#include "hybrid/qemu-compat.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qapi/qapi-events-hybrid.h"
#include "qobject/qdict.h"
#include "system/block-backend.h"
#include "block/hybrid/image/newfile.h"
#include "block/hybrid/image/private.h"

static bool require_writing(HybridImage *s, Error **errp)
{
    QEMU_LOCK_GUARD(s->lock);
    return hybrid_require_writing(s->stack, errp);
}

HybridTier *hybrid_find_tier(HybridImage *s, unsigned level, Error **errp)
{
    if (!require_writing(s, errp)) {
        return NULL;
    }
    if (!s->home->super.tiers[level].present) {
        error_setg(errp, "The image has no %s tier", HybridTierName_str(level));
        return NULL;
    }
    return &s->tiers[level];
}

/* Reads the superblock at @path, and says whether it is one of @tier's. */
static bool peek_ours(HybridTier *tier, const char *path, HybridSuper *super,
                      Error **errp)
{
    bool was_foreign = file_of(tier)->is_foreign, ours;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    ours = hybrid_peek_super(path, super, errp) == 0 &&
           hybrid_tier_is_ours(tier, super, path, errp);
    file_of(tier)->is_foreign = was_foreign;
    return ours;
}

static char *resolve(HybridImage *s, const char *filename, Error **errp)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    return hybrid_find_path(s, filename, errp);
}

static bool is_own_file(HybridTier *tier, const char *path)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);

    return path && g_file_test(path, G_FILE_TEST_IS_REGULAR) &&
           peek_ours(tier, path, super, NULL) &&
           (!hybrid_tier_in_use(tier) || super->salt == tier->store.super.salt);
}

static char *open_path(HybridTier *tier)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();
    return hybrid_host_path(child_bs(child_of(tier)));
}

char *hybrid_tier_own_file(HybridTier *tier)
{
    g_autofree char *recorded = resolve(image_of(tier),
                                        hybrid_tier_link(tier)->path, NULL);
    g_autofree char *open = open_path(tier);

    if (is_own_file(tier, open)) {
        return g_steal_pointer(&open);
    }
    return is_own_file(tier, recorded) ? g_steal_pointer(&recorded) : NULL;
}

void hybrid_tier_detach(HybridTier *tier)
{
    hybrid_close_tier_child(tier);
    hybrid_tier_reset(tier);
    *file_of(tier) = (HybridTierFile) { 0 };
}

typedef struct Addition {
    HybridTier *tier;
    HybridNewTier options;
    bool force;

    HybridLink link;
    char *created;          /* the file, if it did not exist */
    BlockDriverState *node; /* a reference, if the options name one */
    Error **errp;
    int ret;
} Addition;

static void coroutine_fn GRAPH_UNLOCKED examine_entry(void *opaque)
{
    Addition *add = opaque;
    HybridPredecessor old = { .tier = add->tier, .force = add->force };
    g_autofree char *home_path = NULL;
    HybridNewFile file = { 0 };
    int ret;

    WITH_GRAPH_RDLOCK_GUARD() {
        home_path = hybrid_store_path(add->tier->store.home);
    }
    ret = hybrid_new_tier_co_open(&file, &add->link, add->tier->level,
                                  &add->options, home_path,
                                  hybrid_disk_size(image_of(add->tier)), &old,
                                  add->errp);
    if (ret == 0 && add->options.node) {
        add->node = blk_bs(file.blk);
        bdrv_ref(add->node);
    }
    if (ret == 0) {
        hybrid_new_file_co_match(&file, image_of(add->tier)->bs);
    }
    add->created = ret == 0 && file.created ? g_strdup(file.path) : NULL;
    hybrid_new_file_co_close(&file, ret == 0);
    add->ret = ret;
    aio_wait_kick();
}

/* Creates the file if need be, and checks that it may be overwritten. */
static bool GRAPH_UNLOCKED examine(Addition *add, Error **errp)
{
    const HybridLink *link = hybrid_tier_link(add->tier);
    bool was_foreign = file_of(add->tier)->is_foreign;

    if (link->present && !add->options.has_size &&
        link->capacity <= HYBRID_MAX_SIZE) {
        add->options.has_size = true;
        add->options.size = link->capacity;
        add->options.floating |= link->floats && !add->options.has_floating;
    }
    add->errp = errp;
    add->ret = -EINPROGRESS;
    qemu_coroutine_enter(qemu_coroutine_create(examine_entry, add));
    AIO_WAIT_WHILE_UNLOCKED(NULL, add->ret == -EINPROGRESS);
    file_of(add->tier)->is_foreign = was_foreign;
    return add->ret == 0;
}

static void GRAPH_UNLOCKED end_addition(Addition *add, bool keep)
{
    bdrv_unref(add->node);
    if (add->created && !keep) {
        unlink(add->created);
    }
    g_free(add->created);
}

bool hybrid_tier_try_file(HybridTier *tier, const HybridNewTier *options,
                          bool force, Error **errp)
{
    Addition add = { tier, *options, force };
    bool ok = examine(&add, errp);

    end_addition(&add, false);
    return ok;
}

static bool GRAPH_UNLOCKED attach(Addition *add, Error **errp)
{
    HybridTier *tier = add->tier;
    g_autoptr(QDict) options = qdict_new();
    const char *name = HybridTierName_str(tier->level);

    if (add->node) {
        qdict_put_str(options, name, add->node->node_name);
    } else {
        g_autofree char *path = resolve(image_of(tier), add->link.path,
                                        &error_abort);
        QDict *file = hybrid_host_file_options(path);

        /* A commit may have made a force-shared node writable. */
        qdict_put_str(file, BDRV_OPT_FORCE_SHARE, "off");
        qdict_put(options, name, file);
        qdict_flatten(options);
    }
    file_of(tier)->from_user = true;
    return hybrid_open_tier_child(tier, options, errp);
}

/* The file is a whole, empty tier before home names it. */
static int coroutine_fn GRAPH_RDLOCK
co_adopt(HybridImage *s, void *opaque, Error **errp)
{
    Addition *add = opaque;
    HybridTier *tier = add->tier;
    HybridLink *link = hybrid_tier_link(tier);
    HybridLink old = *link;
    int ret;

    WITH_QEMU_LOCK_GUARD(s->lock) {
        *link = add->link;
        link->epoch = old.epoch + 1;
    }
    ret = hybrid_tier_co_format(tier, errp);
    if (ret == 0) {
        hybrid_store_co_give_back(&tier->store, true);
        ret = hybrid_co_renew_roles(s, errp);
    }
    if (ret < 0) {
        QEMU_LOCK_GUARD(s->lock);
        hybrid_stack_drop_tier(s->stack, tier);
        *link = old;
    }
    return ret;
}

/* Whether a tier that exists already may be replaced. */
static bool is_dispensable(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    const char *name = HybridTierName_str(tier->level);

    QEMU_LOCK_GUARD(s->lock);
    if (hybrid_tier_is_working(tier)) {
        error_setg(errp, "The image has a working %s tier already", name);
        return false;
    }
    if (tier == hybrid_writer(s->stack) ||
        (tier->level == HYBRID_LEVEL_ARCHIVE && hybrid_tier_in_use(tier))) {
        error_setg(errp, "The failed %s tier may hold data that home lacks; "
                   "remove it, and wait for that to finish", name);
        return false;
    }
    return true;
}

/* Lets go of a file that is of no use, so that it can be opened anew. */
static void GRAPH_UNLOCKED close_tier(HybridTier *tier, const char *reason)
{
    WITH_QEMU_LOCK_GUARD(tier->store.lock) {
        hybrid_stack_drop_tier(image_of(tier)->stack, tier);
    }
    hybrid_tier_detach(tier);
    QEMU_LOCK_GUARD(tier->store.lock);
    hybrid_tier_set_reason(tier, hybrid_tier_link(tier)->present ? reason :
                                                                   NULL);
}

bool hybrid_control_tier_add(BlockDriverState *bs, unsigned level,
                             const HybridNewTier *options, bool force,
                             Error **errp)
{
    ERRP_GUARD();
    HybridImage *s = bs->opaque;
    HybridTier *tier = &s->tiers[level];
    Addition add = { tier, *options, force };
    bool ok;

    if (!require_writing(s, errp) || !is_dispensable(tier, errp)) {
        return false;
    }
    if (child_of(tier)) {
        g_autofree char *reason = g_strdup(hybrid_tier_reason(tier));

        /* It was disowned here, with all of its data safe at home. */
        add.force |= hybrid_tier_has_failed(tier);
        bdrv_drained_begin(bs);
        close_tier(tier, reason);
        bdrv_drained_end(bs);
    }
    ok = examine(&add, errp);
    if (ok) {
        bdrv_drained_begin(bs);
        close_tier(tier, NULL);
        ok = attach(&add, errp) && hybrid_run(s, co_adopt, &add, errp) == 0;
        if (!ok) {
            close_tier(tier, error_get_pretty(*errp));
        }
        bdrv_drained_end(bs);
    }
    end_addition(&add, ok);
    if (ok) {
        qapi_event_send_hybrid_tier_changed(bs->node_name, level,
                                            add.link.capacity);
        QEMU_LOCK_GUARD(s->lock);
        hybrid_change_begin(tier, (HybridChange) { 0 });
    }
    return ok;
}

bool hybrid_control_tier_remove(BlockDriverState *bs, unsigned level,
                                bool delete_file, Error **errp)
{
    HybridImage *s = bs->opaque;
    HybridTier *tier = hybrid_find_tier(s, level, errp);
    g_autofree char *file = NULL;

    if (!tier) {
        return false;
    }
    file = delete_file ? hybrid_tier_own_file(tier) : NULL;
    if (delete_file && !file && hybrid_tier_is_active(tier)) {
        error_setg(errp, "The %s tier is not in a plain file that could be "
                   "deleted", HybridTierName_str(level));
        return false;
    }
    WITH_QEMU_LOCK_GUARD(s->lock) {
        hybrid_change_begin(tier, (HybridChange) {
            .kind = HYBRID_CHANGE_REMOVE,
            .delete_file = delete_file,
        });
    }
    hybrid_switch_now(s);
    return true;
}

static int coroutine_fn GRAPH_RDLOCK
co_write_super(HybridImage *s, void *store, Error **errp)
{
    int ret;

    QEMU_LOCK_GUARD(hybrid_links_lock(s->stack));
    ret = hybrid_store_co_write_super(store);
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not update '%s'",
                         hybrid_store_name(store));
    }
    return ret;
}

/* A copy would look the same, so the tier is changed, and looked at again. */
static bool is_the_open_file(HybridTier *tier, const char *path, Error **errp)
{
    g_autofree HybridSuper *seen = g_new(HybridSuper, 1);
    HybridSuper *super = &tier->store.super;
    uint64_t generation;

    WITH_QEMU_LOCK_GUARD(tier->store.lock) {
        generation = super->generation;
    }
    if (hybrid_run(image_of(tier), co_write_super, &tier->store, errp) < 0 ||
        !peek_ours(tier, path, seen, errp)) {
        return false;
    }
    if (seen->salt != super->salt || seen->generation <= generation ||
        seen->self.token != super->self.token) {
        error_setg(errp, "'%s' is a copy of the %s tier, not the file in use",
                   path, HybridTierName_str(tier->level));
        error_append_hint(errp, "To change the file, remove the tier and add "
                          "it again.\n");
        return false;
    }
    return true;
}

static bool record_path(HybridTier *tier, const char *filename, Error **errp)
{
    HybridImage *s = image_of(tier);
    HybridLink *link = hybrid_tier_link(tier);
    g_autofree char *old = g_strdup(link->path);

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    hybrid_tier_note_paths(tier);
    WITH_QEMU_LOCK_GUARD(s->lock) {
        g_strlcpy(link->path, filename, sizeof(link->path));
    }
    if (hybrid_run(s, co_write_super, &tier->store, errp) < 0 ||
        hybrid_run(s, co_write_super, s->home, errp) < 0) {
        QEMU_LOCK_GUARD(s->lock);
        g_strlcpy(link->path, old, sizeof(link->path));
        return false;
    }
    file_of(tier)->is_at_its_path = hybrid_tier_is_at_its_path(tier);
    return true;
}

bool hybrid_control_tier_move(BlockDriverState *bs, unsigned level,
                              const char *filename, Error **errp)
{
    HybridTier *tier = hybrid_find_tier(bs->opaque, level, errp);
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree char *name = g_strdup(filename);
    g_autofree char *path = tier ? resolve(image_of(tier), filename, errp) :
                                   NULL;

    if (!path || !peek_ours(tier, path, super, errp)) {
        return false;
    }
    if (strlen(filename) >= HYBRID_PATH_SIZE) {
        error_setg(errp, "The path is longer than %d bytes",
                   HYBRID_PATH_SIZE - 1);
        return false;
    }
    if (!hybrid_tier_is_working(tier)) {
        /* The image has gone on without it, so it starts empty. */
        return hybrid_control_tier_add(bs, level,
                                       &(HybridNewTier) { .filename = name },
                                       false, errp);
    }
    return is_the_open_file(tier, path, errp) &&
           record_path(tier, filename, errp);
}

static void set_writethrough(HybridImage *s, bool writethrough)
{
    QEMU_LOCK_GUARD(s->lock);
    s->home->super.flags &= ~HYBRID_STORE_WRITETHROUGH;
    s->home->super.flags |= writethrough ? HYBRID_STORE_WRITETHROUGH : 0;
    hybrid_changes_poll(s->stack);
    hybrid_want(s->stack, HYBRID_WANT_ALL);
}

bool hybrid_control_set_write_mode(BlockDriverState *bs, HybridWriteMode mode,
                                   Error **errp)
{
    HybridImage *s = bs->opaque;
    bool before = s->home->super.flags & HYBRID_STORE_WRITETHROUGH;

    if (!require_writing(s, errp)) {
        return false;
    }
    set_writethrough(s, mode == HYBRID_WRITE_MODE_WRITETHROUGH);
    if (hybrid_run(s, co_write_super, s->home, errp) < 0) {
        set_writethrough(s, before);
        return false;
    }
    hybrid_switch_now(s);
    return true;
}
