/* Freeing copies, in batches. A copy stays in the table until its blade has confirmed the drop. */
#include <stdlib.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define GATHER_NS MILLISECONDS(10)
#define RETRY_NS MILLISECONDS(200)
#define EAGER_DROPS 256
#define MAX_DROP_TRANSFERS 8
#define GROUP_SEARCH 1024

void number_list_add(struct number_list *list, uint32_t number)
{
    if (list->count == list->room) {
        list->room = list->room ? 2 * list->room : 1024;
        list->numbers = must_resize(list->numbers, list->room, sizeof(*list->numbers));
    }
    list->numbers[list->count++] = number;
}

uint32_t number_list_take(struct number_list *list, const struct vault *vault, uint32_t *batch)
{
    uint64_t group = deposit_at(vault, list->numbers[list->count - 1])->group;
    size_t first = excess_u64(list->count, GROUP_SEARCH);
    uint32_t count = 0;
    for (size_t i = list->count; i-- > first && count < VAULT_BATCH_PAGES;) {
        if (deposit_at(vault, list->numbers[i])->group != group)
            continue;
        batch[count++] = list->numbers[i];
        list->numbers[i] = list->numbers[--list->count];
    }
    if (list->count == 0 && list->room > 16384) {
        free(list->numbers);
        *list = (struct number_list){0};
    }
    return count;
}

static void flush_within(struct vault *vault, uint64_t delay_ns)
{
    if (!vault->drop_flush.active || delay_ns == 0)
        loop_start_timer(vault->loop, &vault->drop_flush, delay_ns);
}

static void queue_drop(struct vault *vault, uint32_t number, int blade)
{
    if (record_of(vault, blade)->replaced)
        table_set_copy(&vault->table, number, blade, COPY_EMPTY);
    else
        number_list_add(&vault->blades[blade].drops, number);
}

void drop_copy(struct vault *vault, uint32_t number, int blade)
{
    table_set_copy(&vault->table, number, blade, COPY_DROPPING);
    queue_drop(vault, number, blade);
    const struct link *link = vault->blades[blade].link;
    if (vault->up & bit_at(blade))
        flush_within(vault, vault->blades[blade].drops.count == EAGER_DROPS ? 0 : GATHER_NS);
    else if (link && link->is_retiring && link_pages(link) == 0)
        links_review_soon(vault);
}

static void drop_finished(struct transfer *transfer)
{
    struct vault *vault = transfer->link->vault;
    struct blade *blade = &vault->blades[transfer->blade];
    bool failed = false;
    blade->drop_transfers--;
    for (uint32_t i = 0; i < transfer->request.count; i++) {
        if (transfer->request.items[i].status == 0) {
            table_set_copy(&vault->table, transfer->deposits[i], transfer->blade, COPY_EMPTY);
        } else {
            queue_drop(vault, transfer->deposits[i], transfer->blade);
            failed = true;
        }
    }
    transfer->link->full_until_ns = 0;
    if (blade->drops.count > 0)
        flush_within(vault, failed ? RETRY_NS : blade->drops.count >= EAGER_DROPS ? 0 : GATHER_NS);
    if (transfer->link->drained)
        drains_review(vault, false);
    if ((vault->up & bit_at(transfer->blade)) && blade_excess_bytes(vault, transfer->blade))
        mend_soon(vault);
}

void drops_flush(struct vault *vault)
{
    FOR_EACH_BIT (index, vault->up) {
        struct blade *blade = &vault->blades[index];
        while (blade->drops.count > 0 && blade->drop_transfers < MAX_DROP_TRANSFERS) {
            struct transfer *transfer =
                transfer_create(vault, index, STORE_DROP, NULL, drop_finished);
            if (!transfer) {
                flush_within(vault, RETRY_NS);
                return;
            }
            uint32_t batch[VAULT_BATCH_PAGES];
            uint32_t count = number_list_take(&blade->drops, vault, batch);
            for (uint32_t i = 0; i < count; i++)
                transfer_add(transfer, batch[i], 0);
            blade->drop_transfers++;
            transfer_submit(transfer);
        }
    }
}

void drops_abandon(struct vault *vault, int blade)
{
    struct number_list *drops = &vault->blades[blade].drops;
    for (size_t i = 0; i < drops->count; i++)
        table_set_copy(&vault->table, drops->numbers[i], blade, COPY_EMPTY);
    free(drops->numbers);
    *drops = (struct number_list){0};
}

static void flush_expired(struct timer *timer)
{
    drops_flush(CONTAINER_OF(timer, struct vault, drop_flush));
}

void drops_start(struct vault *vault)
{
    vault->drop_flush.expired = flush_expired;
    for (uint32_t number = 1; number < vault->table.header->end; number++)
        FOR_EACH_BIT (blade, deposit_blades(deposit_at(vault, number), COPY_DROPPING))
            queue_drop(vault, number, blade);
}

void vault_drop(struct vault *vault, uint32_t deposit)
{
    if (!deposit_is_live(vault, deposit))
        return;
    blade_set stored = deposit_blades(deposit_at(vault, deposit), COPY_STORED);
    table_set_flags(&vault->table, deposit, 0, DEPOSIT_LIVE);
    FOR_EACH_BIT (blade, stored)
        drop_copy(vault, deposit, blade);
}
