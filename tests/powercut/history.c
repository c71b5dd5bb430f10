/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What is durable at a point of the trace, and what a cut there could leave
 *
 * A sync covers the changes to its file that ended before it began.  Of all
 * others any sector may survive, and any length that the file had since.
 */

#include "qemu/osdep.h"
#include "powercut.h"

/* Even odds for each sector would hardly ever leave a whole commit. */
typedef enum Survival {
    KEEP_NONE,
    KEEP_ALL,
    KEEP_HALF,
    KEEP_NEWEST,
    LOSE_ONE,
    TEAR_ONE,
    TEAR_ALL,
    SURVIVALS,
} Survival;

static const char *const survival_names[SURVIVALS] = {
    "keeps none", "keeps all", "keeps half", "keeps the newest", "loses one",
    "tears one", "tears all",
};

History *history_new(const Disk *disk)
{
    History *history = g_new0(History, 1);

    for (unsigned file = 0; file < FILES; file++) {
        history->unsynced[file] = g_ptr_array_new();
    }
    history->model.flushed = *disk;
    history->model.unflushed = g_ptr_array_new();
    history->past = g_ptr_array_new();
    history_restart(history);
    return history;
}

History *history_copy(const History *history)
{
    History *copy = g_memdup2(history, sizeof(*history));

    for (unsigned file = 0; file < FILES; file++) {
        copy->durable[file] = (Content) { 0 };
        content_copy(&copy->durable[file], &history->durable[file]);
        copy->unsynced[file] = g_ptr_array_copy(history->unsynced[file], NULL,
                                                NULL);
    }
    copy->resume_file = (Content) { 0 };
    content_copy(&copy->resume_file, &history->resume_file);
    model_copy(&copy->model, &history->model);
    copy->past = g_ptr_array_copy(history->past, NULL, NULL);
    if (history->can_resume) {
        model_copy(&copy->acknowledged, &history->acknowledged);
    }
    return copy;
}

void history_forgo_resuming(History *history)
{
    if (history->can_resume) {
        g_ptr_array_unref(history->acknowledged.unflushed);
    }
    history->can_resume = false;
}

void history_free(History *history)
{
    for (unsigned file = 0; file < FILES; file++) {
        content_clear(&history->durable[file]);
        g_ptr_array_unref(history->unsynced[file]);
    }
    g_ptr_array_unref(history->model.unflushed);
    g_ptr_array_unref(history->past);
    history_forgo_resuming(history);
    content_clear(&history->resume_file);
    g_free(history);
}

void history_restart(History *history)
{
    for (unsigned file = 0; file < FILES; file++) {
        content_copy(&history->durable[file], &devices[file].content);
        g_ptr_array_set_size(history->unsynced[file], 0);
    }
    history->sync_failed = false;
    history->boot++;
    history_forgo_resuming(history);
}

static void apply(Content *content, const Event *change)
{
    if (change->type == FILE_TRUNCATE) {
        content_truncate(content, change->offset);
    } else {
        content_write(content, change->offset, change->bytes, change->data);
    }
}

static void apply_torn(Content *content, const Event *change)
{
    uint64_t end = change->offset + change->bytes;
    uint32_t longest_run = MAX(1, change->bytes / SECTOR / (1 + pick(8)));
    const uint8_t *data = change->data;
    bool keep = one_in(2);

    for (uint64_t at = change->offset, next; at < end; at = next) {
        next = MIN(end, (at / SECTOR + 1 + pick(longest_run)) * SECTOR);
        if (keep) {
            content_write(content, at, next - at,
                          data ? data + (at - change->offset) : NULL);
        }
        keep = !keep;
    }
}

static void follow_sync(History *history, const Event *sync)
{
    GPtrArray *unsynced = history->unsynced[sync->file];
    unsigned kept = 0;

    history->sync_failed |= sync->type == FILE_SYNC_FAILED;
    for (unsigned i = 0; i < unsynced->len; i++) {
        Event *change = unsynced->pdata[i];

        if (change->ended > sync->begun) {
            unsynced->pdata[kept++] = change;
        } else if (sync->type == FILE_SYNC || one_in(2)) {
            /* What a failed sync has dropped, no later one brings back. */
            apply(&history->durable[sync->file], change);
        }
    }
    g_ptr_array_set_size(unsynced, kept);
}

