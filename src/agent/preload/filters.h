/* The seccomp filters that the program has installed. A filter is strict if it forbids a system
 * call that the agent needs. Under one, the program's threads make none of ours. For any thread. */
#pragma once

#include <linux/filter.h>

#include "agent/os/call.h"
#include "base/util.h"

bool filter_is_strict(const struct sock_fprog *filter);
/* Before it is installed. Pass the result to filters_forget() if that fails. */
size_t filters_remember(const struct sock_fprog *filter, bool is_for_all_threads);
void filters_forget(size_t remembered);

bool filters_are_strict(void);
/* Whether this thread is known to be under a filter that does not simply let the call through. */
bool filters_stop(const struct call *call);
