/* `memblade` itself links almost nothing, so that `run` adds almost nothing to a program's start.
 * The other commands live in programs beside it. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"
#include "base/paths.h"
#include "cli/run.h"

static const char *program_for(const char *command)
{
    if (strcmp(command, "export") == 0)
        return "memblade-export";
    return strcmp(command, "bench") == 0 ? "memblade-bench" : "memblade-tool";
}

int main(int argc, char **argv)
{
    const char *command = argc > 1 ? argv[1] : "";
    if (strcmp(command, "run") == 0)
        return command_run(argv + 1);
    char *program = companion_path(program_for(command));
    if (program) {
        execv(program, argv);
        log_error("cannot start %s: %s", program, strerror(errno));
    }
    _exit(EXIT_FAILURE);
}
