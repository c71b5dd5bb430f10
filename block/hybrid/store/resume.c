/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The resume file, which lets a process go on where a killed one stopped
 *
 * The host's page cache keeps the data of a killed process.  This file, mapped,
 * keeps the notes of home and the writer (see hybrid/notes.h).  They count only
 * in the same boot of the host, and while nobody else has written to the image.
 */

#include "qemu/osdep.h"
#include "hybrid/notes.h"
#include "qapi/error.h"
#include "qemu/cutils.h"
#include "block/hybrid/store/private.h"

#define MAGIC           "HYBRESM1"
#define BOOT_ID_PATH    "/proc/sys/kernel/random/boot_id"
#define BOOT_ID_SIZE    40

typedef struct Contents {
    char magic[8];
    char boot_id[BOOT_ID_SIZE];
    uint8_t image_id[HYBRID_ID_SIZE];
    uint64_t inode;
    uint8_t base[HYBRID_DIGEST_SIZE];
    uint64_t knows_base;

    /* Home's is one of these; any other writer would have moved it on. */
    uint64_t durable_generation;
    uint64_t tried_generation;
    uint64_t spoiled;
    uint64_t displaced;

    HybridPads home;
    HybridPads writer;
} Contents;

struct HybridResume {
    char *path;
    int fd;                 /* holds the lock */
    bool required;
    bool awaits_base;       /* to see that it is the same */
    Contents *contents;
    HybridStore *kept[2];
};

/* A name that was mistyped must not cost another file. */
static bool is_resume_file(int fd)
{
    char magic[sizeof(MAGIC) - 1] = { 0 };
    struct stat st;

    return fstat(fd, &st) == 0 && S_ISREG(st.st_mode) &&
           (!st.st_size || st.st_size == sizeof(Contents)) &&
           pread(fd, magic, sizeof(magic), 0) >= 0 &&
           (buffer_is_zero(magic, sizeof(magic)) ||
            !memcmp(magic, MAGIC, sizeof(magic)));
}

bool hybrid_resume_is_for(const char *path, const HybridSuper *tier)
{
    int fd = qemu_open(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK, NULL);
    size_t size = offsetof(Contents, base);
    g_autofree Contents *c = g_new(Contents, 1);
    struct stat home;
    bool is_read = fd >= 0 && is_resume_file(fd) &&
                   pread(fd, c, size, 0) == size;

    if (fd >= 0) {
        qemu_close(fd);
    }
    return is_read && !memcmp(c->image_id, tier->image_id, HYBRID_ID_SIZE) &&
           stat(tier->home_path, &home) == 0 && home.st_ino == c->inode;
}

static Contents *map_file(int fd, const char *path, Error **errp)
{
    void *contents;
    int error;

    if (!is_resume_file(fd)) {
        error_setg(errp, "'%s' is not a resume file", path);
        return NULL;
    }
    if (qemu_lock_fd(fd, 0, 1, true) == -EAGAIN) {
        error_setg(errp, "The resume file '%s' is in use", path);
        return NULL;
    }
    /* With holes in it, a full file system would mean SIGBUS. */
    error = ftruncate(fd, sizeof(Contents)) < 0 ? errno :
            posix_fallocate(fd, 0, sizeof(Contents));
    contents = error ? MAP_FAILED :
               mmap(NULL, sizeof(Contents), PROT_READ | PROT_WRITE, MAP_SHARED,
                    fd, 0);
    if (contents == MAP_FAILED) {
        error_setg_errno(errp, error ?: errno, "Could not set up the resume "
                         "file '%s'", path);
        return NULL;
    }
    return contents;
}

HybridResume *hybrid_resume_open(const char *path, bool required, Error **errp)
{
    ERRP_GUARD();
    int flags = O_RDWR | O_NOFOLLOW | O_NONBLOCK;
    HybridResume resume = {
        .fd = required ? qemu_open(path, flags, errp) :
                         qemu_create(path, flags, 0600, errp),
        .required = required,
        .awaits_base = required,
    };

    if (resume.fd < 0) {
        if (required) {
            error_prepend(errp, "The image cannot resume: ");
        }
        return NULL;
    }
    resume.contents = map_file(resume.fd, path, errp);
    if (!resume.contents) {
        qemu_close(resume.fd);
        return NULL;
    }
    resume.path = g_strdup(path);
    return g_memdup2(&resume, sizeof(resume));
}

void hybrid_resume_close(HybridResume *resume)
{
    if (resume) {
        munmap(resume->contents, sizeof(Contents));
        qemu_close(resume->fd);
        g_free(resume->path);
        g_free(resume);
    }
}

static void read_boot_id(char *id)
{
    g_autofree char *text = NULL;

    g_file_get_contents(BOOT_ID_PATH, &text, NULL, NULL);
    strpadcpy(id, BOOT_ID_SIZE, text ?: "", '\0');
}

