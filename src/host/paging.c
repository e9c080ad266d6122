#include "host/paging.h"

#include <stdlib.h>

#include "base/log.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/frames.h"
#include "host/storing.h"

#define REFILLED_LIFE 2

static void answer(struct task *task)
{
    struct request *request = &task->guest->channel->requests[task->index];
    for (uint32_t i = 0; i < task->count; i++)
        request->items[i].record = task->items[i].record;
    request->remote_reads = task->transfer.count;
    task->stage = TASK_IDLE;
    connection_answer(task->guest, task->index);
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
        record_end_use(task->guest->group, record);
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
    if (!vault_has_plenty(host->vault))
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
    task_begin_transfer(task, finish_get);
    for (uint32_t i = 0; i < task->count; i++) {
        uint32_t record = task->items[i].record = guest_record(task->guest, task->items[i].hold);
        if (!record) { /* the page was discarded after the guest had asked */
            task->items[i].record = RECORD_LOST;
            continue;
        }
        if (task->verb == VERB_FILL ? group->records[record].filled || group->notes[record].filling
                                    : frame_read(group, record, task_data(task, i)))
            continue;
        /* A frame's bytes must not pass through memory that one guest can write. */
        void *data =
            task->verb == VERB_FILL ? must_resize(NULL, 1, PAGE_BYTES) : task_data(task, i);
        group->notes[record].filling |= task->verb == VERB_FILL;
        group->notes[record].users++;
        task_add_page(task, i,
                      (struct vault_page){
                          .data = data, .tag = record, .deposit = group->records[record].deposit});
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
        task->items[i] = (struct request_item){request->items[i].hold, request->items[i].flags, 0};
    if (task->verb == VERB_STORE) {
        storing_start(task);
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
