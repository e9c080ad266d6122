/* The life of tasks and transfers. Both are pooled, so steady paging allocates nothing. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define TRANSFER_BYTES (VAULT_BATCH_PAGES * PAGE_BYTES)
#define RESERVED_SPARES 16
#define TRIM_AFTER_NS SECONDS(2)

static void keep_ticking(struct vault *vault)
{
    if (!vault->tick.active)
        loop_start_timer(vault->loop, &vault->tick, TICK_NS);
}

struct task *task_create(struct vault *vault, struct vault_request *request,
                         void (*advance)(struct task *task))
{
    struct task *task = TAILQ_FIRST(&vault->spare_tasks);
    if (task)
        TAILQ_REMOVE(&vault->spare_tasks, task, link);
    else
        task = must_allocate(1, sizeof(*task));
    memset(task, 0, offsetof(struct task, pages) + request->count * sizeof(task->pages[0]));
    task->vault = vault;
    task->request = request;
    task->advance = advance;
    request->task = task;
    TAILQ_INSERT_TAIL(&vault->tasks, task, link);
    keep_ticking(vault);
    return task;
}

static void leave_transfers(struct task *task)
{
    struct transfer *transfer;
    LIST_FOREACH (transfer, &task->transfers, siblings)
        transfer->task = NULL;
    LIST_INIT(&task->transfers);
}

void task_finish(struct task *task)
{
    struct vault *vault = task->vault;
    leave_transfers(task);
    task->is_finished = true;
    TAILQ_REMOVE(&vault->tasks, task, link);
    TAILQ_INSERT_TAIL(&vault->finished_tasks, task, link);
    if (!vault->delivery.active)
        loop_start_timer(vault->loop, &vault->delivery, 0);
}

void task_cancel(struct task *task)
{
    struct vault *vault = task->vault;
    struct task_queue *queue = task->is_finished ? &vault->finished_tasks : &vault->tasks;
    leave_transfers(task);
    TAILQ_REMOVE(queue, task, link);
    TAILQ_INSERT_HEAD(&vault->spare_tasks, task, link);
}

/* One round only: a callback that at once asks again must not starve the loop. */
static void deliver(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, delivery);
    size_t count = 0;
    struct task *task;
    TAILQ_FOREACH (task, &vault->finished_tasks, link)
        count++;
    while (count-- > 0 && (task = TAILQ_FIRST(&vault->finished_tasks))) {
        struct vault_request *request = task->request;
        task_cancel(task);
        request->task = NULL;
        request->done(request);
    }
}

uint64_t tasks_waiting_reads(const struct vault *vault)
{
    uint64_t count = 0;
    const struct task *task;
    TAILQ_FOREACH (task, &vault->tasks, link)
        if (task->is_waiting && !task->is_mending)
            count += count_bits(task->open_pages);
    return count;
}

void tasks_advance(struct vault *vault)
{
    struct task *next;
    for (struct task *task = TAILQ_FIRST(&vault->tasks); task; task = next) {
        next = TAILQ_NEXT(task, link);
        task->advance(task);
    }
}

/* A link that failed is asked again on the next tick, and a bad copy once a second. */
static void allow_retries(struct task *task)
{
    bool retry_bad = ++task->ticks % STUCK_TICKS == 0;
    if (task->is_mending)
        return;
    FOR_EACH_BIT (position, task->open_pages)
        task->pages[position].failed &= retry_bad ? 0 : task->pages[position].bad;
}

static void tick(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, tick);
    bool busy = !TAILQ_EMPTY(&vault->tasks);
    for (size_t i = 0; i < vault->link_count; i++) {
        struct link *link = vault->links[i];
        busy |= link->transfers > 0;
        if (link->transfers > 0 && ++link->silent_ticks >= SLOW_TICKS && link->blade != NO_BLADE)
            vault->slow |= bit_at(link->blade);
    }
    struct task *task;
    TAILQ_FOREACH (task, &vault->tasks, link)
        allow_retries(task);
    tasks_advance(vault);
    if (busy)
        keep_ticking(vault);
    else
        loop_start_timer(vault->loop, &vault->trim, TRIM_AFTER_NS);
}

static void transfer_done(struct store_request *request)
{
    struct transfer *transfer = CONTAINER_OF(request, struct transfer, request);
    struct link *link = transfer->link;
    struct vault *vault = link->vault;
    link->transfers--;
    link->silent_ticks = 0;
    vault->slow &= ~bit_at(transfer->blade);
    if (transfer->task)
        LIST_REMOVE(transfer, siblings);
    /* An answer from another incarnation says nothing about this blade. */
    struct blade_record *record = record_of(vault, transfer->blade);
    if (!link->store || link->store->status.incarnation != record->incarnation)
        for (uint32_t i = 0; i < request->count; i++)
            request->items[i].status = -ENOTCONN;
    if (record->lost && request->items[0].status == 0)
        record->lost = false;
    if (!vault->closing)
        transfer->finished(transfer);
    if (link->is_retiring && link_copies(link) == 0)
        links_review_soon(vault);
    LIST_INSERT_HEAD(&vault->spare_transfers, transfer, siblings);
    vault->spare_transfer_count++;
    /* Unless the store is being closed, this is the loop: a fault need not wait for its next turn.
     */
    if (link->store && vault->delivery.active) {
        loop_stop_timer(vault->loop, &vault->delivery);
        deliver(&vault->delivery);
    }
}

