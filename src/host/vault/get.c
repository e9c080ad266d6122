/* Reading copies. Bytes reach the caller only after they have matched the writer's checksum.
 * A copy that does not is discarded only once another has, or on the operator's word. */
#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

static bool is_same_deposit(const struct job *job, int position)
{
    uint32_t number = job->request->pages[position].deposit;
    return deposit_is_live(job->vault, number) &&
           deposit_at(job->vault, number)->key == job->pages[position].key;
}

static void accept_page(const struct transfer *transfer, const struct store_item *item,
                        int position)
{
    struct job *job = transfer->job;
    struct vault *vault = job->vault;
    struct vault_page *page = &job->request->pages[position];
    struct deposit *deposit = deposit_at(vault, page->deposit);
    memcpy(page->data, item->page, PAGE_BYTES);
    job->open_pages &= ~bit_at(position);
    shelf_set held = deposit_shelves(deposit, COPY_HELD);
    if (!(held & bit_at(transfer->shelf)))
        return;
    if (item->place) {
        deposit->place = item->place;
        deposit->place_shelf = (uint8_t)transfer->shelf;
    }
    if (deposit->flags & DEPOSIT_DAMAGED)
        table_set_flags(&vault->table, page->deposit, 0, DEPOSIT_DAMAGED);
    FOR_EACH_BIT (shelf, job->pages[position].bad & held & ~bit_at(transfer->shelf)) {
        drop_copy(vault, page->deposit, shelf);
        vault->repairs++;
        mend_soon(vault);
    }
}

static void reject_page(const struct transfer *transfer, const struct store_item *item,
                        int position)
{
    struct job *job = transfer->job;
    struct vault *vault = job->vault;
    struct job_page *page = &job->pages[position];
    shelf_set shelf = bit_at(transfer->shelf);
    const struct deposit *deposit = deposit_at(vault, job->request->pages[position].deposit);
    page->failed |= shelf;
    /* The mender may have moved the page while we asked for it. */
    if (item->status == -ENOTCONN || !(deposit_shelves(deposit, COPY_HELD) & shelf & ~page->bad))
        return;
    page->bad |= shelf;
    vault->checksum_errors++;
    if (log_is_due(&vault->damage_logged_ns))
        log_warning("%s %s", transfer->link->name,
                    item->status == -ENOENT ? "no longer has a page that it acknowledged"
                                            : "has a page that fails its checksum");
    if (deposit->key < record_of(vault, transfer->shelf)->written_off_below)
        drop_copy(vault, job->request->pages[position].deposit, transfer->shelf);
}

static void get_finished(struct transfer *transfer)
{
    struct job *job = transfer->job;
    if (!job)
        return;
    for (uint32_t i = 0; i < transfer->request.count; i++) {
        const struct store_item *item = &transfer->request.items[i];
        int position = transfer->positions[i];
        job->pages[position].asked &= ~bit_at(transfer->shelf);
        if (!(job->open_pages & bit_at(position)) || !is_same_deposit(job, position))
            continue;
        if (item->status == 0 && page_checksum(item->page) == item->checksum)
            accept_page(transfer, item, position);
        else
            reject_page(transfer, item, position);
    }
    job->advance(job);
}

static shelf_set prefer(shelf_set candidates, shelf_set better)
{
    return candidates & better ? candidates & better : candidates;
}

static void give_up(struct job *job, int position)
{
    job->request->pages[position].lost = true;
    job->open_pages &= ~bit_at(position);
}

/* Returns the shelf to ask for the page now, or NO_SHELF. */
static int next_source(struct job *job, int position)
{
    struct vault *vault = job->vault;
    const struct job_page *page = &job->pages[position];
    uint32_t number = job->request->pages[position].deposit;
    const struct deposit *deposit = deposit_at(vault, is_same_deposit(job, position) ? number : 0);
    shelf_set held = deposit_shelves(deposit, COPY_HELD);
    if (!held) {
        give_up(job, position);
        return NO_SHELF;
    }
    if (page->asked & ~vault->slow)
        return NO_SHELF;
    shelf_set sources = held & vault->up & ~page->asked & ~page->failed;
    if (sources) {
        sources = prefer(prefer(sources, ~vault->slow), ~job->leaving);
        sources = prefer(sources, ~vault->table.spills);
        sources = prefer(sources, deposit->place ? bit_at(deposit->place_shelf) : 0);
        return __builtin_ctzll(prefer(sources, job->favourites));
    }
    if (!(held & ~page->bad))
        table_set_flags(&vault->table, number, DEPOSIT_DAMAGED, 0);
    if (job->is_mending && !page->asked)
        give_up(job, position);
    else
        job->is_waiting = true;
    return NO_SHELF;
}

static void advance_get(struct job *job)
{
    struct transfer *transfers[MAX_SHELVES];
    shelf_set chosen = 0;
    job->is_waiting = false;
    FOR_EACH_BIT (position, job->open_pages) {
        int shelf = next_source(job, position);
        if (shelf == NO_SHELF)
            continue;
        if (!(chosen & bit_at(shelf)))
            transfers[shelf] = transfer_create(job->vault, shelf, STORE_GET, job, get_finished);
        chosen |= bit_at(shelf);
        job->pages[position].asked |= bit_at(shelf);
        transfer_add(transfers[shelf], job->request->pages[position].deposit, position);
    }
    FOR_EACH_BIT (shelf, chosen)
        transfer_submit(transfers[shelf]);
    if (!job->open_pages)
        job_finish(job);
}

static struct job *create_get(struct vault *vault, struct vault_request *request)
{
    struct job *job = job_create(vault, request, advance_get);
    job->favourites = next_random(vault);
    for (int i = 0; i < (int)request->count; i++) {
        struct vault_page *page = &request->pages[i];
        page->lost = false;
        if (deposit_is_live(vault, page->deposit))
            job->pages[i].key = deposit_at(vault, page->deposit)->key;
        job->open_pages |= bit_at(i);
    }
    return job;
}

void vault_get(struct vault *vault, struct vault_request *request)
{
    advance_get(create_get(vault, request));
}

void get_for_mending(struct vault *vault, struct vault_request *request, shelf_set leaving)
{
    struct job *job = create_get(vault, request);
    job->is_mending = true;
    job->leaving = leaving;
    advance_get(job);
}

void vault_cancel_get(struct vault *vault, struct vault_request *request)
{
    (void)vault;
    if (request->task)
        job_cancel(request->task);
    request->task = NULL;
}
