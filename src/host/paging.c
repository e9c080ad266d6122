#include "host/paging.h"

#include <stdlib.h>

#include "base/log.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/frames.h"

#define REFILLED_LIFE 2

static char *item_data(const struct job *job, uint32_t item)
{
    return channel_data(job->guest->channel, job->index, item);
}

static void answer(struct job *job)
{
    struct request *request = &job->guest->channel->requests[job->index];
    for (uint32_t i = 0; i < job->count; i++)
        request->items[i].record = job->items[i].record;
    request->remote_reads = job->transfer.count;
    job->stage = JOB_IDLE;
    connection_answer(job->guest, job->index);
}

static void begin_transfer(struct job *job, void (*done)(struct vault_request *))
{
    job->transfer.group = job->guest->group->id;
    job->transfer.dedup = job->guest->group->sharing;
    job->transfer.count = 0;
    job->transfer.done = done;
}

static void add_to_transfer(struct job *job, uint32_t item, struct vault_page page)
{
    job->item_of_page[job->transfer.count] = (uint8_t)item;
    job->transfer.pages[job->transfer.count++] = page;
}

static void end_use(struct group *group, uint32_t record)
{
    group->notes[record].users--;
    record_release_if_unused(group, record);
}

static void warn_of_full_blades(struct guest *guest)
{
    if (log_is_due(&guest->host->full_warned_ns))
        log_warning("every blade is full or down, so pages of %s stay local, over budget; add "
                    "capacity with `memblade set`, or give the host a --spill file",
                    guest->header->name);
}

static void finish_store(struct vault_request *transfer)
{
    struct job *job = CONTAINER_OF(transfer, struct job, transfer);
    struct guest *guest = job->guest;
    struct group *group = guest->group;
    for (uint32_t i = 0; i < transfer->count; i++) {
        struct request_item *item = &job->items[job->item_of_page[i]];
        uint32_t record = (uint32_t)transfer->pages[i].tag;
        record_set_deposit(group, record, transfer->pages[i].deposit);
        if (!transfer->pages[i].deposit) {
            warn_of_full_blades(guest);
        } else if (guest->socket.active) {
            guest_bind(guest, item->hold, item->record = record);
            connection_grant_arena(guest, group->records[record].arena);
        }
        end_use(group, record);
    }
    job->stage = JOB_IDLE;
    if (guest->socket.active)
        answer(job);
    guest_free_if_finished(guest);
}

static void start_store(struct job *job)
{
    struct guest *guest = job->guest;
    struct group *group = guest->group;
    begin_transfer(job, finish_store);
    for (uint32_t i = 0, previous = 0; i < job->count; i++) {
        struct request_item *item = &job->items[i];
        if (!guest_reserve_hold(guest, item->hold))
            continue;
        guest_unbind(guest, item->hold);
        uint64_t checksum = page_checksum(item_data(job, i));
        previous = item->record = frame_find(group, checksum, item_data(job, i), previous + 1);
        if (item->record) {
            guest_bind(guest, item->hold, item->record);
            continue;
        }
        uint32_t record = record_create(group, checksum, false);
        if (!record)
            continue;
        group->notes[record].users++;
        add_to_transfer(job, i, (struct vault_page){item_data(job, i), checksum, record, 0, false});
    }
    if (job->transfer.count == 0) {
        answer(job);
        return;
    }
    job->stage = JOB_PUTTING;
    vault_put(guest->host->vault, &job->transfer);
}

static void note_loss(struct job *job, uint32_t item)
{
    struct guest *guest = job->guest;
    job->items[item].record = RECORD_LOST;
    if (item == 0 && log_is_due(&guest->lost_warned_ns))
        log_error("guest %s (pid %lld) touched a lost page, and gets a memory error",
                  guest->header->name, (long long)guest->header->pid);
}

static void end_get(struct job *job)
{
    for (uint32_t i = 0; i < job->transfer.count; i++) {
        uint32_t record = (uint32_t)job->transfer.pages[i].tag;
        if (job->verb == VERB_FILL) {
            free(job->transfer.pages[i].data);
            job->guest->group->notes[record].filling = false;
        }
        end_use(job->guest->group, record);
    }
    job->stage = JOB_IDLE;
}

