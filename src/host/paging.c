/* Only the first item of a guest's read has a thread waiting for it. The others are read-ahead,
 * which is left out if it is late, so that a healthy page never waits for a dead blade. */
#include "host/paging.h"

#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "host/balance.h"
#include "host/connection.h"
#include "host/export.h"
#include "host/frames.h"
#include "host/storing.h"

#define REFILLED_LIFE 2
#define READ_AHEAD_PATIENCE_NS MILLISECONDS(10)
#define CROWDED_PATIENCE_NS MILLISECONDS(100)
#define STUCK_AFTER_NS SECONDS(1)

static void answer(struct task *task)
{
    struct request *request = &task->guest->channel->requests[task->index];
    for (uint32_t i = 0; i < task->count; i++)
        request->items[i].record = task->items[i].record;
    request->remote_reads = task->remote_reads;
    task->stage = TASK_IDLE;
    connection_answer(task->guest, task->index);
}

static void note_loss(struct task *task)
{
    struct guest *guest = task->guest;
    guest->checkup.lost_pages += task->verb == VERB_FETCH; /* a failed fill is followed by one */
    if (log_is_due(&guest->lost_warned_ns))
        log_error("guest %s (pid %lld) touched a lost page, and gets a memory error",
                  guest->header->name, (long long)guest->header->pid);
}

static bool install_frame(struct group *group, uint32_t record, const void *page)
{
    struct host *host = group->host;
    if (!frame_fill(group, record, page))
        return false;
    group->notes[record].life = host->options->policy == POLICY_ROUND_ROBIN ? 0 : REFILLED_LIFE;
    host->upkeep.keeps_copies = true;
    group->notes[record].users--;
    if (!vault_has_plenty(host->vault))
        record_drop_deposit(group, record);
    group->notes[record].users++;
    return true;
}

/* A guest whose fill fails makes the page private and fetches it, which needs no room here. */
static void take_page(struct task *task, uint32_t position)
{
    struct guest *guest = task->guest;
    const struct vault_page *page = &task->transfer.pages[position];
    uint32_t record = (uint32_t)page->tag, item = task->item_of_page[position];
    bool is_good = !page->lost && (task->transfer.arrived >> position & 1);
    if (is_good && task->verb == VERB_FILL)
        is_good = install_frame(guest->group, record, page->data);
    else if (is_good)
        connection_grant_arena(guest, record_refresh_place(guest->group, record));
    else if (page->lost && item == 0)
        note_loss(task);
    task->remote_reads += is_good;
    if (!is_good)
        task->items[item].record = RECORD_LOST;
}

static void release_page(struct task *task, uint32_t position)
{
    uint32_t record = (uint32_t)task->transfer.pages[position].tag;
    if (task->verb == VERB_FILL)
        task->guest->group->notes[record].filling = false;
    record_end_use(task->guest->group, record);
}

static void end_get(struct task *task)
{
    for (uint32_t i = 0; i < task->transfer.count; i++)
        release_page(task, i);
    loop_stop_timer(task->guest->host->loop, &task->patience);
    free(task->buffer);
    task->buffer = NULL;
    task->stage = TASK_IDLE;
}

static void resume_fills(const struct group *group)
{
    struct guest *guest;
    TAILQ_FOREACH (guest, &group->host->guests, link)
        if (guest->group == group)
            paging_resume_all(guest);
    balance_soon(group->host);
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
    for (uint32_t i = 0; i < transfer->count; i++)
        take_page(task, i);
    end_get(task);
    answer(task);
    stay_awake_for(task->guest);
    if (task->verb == VERB_FILL)
        resume_fills(task->guest->group);
}

static bool has_first_item(const struct task *task)
{
    return task->item_of_page[0] != 0 || (task->transfer.arrived & 1) ||
           task->transfer.pages[0].lost;
}

/* The frames that were to be read ahead must not stay spoken for: others may need them. */
static void ask_for_first_alone(struct task *task)
{
    for (uint32_t i = 1; i < task->transfer.count; i++) {
        take_page(task, i);
        release_page(task, i);
    }
    task->transfer.count = 1;
    vault_get(task->guest->host->vault, &task->transfer);
    resume_fills(task->guest->group);
    connection_ring(task->guest);
}

static void on_impatience(struct timer *timer)
{
    struct task *task = CONTAINER_OF(timer, struct task, patience);
    struct host *host = task->guest->host;
    uint64_t age_ns = now_ns() - task->started_ns;
    if (has_first_item(task)) {
        vault_cancel_get(host->vault, &task->transfer);
        finish_get(&task->transfer);
    } else if (task->verb == VERB_FILL && age_ns > STUCK_AFTER_NS) {
        vault_cancel_get(host->vault, &task->transfer);
        ask_for_first_alone(task);
    } else {
        loop_start_timer(host->loop, timer, min_u64(age_ns / 2, STUCK_AFTER_NS / 4));
    }
}

