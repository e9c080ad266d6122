#include "store/chaos.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"

#define MAX_DELAY_NS MILLISECONDS(400)

enum fault {
    FAULT_ERROR,
    FAULT_FULL,
    FAULT_FLIP,
    FAULT_DELAY,
    FAULT_KINDS
};

static const char *const fault_names[FAULT_KINDS] = {
    "store-error:", "store-full:", "store-flip:", "store-delay:"};

struct layer {
    struct store store;
    struct store *inner;
    struct loop *loop;
    uint64_t periods[FAULT_KINDS];
    unsigned short random[3];
    LIST_HEAD(, passage) answered;
};

/* One request on its way through the layer. */
struct passage {
    struct store_request inner;
    struct store_request *outer;
    struct layer *layer;
    struct timer timer;
    LIST_ENTRY(passage) link;
};

static uint64_t below(struct layer *layer, uint64_t bound)
{
    return (uint64_t)nrand48(layer->random) % bound;
}

static bool strikes(struct layer *layer, enum fault fault)
{
    return layer->periods[fault] && below(layer, layer->periods[fault]) == 0;
}

static void answer(struct timer *timer)
{
    struct passage *passage = CONTAINER_OF(timer, struct passage, timer);
    struct store_request *outer = passage->outer;
    memcpy(outer->items, passage->inner.items, outer->count * sizeof(outer->items[0]));
    passage->layer->store.status = passage->layer->inner->status;
    LIST_REMOVE(passage, link);
    free(passage);
    outer->done(outer);
}

static void answer_later(struct passage *passage)
{
    struct layer *layer = passage->layer;
    LIST_INSERT_HEAD(&layer->answered, passage, link);
    loop_start_timer(layer->loop, &passage->timer,
                     strikes(layer, FAULT_DELAY) ? below(layer, MAX_DELAY_NS) : 0);
}

static void inner_done(struct store_request *request)
{
    struct passage *passage = CONTAINER_OF(request, struct passage, inner);
    struct layer *layer = passage->layer;
    if (request->verb == STORE_GET && strikes(layer, FAULT_FLIP)) {
        uint8_t *page = request->items[below(layer, request->count)].page;
        page[below(layer, PAGE_BYTES)] ^= (uint8_t)(1 << below(layer, 8));
    }
    if (strikes(layer, FAULT_ERROR))
        store_settle(request, -ENOTCONN);
    answer_later(passage);
}

static void layer_submit(struct store *store, struct store_request *request)
{
    struct layer *layer = CONTAINER_OF(store, struct layer, store);
    struct passage *passage = must_allocate(1, sizeof(*passage));
    *passage = (struct passage){
        .inner = *request, .outer = request, .layer = layer, .timer.expired = answer};
    passage->inner.done = inner_done;
    bool is_full = request->verb == STORE_PUT && strikes(layer, FAULT_FULL);
    if (is_full || strikes(layer, FAULT_ERROR)) {
        store_settle(&passage->inner, is_full ? -ENOSPC : -ENOTCONN);
        answer_later(passage);
    } else {
        store_submit(layer->inner, &passage->inner);
    }
}

static int layer_arena(struct store *store, uint64_t group)
{
    struct store *inner = CONTAINER_OF(store, struct layer, store)->inner;
    return inner->ops->arena ? inner->ops->arena(inner, group) : -1;
}

static void layer_close(struct store *store)
{
    struct layer *layer = CONTAINER_OF(store, struct layer, store);
    layer->inner->holds_nothing = store->holds_nothing;
    layer->inner->guests_remain = store->guests_remain;
    store_close(layer->inner);
    layer->inner = store;
    struct passage *next;
    for (struct passage *passage = LIST_FIRST(&layer->answered); passage; passage = next) {
        next = LIST_NEXT(passage, link);
        loop_stop_timer(layer->loop, &passage->timer);
        answer(&passage->timer);
    }
    free(layer);
}

static void inner_changed(struct store *inner)
{
    struct layer *layer = inner->owner;
    layer->store.status = inner->status;
    if (layer->store.changed)
        layer->store.changed(&layer->store);
}

struct store *chaos_wrap(struct store *inner, struct loop *loop)
{
    static const struct store_ops ops = {layer_submit, layer_arena, layer_close};
    const char *faults = getenv("MEMBLADE_FAULTS");
    if (!inner || !faults || !strstr(faults, "store-"))
        return inner;
    struct layer *layer = must_allocate(1, sizeof(*layer));
    *layer = (struct layer){
        .store = {.ops = &ops, .status = inner->status}, .inner = inner, .loop = loop};
    for (int fault = 0; fault < FAULT_KINDS; fault++) {
        const char *found = strstr(faults, fault_names[fault]);
        layer->periods[fault] = found ? strtoull(found + strlen(fault_names[fault]), NULL, 10) : 0;
    }
    inner->owner = layer;
    inner->changed = inner_changed;
    return &layer->store;
}
