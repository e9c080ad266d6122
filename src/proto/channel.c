#include "proto/channel.h"

#include <errno.h>
#include <string.h>

static bool verb_suits(size_t index, uint32_t verb)
{
    if (index < STORE_REQUESTS)
        return verb == VERB_STORE;
    if (index < SHARE_REQUEST)
        return verb == VERB_FETCH || verb == VERB_FILL;
    return verb == VERB_OFFER || verb == VERB_SHARE;
}

int channel_take_request(const struct channel *channel, size_t index, struct request *copy)
{
    const struct request *request = &channel->requests[index];
    if (atomic_load_explicit(&request->phase, memory_order_acquire) != PHASE_ASKED)
        return 0;
    copy->verb = *(const volatile uint32_t *)&request->verb;
    copy->count = *(const volatile uint32_t *)&request->count;
    uint32_t limit = index == SHARE_REQUEST ? SHARE_PAGES : REQUEST_PAGES;
    if (!verb_suits(index, copy->verb) || copy->count > limit)
        return -EPROTO;
    if ((copy->count == 0) != (copy->verb == VERB_OFFER))
        return -EPROTO;
    memcpy(copy->items, request->items, copy->count * sizeof(copy->items[0]));
    atomic_signal_fence(memory_order_seq_cst); /* check the copy, not the original */
    for (uint32_t i = 0; i < copy->count; i++)
        if (copy->items[i].hold == 0 || copy->items[i].hold >= HOLD_LIMIT)
            return -EPROTO;
    return 1;
}
