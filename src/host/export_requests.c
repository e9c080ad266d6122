/* Serving an export's channel. Unlike an agent, an export has no other copy of what it overwrites,
 * so a hold keeps its record until the new page is stored. A request that a new host does again
 * has the same effect, since the export asks nothing else of those blocks until it is answered. */
#include <errno.h>

#include "base/log.h"
#include "base/spin.h"
#include "base/swap_safety.h"
#include "host/connection.h"
#include "host/export.h"
#include "host/paging.h"

/* While writes come back to back, the host looks for the next instead of waiting to be rung. */
static struct lookout {
    struct timer timer;
    struct host *host;
    struct spinner spinner;
    uint64_t until_ns;
} lookout;

static void stay_awake_for(const struct guest *guest);

static void answer_store(struct task *task)
{
    struct request *request = &task->guest->channel->requests[task->index];
    for (uint32_t i = 0; i < task->count; i++)
        request->items[i] = task->items[i];
    connection_answer(task->guest, task->index);
}

static void note_refusal(struct guest *guest, struct request_item *item)
{
    bool is_full = !vault_awaits_a_store(guest->host->vault);
    item->flags |= is_full ? EXPORT_ITEM_FULL : EXPORT_ITEM_LATER;
    export_header_of(guest)->is_full = is_full;
    if (is_full && log_is_due(&guest->host->full_warned_ns))
        log_warning("every blade is full, so writes to export %s fail; add capacity with "
                    "`memblade set`, or give the host a --spill file",
                    guest->header->name);
}

static void settle_page(struct task *task, uint32_t position)
{
    struct guest *guest = task->guest;
    struct group *group = guest->group;
    const struct vault_page *page = &task->transfer.pages[position];
    struct request_item *item = &task->items[task->item_of_page[position]];
    uint32_t record = (uint32_t)page->tag;
    record_set_deposit(group, record, page->deposit);
    /* Once its connection has ended, the block may be another process's to write. */
    if (guest->socket.active && page->deposit) {
        guest_bind(guest, item->hold, item->record = record);
        connection_grant_arena(guest, group->records[record].arena);
    } else if (guest->socket.active) {
        note_refusal(guest, item);
    }
    group->notes[record].users--;
    record_release_if_unused(group, record);
}

static void finish_store(struct vault_request *transfer)
{
    struct task *task = CONTAINER_OF(transfer, struct task, transfer);
    struct guest *guest = task->guest;
    export_header_of(guest)->is_full = false;
    for (uint32_t i = 0; i < transfer->count; i++)
        settle_page(task, i);
    task->stage = TASK_IDLE;
    if (guest->socket.active) {
        answer_store(task);
        stay_awake_for(guest);
    }
    guest_free_if_finished(guest);
}

static void add_page(struct task *task, uint32_t item)
{
    struct group *group = task->guest->group;
    char *data = channel_data(task->guest->channel, task->index, item);
    uint64_t checksum = page_checksum(data);
    uint32_t record = record_create(group, checksum, false);
    if (!record) {
        note_refusal(task->guest, &task->items[item]);
        return;
    }
    group->notes[record].users++;
    task->item_of_page[task->transfer.count] = (uint8_t)item;
    task->transfer.pages[task->transfer.count++] =
        (struct vault_page){.data = data, .checksum = checksum, .tag = record};
}

static void start_store(struct task *task, const struct request *request)
{
    struct guest *guest = task->guest;
    task->verb = VERB_STORE;
    task->count = request->count;
    task->transfer.group = guest->group->id;
    task->transfer.dedup = guest->group->sharing;
    task->transfer.count = 0;
    task->transfer.done = finish_store;
    for (uint32_t i = 0; i < task->count; i++) {
        uint32_t trim = request->items[i].flags & EXPORT_ITEM_TRIM;
        task->items[i] = (struct request_item){.hold = request->items[i].hold, .flags = trim};
        if (!trim) {
            add_page(task, i);
            continue;
        }
        guest_unbind(guest, task->items[i].hold);
        export_header_of(guest)->is_full = false;
    }
    if (task->transfer.count == 0) {
        answer_store(task);
        return;
    }
    task->stage = TASK_PUTTING;
    vault_put(guest->host->vault, &task->transfer);
}

static bool is_well_formed(const struct guest *guest, const struct request *request)
{
    for (uint32_t i = 0; i < request->count; i++)
        if (request->items[i].hold > export_header_of(guest)->blocks ||
            request->items[i].hold >= guest->hold_capacity)
            return false;
    return request->verb == VERB_STORE || request->verb == VERB_FETCH;
}

/* Returns whether anything was asked. */
static bool serve(struct guest *guest)
{
    struct request request;
    bool was_asked = false;
    for (size_t index = SHARE_REQUEST; index-- > 0;) { /* reads first */
        struct task *task = &guest->tasks[index];
        int taken =
            task->stage == TASK_IDLE ? channel_take_request(guest->channel, index, &request) : 0;
        if (taken == 0)
            continue;
        if (taken < 0 || !is_well_formed(guest, &request)) {
            log_warning("export %s sent a malformed request, and is cut off", guest->header->name);
            guest->host->refused_peers++;
            connection_end(guest);
            return false;
        }
        if (request.verb == VERB_STORE)
            start_store(task, &request);
        else
            paging_start(task, &request);
        was_asked = true;
    }
    return was_asked;
}

static void look_out(struct timer *timer)
{
    uint64_t now = now_ns();
    bool goes_on = now < lookout.until_ns && spin_is_welcome(&lookout.spinner, now);
    bool was_asked = false;
    struct guest *guest;
    TAILQ_FOREACH (guest, &lookout.host->guests, link) {
        if (!guest->socket.active || !guest_is_export(guest))
            continue;
        if (!goes_on)
            atomic_store(export_host_watching(guest->channel), false);
        was_asked |= serve(guest);
    }
    if (!goes_on)
        return;
    if (was_asked)
        lookout.until_ns = now + SPIN_NS;
    else
        spin_give_way(&lookout.spinner, now);
    loop_start_timer(lookout.host->loop, timer, 0);
}

static void stay_awake_for(const struct guest *guest)
{
    uint64_t now = now_ns();
    if (!guest->channel->watching || !spin_is_welcome(&lookout.spinner, now))
        return;
    lookout.host = guest->host;
    lookout.until_ns = now + SPIN_NS;
    lookout.timer.expired = look_out;
    atomic_store(export_host_watching(guest->channel), true);
    if (!lookout.timer.active)
        loop_start_timer(guest->host->loop, &lookout.timer, 0);
}

static void on_note(struct watch *watch, uint32_t events)
{
    (void)events;
    struct guest *guest = CONTAINER_OF(watch, struct guest, socket);
    struct note note;
    ssize_t length = connection_receive(guest, &note);
    if (length == sizeof(note))
        serve(guest);
    else if (length != -EAGAIN)
        connection_end(guest);
}

void export_start_serving(struct guest *guest)
{
    swap_safety_populate(guest->channel, export_channel_bytes(), true);
    atomic_store(export_host_watching(guest->channel), false);
    guest->socket.ready = on_note;
    serve(guest);
}
