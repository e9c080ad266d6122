/* The guest's view of what the host keeps for it, and its holds on that. */
#pragma once

#include "agent/states.h"
#include "proto/channel.h"

/* Takes over both descriptors. */
void records_open(int table_fd, int frames_fd);
/* Takes over `fd`; -1 withdraws the arena. */
void records_set_arena(uint32_t arena, int fd);
int records_frames_fd(void);
const struct record *record_at(uint32_t number);

enum record_source {
    SOURCE_NONE,
    SOURCE_FRAME,
    SOURCE_BLADE
};

/* Reads and verifies a record's content, if that needs no other process. */
enum record_source record_read(uint32_t number, void *page);
bool record_is_in_arena(uint32_t number);

/* 0 if the guest has reached the limit. */
uint32_t hold_create(void);
/* Never waits: the host collects the hold later. */
void hold_release(uint32_t hold);
void page_release_hold(struct page *page);
/* Lets the host know of released holds, if there are many or `now` is set. */
void holds_announce(bool now);
uint64_t holds_table_bytes(void);
