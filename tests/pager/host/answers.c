#include "host/answers.h"

#include "host/records.h"
#include "report.h"
#include "scenario.h"

static bool refuses;

static uint32_t find_equal_frame(struct content content)
{
    uint32_t frame = host_find_frame(content_checksum(content));
    return frame && content_equal(host_record_content(frame), content) ? frame : 0;
}

static uint32_t store(struct request_item *item, char *page)
{
    struct content content = content_read(page);
    uint32_t old = host_record_of(item->hold);
    if ((item->flags & ITEM_UNCHANGED) && old && !scenario.is_old_host) {
        require(content_equal(host_record_content(old), content),
                "a page that has changed is called clean");
        bool is_there = !host_record_is_lost(old) && !one_in(16);
        meet(is_there ? CLEAN_PAGE_CONFIRMED : OLD_COPY_LOST);
        if (is_there)
            return old;
    }
    item->flags &= ~ITEM_UNCHANGED;
    if (refuses && !one_in(4)) {
        meet(STORE_REFUSED);
        return 0;
    }
    meet(PAGE_STORED);
    uint32_t record = find_equal_frame(content);
    record = record ? record : host_record_create(content, false);
    host_bind(item->hold, record);
    return record;
}

static uint32_t share(struct request_item *item, char *page)
{
    struct content content = content_read(page);
    uint32_t frame = find_equal_frame(content);
    if (!frame && (item->flags & ITEM_MAY_CREATE) && !(refuses && one_in(4)))
        frame = host_record_create(content, true);
    host_bind(item->hold, frame);
    return frame;
}

static uint32_t readable_record(const struct request_item *item)
{
    uint32_t record = host_record_of(item->hold);
    return record && !host_record_is_lost(record) ? record : RECORD_LOST;
}

static uint32_t fetch(struct request_item *item, char *page)
{
    uint32_t record = readable_record(item);
    if (record != RECORD_LOST) {
        meet(PAGE_FETCHED);
        content_write(page, host_record_content(record));
    }
    return record;
}

static uint32_t fill(struct request_item *item, char *unused)
{
    (void)unused;
    uint32_t record = readable_record(item);
    if (record != RECORD_LOST) {
        meet(FRAME_FILLED);
        host_fill_frame(record);
    }
    return record;
}

static void answer_offer(struct offer *offer)
{
    bool has_twins = one_in(2);
    for (size_t i = 0; i < SHARE_PAGES; i++) {
        has_twins ^= one_in(24);
        uint32_t frame = offer->hashes[i] ? host_find_frame(offer->hashes[i]) : 0;
        offer->answers[i] = frame ? frame : offer->hashes[i] && has_twins ? RECORD_TWIN : 0;
    }
}

void host_perform(struct channel *channel, size_t index, struct request *copy, bool is_obliging)
{
    static uint32_t (*const verbs[])(struct request_item *, char *) = {
        [VERB_STORE] = store, [VERB_FETCH] = fetch, [VERB_FILL] = fill, [VERB_SHARE] = share};
    refuses = !is_obliging && one_in(scenario.refuses_one_in);
    bool reads = copy->verb == VERB_FETCH || copy->verb == VERB_FILL;
    bool puts_off = reads && refuses && (channel->terms.features & HOST_PUTS_OFF_READS) &&
                    (copy->items[0].flags & ITEM_MAY_BE_PUT_OFF);
    if (puts_off)
        meet(READ_PUT_OFF);
    if (copy->verb == VERB_OFFER) {
        answer_offer((struct offer *)channel_data(channel, index, 0));
        return;
    }
    for (uint32_t i = 0; i < copy->count; i++) {
        struct request_item *item = &copy->items[i];
        bool is_too_slow = reads && i > 0 && one_in(32); /* the first is not kept waiting */
        item->record = puts_off      ? 0
                       : is_too_slow ? RECORD_LOST
                                     : verbs[copy->verb](item, channel_data(channel, index, i));
    }
}
