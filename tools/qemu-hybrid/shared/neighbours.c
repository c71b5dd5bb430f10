/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * qemu-hybrid: searching folders for images
 */

#include "qemu/osdep.h"
#include <dirent.h>
#include "shared/base.h"
#include "shared/chain.h"
#include "shared/image.h"

/* How far a moved file is followed: from the folder above its old one, down */
#define MOVED_DEPTH     3
#define MOVED_ENTRIES   100000

ToolNeighbours *tool_neighbours_new(void)
{
    ToolNeighbours *around = g_new(ToolNeighbours, 1);

    around->folders = g_hash_table_new_full(g_str_hash, g_str_equal, free,
                                            NULL);
    around->images = tool_layers_new();
    return around;
}

void tool_neighbours_free(ToolNeighbours *around)
{
    g_hash_table_unref(around->folders);
    g_ptr_array_unref(around->images);
    g_free(around);
}

static void search_folder_of(ToolNeighbours *around, const char *path)
{
    g_autofree char *folder = g_path_get_dirname(path);

    if (*path) {
        tool_search_folder(around, folder);
    }
}

/* Of the other formats, only those that open no further file are read. */
static void look_at(ToolNeighbours *around, const char *path)
{
    static const char *const overlays[] = { "qcow", "qcow2", "qed", NULL };
    g_autofree HybridSuper *super = g_new(HybridSuper, 1);
    uint8_t start[BLOCK_PROBE_BUF_SIZE] = { 0 };
    int fd = g_file_test(path, G_FILE_TEST_IS_REGULAR) ?
             open(path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC) : -1;
    const char *format = "";
    ToolLayer *layer = NULL;
    bool is_hybrid;

    if (fd < 0) {
        return;
    }
    if (pread(fd, start, sizeof(start), 0) > 0) {
        format = bdrv_probe_all(start, sizeof(start), NULL)->format_name;
    }
    is_hybrid = !g_strv_contains(overlays, format) &&
                !tool_read_super(fd, super);
    close(fd);

    if (is_hybrid && super->role == HYBRID_ROLE_TIER) {
        search_folder_of(around, super->home_path);
    } else if (is_hybrid) {
        layer = tool_layer_from_super(path, g_steal_pointer(&super));
    } else if (g_strv_contains(overlays, format)) {
        tool_layer_read(path, format, &layer, NULL);
    }
    if (layer) {
        g_ptr_array_add(around->images, layer);
    }
}

void tool_search_folder(ToolNeighbours *around, const char *folder)
{
    char *real = realpath(folder, NULL);
    g_autoptr(GDir) dir = NULL;
    const char *name;

    if (!real || g_hash_table_contains(around->folders, real)) {
        free(real);
        return;
    }
    g_hash_table_add(around->folders, real);
    dir = g_dir_open(real, 0, NULL);
    while (dir && (name = g_dir_read_name(dir))) {
        g_autofree char *path = g_build_filename(real, name, NULL);

        look_at(around, path);
    }
}

void tool_search_around(ToolNeighbours *around, const char *image)
{
    g_autofree char *real = realpath(image, NULL);
    g_autoptr(ToolLayer) layer = NULL;

    if (!real || tool_layer_read(image, "hybrid", &layer, NULL) != TOOL_OK) {
        return;
    }
    search_folder_of(around, image);
    search_folder_of(around, real);
    for (unsigned level = 0; level < HYBRID_LEVELS; level++) {
        const HybridLink *link = &layer->super->tiers[level];
        g_autofree char *path = tool_resolve(real, link->path);

        if (link->present && g_file_test(path, G_FILE_TEST_IS_REGULAR)) {
            search_folder_of(around, path);
        }
    }
    if (tool_is_fast_dir(layer->super->fast_dir)) {
        tool_search_folder(around, layer->super->fast_dir);
    }
}

typedef struct Hunt {
    ToolNeighbours *around;
    uint64_t inode;
    dev_t device;
    unsigned entries_left;
} Hunt;

/* A folder's listing has the inodes, so no file is touched. */
static void hunt_in(Hunt *hunt, const char *folder, unsigned depth)
{
    struct dirent *entry;
    struct stat st;
    DIR *dir = lstat(folder, &st) == 0 && S_ISDIR(st.st_mode) &&
               st.st_dev == hunt->device ? opendir(folder) : NULL;

    while (dir && hunt->entries_left && (entry = readdir(dir))) {
        hunt->entries_left--;
        if (entry->d_ino == hunt->inode) {
            tool_search_folder(hunt->around, folder);
        } else if (depth && entry->d_name[0] != '.' &&
                   (entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN)) {
            g_autofree char *path = g_build_filename(folder, entry->d_name,
                                                     NULL);

            hunt_in(hunt, path, depth - 1);
        }
    }
    if (dir) {
        closedir(dir);
    }
}

void tool_search_moved(ToolNeighbours *around, const char *old_path,
                       uint64_t inode)
{
    g_autofree char *folder = g_path_get_dirname(old_path);
    g_autofree char *above = g_path_get_dirname(folder);
    const char *starts[] = { folder, above };
    struct stat st;

    for (unsigned i = 0; inode && i < ARRAY_SIZE(starts); i++) {
        if (stat(starts[i], &st) == 0) {
            hunt_in(&(Hunt) { around, inode, st.st_dev, MOVED_ENTRIES },
                    starts[i], MOVED_DEPTH);
        }
    }
}

/* A second hard link is an image of its own, but a symbolic link is not. */
void tool_neighbours_forget(ToolNeighbours *around, const char *image)
{
    g_autofree char *real = realpath(image, NULL);

    for (unsigned i = around->images->len; real && i--;) {
        const ToolLayer *layer = around->images->pdata[i];
        g_autofree char *other = realpath(layer->name, NULL);

        if (!g_strcmp0(real, other)) {
            g_ptr_array_remove_index(around->images, i);
        }
    }
}

bool tool_stands_on(const ToolLayer *layer, const char *image)
{
    g_autofree char *name = layer->backing ? tool_plain_name(layer->backing) :
                                             NULL;
    g_autofree char *below = name ? realpath(name, NULL) : NULL;
    g_autofree char *real = below ? realpath(image, NULL) : NULL;
    struct stat st;

    /* Through another hard link it would outlive the name @image. */
    return real && stat(real, &st) == 0 && !tool_leads_to(layer->name, &st) &&
           (st.st_nlink > 1 ? !strcmp(below, real) : tool_leads_to(below, &st));
}

char *tool_describe_overlays(const ToolNeighbours *around, const char *image)
{
    g_autofree char *first = NULL;
    unsigned count = 0;

    for (unsigned i = 0; i < around->images->len; i++) {
        const ToolLayer *layer = around->images->pdata[i];

        if (tool_stands_on(layer, image) && !count++) {
            first = tool_printable(layer->name);
        }
    }
    return count > 1 ? g_strdup_printf("'%s' and %u more stand on '%s'", first,
                                       count - 1, image) :
           count ? g_strdup_printf("'%s' stands on '%s'", first, image) : NULL;
}

bool tool_names_tier(const ToolLayer *layer, const HybridSuper *tier)
{
    return layer->super && tier->self.level < HYBRID_LEVELS &&
           layer->super->tiers[tier->self.level].present &&
           !memcmp(layer->super->image_id, tier->image_id, HYBRID_ID_SIZE);
}
