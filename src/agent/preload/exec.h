/* Passing the agent on to the programs that a guest starts. Safe between vfork and exec. */
#pragma once

#include "agent/os/call.h"

void exec_remember_environment(char **environment);
/* execve or execveat, with our variables put back if the program has cleared them. */
long exec_with_agent(const struct call *call);

/* The value of `name`, or NULL. */
const char *environment_value(char *const *environment, const char *name);
const char *base_name(const char *path);
