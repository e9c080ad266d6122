#include "program/watchdog.h"

#include "report.h"
#include "scheduler.h"

/* Far above the host's longest outage, and the pager's longest wait for room. */
#define PATIENCE_NS SECONDS(20)
#define PATIENCE_ROUNDS 50000

static struct wait {
    int thread; /* 0: none */
    const char *what;
    uintptr_t address;
    uint64_t since_ns, since_round;
} waits[8];

static uint64_t rounds;

static struct wait *wait_of(int thread)
{
    struct wait *wait = waits;
    while (wait->thread != thread)
        require(++wait < waits + COUNT_OF(waits), "too many threads wait");
    return wait;
}

void watchdog_expect(const char *what, uintptr_t address)
{
    *wait_of(0) = (struct wait){task_id(), what, address, time_now(), rounds};
}

void watchdog_relax(void)
{
    wait_of(task_id())->thread = 0;
}

void watchdog_forget_other_threads(void)
{
    for (struct wait *wait = waits; wait < waits + COUNT_OF(waits); wait++)
        if (wait->thread != task_id())
            wait->thread = 0;
}

static void look(void)
{
    for (const struct wait *wait = waits; wait < waits + COUNT_OF(waits); wait++)
        require(!wait->thread || (time_now() - wait->since_ns < PATIENCE_NS &&
                                  rounds - wait->since_round < PATIENCE_ROUNDS),
                "%s at %#lx has not been served in %lu rounds, since %.6f", wait->what,
                wait->address, rounds - wait->since_round,
                (double)(wait->since_ns - START_NS) / 1e9);
}

void watchdog_note_round(void)
{
    rounds++;
    look();
}

static void watch(void)
{
    for (;; look())
        sleep_for(SECONDS(1));
}

void watchdog_start(void)
{
    task_start("watchdog", ELSEWHERE, watch);
}
