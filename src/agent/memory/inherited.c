#include "agent/memory/inherited.h"

#include "agent/core/allowance.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/events.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/relatives.h"
#include "agent/os/threads.h"
#include "base/clock.h"

#define FIRST_MEASURE_NS MILLISECONDS(40)
#define MEASURE_PRICE 400 /* a quarter of a percent of a core */

static struct {
    uint64_t likely; /* departures after which no such page should be left */
    uint64_t measure_ns, pause_ns;
    bool is_measuring;
} state;

/* The mover's, while it is busy. */
static struct {
    uintptr_t addresses[LEAF_PAGES];
    size_t count;
} owning;

/* The scanner's, while it is busy. */
static struct {
    uint64_t pages, cpu_ns;
} measured;

void inherited_note_fork(void)
{
    state.likely = 2 * table_totals.pages[PAGE_LOCAL];
    state.pause_ns = FIRST_MEASURE_NS;
    state.measure_ns = clock_now() + FIRST_MEASURE_NS;
    state.is_measuring = false;
}

bool inherited_pages_are_likely(void)
{
    return state.likely > 0;
}

void inherited_note_departures(size_t pages)
{
    state.likely = excess_u64(state.likely, pages);
}

static void write_to_pages(void)
{
    for (size_t i = 0, run; i < owning.count; i += run) {
        const uintptr_t *first = &owning.addresses[i];
        for (run = 1; i + run < owning.count && first[run] == *first + run * PAGE_BYTES;)
            run++;
        os_advise(*first, run * PAGE_BYTES, MADV_POPULATE_WRITE);
    }
}

void inherited_make_own(const uintptr_t *addresses, size_t count)
{
    owning.count = 0;
    for (size_t i = 0; i < count && i < LEAF_PAGES; i++)
        if (page_is(table_find(addresses[i]), PAGE_LOCAL))
            owning.addresses[owning.count++] = addresses[i];
    events_await_job(write_to_pages);
}

static void measure(void)
{
    uint64_t start_ns = clock_cpu_ns();
    measured.pages = os_pages_borne_by_relatives(measured.pages);
    measured.cpu_ns = clock_cpu_ns() - start_ns;
}

/* The kernel copies these pages on write without telling us, so we have to keep asking. */
uint64_t inherited_measure(void)
{
    if (!state.measure_ns || scanner.busy)
        return UINT64_MAX;
    if (state.is_measuring) {
        state.is_measuring = false;
        allowance_set_borne_by_relatives(measured.pages);
        state.pause_ns =
            min_u64(2 * state.pause_ns, max_u64(FIRST_MEASURE_NS, MEASURE_PRICE * measured.cpu_ns));
        state.measure_ns = measured.pages ? clock_now() + state.pause_ns : 0;
    } else if (clock_now() >= state.measure_ns) {
        state.is_measuring = true;
        measured.pages = table_totals.pages[PAGE_LOCAL];
        worker_give(&scanner, measure);
        return UINT64_MAX;
    }
    return state.measure_ns ? state.measure_ns : UINT64_MAX;
}
