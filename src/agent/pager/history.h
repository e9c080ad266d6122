/* What evictions and returns teach the policy and the host's sizing advice. */
#pragma once

#include "agent/core/states.h"

/* The page has just become remote. */
void history_note_eviction(struct page *page);
/* Counts a remote page's return. `wanted` is false for one that was only read ahead. */
void history_note_refault(struct page *page, uint32_t evicted_at, bool wanted);
/* The page was wanted before it had even left. */
void history_note_quick_return(struct page *page);
