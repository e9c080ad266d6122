#include "program/touch.h"

#include "agent/core/table.h"
#include "host/records.h"
#include "kernel/access.h"
#include "kernel/calls.h"
#include "kernel/space.h"
#include "program/model.h"
#include "program/watchdog.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static uintptr_t latest = PROGRAM_START;

bool touch(uintptr_t address, bool is_write)
{
    enum outcome outcome = ACCESS_AGAIN;
    watchdog_expect("a fault", address);
    while (outcome == ACCESS_AGAIN && model_allows(address, is_write)) {
        latest = address;
        outcome = access_try(address, is_write);
    }
    watchdog_relax();
    require(outcome != ACCESS_SIGSEGV, "SIGSEGV at %#lx", address);
    if (outcome == ACCESS_SIGBUS) {
        require(host_has_lost(model_at(address)->content), "SIGBUS at %#lx", address);
        meet(PAGE_POISONED_FOR_GOOD);
    }
    if (outcome == ACCESS_GRANTED)
        model_check(address, entry_read(address));
    return outcome == ACCESS_GRANTED;
}

static void write_page(uintptr_t address, uint64_t style)
{
    if (!touch(address, true))
        return;
    struct content content = model_invent_content(address, style);
    trace("writes %lu/%lu to %#lx", content.first, content.last, address);
    model_at(address)->content = content;
    page_write(entry_at(address)->page, content);
}

static uintptr_t any_address(void)
{
    return PROGRAM_START + roll(scenario.pages + scenario.pages / 2) * PAGE_BYTES;
}

/* The agent's table only steers the dice here: no check relies on it. */
uintptr_t choose_address(void)
{
    static const enum page_state in_hand[] = {PAGE_STAGED, PAGE_PARKED, PAGE_LEAVING, PAGE_FETCHING,
                                              PAGE_SHARED};
    if (one_in(3))
        return one_in(2) ? latest : kernel_busiest_page();
    enum page_state wanted = in_hand[roll(COUNT_OF(in_hand))];
    uintptr_t address = any_address();
    for (int tries = table_totals.pages[wanted] && one_in(2) ? 64 : 0;
         tries > 0 && !page_is(table_find(address), wanted); tries--)
        address = any_address();
    return address;
}

void read_one(void)
{
    touch(choose_address(), false);
}

void write_one(void)
{
    write_page(choose_address(), roll(8));
}

static void sweep(uintptr_t address, int64_t stride, size_t count, bool is_write)
{
    uint64_t style = roll(8);
    for (; count > 0; count--, address += stride * PAGE_BYTES) {
        if (is_write)
            write_page(address, one_in(32) ? roll(8) : style);
        else
            touch(address, false);
        if (one_in(8))
            preempt();
    }
}

static int64_t choose_stride(void)
{
    return one_in(2) ? 1 : (int64_t)roll_size(16) * (one_in(3) ? -1 : 1);
}

void read_in_strides(void)
{
    sweep(choose_address(), choose_stride(), roll_size(256), false);
}

void write_in_strides(void)
{
    sweep(choose_address(), choose_stride(), roll_size(256), true);
}

void read_everything(void)
{
    sweep(PROGRAM_START, 1, (PROGRAM_END - PROGRAM_START) / PAGE_BYTES, false);
}

void write_everything(void)
{
    for (size_t first = 0; first < scenario.pages; first += 64)
        sweep(PROGRAM_START + first * PAGE_BYTES, 1, 64, true);
}
