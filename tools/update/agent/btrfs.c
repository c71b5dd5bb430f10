/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Btrfs as one tree, in which a subvolume is a folder with a flag, and the
 * number of an inode includes that of its subvolume.
 */

#include "agent.h"
#include <inttypes.h>
#include <linux/btrfs.h>
#include <linux/btrfs_tree.h>

#define INODE_BITS 40
#define HANDLE_TYPE 0x4d
#define SEARCH_BYTES (1 << 20)

uint64_t btrfs_number(uint64_t subvolume, uint64_t inode, const char *path)
{
    errno = EOVERFLOW;
    check(!(inode >> INODE_BITS) && !(subvolume >> (64 - INODE_BITS)),
          "number", path);
    return subvolume << INODE_BITS | inode;
}

/* The subvolume of a file, or 0 on another file system */
uint64_t btrfs_subvolume(const struct file_handle *handle)
{
    uint64_t ids[2] = { 0 };

    if (handle->handle_type == HANDLE_TYPE &&
        handle->handle_bytes >= sizeof(ids)) {
        memcpy(ids, handle->f_handle, sizeof(ids));
    }
    return ids[1];
}

uint64_t btrfs_flags(int fd, uint64_t inode, const char *path)
{
    uint64_t flags;

    if (inode != BTRFS_FIRST_FREE_OBJECTID) {
        return 0;
    }
    check(!ioctl(fd, BTRFS_IOC_SUBVOL_GETFLAGS, &flags), "examine", path);
    return SUBVOLUME_FL | (flags & BTRFS_SUBVOL_RDONLY ? READ_ONLY_FL : 0);
}

void btrfs_make_subvolume(const char *path)
{
    struct btrfs_ioctl_vol_args args = { 0 };
    int dir;

    snprintf(args.name, sizeof(args.name), "%s", enter(path));
    dir = open(".", O_RDONLY | O_DIRECTORY);
    check(dir >= 0 && !ioctl(dir, BTRFS_IOC_SUBVOL_CREATE, &args),
          "create", path);
    close(dir);
}

/* Does nothing to what is not a subvolume */
void btrfs_set_read_only(const char *path, bool read_only)
{
    int fd = open_path(path, O_RDONLY);
    uint64_t flags, wanted = read_only ? BTRFS_SUBVOL_RDONLY : 0;

    if (!ioctl(fd, BTRFS_IOC_SUBVOL_GETFLAGS, &flags) && flags != wanted) {
        check(!ioctl(fd, BTRFS_IOC_SUBVOL_SETFLAGS, &wanted),
              "set the flags of", path);
    }
    close(fd);
}

/*
 * touched PATH SUBVOLUME GENERATION: a record of the inodes that have an item
 * in a tree block newer than GENERATION.  No inode changes without that.
 */
void do_touched(Args args)
{
    const char *path = args.v[0].data;
    struct btrfs_ioctl_search_args_v2 *search =
        resize(NULL, sizeof(*search) + SEARCH_BYTES);
    struct btrfs_ioctl_search_key *key = &search->key;
    struct btrfs_ioctl_search_header item = { 0 };
    int fd = open_path(path, O_RDONLY);

    *key = (struct btrfs_ioctl_search_key) {
        .tree_id = number(&args.v[1]),
        .min_transid = number(&args.v[2]) + 1,
        .max_transid = UINT64_MAX,
        .max_objectid = BTRFS_LAST_FREE_OBJECTID,
        .max_type = UINT8_MAX,
        .max_offset = UINT64_MAX,
    };
    do {
        const char *pos = (const char *)search->buf;

        key->nr_items = UINT32_MAX;
        search->buf_size = SEARCH_BYTES;
        if (ioctl(fd, BTRFS_IOC_TREE_SEARCH_V2, search)) {
            check(errno == ENOENT, "search", path);
            break;
        }
        for (uint32_t i = 0; i < key->nr_items; i++) {
            memcpy(&item, pos, sizeof(item));
            pos += sizeof(item) + item.len;
            if (item.objectid >= key->min_objectid) {
                reply_text("%" PRIu64,
                           btrfs_number(key->tree_id, item.objectid, path));
                key->min_objectid = item.objectid + 1;
            }
        }
    } while (key->nr_items);
    reply_end();
    close(fd);
    free(search);
}
