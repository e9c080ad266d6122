#include "agent/core/fault_queue.h"

#include <string.h>

static struct fault queue[1024];
static size_t queued;

bool fault_queue_add(const struct fault *fault)
{
    for (size_t i = 0; i < queued; i++) {
        if (queue[i].thread == fault->thread && queue[i].address == fault->address &&
            queue[i].is_asked_for) {
            queue[i].is_asked_for = false;
            queue[i].is_write = fault->is_write;
            queue[i].hit_protection = fault->hit_protection;
            return true;
        }
    }
    if (queued == COUNT_OF(queue))
        return false;
    queue[queued++] = *fault;
    return true;
}

void fault_queue_drain(bool (*serve)(struct fault *fault))
{
    size_t kept = 0;
    for (size_t i = 0; i < queued; i++)
        if (!serve(&queue[i]))
            queue[kept++] = queue[i];
    queued = kept;
}

size_t fault_queue_length(void)
{
    return queued;
}

void fault_queue_clear(void)
{
    queued = 0;
}

void fault_queue_put_last(uintptr_t address)
{
    for (size_t i = queued; i-- > 0;) {
        struct fault fault = queue[i];
        if (fault.address != address)
            continue;
        memmove(&queue[i], &queue[i + 1], (queued - i - 1) * sizeof(fault));
        queue[queued - 1] = fault;
    }
}

const struct fault *fault_queue_at(size_t position)
{
    return &queue[position];
}
