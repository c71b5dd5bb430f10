/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Opening an image's tiers, and loading its stores
 *
 * A tier that is absent, stale or another image's is left alone.  The image
 * does without it, unless home says that it is needed.  One that is there but
 * cannot be opened or read may be whole, so not even a salvage gives it up.
 */

#include "qemu/osdep.h"
#include "block/qdict.h"
#include "qapi/error.h"
#include "qemu/error-report.h"
#include "qemu/memalign.h"
#include "qobject/qdict.h"
#include "block/hybrid/image/private.h"

#define NEWER_THAN_HOME \
    "'%s' is newer than the image, which seems to be an old copy"

/* Takes over @why. */
static void set_missing(HybridTier *tier, Error *why)
{
    hybrid_tier_set_reason(tier, error_get_pretty(why));
    error_free(why);
}

/* Whether an error proves that the file does not hold what the tier had. */
static bool proves_loss(int error)
{
    switch (-error) {
    case ENOENT:
    case ENOTDIR:
    case ENXIO:
    case ENODEV:
    case ENOTBLK:           /* neither a file nor a device */
    case ENODATA:           /* blank */
    case EINVAL:            /* something else */
    case EILSEQ:            /* damaged */
        return true;
    default:
        return false;
    }
}

void hybrid_name_nodes(BlockDriverState *bs)
{
    BdrvChild *child;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    QLIST_FOREACH(child, &bs->children, next) {
        if (!*child->bs->filename) {
            bdrv_refresh_filename(child->bs);
        }
    }
}

static void hold(HybridTier *tier, const char *path)
{
    HybridTierFile *file = file_of(tier);

    if (path && !file->is_held && hybrid_tier_link(tier)->floats) {
        file->hold_fd = hybrid_tier_hold(path);
        file->is_held = file->hold_fd >= 0;
    }
}

static void hold_open_file(HybridTier *tier)
{
    g_autofree char *path = NULL;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    path = hybrid_host_path(child_bs(child_of(tier)));
    hold(tier, path);
}

bool hybrid_open_tier_child(HybridTier *tier, QDict *options, Error **errp)
{
    HybridImage *s = image_of(tier);

    s->children[tier->level] =
        bdrv_open_child(NULL, options, HybridTierName_str(tier->level), s->bs,
                        &child_of_bds, BDRV_CHILD_DATA | BDRV_CHILD_METADATA,
                        false, errp);
    hybrid_name_nodes(s->bs);
    hold_open_file(tier);
    return child_of(tier);
}

void hybrid_close_tier_child(HybridTier *tier)
{
    HybridImage *s = image_of(tier);

    if (child_of(tier)) {
        bdrv_graph_wrlock_drained();
        bdrv_unref_child(s->bs, g_steal_pointer(&s->children[tier->level]));
        bdrv_graph_wrunlock();
    }
    if (file_of(tier)->is_held) {
        close(file_of(tier)->hold_fd);
        file_of(tier)->is_held = false;
    }
}

static char *find_recorded_tier(HybridTier *tier, Error **errp)
{
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    g_autofree char *path = NULL;
    const HybridLink *link = hybrid_tier_link(tier);
    int ret;

    GRAPH_RDLOCK_GUARD_MAINLOOP();
    if (!*link->path) {
        error_setg(errp, "It has no recorded path, and the option '%s' was "
                   "not given", HybridTierName_str(tier->level));
        return NULL;
    }
    path = hybrid_find_path(image_of(tier), link->path, errp);
    ret = path ? hybrid_peek_super(path, super, errp) : -ENOENT;
    file_of(tier)->is_out_of_reach = ret < 0 && !proves_loss(ret);
    return ret == 0 && hybrid_tier_is_ours(tier, super, path, errp) ?
           g_steal_pointer(&path) : NULL;
}

void hybrid_open_recorded_tier(HybridTier *tier)
{
    Error *why = NULL;
    g_autofree char *path = find_recorded_tier(tier, &why);

    if (path) {
        g_autoptr(QDict) options = qdict_new();

        qdict_put(options, HybridTierName_str(tier->level),
                  hybrid_host_file_options(path));
        qdict_flatten(options);
        hold(tier, path);
        file_of(tier)->is_out_of_reach =
            !hybrid_open_tier_child(tier, options, &why);
    }
    if (why) {
        set_missing(tier, why);
    }
}

