#include "commands.h"
#include "workloads/workloads.h"

static const struct bench_command workloads[] = {
    {"mstress", workload_mstress, "Fills memory, accesses it in a pattern, and checks it"},
    {"database", workload_database, "Runs TPC-C-like transactions on a database in memory"},
    {"spin", workload_spin, "Keeps a CPU busy"},
    {"bare-fault", workload_bare_fault, "Times the least that a userfaultfd fault can cost"},
    {"stalls", workload_stalls, "Touches memory at random, and reports its longest wait"},
    {0},
};

int bench_workload(int argc, char **argv)
{
    return bench_dispatch("memblade bench workload", workloads, argc, argv);
}
