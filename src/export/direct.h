/* What the export can read without its host: which blocks are holes, and a shared-memory blade. */
#pragma once

#include "proto/arena_read.h"

#define DIRECT_RUN_PAGES ARENA_RUN_PAGES

/* Keeps both descriptors. Logs and returns false on failure. */
bool direct_open(int lease_fd, int records_fd, uint64_t blocks);
/* Takes `fd` over; -1 withdraws the arena. */
void direct_set_arena(uint32_t number, int fd);
void direct_drop_arenas(void);

bool direct_host_is_preparing(void);
bool direct_is_hole(uint64_t block);
/* Reads and verifies the first few of `count` blocks, none of which is being written. Returns how
 * many; 0 means to ask the host. */
size_t direct_read(uint64_t first, size_t count, char *pages);
