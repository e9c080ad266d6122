#include "host/reverse_map.h"

#include <stdlib.h>

#include "base/log.h"

static uint32_t allocate(struct reverse_map *map)
{
    uint32_t entry = map->free_list;
    if (entry) {
        map->free_list = map->entries[entry].next;
        return entry;
    }
    if (map->count + 1 >= map->room) {
        if (map->room > UINT32_MAX / 3 * 2)
            log_fatal("a share group has more than 10 TiB of remote and shared pages");
        map->room = map->room + map->room / 2 + 1024;
        map->entries = must_resize(map->entries, map->room, sizeof(*map->entries));
    }
    return ++map->count;
}

uint32_t reverse_map_add(struct reverse_map *map, uint32_t *head, void *guest)
{
    uint32_t entry = allocate(map);
    map->entries[entry] = (struct sharer){guest, 0, *head};
    if (*head)
        map->entries[*head].previous = entry;
    return *head = entry;
}

void reverse_map_remove(struct reverse_map *map, uint32_t *head, uint32_t entry)
{
    struct sharer sharer = map->entries[entry];
    *(sharer.previous ? &map->entries[sharer.previous].next : head) = sharer.next;
    if (sharer.next)
        map->entries[sharer.next].previous = sharer.previous;
    map->entries[entry] = (struct sharer){.next = map->free_list};
    map->free_list = entry;
}

void reverse_map_reserve(struct reverse_map *map, uint32_t entries)
{
    if (map->room > entries + 1)
        return;
    map->room = entries + 2;
    map->entries = must_resize(map->entries, map->room, sizeof(*map->entries));
}

void reverse_map_clear(struct reverse_map *map)
{
    free(map->entries);
    *map = (struct reverse_map){0};
}
