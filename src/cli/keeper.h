/* The keeper stands between `run` and its command. It starts the private host when it is first
 * needed and again if it dies, and as a subreaper it outlasts `run` until the command's last
 * descendant has gone. */
#pragma once

#include <signal.h>

#include "cli/run.h"

/* What the command inherits, as `run` found it. */
struct inheritance {
    sigset_t mask;
    struct sigaction on_child;
    bool closed_streams[3];
    int stats; /* open for writing, or -1 */
};

/* `run` sends the keeper signal numbers to pass on, and gets one wait status back. If `run` hangs
 * up before that, the command is killed. All signals are blocked. */
_Noreturn void keeper_main(struct launch *launch, const struct inheritance *inheritance, int run);
