/* Following each thread's faults, for read-ahead and to know a sweep. Only the pager uses it. */
#pragma once

#include "agent/core/fault_queue.h"

struct forecast {
    int64_t stride; /* in pages */
    uint32_t pages; /* to read, starting with the one that faulted */
    bool is_sweep;  /* the thread has gone straight on for long, and memory is short */
};

struct forecast streams_note_fault(const struct fault *fault, uint32_t most_pages);
