#include "host/sharing.h"

#include <string.h>

#include "base/clock.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/frames.h"

/* A run of another guest's pages that would match the frames just made. */
struct pending_hint {
    struct guest *guest;
    struct hint hint;
};

static struct guest *find_member(const struct group *group, uint32_t serial, struct guest *likely)
{
    if (likely && likely->serial == serial)
        return likely;
    struct guest *guest;
    TAILQ_FOREACH (guest, &group->host->guests, link)
        if (guest->serial == serial && guest->group == group && guest->socket.active)
            return guest;
    return NULL;
}

static void serve_offer(struct guest *guest)
{
    struct group *group = guest->group;
    struct offer *offer = (struct offer *)channel_data(guest->channel, SHARE_REQUEST, 0);
    uint64_t local_pages = balance_local_pages(guest->host);
    struct guest *twin = NULL;
    for (uint32_t i = 0, previous = 0; i < SHARE_PAGES; i++) {
        uint64_t checksum = offer->hashes[i];
        previous = offer->answers[i] =
            checksum ? frame_find(group, checksum, NULL, previous + 1) : 0;
        if (!checksum || previous)
            continue;
        struct sighting here = {frame_key(group, checksum),
                                (offer->first_page + i) & ((1ULL << 36) - 1),
                                guest->serial & ((1U << SIGHTING_GUEST_BITS) - 1)};
        struct sighting *seen = sightings_find(&group->sightings, here.hash);
        if (!seen)
            sightings_add(&group->sightings, here, local_pages);
        else if (!(twin = find_member(group, seen->guest, twin)))
            *seen = here;
        else if (twin != guest || seen->page != here.page)
            offer->answers[i] = RECORD_TWIN;
    }
}

static void send_hint(struct pending_hint *pending)
{
    if (!pending->guest)
        return;
    struct hints *hints = &pending->guest->channel->hints;
    uint32_t written = hints->written, waiting = written - hints->read;
    if (waiting < HINT_COUNT) { /* otherwise its next scan finds the frames */
        hints->ring[written % HINT_COUNT] = pending->hint;
        hints->written = written + 1;
    }
    if (waiting == 0)
        connection_ring(pending->guest);
    pending->guest = NULL;
}

static void tell_twin(struct group *group, uint64_t checksum, struct pending_hint *pending)
{
    struct sighting *seen = sightings_find(&group->sightings, frame_key(group, checksum));
    if (!seen)
        return;
    struct guest *twin = find_member(group, seen->guest, pending->guest);
    uint64_t page = seen->page;
    sightings_remove(&group->sightings, seen);
    /* A hint stays within one leaf of the guest's table. */
    if (twin != pending->guest || page != pending->hint.first_page + pending->hint.count ||
        page % SHARE_PAGES == 0) {
        send_hint(pending);
        *pending = (struct pending_hint){twin, {page, 0}};
    }
    pending->hint.count++;
}

static uint32_t create_frame(struct group *group, const void *guests_page,
                             struct pending_hint *pending)
{
    char page[PAGE_BYTES]; /* the guest could change its own copy between hashing and writing */
    memcpy(page, guests_page, PAGE_BYTES);
    uint64_t checksum = page_checksum(page);
    uint32_t record = record_create(group, checksum, true);
    if (record && !frame_fill(group, record, page)) {
        record_release_if_unused(group, record);
        return 0;
    }
    if (record)
        tell_twin(group, checksum, pending);
    return record;
}

static void serve_share(struct guest *guest, const struct request *request)
{
    struct pending_hint pending = {0};
    for (uint32_t i = 0, record = 0; i < request->count; i++) {
        const struct request_item *item = &request->items[i];
        const char *page = channel_data(guest->channel, SHARE_REQUEST, i);
        bool usable = guest_reserve_hold(guest, item->hold);
        guest_unbind(guest, item->hold);
        record = usable ? frame_find(guest->group, page_checksum(page), page, record + 1) : 0;
        if (usable && !record && (item->flags & ITEM_MAY_CREATE))
            record = create_frame(guest->group, page, &pending);
        if (record)
            guest_bind(guest, item->hold, record);
        guest->just_shared += record != 0;
        guest->channel->requests[SHARE_REQUEST].items[i].record = record;
    }
    send_hint(&pending);
}

void sharing_serve(struct guest *guest, const struct request *request)
{
    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    guest->just_shared = 0;
    if (guest->group->sharing && request->verb == VERB_OFFER)
        serve_offer(guest);
    else if (guest->group->sharing)
        serve_share(guest, request);
    connection_answer(guest, SHARE_REQUEST);
    guest->host->totals[STAT_SCAN_CPU_NS] += clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns;
}
