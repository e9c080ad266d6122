#include "base/id_index.h"

#include <stdlib.h>

#include "base/file.h"
#include "base/log.h"

#define SMALLEST_SIZE 64

static uint64_t secrets[3];

__attribute__((constructor)) static void choose_secrets(void)
{
    fill_random(secrets, sizeof(secrets));
}

static uint64_t fold(uint64_t a, uint64_t b)
{
    __uint128_t product = (__uint128_t)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

uint32_t id_index_hash(uint64_t first, uint64_t second)
{
    uint64_t mixed = fold(first ^ secrets[0], second ^ secrets[1]);
    return (uint32_t)fold(mixed ^ secrets[2], 0x9e3779b97f4a7c15);
}

static void insert(struct id_index *index, struct id_entry entry)
{
    size_t mask = index->size - 1;
    size_t at = entry.hash & mask;
    while (index->entries[at].id)
        at = (at + 1) & mask;
    index->entries[at] = entry;
}

static void resize(struct id_index *index, size_t size)
{
    struct id_index old = *index;
    index->entries = must_allocate(size, sizeof(*index->entries));
    index->size = size;
    for (size_t i = 0; i < old.size; i++)
        if (old.entries[i].id)
            insert(index, old.entries[i]);
    free(old.entries);
}

void id_index_add(struct id_index *index, uint32_t hash, uint32_t id)
{
    if (index->count >= index->size / 4 * 3)
        resize(index, max_u64(index->size * 2, SMALLEST_SIZE));
    insert(index, (struct id_entry){hash, id});
    index->count++;
}

/* Pulls later entries back over `gap`, so that no search stops short at it. */
static void close_gap(struct id_index *index, size_t gap)
{
    size_t mask = index->size - 1;
    for (size_t at = (gap + 1) & mask; index->entries[at].id; at = (at + 1) & mask) {
        if (((at - index->entries[at].hash) & mask) >= ((at - gap) & mask)) {
            index->entries[gap] = index->entries[at];
            gap = at;
        }
    }
    index->entries[gap].id = 0;
}

void id_index_remove(struct id_index *index, uint32_t hash, uint32_t id)
{
    size_t cursor = 0;
    uint32_t found;
    do
        found = id_index_next(index, hash, &cursor);
    while (found && found != id);
    if (!found)
        return;
    close_gap(index, (hash + cursor - 1) & (index->size - 1));
    if (--index->count < index->size / 32 && index->size >= (size_t)SMALLEST_SIZE * 8)
        resize(index, index->size / 8);
}

uint32_t id_index_next(const struct id_index *index, uint32_t hash, size_t *cursor)
{
    if (index->size == 0)
        return 0;
    for (;;) {
        struct id_entry entry = index->entries[(hash + (*cursor)++) & (index->size - 1)];
        if (!entry.id || entry.hash == hash)
            return entry.id;
    }
}

void id_index_clear(struct id_index *index)
{
    free(index->entries);
    *index = (struct id_index){0};
}

void id_stack_push(struct id_stack *stack, uint32_t id)
{
    if (stack->count == stack->room) {
        stack->room = max_u64(stack->room * 2, SMALLEST_SIZE);
        stack->ids = must_resize(stack->ids, stack->room, sizeof(*stack->ids));
    }
    stack->ids[stack->count++] = id;
}

uint32_t id_stack_pop(struct id_stack *stack)
{
    return stack->count ? stack->ids[--stack->count] : 0;
}

void id_stack_clear(struct id_stack *stack)
{
    free(stack->ids);
    *stack = (struct id_stack){0};
}
