#include "agent/pager/scan.h"

#include <string.h>

#include "agent/client/link.h"
#include "agent/client/stats.h"
#include "agent/core/allowance.h"
#include "agent/core/guest.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/scan_schedule.h"
#include "agent/core/states.h"
#include "agent/core/table.h"
#include "agent/memory/staging.h"
#include "agent/os/addresses.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/threads.h"
#include "agent/pager/share.h"
#include "agent/pager/waiting.h"

#define MAX_ROUND 3                 /* each waits four times as long */
#define PATROL_NS MILLISECONDS(700) /* for one leaf: writes to local pages raise no fault */
#define BURST_NS SECONDS(5)         /* the quota is an average over this long */
#define THRASHING_PRICE 8 /* scanning slows a guest that is waiting for one page after another */
#define READ_PAGES 16

/* The scanner thread's, while it is busy. */
static struct {
    uintptr_t base;
    uint64_t hashes[LEAF_PAGES]; /* in: not 0 to read the page; out: its hash, or 0 */
    uint64_t cpu_ns;
} job;

static struct {
    bool reading;
    bool patrolling;
    uintptr_t patrol_cursor;
    uint64_t patrol_ns;
    uint64_t paid_until_ns;
    uint64_t zero_hash;
} state;

/* The kernel does the reading, so that a page that has just been unmapped is no crash. */
static void hash_leaf(void)
{
    static _Alignas(4096) char bytes[READ_PAGES][PAGE_BYTES];
    uint64_t start_ns = clock_cpu_ns();
    for (size_t first = 0, count; first < LEAF_PAGES; first += max_u64(count, 1)) {
        for (count = 0;
             count < READ_PAGES && first + count < LEAF_PAGES && job.hashes[first + count];)
            count++;
        long got =
            count ? os_read_memory(bytes, job.base + first * PAGE_BYTES, count * PAGE_BYTES) : 0;
        for (size_t i = 0; i < count; i++)
            job.hashes[first + i] = (long)(i * PAGE_BYTES) < got ? page_checksum(bytes[i]) : 0;
    }
    job.cpu_ns = clock_cpu_ns() - start_ns;
}

static void pay(uint64_t cpu_ns)
{
    bool is_thrashing =
        waiting_is_brief() && !allowance_could_hold(allowance_resident() + LEAF_PAGES);
    uint64_t ppm =
        max_u64(1, link_channel()->terms.scan_ppm / (is_thrashing ? THRASHING_PRICE : 1));
    state.paid_until_ns = max_u64(state.paid_until_ns, clock_now()) + cpu_ns * 1000000 / ppm;
    count_stat(STAT_SCAN_CPU_NS, cpu_ns);
}

static void start_reading(struct leaf *leaf)
{
    leaf->scan_due_ns = 0;
    job.base = leaf->base;
    memset(job.hashes, 0, sizeof(job.hashes));
    FOR_EACH_PIECE (piece, leaf->base, leaf->base + LEAF_BYTES)
        for (uintptr_t at = piece.start; at < piece.end; at += PAGE_BYTES)
            job.hashes[leaf_index(at)] = !(piece.flags & REGION_UNEVICTABLE) &&
                                         leaf->pages[leaf_index(at)].state == PAGE_LOCAL;
    state.reading = true;
    worker_give(&scanner, hash_leaf);
}

enum verdict {
    CHANGED,
    WAIT,
    ZERO,
    CANDIDATE
};

static enum verdict judge(struct page *page, uint64_t hash)
{
    uint32_t before = page->fingerprint;
    page->fingerprint = (uint32_t)hash | 1;
    if (before && before != page->fingerprint)
        return CHANGED;
    if (page->wary) {
        page->wary--;
        return WAIT;
    }
    if (hash == state.zero_hash)
        return before ? ZERO : WAIT; /* it may have been filled just ahead of the guest */
    return CANDIDATE;
}

