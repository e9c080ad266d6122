#include "host/paging.h"

#include <stdlib.h>

#include "base/log.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/frames.h"

#define REFILLED_LIFE 2

static char *item_data(const struct task *task, uint32_t item)
{
    return channel_data(task->guest->channel, task->index, item);
}

static void answer(struct task *task)
{
    struct request *request = &task->guest->channel->requests[task->index];
    for (uint32_t i = 0; i < task->count; i++)
        request->items[i].record = task->items[i].record;
    request->remote_reads = task->transfer.count;
    task->stage = TASK_IDLE;
    connection_answer(task->guest, task->index);
}

static void begin_transfer(struct task *task, void (*done)(struct vault_request *))
{
    task->transfer.group = task->guest->group->id;
    task->transfer.dedup = task->guest->group->sharing;
    task->transfer.count = 0;
    task->transfer.done = done;
}

static void add_to_transfer(struct task *task, uint32_t item, struct vault_page page)
{
    task->item_of_page[task->transfer.count] = (uint8_t)item;
    task->transfer.pages[task->transfer.count++] = page;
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
    struct task *task = CONTAINER_OF(transfer, struct task, transfer);
    struct guest *guest = task->guest;
    struct group *group = guest->group;
    for (uint32_t i = 0; i < transfer->count; i++) {
        struct request_item *item = &task->items[task->item_of_page[i]];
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
    task->stage = TASK_IDLE;
    if (guest->socket.active)
        answer(task);
    guest_free_if_finished(guest);
}

static void start_store(struct task *task)
{
    struct guest *guest = task->guest;
    struct group *group = guest->group;
    begin_transfer(task, finish_store);
    for (uint32_t i = 0, previous = 0; i < task->count; i++) {
        struct request_item *item = &task->items[i];
        if (!guest_reserve_hold(guest, item->hold))
            continue;
        guest_unbind(guest, item->hold);
        uint64_t checksum = page_checksum(item_data(task, i));
        previous = item->record = frame_find(group, checksum, item_data(task, i), previous + 1);
        if (item->record) {
            guest_bind(guest, item->hold, item->record);
            continue;
        }
        uint32_t record = record_create(group, checksum, false);
        if (!record)
            continue;
        group->notes[record].users++;
        add_to_transfer(task, i,
                        (struct vault_page){item_data(task, i), checksum, record, 0, false});
    }
    if (task->transfer.count == 0) {
        answer(task);
        return;
    }
    task->stage = TASK_PUTTING;
    vault_put(guest->host->vault, &task->transfer);
}

static void note_loss(struct task *task, uint32_t item)
{
    struct guest *guest = task->guest;
    task->items[item].record = RECORD_LOST;
    if (item == 0 && log_is_due(&guest->lost_warned_ns))
        log_error("guest %s (pid %lld) touched a lost page, and gets a memory error",
                  guest->header->name, (long long)guest->header->pid);
}

static void end_get(struct task *task)
{
    for (uint32_t i = 0; i < task->transfer.count; i++) {
        uint32_t record = (uint32_t)task->transfer.pages[i].tag;
        if (task->verb == VERB_FILL) {
            free(task->transfer.pages[i].data);
            task->guest->group->notes[record].filling = false;
        }
        end_use(task->guest->group, record);
    }
    task->stage = TASK_IDLE;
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
        if (guest->group == group)
            paging_resume_all(guest);
}

/* A pager that spins is being kept busy, and its reads come back to back. */
static void stay_awake_for(const struct guest *guest)
{
    if (guest->channel->watching)
        loop_stay_awake(guest->host->loop);
}

static void finish_get(struct vault_request *transfer)
{
    struct task *task = CONTAINER_OF(transfer, struct task, transfer);
    struct guest *guest = task->guest;
    for (uint32_t i = 0; i < transfer->count; i++) {
        uint32_t record = (uint32_t)transfer->pages[i].tag;
        if (transfer->pages[i].lost)
            note_loss(task, task->item_of_page[i]);
        else if (task->verb == VERB_FILL)
            install_frame(guest->group, record, transfer->pages[i].data);
        else
            connection_grant_arena(guest, record_refresh_place(guest->group, record));
    }
    end_get(task);
    answer(task);
    stay_awake_for(guest);
    if (task->verb == VERB_FILL) {
        resume_fills(guest->group);
        balance_soon(guest->host);
    }
}

static void start_get(struct task *task)
{
    struct group *group = task->guest->group;
    begin_transfer(task, finish_get);
    for (uint32_t i = 0; i < task->count; i++) {
        uint32_t record = task->items[i].record = guest_record(task->guest, task->items[i].hold);
        if (!record) { /* the page was discarded after the guest had asked */
            task->items[i].record = RECORD_LOST;
            continue;
        }
        if (task->verb == VERB_FILL ? group->records[record].filled || group->notes[record].filling
                                    : frame_read(group, record, item_data(task, i)))
            continue;
        /* A frame's bytes must not pass through memory that one guest can write. */
        void *data =
            task->verb == VERB_FILL ? must_resize(NULL, 1, PAGE_BYTES) : item_data(task, i);
        group->notes[record].filling |= task->verb == VERB_FILL;
        group->notes[record].users++;
        add_to_transfer(task, i,
                        (struct vault_page){.data = data,
                                            .tag = record,
                                            .deposit = group->records[record].deposit});
    }
    if (task->transfer.count == 0) {
        answer(task);
        return;
    }
    task->stage = TASK_GETTING;
    vault_get(group->host->vault, &task->transfer);
    stay_awake_for(task->guest);
}

void paging_start(struct task *task, const struct request *request)
{
    task->verb = request->verb;
    task->count = request->count;
    for (uint32_t i = 0; i < task->count; i++)
        task->items[i] = (struct request_item){.hold = request->items[i].hold};
    if (task->verb == VERB_STORE) {
        start_store(task);
    } else if (task->verb == VERB_FETCH) {
        start_get(task);
    } else {
        task->stage = TASK_WAITING;
        paging_resume(task);
    }
}

void paging_resume(struct task *task)
{
    if (task->stage != TASK_WAITING)
        return;
    struct guest *guest = task->guest;
    bool another_guest_asked_first =
        guest->group->notes[guest_record(guest, task->items[0].hold)].filling;
    if (!another_guest_asked_first && balance_has_room_for_frames(guest->host))
        start_get(task);
}

void paging_resume_all(struct guest *guest)
{
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        paging_resume(&guest->tasks[i]);
}

void paging_cancel(struct task *task)
{
    if (task->stage == TASK_GETTING) {
        vault_cancel_get(task->guest->host->vault, &task->transfer);
        end_get(task);
    } else if (task->stage == TASK_WAITING) {
        task->stage = TASK_IDLE;
    }
}
