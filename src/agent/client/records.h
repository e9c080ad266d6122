/* The guest's view of what the host keeps for it. */
#pragma once

#include "proto/arena_read.h"
#include "proto/channel.h"

/* Takes over both descriptors. */
void records_open(int table_fd, int frames_fd);
/* Takes over `fd`; -1 withdraws the arena. */
void records_set_arena(uint32_t arena, int fd);
int records_frames_fd(void);
const struct record *record_at(uint32_t number);

#define READING_PAGES ARENA_RUN_PAGES

struct reading {
    const char *pages; /* until the next reading */
    size_t count;
    bool from_blade; /* or else from frames */
};

/* Reads and verifies the first few records, as far as that needs no other process. */
struct reading records_read(const uint32_t *numbers, size_t count);
bool record_is_in_arena(uint32_t number);
