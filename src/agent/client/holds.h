/* The numbers by which a guest refers to the host's records. */
#pragma once

#include "agent/core/states.h"

uint32_t hold_create(void);
/* Never waits: the host collects the hold later. */
void hold_release(uint32_t hold);
void page_release_hold(struct page *page);
/* Lets the host know of released holds, if there are many or `now` is set. */
void holds_announce(bool now);
uint64_t holds_table_bytes(void);
