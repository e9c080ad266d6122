/* Gathers reads and writes into the channel's requests, and takes the answers.
 *
 * A block that is being written takes no other request, and one that is being fetched takes no
 * write. So a block's record cannot change under a reader, and a new host may do any unanswered
 * request again, in any order. */
#include "export/blocks.h"

#include <errno.h>
#include <string.h>

#include "base/clock.h"
#include "base/swap_safety.h"
#include "export/direct.h"
#include "export/link.h"

#define BUCKETS 4096
#define FETCH_PAGES 32 /* half of what fits, which saves a mebibyte */
/* A trip to the blade costs several switches of process, however few pages it carries. So while one
 * is under way, further writes gather, for at most this long. */
#define GATHER_NS MICROSECONDS(300)
#define RETRY_NS MILLISECONDS(25)
/* A blade that says it is full may be about to free what was trimmed or overwritten. */
#define FULL_PATIENCE_NS MILLISECONDS(400)
#define FULL_MEMORY_NS SECONDS(1)

/* Our side of one of the channel's requests. */
struct batch {
    bool is_asked;
    uint32_t count;
    uint64_t begun_ns;
    uint64_t due_ns;        /* not to be asked before */
    uint64_t full_since_ns; /* 0 unless the last answer said so */
    struct item {
        uint32_t block;
        bool is_trim;
        char *page; /* a fetch's destination */
        struct outcome *outcome;
    } items[REQUEST_PAGES];
};

static struct {
    struct channel *channel;
    uint64_t count;
    struct batch batches[SHARE_REQUEST];
    uint16_t busy[BUCKETS]; /* items by block, so that few searches are needed */
    uint32_t generations[BUCKETS];
    uint64_t known_full_until_ns;
} device;

void blocks_open(struct channel *channel, uint64_t count)
{
    device.channel = channel;
    device.count = count;
    swap_safety_populate(channel, offsetof(struct channel, data), true);
    for (size_t index = 0; index < SHARE_REQUEST; index++)
        swap_safety_populate(channel_data(channel, index, 0),
                             (index < STORE_REQUESTS ? REQUEST_PAGES : FETCH_PAGES) * PAGE_BYTES,
                             true);
}

uint64_t blocks_count(void)
{
    return device.count;
}

uint32_t blocks_generation(uint64_t block)
{
    return device.generations[block % BUCKETS];
}

/* How far after `first` the nearest block of the first `batches` is, or `most`. */
static uint64_t distance_to_busy(uint64_t first, uint64_t most, size_t batches)
{
    for (const struct batch *batch = device.batches; batch < device.batches + batches; batch++)
        for (uint32_t i = 0; i < batch->count; i++)
            most = min_u64(most, batch->items[i].block - first); /* earlier ones wrap round */
    return most;
}

static bool is_busy(uint64_t block, size_t batches)
{
    return device.busy[block % BUCKETS] && distance_to_busy(block, 1, batches) == 0;
}

uint64_t blocks_alike(uint64_t first, uint64_t most, bool *are_holes)
{
    *are_holes = direct_is_hole(first) && !is_busy(first, STORE_REQUESTS);
    uint64_t count = 1;
    while (count < most && direct_is_hole(first + count) == *are_holes)
        count++;
    return *are_holes && count > 1 ? distance_to_busy(first, count, STORE_REQUESTS) : count;
}

/* Adds to a batch among those from `index` to `end`. Returns that batch's index, or `end`. */
static size_t add_item(size_t index, size_t end, uint32_t room, struct item item)
{
    for (; index < end; index++) {
        struct batch *batch = &device.batches[index];
        if (batch->is_asked || batch->due_ns || batch->count == room)
            continue;
        batch->items[batch->count++] = item;
        device.busy[item.block % BUCKETS]++;
        item.outcome->pending++;
        break;
    }
    return index;
}

