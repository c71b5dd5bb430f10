/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Making a stack, loading it, and bringing it to rest
 */

#include "qemu/osdep.h"
#include "qemu/memalign.h"
#include "block/hybrid/stack/epochs.h"
#include "block/hybrid/stack/readaround.h"

HybridStack *hybrid_stack_new(BlockDriverState *bs, BdrvChild **tier_children,
                              const HybridSharedOptions *options)
{
    HybridStack *s = g_new0(HybridStack, 1);

    s->bs = bs;
    qemu_mutex_init(&s->lock);
    qemu_co_mutex_init(&s->links_lock);
    qemu_co_mutex_init(&s->write_back_lock);
    hybrid_epochs_forget(s);
    QTAILQ_INIT(&s->locks);
    QSIMPLEQ_INIT(&s->fills);
    s->cleaning = g_array_new(false, false, sizeof(uint32_t));
    s->job_states = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    s->policy = hybrid_policy_new(hybrid_slot_must_stay, s);
    s->buffer = hybrid_buffer_new();
    s->base = hybrid_base_new(bs, &tier_children[HYBRID_LEVEL_FAST], options);
    s->neighbours = hybrid_neighbours_new();
    hybrid_turns_init(s);
    hybrid_room_init(s);
    hybrid_store_init(&s->home, &s->lock, &bs->file, NULL);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        hybrid_tier_init(&s->tiers[level], level, &tier_children[level],
                         &s->home, s->policy, hybrid_on_tier_failure, s);
    }
    return s;
}

static void stop_jobs(HybridStack *s)
{
    QEMU_LOCK_GUARD(&s->lock);
    for (const GSList *e = hybrid_jobs(); e; e = e->next) {
        const HybridJob *job = e->data;

        if (job->stop) {
            job->stop(s);
        }
    }
}

void hybrid_stack_free(HybridStack *s)
{
    stop_jobs(s);
    hybrid_promote_discard_all(s);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        hybrid_tier_destroy(&s->tiers[level]);
    }
    hybrid_store_destroy(&s->home);
    timer_free(s->turns.timer);
    timer_free(s->room.timer);
    hybrid_neighbours_free(s->neighbours);
    hybrid_base_free(s->base);
    hybrid_buffer_free(s->buffer);
    hybrid_policy_free(s->policy);
    g_hash_table_destroy(s->job_states);
    g_array_unref(s->cleaning);
    qemu_vfree(s->scratch);
    qemu_vfree(s->append_buffer);
    qemu_mutex_destroy(&s->lock);
    g_free(s);
}

HybridStack *hybrid_stack_of(const HybridTier *tier)
{
    return stack_of(tier);
}

BlockDriverState *hybrid_stack_node(HybridStack *s)
{
    return s->bs;
}

HybridStore *hybrid_stack_home(HybridStack *s)
{
    return &s->home;
}

HybridTier *hybrid_stack_tiers(HybridStack *s)
{
    return s->tiers;
}

HybridBase *hybrid_stack_base(HybridStack *s)
{
    return s->base;
}

void hybrid_stack_tune(HybridStack *s, const HybridTuning *tuning)
{
    s->tuning = *tuning;
    hybrid_buffer_resize(s);
    hybrid_pins_update(s);
    hybrid_want(s, HYBRID_WANT_ALL | HYBRID_WANT_RETRY);
}

void hybrid_stack_set_mode(HybridStack *s, HybridMode mode)
{
    qatomic_set(&s->demand.mode, mode);
    if (mode < HYBRID_MODE_WRITING) {
        s->writer_armed = false;
        s->want_complete = false;
        s->handing_over = false;
        s->commits_wanted = 0;
    }
}

void hybrid_stack_take_tier(HybridStack *s, HybridTier *tier)
{
    hybrid_tier_activate(tier);
    s->guest_tickets[tier->level] = 0;
    if (tier == hybrid_archive(s)) {
        hybrid_archive_load(s);
    }
    hybrid_base_doubt(s->base);
}

static void remove_slot(HybridSlots *map, uint32_t slot, void *opaque)
{
    hybrid_slots_remove(map, slot, true);
}

/* A crash can leave a copy from the base under this layer's own data. */
static void drop_shadowed_copies(HybridTier *tier)
{
    HybridStack *s = stack_of(tier);
    HybridSlots *map = &tier->store.slots;

    for (uint32_t i = 0; i < map->end; i++) {
        HybridSpan span = { map->slot[i].block, 1 };

        if (map->slot[i].state == HYBRID_SLOT_BASE &&
            (hybrid_locate_below(s, span).run.kind != HYBRID_RUN_ABSENT ||
             (s->writer && s->writer != tier &&
              hybrid_slots_dirty_run(&s->writer->store.slots, &span)))) {
            hybrid_slots_remove(map, i, false);
        }
    }
}

/* Restores the rules in stack.h; the first commits make that durable. */
void hybrid_stack_reconcile(HybridStack *s, bool data_lost)
{
    HybridSpan beyond = { hybrid_blocks(disk_size(s)) };

    hybrid_assign_roles(s);
    beyond.count = HYBRID_MAX_BLOCKS - beyond.block;
    hybrid_extents_clear(&s->home.extents, beyond, HYBRID_RUN_ABSENT, true);
    hybrid_journal_erase(journal_of(s), HYBRID_ALL_LAYERS, beyond);
    HYBRID_FOREACH_FAST(tier, s) {
        hybrid_slots_foreach(&tier->store.slots, beyond, remove_slot, NULL);
        if (data_lost || hybrid_tier_link(tier)->flags & HYBRID_LINK_LOOSE) {
            hybrid_tier_drop(tier, BIT(HYBRID_SLOT_CLEAN));
        }
        if (s->home.super.flags & HYBRID_STORE_OPEN) {
            drop_shadowed_copies(tier);
        }
    }
}

