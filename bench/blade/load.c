#include "blade/load.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/page.h"
#include "harness/rounds.h"
#include "proto/arena_read.h"
#include "store/store.h"

#define PUT_PAGES 16
#define PATIENCE SECONDS(60)

struct driver {
    const struct load *load;
    pthread_barrier_t *barrier;
    pthread_t thread;
    uint64_t id; /* also its group */
    struct loop *loop;
    struct store *store;
    struct store_request request;
    bool is_done;
    uint64_t page_count;
    struct store_item *items;
    char pages[PUT_PAGES][PAGE_BYTES];
    uint64_t put_start_ns, put_end_ns, get_start_ns, get_end_ns;
    struct timings timings;
};

void timings_add(struct timings *timings, double us)
{
    if (timings->count == timings->room) {
        timings->room = max_u64(timings->room * 2, 4096);
        timings->us = must_resize(timings->us, timings->room, sizeof(*timings->us));
    }
    timings->us[timings->count++] = us;
}

void timings_finish(struct timings *timings, json_t *stats)
{
    stat_set(stats, "p50_us", quantile(timings->us, timings->count, 0.5));
    stat_set(stats, "p99_us", quantile(timings->us, timings->count, 0.99));
    free(timings->us);
}

static void on_done(struct store_request *request)
{
    CONTAINER_OF(request, struct driver, request)->is_done = true;
}

static void run_request(struct driver *driver, enum store_verb verb, struct store_item *items,
                        uint32_t count)
{
    driver->request.verb = verb;
    driver->request.count = count;
    memcpy(driver->request.items, items, count * sizeof(*items));
    driver->is_done = false;
    store_submit(driver->store, &driver->request);
    while (!driver->is_done)
        loop_step(driver->loop, PATIENCE);
    memcpy(items, driver->request.items, count * sizeof(*items));
    for (uint32_t i = 0; i < count; i++)
        if (items[i].status)
            log_fatal("%s failed a request: %s", driver->load->uri, strerror(-items[i].status));
}

static void join(struct driver *driver)
{
    driver->loop = loop_create();
    driver->store = store_open(&(struct store_options){.uri = driver->load->uri,
                                                       .loop = driver->loop,
                                                       .host_id = driver->id,
                                                       .host_name = "bench",
                                                       .key_file = driver->load->key_file,
                                                       .insecure = !driver->load->key_file,
                                                       .timeout_ns = PATIENCE});
    if (!driver->store)
        log_fatal("cannot use %s", driver->load->uri);
    for (uint64_t deadline = now_ns() + PATIENCE; !driver->store->status.up;) {
        if (now_ns() > deadline)
            log_fatal("cannot reach %s: %s", driver->load->uri, driver->store->status.problem);
        loop_step(driver->loop, MILLISECONDS(100));
    }
    driver->request = (struct store_request){.group = driver->id, .dedup = true, .done = on_done};
}

/* Every page is different and random, so the blade neither merges nor compresses it. */
static void put_all(struct driver *driver)
{
    driver->put_start_ns = now_ns();
    for (uint64_t first = 0; first < driver->page_count; first += PUT_PAGES) {
        for (uint64_t i = 0; i < PUT_PAGES; i++) {
            uint64_t key = first + i + 1;
            memcpy(driver->pages[i], &key, sizeof(key));
            driver->items[first + i] = (struct store_item){
                .key = key, .checksum = page_checksum(driver->pages[i]), .page = driver->pages[i]};
        }
        run_request(driver, STORE_PUT, &driver->items[first], PUT_PAGES);
    }
    driver->put_end_ns = now_ns();
}

/* Both ways of reading check the page against its checksum. */
static void get_at_random(struct driver *driver)
{
    struct arena_reader reader;
    bool is_direct = driver->load->is_direct;
    if (is_direct &&
        arena_reader_open(&reader, driver->store->ops->arena(driver->store, driver->id)))
        log_fatal("%s offers no direct reads", driver->load->uri);
    uint64_t random = driver->id;
    uint64_t now = driver->get_start_ns = now_ns();
    do {
        random = random * 6364136223846793005U + 1442695040888963407U;
        struct store_item *item = &driver->items[(random >> 33) % driver->page_count];
        uint64_t start = now;
        if (!is_direct)
            run_request(driver, STORE_GET, item, 1);
        else if (!arena_read(&reader, item->place, item->checksum, item->page))
            log_fatal("a direct read from %s failed", driver->load->uri);
        now = now_ns();
        timings_add(&driver->timings, (double)(now - start) / 1e3);
    } while (now - driver->get_start_ns < driver->load->duration_ns);
    driver->get_end_ns = now;
}

static void *drive(void *argument)
{
    struct driver *driver = argument;
    for (size_t i = 0; i < PUT_PAGES; i++)
        fill_random(driver->pages[i], PAGE_BYTES);
    join(driver);
    pthread_barrier_wait(driver->barrier);
    put_all(driver);
    pthread_barrier_wait(driver->barrier);
    get_at_random(driver);
    pthread_barrier_wait(driver->barrier);
    for (uint64_t first = 0; first < driver->page_count; first += PUT_PAGES)
        run_request(driver, STORE_DROP, &driver->items[first], PUT_PAGES);
    store_close(driver->store);
    loop_destroy(driver->loop);
    return NULL;
}

static json_t *summarize(const struct driver *drivers, size_t count)
{
    struct driver *all = must_allocate(1, sizeof(*all));
    all->put_start_ns = all->get_start_ns = UINT64_MAX;
    for (const struct driver *one = drivers; one < drivers + count; one++) {
        all->page_count += one->page_count;
        all->put_start_ns = min_u64(all->put_start_ns, one->put_start_ns);
        all->put_end_ns = max_u64(all->put_end_ns, one->put_end_ns);
        all->get_start_ns = min_u64(all->get_start_ns, one->get_start_ns);
        all->get_end_ns = max_u64(all->get_end_ns, one->get_end_ns);
        for (size_t i = 0; i < one->timings.count; i++)
            timings_add(&all->timings, one->timings.us[i]);
    }
    json_t *stats = json_object();
    stat_set(stats, "puts_per_s",
             (double)all->page_count * 1e9 / (double)(all->put_end_ns - all->put_start_ns));
    stat_set(stats, "gets_per_s",
             (double)all->timings.count * 1e9 / (double)(all->get_end_ns - all->get_start_ns));
    timings_finish(&all->timings, stats);
    free(all);
    return stats;
}

json_t *load_measure(const void *context)
{
    const struct load *load = context;
    struct driver *drivers = must_allocate(load->hosts, sizeof(*drivers));
    pthread_barrier_t barrier;
    pthread_barrier_init(&barrier, NULL, (unsigned)load->hosts);
    for (struct driver *driver = drivers; driver < drivers + load->hosts; driver++) {
        driver->load = load;
        driver->barrier = &barrier;
        driver->id = (uint64_t)(driver - drivers) + 1;
        driver->page_count = max_u64(load->pages / load->hosts / PUT_PAGES, 1) * PUT_PAGES;
        driver->items = must_allocate(driver->page_count, sizeof(*driver->items));
        if (pthread_create(&driver->thread, NULL, drive, driver))
            log_fatal("cannot start a thread for each host: ask for fewer --hosts");
    }
    for (size_t i = 0; i < load->hosts; i++)
        pthread_join(drivers[i].thread, NULL);
    json_t *stats = summarize(drivers, load->hosts);
    for (size_t i = 0; i < load->hosts; i++) {
        free(drivers[i].items);
        free(drivers[i].timings.us);
    }
    pthread_barrier_destroy(&barrier);
    free(drivers);
    return stats;
}