size_t blocks_read(uint64_t first, size_t count, char *pages, struct outcome *outcome)
{
    size_t settled = 0;
    while (settled < min_u64(count, DIRECT_RUN_PAGES) && !is_busy(first + settled, STORE_REQUESTS))
        settled++;
    if (settled == 0)
        return 0;
    if (direct_is_hole(first)) {
        memset(pages, 0, PAGE_BYTES);
        return 1;
    }
    size_t read = direct_read(first, settled, pages);
    stat_add(&device.channel->stats.values[STAT_REMOTE_READS], read);
    if (read > 0)
        return read;
    struct item item = {.block = (uint32_t)first, .page = pages, .outcome = outcome};
    return add_item(STORE_REQUESTS, SHARE_REQUEST, FETCH_PAGES, item) < SHARE_REQUEST;
}

/* Not page_is_zero(): a client's data lies at any alignment. */
static bool is_zeros(const char *page)
{
    return page[0] == 0 && memcmp(page, page + 1, PAGE_BYTES - 1) == 0;
}

bool blocks_write(uint64_t block, const void *page, struct outcome *outcome)
{
    if (is_busy(block, SHARE_REQUEST))
        return false;
    struct item item = {
        .block = (uint32_t)block, .is_trim = !page || is_zeros(page), .outcome = outcome};
    if (item.is_trim && direct_is_hole(block))
        return true;
    size_t index = add_item(0, STORE_REQUESTS, REQUEST_PAGES, item);
    if (index == STORE_REQUESTS)
        return false;
    if (!item.is_trim)
        memcpy(channel_data(device.channel, index, device.batches[index].count - 1), page,
               PAGE_BYTES);
    device.generations[block % BUCKETS]++;
    return true;
}

void blocks_abandon(const void *start, size_t length)
{
    for (struct batch *batch = device.batches; batch < device.batches + SHARE_REQUEST; batch++)
        for (uint32_t i = 0; i < batch->count; i++)
            if ((uintptr_t)batch->items[i].outcome - (uintptr_t)start < length)
                batch->items[i].outcome = NULL;
}

static void ask(size_t index, uint64_t now)
{
    struct batch *batch = &device.batches[index];
    struct request *request = &device.channel->requests[index];
    request->verb = index < STORE_REQUESTS ? VERB_STORE : VERB_FETCH;
    request->count = batch->count;
    for (uint32_t i = 0; i < batch->count; i++)
        request->items[i] = (struct request_item){
            .hold = batch->items[i].block + 1,
            .flags = batch->items[i].is_trim ? EXPORT_ITEM_TRIM : 0,
        };
    batch->is_asked = true;
    batch->begun_ns = batch->due_ns ? batch->begun_ns : now;
    atomic_store(&request->phase, PHASE_ASKED);
}

static void publish_waits(void)
{
    uint64_t since_ns = UINT64_MAX;
    uint32_t reads = 0;
    for (size_t index = 0; index < SHARE_REQUEST; index++) {
        const struct batch *batch = &device.batches[index];
        since_ns = batch->count ? min_u64(since_ns, batch->begun_ns) : since_ns;
        reads += index < STORE_REQUESTS ? 0 : batch->count;
    }
    struct condition *condition = &device.channel->condition;
    uint32_t cause = since_ns == UINT64_MAX ? WAIT_NONE : WAIT_FOR_PAGE;
    stat_set(&condition->waiting_since_ns, cause == WAIT_NONE ? 0 : since_ns);
    atomic_store_explicit(&condition->waiting_for, cause, memory_order_relaxed);
    atomic_store_explicit(&condition->waiting_reads, reads, memory_order_relaxed);
}

static uint64_t time_to_ask(size_t index)
{
    const struct batch *batch = &device.batches[index];
    if (index >= STORE_REQUESTS || batch->due_ns || batch->count == REQUEST_PAGES)
        return batch->due_ns;
    uint64_t time_ns = 0;
    for (const struct batch *other = device.batches; other < device.batches + STORE_REQUESTS;
         other++)
        time_ns = other->is_asked ? max_u64(time_ns, other->begun_ns + GATHER_NS) : time_ns;
    return time_ns;
}

