/* The record of evictions and returns from which the host gives sizing advice. */
#pragma once

#include "agent/core/states.h"

/* The page has just become remote. */
void history_note_eviction(struct page *page);
/* For a remote page that is coming back. Returns how many others have been evicted since. */
uint32_t history_note_refault(const struct page *page);
