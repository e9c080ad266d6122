/* The system calls that make and change mappings. They return negative errno values. */
#pragma once

#include <sys/mman.h>

#include "base/util.h"

#define ADVICE_COLLAPSE 25 /* MADV_COLLAPSE, which older headers lack */

long os_map(uintptr_t hint, size_t bytes, int protection, int flags, int fd, uint64_t offset);
long os_unmap(uintptr_t start, size_t bytes);
long os_advise(uintptr_t start, size_t bytes, int advice);
long os_lock_on_fault(uintptr_t start, size_t bytes);
long os_unlock(uintptr_t start, size_t bytes);
/* Sets bit 0 of one byte for each page that is in memory. */
long os_find_resident(uintptr_t start, size_t bytes, unsigned char *resident);

/* Has the kernel copy, so that memory which has just been unmapped is an error and no crash. */
long os_read_memory(void *to, uintptr_t from, size_t bytes);
