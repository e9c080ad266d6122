#include "agent/core/fault_queue.h"

static struct fault queue[1024];
static size_t queued;

bool fault_queue_add(const struct fault *fault)
{
    if (queued == COUNT_OF(queue))
        return false;
    queue[queued++] = *fault;
    return true;
}

void fault_queue_drain(bool (*serve)(const struct fault *fault))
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
