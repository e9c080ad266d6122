/* The guest's address space as the fake kernel keeps it: one entry a page, and physical pages.
 *
 * The program's part has no real memory behind it, so an agent that touched it would crash. The
 * agent does read its staging areas, so a physical page shows there while it is mapped there. */
#pragma once

#include "agent/os/addresses.h"
#include "content.h"

#define PROGRAM_START (0x2aULL << 40)
#define PROGRAM_END (PROGRAM_START + 6 * LEAF_BYTES)
#define SPARE_START (PROGRAM_END + LEAF_BYTES)
#define FRESH_LEAF (SPARE_START + 6 * LEAF_BYTES)
#define VISIBLE_START (FRESH_LEAF + 2 * LEAF_BYTES)
#define SPACE_END (VISIBLE_START + 8 * LEAF_BYTES)

#define FOR_EACH_PAGE(at, start, end) for (uintptr_t at = (start); (at) < (end); (at) += PAGE_BYTES)

/* A private page in memory. It lasts while it is mapped or held. */
struct physical {
    struct content content;
    uintptr_t address;   /* 0 if it is not mapped */
    unsigned pins;       /* which MOVE sees */
    unsigned references; /* which it does not */
    unsigned huge_page;  /* the number of the one that it is part of, or 0 */
    bool is_inherited;   /* not written since a fork */
};

/* Neighbouring pages that agree in all of this are one mapping. */
struct traits {
    unsigned origin; /* 0: nothing is mapped */
    int access;
    unsigned watch; /* UFFDIO_REGISTER_MODE_ bits */
    bool maps_frames;
    int64_t frame_shift; /* from a page's number to its frame's */
    bool wants_huge, is_not_forked, is_wiped_on_fork;
};

struct entry {
    struct traits traits;
    enum {
        HOLE,
        PRIVATE_PAGE,
        ZERO_PAGE,
        FRAME_PAGE,
        POISON
    } kind;
    struct physical *page;
    bool is_protected;
    bool is_huge; /* one entry of the processor's maps the whole leaf */
};

void space_start(void);
bool space_contains(uintptr_t start, size_t bytes);
struct entry *entry_at(uintptr_t address);
uint32_t frame_at(uintptr_t address);
bool is_mapped(uintptr_t start, uintptr_t end);
/* Of the mapping or the gap that `address` is in, but at most `limit`. */
uintptr_t mapping_end(uintptr_t address, uintptr_t limit);
/* Gives a range an origin of its own, unless it has no pages and can merge with a neighbour. */
void mapping_settle(uintptr_t start, uintptr_t end);
size_t count_private_pages(void);

void page_create(uintptr_t address, struct content content);
void page_write(struct physical *page, struct content content);
bool page_is_held(const struct physical *page);
/* Frees it if it is neither mapped nor held. */
void page_put(struct physical *page);
void entry_clear(uintptr_t address);
/* The target is a hole. Traits stay where they are. */
void entry_move(uintptr_t to, uintptr_t from);
/* A hole has zeros. */
struct content entry_read(uintptr_t address);

void huge_page_make(uintptr_t leaf);
/* Maps it by small entries. It is still one page to whoever holds a part. */
void huge_page_unmap_whole(uintptr_t address);
bool huge_page_has(const struct physical *part, bool pins_only);
/* False if it is held. */
bool huge_page_split(const struct physical *part);
