/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The pool of a floating tier
 *
 * Its files are real ones, as no cut can do more to them than make them wrong.
 */

#include "qemu/osdep.h"
#include "hybrid/roll.h"
#include "hybrid/seal.h"
#include "qobject/qdict.h"
#include "powercut.h"

static char *folder;
static bool is_in_use;

static void set_file(const char *name, const char *text)
{
    g_autofree char *path = g_build_filename(folder, name, NULL);

    if (!text) {
        unlink(path);
    } else if (!g_file_set_contents_full(path, text, -1,
                                         G_FILE_SET_CONTENTS_NONE, 0600,
                                         NULL)) {
        fail("cannot write %s", path);
    }
}

static void remove_folder(void)
{
    pool_restart(false);
    set_file(HYBRID_FAST_DIR_MARK, NULL);
    rmdir(folder);
}

void pool_init(void)
{
    folder = g_dir_make_tmp("powercut-pool-XXXXXX", NULL);
    if (!folder) {
        fail("cannot make a folder");
    }
    set_file(HYBRID_FAST_DIR_MARK, "");
    atexit(remove_folder);
}

void pool_restart(bool in_use)
{
    is_in_use = in_use;
    set_file(HYBRID_ROLL_NAME, NULL);
    set_file(HYBRID_BUDGET_NAME, NULL);
}

void pool_offer(QDict *options)
{
    if (is_in_use) {
        qdict_put_str(options, "fast-dir", folder);
    }
}

bool pool_set_budget(uint64_t size)
{
    g_autofree char *text = g_strdup_printf("%" PRIu64, size);

    if (is_in_use) {
        set_file(HYBRID_BUDGET_NAME, text);
    }
    return is_in_use;
}
