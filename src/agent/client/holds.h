/* The numbers by which a guest refers to the host's records. */
#pragma once

#include "agent/core/states.h"

/* Ask before taking pages away. A guest can keep 896 GiB of remote and shared pages. */
bool holds_have_room(void);
uint32_t hold_create(void);
/* Never waits: the host collects the hold later. */
void hold_release(uint32_t hold);
void page_release_hold(struct page *page);
/* Lets the host know of released holds, if there are many or `now` is set. */
void holds_announce(bool now);
uint64_t holds_table_bytes(void);

uint64_t holds_count(void);
bool hold_is_taken(uint32_t hold);

/* In a forked child: the host's copy may have holds that the parent released meanwhile. */
void holds_release_all_free(void);
