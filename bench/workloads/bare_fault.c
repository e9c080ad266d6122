/* The floor under any userfaultfd pager: a thread on the same CPU that does nothing but wait for a
 * fault and copy in one page, always the same one. */
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/page.h"
#include "harness/rounds.h"
#include "workloads/workloads.h"

#define WINDOW_PAGES 1024
#define FILLER 0x5a

static void *serve_faults(void *context)
{
    static _Alignas(PAGE_BYTES) char source[PAGE_BYTES];
    int uffd = *(int *)context;
    memset(source, FILLER, sizeof(source));
    for (;;) {
        struct uffd_msg message;
        if (TEMP_FAILURE_RETRY(read(uffd, &message, sizeof(message))) != sizeof(message))
            log_fatal("cannot read a fault: %s", strerror(errno));
        struct uffdio_copy copy = {
            .dst = message.arg.pagefault.address,
            .src = (uintptr_t)source,
            .len = PAGE_BYTES,
        };
        if (ioctl(uffd, UFFDIO_COPY, &copy) && errno != EEXIST)
            log_fatal("cannot serve a fault: %s", strerror(errno));
    }
    return NULL;
}

static char *start_pager(void)
{
    static int uffd;
    cpu_set_t here;
    CPU_ZERO(&here);
    CPU_SET((size_t)sched_getcpu(), &here);
    size_t bytes = WINDOW_PAGES * PAGE_BYTES;
    char *window = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct uffdio_api api = {.api = UFFD_API};
    struct uffdio_register range = {.range = {(uintptr_t)window, bytes},
                                    .mode = UFFDIO_REGISTER_MODE_MISSING};
    pthread_t thread;
    uffd = (int)syscall(SYS_userfaultfd, O_CLOEXEC | UFFD_USER_MODE_ONLY);
    if (window == MAP_FAILED || uffd < 0 || ioctl(uffd, UFFDIO_API, &api) ||
        ioctl(uffd, UFFDIO_REGISTER, &range) || sched_setaffinity(0, sizeof(here), &here) ||
        pthread_create(&thread, NULL, serve_faults, &uffd))
        log_fatal("cannot use userfaultfd: %s; run `memblade doctor`", strerror(errno));
    return window;
}

static json_t *run(char *window, uint64_t faults)
{
    double *fault_ns = must_allocate(faults, sizeof(*fault_ns));
    uint64_t begin = now_ns();
    for (uint64_t i = 0; i < faults; i++) {
        if (i % WINDOW_PAGES == 0)
            madvise(window, WINDOW_PAGES * PAGE_BYTES, MADV_DONTNEED);
        uint64_t start = now_ns();
        if (((volatile char *)window)[i % WINDOW_PAGES * PAGE_BYTES] != FILLER)
            log_fatal("a fault was served with wrong data");
        fault_ns[i] = (double)(now_ns() - start);
    }
    json_t *stats = json_pack("{ss}", "step", "run");
    stat_set(stats, "seconds", (double)(now_ns() - begin) / 1e9);
    stat_set(stats, "accesses", (double)faults);
    stat_set(stats, "median_fault_us", quantile(fault_ns, faults, 0.5) / 1e3);
    free(fault_ns);
    return stats;
}

int workload_bare_fault(int argc, char **argv)
{
    uint64_t faults = 20000;
    bool wait = false;
    const struct flag flags[] = {
        FLAG_RANGE("accesses", FLAG_COUNT, &faults, "Faults to time", 1, 100000000),
        FLAG("wait", FLAG_SWITCH, &wait, "Obey standard input: run N"),
        {0},
    };
    flags_read(argc, argv, "workload bare-fault",
               "Times a bare userfaultfd round trip between two threads on one CPU.", flags);
    char *window = start_pager();
    workload_answer(run(window, wait ? 1 : faults));
    char verb[16];
    while (wait && workload_read_order(verb, &faults)) {
        if (strcmp(verb, "run") != 0)
            usage_error("unknown order '%s'; send run N", verb);
        workload_answer(run(window, faults));
    }
    return 0;
}
