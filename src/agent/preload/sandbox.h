/* Calls by which a program confines itself, and which our threads would upset or not survive. */
#pragma once

#include "agent/os/call.h"

call_handler sandbox_unshare, sandbox_setns, sandbox_enter_landlock;
/* seccomp, or prctl(PR_SET_SECCOMP). */
call_handler sandbox_install_filter;
/* For clone's flags. */
void sandbox_prepare_namespaces(unsigned long flags);
