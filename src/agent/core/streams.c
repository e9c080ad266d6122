#include "agent/core/streams.h"

#include <stdlib.h>

#include "agent/core/allowance.h"
#include "agent/os/addresses.h"
#include "proto/channel.h"

#define MAX_STRIDE 1024
#define FIRST_WINDOW 4
#define BREAKS_IN_A_JUMP 2 /* over local pages: the jump, and finding the stride again */

static struct stream {
    int64_t last;
    int64_t stride;
    uint32_t window;
    uint32_t breaks;
    uint64_t length;
} streams[32];

/* Pages that were local already raise no fault, so a stream may skip some. */
static bool continues(const struct stream *stream, int64_t step)
{
    if (stream->stride == 0 || llabs(stream->stride) > MAX_STRIDE || step % stream->stride != 0)
        return false;
    int64_t strides = step / stream->stride;
    return strides >= 1 && strides <= (stream->window > 1 ? 2 * (int64_t)stream->window + 8 : 1);
}

static void advance(struct stream *stream, int64_t step)
{
    if (continues(stream, step)) {
        stream->window = (uint32_t)max_u64(FIRST_WINDOW, min_u64(2ULL * stream->window, 256));
        stream->length += min_u64((uint64_t)(step / stream->stride), REQUEST_PAGES);
        stream->breaks = 0;
        return;
    }
    stream->stride = step;
    stream->window = 1;
    if (step < 0 || ++stream->breaks > BREAKS_IN_A_JUMP)
        stream->length = stream->breaks = 0;
}

struct forecast streams_note_fault(const struct fault *fault, uint32_t most_pages)
{
    struct stream *stream = &streams[fault->thread % COUNT_OF(streams)];
    int64_t page = (int64_t)(fault->address / PAGE_BYTES);
    if (page != stream->last) /* or else it is the same fault again */
        advance(stream, page - stream->last);
    stream->last = page;
    return (struct forecast){
        .stride = stream->stride,
        .pages = (uint32_t)max_u64(1, min_u64(stream->window, most_pages)),
        .is_sweep = stream->length > 2 * (uint64_t)REQUEST_PAGES + allowance_pages() / 32 &&
                    !allowance_could_hold(allowance_resident() + 2 * LEAF_PAGES),
    };
}
