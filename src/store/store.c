/* The gate in front of every back end. */
#include "store/store.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "store/chaos.h"

static const struct {
    const char *scheme;
    struct store *(*open)(const struct store_options *options);
} back_ends[] = {
    {"shm:", wire_store_open},      {"tcp://", wire_store_open},  {"ofi://", wire_store_open},
    {"redis://", redis_store_open}, {"spill:", spill_store_open},
};

char *store_name(const char *uri)
{
    const char *authority = strstr(uri, "://");
    const char *at = authority ? strrchr(authority, '@') : NULL;
    if (!at || strchr(uri, ':') != authority)
        return must_format("%s", uri);
    return must_format("%.*s://%s", (int)(authority - uri), uri, at + 1);
}

struct store *store_open(const struct store_options *options)
{
    for (size_t i = 0; i < COUNT_OF(back_ends); i++)
        if (strncmp(options->uri, back_ends[i].scheme, strlen(back_ends[i].scheme)) == 0)
            return chaos_wrap(back_ends[i].open(options), options->loop);
    char *name = store_name(options->uri);
    log_error("'%s' is not a blade's address; use shm:SOCKET, tcp://HOST:PORT, ofi://HOST:PORT or "
              "redis://HOST:PORT",
              name);
    free(name);
    return NULL;
}

void store_submit(struct store *store, struct store_request *request)
{
    bool is_valid = request->verb <= STORE_FORGET && request->group != 0 && request->done &&
                    request->count > 0 && request->count <= STORE_BATCH_PAGES;
    for (uint32_t i = 0; is_valid && i < request->count; i++) {
        struct store_item *item = &request->items[i];
        is_valid = item->key != 0 && (item->page || request->verb >= STORE_DROP);
        item->place = 0;
        item->status = -ENOTCONN; /* so that an item that a back end overlooks has failed */
    }
    if (!is_valid)
        log_fatal("a malformed request reached a store; please report this bug");
    store->ops->submit(store, request);
}

void store_close(struct store *store)
{
    store->changed = NULL;
    store->ops->close(store);
}
