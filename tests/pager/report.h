/* What a run says: why it failed, a trace for a replay, and which dangers it has met. */
#pragma once

#include "base/util.h"

/* A set of seeds that never meets one of these has stopped testing it, and fails. */
/* clang-format off */
#define DANGERS(X) \
    X(PAGE_STORED) X(PAGE_FETCHED) X(PAGE_READ_FROM_ARENA) X(PAGE_POISONED_FOR_GOOD) \
    X(CLEAN_PAGE_CONFIRMED) X(WRITE_TO_CLEAN_PAGE) X(OLD_COPY_LOST) \
    X(STORE_REFUSED) X(READ_PUT_OFF) X(HOST_RESTARTED) \
    X(FRAME_MAPPED) X(FRAME_FILLED) X(WRITE_TO_FRAME) X(FRAME_SAVED_BY_HAZARD) X(OUT_OF_MAPPINGS) \
    X(CALL_DURING_CHANGE) X(FAULT_BEFORE_OLDER_EVENT) \
    X(MOVE_UNDERSTATED) X(MOVE_MET_PIN) X(MOVE_MET_INHERITED_PAGE) X(REFERENCED_PAGE_MOVED) \
    X(HUGE_PAGE_SPLIT) X(HUGE_PAGE_HELD) X(WENT_ON_AS_PARENT) X(WENT_ON_AS_CHILD) X(RAN_TO_THE_END)
/* clang-format on */

#define AS_ENUMERATOR(name) name,
enum danger {
    DANGERS(AS_ENUMERATOR) DANGER_COUNT
};

extern bool is_tracing;

#define trace(...) (is_tracing ? trace_line(__VA_ARGS__) : (void)0)
PRINTF_LIKE(1) void trace_line(const char *format, ...);

#define require(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))
PRINTF_LIKE(1) _Noreturn void fail(const char *format, ...);

/* Before the first seed's process starts. */
void dangers_start(void);
void meet(enum danger danger);
/* Prints the counts. False if one is 0. */
bool dangers_were_all_met(void);