static void add_item(struct task *task, uint32_t item)
{
    struct group *group = task->guest->group;
    bool is_fill = task->verb == VERB_FILL;
    uint32_t record = task->items[item].record = guest_record(task->guest, task->items[item].hold);
    /* Without a record, the page was discarded after the guest had asked. */
    if (!record || (is_fill && !task->buffer)) {
        task->items[item].record = RECORD_LOST;
        return;
    }
    if (is_fill ? group->records[record].filled || group->notes[record].filling
                : frame_read(group, record, task_data(task, item)))
        return;
    group->notes[record].filling |= is_fill;
    group->notes[record].users++;
    task_add_page(task, item,
                  (struct vault_page){.data = is_fill ? task->buffer + item * PAGE_BYTES
                                                      : task_data(task, item),
                                      .tag = record,
                                      .deposit = group->records[record].deposit});
}

static void start_get(struct task *task)
{
    struct guest *guest = task->guest;
    /* A frame's bytes must not pass through memory that one guest can write. */
    task->buffer = task->verb == VERB_FILL ? malloc(task->count * PAGE_BYTES) : NULL;
    task_begin_transfer(task, finish_get);
    for (uint32_t i = 0; i < task->count; i++)
        add_item(task, i);
    if (task->transfer.count == 0) {
        end_get(task);
        answer(task);
        return;
    }
    task->stage = TASK_GETTING;
    vault_get(guest->host->vault, &task->transfer);
    /* An export needs every item. */
    if (task->item_of_page[task->transfer.count - 1] > 0 && !guest_is_export(guest)) {
        task->patience.expired = on_impatience;
        loop_start_timer(guest->host->loop, &task->patience, READ_AHEAD_PATIENCE_NS);
    }
    stay_awake_for(guest);
}

static void resume(struct task *task)
{
    if (task->stage != TASK_WAITING)
        return;
    struct guest *guest = task->guest;
    bool another_guest_asked_first =
        guest->group->notes[guest_record(guest, task->items[0].hold)].filling;
    if (!another_guest_asked_first && balance_has_room_for_frames(guest->host))
        start_get(task);
}

static void cancel(struct task *task)
{
    if (task->stage == TASK_GETTING) {
        vault_cancel_get(task->guest->host->vault, &task->transfer);
        end_get(task);
    } else if (task->stage == TASK_WAITING) {
        task->stage = TASK_IDLE;
    }
}

static bool all_reads_are_busy(const struct guest *guest)
{
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        if (guest->tasks[i].stage == TASK_IDLE)
            return false;
    return true;
}

/* Frees a request, in case a thread whose page is healthy has found none. */
static void put_off_oldest(struct timer *timer)
{
    struct guest *guest = CONTAINER_OF(timer, struct guest, crowded);
    if (!all_reads_are_busy(guest))
        return;
    struct task *oldest = NULL;
    for (struct task *task = &guest->tasks[STORE_REQUESTS]; task < &guest->tasks[SHARE_REQUEST];
         task++)
        if (task->items[0].flags & ITEM_MAY_BE_PUT_OFF &&
            (!oldest || task->started_ns < oldest->started_ns))
            oldest = task;
    if (!oldest)
        return;
    cancel(oldest);
    for (uint32_t i = 0; i < oldest->count; i++)
        oldest->items[i].record = 0;
    answer(oldest);
}

void paging_start(struct task *task, const struct request *request)
{
    task->verb = request->verb;
    task->count = request->count;
    task->remote_reads = 0;
    task->started_ns = now_ns();
    for (uint32_t i = 0; i < task->count; i++)
        task->items[i] = (struct request_item){request->items[i].hold, request->items[i].flags, 0};
    if (task->verb == VERB_STORE) {
        storing_start(task);
    } else if (task->verb == VERB_FETCH) {
        start_get(task);
    } else {
        task->stage = TASK_WAITING;
        resume(task);
    }
    struct guest *guest = task->guest;
    if (task->verb != VERB_STORE && all_reads_are_busy(guest)) {
        guest->crowded.expired = put_off_oldest;
        loop_start_timer(guest->host->loop, &guest->crowded, CROWDED_PATIENCE_NS);
    }
}

void paging_resume_all(struct guest *guest)
{
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        resume(&guest->tasks[i]);
}

void paging_cancel_all(struct guest *guest)
{
    loop_stop_timer(guest->host->loop, &guest->crowded);
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        cancel(&guest->tasks[i]);
}
