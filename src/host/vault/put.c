/* Writing copies. A job keeps no plan: whenever anything happens it reads from the table what each
 * page still lacks, and sends that. A page settles for fewer copies only if no blade can take more.
 */
#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define FULL_FOR_NS MILLISECONDS(100)

/* What one look at a job has decided. Pages that can go to the same shelves do. */
struct round {
    struct job *job;
    shelf_set open;
    shelf_set chosen;
    struct transfer *transfers[MAX_SHELVES];
};

static void note_written(struct vault *vault, const struct transfer *transfer, uint32_t i)
{
    uint32_t number = transfer->deposits[i];
    struct deposit *deposit = deposit_at(vault, number);
    const struct store_item *item = &transfer->request.items[i];
    if (item->status == -ENOSPC) {
        table_set_copy(&vault->table, number, transfer->shelf, COPY_EMPTY);
    } else if (item->status != 0 || !(deposit->flags & (DEPOSIT_LIVE | DEPOSIT_FILLING))) {
        drop_copy(vault, number, transfer->shelf);
    } else {
        table_set_copy(&vault->table, number, transfer->shelf, COPY_HELD);
        if (item->place) {
            deposit->place = item->place;
            deposit->place_shelf = (uint8_t)transfer->shelf;
        }
    }
}

static void put_finished(struct transfer *transfer)
{
    struct vault *vault = transfer->link->vault;
    bool full = false;
    bool failed = false;
    for (uint32_t i = 0; i < transfer->request.count; i++) {
        full |= transfer->request.items[i].status == -ENOSPC;
        failed |= transfer->request.items[i].status != 0;
        note_written(vault, transfer, i);
    }
    if (full)
        transfer->link->full_until_ns = now_ns() + FULL_FOR_NS;
    if (!transfer->job || transfer->link->drained)
        mend_soon(vault); /* a late copy may be one too many, or in the wrong place */
    if (!transfer->job)
        return;
    if (failed)
        transfer->job->refused |= bit_at(transfer->shelf);
    transfer->job->advance(transfer->job);
}

static shelf_set send_copy(struct round *round, int position, shelf_set candidates)
{
    struct vault *vault = round->job->vault;
    const struct vault_page *page = &round->job->request->pages[position];
    shelf_set under_way = candidates & round->chosen;
    int shelf = under_way ? __builtin_ctzll(under_way) : shelf_choose(vault, candidates);
    if (!under_way)
        round->transfers[shelf] =
            transfer_create(vault, shelf, STORE_PUT, round->job, put_finished);
    round->chosen |= bit_at(shelf);
    table_set_copy(&vault->table, page->deposit, shelf, COPY_WRITING);
    memcpy(transfer_add(round->transfers[shelf], page->deposit, position), page->data, PAGE_BYTES);
    return bit_at(shelf);
}

/* Whether a blade that is slow, or still starting, deserves more time. */
static bool is_worth_waiting(const struct job *job, shelf_set writing)
{
    const struct vault *vault = job->vault;
    FOR_EACH_BIT (shelf, writing | (vault->slow & ~job->refused & ~job->leaving)) {
        const struct link *link = vault->shelves[shelf].link;
        if (link && link->transfers > 0 && link->silent_ticks < STUCK_TICKS)
            return true;
    }
    for (size_t i = 0; i < vault->link_count; i++)
        if (!link_is_up(vault->links[i]) && now_ns() < vault->links[i]->awaited_until_ns)
            return true;
    return false;
}

/* Returns whether the page has all the copies that it is going to get. */
static bool advance_page(struct round *round, int position)
{
    struct job *job = round->job;
    struct vault *vault = job->vault;
    const struct deposit *deposit = deposit_at(vault, job->request->pages[position].deposit);
    if (!job->pages[position].key || deposit->key != job->pages[position].key ||
        !(deposit->flags & (DEPOSIT_LIVE | DEPOSIT_FILLING)))
        return true;
    shelf_set spills = vault->table.spills;
    shelf_set held = deposit_shelves(deposit, COPY_HELD) & ~job->leaving;
    if (!job->is_mending)
        held &= vault->up; /* the caller still has the page, so we need not hope */
    shelf_set writing = deposit_shelves(deposit, COPY_WRITING);
    shelf_set coming = writing & ~vault->slow;
    while (count_bits(held | coming) < vault->table.wanted_copies && !((held | coming) & spills)) {
        shelf_set candidates = round->open & ~spills & ~deposit_occupied(deposit);
        if (!candidates)
            break;
        coming |= send_copy(round, position, candidates);
    }
    if (coming || held)
        return !coming;
    if (is_worth_waiting(job, writing))
        return false;
    shelf_set spill = round->open & spills & ~deposit_occupied(deposit);
    if (spill)
        send_copy(round, position, spill);
    return !spill;
}

static void hand_over(struct vault *vault, struct vault_request *request)
{
    for (uint32_t i = 0; i < request->count; i++) {
        uint32_t number = request->pages[i].deposit;
        if (!number)
            continue;
        shelf_set held = deposit_shelves(deposit_at(vault, number), COPY_HELD);
        table_set_flags(&vault->table, number, DEPOSIT_LIVE, DEPOSIT_FILLING);
        if (held & vault->up)
            continue;
        vault_drop(vault, number);
        request->pages[i].deposit = 0;
    }
    if (vault->table.health.missing_copies > 0)
        mend_soon(vault);
}

static void advance_put(struct job *job)
{
    struct round round;
    round.job = job;
    round.open = shelves_open(job->vault) & ~job->refused & ~job->leaving;
    round.chosen = 0;
    bool settled = true;
    for (int position = 0; position < (int)job->request->count; position++)
        settled &= advance_page(&round, position);
    FOR_EACH_BIT (shelf, round.chosen)
        transfer_submit(round.transfers[shelf]);
    if (!settled)
        return;
    if (!job->is_mending)
        hand_over(job->vault, job->request);
    job_finish(job);
}

void vault_put(struct vault *vault, struct vault_request *request)
{
    struct job *job = job_create(vault, request, advance_put);
    for (uint32_t i = 0; i < request->count; i++) {
        struct vault_page *page = &request->pages[i];
        page->deposit =
            table_add(&vault->table, request->group, request->dedup, page->checksum, page->tag);
        if (page->deposit)
            job->pages[i].key = deposit_at(vault, page->deposit)->key;
        else if (log_is_due(&vault->table_full_logged_ns))
            log_warning("%s cannot grow, so pages stay local; make room on its file system",
                        vault->table_path);
    }
    advance_put(job);
}

void put_more_copies(struct vault *vault, struct vault_request *request, shelf_set leaving)
{
    struct job *job = job_create(vault, request, advance_put);
    job->is_mending = true;
    job->leaving = leaving;
    for (uint32_t i = 0; i < request->count; i++)
        job->pages[i].key = deposit_at(vault, request->pages[i].deposit)->key;
    advance_put(job);
}
