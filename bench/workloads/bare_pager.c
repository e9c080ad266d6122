#include "workloads/bare_pager.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "base/page.h"
#include "base/userfaultfd.h"
#include "harness/rounds.h"

#define BATCH_PAGES 64
#define BATCH_BYTES (BATCH_PAGES * PAGE_BYTES)

enum where {
    UNTOUCHED,
    LOCAL,
    IN_POOL
};

static struct bare_pager {
    int uffd;
    char *memory, *pool, *staging;
    uint8_t *where;
    uint64_t *checksums;
    uint64_t pages, used_pages, allowed_pages, hand, heap_bytes;
    _Atomic uint64_t local_pages, reads, writes;
} pager;

static void *map_zeros(uint64_t bytes)
{
    void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        log_fatal("cannot map the bare pager's memory: %s", strerror(errno));
    return memory;
}

static void move_to_staging(uint64_t first, uint64_t count)
{
    for (uint64_t done = 0; done < count * PAGE_BYTES;) {
        struct uffdio_move move = {
            .dst = (uintptr_t)pager.staging + done,
            .src = (uintptr_t)pager.memory + first * PAGE_BYTES + done,
            .len = count * PAGE_BYTES - done,
            .mode = UFFDIO_MOVE_MODE_ALLOW_SRC_HOLES | UFFDIO_MOVE_MODE_DONTWAKE,
        };
        /* EEXIST: an earlier try moved more than it said. */
        if (ioctl(pager.uffd, UFFDIO_MOVE, &move) && errno != EAGAIN && errno != EEXIST)
            log_fatal("the bare pager cannot move pages: %s", strerror(errno));
        done += move.move > 0 ? (uint64_t)move.move : move.move == -EEXIST ? PAGE_BYTES : 0;
    }
}

static void evict_at_hand(void)
{
    uint64_t first = pager.hand, count = min_u64(BATCH_PAGES, pager.used_pages - first);
    pager.hand = (first + count) % pager.used_pages;
    if (!memchr(pager.where + first, LOCAL, count))
        return;
    move_to_staging(first, count);
    for (uint64_t page = first; page < first + count; page++) {
        if (pager.where[page] != LOCAL)
            continue;
        const char *content = pager.staging + (page - first) * PAGE_BYTES;
        pager.checksums[page] = page_checksum(content);
        memcpy(pager.pool + page * PAGE_BYTES, content, PAGE_BYTES);
        pager.where[page] = IN_POOL;
        pager.local_pages--;
        pager.writes++;
    }
    madvise(pager.staging, BATCH_BYTES, MADV_DONTNEED);
}

static void keep_to_budget(void)
{
    while (pager.local_pages > pager.allowed_pages)
        evict_at_hand();
}

static void bring_back(uint64_t page)
{
    static const _Alignas(PAGE_BYTES) char zeros[PAGE_BYTES];
    const char *content = zeros;
    /* Two threads faulted on it, and the copy for the first woke both. */
    if (pager.where[page] == LOCAL)
        return;
    if (pager.where[page] == IN_POOL) {
        content = pager.pool + page * PAGE_BYTES;
        if (page_checksum(content) != pager.checksums[page])
            log_fatal("the bare pager's pool is damaged");
        pager.reads++;
    }
    struct uffdio_copy copy = {.dst = (uintptr_t)pager.memory + page * PAGE_BYTES,
                               .src = (uintptr_t)content,
                               .len = PAGE_BYTES};
    if (ioctl(pager.uffd, UFFDIO_COPY, &copy))
        log_fatal("the bare pager cannot serve a fault: %s", strerror(errno));
    pager.where[page] = LOCAL;
    pager.local_pages++;
    pager.used_pages = max_u64(pager.used_pages, page + 1);
}

static void *serve_faults(void *unused)
{
    struct uffd_msg fault;
    while (TEMP_FAILURE_RETRY(read(pager.uffd, &fault, sizeof(fault))) == sizeof(fault)) {
        bring_back((fault.arg.pagefault.address - (uintptr_t)pager.memory) / PAGE_BYTES);
        keep_to_budget();
    }
    log_fatal("the bare pager cannot read a fault: %s", strerror(errno));
    return unused;
}

static void find_resident_pages(void)
{
    if (mincore(pager.memory, pager.pages * PAGE_BYTES, pager.where))
        log_fatal("cannot tell which pages are resident: %s", strerror(errno));
    for (uint64_t page = 0; page < pager.pages; page++) {
        pager.where[page] = pager.where[page] & 1 ? LOCAL : UNTOUCHED;
        if (pager.where[page] == LOCAL) {
            pager.local_pages++;
            pager.used_pages = page + 1;
        }
    }
}

static bool watch(void *memory, uint64_t bytes)
{
    struct uffdio_register range = {.range = {(uintptr_t)memory, bytes},
                                    .mode = UFFDIO_REGISTER_MODE_MISSING};
    madvise(memory, bytes, MADV_NOHUGEPAGE);
    return ioctl(pager.uffd, UFFDIO_REGISTER, &range) == 0;
}

void bare_pager_start(void *memory, uint64_t bytes, uint64_t local_bytes)
{
    struct mallinfo2 heap = mallinfo2();
    pager.heap_bytes = heap.arena + heap.hblkhd;
    pager.allowed_pages = max_u64(excess_u64(local_bytes, pager.heap_bytes), MIB(1)) / PAGE_BYTES;
    pager.memory = memory;
    pager.pages = bytes / PAGE_BYTES;
    pager.pool = map_zeros(bytes);
    pager.staging = map_zeros(BATCH_BYTES);
    pager.where = map_zeros(pager.pages);
    pager.checksums = map_zeros(pager.pages * sizeof(uint64_t));
    /* The workloads pass no paged memory to a system call, so this needs no privilege. */
    pager.uffd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    struct uffdio_api api = {.api = UFFD_API, .features = UFFD_FEATURE_MOVE};
    if (pager.uffd < 0 || ioctl(pager.uffd, UFFDIO_API, &api) || !watch(memory, bytes) ||
        !watch(pager.staging, BATCH_BYTES))
        log_fatal("cannot use userfaultfd: %s; run `memblade doctor`", strerror(errno));
    find_resident_pages();
    keep_to_budget();
    pthread_t thread;
    int error = pthread_create(&thread, NULL, serve_faults, NULL);
    if (error)
        log_fatal("cannot start a thread: %s", strerror(error));
}

void bare_pager_report(json_t *stats)
{
    if (!pager.memory)
        return;
    stat_set(stats, "remote_reads", (double)atomic_exchange(&pager.reads, 0));
    stat_set(stats, "remote_writes", (double)atomic_exchange(&pager.writes, 0));
    stat_set(stats, "local_bytes", (double)(pager.local_pages * PAGE_BYTES + pager.heap_bytes));
}
