/* Whether this process is ours to manage, and telling of what is not. For any thread. */
#pragma once

#include "agent/os/call.h"
#include "base/util.h"

/* Whether its calls concern us: not in a child that was forked without our knowledge. */
bool status_is_managed(void);
void status_manage(void);
/* Before there is a pager. */
void status_give_up(const char *reason);
/* Does nothing if that has been tried. With `insists`, no signal handler cuts the wait short. */
void status_start_pager(bool insists);

/* Runs an errand that stands for `call`, or makes the call itself if we have stopped managing. */
long status_on_pager(call_handler *task, const struct call *call);
/* Warns that `name` runs unmanaged, and tells the host, as far as a seccomp filter lets us. */
void status_report(const char *name, const char *reason);
