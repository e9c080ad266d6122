/* How many of the process's vm.max_map_count mappings sharing may use. */
#pragma once

#include "base/util.h"

/* The shortest run worth sharing, given the mappings left; SIZE_MAX if none is. */
size_t map_count_shortest_run(void);
/* False when so few mappings are left that a shared run must be given up whole. */
bool map_count_allows_split(void);
void map_count_note_splice(void);
/* Counts them now. Once this has been true, only long runs are shared, and none is split. */
bool map_count_is_nearly_full(void);
