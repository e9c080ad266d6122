/* A guest writes anything into the memory that it shares with the host. What the host accepts must
 * stay within the request's own data, and within the tables that holds index. */
#include <errno.h>

#include "input.h"
#include "proto/channel.h"

#define COLLECTED_HOLDS (HOLD_BLOCK * 4)

static struct channel channel;

static void scribble_request(struct request *request, struct input *input)
{
    request->phase = input_number(input, 1) % 4;
    request->verb = input_number(input, 1) % (VERB_COUNT + 1);
    request->count = input_number(input, 2) % (SHARE_PAGES + 2);
    uint32_t hold = input_number(input, 4) >> 3;
    for (uint32_t i = 0; i < SHARE_PAGES; i++)
        request->items[i] = (struct request_item){.hold = hold + i};
    input_damage(input, request, offsetof(struct request, items[REQUEST_PAGES]));
}

static void check_request(size_t index)
{
    struct request copy;
    int result = channel_take_request(&channel, index, &copy);
    REQUIRE(result == 0 || result == 1 || result == -EPROTO);
    REQUIRE((result == 0) == (channel.requests[index].phase != PHASE_ASKED));
    if (result != 1)
        return;
    const char *end = index == SHARE_REQUEST ? (char *)channel.data + sizeof(channel.data)
                                             : channel_data(&channel, index + 1, 0);
    REQUIRE(copy.verb < VERB_COUNT);
    REQUIRE(channel_data(&channel, index, 0) + copy.count * PAGE_BYTES <= end);
    REQUIRE(copy.verb != VERB_OFFER ||
            channel_data(&channel, index, 0) + sizeof(struct offer) <= end);
    REQUIRE(copy.count > 0 || copy.verb == VERB_OFFER);
    for (uint32_t i = 0; i < copy.count; i++)
        REQUIRE(copy.items[i].hold > 0 && copy.items[i].hold < HOLD_LIMIT);
}

static void count_hold(void *count, uint32_t hold)
{
    REQUIRE(hold < COLLECTED_HOLDS);
    ++*(int *)count;
}

/* Whatever the summary says, each mark below the limit is collected once, and no other. */
static void check_dead_holds(struct input *input)
{
    int marked = 0;
    int collected = 0;
    size_t word = input_number(input, 2) % (COLLECTED_HOLDS / 32);
    channel.dead.blocks[0] = input_number(input, 8);
    channel.dead.marks[word] = input_number(input, 8);
    if (word < COLLECTED_HOLDS / 64)
        marked = __builtin_popcountll(channel.dead.marks[word]);
    dead_holds_collect(&channel.dead, COLLECTED_HOLDS, false, count_hold, &collected);
    dead_holds_collect(&channel.dead, COLLECTED_HOLDS, true, count_hold, &collected);
    REQUIRE(collected == marked);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    size_t index = input_number(&input, 1) % CHANNEL_REQUESTS;
    scribble_request(&channel.requests[index], &input);
    check_request(index);
    check_dead_holds(&input);
    return 0;
}