uint64_t blocks_submit(uint64_t now)
{
    uint64_t patience_ns = UINT64_MAX;
    bool has_asked = false;
    for (size_t index = 0; index < SHARE_REQUEST; index++) {
        const struct batch *batch = &device.batches[index];
        if (batch->is_asked || batch->count == 0)
            continue;
        uint64_t time_ns = time_to_ask(index);
        if (now < time_ns) {
            patience_ns = min_u64(patience_ns, time_ns - now);
        } else {
            ask(index, now);
            has_asked = true;
        }
    }
    if (has_asked && !atomic_load(export_host_watching(device.channel)))
        link_ring();
    if (has_asked)
        publish_waits();
    return patience_ns;
}

static void end_item(const struct item *item, uint32_t error)
{
    device.busy[item->block % BUCKETS]--;
    if (!item->outcome)
        return;
    item->outcome->pending--;
    item->outcome->error = error ? error : item->outcome->error;
}

static void finish_fetch(size_t index)
{
    struct batch *batch = &device.batches[index];
    for (uint32_t i = 0; i < batch->count; i++) {
        uint32_t record = device.channel->requests[index].items[i].record;
        bool is_lost = record == 0 || record == RECORD_LOST;
        if (!is_lost && batch->items[i].outcome)
            memcpy(batch->items[i].page, channel_data(device.channel, index, i), PAGE_BYTES);
        stat_add(&device.channel->stats.values[STAT_REMOTE_READS], !is_lost);
        end_item(&batch->items[i], is_lost ? EIO : 0);
    }
    batch->count = 0;
}

/* Whether the blades have been full for long enough to say so. Once they have, later writes fail
 * at once, until a trim or a pause. */
static bool is_full_for_good(struct batch *batch, const struct request *answer, uint64_t now)
{
    bool is_full = false;
    for (uint32_t i = 0; i < batch->count; i++) {
        is_full |= (answer->items[i].flags & EXPORT_ITEM_FULL) != 0;
        if (batch->items[i].is_trim || answer->items[i].flags & EXPORT_ITEM_LATER)
            device.known_full_until_ns = 0;
    }
    if (!is_full || !batch->full_since_ns)
        batch->full_since_ns = is_full ? now : 0;
    if (!is_full ||
        (now >= device.known_full_until_ns && now - batch->full_since_ns < FULL_PATIENCE_NS))
        return false;
    device.known_full_until_ns = now + FULL_MEMORY_NS;
    return true;
}

/* What was refused moves to the front, to be asked again. */
static void finish_store(size_t index, uint64_t now)
{
    struct batch *batch = &device.batches[index];
    const struct request *answer = &device.channel->requests[index];
    bool gives_up = is_full_for_good(batch, answer, now);
    uint32_t left = 0;
    for (uint32_t i = 0; i < batch->count; i++) {
        const struct item *item = &batch->items[i];
        bool is_stored = !item->is_trim && answer->items[i].record != 0;
        stat_add(&device.channel->stats.values[STAT_REMOTE_WRITES], is_stored);
        if (is_stored || item->is_trim || gives_up) {
            end_item(item, is_stored || item->is_trim ? 0 : ENOSPC);
            continue;
        }
        memmove(channel_data(device.channel, index, left), channel_data(device.channel, index, i),
                PAGE_BYTES);
        batch->items[left++] = *item;
    }
    batch->count = left;
    batch->due_ns = left ? now + RETRY_NS : 0;
    batch->full_since_ns = left ? batch->full_since_ns : 0;
}

bool blocks_collect(uint64_t now)
{
    bool any = false;
    for (size_t index = 0; index < SHARE_REQUEST; index++) {
        _Atomic uint32_t *phase = &device.channel->requests[index].phase;
        if (!device.batches[index].is_asked || atomic_load(phase) != PHASE_ANSWERED)
            continue;
        if (index < STORE_REQUESTS)
            finish_store(index, now);
        else
            finish_fetch(index);
        device.batches[index].is_asked = false;
        any = true;
    }
    if (any)
        publish_waits();
    return any;
}
