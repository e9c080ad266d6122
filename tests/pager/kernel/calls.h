/* The fake kernel's system calls. They return negative errno values. */
#pragma once

#include "base/util.h"

#define MAPPING_LIMIT 1000

/* No real descriptor is this high. */
enum descriptor {
    FD_USERFAULTFD = 1 << 30,
    FD_BELL,
    FD_KNOCKS,
    FD_HOST,
    FD_RECORDS,
    FD_FRAMES,
    FD_ARENA,
    FD_PIPE,
};

/* The program's page that the latest call is about to deal with, or has just. */
uintptr_t kernel_busiest_page(void);

/* mappings.c */
long kernel_mmap(uintptr_t start, size_t bytes, int access, int flags, int fd, uint64_t offset);
long kernel_munmap(uintptr_t start, size_t bytes);
long kernel_mremap(uintptr_t from, size_t bytes, size_t new_bytes, int flags, uintptr_t to);
long kernel_mprotect(uintptr_t start, size_t bytes, int access);
/* Some other part of the program takes all mappings but `left`, or gives them back. */
void mappings_hoard(size_t left);
void mappings_stop_hoarding(void);
size_t mappings_hoarded(void);

/* advice.c */
long kernel_madvise(uintptr_t start, size_t bytes, int advice);
long kernel_mincore(uintptr_t start, size_t bytes, unsigned char *resident);
long kernel_migrate(uintptr_t start, size_t bytes);

/* userfaultfd.c */
long kernel_userfaultfd_ioctl(unsigned long request, void *argument);
