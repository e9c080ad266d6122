#include "agent/pager/scan.h"

#include <string.h>
#include <sys/uio.h>

#include "agent/agent.h"
#include "agent/client/link.h"
#include "agent/core/allowance.h"
#include "agent/core/policy.h"
#include "agent/core/regions.h"
#include "agent/core/table.h"
#include "agent/os/threads.h"
#include "agent/pager/share.h"
#include "agent/pager/waiting.h"
#include "base/clock.h"
#include "base/syscall.h"

#define FIRST_LOOK_NS MILLISECONDS(300)
#define RETURN_LOOK_NS SECONDS(20)
#define MAX_ROUND 3                 /* each waits four times as long */
#define PATROL_NS MILLISECONDS(700) /* for one leaf: writes to local pages raise no fault */
#define SEARCH_PAUSE_NS MILLISECONDS(100)
#define BURST_NS SECONDS(5) /* the quota is an average over this long */
#define THRASHING_PRICE 8   /* scanning slows a guest that is waiting for one page after another */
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
    uintptr_t cursor, patrol_cursor;
    uint64_t search_ns, patrol_ns;
    uint64_t paid_until_ns;
    uint64_t zero_hash;
} state;

static void schedule(struct leaf *leaf, uint64_t delay_ns)
{
    leaf->scan_due_ns = agent.now_ns + delay_ns;
    state.search_ns = min_u64(state.search_ns, leaf->scan_due_ns);
}

void scan_note_first_touch(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    if (leaf && (!leaf->scan_due_ns || leaf->scan_round == 0))
        schedule(leaf, FIRST_LOOK_NS);
}

void scan_note_return(uintptr_t address)
{
    struct leaf *leaf = table_leaf(address);
    if (!leaf->scan_due_ns)
        schedule(leaf, RETURN_LOOK_NS);
}

/* The kernel does the reading, so that a page that has just been unmapped is no crash. */
static void hash_leaf(void)
{
    static _Alignas(4096) char bytes[READ_PAGES][PAGE_BYTES];
    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    for (size_t first = 0, count; first < LEAF_PAGES; first += max_u64(count, 1)) {
        for (count = 0;
             count < READ_PAGES && first + count < LEAF_PAGES && job.hashes[first + count];)
            count++;
        struct iovec ours = {bytes, count * PAGE_BYTES};
        struct iovec guests = {(void *)(job.base + first * PAGE_BYTES), count * PAGE_BYTES};
        long got = count ? SYS(process_vm_readv, scanner.id, &ours, 1, &guests, 1, 0) : 0;
        for (size_t i = 0; i < count; i++)
            job.hashes[first + i] = (long)(i * PAGE_BYTES) < got ? page_checksum(bytes[i]) : 0;
    }
    job.cpu_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns;
}

static void pay(uint64_t cpu_ns)
{
    bool is_thrashing =
        waiting_is_brief() && !allowance_could_hold(allowance_resident() + LEAF_PAGES);
    uint64_t ppm = max_u64(1, agent.channel->terms.scan_ppm / (is_thrashing ? THRASHING_PRICE : 1));
    state.paid_until_ns = max_u64(state.paid_until_ns, agent.now_ns) + cpu_ns * 1000000 / ppm;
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
        schedule(leaf, FIRST_LOOK_NS << 2 * leaf->scan_round);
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
            policy_note_write(agent.policy, &leaf->pages[i]);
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

static struct leaf *next_leaf_round(uintptr_t *cursor)
{
    struct leaf *leaf = table_next_leaf(*cursor);
    leaf = leaf ? leaf : table_next_leaf(0);
    if (leaf)
        *cursor = leaf->base + LEAF_BYTES;
    return leaf;
}

static struct leaf *find_due_leaf(void)
{
    uint64_t soonest_ns = UINT64_MAX;
    struct leaf *first = next_leaf_round(&state.cursor);
    for (struct leaf *leaf = first; leaf;) {
        if (leaf->local == 0)
            leaf->scan_due_ns = 0;
        if (leaf->scan_due_ns && leaf->scan_due_ns <= agent.now_ns)
            return leaf;
        if (leaf->scan_due_ns)
            soonest_ns = min_u64(soonest_ns, leaf->scan_due_ns);
        leaf = next_leaf_round(&state.cursor);
        leaf = leaf == first ? NULL : leaf;
    }
    state.search_ns = max_u64(soonest_ns, agent.now_ns + SEARCH_PAUSE_NS);
    return NULL;
}

static struct leaf *find_leaf_to_patrol(void)
{
    state.patrol_ns = agent.now_ns + PATROL_NS;
    for (int tries = 0; tries < 256; tries++) {
        struct leaf *leaf = next_leaf_round(&state.patrol_cursor);
        if (leaf && leaf->local > 0 && !leaf->scan_due_ns)
            return leaf;
    }
    return NULL;
}

static uint64_t start_next_job(void)
{
    if (share_follow_hint())
        return 0;
    struct leaf *leaf = agent.now_ns >= state.search_ns ? find_due_leaf() : NULL;
    state.patrolling = !leaf;
    if (!leaf && agent.now_ns >= state.patrol_ns)
        leaf = find_leaf_to_patrol();
    if (!leaf)
        return min_u64(state.search_ns, state.patrol_ns);
    start_reading(leaf);
    return UINT64_MAX;
}

uint64_t scan_step(void)
{
    if (!agent.ticket.terms.sharing || agent.holding_still || !link_is_up() || scanner.busy ||
        flights[SHARE_REQUEST].active || agent.channel->terms.scan_ppm == 0)
        return UINT64_MAX;
    if (state.reading) {
        uint64_t start_ns = now_ns();
        finish_reading();
        pay(now_ns() - start_ns);
        return 0;
    }
    if (state.paid_until_ns > agent.now_ns + BURST_NS)
        return state.paid_until_ns - BURST_NS;
    if (!share_has_hint() && agent.now_ns < min_u64(state.search_ns, state.patrol_ns))
        return min_u64(state.search_ns, state.patrol_ns);
    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    uint64_t next_ns = start_next_job();
    pay(clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns);
    return next_ns;
}

bool scan_finish(struct flight *flight)
{
    uint64_t start_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    bool finished = share_finish(flight);
    pay(clock_read_ns(CLOCK_THREAD_CPUTIME_ID) - start_ns);
    return finished;
}

void scan_start(void)
{
    static const char zeros[PAGE_BYTES];
    state.zero_hash = page_checksum(zeros);
    state.reading = false;
    state.search_ns = agent.now_ns + FIRST_LOOK_NS;
    state.patrol_ns = agent.now_ns + PATROL_NS;
}
