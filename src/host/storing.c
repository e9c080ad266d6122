/* A guest's bytes only ever go into a new record. If it says that a page is unchanged, its hold
 * stays on the old record when the vault confirms that copy, and moves to the new one when the
 * vault has to write. So a guest that is wrong about it spoils no page but its own. */
#include "host/storing.h"

#include "base/log.h"
#include "host/connection.h"
#include "host/frames.h"

static void answer(struct task *task)
{
    struct request *request = &task->guest->channel->requests[task->index];
    for (uint32_t i = 0; i < task->count; i++) {
        request->items[i].record = task->items[i].record;
        /* The other flags stay, since the next host may yet have to repeat the request. */
        request->items[i].flags = task->items[i].flags;
    }
    connection_answer(task->guest, task->index);
}

static void settle(struct guest *guest, struct request_item *item, uint32_t record, bool written)
{
    item->record = record;
    item->flags |= written ? 0 : ITEM_UNCHANGED;
    guest_bind(guest, item->hold, record);
}

static void warn_of_full_blades(struct guest *guest)
{
    if (log_is_due(&guest->host->full_warned_ns))
        log_warning("every blade is full or down, so pages of %s stay local, over budget; add "
                    "capacity with `memblade set`, or give the host a --spill file",
                    guest->header->name);
}

static void finish_page(struct task *task, uint32_t position)
{
    struct guest *guest = task->guest;
    struct group *group = guest->group;
    const struct vault_page *page = &task->transfer.pages[position];
    uint32_t fresh = (uint32_t)page->tag, old = task->old_records[position];
    bool kept = old && page->deposit && page->deposit == group->records[old].deposit;
    if (!kept)
        record_set_deposit(group, fresh, page->deposit);
    if (!page->deposit) {
        warn_of_full_blades(guest);
    } else if (guest->socket.active) {
        settle(guest, &task->items[task->item_of_page[position]], kept ? old : fresh, !kept);
        connection_grant_arena(guest, record_refresh_place(group, kept ? old : fresh));
    }
    record_end_use(group, fresh);
    if (old)
        record_end_use(group, old);
}

static void finish(struct vault_request *transfer)
{
    struct task *task = CONTAINER_OF(transfer, struct task, transfer);
    for (uint32_t i = 0; i < transfer->count; i++)
        finish_page(task, i);
    task->stage = TASK_IDLE;
    if (task->guest->socket.active)
        answer(task);
    guest_free_if_finished(task->guest);
}

static void add_page(struct task *task, uint32_t index, uint64_t checksum, uint32_t old)
{
    struct group *group = task->guest->group;
    uint32_t fresh = record_create(group, checksum, false);
    if (!fresh)
        return;
    group->notes[fresh].is_private = task->items[index].flags & ITEM_PRIVATE;
    group->notes[fresh].users++;
    if (old)
        group->notes[old].users++;
    task->old_records[task->transfer.count] = old;
    task_add_page(task, index,
                  (struct vault_page){.data = task_data(task, index),
                                      .checksum = checksum,
                                      .tag = fresh,
                                      .deposit = old ? group->records[old].deposit : 0});
}

/* The record that the item may stay with, or 0. */
static uint32_t unchanged_record(const struct guest *guest, const struct request_item *item)
{
    uint32_t record = item->flags & ITEM_UNCHANGED ? guest_record(guest, item->hold) : 0;
    return !(item->flags & ITEM_PRIVATE) || guest->group->notes[record].is_private ? record : 0;
}

static void start_item(struct task *task, uint32_t index)
{
    struct guest *guest = task->guest;
    struct group *group = guest->group;
    struct request_item *item = &task->items[index];
    uint32_t old = unchanged_record(guest, item);
    item->flags &= ~(uint32_t)ITEM_UNCHANGED;
    if (old && group->records[old].filled) {
        settle(guest, item, old, false);
    } else if (old) {
        add_page(task, index, group->records[old].checksum, old);
    } else if (guest_reserve_hold(guest, item->hold)) {
        guest_unbind(guest, item->hold);
        const char *page = task_data(task, index);
        uint64_t checksum = page_checksum(page);
        uint32_t likely = index > 0 ? item[-1].record + 1 : 0;
        uint32_t frame = item->flags & ITEM_PRIVATE ? 0 : frame_find(group, checksum, page, likely);
        if (frame)
            settle(guest, item, frame, false);
        else
            add_page(task, index, checksum, 0);
    }
}

void storing_start(struct task *task)
{
    uint32_t flags = 0;
    task_begin_transfer(task, finish);
    for (uint32_t i = 0; i < task->count; i++) {
        flags |= task->items[i].flags;
        start_item(task, i);
    }
    if (task->transfer.count == 0) {
        answer(task);
        return;
    }
    task->transfer.dedup =
        !(flags & ITEM_PRIVATE) && (task->guest->group->sharing || (flags & ITEM_INHERITED));
    task->stage = TASK_PUTTING;
    vault_put(task->guest->host->vault, &task->transfer);
}
