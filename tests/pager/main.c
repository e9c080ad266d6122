/* Runs the agent's real core, client, memory and pager layers against a fake kernel and host.
 *
 *   test_pager               the usual seeds
 *   test_pager FIRST COUNT   others
 *   test_pager SEED          one, with a trace, in this very process for a debugger
 *
 * kernel/     mappings, physical pages and the userfaultfd, behind the agent's system calls
 * host/       the other end of the channel
 * stand_ins/  for the agent's files that deal in real threads, sockets and /proc
 * program/    what the guest does, and the model of what it must read */
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "host/host.h"
#include "kernel/space.h"
#include "program/device.h"
#include "program/program.h"
#include "program/watchdog.h"
#include "report.h"
#include "scenario.h"
#include "scheduler.h"

#define USUAL_SEEDS 60
#define SECONDS_FOR_A_SEED 120 /* only a loop that makes no call can outrun the watchdog */

static _Noreturn void run_seed(uint64_t seed)
{
    scenario_choose(seed);
    space_start();
    watchdog_start();
    host_start();
    device_start();
    task_start("thread0", IN_GUEST, program_run);
    tasks_run();
}

/* The agent's state is static, so each seed has a process. */
static bool passes(uint64_t seed)
{
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        alarm(SECONDS_FOR_A_SEED);
        run_seed(seed);
    }
    int status = -1;
    waitpid(child, &status, 0);
    if (status != 0)
        printf("  status %#x; replay it with: test_pager %lu\n", status, seed);
    return status == 0;
}

int main(int argc, char **argv)
{
    uint64_t first = argc > 1 ? strtoull(argv[1], NULL, 10) : 1;
    uint64_t count = argc > 2 ? strtoull(argv[2], NULL, 10) : USUAL_SEEDS;
    dangers_start();
    is_tracing = argc == 2;
    if (is_tracing) {
        setvbuf(stdout, NULL, _IOLBF, 0);
        run_seed(first);
    }
    uint64_t failed = 0;
    for (uint64_t seed = first; seed < first + count; seed++)
        failed += !passes(seed);
    bool is_thorough = argc > 1 || dangers_were_all_met();
    printf("%lu of %lu seeds failed\n", failed, count);
    return failed > 0 || !is_thorough;
}