static void install_frame(struct group *group, uint32_t record, const void *page)
{
    struct host *host = group->host;
    if (!frame_fill(group, record, page))
        return; /* the guest will ask again */
    group->notes[record].life = host->options->policy == POLICY_ROUND_ROBIN ? 0 : REFILLED_LIFE;
    group->notes[record].users--;
    if (!vault_has_plenty(host->vault) || !record_refresh_place(group, record))
        record_drop_deposit(group, record);
    group->notes[record].users++;
}

static void resume_fills(const struct group *group)
{
    struct guest *guest;
    TAILQ_FOREACH (guest, &group->host->guests, link)
        for (size_t i = STORE_REQUESTS; guest->group == group && i < SHARE_REQUEST; i++)
            paging_resume(&guest->jobs[i]);
}

/* A pager that spins is being kept busy, and its reads come back to back. */
static void stay_awake_for(const struct guest *guest)
{
    if (guest->channel->watching)
        loop_stay_awake(guest->host->loop);
}

static void finish_get(struct vault_request *transfer)
{
    struct job *job = CONTAINER_OF(transfer, struct job, transfer);
    struct guest *guest = job->guest;
    for (uint32_t i = 0; i < transfer->count; i++) {
        uint32_t record = (uint32_t)transfer->pages[i].tag;
        if (transfer->pages[i].lost)
            note_loss(job, job->item_of_page[i]);
        else if (job->verb == VERB_FILL)
            install_frame(guest->group, record, transfer->pages[i].data);
        else
            connection_grant_arena(guest, record_refresh_place(guest->group, record));
    }
    end_get(job);
    answer(job);
    stay_awake_for(guest);
    if (job->verb == VERB_FILL) {
        resume_fills(guest->group);
        balance_soon(guest->host);
    }
}

static void start_get(struct job *job)
{
    struct group *group = job->guest->group;
    begin_transfer(job, finish_get);
    for (uint32_t i = 0; i < job->count; i++) {
        uint32_t record = job->items[i].record = guest_record(job->guest, job->items[i].hold);
        if (!record) { /* the page was discarded after the guest had asked */
            job->items[i].record = RECORD_LOST;
            continue;
        }
        if (job->verb == VERB_FILL ? group->records[record].filled || group->notes[record].filling
                                   : frame_read(group, record, item_data(job, i)))
            continue;
        /* A frame's bytes must not pass through memory that one guest can write. */
        void *data = job->verb == VERB_FILL ? must_resize(NULL, 1, PAGE_BYTES) : item_data(job, i);
        group->notes[record].filling |= job->verb == VERB_FILL;
        group->notes[record].users++;
        add_to_transfer(job, i,
                        (struct vault_page){.data = data,
                                            .tag = record,
                                            .deposit = group->records[record].deposit});
    }
    if (job->transfer.count == 0) {
        answer(job);
        return;
    }
    job->stage = JOB_GETTING;
    vault_get(group->host->vault, &job->transfer);
    stay_awake_for(job->guest);
}

void paging_start(struct job *job, const struct request *request)
{
    job->verb = request->verb;
    job->count = request->count;
    for (uint32_t i = 0; i < job->count; i++)
        job->items[i] = (struct request_item){.hold = request->items[i].hold};
    if (job->verb == VERB_STORE) {
        start_store(job);
    } else if (job->verb == VERB_FETCH) {
        start_get(job);
    } else {
        job->stage = JOB_WAITING;
        paging_resume(job);
    }
}

void paging_resume(struct job *job)
{
    if (job->stage != JOB_WAITING)
        return;
    struct guest *guest = job->guest;
    bool another_guest_asked_first =
        guest->group->notes[guest_record(guest, job->items[0].hold)].filling;
    if (!another_guest_asked_first && balance_has_room_for_frames(guest->host))
        start_get(job);
}

void paging_cancel(struct job *job)
{
    if (job->stage == JOB_GETTING) {
        vault_cancel_get(job->guest->host->vault, &job->transfer);
        end_get(job);
    } else if (job->stage == JOB_WAITING) {
        job->stage = JOB_IDLE;
    }
}
