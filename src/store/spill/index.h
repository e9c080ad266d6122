/* Which key is in which slot of a spill file. It makes no system calls. */
#pragma once

#include "base/page.h"
#include "store/machine.h"

#define NO_SLOT UINT32_MAX

struct spill_entry {
    uint64_t key; /* 0: the slot is free */
    uint64_t checksum;
};

#define SEGMENT_SLOTS ((uint32_t)(PAGE_BYTES / sizeof(struct spill_entry)))
#define SPILL_MAGIC "memblade spill\n"
#define SPILL_VERSION 1
#define SEGMENT_BYTES ((SEGMENT_SLOTS + 1) * PAGE_BYTES)

struct spill_header {
    char magic[16];
    uint64_t version;
    uint64_t host_id;
    uint64_t incarnation;
    char boot_id[BOOT_ID_BYTES];
    uint64_t checksum; /* of the header page, with this field 0 */
};

/* Starts zeroed. */
struct spill_index {
    struct spill_entry *entries; /* by slot, as they are in the file */
    uint32_t *next;              /* by slot: the next in its bucket */
    uint32_t *buckets;
    uint32_t slots; /* a power of two, and whole segments */
    uint32_t used;
    uint32_t lowest_free; /* no slot below it is free */
};

void spill_index_clear(struct spill_index *index);
uint32_t spill_index_find(const struct spill_index *index, uint64_t key);
/* The lowest, which keeps the file short and a batch's writes together. NO_SLOT at the limit. */
uint32_t spill_index_free_slot(struct spill_index *index);
void spill_index_add(struct spill_index *index, uint32_t slot, struct spill_entry entry);
void spill_index_remove(struct spill_index *index, uint32_t slot);
