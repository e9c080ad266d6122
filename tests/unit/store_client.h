/* Drives a store synchronously. Include it after cmocka.h. */
#pragma once

#include "base/clock.h"
#include "keyed_page.h"
#include "store/store.h"

#define STEP_UNTIL(loop, condition)                                                                \
    for (uint64_t end_ns = now_ns() + SECONDS(60); !(condition);                                   \
         loop_step(loop, MILLISECONDS(20)))                                                        \
    assert_true(now_ns() < end_ns)

struct batch {
    struct store_request request;
    unsigned completions;
    uint64_t pages[STORE_BATCH_PAGES][KEYED_WORDS];
};

static inline void batch_done(struct store_request *request)
{
    CONTAINER_OF(request, struct batch, request)->completions++;
}

/* Keys count up from `key`, and contents from `seed`. */
static inline void batch_prepare(struct batch *batch, enum store_verb verb, uint64_t key,
                                 uint64_t seed, uint32_t count)
{
    batch->request = (struct store_request){
        .verb = verb, .group = 7, .dedup = true, .count = count, .done = batch_done};
    batch->completions = 0;
    for (uint32_t i = 0; i < count; i++) {
        void *page = batch->pages[i];
        keyed_fill(page, seed + i);
        batch->request.items[i] =
            (struct store_item){.key = key + i, .checksum = page_checksum(page), .page = page};
        if (verb != STORE_PUT)
            memset(page, 0, PAGE_BYTES);
    }
}

static inline void batch_run(struct batch *batch, struct store *store, struct loop *loop)
{
    store_submit(store, &batch->request);
    assert_int_equal(batch->completions, 0);
    STEP_UNTIL(loop, batch->completions > 0);
    assert_int_equal(batch->completions, 1);
}

static inline void batch_expect(const struct batch *batch, uint64_t seed, int status)
{
    for (uint32_t i = 0; i < batch->request.count; i++) {
        assert_int_equal(batch->request.items[i].status, status);
        if (status == 0 && batch->request.verb == STORE_GET)
            assert_true(keyed_matches(batch->pages[i], seed + i));
    }
}
