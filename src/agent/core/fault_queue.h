/* Faults that have been read and not yet served, oldest first. Only the pager uses it. */
#pragma once

#include "base/util.h"

struct fault {
    uintptr_t address;
    uint64_t read_ns;
    uint32_t thread;
    bool is_write;
};

/* False if it is full. */
bool fault_queue_add(const struct fault *fault);
/* Keeps the faults for which `serve` returns false. Serving may queue more. */
void fault_queue_drain(bool (*serve)(const struct fault *fault));
size_t fault_queue_length(void);
void fault_queue_clear(void);
