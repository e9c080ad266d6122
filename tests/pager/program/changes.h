/* The program's calls that change its memory: through libc, and so as errands, or else raw. */
#pragma once

#include "program/model.h"

bool map_range(struct range range);
bool unmap_range(struct range range);

void map_some(void);
void unmap_some(void);
void discard_some(void);
void move_some(void);
void grow_some(void);
void protect_some(void);
/* As for a call that must see the memory as the kernel has it. */
void keep_some_local(void);
void wipe_some_on_fork(void);
