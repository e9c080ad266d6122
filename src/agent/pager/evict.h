/* Making room ahead of need. */
#pragma once

#include "agent/client/requests.h"

/* Evicts a batch, or a slice of one, if there is a surplus. Returns when it next has work. */
uint64_t evict_step(void);
/* Takes in the host's answer. False: try later. */
bool evict_finish(struct client_request *request);
/* Whether a fault that needs a page should wait for room. Not if nothing can leave for now. */
bool evict_says_wait(void);
/* A page that a thread has just waited for is not taken before the thread can use it. */
void evict_protect(uintptr_t address);
/* Counts a remote page's return. `wanted` is false for one that was only read ahead. */
void evict_note_refault(struct page *page, uint32_t evicted_at, bool wanted);
/* The page was wanted before it had even left. */
void evict_note_quick_return(struct page *page);
void evict_publish_victim_age(void);
