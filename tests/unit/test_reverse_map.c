/* Pagers retire holds without a lock while one collector adds and removes entries. */
#include "seeded.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

#include "host/reverse_map.h"
#include "proto/dead_holds.h"

#define PAGERS 4
#define HOLDS (3 * HOLD_BLOCK)
#define RECORDS 50
#define ROUNDS 12

static struct dead_holds dead;
static struct reverse_map map;
static uint32_t heads[RECORDS], entries[HOLDS], binds[HOLDS], unbinds[HOLDS];
static _Atomic bool bound[HOLDS];

/* Neighbouring holds belong to different pagers, so they contend for each word. */
static void *pager(void *first)
{
    for (int round = 0; round < ROUNDS; round++) {
        for (uint32_t hold = (uint32_t)(uintptr_t)first; hold < HOLDS; hold += PAGERS) {
            while (!atomic_exchange(&bound[hold], false))
                sched_yield();
            dead_holds_mark(&dead, hold);
        }
    }
    return NULL;
}

static void unbind(void *collected, uint32_t hold)
{
    assert_int_not_equal(entries[hold], 0);
    assert_ptr_equal(map.entries[entries[hold]].guest, &entries[hold]);
    reverse_map_remove(&map, &heads[hold % RECORDS], entries[hold]);
    entries[hold] = 0;
    unbinds[hold]++;
    ++*(size_t *)collected;
}

static size_t count_sharers(void)
{
    size_t count = 0;
    for (uint32_t record = 0; record < RECORDS; record++) {
        for (uint32_t entry = heads[record]; entry; entry = map.entries[entry].next, count++)
            assert_int_equal(((uint32_t *)map.entries[entry].guest - entries) % RECORDS, record);
    }
    return count;
}

static void every_dead_hold_is_collected_once(void **unused)
{
    (void)unused;
    pthread_t pagers[PAGERS];
    for (uintptr_t i = 0; i < PAGERS; i++)
        assert_int_equal(pthread_create(&pagers[i], NULL, pager, (void *)i), 0);
    size_t added = 0, collected = 0;
    while (collected < (size_t)HOLDS * ROUNDS) {
        for (uint32_t hold = 0; hold < HOLDS; hold++) {
            if (entries[hold] || binds[hold] == ROUNDS)
                continue;
            entries[hold] = reverse_map_add(&map, &heads[hold % RECORDS], &entries[hold]);
            binds[hold]++;
            added++;
            bound[hold] = true;
            if (hold % 1000 == 0)
                dead_holds_collect(&dead, HOLDS, false, unbind, &collected);
        }
        dead_holds_collect(&dead, HOLDS, false, unbind, &collected);
        assert_int_equal(count_sharers(), added - collected);
    }
    for (size_t i = 0; i < PAGERS; i++)
        pthread_join(pagers[i], NULL);
    for (uint32_t hold = 0; hold < HOLDS; hold++)
        assert_int_equal(unbinds[hold], ROUNDS);
    assert_in_range(map.count, 1, HOLDS);
    reverse_map_clear(&map);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(every_dead_hold_is_collected_once)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
