/* Which local pages to spare. No system calls.
 *
 * One hand sweeps the guest's pages in address order, so that victims come in runs.
 * Round-robin takes every page it meets. Clock keeps them parked, and evicts those that are not
 * missed. Adaptive spares a page for some passes if it keeps coming back quickly, or is seen to
 * change. */
#pragma once

#include "agent/core/states.h"
#include "proto/policy.h"

#define MAX_LIFE 16

/* A page has been faulted back after `distance` other evictions. */
void policy_note_refault(enum policy policy, struct page *page, uint64_t distance,
                         uint64_t resident);
/* The scanner has found a local page changed, which is all that we ever see of its use. */
void policy_note_write(enum policy policy, struct page *page);
/* Uses up one life if the page has any. */
bool policy_spares(struct page *page);

/* Read-ahead for one thread. Distances are in pages. */
struct stream {
    int64_t last;
    int64_t stride;
    uint32_t window;
};

/* Notes a fault, and returns how many pages to read, `stream->stride` apart, starting there. */
uint32_t stream_advance(struct stream *stream, int64_t page, uint32_t max_window);
