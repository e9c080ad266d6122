#include "commands.h"

static const struct bench_command workloads[] = {
    {0},
};

int bench_workload(int argc, char **argv)
{
    return bench_dispatch("memblade bench workload", workloads, argc, argv);
}
