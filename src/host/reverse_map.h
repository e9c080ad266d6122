/* Which guests hold each record: the report's figure 5. Only the host changes it. Pagers retire
 * their entries without a lock, through proto/dead_holds.h. Starts zeroed. */
#pragma once

#include "base/util.h"

struct reverse_map {
    struct sharer {
        void *guest;
        uint32_t previous;
        uint32_t next;
    } *entries;
    uint32_t count;
    uint32_t room;
    uint32_t free_list;
};

/* `head` is the record's list, 0 when empty. Returns the new entry. */
uint32_t reverse_map_add(struct reverse_map *map, uint32_t *head, void *guest);
void reverse_map_remove(struct reverse_map *map, uint32_t *head, uint32_t entry);
void reverse_map_reserve(struct reverse_map *map, uint32_t entries);
void reverse_map_clear(struct reverse_map *map);
