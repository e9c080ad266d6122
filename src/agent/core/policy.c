#include "agent/core/policy.h"

#include <stdlib.h>

#define HOT_USES 4
#define WARM_USES 2
#define WRITTEN_LIFE 1
#define MAX_STRIDE 1024
#define FIRST_WINDOW 4

void policy_note_refault(enum policy policy, struct page *page, uint64_t distance,
                         uint64_t resident)
{
    /* One quick return earns nothing: it may be luck, or a hot set that is about to move on. */
    static const uint8_t life_by_heat[] = {0, 0, 2, 6, MAX_LIFE};
    /* About how many times it would have been used in one pass of the hand. */
    uint64_t uses = policy == POLICY_ADAPTIVE ? resident / (distance + 1) : 0;
    if (uses >= HOT_USES)
        page->heat = (uint8_t)min_u64(page->heat + 1U, COUNT_OF(life_by_heat) - 1);
    else if (uses < WARM_USES)
        page->heat /= 2;
    page->life = uses < WARM_USES ? 0 : life_by_heat[page->heat];
}

void policy_note_write(enum policy policy, struct page *page)
{
    if (policy == POLICY_ADAPTIVE && page->life < WRITTEN_LIFE)
        page->life = WRITTEN_LIFE;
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
