/* Faults that have been read and not yet served, oldest first. Only the pager uses it. */
#pragma once

#include "base/util.h"

struct fault {
    uintptr_t address;
    uint64_t read_ns;
    uint64_t counted_ns; /* its wait is in the statistics up to here */
    uint32_t thread;
    bool is_write;
    bool hit_protection; /* the page was there, but write-protected */
    bool is_asked_for;   /* the page's arrival will wake the thread */
};

/* False if it is full. A thread that a signal has made fault again keeps its place. */
bool fault_queue_add(const struct fault *fault);
/* Keeps the faults for which `serve` returns false. Serving may queue more. */
void fault_queue_drain(bool (*serve)(struct fault *fault));
/* Lets the other faults go before those on this page. */
void fault_queue_put_last(uintptr_t address);
const struct fault *fault_queue_at(size_t position);
size_t fault_queue_length(void);
void fault_queue_clear(void);
