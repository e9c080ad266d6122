/* Calls by which a program confines itself, and which our threads would upset or not survive. */
#pragma once

#include "agent/os/call.h"

call_handler sandbox_unshare, sandbox_setns, sandbox_enter_landlock;
/* seccomp, or prctl(PR_SET_SECCOMP). */
call_handler sandbox_install_filter;
/* At the start, and in a forked child that is still managed. */
void sandbox_note_new_process(void);
/* For clone's flags. */
void sandbox_prepare_namespaces(unsigned long flags);
