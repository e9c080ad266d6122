#include "mock_export_host.h"

#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "export/blocks.h"
#include "export/direct.h"
#include "export/link.h"
#include "seeded.h"

static struct channel *channel;
static char pages[MOCK_BLOCKS][PAGE_BYTES];
static bool is_stored[MOCK_BLOCKS];
static uint64_t dice, now;

void mock_host_open(uint64_t seed)
{
    dice = seed;
    if (!channel)
        channel =
            memset(aligned_alloc(PAGE_BYTES, export_channel_bytes()), 0, export_channel_bytes());
    memset(is_stored, 0, sizeof(is_stored));
    blocks_open(channel, MOCK_BLOCKS);
}

bool mock_host_has_block(uint64_t block)
{
    assert_in_range(block, 0, MOCK_BLOCKS - 1);
    return is_stored[block];
}

bool direct_is_hole(uint64_t block)
{
    return !mock_host_has_block(block);
}

size_t direct_read(uint64_t first, size_t count, char *into)
{
    size_t read = 0;
    for (; read < count && mock_host_has_block(first + read) && roll(&dice, 4); read++)
        memcpy(into + read * PAGE_BYTES, pages[first + read], PAGE_BYTES);
    return read;
}

void link_ring(void)
{
}

static void serve_item(size_t index, uint32_t i)
{
    struct request_item *item = &channel->requests[index].items[i];
    uint32_t block = item->hold - 1;
    bool was_stored = mock_host_has_block(block);
    item->flags &= EXPORT_ITEM_TRIM;
    item->record = 0;
    if (index >= STORE_REQUESTS) {
        assert_true(was_stored);
        memcpy(channel_data(channel, index, i), pages[block], PAGE_BYTES);
        item->record = 1;
    } else if (item->flags) {
        is_stored[block] = false;
    } else if (roll(&dice, 20) == 0) {
        item->flags = EXPORT_ITEM_LATER;
    } else {
        memcpy(pages[block], channel_data(channel, index, i), PAGE_BYTES);
        is_stored[block] = true;
        item->record = 1;
    }
}

void mock_host_step(void)
{
    now += roll(&dice, 2) ? MILLISECONDS(10) : MICROSECONDS(10);
    blocks_collect(now);
    blocks_submit(now);
    size_t index = roll(&dice, SHARE_REQUEST);
    struct request request;
    int taken = channel_take_request(channel, index, &request);
    assert_in_range(taken, 0, 1);
    bool dies = roll(&dice, 10) == 0;
    for (uint32_t i = 0; taken && i < (dies ? request.count / 2 : request.count); i++)
        serve_item(index, i);
    if (taken && !dies)
        channel_answer(channel, index);
}

bool mock_host_is_idle(void)
{
    blocks_collect(now);
    blocks_submit(now);
    return channel->condition.waiting_for == WAIT_NONE && blocks_submit(now) == UINT64_MAX;
}