static void follow_up(struct leaf *leaf, bool changed, bool waiting)
{
    if (changed || waiting) {
        leaf->scan_round = changed ? (uint8_t)min_u64(leaf->scan_round + 1U, MAX_ROUND) : 1;
        schedule_scan(leaf, FIRST_LOOK_NS << 2 * leaf->scan_round);
    } else {
        leaf->scan_round = 0;
    }
    if (changed && state.patrolling)
        state.patrol_ns = 0; /* its neighbour has probably changed too */
}

static void finish_reading(void)
{
    state.reading = false;
    pay(job.cpu_ns);
    struct leaf *leaf = table_leaf(job.base);
    if (!leaf)
        return;
    uintptr_t zeros[LEAF_PAGES];
    size_t verdicts[CANDIDATE + 1] = {0};
    for (size_t i = 0; i < LEAF_PAGES; i++) {
        uint64_t hash = job.hashes[i];
        job.hashes[i] = 0;
        if (!hash || leaf->pages[i].state != PAGE_LOCAL)
            continue;
        enum verdict verdict = judge(&leaf->pages[i], hash);
        if (verdict == CHANGED)
            policy_note_write(&leaf->pages[i]);
        if (verdict == ZERO)
            zeros[verdicts[ZERO]] = leaf->base + i * PAGE_BYTES;
        if (verdict == CANDIDATE)
            job.hashes[i] = hash;
        verdicts[verdict]++;
        count_stat(STAT_SCANNED_PAGES, 1);
    }
    follow_up(leaf, verdicts[CHANGED] > 0, verdicts[WAIT] > 0);
    share_drop_zeros(zeros, verdicts[ZERO]);
    if (verdicts[CANDIDATE] > 0)
        share_offer(job.base, job.hashes);
}

static struct leaf *find_leaf_to_patrol(void)
{
    state.patrol_ns = clock_now() + PATROL_NS;
    for (int tries = 0; tries < 256; tries++) {
        struct leaf *leaf = table_next_leaf_round(&state.patrol_cursor);
        if (leaf && leaf->local > 0 && !leaf->scan_due_ns)
            return leaf;
    }
    return NULL;
}

static uint64_t start_next_job(void)
{
    if (share_follow_hint())
        return 0;
    struct leaf *leaf = clock_now() >= schedule_next_search_ns() ? schedule_find_due_leaf() : NULL;
    state.patrolling = !leaf;
    if (!leaf && clock_now() >= state.patrol_ns)
        leaf = find_leaf_to_patrol();
    if (!leaf)
        return min_u64(schedule_next_search_ns(), state.patrol_ns);
    start_reading(leaf);
    return UINT64_MAX;
}

uint64_t scan_step(void)
{
    if (!guest.ticket.terms.sharing || staging_is_paused() || !link_is_up() || scanner.busy ||
        requests[SHARE_REQUEST].active || link_channel()->terms.scan_ppm == 0)
        return UINT64_MAX;
    if (state.reading) {
        uint64_t start_ns = now_ns();
        finish_reading();
        pay(now_ns() - start_ns);
        return 0;
    }
    if (state.paid_until_ns > clock_now() + BURST_NS)
        return state.paid_until_ns - BURST_NS;
    if (!share_has_hint() && clock_now() < min_u64(schedule_next_search_ns(), state.patrol_ns))
        return min_u64(schedule_next_search_ns(), state.patrol_ns);
    uint64_t start_ns = clock_cpu_ns();
    uint64_t next_ns = start_next_job();
    pay(clock_cpu_ns() - start_ns);
    return next_ns;
}

bool scan_finish(struct client_request *request)
{
    uint64_t start_ns = clock_cpu_ns();
    bool finished = share_finish(request);
    pay(clock_cpu_ns() - start_ns);
    return finished;
}

void scan_start(void)
{
    static const char zeros[PAGE_BYTES];
    state.zero_hash = page_checksum(zeros);
    state.reading = false;
    schedule_start();
    state.patrol_ns = clock_now() + PATROL_NS;
}