void history_follow(History *history, Event *event)
{
    if (event->resume_file) {
        content_copy(&history->resume_file, event->resume_file);
    }
    switch (event->type) {
    case FILE_WRITE:
    case FILE_ZERO:
    case FILE_TRUNCATE:
        g_ptr_array_add(history->unsynced[event->file], event);
        break;
    case FILE_SYNC:
    case FILE_SYNC_FAILED:
        follow_sync(history, event);
        break;
    default:
        history->is_recovering = false;
        history_forgo_resuming(history);
        model_follow(&history->model, event);
        if (event->type != GUEST_FLUSH) {
            g_ptr_array_add(history->past, event);
        }
    }
}

static bool survives(Survival how, unsigned i, unsigned chosen)
{
    switch (how) {
    case KEEP_ALL:
        return true;
    case KEEP_HALF:
        return one_in(2);
    case KEEP_NEWEST:
        return i >= chosen;
    case LOSE_ONE:
    case TEAR_ONE:
        return i != chosen;
    default:
        return false;
    }
}

static void cut_file(Content *content, const GPtrArray *unsynced, Survival how)
{
    unsigned chosen = one_in(4) ? unsynced->len - 1 : pick(unsynced->len);
    uint64_t shortest = content->length, longest = content->length;

    for (unsigned i = 0; i < unsynced->len; i++) {
        const Event *change = unsynced->pdata[i];

        if (survives(how, i, chosen)) {
            apply(content, change);
        } else if (how == TEAR_ONE || how == TEAR_ALL) {
            apply_torn(content, change);
        }
        shortest = MIN(shortest, content->length);
        if (change->type != FILE_ZERO) {
            longest = MAX(longest, change->offset + change->bytes);
        }
    }
    /* The length is metadata of the host's, with a fate of its own. */
    if (one_in(4)) {
        content_truncate(content, longest);
    } else if (one_in(6)) {
        content_truncate(content, shortest + (uint64_t)SECTOR *
                         pick((longest - shortest) / SECTOR + 1));
    }
}

char *history_cut_power(const History *history)
{
    GString *story = g_string_new("power cut");

    for (unsigned file = 0; file < FILES; file++) {
        const GPtrArray *unsynced = history->unsynced[file];
        Content *content = &devices[file].content;
        Survival how = pick(SURVIVALS);

        content_copy(content, &history->durable[file]);
        if (file == HYBRID_LEVEL_RAM && content->length && one_in(2)) {
            content_clear(content);
            g_string_append(story, "; ram is wiped");
        } else if (unsynced->len) {
            cut_file(content, unsynced, how);
            g_string_append_printf(story, "; %s %s of %u", file_name(file),
                                   survival_names[how], unsynced->len);
        }
    }
    return g_string_free(story, false);
}

/* To the guest, a kill with a resume file is as good as a flush. */
static void expect_resuming(History *history, const Event *next)
{
    Event flush = { .type = GUEST_FLUSH, .begun = next->recorded };

    content_copy(&history->resume_file, next->resume_file);
    if (!history->is_recovering) {
        model_copy(&history->acknowledged, &history->model);
        model_follow(&history->acknowledged, &flush);
        history->can_resume = true;
    }
}

char *history_kill(History *history, const Event *next)
{
    for (unsigned file = 0; file < FILES; file++) {
        GPtrArray *unsynced = history->unsynced[file];
        unsigned kept = 0;

        content_copy(&devices[file].content, &history->durable[file]);
        for (unsigned i = 0; i < unsynced->len; i++) {
            Event *change = unsynced->pdata[i];

            /* One that is under way may not have reached the host. */
            if (change->ended < next->recorded || one_in(2)) {
                apply(&devices[file].content, change);
                unsynced->pdata[kept++] = change;
            }
        }
        g_ptr_array_set_size(unsynced, kept);
    }
    if (next->resume_file) {
        expect_resuming(history, next);
    }
    if (!history->is_recovering) {
        history->killed_ms = next->time_ms;
    }
    history->is_recovering = true;
    return g_strdup(history->can_resume ? "kill, with a resume file" : "kill");
}
