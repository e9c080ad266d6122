/* Writing copies. A task keeps no plan: whenever anything happens it reads from the table what each
 * page still lacks, and sends that. A page settles for fewer copies only if no blade can take more.
 */
#include <errno.h>
#include <string.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define FULL_FOR_NS MILLISECONDS(100)

/* What one look at a task has decided. Pages that can go to the same blades do. */
struct round {
    struct task *task;
    blade_set open;
    blade_set chosen;
    struct transfer *transfers[MAX_BLADES];
};

static void note_written(struct vault *vault, const struct transfer *transfer, uint32_t i)
{
    uint32_t number = transfer->deposits[i];
    struct deposit *deposit = deposit_at(vault, number);
    const struct store_item *item = &transfer->request.items[i];
    if (item->status == -ENOSPC) {
        table_set_copy(&vault->table, number, transfer->blade, COPY_EMPTY);
    } else if (item->status != 0 || !(deposit->flags & (DEPOSIT_LIVE | DEPOSIT_FILLING))) {
        drop_copy(vault, number, transfer->blade);
    } else {
        table_set_copy(&vault->table, number, transfer->blade, COPY_STORED);
        if (item->place) {
            deposit->place = item->place;
            deposit->place_blade = (uint8_t)transfer->blade;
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
    if (!transfer->task || link_is_leaving(transfer->link))
        mend_soon(vault); /* a late copy may be one too many, or in the wrong place */
    if (!transfer->task)
        return;
    if (failed)
        transfer->task->refused |= bit_at(transfer->blade);
    transfer->task->advance(transfer->task);
}

/* Returns the blade, or none if there is no memory to send with. */
static blade_set send_copy(struct round *round, int position, blade_set candidates)
{
    struct vault *vault = round->task->vault;
    const struct vault_page *page = &round->task->request->pages[position];
    blade_set under_way = candidates & round->chosen;
    int blade = under_way ? __builtin_ctzll(under_way) : blade_choose(vault, candidates);
    if (!under_way)
        round->transfers[blade] =
            transfer_create(vault, blade, STORE_PUT, round->task, put_finished);
    if (!round->transfers[blade]) {
        round->open = round->chosen;
        return 0;
    }
    round->chosen |= bit_at(blade);
    table_set_copy(&vault->table, page->deposit, blade, COPY_WRITING);
    memcpy(transfer_add(round->transfers[blade], page->deposit, position), page->data, PAGE_BYTES);
    return bit_at(blade);
}

/* Whether a blade that is slow, or still starting, deserves more time. */
static bool is_worth_waiting(const struct task *task, blade_set writing)
{
    const struct vault *vault = task->vault;
    FOR_EACH_BIT (blade, writing | (vault->slow & ~task->refused & ~task->leaving)) {
        const struct link *link = vault->blades[blade].link;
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
    struct task *task = round->task;
    struct vault *vault = task->vault;
    const struct deposit *deposit = deposit_at(vault, task->request->pages[position].deposit);
    if (!task->pages[position].key || deposit->key != task->pages[position].key ||
        !(deposit->flags & (DEPOSIT_LIVE | DEPOSIT_FILLING)))
        return true;
    blade_set spills = vault->table.spills;
    blade_set stored = deposit_blades(deposit, COPY_STORED) & ~task->leaving;
    if (!task->is_mending)
        stored &= vault->up; /* the caller still has the page, so we need not hope */
    blade_set writing = deposit_blades(deposit, COPY_WRITING);
    blade_set coming = writing & ~vault->slow;
    while (count_bits(stored | coming) < vault->table.wanted_copies &&
           !((stored | coming) & spills)) {
        blade_set candidates = round->open & ~spills & ~deposit_occupied(deposit);
        if (!candidates)
            break;
        coming |= send_copy(round, position, candidates);
    }
    if (coming || stored)
        return !coming;
    if (is_worth_waiting(task, writing))
        return false;
    blade_set spill = round->open & spills & ~deposit_occupied(deposit);
    return !spill || !send_copy(round, position, spill);
}

static void add_deposit(struct task *task, int position)
{
    struct vault *vault = task->vault;
    const struct vault_request *request = task->request;
    struct vault_page *page = &task->request->pages[position];
    page->deposit =
        table_add(&vault->table, request->group, request->dedup, page->checksum, page->tag);
    task->pages[position].key = page->deposit ? deposit_at(vault, page->deposit)->key : 0;
    task->keeping &= ~bit_at(position);
    if (!page->deposit && log_is_due(&vault->table_full_logged_ns))
        log_warning("%s " TABLE_IS_FULL, vault->table_path);
}

static void hand_over(struct task *task)
{
    struct vault *vault = task->vault;
    struct vault_request *request = task->request;
    vault->kept_pages += count_bits(task->keeping);
    for (uint32_t i = 0; i < request->count; i++) {
        uint32_t number = request->pages[i].deposit;
        if (!number || (task->keeping & bit_at((int)i)))
            continue;
        blade_set stored = deposit_blades(deposit_at(vault, number), COPY_STORED);
        table_set_flags(&vault->table, number, DEPOSIT_LIVE, DEPOSIT_FILLING);
        if (stored & vault->up)
            continue;
        vault_drop(vault, number);
        request->pages[i].deposit = 0;
    }
    if (vault->table.health.missing_copies > 0)
        mend_soon(vault);
}

static void advance_put(struct task *task)
{
    struct round round;
    round.task = task;
    round.open = blades_open(task->vault) & ~task->refused & ~task->leaving;
    round.chosen = 0;
    bool settled = true;
    for (int position = 0; position < (int)task->request->count; position++) {
        if ((task->keeping & bit_at(position)) && !keep_is_possible(task, position))
            add_deposit(task, position);
        if (task->keeping & bit_at(position))
            settled &= !task->pages[position].asked;
        else
            settled &= advance_page(&round, position);
    }
    FOR_EACH_BIT (blade, round.chosen)
        transfer_submit(round.transfers[blade]);
    if (!settled)
        return;
    if (!task->is_mending)
        hand_over(task);
    task_finish(task);
}

void vault_put(struct vault *vault, struct vault_request *request)
{
    struct task *task = task_create(vault, request, advance_put);
    keep_start(task);
    for (int position = 0; position < (int)request->count; position++)
        if (!(task->keeping & bit_at(position)))
            add_deposit(task, position);
    advance_put(task);
}

void put_more_copies(struct vault *vault, struct vault_request *request, blade_set leaving)
{
    struct task *task = task_create(vault, request, advance_put);
    task->is_mending = true;
    task->leaving = leaving;
    for (uint32_t i = 0; i < request->count; i++)
        task->pages[i].key = deposit_at(vault, request->pages[i].deposit)->key;
    advance_put(task);
}
