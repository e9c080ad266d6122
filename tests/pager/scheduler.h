/* Threads and time, both simulated, so that a seed always runs the same way.
 *
 * Each thread of the program, the agent and the host is a task with a stack of its own. One runs at
 * a time, until it waits or is preempted, and the dice choose the next. While all wait, time jumps.
 */
#pragma once

#include "base/clock.h"
#include "base/util.h"

#define START_NS SECONDS(1000)
#define NEVER UINT64_MAX

enum process {
    IN_GUEST,
    ELSEWHERE
};

/* Returns its thread id. */
int task_start(const char *name, enum process process, void (*body)(void));
int task_id(void);
const char *task_name(void);
/* As a fork does, in the child. */
void tasks_end_others_in_guest(void);
/* Some task must end the process. */
_Noreturn void tasks_run(void);

uint64_t time_now(void);
uint64_t time_used_by_task(void);
/* Takes a moment, in which the task may lose the processor, now and then for long. */
void preempt(void);
void hold_up(void);
void sleep_for(uint64_t ns);
/* Ends early when another task is held up in the middle of something, which is when races are. */
void lie_in_wait(uint64_t ns);
/* False if the deadline came first. */
bool wait_until(bool (*is_ready)(const void *subject), const void *subject, uint64_t deadline_ns);
void wait_for_flag(const bool *flag, bool wanted);
