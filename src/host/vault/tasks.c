/* The life of jobs and transfers. Both are pooled, so steady paging allocates nothing. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/log.h"
#include "host/vault/internal.h"

#define TRANSFER_BYTES (VAULT_BATCH_PAGES * PAGE_BYTES)
#define TRIM_AFTER_NS SECONDS(2)

static void keep_ticking(struct vault *vault)
{
    if (!vault->tick.active)
        loop_start_timer(vault->loop, &vault->tick, TICK_NS);
}

struct job *job_create(struct vault *vault, struct vault_request *request,
                       void (*advance)(struct job *job))
{
    struct job *job = TAILQ_FIRST(&vault->spare_jobs);
    if (job)
        TAILQ_REMOVE(&vault->spare_jobs, job, link);
    else
        job = must_allocate(1, sizeof(*job));
    memset(job, 0, offsetof(struct job, pages) + request->count * sizeof(job->pages[0]));
    job->vault = vault;
    job->request = request;
    job->advance = advance;
    request->task = job;
    TAILQ_INSERT_TAIL(&vault->jobs, job, link);
    keep_ticking(vault);
    return job;
}

static void leave_transfers(struct job *job)
{
    struct transfer *transfer;
    LIST_FOREACH (transfer, &job->transfers, peers)
        transfer->job = NULL;
    LIST_INIT(&job->transfers);
}

void job_finish(struct job *job)
{
    struct vault *vault = job->vault;
    leave_transfers(job);
    job->is_finished = true;
    TAILQ_REMOVE(&vault->jobs, job, link);
    TAILQ_INSERT_TAIL(&vault->finished_jobs, job, link);
    if (!vault->delivery.active)
        loop_start_timer(vault->loop, &vault->delivery, 0);
}

void job_cancel(struct job *job)
{
    struct vault *vault = job->vault;
    struct job_queue *queue = job->is_finished ? &vault->finished_jobs : &vault->jobs;
    leave_transfers(job);
    TAILQ_REMOVE(queue, job, link);
    TAILQ_INSERT_HEAD(&vault->spare_jobs, job, link);
}

/* One round only: a callback that at once asks again must not starve the loop. */
static void deliver(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, delivery);
    size_t count = 0;
    struct job *job;
    TAILQ_FOREACH (job, &vault->finished_jobs, link)
        count++;
    while (count-- > 0 && (job = TAILQ_FIRST(&vault->finished_jobs))) {
        struct vault_request *request = job->request;
        job_cancel(job);
        request->task = NULL;
        request->done(request);
    }
}

void jobs_advance(struct vault *vault)
{
    struct job *next;
    for (struct job *job = TAILQ_FIRST(&vault->jobs); job; job = next) {
        next = TAILQ_NEXT(job, link);
        job->advance(job);
    }
}

/* A link that failed is asked again on the next tick, and a bad copy once a second. */
static void allow_retries(struct job *job)
{
    bool retry_bad = ++job->ticks % STUCK_TICKS == 0;
    if (job->is_mending)
        return;
    FOR_EACH_BIT (position, job->open_pages)
        job->pages[position].failed &= retry_bad ? 0 : job->pages[position].bad;
}

static void tick(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, tick);
    bool busy = !TAILQ_EMPTY(&vault->jobs);
    for (size_t i = 0; i < vault->link_count; i++) {
        struct link *link = vault->links[i];
        busy |= link->transfers > 0;
        if (link->transfers > 0 && ++link->silent_ticks >= SLOW_TICKS && link->shelf != NO_SHELF)
            vault->slow |= bit_at(link->shelf);
    }
    struct job *job;
    TAILQ_FOREACH (job, &vault->jobs, link)
        allow_retries(job);
    jobs_advance(vault);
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
    vault->slow &= ~bit_at(transfer->shelf);
    if (transfer->job)
        LIST_REMOVE(transfer, peers);
    /* An answer from another incarnation says nothing about this shelf. */
    struct shelf_record *record = record_of(vault, transfer->shelf);
    if (!link->store || link->store->status.incarnation != record->incarnation)
        for (uint32_t i = 0; i < request->count; i++)
            request->items[i].status = -ENOTCONN;
    if (record->lost && request->items[0].status == 0)
        record->lost = false;
    if (!vault->closing)
        transfer->finished(transfer);
    LIST_INSERT_HEAD(&vault->spare_transfers, transfer, peers);
}

static struct transfer *take_transfer(struct vault *vault)
{
    struct transfer *transfer = LIST_FIRST(&vault->spare_transfers);
    if (transfer) {
        LIST_REMOVE(transfer, peers);
        return transfer;
    }
    transfer = must_allocate(1, sizeof(*transfer));
    /* Mapped, so that only the pages that it carries take memory. */
    transfer->pages =
        mmap(NULL, TRANSFER_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (transfer->pages == MAP_FAILED)
        log_fatal("out of memory");
    return transfer;
}

struct transfer *transfer_create(struct vault *vault, int shelf, enum store_verb verb,
                                 struct job *job, void (*finished)(struct transfer *transfer))
{
    struct transfer *transfer = take_transfer(vault);
    transfer->request.verb = verb;
    transfer->request.count = 0;
    transfer->request.done = transfer_done;
    transfer->link = vault->shelves[shelf].link;
    transfer->shelf = shelf;
    transfer->job = job;
    transfer->finished = finished;
    if (job)
        LIST_INSERT_HEAD(&job->transfers, transfer, peers);
    return transfer;
}

void *transfer_add(struct transfer *transfer, uint32_t number, int position)
{
    const struct deposit *deposit = deposit_at(transfer->link->vault, number);
    uint32_t i = transfer->request.count++;
    transfer->request.group = deposit->group;
    transfer->request.dedup = deposit->flags & DEPOSIT_DEDUP;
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
        next_transfer = LIST_NEXT(spare, peers);
        munmap(spare->pages, TRANSFER_BYTES);
        free(spare);
    }
    LIST_INIT(&vault->spare_transfers);
    struct job *next_job;
    for (struct job *spare = TAILQ_FIRST(&vault->spare_jobs); spare; spare = next_job) {
        next_job = TAILQ_NEXT(spare, link);
        free(spare);
    }
    TAILQ_INIT(&vault->spare_jobs);
}

static void trim(struct timer *timer)
{
    struct vault *vault = CONTAINER_OF(timer, struct vault, trim);
    if (!vault->tick.active)
        free_spares(vault);
}

void jobs_start(struct vault *vault)
{
    TAILQ_INIT(&vault->jobs);
    TAILQ_INIT(&vault->finished_jobs);
    TAILQ_INIT(&vault->spare_jobs);
    vault->tick.expired = tick;
    vault->delivery.expired = deliver;
    vault->trim.expired = trim;
}

void jobs_close(struct vault *vault)
{
    while (!TAILQ_EMPTY(&vault->jobs))
        job_cancel(TAILQ_FIRST(&vault->jobs));
    while (!TAILQ_EMPTY(&vault->finished_jobs))
        job_cancel(TAILQ_FIRST(&vault->finished_jobs));
    free_spares(vault);
    loop_stop_timer(vault->loop, &vault->tick);
    loop_stop_timer(vault->loop, &vault->delivery);
    loop_stop_timer(vault->loop, &vault->trim);
}
