/* A hash index over records that live elsewhere and are known by ids other than 0. It keeps only
 * hashes and ids, so callers compare the records themselves. Starts zeroed. */
#pragma once

#include "base/util.h"

struct id_index {
    struct id_entry {
        uint32_t hash;
        uint32_t id;
    } *entries;
    size_t size; /* 0 or a power of two */
    size_t count;
};

/* Mixes two words with a secret of this process, so that peers cannot aim at one bucket. */
uint32_t id_index_hash(uint64_t first, uint64_t second);

void id_index_add(struct id_index *index, uint32_t hash, uint32_t id);
/* Harmless if absent. */
void id_index_remove(struct id_index *index, uint32_t hash, uint32_t id);
/* The next id with this hash, or 0. Start with `*cursor` at 0. */
uint32_t id_index_next(const struct id_index *index, uint32_t hash, size_t *cursor);
void id_index_clear(struct id_index *index);

/* A stack of ids. Starts zeroed. */
struct id_stack {
    uint32_t *ids;
    size_t count;
    size_t room;
};

void id_stack_push(struct id_stack *stack, uint32_t id);
/* 0 if empty. */
uint32_t id_stack_pop(struct id_stack *stack);
void id_stack_clear(struct id_stack *stack);
