/* Read first into each of the agent's files, so that none of them reaches the real kernel. */
#pragma once

#include <time.h>
#include <unistd.h>

#include "base/syscall.h"

long fake_syscall(long number, long a, long b, long c, long d, long e, long f);
int fake_clock_gettime(clockid_t clock, struct timespec *time);
ssize_t fake_pread(int fd, void *bytes, size_t count, off_t offset);

#define raw_syscall fake_syscall
#define clock_gettime fake_clock_gettime
#define pread fake_pread
