/* Keeping a deposit in place of writing its page again.
 *
 * The caller is about to let go of its own copy, so "the blade was there a moment ago" will not do:
 * each blade with a copy must answer a check that was sent after the put began. What the table
 * knows is looked at again whenever the put advances, up to its end.
 */
#include "host/vault/internal.h"

static bool is_reliable(const struct vault *vault, int blade, const struct deposit *deposit)
{
    return (vault->up & ~vault->slow & bit_at(blade)) &&
           !link_is_leaving(vault->blades[blade].link) && blade_excess_bytes(vault, blade) == 0 &&
           deposit->key >= record_of(vault, blade)->written_off_below;
}

/* The blades with a copy, or none if there is any doubt about one of them. */
static blade_set reliable_copies(const struct task *task, int position)
{
    const struct vault *vault = task->vault;
    const struct vault_page *page = &task->request->pages[position];
    if (!deposit_is_live(vault, page->deposit))
        return 0;
    const struct deposit *deposit = deposit_at(vault, page->deposit);
    if (deposit->checksum != page->checksum || deposit->group != task->request->group ||
        (deposit->flags & DEPOSIT_DAMAGED))
        return 0;
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    FOR_EACH_BIT (blade, stored)
        if (!is_reliable(vault, blade, deposit))
            return 0;
    return stored;
}

static void check_finished(struct transfer *transfer)
{
    struct task *task = transfer->task;
    if (!task)
        return;
    for (uint32_t i = 0; i < transfer->request.count; i++) {
        struct task_page *page = &task->pages[transfer->positions[i]];
        page->asked &= ~bit_at(transfer->blade);
        if (transfer->request.items[i].status != 0)
            page->failed |= bit_at(transfer->blade);
    }
    task->advance(task);
}

void keep_start(struct task *task)
{
    struct transfer *transfers[MAX_BLADES];
    blade_set chosen = 0;
    for (int position = 0; position < (int)task->request->count; position++) {
        uint32_t number = task->request->pages[position].deposit;
        blade_set copies = reliable_copies(task, position);
        if (!copies)
            continue;
        task->keeping |= bit_at(position);
        task->pages[position] = (struct task_page){
            .key = deposit_at(task->vault, number)->key, .asked = copies, .checked = copies};
        FOR_EACH_BIT (blade, copies) {
            if (!(chosen & bit_at(blade)))
                transfers[blade] =
                    transfer_create(task->vault, blade, STORE_CHECK, task, check_finished);
            if (!transfers[blade]) {
                task->pages[position].failed |= bit_at(blade);
                continue;
            }
            chosen |= bit_at(blade);
            transfer_add(transfers[blade], number, position);
        }
    }
    FOR_EACH_BIT (blade, chosen)
        transfer_submit(transfers[blade]);
}

bool keep_is_possible(const struct task *task, int position)
{
    const struct task_page *page = &task->pages[position];
    return !page->failed && reliable_copies(task, position) == page->checked &&
           deposit_at(task->vault, task->request->pages[position].deposit)->key == page->key;
}
