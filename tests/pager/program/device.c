#include "program/device.h"

#include "kernel/space.h"
#include "program/model.h"
#include "program/touch.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

static struct transfer {
    struct physical *page; /* NULL: none */
    bool is_pinned;
    uint64_t due_ns;
} transfers[12];

static bool is_paused, has_news, is_idle = true;

void begin_transfer(void)
{
    uintptr_t address = choose_address();
    struct transfer *transfer = &transfers[roll(COUNT_OF(transfers))];
    if (!scenario.uses_devices || !touch(address, true) || is_paused || transfer->page ||
        model_at(address)->transfer)
        return;
    *transfer = (struct transfer){entry_at(address)->page, one_in(3),
                                  time_now() + MILLISECONDS(roll_size(1500))};
    trace("has a device %s %#lx", transfer->is_pinned ? "pin" : "refer to", address);
    transfer->page->pins += transfer->is_pinned;
    transfer->page->references += !transfer->is_pinned;
    model_at(address)->transfer = transfer;
    has_news = true;
    is_idle = false;
}

static void complete(struct transfer *transfer)
{
    uintptr_t address = PROGRAM_START;
    while (address < PROGRAM_END && model_at(address)->transfer != transfer)
        address += PAGE_BYTES;
    if (address < PROGRAM_END) { /* or else the program has given the page up */
        struct content content = model_invent_content(address, 1 + roll(7));
        trace("writes %lu/%lu for %#lx", content.first, content.last, address);
        model_at(address)->content = content;
        model_at(address)->transfer = NULL;
        page_write(transfer->page, content);
    }
    transfer->page->pins -= transfer->is_pinned;
    transfer->page->references -= !transfer->is_pinned;
    page_put(transfer->page);
    transfer->page = NULL;
}

static bool is_disturbed(const void *unused)
{
    (void)unused;
    return has_news;
}

static void run(void)
{
    for (;;) {
        uint64_t next_ns = NEVER;
        for (struct transfer *each = transfers; each < transfers + COUNT_OF(transfers); each++) {
            if (each->page && (is_paused || each->due_ns <= time_now()))
                complete(each);
            next_ns = each->page ? min_u64(next_ns, each->due_ns) : next_ns;
        }
        has_news = false;
        is_idle = next_ns == NEVER;
        wait_until(is_disturbed, NULL, next_ns);
    }
}

void device_start(void)
{
    task_start("device", ELSEWHERE, run);
}

void device_pause(void)
{
    is_paused = has_news = true;
    wait_for_flag(&is_idle, true);
}

void device_resume(void)
{
    is_paused = false;
}