static bool has_options_for(QDict *options, const char *name)
{
    g_autofree char *prefix = g_strconcat(name, ".", NULL);

    for (const QDictEntry *e = qdict_first(options); e;
         e = qdict_next(options, e)) {
        if (!strcmp(e->key, name) || g_str_has_prefix(e->key, prefix)) {
            return true;
        }
    }
    return false;
}

static int open_tier(HybridTier *tier, QDict *options, Error **errp)
{
    const char *name = HybridTierName_str(tier->level);
    QObject *reference = qdict_get(options, name);

    if (reference && (qobject_type(reference) == QTYPE_QNULL ||
                      !g_strcmp0(qdict_get_try_str(options, name), ""))) {
        qdict_del(options, name);
        hybrid_tier_set_reason(tier, "The options leave it closed");
        return 0;
    }
    file_of(tier)->from_user = has_options_for(options, name);
    if (file_of(tier)->from_user && !hybrid_tier_link(tier)->present) {
        error_setg(errp, "The image has no %s tier", name);
        return -EINVAL;
    }
    if (file_of(tier)->from_user) {
        return hybrid_open_tier_child(tier, options, errp) ? 0 : -EINVAL;
    }
    if (image_of(tier)->bs->open_flags & BDRV_O_NO_IO) {
        hybrid_tier_set_reason(tier, "The image is not open for I/O");
    } else if (hybrid_tier_link(tier)->present) {
        hybrid_open_recorded_tier(tier);
    }
    return 0;
}

int hybrid_open_tiers(HybridImage *s, QDict *options, Error **errp)
{
    int ret = 0;

    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        ret = open_tier(&s->tiers[level], options, errp);
    }
    return ret;
}

static int coroutine_fn GRAPH_RDLOCK co_load_map(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    bool salvage = s->tuning.salvage &&
                   hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED;
    int ret;

    file_of(tier)->is_at_its_path = hybrid_tier_is_at_its_path(tier);
    g_free(hybrid_store_path(&tier->store));
    ret = hybrid_store_co_load(&tier->store, salvage ? HYBRID_LOAD_SALVAGE :
                                                       HYBRID_LOAD_WHOLE, errp);
    if (ret < 0) {
        return ret;
    }
    if (hybrid_store_is_ahead_of_home(&tier->store) &&
        !hybrid_store_damage(s->home)->problem && !hybrid_follows_writer(s)) {
        if (!s->tuning.salvage) {
            error_setg(errp, NEWER_THAN_HOME, hybrid_store_name(&tier->store));
            hybrid_store_unload(&tier->store);
            return -EILSEQ;
        }
        hybrid_store_note_lost_records(s->home,
                                       "a tier has seen changes that it lacks");
    }
    QEMU_LOCK_GUARD(s->lock);
    file_of(tier)->needs_format = false;
    file_of(tier)->is_damaged = false;
    hybrid_stack_take_tier(s->stack, tier);
    return 0;
}

int coroutine_fn hybrid_tier_co_format(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    HybridStore *store = &tier->store;
    QEMU_AUTO_VFREE uint8_t *area = qemu_blockalign(child_of(tier)->bs,
                                                    HYBRID_SUPER_AREA);
    int64_t length = bdrv_co_getlength(child_of(tier)->bs);
    int ret;

    hybrid_super_init(&store->super, s->home->super.image_id,
                      hybrid_tier_link(tier));
    store->super.codec = s->home->super.codec;
    hybrid_tier_note_paths(tier);
    hybrid_super_format(&store->super, area);
    ret = hybrid_store_co_write_buf(store, 0, HYBRID_SUPER_AREA, area,
                                    BLKDBG_REFTABLE_UPDATE);
    if (ret == 0) {
        ret = bdrv_co_flush(child_of(tier)->bs);
    }
    if (ret < 0) {
        error_setg_errno(errp, -ret, "Could not write '%s'",
                         hybrid_store_name(store));
        return ret;
    }
    if (length > HYBRID_SUPER_AREA) {
        bdrv_co_pdiscard(child_of(tier), HYBRID_SUPER_AREA,
                         length - HYBRID_SUPER_AREA);
    }
    return co_load_map(tier, errp);
}