static bool add_spare_transfer(struct vault *vault)
{
    /* Mapped, so that only the pages that it carries take memory. */
    char *pages =
        mmap(NULL, TRANSFER_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct transfer *transfer = pages == MAP_FAILED ? NULL : calloc(1, sizeof(*transfer));
    if (!transfer) {
        if (pages != MAP_FAILED)
            munmap(pages, TRANSFER_BYTES);
        if (log_is_due(&vault->memory_logged_ns))
            log_warning("the host is out of memory, so paging is slow; raise ulimit -v");
        return false;
    }
    transfer->pages = pages;
    LIST_INSERT_HEAD(&vault->spare_transfers, transfer, siblings);
    vault->spare_transfer_count++;
    return true;
}

/* The last spare is for gets, so that a page can always come back. */
static struct transfer *take_transfer(struct vault *vault, enum store_verb verb)
{
    while (vault->spare_transfer_count < (verb == STORE_GET ? 1 : 2))
        if (!add_spare_transfer(vault))
            return NULL;
    struct transfer *transfer = LIST_FIRST(&vault->spare_transfers);
    LIST_REMOVE(transfer, siblings);
    vault->spare_transfer_count--;
    return transfer;
}

void tasks_reserve(struct vault *vault)
{
    while (vault->spare_transfer_count < RESERVED_SPARES && add_spare_transfer(vault)) {
        struct task *task = must_allocate(1, sizeof(*task));
        TAILQ_INSERT_HEAD(&vault->spare_tasks, task, link);
    }
    struct transfer *transfer;
    LIST_FOREACH (transfer, &vault->spare_transfers, siblings)
        madvise(transfer->pages, TRANSFER_BYTES, MADV_POPULATE_WRITE);
}

struct transfer *transfer_create(struct vault *vault, int blade, enum store_verb verb,
                                 struct task *task, void (*finished)(struct transfer *transfer))
{
    struct transfer *transfer = take_transfer(vault, verb);
    if (!transfer)
        return NULL;
    transfer->request.is_hot = task && !task->is_mending;
    transfer->request.verb = verb;
    transfer->request.count = 0;
    transfer->request.done = transfer_done;
    transfer->link = vault->blades[blade].link;
    transfer->blade = blade;
    transfer->task = task;
    transfer->finished = finished;
    if (task)
        LIST_INSERT_HEAD(&task->transfers, transfer, siblings);
    return transfer;
}

void *transfer_add(struct transfer *transfer, uint32_t number, int position)
{
    const struct deposit *deposit = deposit_at(transfer->link->vault, number);
    uint32_t i = transfer->request.count++;
    transfer->request.group = deposit->group;
    transfer->request.dedup = (i == 0 || transfer->request.dedup) && deposit->flags & DEPOSIT_DEDUP;
    transfer->request.items[i] = (struct store_item){
        .key = deposit->key,
        .checksum = deposit->checksum,
        .page = transfer->pages + i * PAGE_BYTES,
    };
    transfer->deposits[i] = number;
    transfer->positions[i] = (uint8_t)position;
    return transfer->request.items[i].page;
}

void transfer_submit(struct transfer *transfer)
{
    transfer->link->transfers++;
    keep_ticking(transfer->link->vault);
    store_submit(transfer->link->store, &transfer->request);
}

static void free_spares(struct vault *vault)
{
    struct transfer *next_transfer;
    for (struct transfer *spare = LIST_FIRST(&vault->spare_transfers); spare;
         spare = next_transfer) {
        next_transfer = LIST_NEXT(spare, siblings);
        munmap(spare->pages, TRANSFER_BYTES);
        free(spare);
    }
    LIST_INIT(&vault->spare_transfers);
    vault->spare_transfer_count = 0;
    struct task *next_task;
    for (struct task *spare = TAILQ_FIRST(&vault->spare_tasks); spare; spare = next_task) {
        next_task = TAILQ_NEXT(spare, link);
        free(spare);
    }
    TAILQ_INIT(&vault->spare_tasks);
}

static void trim(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, trim);
    if (vault->tick.active || vault->table.is_reserved)
        return;
    free_spares(vault);
    add_spare_transfer(vault);
}

void tasks_start(struct vault *vault)
{
    TAILQ_INIT(&vault->tasks);
    TAILQ_INIT(&vault->finished_tasks);
    TAILQ_INIT(&vault->spare_tasks);
    vault->tick.expired = tick;
    vault->delivery.expired = deliver;
    vault->trim.expired = trim;
    add_spare_transfer(vault);
}

void tasks_close(struct vault *vault)
{
    while (!TAILQ_EMPTY(&vault->tasks))
        task_cancel(TAILQ_FIRST(&vault->tasks));
    while (!TAILQ_EMPTY(&vault->finished_tasks))
        task_cancel(TAILQ_FIRST(&vault->finished_tasks));
    free_spares(vault);
    loop_stop_timer(vault->loop, &vault->tick);
    loop_stop_timer(vault->loop, &vault->delivery);
    loop_stop_timer(vault->loop, &vault->trim);
}
