/* Programs that look at their memory from the kernel's side: pagemap, and a userfaultfd. */
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "lifecycle.h"

#define IS_PRESENT_OR_SWAPPED (3ULL << 62)
#define IS_FILE_OR_SHARED (1ULL << 61)
#define SCAN_PAGEMAP _IOWR('f', 16, uint64_t[12])
#define SCAN_WRITTEN 2
#define SCAN_PRESENT 8
#define LAZY_PAGES (2 * PAGES_PER_MIB)
#define LAZY_KEY 1000000

static int pagemap, watcher;
static char *lazy;

static void open_pagemap(void)
{
    int first = open("/proc/self/pagemap", O_RDONLY);
    REQUIRE((pagemap = dup(first)) >= 0 && close(first) == 0);
}

static void fopen_pagemap(void)
{
    FILE *file = fopen("/proc/thread-self/../../pagemap", "r");
    REQUIRE(file && (pagemap = dup(fileno(file))) >= 0 && fclose(file) == 0);
}

static void open_pagemap_by_link(void)
{
    REQUIRE(symlink("/proc/self/pagemap", "link") == 0);
    REQUIRE((pagemap = (int)syscall(SYS_openat, AT_FDCWD, "link", O_RDONLY)) >= 0);
}

static void ask_pagemap(void)
{
    static uint64_t entries[PAGES];
    REQUIRE(pread(pagemap, entries, sizeof(entries), (off_t)((uintptr_t)memory / PAGE * 8)) ==
            sizeof(entries));
    for (size_t page = 0; page < PAGES; page++)
        REQUIRE((entries[page] & IS_PRESENT_OR_SWAPPED) && !(entries[page] & IS_FILE_OR_SHARED));

    uint64_t start = (uintptr_t)memory, end = start + PAGES * PAGE, found[3] = {0};
    uint64_t scan[12] = {
        sizeof(scan), 0, start, end, 0, (uintptr_t)found, 1, 0, 0, SCAN_WRITTEN | SCAN_PRESENT, 0,
        SCAN_PRESENT};
    REQUIRE(call_inline3(SYS_ioctl, pagemap, SCAN_PAGEMAP, (long)scan) == 1);
    REQUIRE(found[0] == start && found[1] == end);
}

static void close_pagemap(void)
{
    REQUIRE(close(pagemap) == 0);
}

static void *supply_pages(void *unused)
{
    char *page = map_unmanaged(PAGE);
    for (struct uffd_msg fault; read(watcher, &fault, sizeof(fault)) == sizeof(fault);) {
        uintptr_t address = fault.arg.pagefault.address / PAGE * PAGE;
        fill_page(page, LAZY_KEY + (address - (uintptr_t)lazy) / PAGE);
        ioctl(watcher, UFFDIO_COPY, &(struct uffdio_copy){address, (uintptr_t)page, PAGE, 0, 0});
    }
    return unused;
}

static void watch(char *start, size_t pages)
{
    pthread_t thread;
    struct uffdio_register range = {
        {(uintptr_t)start, pages * PAGE}, UFFDIO_REGISTER_MODE_MISSING, 0};
    REQUIRE((watcher = (int)syscall(SYS_userfaultfd, O_CLOEXEC)) >= 0);
    REQUIRE(ioctl(watcher, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) == 0);
    REQUIRE(ioctl(watcher, UFFDIO_REGISTER, &range) == 0);
    REQUIRE(pthread_create(&thread, NULL, supply_pages, NULL) == 0);
}

static void map_lazy(void)
{
    lazy = map_pages(LAZY_PAGES);
}

static void watch_lazy(void)
{
    watch(lazy, LAZY_PAGES);
}

static void read_lazy(void)
{
    expect_pages(lazy, LAZY_PAGES, LAZY_KEY, "pages from the program's own userfaultfd");
}

/* No page of it is missing, so the handler must never be asked. */
static void watch_filled(void)
{
    watch(memory, PAGES);
}

static void unwatch_filled(void)
{
    struct uffdio_range range = {(uintptr_t)memory, PAGES * PAGE};
    REQUIRE(ioctl(watcher, UFFDIO_UNREGISTER, &range) == 0);
}

/* With MEMBLADE_FAULTS, these stand for an advice and a call of kernels to come. */
static void advise_cold(void)
{
    REQUIRE(madvise(memory, PAGES * PAGE, MADV_COLD) == 0);
}

static void ask_residence(void)
{
    static unsigned char resident[PAGES];
    REQUIRE(syscall(SYS_mincore, memory, PAGES * PAGE, resident) == 0);
    for (size_t page = 0; page < PAGES; page++)
        REQUIRE(resident[page] & 1);
}

static void probe_missing_calls(void)
{
    REQUIRE(syscall(1000) < 0 && madvise(memory, PAGES * PAGE, 999) < 0);
}

const struct action watch_actions[] = {
    {"open-pagemap", open_pagemap},
    {"fopen-pagemap", fopen_pagemap},
    {"open-pagemap-by-link", open_pagemap_by_link},
    {"ask-pagemap", ask_pagemap},
    {"close-pagemap", close_pagemap},
    {"map-lazy", map_lazy},
    {"watch-lazy", watch_lazy},
    {"read-lazy", read_lazy},
    {"watch-filled", watch_filled},
    {"unwatch-filled", unwatch_filled},
    {"advise-cold", advise_cold},
    {"ask-residence", ask_residence},
    {"probe-missing-calls", probe_missing_calls},
    {0},
};