static bool tokens_agree(HybridTier *tier, Error **errp)
{
    const HybridLink *self = &tier->store.super.self;
    HybridLink *link = hybrid_tier_link(tier);

    if (self->token == link->next_token) {
        link->token = self->token;
        link->epoch = self->epoch;
    }
    if (self->token != link->token) {
        error_setg(errp, self->epoch > link->epoch ? NEWER_THAN_HOME :
                   "'%s' is stale: the image has been used without it",
                   hybrid_store_name(&tier->store));
    }
    return self->token == link->token;
}

/* Fails only if the user has named a node that must not be used. */
static int coroutine_fn GRAPH_RDLOCK
co_load_tier(HybridTier *tier, Error **errp)
{
    HybridStore *store = &tier->store;
    g_autofree char *path = hybrid_store_path(store);
    bool expendable = !(hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED);
    Error *why = NULL;
    int ret = hybrid_store_co_read_super(store, &why);

    file_of(tier)->needs_format = false;
    file_of(tier)->is_out_of_reach = ret < 0 && !proves_loss(ret);
    if (ret == -ENODATA) {
        file_of(tier)->needs_format = file_of(tier)->from_user && expendable;
    } else if (ret < 0 ||
               !hybrid_tier_is_ours(tier, &store->super,
                                    path ? path : hybrid_store_name(store),
                                    &why)) {
        if (file_of(tier)->from_user) {
            error_propagate(errp, why);
            return ret < 0 ? ret : -EINVAL;
        }
    } else if (!tokens_agree(tier, &why)) {
        /* Its dirty blocks may be all that is left of some other state. */
        file_of(tier)->needs_format = expendable &&
                             !(store->super.self.flags & HYBRID_LINK_NEEDED);
    } else {
        ret = co_load_map(tier, &why);
        file_of(tier)->is_damaged = ret == -EILSEQ;
        file_of(tier)->is_out_of_reach = ret < 0 && !file_of(tier)->is_damaged;
        file_of(tier)->needs_format = file_of(tier)->is_damaged && expendable;
    }
    if (why) {
        set_missing(tier, why);
    }
    return 0;
}

int coroutine_fn hybrid_co_load_tier_again(HybridImage *s, void *tier,
                                           Error **errp)
{
    int ret = co_load_tier(tier, errp);

    QEMU_LOCK_GUARD(s->lock);
    hybrid_stack_reconcile(s->stack, s->data_lost);
    return ret;
}

static bool accept_missing(HybridTier *tier, Error **errp)
{
    HybridImage *s = image_of(tier);
    const char *name = HybridTierName_str(tier->level);
    const char *image = hybrid_store_name(s->home);

    if (!hybrid_tier_reason(tier)) {
        hybrid_tier_set_reason(tier, "It was added after the image was opened");
    }
    if (!(hybrid_tier_link(tier)->flags & HYBRID_LINK_NEEDED)) {
        if (!(s->bs->open_flags & BDRV_O_INACTIVE) &&
            !(hybrid_follows_writer(s) &&
              (s->home->super.flags & HYBRID_STORE_OPEN ||
               s->follower.loads)) &&
            (!file_of(tier)->needs_format || tier->store.super.self.present)) {
            warn_report("'%s' has all of its data, and %s its %s tier: %s",
                        image,
                        file_of(tier)->needs_format && bdrv_is_writable(s->bs) ?
                        "starts afresh with" : "goes on without",
                        name, hybrid_tier_reason(tier));
            if (!file_of(tier)->needs_format &&
                !file_of(tier)->is_out_of_reach) {
                error_printf("To rebuild it, use qemu-hybrid tier add, "
                             "qemu-img amend -o %s_file=PATH, or "
                             "hybrid-tier-add in QMP.\n", name);
            }
        }
        return true;
    }
    if (file_of(tier)->is_out_of_reach) {
        error_setg(errp,
                   "'%s' cannot use its %s tier, which holds data of its "
                   "own and may be whole: %s",
                   image, name, hybrid_tier_reason(tier));
        error_append_hint(errp, "Remove the cause, and try again.  If the "
                          "device has failed for good, detach it or move the "
                          "file away, and the next attempt says how to go "
                          "on.\n");
        return false;
    }
    if (s->tuning.salvage) {
        return true;
    }
    error_setg(errp, "'%s' needs its %s tier, which may hold data that is "
               "nowhere else: %s", image, name, hybrid_tier_reason(tier));
    error_append_hint(errp, "Put the tier back, or say where it is with "
                      "%s.driver=file,%s.filename=PATH.\nTo go on without it "
                      "and lose that data, run\n    "
                      HYBRID_SALVAGE_COMMAND "\n",
                      name, name);
    return false;
}

