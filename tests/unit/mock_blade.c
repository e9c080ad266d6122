#include "mock_blade.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "base/log.h"
#include "keyed_page.h"

struct mock_store {
    struct store store;
    struct mock_blade *blade;
    struct loop *loop;
    struct timer timer;
    TAILQ_HEAD(, store_request) queue;
    LIST_ENTRY(mock_store) link;
};

struct mock_blade *mock_blades;
static LIST_HEAD(, mock_store) open_stores;

void mock_reset(void)
{
    if (!mock_blades)
        mock_blades = mmap(NULL, MOCK_BLADES * sizeof(*mock_blades), PROT_READ | PROT_WRITE,
                           MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    for (int i = 0; i < MOCK_BLADES; i++)
        mock_blades[i] = (struct mock_blade){.incarnation = 1 + i, .grant_pages = MOCK_SLOTS};
}

uint32_t mock_pages(int blade)
{
    uint32_t count = 0;
    for (int i = 0; i < MOCK_SLOTS; i++)
        count += mock_blades[blade].slots[i].key != 0;
    return count;
}

struct mock_slot *mock_find_seed(int blade, uint64_t seed)
{
    for (int i = 0; i < MOCK_SLOTS; i++)
        if (mock_blades[blade].slots[i].key && mock_blades[blade].slots[i].seed == seed)
            return &mock_blades[blade].slots[i];
    return NULL;
}

static struct mock_slot *find_key(struct mock_blade *blade, uint64_t key)
{
    for (int i = 0; i < MOCK_SLOTS; i++)
        if (blade->slots[i].key == key)
            return &blade->slots[i];
    return NULL;
}

static void update_status(struct mock_store *mock)
{
    uint64_t used = mock_pages((int)(mock->blade - mock_blades)) * PAGE_BYTES;
    uint64_t grant = mock->blade->grant_pages * PAGE_BYTES;
    mock->store.status = (struct store_status){.up = !mock->blade->is_down,
                                               .incarnation = mock->blade->incarnation,
                                               .capacity_bytes = MOCK_SLOTS * PAGE_BYTES,
                                               .grant_bytes = grant,
                                               .used_bytes = used,
                                               .room_bytes = excess_u64(grant, used)};
}

static int serve_item(struct mock_store *mock, enum store_verb verb, struct store_item *item)
{
    struct mock_slot *slot = find_key(mock->blade, item->key);
    if ((verb == STORE_GET || verb == STORE_CHECK) && !slot)
        return -ENOENT;
    if (verb == STORE_GET)
        keyed_fill(item->page, slot->seed);
    if (verb == STORE_DROP && slot)
        slot->key = 0;
    if (verb != STORE_PUT || slot)
        return 0;
    if (mock->store.status.room_bytes == 0)
        return -ENOSPC;
    mock->store.status.room_bytes -= PAGE_BYTES;
    slot = find_key(mock->blade, 0);
    slot->seed = *(uint64_t *)item->page;
    slot->key = item->key;
    item->place = 1 + (uint64_t)(slot - mock->blade->slots);
    return 0;
}

/* A request that is cut off may have been carried out or not. */
static void answer_first(struct mock_store *mock, bool cut_off)
{
    struct store_request *request = TAILQ_FIRST(&mock->queue);
    TAILQ_REMOVE(&mock->queue, request, link);
    bool is_served = !cut_off || rand() % 2;
    for (uint32_t i = 0; is_served && i < request->count; i++) {
        int status = serve_item(mock, request->verb, &request->items[i]);
        request->items[i].status = cut_off ? -ENOTCONN : status;
    }
    if (!cut_off)
        update_status(mock);
    request->done(request);
}

static void work(struct timer *timer)
{
    struct mock_store *mock = CONTAINER_OF(timer, struct mock_store, timer);
    if (TAILQ_EMPTY(&mock->queue) || (mock->blade->is_stalled && !mock->blade->is_down))
        return;
    answer_first(mock, mock->blade->is_down);
    loop_start_timer(mock->loop, timer, 0);
}

void mock_announce(int blade)
{
    struct mock_store *mock;
    LIST_FOREACH (mock, &open_stores, link) {
        if (mock->blade != &mock_blades[blade])
            continue;
        update_status(mock);
        mock->store.changed(&mock->store);
        while (mock->blade->is_down && !TAILQ_EMPTY(&mock->queue))
            answer_first(mock, true);
        loop_start_timer(mock->loop, &mock->timer, 0);
    }
}

void mock_wipe(int blade)
{
    mock_blades[blade].is_down = true;
    mock_announce(blade);
    mock_blades[blade].incarnation += MOCK_BLADES;
    for (int i = 0; i < MOCK_SLOTS; i++)
        mock_blades[blade].slots[i].key = 0;
    mock_blades[blade].is_down = false;
    mock_announce(blade);
}

static void mock_submit(struct store *store, struct store_request *request)
{
    struct mock_store *mock = CONTAINER_OF(store, struct mock_store, store);
    TAILQ_INSERT_TAIL(&mock->queue, request, link);
    loop_start_timer(mock->loop, &mock->timer, 0);
}

static void mock_close(struct store *store)
{
    struct mock_store *mock = CONTAINER_OF(store, struct mock_store, store);
    while (!TAILQ_EMPTY(&mock->queue))
        answer_first(mock, true);
    loop_stop_timer(mock->loop, &mock->timer);
    LIST_REMOVE(mock, link);
    free(mock);
}

struct store *wire_store_open(const struct store_options *options)
{
    static const struct store_ops ops = {.submit = mock_submit, .close = mock_close};
    struct mock_store *mock = must_allocate(1, sizeof(*mock));
    mock->store.ops = &ops;
    mock->blade = &mock_blades[options->uri[strlen("shm:")] - '0'];
    mock->loop = options->loop;
    mock->timer.expired = work;
    TAILQ_INIT(&mock->queue);
    LIST_INSERT_HEAD(&open_stores, mock, link);
    update_status(mock);
    return &mock->store;
}
