/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Mappings of files that may be cut short, or fail, at any time
 */

#ifndef BLOCK_HYBRID_HOST_MAPPING_H
#define BLOCK_HYBRID_HOST_MAPPING_H

typedef struct HybridMapping {
    void *data;
    size_t size;
    bool is_broken;         /* atomic: it has turned into private zeroes */
    bool is_taken;
    struct HybridMapping *next;
} HybridMapping;

/* NULL if it cannot be mapped. */
HybridMapping *hybrid_mapping_new(int fd, uint64_t size, bool writable);
void hybrid_mapping_free(HybridMapping *mapping);

/* To be called before this thread touches any mapping; cheap. */
void hybrid_mappings_enter(void);

#endif
