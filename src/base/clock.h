#pragma once

#include <stdint.h>
#include <time.h>

#define MICROSECONDS(n) ((uint64_t)(n) * 1000)
#define MILLISECONDS(n) ((uint64_t)(n) * 1000000)
#define SECONDS(n) ((uint64_t)(n) * 1000000000)

static inline uint64_t clock_read_ns(clockid_t clock)
{
    struct timespec now;
    clock_gettime(clock, &now);
    return SECONDS(now.tv_sec) + (uint64_t)now.tv_nsec;
}

static inline uint64_t now_ns(void)
{
    return clock_read_ns(CLOCK_MONOTONIC);
}

static inline struct timespec to_timespec(uint64_t ns)
{
    return (struct timespec){(time_t)(ns / SECONDS(1)), (long)(ns % SECONDS(1))};
}

static inline void sleep_ns(uint64_t ns)
{
    struct timespec span = to_timespec(ns);
    nanosleep(&span, NULL);
}
