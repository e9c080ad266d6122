#include "agent/policy.h"

#include <stdlib.h>

#define MAX_HEAT 3
#define MAX_STRIDE 1024
#define FIRST_WINDOW 4

void policy_note_refault(enum policy policy, struct page *page, uint64_t distance,
                         uint64_t resident)
{
    page->life = 0;
    if (policy != POLICY_ADAPTIVE)
        return;
    /* How many times it would have been used in one pass of the hand. */
    uint64_t uses = resident / (distance + 1);
    if (uses < 2) {
        page->heat /= 2;
        return;
    }
    page->heat = (uint8_t)min_u64(page->heat + 1U, MAX_HEAT);
    uint64_t doublings = 63 - (uint64_t)__builtin_clzll(uses);
    page->life = (uint8_t)min_u64(MAX_LIFE, doublings * page->heat);
}

bool policy_spares(struct page *page)
{
    if (page->life == 0)
        return false;
    page->life--;
    return true;
}

/* Pages that were local already raise no fault, so a stream may skip some. */
static bool continues(const struct stream *stream, int64_t step)
{
    if (stream->stride == 0 || llabs(stream->stride) > MAX_STRIDE || step % stream->stride != 0)
        return false;
    int64_t strides = step / stream->stride;
    return strides >= 1 && strides <= (stream->window > 1 ? 2 * (int64_t)stream->window + 8 : 1);
}

uint32_t stream_advance(struct stream *stream, int64_t page, uint32_t max_window)
{
    int64_t step = page - stream->last;
    if (step == 0)
        return (uint32_t)max_u64(1, min_u64(stream->window, max_window)); /* the same fault again */
    if (continues(stream, step)) {
        stream->window = (uint32_t)max_u64(FIRST_WINDOW, min_u64(2ULL * stream->window, 256));
    } else {
        stream->stride = step;
        stream->window = 1;
    }
    stream->last = page;
    return (uint32_t)max_u64(1, min_u64(stream->window, max_window));
}