int coroutine_fn hybrid_co_load(HybridImage *s, Error **errp)
{
    ERRP_GUARD();
    bool data_lost = false, shared = hybrid_is_shared(s);
    unsigned with_dirty = 0;
    const char *problem;
    int ret;

    if (!hybrid_resume_begin(shared ? NULL : s->resume, s->home,
                             s->tuning.salvage, errp)) {
        return -ESTALE;
    }
    g_free(hybrid_store_path(s->home));
    ret = hybrid_store_co_load(s->home, s->tuning.salvage ?
                               HYBRID_LOAD_SALVAGE : HYBRID_LOAD_WHOLE, errp);
    if (ret == -EILSEQ) {
        error_append_hint(errp, "qemu-img check tells what is lost, and how to "
                          "go on with the rest.\n");
    }
    for (unsigned level = 0; level < HYBRID_LEVELS && ret == 0; level++) {
        HybridTier *tier = &s->tiers[level];
        const HybridLink *link = hybrid_tier_link(tier);

        if (link->present && child_of(tier)) {
            ret = co_load_tier(tier, errp);
        }
        if (ret == 0 && link->present && !hybrid_tier_in_use(tier)) {
            ret = accept_missing(tier, errp) ? 0 : -ENOENT;
            data_lost |= link->flags & HYBRID_LINK_NEEDED;
        } else if (hybrid_tier_in_use(tier)) {
            data_lost |= hybrid_store_damage(&tier->store)->problem != NULL;
            with_dirty += hybrid_tier_dirty(tier) > 0;
        }
    }
    if (ret < 0) {
        return ret;
    }

    QEMU_LOCK_GUARD(s->lock);
    data_lost |= hybrid_store_damage(s->home)->problem != NULL;
    problem = with_dirty > 1 ? "two tiers have dirty blocks" :
                               hybrid_pins_load(s->stack);
    if (problem) {
        error_setg(errp, "'%s' is damaged: %s", hybrid_store_name(s->home),
                   problem);
        return -EILSEQ;
    }
    hybrid_stack_reconcile(s->stack, data_lost);
    s->node.point_ms = data_lost ? hybrid_return_to_point(s->stack) : 0;
    hybrid_fit_pages_to_device(s->home);
    s->data_lost = data_lost;
    hybrid_life_move(s, shared ? HYBRID_LIFE_FOLLOWING : HYBRID_LIFE_READING);
    return 0;
}

void hybrid_unload(HybridImage *s)
{
    QEMU_LOCK_GUARD(s->lock);
    hybrid_life_move(s, HYBRID_LIFE_UNLOADED);
    hybrid_stack_unload(s->stack);
}

bool hybrid_begin_check(HybridImage *s, bool *salvage, const char **refusal)
{
    HybridTuning tuning = s->tuning;

    if (hybrid_is_writing(s) || (!hybrid_is_loaded(s) && !s->refusal)) {
        return false;
    }
    *salvage = tuning.salvage;
    *refusal = hybrid_is_loaded(s) ? NULL : s->refusal;
    tuning.mover_paused = true;
    hybrid_apply_tuning(s, &tuning);
    return true;
}

int coroutine_fn hybrid_co_load_as_salvage(HybridImage *s, Error **errp)
{
    uint64_t salvage = s->tuning.salvage;
    int ret;

    s->tuning.salvage = true;
    ret = hybrid_co_load(s, errp);
    s->tuning.salvage = salvage;
    return ret;
}

bool hybrid_tier_is_damaged(HybridTier *tier)
{
    return file_of(tier)->is_damaged;
}
