#include "host/checkup.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"

#define MAX_WAITING_READS 65536
/* Pages that are in the channel, or counted by one side just before the other. */
#define SLACK_BYTES MIB(8)
#define DISTRUST_NS SECONDS(60)

static bool reports_its_condition(const struct guest *guest)
{
    return guest->channel && guest->channel->condition.version[0];
}

static uint64_t read_age_ns(const struct task *task, uint64_t now)
{
    return task->stage == TASK_IDLE ? 0 : excess_u64(now, task->started_ns);
}

struct wait checkup_wait(const struct guest *guest, uint64_t now)
{
    struct wait wait = {WAIT_NONE, 0, 0};
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++) {
        wait.reads += guest->tasks[i].stage != TASK_IDLE;
        wait.length_ns = max_u64(wait.length_ns, read_age_ns(&guest->tasks[i], now));
    }
    wait.cause = wait.reads ? WAIT_FOR_PAGE : WAIT_NONE;
    if (!reports_its_condition(guest) || !guest->socket.active)
        return wait;
    const struct condition *condition = &guest->channel->condition;
    wait.reads =
        (uint32_t)max_u64(wait.reads, min_u64(condition->waiting_reads, MAX_WAITING_READS));
    uint32_t cause = condition->waiting_for;
    uint64_t since_ns = condition->waiting_since_ns;
    /* A guest that was stopped while it waited for a page still says so, but we know better. */
    bool is_over = cause == WAIT_NONE || (cause == WAIT_FOR_PAGE && wait.cause != WAIT_FOR_PAGE);
    if (!is_over && cause < WAIT_CAUSES && since_ns && excess_u64(now, since_ns) > wait.length_ns) {
        wait.cause = cause;
        wait.length_ns = now - since_ns;
    }
    return wait;
}

uint64_t checkup_lost_pages(const struct guest *guest)
{
    uint64_t said = guest->channel ? guest->channel->condition.lost_pages : 0;
    return max_u64(guest->checkup.lost_pages, min_u64(said, HOLD_LIMIT));
}

uint64_t checkup_unmanaged_bytes(const struct guest *guest)
{
    return guest->channel ? min_u64(guest->channel->condition.unmanaged_bytes, 1ULL << 47) : 0;
}

void checkup_count_stall(struct guest *guest, uint64_t now)
{
    if (!guest->channel || reports_its_condition(guest))
        return;
    uint64_t stall_ns = guest_claimed_stat(guest, STAT_STALL_NS);
    for (size_t i = STORE_REQUESTS; i < SHARE_REQUEST; i++)
        stall_ns += read_age_ns(&guest->tasks[i], now);
    guest->checkup.stall_ns = max_u64(guest->checkup.stall_ns, stall_ns);
}

/* Its private memory, managed or not. The machine's RAM, if the kernel will not say. */
static uint64_t most_resident_bytes(const struct guest *guest)
{
    char path[64], text[8192];
    snprintf(path, sizeof(path), "/proc/%lld/status", (long long)guest->header->pid);
    const char *resident =
        file_read_text(path, text, sizeof(text)) > 0 ? strstr(text, "\nRssAnon:") : NULL;
    const char *swapped = resident ? strstr(resident, "\nVmSwap:") : NULL;
    if (!swapped)
        return (uint64_t)sysconf(_SC_PHYS_PAGES) * PAGE_BYTES;
    return KIB(strtoull(strchr(resident, ':') + 1, NULL, 10) +
               strtoull(strchr(swapped, ':') + 1, NULL, 10));
}

/* A claim that is too high takes budget from the others. One that is too low gains nothing: a
 * process can as well use memory that it never shows to its agent. */
void checkup_verify_memory(struct guest *guest, uint64_t now)
{
    struct checkup *checkup = &guest->checkup;
    uint64_t claimed = guest_claimed_stat(guest, STAT_LOCAL);
    if (now >= checkup->distrusted_until_ns)
        checkup->distrusted_until_ns = 0;
    if (claimed <= SLACK_BYTES && !checkup->distrusted_until_ns) {
        checkup->doubts -= checkup->doubts > 0;
        return;
    }
    uint64_t resident = checkup->resident_bytes = most_resident_bytes(guest);
    /* It may have freed memory that its agent has yet to hear of, so a doubt must last. */
    if (claimed <= resident + resident / 16 + SLACK_BYTES)
        checkup->doubts -= checkup->doubts > 0;
    else if (checkup->doubts < 6)
        checkup->doubts += 2;
    else
        checkup->distrusted_until_ns = now + DISTRUST_NS;
}
