/* Reading copies. Bytes reach the caller only after they have matched the writer's checksum.
 * A copy that does not is discarded only once another has, or on the operator's word. */
#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

static bool is_same_deposit(const struct task *task, int position)
{
    uint32_t number = task->request->pages[position].deposit;
    return deposit_is_live(task->vault, number) &&
           deposit_at(task->vault, number)->key == task->pages[position].key;
}

static void accept_page(const struct transfer *transfer, const struct store_item *item,
                        int position)
{
    struct task *task = transfer->task;
    struct vault *vault = task->vault;
    struct vault_page *page = &task->request->pages[position];
    struct deposit *deposit = deposit_at(vault, page->deposit);
    memcpy(page->data, item->page, PAGE_BYTES);
    task->request->arrived |= bit_at(position);
    task->open_pages &= ~bit_at(position);
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    if (!(stored & bit_at(transfer->blade)))
        return;
    if (item->place) {
        deposit->place = item->place;
        deposit->place_blade = (uint8_t)transfer->blade;
    }
    if (deposit->flags & DEPOSIT_DAMAGED)
        table_set_flags(&vault->table, page->deposit, 0, DEPOSIT_DAMAGED);
    FOR_EACH_BIT (blade, task->pages[position].bad & stored & ~bit_at(transfer->blade)) {
        drop_copy(vault, page->deposit, blade);
        vault->repairs++;
        mend_soon(vault);
    }
}

static void reject_page(const struct transfer *transfer, const struct store_item *item,
                        int position)
{
    struct task *task = transfer->task;
    struct vault *vault = task->vault;
    struct task_page *page = &task->pages[position];
    blade_set blade = bit_at(transfer->blade);
    const struct deposit *deposit = deposit_at(vault, task->request->pages[position].deposit);
    page->failed |= blade;
    /* The mender may have moved the page while we asked for it. */
    if (item->status == -ENOTCONN || !(deposit_blades(deposit, COPY_STORED) & blade & ~page->bad))
        return;
    page->bad |= blade;
    vault->checksum_errors++;
    if (log_is_due(&vault->damage_logged_ns))
        log_warning("%s %s", transfer->link->name,
                    item->status == -ENOENT ? "no longer has a page that it acknowledged"
                                            : "has a page that fails its checksum");
    if (deposit->key < record_of(vault, transfer->blade)->written_off_below)
        drop_copy(vault, task->request->pages[position].deposit, transfer->blade);
}

static void get_finished(struct transfer *transfer)
{
    struct task *task = transfer->task;
    if (!task)
        return;
    const struct store *store = transfer->link->store;
    bool is_verified = store && store->verifies_gets;
    for (uint32_t i = 0; i < transfer->request.count; i++) {
        const struct store_item *item = &transfer->request.items[i];
        int position = transfer->positions[i];
        task->pages[position].asked &= ~bit_at(transfer->blade);
        if (!(task->open_pages & bit_at(position)) || !is_same_deposit(task, position))
            continue;
        if (item->status == 0 && (is_verified || page_checksum(item->page) == item->checksum))
            accept_page(transfer, item, position);
        else
            reject_page(transfer, item, position);
    }
    task->advance(task);
}

static blade_set prefer(blade_set candidates, blade_set better)
{
    return candidates & better ? candidates & better : candidates;
}

static void give_up(struct task *task, int position)
{
    task->request->pages[position].lost = true;
    task->open_pages &= ~bit_at(position);
}

/* Returns the blade to ask for the page now, or NO_BLADE. */
static int next_source(struct task *task, int position)
{
    struct vault *vault = task->vault;
    const struct task_page *page = &task->pages[position];
    uint32_t number = task->request->pages[position].deposit;
    const struct deposit *deposit = deposit_at(vault, is_same_deposit(task, position) ? number : 0);
    blade_set stored = deposit_blades(deposit, COPY_STORED);
    if (!stored) {
        give_up(task, position);
        return NO_BLADE;
    }
    if (page->asked & ~vault->slow)
        return NO_BLADE;
    blade_set sources = stored & vault->up & ~page->asked & ~page->failed;
    if (sources) {
        sources = prefer(prefer(sources, ~vault->slow), ~task->leaving);
        sources = prefer(sources, ~vault->table.spills);
        sources = prefer(sources, deposit->place ? bit_at(deposit->place_blade) : 0);
        return __builtin_ctzll(prefer(sources, task->favourites));
    }
    if (!(stored & ~page->bad))
        table_set_flags(&vault->table, number, DEPOSIT_DAMAGED, 0);
    if (task->is_mending && !page->asked)
        give_up(task, position);
    else
        task->is_waiting = true;
    return NO_BLADE;
}

static void advance_get(struct task *task)
{
    struct transfer *transfers[MAX_BLADES];
    blade_set chosen = 0;
    task->is_waiting = false;
    FOR_EACH_BIT (position, task->open_pages) {
        int blade = next_source(task, position);
        if (blade == NO_BLADE)
            continue;
        if (!(chosen & bit_at(blade)))
            transfers[blade] = transfer_create(task->vault, blade, STORE_GET, task, get_finished);
        if (!transfers[blade])
            continue; /* until the next tick */
        chosen |= bit_at(blade);
        task->pages[position].asked |= bit_at(blade);
        transfer_add(transfers[blade], task->request->pages[position].deposit, position);
    }
    FOR_EACH_BIT (blade, chosen)
        transfer_submit(transfers[blade]);
    if (!task->open_pages)
        task_finish(task);
}

static struct task *create_get(struct vault *vault, struct vault_request *request)
{
    struct task *task = task_create(vault, request, advance_get);
    request->arrived = 0;
    task->favourites = next_random(vault);
    for (int i = 0; i < (int)request->count; i++) {
        struct vault_page *page = &request->pages[i];
        page->lost = false;
        if (deposit_is_live(vault, page->deposit))
            task->pages[i].key = deposit_at(vault, page->deposit)->key;
        task->open_pages |= bit_at(i);
    }
    return task;
}

void vault_get(struct vault *vault, struct vault_request *request)
{
    advance_get(create_get(vault, request));
}

void get_for_mending(struct vault *vault, struct vault_request *request, blade_set leaving)
{
    struct task *task = create_get(vault, request);
    task->is_mending = true;
    task->leaving = leaving;
    advance_get(task);
}

void vault_cancel_get(struct vault *vault, struct vault_request *request)
{
    (void)vault;
    if (request->task)
        task_cancel(request->task);
    request->task = NULL;
}
