/* `memblade run`. */
#pragma once

#include <limits.h>

#include "cli/settings.h"
#include "proto/ticket.h"

#define EXIT_CANNOT_EXECUTE 126
#define EXIT_NOT_FOUND 127

struct launch {
    const struct guest_options *guest;
    char program[PATH_MAX];
    char *agent;
    struct ticket ticket;
};

int command_run(char **argv);

/* Finds the program and the agent, and checks that one will load the other. Returns 0, or after
 * saying why not, the exit status. */
int launch_prepare(struct launch *launch);
/* Asks for the guest's weight and slowdown. */
void launch_write_annex(const struct launch *launch, struct ticket *ticket);
_Noreturn void launch_exec(const struct launch *launch);

/* Runs the command with a host of its own. Returns the exit status, or dies as the command did. */
int run_with_private_host(struct launch *launch);
