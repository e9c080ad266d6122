/* Errands that make memory local for a program that must see it as the kernel has it. They wait for
 * the pages while the pager goes on serving faults. A reason is a text that lasts. */
#pragma once

#include "agent/os/call.h"

/* Until as many releases. Arguments of the first: start, end, reason. */
call_handler keep_range, keep_release_range;
/* Also memory that is mapped meanwhile. Argument of the first: reason. */
call_handler keep_everything, keep_release_everything;
/* Leaves a range to the kernel. Arguments: start, end, reason, whether it may return. */
call_handler keep_give_back;
/* Manages again what may return. Arguments: start, end. */
call_handler keep_take_back;
/* For memory that was never ours, or is gone. Arguments: start, end, and a reason or 0. */
call_handler keep_count_unmanaged;

/* For other tasks: the two halves of keep_range and keep_everything. */
void keep_begin_range(uintptr_t start, uintptr_t end);
void keep_begin_everything(const char *reason);
/* 0 or ERRAND_AGAIN. */
long keep_gather(uintptr_t start, uintptr_t end, const char *reason);

/* A chore: tells the host how much stays local, and why. */
void keep_publish(void);