static const char *obstacle(const Contents *c, const HybridSuper *home,
                            uint64_t inode, const char *boot_id)
{
    if (memcmp(c->image_id, home->image_id, HYBRID_ID_SIZE) != 0) {
        return "it was not last used with this image";
    }
    if (!*boot_id || memcmp(c->boot_id, boot_id, BOOT_ID_SIZE) != 0) {
        return "the host has been started anew since";
    }
    if (inode != c->inode || (home->generation != c->durable_generation &&
                              home->generation != c->tried_generation)) {
        return "the image has been written to or replaced since";
    }
    if (c->displaced) {
        return "a snapshot or a mirror had taken its place";
    }
    return c->spoiled ? "writes that were not flushed may be lost" : NULL;
}

/* A kill may come between any two stores to the file. */
static void set_in_order(uint64_t *field, uint64_t value)
{
    barrier();
    *field = value;
    barrier();
}

bool hybrid_resume_begin(HybridResume *resume, HybridStore *home, bool discard,
                         Error **errp)
{
    struct stat st = { 0 };
    char boot_id[BOOT_ID_SIZE];
    const char *problem;
    Contents *c;

    home->own->resume = resume;
    if (!resume) {
        return true;
    }
    c = resume->contents;
    read_boot_id(boot_id);
    hybrid_host_stat(child_of(home)->bs, &st);
    problem = discard ? "the image is being salvaged" :
                        obstacle(c, &home->super, st.st_ino, boot_id);
    if (problem && resume->required) {
        error_setg(errp, "The image cannot resume from '%s': %s", resume->path,
                   problem);
        return false;
    }
    if (problem) {
        set_in_order(&c->spoiled, true);
        hybrid_pads_clear(&c->home);
        hybrid_pads_clear(&c->writer);
        memcpy(c->magic, MAGIC, sizeof(c->magic));
        memcpy(c->boot_id, boot_id, BOOT_ID_SIZE);
        memcpy(c->image_id, home->super.image_id, HYBRID_ID_SIZE);
        c->inode = st.st_ino;
        c->knows_base = false;
        c->displaced = false;
    }
    set_in_order(&c->durable_generation, home->super.generation);
    set_in_order(&c->tried_generation, home->super.generation);
    set_in_order(&c->spoiled, false);

    /* Later loads follow a hand-over, not a restart. */
    resume->required = false;
    return true;
}

bool hybrid_resume_note_base(HybridResume *resume, GBytes *outline,
                             Error **errp)
{
    const void *digest = outline ? g_bytes_get_data(outline, NULL) : NULL;
    Contents *c = resume->contents;

    if (digest && c->knows_base && !memcmp(c->base, digest, sizeof(c->base))) {
        resume->awaits_base = false;
        return true;
    }
    if (digest && c->knows_base && resume->awaits_base) {
        error_setg(errp, "The image cannot resume from '%s': its base has been "
                   "written to or replaced since", resume->path);
        return false;
    }
    resume->awaits_base = false;
    set_in_order(&c->knows_base, false);
    if (digest) {
        memcpy(c->base, digest, sizeof(c->base));
        set_in_order(&c->knows_base, true);
    }
    return true;
}

bool hybrid_resume_collect(HybridStore *store, GByteArray *notes, Error **errp)
{
    const HybridResume *resume = resume_of(store);

    if (resume &&
        !hybrid_pads_collect(store->home ? &resume->contents->writer :
                                           &resume->contents->home,
                             &store->log, notes)) {
        error_setg(errp, "The image cannot resume: '%s' is older than the "
                   "notes in '%s'", hybrid_store_name(store), resume->path);
        error_append_hint(errp, "To go on without the writes that were not "
                          "flushed, delete the latter.\n");
        return false;
    }
    return true;
}

void hybrid_resume_keep(HybridResume *resume, HybridStore *home,
                        HybridStore *writer)
{
    HybridStore *stores[] = { home, writer };
    bool spoiled = false;

    if (!resume) {
        return;
    }
    for (unsigned i = 0; i < ARRAY_SIZE(stores); i++) {
        if (resume->kept[i]) {
            hybrid_notes_stop(&resume->kept[i]->log);
        }
        spoiled |= stores[i] &&
                   (stores[i]->own->sync_error || stores[i]->log.sealed ||
                    stores[i]->log.carried ||
                    !hybrid_survives_kill(hybrid_store_child(stores[i])->bs));
    }

    /* The writer's notes rely on home's, and so go first. */
    hybrid_pads_clear(&resume->contents->writer);
    hybrid_pads_clear(&resume->contents->home);
    set_in_order(&resume->contents->spoiled, spoiled);
    for (unsigned i = 0; i < ARRAY_SIZE(stores); i++) {
        resume->kept[i] = spoiled ? NULL : stores[i];
        if (resume->kept[i]) {
            hybrid_notes_start(&stores[i]->log, i ? &resume->contents->writer :
                                                    &resume->contents->home);
        }
    }
}

void hybrid_resume_note_super(HybridStore *store, uint64_t generation)
{
    if (resume_of(store) && !store->home) {
        Contents *c = resume_of(store)->contents;

        set_in_order(&c->durable_generation, store->super.generation);
        set_in_order(&c->tried_generation, generation);
    }
}

void hybrid_resume_spoil(HybridResume *resume)
{
    if (resume) {
        set_in_order(&resume->contents->spoiled, true);
    }
}

void hybrid_resume_set_displaced(HybridResume *resume, bool displaced)
{
    if (resume) {
        set_in_order(&resume->contents->displaced, displaced);
    }
}