static void unload_tier(HybridStack *s, HybridTier *tier)
{
    hybrid_dismiss_if_writer(tier);
    s->passes[tier->level] = (HybridPass) { 0 };
    s->changes[tier->level] = (HybridChange) { 0 };
    if (tier == hybrid_archive(s)) {
        hybrid_archive_unload(s);
    }
    if (tier->level == HYBRID_LEVEL_FAST) {
        hybrid_room_forget(s);
    }
    hybrid_tier_unload(tier);
}

void hybrid_stack_drop_tier(HybridStack *s, HybridTier *tier)
{
    unload_tier(s, tier);
    hybrid_assign_roles(s);
}

void hybrid_stack_unload(HybridStack *s)
{
    s->has_fast_tier = false;
    s->pin_tier = NULL;
    s->passes[HYBRID_HOME] = (HybridPass) { 0 };
    s->guest_tickets[HYBRID_HOME] = 0;
    hybrid_epochs_forget(s);
    g_array_set_size(s->cleaning, 0);
    hybrid_base_doubt(s->base);
    hybrid_pins_destroy(s);
    hybrid_buffer_empty(s);
    HYBRID_FOREACH_TIER(tier, s) {
        unload_tier(s, tier);
    }
    hybrid_store_unload(&s->home);
}

/* A tier with dirty blocks stays the writer until they are written back. */
void hybrid_choose_writer(HybridStack *s)
{
    hybrid_write_back_forget(s);
    hybrid_check_exposure(s);
    s->writer = NULL;
    hybrid_assign_roles(s);
    if (!s->writer) {
        s->writer = hybrid_wanted_writer(s);
    }
    hybrid_epochs_begin(s);
    hybrid_set_headroom(s);
    hybrid_changes_poll(s);
}

void coroutine_fn hybrid_co_end_jobs(HybridStack *s, bool save)
{
    stop_jobs(s);
    if (save) {
        /* What a boot has just read is worth the wait. */
        hybrid_co_promote_all(s);
        QEMU_LOCK_GUARD(&s->lock);
        hybrid_pins_end_boot(s, HYBRID_BOOT_INTERRUPTED);
    }
}

int coroutine_fn hybrid_co_commit_everything(HybridStack *s)
{
    int ret = hybrid_store_co_commit_all(&s->home);

    HYBRID_FOREACH_TIER(tier, s) {
        if (ret < 0 || !hybrid_tier_is_working(tier)) {
            continue;
        }
        if (tier->level < HYBRID_FAST_LEVELS) {
            QEMU_LOCK_GUARD(&s->lock);
            hybrid_log_set_section(&tier->store.log, HYBRID_HEAT,
                                   hybrid_policy_save(s->policy, tier->level));
            hybrid_room_note_pins(tier);
        } else {
            QEMU_LOCK_GUARD(&s->lock);
            hybrid_archive_save(s);
        }
        ret = hybrid_tier_co_commit_changes(tier);
        if (ret < 0 && hybrid_store_write_error(&tier->store)) {
            hybrid_tier_fail(tier, ret, "write");
        }
        if (hybrid_tier_is_working(tier)) {
            hybrid_store_co_punch(&tier->store);
        } else {
            ret = 0;
        }
    }
    if (ret == 0 && s->writer && !hybrid_tier_is_working(s->writer)) {
        ret = hybrid_co_rescue_writer(s);
    }
    hybrid_store_co_punch(&s->home);
    return ret;
}

static HybridTierStatus *describe_tier(HybridStack *s, HybridTier *tier)
{
    HybridTierStatus *status = hybrid_tier_describe(tier);

    if (tier == s->pin_tier) {
        status->pinned_bytes = hybrid_bytes(hybrid_pinned_blocks(s));
    }
    /* A tier that shrinks in place goes on working, as an active one. */
    if (hybrid_change(tier)->kind == HYBRID_CHANGE_SHRINK &&
        hybrid_tier_is_active(tier)) {
        status->state = HYBRID_TIER_STATE_REMOVING;
    }
    if (tier == hybrid_archive(s) && !status->reason) {
        status->reason = g_strdup(hybrid_archive_error(s));
    }
    return status;
}

void hybrid_stack_describe(HybridStack *s, HybridStatus *status)
{
    status->recovery_point = hybrid_describe_point(s);
    status->home_complete = is_loaded(s) &&
                            !hybrid_tier_dirty(s->writer) &&
                            hybrid_archive_is_empty(s) &&
                            !(status->recovery_point &&
                              status->recovery_point->bytes &&
                              hybrid_needs_fast_tier(&s->home));
    status->guest = g_memdup2(&s->guest, sizeof(s->guest));
    status->boot = hybrid_boot_status(s);
    status->buffer = hybrid_buffer_status(s);
    status->manual_pinned_bytes = hybrid_bytes(s->pins.manual.blocks);

    status->home = g_new0(HybridHomeStatus, 1);
    HYBRID_COPY_TRAFFIC(status->home, hybrid_store_traffic(&s->home));
    status->home->used_bytes = s->home.space.used_bytes;
    status->home->savepoints = s->home.log.savepoints;
    hybrid_base_describe(s->base, status, *s->home.super.backing_file);
    for (unsigned level = HYBRID_LEVELS; level--;) {
        if (s->home.super.tiers[level].present) {
            QAPI_LIST_PREPEND(status->tiers,
                              describe_tier(s, &s->tiers[level]));
        }
    }
}
