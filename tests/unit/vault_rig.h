/* A vault on mock blades, and one request at a time. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>

#include <cmocka.h>

#include "base/file.h"
#include "base/log.h"
#include "host/vault/vault.h"
#include "mock_blade.h"
#include "store_client.h"

#define PAGES 256
#define EVENTUALLY(condition) STEP_UNTIL(loop, condition)

static char folder[64];
static struct loop *loop;
static struct vault *vault;
static struct vault_options options;
static uint32_t deposits[PAGES]; /* page i has seed i */
static unsigned taken_back;
static struct vault_request request;
static uint64_t buffers[VAULT_BATCH_PAGES][KEYED_WORDS];
static bool is_done;
static const char *drain_error;

static inline bool take_back(struct vault_owner *owner, uint64_t tag, uint32_t deposit,
                             const void *page)
{
    (void)owner;
    assert_int_equal(deposits[tag], deposit);
    assert_true(keyed_matches(page, tag));
    deposits[tag] = 0;
    taken_back++;
    vault_drop(vault, deposit);
    return true;
}

static inline void open_vault(size_t blades, uint64_t copies)
{
    static struct vault_owner owner = {take_back};
    options.blade_count = blades;
    options.copies = copies;
    vault = vault_open(loop, &options, folder, &owner);
    assert_non_null(vault);
}

static inline int set_up(void **state)
{
    (void)state;
    strcpy(folder, "/tmp/memblade-test-XXXXXX");
    assert_non_null(mkdtemp(folder));
    loop = loop_create();
    options = (struct vault_options){.blades = {"shm:0", "shm:1", "shm:2"}, .is_private = true};
    taken_back = 0;
    mock_reset();
    return 0;
}

static inline int tear_down(void **state)
{
    (void)state;
    vault_close(vault, false);
    loop_destroy(loop);
    return file_remove_tree(folder);
}

/* A number, or the length of a list. */
static inline uint64_t statistic(const char *name)
{
    json_t *stats = json_object();
    vault_describe(vault, stats);
    json_t *value = json_object_get(stats, name);
    assert_non_null(value);
    uint64_t result = json_array_size(value) + (uint64_t)json_integer_value(value);
    json_decref(stats);
    return result;
}

static inline void request_done(struct vault_request *finished)
{
    (void)finished;
    is_done = true;
}

static inline void prepare(unsigned first, unsigned count)
{
    is_done = false;
    request = (struct vault_request){.group = 1, .count = count, .done = request_done};
    for (unsigned i = 0; i < count; i++)
        request.pages[i] = (struct vault_page){
            .data = buffers[i], .tag = first + i, .deposit = deposits[first + i]};
}

/* Returns how many were stored. */
static inline unsigned put_all(void)
{
    memset(deposits, 0, sizeof(deposits));
    unsigned stored = 0;
    for (unsigned first = 0; first < PAGES; first += 8) {
        prepare(first, 8);
        for (unsigned i = 0; i < 8; i++) {
            keyed_fill(buffers[i], first + i);
            request.pages[i].checksum = page_checksum(buffers[i]);
        }
        vault_put(vault, &request);
        assert_false(is_done);
        EVENTUALLY(is_done);
        for (unsigned i = 0; i < 8; i++)
            stored += (deposits[first + i] = request.pages[i].deposit) != 0;
    }
    return stored;
}

static inline void start_get(unsigned page)
{
    prepare(page, 1);
    memset(buffers[0], 0xff, PAGE_BYTES);
    vault_get(vault, &request);
}

/* Returns how many were lost. */
static inline unsigned get_all(void)
{
    unsigned lost = 0;
    for (unsigned page = 0; page < PAGES; page++) {
        if (!deposits[page])
            continue;
        start_get(page);
        EVENTUALLY(is_done);
        assert_true(request.pages[0].lost || keyed_matches(buffers[0], page));
        lost += request.pages[0].lost;
    }
    return lost;
}

static inline void set_down(int blade, bool is_down)
{
    mock_blades[blade].is_down = is_down;
    mock_announce(blade);
}

static inline void set_grant(int blade, uint32_t pages)
{
    mock_blades[blade].grant_pages = pages;
    mock_announce(blade);
}

static inline void drain_done(struct vault_drain *drain, const char *error)
{
    (void)drain;
    drain_error = error;
    is_done = true;
}

static inline const char *drain(const char *uri)
{
    struct vault_drain waiter = {.done = drain_done};
    is_done = false;
    const char *refusal = vault_drain(vault, uri, &waiter);
    assert_false(is_done);
    EVENTUALLY(refusal || is_done);
    return refusal ? refusal : drain_error;
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
